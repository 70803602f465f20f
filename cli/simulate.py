"""`krr-tf simulate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import krr_tf

from . import options
from .outputs import claim_files, protect_inputs


def _array(text: str, option: str) -> int | Path:
    return int(text) if text.removeprefix("-").isdecimal() else Path(text)


Radius = Annotated[float, Option(help="Of the region, in metres.")]
Array = Annotated[Any, options.parsed(_array, "N|CSV", "A count, or a table of positions.")]
Point = Annotated[Any, options.parsed(options.vector, "X,Y,Z", "From the room's centre.")]


@dataclass
class Simulation:
    """The keywords of `simulate`, with a table's path in place of its positions."""

    frequencies: options.Frequencies = None
    rir: Annotated[bool, Option("--rir", help="Write impulse responses.")] = False
    seed: options.Seed = 0
    noise_seed: Annotated[int | None, Option(min=0, help="Changes the noise alone.")] = None
    room: Annotated[Any, options.parsed(options.vector, "X,Y,Z", "The room's size.")] = (
        "3.2,4.0,2.7"
    )
    t60: Annotated[float, Option(help="The reverberation time.")] = 0.45
    source_center: Point = "0.65,0.8,0.48"
    receiver_center: Point = "-0.65,-0.8,-0.48"
    source_radius: Radius = 0.2
    receiver_radius: Radius = 0.2
    sources: Array = "41"
    receivers: Array = "41"
    layout: Annotated[str, Option(metavar="shells|ball|line|plane")] = "shells"
    test_sources: Array = "95"
    test_receivers: Array = "95"
    snr: Annotated[float, Option(help="In dB; inf for no noise.")] = 20.0
    sound_speed: float = 343.0
    max_order: Annotated[int | None, Option(help="Of the images. By default from the T60.")] = None
    sample_rate: Annotated[float, Option(help="With --rir.")] = 4000.0
    duration: Annotated[float, Option(help="With --rir, in seconds.")] = 0.5
    position_error: Annotated[float, Option(help="A standard deviation on each axis.")] = 0.0
    gain_error: Annotated[float, Option(help="A standard deviation in dB.")] = 0.0
    delay_error: Annotated[float, Option(help="A standard deviation in seconds.")] = 0.0
    warming: Annotated[float, Option(help="With --rir: K, from first source to last.")] = 0.0
    zones: Annotated[
        Any, options.parsed(_array, "N|CSV", "Repeat the receivers' region: a count, or centres.")
    ] = None
    fixed_sources: Annotated[
        bool, Option("--fixed-sources", help="Test at the same sources; a count lines the walls.")
    ] = False
    microphone: options.Microphone = "omni"
    order: Annotated[int, Option(help="Of an Ambisonic microphone.")] = 1
    directivity: Annotated[
        float, Option(help="D: a loudspeaker of pattern 1 - D + D cos, turned at random.")
    ] = 0.0


def simulate(
    out: Annotated[Path, Option(metavar="DIR", help="Gains train.npz, with noise, and test.npz.")],
    simulation: Simulation,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate a box-shaped room. The defaults are the paper's, at 100:1600:100 Hz."""
    from krr_tf.formats.files.ownership import sign
    from krr_tf.formats.writing import check_output

    paths = [out / "train.npz", out / "test.npz"]
    tables = {name: x for name, x in vars(simulation).items() if isinstance(x, Path)}
    for path in paths:
        protect_inputs(path, *tables.values())
    claim_files(out, [path.name for path in paths], overwrite)
    for path in paths:
        check_output(path, simulation.rir, overwrite)
    positions: dict[str, Any] = {name: krr_tf.read_positions(x) for name, x in tables.items()}
    for path, data in zip(paths, krr_tf.simulate(**vars(simulation) | positions), strict=True):
        krr_tf.write_data(data, path, overwrite=overwrite)
        sign(out, [path.name])
        print(f"Wrote {path}: {len(data.sources)} sources x {len(data.receivers)} receivers")
