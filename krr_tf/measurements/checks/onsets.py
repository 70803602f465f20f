"""What one pass over impulse responses tells of each pair: its level, first arrival and shape."""

from typing import NamedTuple

import numpy as np

from krr_tf.measurements.decay import (
    noise_floor,
    pulse_times,
    pulse_widths,
    start_samples,
    stretch_powers,
)
from krr_tf.measurements.records import (
    ImpulseResponses,
    LazyResponses,
    are_scattered,
    as_column,
    pieces,
)

_BLOCK = 1 << 19  # samples at a time
_FRAMES = 128  # of a response, for the course of its pitch


class Survey(NamedTuple):
    """One number [L, M] a pair for each feature. Times are in samples."""

    missing: np.ndarray  # bool: it holds NaN
    peak: np.ndarray  # largest departure from its offset; 0 if it is constant
    featureless: np.ndarray  # bool: as steady as noise from end to end
    onset: np.ndarray  # the middle of the first pulse; NaN where that is unclear
    width: np.ndarray  # of a pulse: half a period of the highest frequency in it
    rise: np.ndarray  # from 5% of its energy to 50%
    fall: np.ndarray  # from 50% to 95%
    ceiling: np.ndarray  # largest magnitude
    at_ceiling: np.ndarray  # how many samples repeat its extreme value exactly
    sweeping: np.ndarray  # bool: its pitch rises for as long as it is loud
    steady: np.ndarray  # how long it sounds with neither a pulse nor a decay; 0 if it has either


def survey(data: ImpulseResponses) -> Survey:
    """The features of every pair, from one pass over the responses."""
    present = data.rir.present if isinstance(data.rir, LazyResponses) else None
    if present is not None and are_scattered(present):
        nothing = _features(np.full((1, data.rir.shape[2]), np.nan))
        whole = Survey(*(np.full(present.shape, x[0]) for x in nothing))
        for table, column in zip(whole, survey(as_column(data, *np.nonzero(present))), strict=True):
            table[present] = column[:, 0]
        return whole
    sources, receivers, samples = data.rir.shape
    step = max(1, _BLOCK // samples)
    parts = []
    for _, block in pieces(data):
        rows = block.reshape(-1, samples)
        parts += [_features(rows[start : start + step]) for start in range(0, len(rows), step)]
        del block, rows  # or two pieces would be held while the next is read
    columns = zip(*parts, strict=True)
    return Survey(*(np.concatenate(column).reshape(sources, receivers) for column in columns))


def first_arrivals(data: ImpulseResponses) -> np.ndarray:
    """When the sound arrives, in seconds, at a few dozen pairs from all over the grid."""
    sources, _, samples = data.rir.shape
    times = []
    for source in np.unique(np.linspace(0, sources - 1, 8).round().astype(int)):
        rows = data.rir[source : source + 1][0]
        rows = rows[np.abs(rows).max(axis=1) > 0]  # neither silent nor NaN
        if len(rows):
            rows = rows[:: 1 + len(rows) // max(1, min(16, 4 * _BLOCK // samples))]
            found = _features(rows)
            starts = start_samples(rows - np.median(rows, axis=1, keepdims=True))
            times += list(np.where(np.isnan(found.onset), starts, found.onset)[~found.featureless])
    return np.array(times) / data.sample_rate


def _features(rows: np.ndarray) -> Survey:
    """The survey [n] of responses [n, T]."""
    missing = np.isnan(rows.sum(axis=1))
    if missing.any():
        rows = np.where(missing[:, None], 0.0, rows)
    high, low = rows.max(axis=1), rows.min(axis=1)
    ceiling = np.maximum(high, -low)
    at_ceiling = np.zeros(len(rows), int)
    for extreme in (high, low):
        # Integer samples reach one step further down than up.
        reached = np.abs(extreme) >= ceiling * (1 - 1e-4)
        at_ceiling += reached * np.count_nonzero(rows == extreme[:, None], axis=1)

    signal = rows - np.median(rows[:, :: max(1, rows.shape[1] // 256)], axis=1, keepdims=True)
    peak = np.abs(signal).max(axis=1)
    signal *= 1 / np.where(peak > 0, peak, 1)[:, None]
    powers, width = stretch_powers(signal), pulse_widths(signal)
    floor, energy = noise_floor(powers), np.cumsum(np.square(signal), axis=1)
    featureless = _is_featureless(powers, floor)
    onset = pulse_times(signal, floor, float(np.median(width[peak > 0])) if peak.any() else 1.0)
    rise, fall = _rise_and_fall(energy, floor)
    shape = _is_sweeping(signal, energy), _steady_time(energy)
    return Survey(missing, peak, featureless, onset, width, rise, fall, ceiling, at_ceiling, *shape)


def _is_featureless(powers: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Whether stretches with `powers` [n, S] are all near the `floor` [n]. The peaks are one."""
    steady = (np.count_nonzero(powers, axis=1) >= 8) & (powers.max(axis=1) < 4 * floor)
    # Gaussian noise does not reach seven times its standard deviation.
    return steady & (floor > 1 / 7**2)


def _rise_and_fall(energy: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How long the energy above the noise takes to gather its first half, and its second."""
    above = energy - floor[:, None] * np.arange(1, energy.shape[1] + 1)
    base = np.minimum(above.min(axis=1, keepdims=True), 0)
    gain = above.max(axis=1, keepdims=True) - base
    first, half, last = (
        np.argmax(above >= base + share * gain, axis=1) for share in (0.05, 0.5, 0.95)
    )
    return half - first, last - half


def _steady_time(energy: np.ndarray) -> np.ndarray:
    """The time [n] from 5% of the energy to 95%, if it flows evenly. The peaks are one."""
    first, half, last = (np.argmax(energy >= x * energy[:, -1:], axis=1) for x in (0.05, 0.5, 0.95))
    rise, fall = half - first, last - half
    # In a decay the second half takes 3.6 times as long. Noise peaks at under six deviations.
    even = np.maximum(rise, fall) < 1.5 * np.minimum(rise, fall)
    return (last - first) * (even & (6**2 * 0.9 * energy[:, -1] > last - first))


def _is_sweeping(signal: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Whether the loud frames of responses [n, T] rise in pitch, bringing new high frequencies.

    The pitch of a dull response also rises as it sinks into the noise, but nothing in it grows.
    """
    length = max(32, signal.shape[1] // _FRAMES)
    count = signal.shape[1] // length
    if count < 8:
        return np.zeros(len(signal), bool)
    power = np.diff(energy[:, length - 1 :: length], axis=1, prepend=0).clip(1e-30)
    steps = np.diff(signal[:, : count * length].reshape(len(signal), count, length))
    slope = np.einsum("nft,nft->nf", steps, steps).clip(1e-30)
    # What follows the last high frequencies is the room's decay.
    playing = slope.cumsum(axis=1) - slope < 0.9 * slope.sum(axis=1, keepdims=True)
    loud = playing & (power > 0.003 * power.max(axis=1, keepdims=True))
    rank, total = loud.cumsum(axis=1), loud.sum(axis=1, keepdims=True)
    quarters = np.stack([loud & (4 * (rank - 1) // total.clip(1) == part) for part in range(4)])
    levels, slopes = (
        np.sum(quarters * np.log10(x), axis=2) / quarters.sum(axis=2).clip(1)
        for x in (power, slope)
    )
    pitch = (slopes - levels) / 2  # [4, n], in decades
    rise = pitch[-1] - pitch[0]
    # A response played backwards brightens a little too, and swells all the while.
    swelling = levels[-1] - levels[0] > 3 * rise
    steadily = (np.diff(pitch, axis=0) > 0.1 * rise).all(axis=0) & (rise > 0.3)
    return (total[:, 0] >= 8) & steadily & (slopes[-1] - slopes[0] > 0.3) & ~swelling
