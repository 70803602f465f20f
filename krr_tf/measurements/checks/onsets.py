"""What one pass over impulse responses tells of each pair: its level, first arrival and shape."""

from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.subsets import evenly
from krr_tf.measurements.decay import (
    echoes,
    excerpts,
    noise_floor,
    pulse_times,
    pulse_widths,
    recorded,
    stretch_powers,
)
from krr_tf.measurements.records import ImpulseResponses, are_scattered, pieces, slices
from krr_tf.measurements.selection import as_column

_BLOCK = 1 << 19  # samples at a time
_FRAMES = 128  # of a response, for the course of its pitch
_CELLS = 512  # or up to twice as many, for the course of its energy
_EXAMPLES = 32, 1 << 21  # pairs that are kept at least, and samples at most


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
    start: np.ndarray  # where it rises out of its noise
    echo: np.ndarray  # the share of its energy that comes in a burst before that
    echo_lead: np.ndarray  # how long before
    first: np.ndarray  # where the recording begins, after any padding
    stop: np.ndarray  # and where it stops


def survey(data: ImpulseResponses) -> tuple[Survey, np.ndarray]:
    """The features of every pair, and the responses [n, T] of a few, from one pass over them.

    Those few are of every source and every receiver, as far as there is room.
    """
    present = getattr(data.rir, "present", None)
    if present is not None and are_scattered(present):
        nothing = _features(np.full((1, data.rir.shape[2]), np.nan), data.sample_rate)
        whole = Survey(*(np.full(present.shape, x[0]) for x in nothing))
        found, examples = survey(as_column(data, *np.nonzero(present)))
        for table, column in zip(whole, found, strict=True):
            table[present] = column[:, 0]
        return whole, examples
    sources, receivers, samples = data.rir.shape
    count = min(max(sources, receivers, _EXAMPLES[0]), 1 + _EXAMPLES[1] // samples)
    kept, turns = np.zeros((sources, receivers), bool), np.arange(count)
    kept[turns * sources // count, turns * max(receivers // count, 1) % receivers] = True
    step, parts, some = max(1, _BLOCK // samples), [], []
    for own, block in pieces(data):
        rows = block.reshape(-1, samples)
        parts += [_features(rows[x], data.sample_rate) for x in slices(len(rows), step)]
        some.append(block[kept[own]])
        del block, rows  # or two pieces would be held while the next is read
    columns = zip(*parts, strict=True)
    found = Survey(*(np.concatenate(column).reshape(sources, receivers) for column in columns))
    return found, np.concatenate(some)[found.peak[kept] > 0]


def first_arrivals(data: ImpulseResponses) -> np.ndarray:
    """When the sound arrives, in seconds, at a few dozen pairs from all over the grid."""
    sources, _, samples = data.rir.shape
    times = []
    for source in evenly(np.arange(sources), 8, ends=True):
        rows = data.rir[source : source + 1][0]
        rows = rows[np.abs(rows).max(axis=1) > 0]  # neither silent nor NaN
        if len(rows):
            rows = rows[:: 1 + len(rows) // max(1, min(16, 4 * _BLOCK // samples))]
            found = _features(rows, data.sample_rate)
            arrivals = np.where(np.isnan(found.onset), found.start, found.onset)
            times += list(arrivals[~found.featureless])
    return np.array(times) / data.sample_rate


def _features(rows: np.ndarray, rate: float) -> Survey:
    """The survey [n] of responses [n, T]."""
    high, low = rows.max(axis=1), rows.min(axis=1)
    if (missing := np.isnan(high)).any():
        rows, high, low = np.where(missing[:, None], 0.0, rows), *np.nan_to_num([high, low])
    ceiling = np.maximum(high, -low)
    at_ceiling = np.zeros(len(rows), int)
    for extreme in (high, low):
        # Integer samples reach one step further down than up.
        for row in np.flatnonzero(np.abs(extreme) >= ceiling * (1 - 1e-4)):
            at_ceiling[row] += np.count_nonzero(rows[row] == extreme[row])

    first, stop = recorded(rows)
    live = (high > low) | (high == low).all()
    span = slice(first[live].min(), stop[live].max())
    offset = np.median(rows[:, span][:, :: max(1, (span.stop - span.start) // 256)], axis=1)
    peak = np.maximum(high - offset, offset - low)
    whole = rows - offset[:, None]
    whole *= 1 / np.where(peak > 0, peak, 1)[:, None]
    signal, width = whole[:, span], pulse_widths(whole)
    powers = stretch_powers(signal)
    floor = noise_floor(powers)
    onset, start = pulse_times(whole, floor, float(np.median(width[live])), rate)
    lead, echo = echoes(whole, floor, start, rate)

    size = max(signal.shape[1] // _CELLS, 1)
    cells = signal[:, : signal.shape[1] // size * size].reshape(len(rows), -1, size)
    energy = np.einsum("nct,nct->nc", cells, cells).cumsum(axis=1)
    since = (echo > 0) * (start - span.start)
    return Survey(
        missing,
        peak,
        _is_featureless(powers, floor),
        onset,
        width,
        *_rise_and_fall(signal, energy, size, floor, since),
        ceiling,
        at_ceiling,
        _is_sweeping(signal),
        _steady_time(energy, size),
        start,
        echo / energy[:, -1].clip(1e-300),
        lead,
        first,
        stop,
    )


def _is_featureless(powers: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Whether stretches with `powers` [n, S] are all near the `floor` [n]. The peaks are one."""
    steady = (np.count_nonzero(powers, axis=1) >= 8) & (powers.max(axis=1) < 4 * floor)
    # Gaussian noise does not reach seven times its standard deviation.
    return steady & (floor > 1 / 7**2)


def _rise_and_fall(
    signal: np.ndarray, energy: np.ndarray, size: int, floor: np.ndarray, since: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How long the energy above the noise takes to gather its first half, and its second.

    `energy` [n, C] is that of `signal` [n, T] up to the end of each cell of `size` samples. What
    precedes the sample `since` [n] does not count.
    """
    rows, ends = np.arange(len(signal)), size * np.arange(energy.shape[1] + 1)
    above = np.pad(energy, [(0, 0), (1, 0)]) - floor[:, None] * ends
    above = above[rows[:, None], np.maximum(ends, since[:, None]).clip(max=ends[-1]) // size]
    base, gain, times = above.min(axis=1), np.ptp(above, axis=1), []
    for share in (0.05, 0.5, 0.95):
        level = (base + share * gain)[:, None]
        cell = (np.argmax(above >= level, axis=1) - 1).clip(0)
        within = np.cumsum(excerpts(signal, cell * size, size) ** 2 - floor[:, None], axis=1)
        times.append(cell * size + np.argmax(above[rows, cell, None] + within >= level, axis=1))
    return times[1] - times[0], times[2] - times[1]


def _steady_time(energy: np.ndarray, size: int) -> np.ndarray:
    """The time [n] from 5% of the energy to 95%, if it flows evenly. The peaks are one."""
    first, half, last = (
        size * np.argmax(energy >= x * energy[:, -1:], axis=1) for x in (0.05, 0.5, 0.95)
    )
    rise, fall = half - first, last - half
    # In a decay the second half takes 3.6 times as long. Noise peaks at under six deviations.
    even = np.maximum(rise, fall) < 1.5 * np.minimum(rise, fall)
    return (last - first) * (even & (6**2 * 0.9 * energy[:, -1] > last - first))


def _is_sweeping(signal: np.ndarray) -> np.ndarray:
    """Whether the loud frames of responses [n, T] rise in pitch, bringing new high frequencies.

    The pitch of a dull response also rises as it sinks into the noise, but nothing in it grows.
    """
    length = max(32, signal.shape[1] // _FRAMES)
    count = signal.shape[1] // length
    if count < 8:
        return np.zeros(len(signal), bool)
    frames = signal[:, : count * length].reshape(len(signal), count, length)
    power = np.einsum("nft,nft->nf", frames, frames).clip(1e-30)
    # The sum of the squared steps from sample to sample.
    slope = 2 * (power - np.einsum("nft,nft->nf", frames[..., 1:], frames[..., :-1]))
    slope = (slope - frames[..., 0] ** 2 - frames[..., -1] ** 2).clip(1e-30)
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
