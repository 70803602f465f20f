"""Options that several commands share, alone or in groups, and the parsing of lists and ranges.

A group is a dataclass. A command that takes one has each of its fields as an option.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, CallbackParam, Option

import krr_tf
from krr_tf.errors import KrrError

_MOST = 1_000_000  # values in a range


def parsed(parse: Callable[[str, str], Any], metavar: str, help: str) -> Any:
    """An option whose value is what `parse` makes of its text. `parse` also gets its flag."""

    def callback(option: CallbackParam, text: str | None) -> Any:
        return None if text is None else parse(text, option.opts[0])

    return Option(metavar=metavar, help=help, parser=str, callback=callback)


def numbers(text: str, option: str) -> list[float]:
    """Values from a comma-separated list of numbers and ranges START:STOP[:STEP]."""
    values = []
    for item in text.split(","):
        try:
            start, *rest = map(float, item.split(":"))
            stop, step = {0: [start, 1], 1: [*rest, 1], 2: rest}[len(rest)]
            count = math.floor((stop - start) / step + 1e-9) + 1
        except (ValueError, KeyError, ZeroDivisionError, OverflowError):
            count = 0
        if not 0 < count <= _MOST or not 0 < step < math.inf:
            raise KrrError(
                f"{option} cannot read {item!r}. Give numbers, 1,2,5, or a rising range, "
                "START:STOP:STEP, of at most a million."
            )
        values += [round(start + i * step, 9) for i in range(count)]
    return values


def vector(text: str, option: str) -> list[float]:
    """Three numbers, as x,y,z."""
    values = numbers(text, option)
    if len(values) != 3 or ":" in text:
        raise KrrError(f"{option} needs three numbers, x,y,z, not {text!r}.")
    return values


def band(text: str, option: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.replace(",", ":").split(":"))
    except ValueError:
        raise KrrError(f"{option} needs LOW:HIGH in Hz, not {text!r}.") from None
    return low, high


DataPath = Annotated[
    Path,
    Argument(metavar="DATA", help="NPZ, SOFA, HDF5 or MATLAB file, or a folder of measurements."),
]
ModelPath = Annotated[Path, Argument(metavar="MODEL", help="A folder that `fit` wrote.")]
Frequencies = Annotated[
    Any, parsed(numbers, "F", "In Hz: a list, 500,1150, or an inclusive range, 100:1600:50.")
]
Band = Annotated[Any, parsed(band, "LOW:HIGH", "Every frequency in this band, in Hz.")]
SoundSpeed = Annotated[float | None, Option(help="In m/s. By default the data's own, or 343.")]
Temperature = Annotated[float | None, Option(help="In degrees Celsius, to set the sound speed.")]
Device = Annotated[str, Option(metavar="auto|cpu|gpu", help="auto takes a GPU where there is one.")]
Seed = Annotated[int, Option(min=0, help="The same seed repeats a run.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Microphone = Annotated[
    str | None,
    Option(metavar="KIND", help="omni, ambix, n3d, fuma, a-format, cardioid or rigid-sphere."),
]


@dataclass
class Reading:
    """The keywords of `read_data`."""

    microphone: Microphone = None
    pressure_channel: Annotated[
        bool,
        Option(
            "--pressure-channel",
            help="Use only the lowest channel at each position: W, in B-format (not A-format).",
        ),
    ] = False
    sweep: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="The sound file that was played, if the data is recordings of it."
        ),
    ] = None
    mic_calibration: Annotated[
        Path | None,
        Option(metavar="FILE", help="The microphone's response, as hertz and dB, to divide out."),
    ] = None

    def data(self, path: Path) -> Any:
        return krr_tf.read_data(path, **vars(self))

    def model_or_data(self, path: Path) -> Any:
        from krr_tf.model.folder import is_model_folder

        if not is_model_folder(path):
            return self.data(path)
        for name in filter(vars(self).get, ("microphone", "sweep", "mic_calibration")):
            raise KrrError(
                f"{path} is a fitted model, not recordings. Leave out --{name.replace('_', '-')}."
            )
        return krr_tf.load(path)


_INDICES = "counted from 0, as a list, 0,2,5, or an inclusive range, 1:31:3"


@dataclass
class Selection:
    """The sources and receivers to keep."""

    sources: Annotated[Any, parsed(numbers, "I", f"Use only these sources, {_INDICES}.")] = None
    receivers: Annotated[Any, parsed(numbers, "I", "Use only these receivers.")] = None
    exclude_sources: Annotated[Any, parsed(numbers, "I", "Leave out these sources.")] = None
    exclude_receivers: Annotated[Any, parsed(numbers, "I", "Leave out these receivers.")] = None

    def of(self, data: Any) -> Any:
        chosen = {}
        for role in ("sources", "receivers"):
            count = len(getattr(data, role))
            kept = _indices(getattr(self, role), f"--{role}", count, data.origin)
            dropped = getattr(self, f"exclude_{role}")
            dropped = set(_indices(dropped, f"--exclude-{role}", count, data.origin))
            if kept or dropped:
                chosen[role] = [index for index in kept or range(count) if index not in dropped]
        return krr_tf.select(data, **chosen) if chosen else data


def _indices(values: list[float] | None, option: str, count: int, origin: str) -> list[int]:
    for value in values or []:
        if value != int(value) or not 0 <= value < count:
            raise KrrError(f"{option} names {value:g}, but those of {origin} are 0 to {count - 1}.")
    return list(map(int, values or []))


@dataclass
class Fitting:
    """The keywords that `fit` and `compare` share."""

    frequencies: Frequencies = None
    max_frequency: Annotated[
        float | None,
        Option(help="In Hz. For impulse responses, by default what the arrays resolve."),
    ] = None
    objective: Annotated[
        str | None,
        Option(metavar="loo|likelihood", help="By default likelihood for specular, or else loo."),
    ] = None
    reg: Annotated[
        float | None,
        Option(help="Fix lambda. By default learned, but 1e-3 for the paper's kernels with loo."),
    ] = None
    steps: Annotated[
        int | None, Option(help="Train exactly this many steps, not to convergence.")
    ] = None
    seed: Seed = 0
    direct: Annotated[
        str,
        Option(metavar="fitted|free-field|none", help="The direct path: fitted has a free gain."),
    ] = "fitted"
    calibrate: Annotated[
        str, Option(metavar="auto|off", help="auto finds and corrects the flaws of the rig.")
    ] = "auto"
    sound_speed: SoundSpeed = None
    temperature: Temperature = None
    duration: Annotated[
        float | None, Option(metavar="SECONDS", help="Use only this much of each response.")
    ] = None
    device: Device = "auto"
    workers: Annotated[int | None, Option(help="Start this many local Dask workers.")] = None
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.")] = (
        None
    )
    overwrite: Overwrite = False
