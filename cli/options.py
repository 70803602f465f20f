"""Options that several commands share, and the parsing of lists and ranges."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from krr_tf.errors import KrrError

_MOST = 1_000_000  # values in a range
_READING = ("pressure_channel", "microphone", "sweep", "mic_calibration")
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
MaxFrequency = Annotated[
    float | None,
    Option(help="In Hz. For impulse responses, by default what the arrays resolve."),
]
Objective = Annotated[
    str | None,
    Option(metavar="loo|likelihood", help="By default likelihood for specular, or else loo."),
]
Reg = Annotated[
    float | None,
    Option(help="Fix lambda. By default learned, but 1e-3 for the paper's kernels with loo."),
]
Steps = Annotated[int | None, Option(help="Train exactly this many steps, not to convergence.")]
Direct = Annotated[
    str,
    Option(metavar="fitted|free-field|none", help="The direct path: fitted has a free gain."),
]
Calibrate = Annotated[
    str, Option(metavar="auto|off", help="auto finds and corrects the flaws of the rig.")
]
Duration = Annotated[
    float | None, Option(metavar="SECONDS", help="Use only this much of each response.")
]
Workers = Annotated[int | None, Option(help="Start this many local Dask workers.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.")]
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


def read_subject(path: Path, context: Context) -> Any:
    """The model or the measurements at `path`, by the command's options for `read_data`."""
    import krr_tf
    from krr_tf.model.folder import is_model_folder

    if not is_model_folder(path):
        return _read(path, context)
    for name in filter(context.params.get, _READING[1:]):
        raise KrrError(
            f"{path} is a fitted model, not recordings. Leave out --{name.replace('_', '-')}."
        )
    return krr_tf.load(path)


def read_selected(path: Path, context: Context) -> Any:
    """The measurements, with the sources and receivers that the command's options keep."""
    import krr_tf

    data, chosen, given = _read(path, context), {}, context.params
    for name in ("sources", "receivers"):
        count, kept, dropped = len(getattr(data, name)), given[name], given[f"exclude_{name}"]
        if kept is not None or dropped is not None:
            left_out = set(_indices(dropped, f"--exclude-{name}", count, path) or [])
            candidates = _indices(kept, f"--{name}", count, path) or range(count)
            chosen[name] = [index for index in candidates if index not in left_out]
    return krr_tf.select(data, **chosen) if chosen else data


def _read(path: Path, context: Context) -> Any:
    import krr_tf

    return krr_tf.read_data(path, **{name: context.params[name] for name in _READING})


def _indices(text: str | None, option: str, count: int, path: Path) -> list[int] | None:
    values = numbers(text, option)
    for value in values or []:
        if value != int(value) or not 0 <= value < count:
            raise KrrError(f"{option} names {value:g}, but those of {path} are 0 to {count - 1}.")
    return None if values is None else list(map(int, values))
