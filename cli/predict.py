"""The commands that use a model: predict, auralize and export."""

import warnings
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import krr_tf

from . import options
from .outputs import protect_inputs
from .printing import print_band_edge, print_full_band, print_wrapped

_PLACE = "x,y,z in metres, or a CSV path with columns x,y,z and, if wanted, t in seconds."
Ambisonics = Annotated[
    int | None, Option(metavar="N", help="AmbiX of order N, up to 7: (N + 1)^2 channels.")
]
Binaural = Annotated[bool, Option("--binaural", help="Two ears: left, then right.")]
Hrtf = Annotated[
    Path | None,
    Option(metavar="FILE.sofa", help="With --binaural: HRIRs, in place of a rigid sphere."),
]
Yaw = Annotated[
    float, Option(metavar="DEG", help="Turn the listener from +x, anticlockwise seen from above.")
]


def predict(
    model: options.ModelPath,
    sources: Annotated[Path, Option(metavar="CSV", help="Columns x,y,z, and any yaw,pitch,roll.")],
    receivers: Annotated[
        Path, Option(metavar="CSV", help="Columns x,y,z, and any yaw in degrees.")
    ],
    out: Annotated[
        Path,
        Option(
            metavar="FILE",
            help=".npz, .sofa, .frd, .png for a picture, .wav with --rir, or a folder.",
        ),
    ],
    format: Annotated[
        str | None,
        Option(
            metavar="wav|mono-wav|frd", help="Of a folder: a file a source, or the others a pair."
        ),
    ] = None,
    rir: Annotated[bool, Option("--rir", help="Write impulse responses.")] = False,
    full_band: Annotated[
        bool, Option("--full-band", help="With --rir: go on above the limit, up to Nyquist.")
    ] = False,
    seed: options.Seed = 0,
    std: Annotated[bool, Option("--std", help="Add the uncertainty of each value.")] = False,
    typical: Annotated[
        bool, Option("--typical", help="Give measured positions no gain or delay of their own.")
    ] = False,
    frequencies: options.Frequencies = None,
    band: options.Band = None,
    smoothing: Annotated[
        float, Option(metavar="N", help="Of a picture: 1/N of an octave, or 0 for none.")
    ] = 12,
    ambisonics: Ambisonics = None,
    binaural: Binaural = False,
    hrtf: Hrtf = None,
    yaw: Yaw = 0.0,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Predict between every source and every receiver of two lists."""
    from krr_tf.acoustics.geometry import Grid
    from krr_tf.formats.tables.positions import read_listeners, read_sources
    from krr_tf.formats.writing import check_output
    from krr_tf.model.usable import usable_on

    chosen, edges = options.numbers(frequencies, "--frequencies"), options.band(band)
    rir = rir or format in ("wav", "mono-wav")
    protect_inputs(out, model, sources, receivers, hrtf)
    (starts, angles), spatial = read_sources(sources), binaural or ambisonics is not None
    ends, turns = read_listeners(receivers) if spatial else (krr_tf.read_positions(receivers), None)
    fitted = krr_tf.load(model)
    if out.suffix.lower() == ".png":
        from krr_tf.plots import plot_levels

        if rir or full_band or spatial or chosen or format:
            raise krr_tf.KrrError(
                f"{out} shows levels at a microphone. It takes --band and --smoothing."
            )
        plot_levels(
            fitted,
            starts,
            ends,
            band=edges,
            smoothing=smoothing,
            typical=typical,
            source_angles=angles,
            out=out,
            overwrite=overwrite,
            device=device,
        )
        print(f"Wrote {out}.")
        return
    rate = fitted.timing.sample_rate if fitted.timing else None
    channels = 2 if binaural else None if ambisonics is None else (min(ambisonics, 7) + 1) ** 2
    grid = len(starts), len(ends)
    check_output(out, rir, overwrite, grid=grid, sample_rate=rate, channels=channels, format=format)
    result = krr_tf.predict(
        fitted,
        starts,
        ends,
        frequencies=chosen,
        band=edges,
        rir=rir,
        full_band=full_band,
        seed=seed,
        std=std,
        typical=typical,
        source_angles=angles,
        ambisonics=ambisonics,
        binaural=binaural,
        hrtf=hrtf,
        yaw=yaw if turns is None else yaw + turns,
        device=device,
    )
    krr_tf.write_data(result, out, format=format, overwrite=overwrite)
    kind = "impulse responses" if rir else "transfer functions"
    print(f"Wrote {out}: {len(starts)} x {len(ends)} {kind}{_channels(ambisonics, binaural)}.")
    _print_support(fitted, starts, ends, ambisonics, binaural)
    if rir:
        (print_full_band if full_band else print_band_edge)(krr_tf.summarize(fitted))
    elif format == "frd" or out.suffix.lower() == ".frd":
        usable = usable_on(fitted, Grid(starts, ends))
        print(
            "They are usable "
            + ("from {:.0f} to {:.0f} Hz.".format(*usable) if usable else "at no frequency.")
        )


def auralize(
    model: options.ModelPath,
    dry: Annotated[
        Path, Argument(metavar="DRY", help="A WAV or FLAC file; channels are mixed to one.")
    ],
    source: Annotated[str, Option(metavar="PLACE", help=_PLACE)],
    receiver: Annotated[str, Option(metavar="PLACE", help="Likewise, and yaw in degrees.")],
    out: Annotated[
        Path, Option(metavar="FILE.wav", help="A float WAV file at the dry file's rate.")
    ],
    normalize: Annotated[
        bool, Option("--normalize", help="Scale the peak to -1 dB re full scale.")
    ] = False,
    full_band: Annotated[
        bool, Option(help="Go on above the model's limit, with paths and drawn sound.")
    ] = True,
    seed: options.Seed = 0,
    ambisonics: Ambisonics = None,
    binaural: Binaural = False,
    hrtf: Hrtf = None,
    yaw: Yaw = 0.0,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Play a dry recording through the room. Either position may move."""
    from krr_tf.acoustics.geometry import along
    from krr_tf.formats.files.atomic import atomic_file, check_file_output
    from krr_tf.formats.wav.audio import read_blocks, write_blocks
    from krr_tf.uses.mixing import one_channel
    from krr_tf.uses.normalization import normalized

    if out.suffix.lower() != ".wav":
        raise krr_tf.KrrError(f"{out} must end in .wav.")
    protect_inputs(out, model, dry, Path(source), Path(receiver), hrtf)
    check_file_output(out, overwrite)
    channels, header = read_blocks(dry)
    signal, rate = one_channel(channels), header.rate
    (source_times, start, angles), (receiver_times, end, turns) = (
        _place(source, "--source", True),
        _place(receiver, "--receiver", binaural or ambisonics is not None),
    )
    fitted = krr_tf.load(model)
    from krr_tf.uses.auralization import auralized  # only now, since it loads TensorFlow

    wet = auralized(
        fitted,
        signal,
        rate,
        start,
        end,
        source_times=source_times,
        receiver_times=receiver_times,
        full_band=full_band,
        seed=seed,
        ambisonics=ambisonics,
        binaural=binaural,
        hrtf=hrtf,
        yaw=yaw if turns is None else yaw + turns,
        source_angles=angles,
        device=device,
    )
    with atomic_file(out, overwrite) as scratch, closing(wet.blocks):
        blocks = normalized(wet, scratch.parent) if normalize else wet.blocks
        peak = write_blocks(scratch, blocks, wet.shape, rate)
    if peak > 1:
        message = f"{out} peaks at {peak:.3g} and may clip when played. --normalize scales it."
        warnings.warn(message, krr_tf.KrrWarning, stacklevel=1)
    seconds = wet.shape[0] / rate
    print(f"Wrote {out}: {seconds:.2f} s{_channels(ambisonics, binaural)}, peak {peak:.3g}.")
    if (count := header.channels) > 1:
        print(f"The source plays the mean of the {count} channels of {dry}, unless they cancel.")
    _print_support(fitted, along(start), along(end), ambisonics, binaural)
    (print_full_band if full_band else print_band_edge)(krr_tf.summarize(fitted))


def _place(text: str, option: str, turns: bool) -> tuple[Any, Any, Any]:
    """Any times, its positions and, if it `turns`, a source's angles or a listener's yaw."""
    import numpy as np

    from krr_tf.formats.tables.positions import ANGLES, angles_in, read_path, read_yaw
    from krr_tf.formats.tables.text import read_table

    if "," in text and not Path(text).exists():
        return None, np.array([options.vector(text, option)]), None
    if option == "--source":
        return *read_path(Path(text), ANGLES), angles_in(read_table(Path(text)), "source")
    return *read_path(Path(text), ["yaw"] * turns), read_yaw(Path(text)) if turns else None


def _channels(ambisonics: int | None, binaural: bool) -> str:
    return " for two ears" * binaural if ambisonics is None else f" as AmbiX of order {ambisonics}"


def _print_support(
    model: "krr_tf.Model", sources: Any, receivers: Any, ambisonics: int | None, binaural: bool
) -> None:
    from krr_tf.model.directions import support
    from krr_tf.spatial.ears import ORDER

    if order := ambisonics or ORDER * binaural:
        print_wrapped(support(model, sources, receivers, order))


def export(
    model: options.ModelPath,
    out: Annotated[
        Path, Option(metavar="DIR", help="Gains the next version: DIR/1, DIR/2 and so on.")
    ],
    ambisonics: Annotated[
        int | None, Option(metavar="N", help="Add a signature for AmbiX of order N, up to 7.")
    ] = None,
) -> None:
    """Write a SavedModel for TensorFlow Serving."""
    protect_inputs(out, model)
    fitted = krr_tf.load(model)
    print(f"Wrote {krr_tf.export(fitted, out, ambisonics=ambisonics) / 'saved_model.pb'}")
    _print_support(fitted, *fitted.grid, ambisonics, False)
