"""Measurements and predictions on a grid of L sources by M receivers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from krr_tf.acoustics.microphones import CHANNELS, MICROPHONES
from krr_tf.errors import KrrError
from krr_tf.settings import check_choice

PIECE_BYTES = 32 * 2**20
PLACEHOLDER_SPACING = 300.0  # m: so many wavelengths that no kernel relates two such sources

MICROPHONE_ADVICE = (
    "Name its kind with --microphone ambix, n3d, fuma or a-format, which is microphone= in Python. "
    "--pressure-channel keeps only the lowest channel"
)

Shape = tuple[int, ...]


class ResponseArray(Protocol):
    """Responses [L, M, T] that may still be on disk. A NumPy array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, sources: slice, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class LazyResponses:
    """Responses that are read, and checked for infinities, when they are sliced."""

    shape: tuple[int, ...]  # L, M, T
    read: Callable[[np.ndarray, np.ndarray], np.ndarray]  # indices [l], [m] -> float64 [l, m, T]
    origin: str
    files: tuple[Path, ...] = ()  # that `read` needs, and that no output may replace
    present: np.ndarray | None = None  # [L, M], the pairs that a file holds, if that is known

    def __getitem__(self, sources: slice, /) -> np.ndarray:
        block = self.read(np.arange(self.shape[0])[sources], np.arange(self.shape[1]))
        _refuse_infinite(block, "rir", self.origin)
        return block


class Sweep(NamedTuple):
    """What recordings showed when they were divided by the signal that was played."""

    band: tuple[float, float]  # Hz; nothing outside it was measured
    distortion_percent: float | None  # harmonics 2 to 5 of an exponential sweep, if they show
    snr_db: float  # the energy of a response over that of the noise in it


@dataclass(frozen=True, eq=False)
class TransferFunctions:
    """Transfer functions with the sign of the FFT. NaN marks a pair that was not measured.

    Free air, where the sound at a distance d is exp(-ikd) / (4 pi d), with k = 2 pi f / c:

    >>> import numpy as np
    >>> import krr_tf
    >>> frequencies, d = np.array([100.0, 200.0, 300.0]), np.array([[1.0, 2.0]])
    >>> k = 2 * np.pi * frequencies[:, None, None] / 343
    >>> data = krr_tf.TransferFunctions(
    ...     sources=[[0, 0, 0]],
    ...     receivers=[[1, 0, 0], [2, 0, 0]],
    ...     frequencies=frequencies,
    ...     atf=np.exp(-1j * k * d) / (4 * np.pi * d),
    ...     sound_speed=343,
    ... )
    >>> data.atf.shape  # frequencies, sources, receivers
    (3, 1, 2)
    """

    sources: np.ndarray  # [L, 3], m
    receivers: np.ndarray  # [M, 3], m
    frequencies: np.ndarray  # [F], Hz
    atf: np.ndarray  # [F, L, M], or [F, L, M, channels], complex
    sound_speed: float | None = None  # m/s
    std: np.ndarray | None = None  # [F, L, M], root of the expected squared error
    origin: str = "the data"  # what messages call it: usually its path
    notes: tuple[str, ...] = ()  # what the reader found worth telling
    sources_known: bool = True  # if False, `sources` holds placeholders; NaN asks for them
    microphone: str | None = None  # as `--microphone`; None for plain ones, as far as is known
    source_angles: np.ndarray | None = None  # [L, 3], degrees of yaw, pitch and roll
    receiver_angles: np.ndarray | None = None  # [M, 3]

    def __post_init__(self) -> None:
        _settle_geometry(self)
        frequencies = _frequencies(self.frequencies, self.origin)
        shape = (len(frequencies), len(self.sources), len(self.receivers))
        object.__setattr__(self, "frequencies", frequencies)
        for name, dtype in (("atf", complex), ("std", float)):
            if name == "std" and self.std is None:
                continue
            values = _numbers(getattr(self, name), dtype, name, self.origin)
            if _without_channels(self, values.shape, shape, 3) != shape:
                raise KrrError(
                    f"{self.origin}: {name} has shape {values.shape}, where (frequencies, "
                    f"sources, receivers) is {shape}."
                )
            _refuse_infinite(values, name, self.origin)
            object.__setattr__(self, name, values)


@dataclass(frozen=True, eq=False)
class ImpulseResponses:
    """Impulse responses. NaN marks a pair that was not measured.

    A click that reaches receivers 1 m and 2 m away, after 140 and 280 samples:

    >>> import numpy as np
    >>> import krr_tf
    >>> rir = np.zeros((1, 2, 480))  # sources, receivers, samples
    >>> rir[0, 0, 140], rir[0, 1, 280] = 0.08, 0.04
    >>> data = krr_tf.ImpulseResponses(
    ...     sources=[[0, 0, 0]], receivers=[[1, 0, 0], [2, 0, 0]], sample_rate=48000, rir=rir
    ... )
    >>> data.rir[:].argmax(axis=2).tolist()
    [[140, 280]]
    """

    sources: np.ndarray  # [L, 3], m
    receivers: np.ndarray  # [M, 3], m
    sample_rate: float  # Hz
    rir: ResponseArray  # [L, M, T], or [L, M, channels, T]; `rir[:]` reads all of it
    sound_speed: float | None = None  # m/s
    origin: str = "the data"
    notes: tuple[str, ...] = ()
    full_scale: float | None = None  # the largest sample that an integer PCM file can hold
    sources_known: bool = True
    sweep: Sweep | None = None  # if they were read from recordings
    microphone: str | None = None  # as `--microphone`; None for plain ones, as far as is known
    source_angles: np.ndarray | None = None  # [L, 3], degrees of yaw, pitch and roll
    receiver_angles: np.ndarray | None = None  # [M, 3]

    def __post_init__(self) -> None:
        _settle_geometry(self)
        _settle_positive(self, "sample_rate")
        if self.full_scale is not None:
            _settle_positive(self, "full_scale")
        if isinstance(self.rir, np.ndarray) or not hasattr(self.rir, "shape"):
            rir = _numbers(self.rir, float, "rir", self.origin)
            _refuse_infinite(rir, "rir", self.origin)
            object.__setattr__(self, "rir", rir)
        grid = len(self.sources), len(self.receivers)
        shape = _without_channels(self, tuple(self.rir.shape), grid, 2)
        if len(shape) != 3 or shape[:2] != grid or shape[2] == 0:
            raise KrrError(
                f"{self.origin}: rir has shape {shape}, where (sources, receivers, samples) is "
                f"({grid[0]}, {grid[1]}, 1 or more)."
            )
        if not isinstance(self.rir, np.ndarray | LazyResponses):
            read = partial(read_in_runs, self.rir.__getitem__, self.rir.shape)
            object.__setattr__(self, "rir", LazyResponses(tuple(self.rir.shape), read, self.origin))


Data = TransferFunctions | ImpulseResponses
Record = TypeVar("Record", bound=Data)


def channel_count(data: Data) -> int:
    """At each receiver's position."""
    if data.microphone not in CHANNELS:
        return 1
    return data.atf.shape[3] if isinstance(data, TransferFunctions) else data.rir.shape[2]


def check_channels(origin: object, microphone: str | None, count: int) -> None:
    """Refuse so many channels at a position, unless that `microphone` has them."""
    if count in (allowed := CHANNELS.get(microphone or "", (1,))):
        return
    if count == 2:
        cause = "as of two ears, which are no pressure in open air. Give responses of microphones"
    elif microphone in CHANNELS:
        cause = f"but --microphone {microphone} has {', '.join(map(str, allowed))}"
    else:
        cause = f"as of an Ambisonic microphone. {MICROPHONE_ADVICE}"
    channels = f"{count} channel{'s' * (count > 1)}"
    raise KrrError(f"{origin} has {channels} at each receiver, {cause}.")


def _without_channels(data: Data, shape: Shape, first: Shape, axis: int) -> Shape:
    """`shape` less the `axis` of channels, if it has one after these `first` sizes."""
    several = len(shape) == 4 and shape[:axis] == first
    check_channels(data.origin, data.microphone, shape[axis] if several else 1)
    return shape[:axis] + shape[axis + 1 :] if several and shape[axis] > 1 else shape


def are_scattered(measured: np.ndarray) -> bool:
    """Whether so few pairs of a large grid [L, M] were `measured` that it is hardly one."""
    return bool(measured.size > 1000 and 0 < measured.mean() < 0.25)


def files_behind(data: Data | None) -> tuple[Path, ...]:
    """The files from which the responses of `data` are still to be read."""
    rir = data.rir if isinstance(data, ImpulseResponses) else None
    return rir.files if isinstance(rir, LazyResponses) else ()


def pieces(data: ImpulseResponses) -> Iterator[tuple[slice, np.ndarray]]:
    """Consecutive sources and their float64 responses [n, M, T]: 32 MB, or else one source."""
    for sources in slices(data.rir.shape[0], sources_per_piece(data.rir.shape)):
        yield sources, data.rir[sources]


def slices(count: int, step: int) -> list[slice]:
    """`count` things, `step` at a time."""
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def sources_per_piece(shape: Sequence[int]) -> int:
    """How many sources of responses of `shape` [L, M, T] to hold at a time."""
    return max(1, PIECE_BYTES // max(1, 8 * prod(shape[1:])))


def read_in_runs(
    read: Callable[[slice], np.ndarray], shape: Sequence[int], rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Responses [rows, columns, T] through `read`, which gives consecutive whole sources."""
    step = sources_per_piece(shape)
    breaks = [0, *(np.flatnonzero(np.diff(rows) != 1) + 1), len(rows)]
    if np.array_equal(columns, np.arange(shape[1])) and len(breaks) == 2 and 0 < len(rows) <= step:
        return np.ascontiguousarray(read(slice(int(rows[0]), int(rows[-1]) + 1)), dtype=float)
    block = np.empty((len(rows), len(columns), *shape[2:]))
    for first, last in pairwise(breaks):
        for start in range(first, last, step):
            stop = min(start + step, last)
            block[start:stop] = read(slice(int(rows[start]), int(rows[stop - 1]) + 1))[:, columns]
    return block


def _settle_geometry(data: Data) -> None:
    """Coerce and check the fields that the two records share."""
    receivers = _positions(data.receivers, "receiver", data.origin, allow_nan=False)
    sources = _positions(data.sources, "source", data.origin, allow_nan=not data.sources_known)
    notes = tuple(data.notes)
    unknown = int(np.isnan(sources).any(axis=1).sum())
    if unknown:
        notes += (
            f"The position of {unknown} of {len(sources)} sources is unknown, so every source "
            "has a placeholder far from the rest. Fit with --direct none.",
        )
        sources = _placeholders(len(sources), receivers)
    for name, value in (("sources", sources), ("receivers", receivers), ("notes", notes)):
        object.__setattr__(data, name, value)
    if data.sound_speed is not None:
        _settle_positive(data, "sound_speed")
    if data.microphone is not None:
        check_choice("microphone", data.microphone, MICROPHONES)
    for name, side in (("source_angles", sources), ("receiver_angles", receivers)):
        if (angles := getattr(data, name)) is not None:
            object.__setattr__(data, name, checked_angles(angles, len(side), name, data.origin))


def checked_angles(values: Any, count: int, name: str, origin: str) -> np.ndarray:
    """[`count`, 3], from as many rows or from one."""
    angles = np.atleast_2d(_numbers(values, float, name, origin))
    if angles.shape not in ((1, 3), (count, 3)) or not np.isfinite(angles).all():
        raise KrrError(
            f"{origin}: {name} needs finite degrees of yaw, pitch and roll, in one row or in "
            f"{count}. It has shape {np.shape(values)}."
        )
    return np.resize(angles, (count, 3))


def _placeholders(count: int, receivers: np.ndarray) -> np.ndarray:
    # The centre is rounded so that training and test data of one room get the same placeholders.
    lattice = np.column_stack(np.unravel_index(np.arange(count), (count, 16, 16)))[:, ::-1]
    return receivers.mean(axis=0).round(-2) + PLACEHOLDER_SPACING * (lattice + np.array([1, 0, 0]))


def _positions(values: Any, role: str, origin: str, allow_nan: bool) -> np.ndarray:
    positions = np.atleast_2d(_numbers(values, float, f"{role}s", origin))
    if positions.ndim != 2 or positions.shape[1] != 3 or len(positions) == 0:
        raise KrrError(
            f"{origin}: {role}s has shape {np.shape(values)}, where one row of x, y, z for each "
            f"{role} is needed."
        )
    bad = np.flatnonzero((np.isinf(positions) if allow_nan else ~np.isfinite(positions)).any(1))
    if bad.size:
        raise KrrError(
            f"{origin}: the position of {role} {bad[0]} is not finite: "
            f"{positions[bad[0]].tolist()}."
        )
    return positions


def _frequencies(values: Any, origin: str) -> np.ndarray:
    frequencies = np.atleast_1d(_numbers(values, float, "frequencies", origin))
    if frequencies.ndim != 1 or frequencies.size == 0:
        raise KrrError(f"{origin}: frequencies has shape {frequencies.shape}; a list is needed.")
    bad = frequencies[~np.isfinite(frequencies) | (frequencies < 0)]
    if bad.size:
        raise KrrError(f"{origin}: frequencies must be finite and not negative; one is {bad[0]:g}.")
    distinct, counts = np.unique(frequencies, return_counts=True)
    if counts.max() > 1:
        raise KrrError(
            f"{origin}: frequencies must be distinct, but {distinct[counts.argmax()]:g} Hz is "
            f"listed {counts.max()} times."
        )
    return frequencies


def _settle_positive(data: Data, name: str) -> None:
    value = _numbers(getattr(data, name), float, name, data.origin)
    if value.size != 1 or not 0 < value.item() < np.inf:
        found = f"{value.item():g}" if value.size == 1 else f"{value.size} values"
        raise KrrError(f"{data.origin}: {name} must be one positive number, not {found}.")
    object.__setattr__(data, name, value.item())


def _numbers(values: Any, dtype: type, name: str, origin: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise KrrError(f"{origin}: the rows of {name} differ in length.") from None
    if array.dtype.kind not in ("iufc" if dtype is complex else "iuf"):
        wanted = "numbers" if dtype is complex else "real numbers"
        raise KrrError(f"{origin}: {name} must hold {wanted}, not {array.dtype.name}.")
    return array.astype(dtype, copy=False)


def _refuse_infinite(values: np.ndarray, name: str, origin: str) -> None:
    if np.isinf(values).any():
        raise KrrError(
            f"{origin}: {name} holds infinite values. Mark a pair that was not measured with NaN."
        )
