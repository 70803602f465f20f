"""What the header of one SOFA file (AES69) says: sizes, positions in the room, delays, rate."""

import re
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from krr_tf.acoustics.free_field import sound_speed_at
from krr_tf.acoustics.polar import angles_along, angles_of, frames_of
from krr_tf.errors import KrrError
from krr_tf.formats.arrays.hdf5 import arranged, dataset_responses, open_hdf5
from krr_tf.formats.arrays.layout import check_real
from krr_tf.formats.files import guards
from krr_tf.formats.files.scratch import Scratch
from krr_tf.formats.tables.cells import METRES, unit_of
from krr_tf.measurements.records import LazyResponses

STD_VARIABLE = "StandardDeviation"
UNWRITTEN = 9.9e36  # netCDF fills what was never written with 9.97e36

_VALUES = {
    "FIR": ["Data.IR"],
    "FIR-E": ["Data.IR"],
    "FIRE": ["Data.IR"],
    "TF": ["Data.Real", "Data.Imag"],
    "TF-E": ["Data.Real", "Data.Imag"],
}
_HEAD = re.compile(r"binaural|\bears?\b|(dummy|artificial).head|kemar|[bh]rir|hrtf", re.IGNORECASE)
_ACCOUNTS = (
    "SOFAConventions",
    "Title",
    "ListenerShortName",
    "ListenerDescription",
    "ReceiverShortName",
    "ReceiverDescription",
)
_AMBISONIC_ACCOUNTS = ("AmbisonicsNormalization", "AmbisonicsChannelOrdering")
_MICROPHONES = {
    "a-format": r"\ba.?format",
    "fuma": r"\bfuma\b|furse|\bmaxn\b",
    "n3d": r"\bn3d\b|orthonormal",
    "ambix": r"\bambix\b|\bsn3d\b",
    "rigid-sphere": r"rigid.spher|eigenmike|zylia",
    "cardioid": r"(?<!super.)(?<!hyper.)(?<!sub.)\bcardioid",
}


class SofaFile(NamedTuple):
    """M measurements, each of E emitters at R receivers."""

    path: Path
    sources: np.ndarray  # [M, E, 3], m; NaN where unknown
    receivers: np.ndarray  # [M, R, 3], m
    values: dict[str, LazyResponses]  # [M E, R, N] by variable
    delays: np.ndarray  # [M, E, R], samples
    sample_rate: float | None  # None for transfer functions
    frequencies: np.ndarray | None  # [N], Hz
    sound_speed: float | None
    angles: tuple[np.ndarray, ...]  # degrees: [M, E, 3], [M, R, 3], and the listener's [M, R, 3]
    ears: bool  # by its own account, its two receivers are on a head
    predicted: bool  # krr-tf wrote it
    microphone: str | None  # the kind of its receivers, if it says


class _Header(NamedTuple):
    path: Path
    file: h5py.File
    size: dict[str, int]  # by the letter of a dimension


def open_sofa(path: Path, scratch: Scratch) -> SofaFile:
    guards.check_file(path)
    with open_hdf5(path) as file:
        kind = _text(file, "DataType").upper()
        names = _value_names(path, file, kind)
        axes = _axes(file[names[0]], ["MRN", "MREN" if kind == "FIRE" else "MRNE"])
        size = _sizes(path, file[names[0]], axes)
        spectra = kind.startswith("TF")
        check = guards.check_spectra if spectra else guards.check_responses
        check(path, size["M"] * size["E"], size["R"], size["N"])
        for name in names:
            if file[name].shape != file[names[0]].shape:
                raise KrrError(f"{path}: {name} and {names[0]} differ in shape.")
        header = _Header(path, file, size)
        receivers = _placed(header, "Listener", "Receiver")
        if not np.isfinite(receivers).all():
            raise KrrError(f"{path}: ListenerPosition or ReceiverPosition is absent or not finite.")
        sources = _placed(header, "Source", "Emitter")
        return SofaFile(
            path,
            np.where(np.isfinite(sources).all(axis=2, keepdims=True), sources, np.nan),
            receivers,
            {name: dataset_responses(path, file[name], axes, 1, scratch) for name in names},
            np.broadcast_to(0.0 if spectra else _delays(header), [size[a] for a in "MER"]),
            None if spectra else _sample_rate(header),
            _required(header, "N", "N", ["N"]) if spectra else None,
            _sound_speed(header),
            (_angles(header, "Source", "Emitter")[0], *_angles(header, "Listener", "Receiver")),
            size["R"] == 2 and any(_HEAD.search(_text(file, name)) for name in _ACCOUNTS),
            _text(file, "APIName") == "krr-tf",
            _microphone(header),
        )


def _microphone(header: _Header) -> str | None:
    """Harmonics that the file says no more of are AmbiX, but for the order 0: the pressure."""
    text = " ".join(_text(header.file, name) for name in (*_ACCOUNTS[2:], *_AMBISONIC_ACCOUNTS))
    named = [kind for kind, words in _MICROPHONES.items() if re.search(words, text, re.I)]
    if _are_harmonics(header, "Receiver"):
        named = [*(x for x in named if x in ("fuma", "n3d")), "ambix"] * (header.size["R"] > 1)
    return next(iter(named), None)


def _value_names(path: Path, file: h5py.File, kind: str) -> list[str]:
    if kind not in _VALUES:
        raise KrrError(
            f"{path}: its DataType is '{_text(file, 'DataType')}'. Only impulse responses (FIR, "
            "FIR-E, FIRE) and transfer functions (TF, TF-E) can be read."
        )
    for name in _VALUES[kind]:
        if name not in file:
            raise KrrError(f"{path} has the DataType {kind}, but no variable {name}.")
    return _VALUES[kind] + [STD_VARIABLE] * (kind == "TF" and STD_VARIABLE in file)


def _sizes(path: Path, dataset: h5py.Dataset, axes: str) -> dict[str, int]:
    name = dataset.name.lstrip("/")
    if sorted(axes) not in (sorted("MRN"), sorted("MRNE")):
        raise KrrError(f"{path}: {name} has shape {dataset.shape}, not that of M, R, N (and E).")
    if dataset.size == 0:
        raise KrrError(f"{path}: {name} is empty, with shape {dataset.shape}.")
    return {"E": 1, "C": 3} | dict(zip(axes, dataset.shape, strict=True))


def _text(item: h5py.HLObject, name: str) -> str:
    value = item.attrs.get(name)
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip() if isinstance(value, str) else ""


def _axes(dataset: h5py.Dataset, usual: list[str]) -> str:
    """The letters of a variable's dimensions: as the file names them, or else the usual ones."""
    if "DIMENSION_LIST" in dataset.attrs:
        names = [axis[0].name.lstrip("/") if len(axis) else "" for axis in dataset.dims]
        if all(len(name) == 1 for name in names):
            return "".join(names).upper()
    return next((axes for axes in usual if len(axes) == dataset.ndim), "?" * dataset.ndim)


def listener_of(path: Path, sizes: dict[str, int]) -> tuple[np.ndarray | None, np.ndarray]:
    """The listener's position and axes, in a file whose dimensions have these `sizes`."""
    with open_hdf5(path) as file:
        header = _Header(path, file, sizes)
        return _vectors(header, "ListenerPosition", "I"), _frame(header, "Listener")


def _variable(header: _Header, name: str, order: str, usual: list[str]) -> np.ndarray | None:
    """A small variable with its axes in `order`, of length 1 where it does not vary."""
    if name not in header.file:
        return None
    dataset = header.file[name]
    check_real(header.path, name, dataset.dtype)
    axes = _axes(dataset, usual)
    for letter, length in zip(axes, dataset.shape, strict=True):
        if length != 1 and (letter not in order or length != header.size[letter]):
            wanted = ", ".join(f"{a} = {header.size[a]}" for a in order)
            raise KrrError(
                f"{header.path}: {name} has shape {dataset.shape} ({', '.join(axes)}), which "
                f"disagrees with the data's {wanted}."
            )
    values = np.asarray(dataset[()], dtype=float)
    return arranged(np.where(np.abs(values) > UNWRITTEN, np.nan, values), axes, order)


def _required(header: _Header, name: str, order: str, usual: list[str]) -> np.ndarray:
    values = _variable(header, name, order, usual)
    if values is None:
        raise KrrError(f"{header.path} has no variable {name}.")
    return values


def _placed(header: _Header, body: str, part: str) -> np.ndarray:
    """Positions [M, parts, 3] in the room: body + [view, up x view, up] part."""
    letter = part[0]
    shape = (header.size["M"], header.size[letter], 3)
    if letter == "E" and _are_harmonics(header, part):
        return np.full(shape, np.nan)
    centre = _vectors(header, f"{body}Position", "I")
    offsets = None if _are_harmonics(header, part) else _vectors(header, f"{part}Position", letter)
    if centre is None:
        return np.full(shape, np.nan)
    if offsets is None or not offsets.any():
        return np.broadcast_to(centre, shape)
    return np.broadcast_to(centre + offsets @ _frame(header, body), shape)


def _angles(header: _Header, body: str, part: str) -> np.ndarray:
    """[2, M, parts, 3]: of each part, which may have a view of its own, and of their body."""
    shape = header.size["M"], header.size[part[0]], 3, 3
    try:
        frames = np.broadcast_to(_frame(header, body).mT[:, None], shape)
        views = None if _are_harmonics(header, part) else _vectors(header, f"{part}View", part[0])
    except KrrError:  # only a pattern needs them, and a listener's place has been checked
        return np.zeros((2, *shape[:3]))
    both = np.stack([frames] * 2)
    if views is not None and np.linalg.norm(views, axis=2).min() > 0:
        own = frames_of(angles_along(views.reshape(-1, 3)))
        both[0] = frames @ own.reshape(*views.shape, 3)
    return np.nan_to_num(angles_of(both.reshape(-1, 3, 3))).reshape(2, *shape[:3])


def _are_harmonics(header: _Header, part: str) -> bool:
    declared = part == "Receiver" and "ambisonic" in _text(header.file, "SOFAConventions").lower()
    return declared or "harmonics" in _coordinates(header, f"{part}Position")[0]


def _frame(header: _Header, body: str) -> np.ndarray:
    """The body's own axes [M or 1, 3, 3], one a row."""
    view = _vectors(header, f"{body}View", "I")
    view = np.array([[[1.0, 0, 0]]]) if view is None else view
    up = _vectors(header, f"{body}Up", "I", like=f"{body}View")
    # Writers leave the default up of [0, 0, 1] in place when they make the view spherical.
    stored = _variable(header, f"{body}Up", "MC", ["MC"])
    if up is None or (np.all(stored == np.array([0, 0, 1])) and np.abs(view[..., :2]).max() > 1e-9):
        up = np.array([[[0, 0, 1.0]]])
    left = np.cross(up, view)
    if not np.all(np.linalg.norm(left, axis=2) > 1e-9):
        raise KrrError(
            f"{header.path}: {body}View and {body}Up are zero or parallel, so they give no "
            "orientation."
        )
    frame = np.concatenate(np.broadcast_arrays(view, left, np.cross(view, left)), axis=1)
    return frame / np.linalg.norm(frame, axis=2, keepdims=True)


def _coordinates(header: _Header, name: str) -> tuple[str, list[str]]:
    """A variable's Type and the words of its Units."""
    if name not in header.file:
        return "", []
    item = header.file[name]
    return _text(item, "Type").lower(), re.findall(r"[a-z]+", _text(item, "Units").lower())


def _vectors(header: _Header, name: str, letter: str, like: str = "") -> np.ndarray | None:
    """Cartesian vectors [M or 1, `letter` or 1, 3] in metres. `like` lends its Type and Units."""
    kind, units = _coordinates(header, name)
    if not kind and like:
        kind, units = _coordinates(header, like)
    if kind not in ("", "cartesian", "spherical"):
        raise KrrError(
            f"{header.path}: {name} has the type '{kind}', which gives no positions in space. "
            "Only cartesian and spherical do."
        )
    usual = ["C", "MC"] if letter == "I" else ["C", f"{letter}C", f"{letter}CM"]
    values = _variable(header, name, "MC" if letter == "I" else f"M{letter}C", usual)
    if values is None:
        return None
    if values.shape[-1] != 3:
        raise KrrError(f"{header.path}: {name} does not have three coordinates.")
    values = values[:, None] if letter == "I" else values
    angles = [unit for unit in units if unit.startswith(("deg", "rad"))]
    lengths = [unit for unit in units if unit not in angles] or ["metre"]
    scales = {METRES.get(unit_of(unit) or "") for unit in lengths}
    if len(scales) > 1 or (scale := scales.pop()) is None or (angles and kind == "cartesian"):
        raise KrrError(
            f"{header.path}: the Units of {name}, '{', '.join(units)}', are not known, or do not "
            f"suit its Type, '{kind}'."
        )
    if kind != "spherical" and not angles:
        return scale * values
    radians = 1.0 if angles and angles[0].startswith("rad") else np.pi / 180
    azimuth, elevation = radians * values[..., 0], radians * values[..., 1]
    flat = np.cos(elevation)
    direction = np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], -1)
    return direction * scale * values[..., 2:] if name.endswith("Position") else direction


def _delays(header: _Header) -> np.ndarray | float:
    delays = _variable(header, "Data.Delay", "MER", ["M", "MR", "MRE"])
    if delays is None:
        return 0.0
    # A delay that was never written reads as NaN.
    delays = np.nan_to_num(delays)
    if delays.min() < 0:
        raise KrrError(f"{header.path}: Data.Delay is negative ({delays.min():g} samples).")
    guards.check_limit(header.path, delays.max(), guards.MAX_SAMPLES, "samples of Data.Delay")
    return delays


def _sample_rate(header: _Header) -> float:
    rates = np.unique(_required(header, "Data.SamplingRate", "M", ["M"]))
    if len(rates) > 1:
        raise KrrError(
            f"{header.path} mixes sample rates of {rates[0]:g} and {rates[-1]:g} Hz. Resample the "
            "measurements to one rate."
        )
    return float(rates[0])


def _sound_speed(header: _Header) -> float | None:
    speeds = _variable(header, "SpeedOfSound", "M", ["M"])
    if speeds is not None and (speeds > 0).any():
        return float(speeds[speeds > 0].mean())
    values = _variable(header, "RoomTemperature", "M", ["M"])
    if values is None or not (given := np.isfinite(values) & (values != 0)).any():
        return None
    temperature = float(values[given].mean())
    # No room is at 100 K: such a figure is in Celsius, whatever its label says.
    celsius = temperature if abs(temperature) < 100 else temperature - 273.15
    return sound_speed_at(celsius) if celsius > -273.15 else None
