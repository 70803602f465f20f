"""Options that several commands share, and the parsing of lists and ranges."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from krr_tf.errors import KrrError

_MOST = 1_000_000  # values in a range
_INDICES = "counted from 0, as a list, 0,2,5, or an inclusive range, 1:31:3"

DataPath = Annotated[
    Path,
    Argument(metavar="DATA", help="NPZ, SOFA, HDF5 or MATLAB file, or a folder of measurements."),
]
ModelPath = Annotated[Path, Argument(metavar="MODEL", help="A folder that `fit` wrote.")]
Frequencies = Annotated[
    str | None,
    Option(metavar="F", help="In Hz: a list, 500,1150, or an inclusive range, 100:1600:50."),
]
Sources = Annotated[str | None, Option(metavar="I", help=f"Use only these sources, {_INDICES}.")]
Receivers = Annotated[str | None, Option(metavar="I", help="Use only these receivers.")]
ExcludeSources = Annotated[str | None, Option(metavar="I", help="Leave out these sources.")]
ExcludeReceivers = Annotated[str | None, Option(metavar="I", help="Leave out these receivers.")]
SoundSpeed = Annotated[float | None, Option(help="In m/s. By default the data's own, or 343.")]
Temperature = Annotated[float | None, Option(help="In degrees Celsius, to set the sound speed.")]
Device = Annotated[str, Option(metavar="auto|cpu|gpu", help="auto takes a GPU where there is one.")]
Seed = Annotated[int, Option(min=0, help="The same seed repeats a run.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Microphone = Annotated[
    str | None,
    Option(metavar="KIND", help="omni, ambix, n3d, fuma, a-format, cardioid or rigid-sphere."),
]
PressureChannel = Annotated[
    bool,
    Option(
        "--pressure-channel",
        help="Use only the lowest channel at each position: W, in B-format (not A-format).",
    ),
]
Sweep = Annotated[
    Path | None,
    Option(metavar="FILE", help="The sound file that was played, if the data is recordings of it."),
]
MicCalibration = Annotated[
    Path | None,
    Option(metavar="FILE", help="The microphone's response, as hertz and dB, to divide out."),
]
Band = Annotated[
    str | None, Option(metavar="LOW:HIGH", help="Every frequency in this band, in Hz.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


def numbers(text: str | None, option: str) -> list[float] | None:
    """Values from a comma-separated list of numbers and ranges START:STOP[:STEP]."""
    if text is None:
        return None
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
    values = numbers(text, option) or []
    if len(values) != 3 or ":" in text:
        raise KrrError(f"{option} needs three numbers, x,y,z, not {text!r}.")
    return values


def band(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.replace(",", ":").split(":"))
    except ValueError:
        raise KrrError(f"--band needs LOW:HIGH in Hz, not {text!r}.") from None
    return low, high


def read_subject(path: Path, **reading: Any) -> Any:
    """The model or the measurements at `path`. `reading` are the options of `read_data`."""
    import krr_tf
    from krr_tf.model.folder import is_model_folder

    if not is_model_folder(path):
        return krr_tf.read_data(path, **reading)
    for name in filter(reading.get, ("sweep", "microphone", "mic_calibration")):
        raise KrrError(
            f"{path} is a fitted model, not recordings. Leave out --{name.replace('_', '-')}."
        )
    return krr_tf.load(path)


def read_selected(
    path: Path,
    keep: tuple[str | None, ...],
    drop: tuple[str | None, ...],
    **reading: Any,
) -> Any:
    """The data, with the sources and receivers in `keep` that are not in `drop`."""
    import krr_tf

    data, chosen = krr_tf.read_data(path, **reading), []
    if not any(x is not None for x in keep + drop):
        return data
    for name, kept, dropped in zip(("sources", "receivers"), keep, drop, strict=True):
        count = len(getattr(data, name))
        left_out = set(_indices(dropped, f"--exclude-{name}", count, path) or [])
        candidates = _indices(kept, f"--{name}", count, path) or range(count)
        chosen.append([index for index in candidates if index not in left_out])
    return krr_tf.select(data, *chosen)


def _indices(text: str | None, option: str, count: int, path: Path) -> list[int] | None:
    values = numbers(text, option)
    for value in values or []:
        if value != int(value) or not 0 <= value < count:
            raise KrrError(f"{option} names {value:g}, but those of {path} are 0 to {count - 1}.")
    return None if values is None else list(map(int, values))
