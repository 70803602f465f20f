"""The sound field over one array, at a few frequencies and in short frames of time.

Each source gives the receivers another snapshot of a wave field, and each receiver the sources.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import neighbour_gap, radius
from krr_tf.acoustics.subsets import evenly, spread
from krr_tf.calibration.record import Role
from krr_tf.measurements.frequencies import match_frequencies
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions, pieces
from krr_tf.measurements.selection import select

_FREQUENCIES, _FRAMES, _PARTNERS = 28, 10, 48  # the most of each
_VALUES = 2**23  # the most in all: 64 MiB
_FRAME = (0.032, 0.128)  # s, the shortest and the longest
_TRANSITS = 40  # of the array, in a frame: a frame that is too short blurs the wavenumber
_LONGEST_TRANSIT = 0.0016  # s: of the neighbours that predict a position in a large array
_REPEATED = 0.043  # m: repeats of one place are compared as if this far apart, up to 4 kHz


class Snapshots(NamedTuple):
    """Of n positions, from P partners in the other array, at F frequencies and in T frames."""

    indices: np.ndarray  # [n], of the positions in the data
    positions: np.ndarray  # [n, 3], m
    partner_indices: np.ndarray  # [P]
    partners: np.ndarray  # [P, 3], m
    measured: np.ndarray  # [n, P]
    frequencies: np.ndarray  # [F], Hz
    times: np.ndarray  # [T], s after the latency; the only frame of a transfer function has 0
    values: np.ndarray  # [F, n, P, T], complex; 0 where not measured
    sound_speed: float  # m/s

    def take(self, some: np.ndarray) -> "Snapshots":
        return self._replace(
            indices=self.indices[some],
            positions=self.positions[some],
            measured=self.measured[some],
            values=self.values[:, some],
        )


class Span(NamedTuple):
    """When the responses hold sound, in seconds."""

    latency: float
    start: float
    stop: float


def take_snapshots(
    data: Data, role: Role, measured: np.ndarray, sound_speed: float, span: Span
) -> Snapshots | None:
    """Of the positions of `role` that have a `measured` [L, M] pair. None if they show nothing."""
    own, other = (data.sources, data.receivers)[:: 1 if role == "source" else -1]
    measured = measured if role == "source" else measured.T
    if data.sources_known and measured.any():
        measured = measured & ~_among(other, own[measured.any(1)])
    indices, partners = np.flatnonzero(measured.any(1)), np.flatnonzero(measured.any(0))
    if len(indices) < 3:
        return None
    frequencies, starts, window = _grid(data, own[indices], sound_speed, span)
    if not len(frequencies):
        return None
    room = _VALUES // (len(indices) * len(frequencies))
    partners = partners[spread(other[partners], np.clip(room // len(starts), 4, _PARTNERS))]
    starts = starts[: max(room // len(partners), 1)]
    part = select(data, *(indices, partners)[:: 1 if role == "source" else -1])
    if isinstance(part, TransferFunctions):
        times = np.zeros(1)
        values = part.atf[match_frequencies(frequencies, part.frequencies), ..., None]
    else:
        times, values = _frames(part, frequencies, starts, window)
        times -= span.latency
    values = values if role == "source" else values.swapaxes(1, 2)
    gaps = np.isnan(values).any(3)
    measured = measured[np.ix_(indices, partners)] & ~gaps.all(0)
    # A frequency with gaps of its own is dropped, unless most have them.
    whole = ~(gaps & measured).any((1, 2))
    whole |= whole.mean() < 0.5
    measured &= ~gaps[whole].any(0)
    values = np.where(measured[..., None], values[whole], 0)
    if not values.any():
        return None
    found = Snapshots(
        indices,
        own[indices],
        partners,
        other[partners],
        measured,
        frequencies[whole],
        times,
        (values / np.abs(values).max()).astype(np.complex64),
        sound_speed,
    )
    return found.take(np.flatnonzero(measured.any(1))) if measured.any(1).sum() > 2 else None


def _among(partners: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Which `partners` stand so near the `positions` that their field there is no plane waves."""
    return KDTree(positions).query(partners)[0] < 1.5 * neighbour_gap(positions, _REPEATED)


def _grid(
    data: Data, positions: np.ndarray, sound_speed: float, span: Span
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequencies at which `positions` may predict each other, and the frames' samples."""
    top = sound_speed / (2 * neighbour_gap(positions, _REPEATED))  # Hz: half a wavelength apart
    if isinstance(data, TransferFunctions):
        held = np.sort(data.frequencies[(data.frequencies > 0) & (data.frequencies <= top)])
        return evenly(held, _FREQUENCIES) if len(held) else held, np.zeros(1, int), np.ones(0)
    rate, length = data.sample_rate, data.rir.shape[2]
    first = int(np.clip(span.start * rate, 0, length - 1))
    transit = min(2 * radius(positions) / sound_speed, max(_LONGEST_TRANSIT, 2 / top))
    size = min(round(np.clip(_TRANSITS * transit, *_FRAME) * rate), length - first)
    last = min(max(span.stop * rate - size / 2, first), length - size)
    starts = evenly(np.arange(first, last + 1, max(size // 2, 1)).astype(int), _FRAMES, ends=True)
    # Closer together at low frequencies, but never so close that two hold the same.
    step = rate / size
    bins = np.linspace(0, 1, _FREQUENCIES) ** 1.5 * (min(top, 0.45 * rate) / step - 3) + 3
    frequencies = step * np.unique(bins.round()) if bins[-1] >= 3 else np.zeros(0)
    return frequencies, starts, np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2


def _frames(
    data: ImpulseResponses, frequencies: np.ndarray, starts: np.ndarray, window: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean time [T] of each frame's energy, and the spectra [F, L, M, T]."""
    size, rate = len(window), data.sample_rate
    waves = np.exp(-2j * np.pi * np.outer(np.arange(size), frequencies / rate)).view(float)
    opening = np.where(np.arange(size) < size // 2, 1, window)  # silence comes before the first
    values = np.empty((*data.rir.shape[:2], len(starts), len(frequencies)), complex)
    energy = np.zeros((len(starts), size))
    for sources, block in pieces(data):
        for number, start in enumerate(starts):
            frame = block[..., start : start + size] * (window if number else opening)
            values[sources, :, number] = (frame @ waves).view(complex)
            energy[number] += np.nansum(frame**2, (0, 1))
    middles = energy @ np.arange(size) / energy.sum(1).clip(1e-300)
    return (starts + middles) / rate, np.moveaxis(values, 3, 0)
