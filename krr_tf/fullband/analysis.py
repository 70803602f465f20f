"""From measured responses to a `FullBand`."""

import numpy as np
from scipy.fft import next_fast_len

from krr_tf.acoustics.geometry import Grid, Pairs, directions_for, neighbour_gap
from krr_tf.acoustics.subsets import spread
from krr_tf.fullband.beams import FEWEST_RECEIVERS, SPAN, envelopes
from krr_tf.fullband.cosines import band_edges, band_means, cosine_basis, to_cosines
from krr_tf.fullband.direct import find_direct
from krr_tf.fullband.pulses import remove_common, remove_direct
from krr_tf.fullband.record import GUARD, Direct, FullBand, Reflections
from krr_tf.fullband.reflections import find_reflections
from krr_tf.fullband.smoothing import smoothed
from krr_tf.measurements.records import ImpulseResponses, as_column, pieces

MOST_VALUES = 2**24  # samples that are kept: 64 MiB
_MOST_PAIRS = 2048
_HOP = (0.004, 0.016)  # s: six periods of the fitted band's top, within these
_BEFORE, _REFLECTED, _DIRECT = 0.0006, 0.0014, 0.004  # s of a pulse, before and after its arrival
_TOP = 8000.0  # Hz, up to which paths are searched for
_DIRECTIONS = 1000  # at most, that the receivers tell apart in the band of the search
_NOISE_KEPT = (2.0, 3.0)  # times as long as the sound takes to sink into it: a fade


def analyse(
    data: ImpulseResponses, located: Grid, alive: np.ndarray, speed: float, top: float
) -> FullBand:
    """`data` is calibrated, stands at `located`, and has been fitted up to `top` hertz."""
    rate = data.sample_rate
    hop = max(2 * round(np.clip(6 / top, *_HOP) * rate / 2), 4)
    first, sunk = _sounding(_read(data, *_chosen(located, alive, 24), 0, data.rir.shape[2]), hop)
    start = (
        first
        - 2 * hop
        - int(
            rate
            * sum(np.linalg.norm(np.ptp(x, axis=0)) for x in located[1 - data.sources_known :])
            / speed
        )
    )
    start = max(start, -hop)
    stop = min(first + _NOISE_KEPT[1] * (sunk - first), data.rir.shape[2])
    size = (int(stop - start) // hop + 2) * hop
    rows, columns = _chosen(located, alive, min(MOST_VALUES // size + 1, _MOST_PAIRS))
    signals = _read(data, rows, columns, start, size)
    since = (start + np.arange(size) - first) / max(sunk - first, 1)
    signals *= np.interp(since, _NOISE_KEPT, [1, 0]) ** 2

    pairs, owners = Pairs(*located.take(rows, columns)), rows
    swapped = data.sources_known and len(set(columns)) < min(FEWEST_RECEIVERS, len(set(rows)))
    if swapped:
        pairs, owners = pairs.swapped(), columns
    owners = np.unique(owners, return_inverse=True)[1]
    gaps = np.array([neighbour_gap(side, 1.0) for side in pairs])
    direct, reflections, lead, onset = _remove_paths(
        signals, pairs, owners, rate, speed, data.sources_known
    )
    direct = direct._replace(delay=direct.delay + start / rate)
    reflections = reflections._replace(delays=reflections.delays + start / rate)

    basis, edges = cosine_basis(hop).astype(np.float32), band_edges(hop)
    rest = to_cosines(signals.astype(np.float32).reshape(len(signals), -1, hop), basis)
    levels = np.square(rest, dtype=float) @ band_means(edges)
    # Wide cells stand for the level that a listener hears, and vary little by chance.
    cells = (
        np.add.reduceat(
            levels, np.unique(np.geomspace(1, len(levels[0]), 7, dtype=int))[:-1] - 1, 1
        )
        if len(levels[0]) > 1
        else levels
    )
    cells = np.sqrt(cells / (cells.mean(0) + 1e-300)).reshape(len(cells), -1)
    levels = smoothed(levels.reshape(len(levels), -1), cells, pairs, gaps).reshape(levels.shape)
    return FullBand(
        pairs, swapped, owners, gaps, direct, reflections, lead, onset, start, rest, edges, levels
    )


def _chosen(grid: Grid, alive: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` of the `alive` [L, M] pairs. A few dozen loudspeakers are all kept."""
    live = [np.flatnonzero(alive.any(axis)) for axis in (1, 0)]
    if alive.sum() > count and alive.sum() > len(live[0]) * len(live[1]) / 4:
        sources = min(len(live[0]), max(count // len(live[1]), min(count // 8, 48), 1))
        sizes = sources, count // sources
        live = [x[spread(side[x], n)] for x, side, n in zip(live, grid, sizes, strict=True)]
    rows, columns = (x[i] for x, i in zip(live, np.nonzero(alive[np.ix_(*live)]), strict=True))
    if not len(rows):
        rows, columns = np.nonzero(alive)
    some = spread(np.c_[grid.sources[rows], grid.receivers[columns]], count)
    return rows[some], columns[some]


def _read(
    data: ImpulseResponses, rows: np.ndarray, columns: np.ndarray, start: int, size: int
) -> np.ndarray:
    """[N, `size`] from the sample `start` on, with zeros beyond the ends."""
    signals = np.zeros((len(rows), size))
    for some, block in pieces(as_column(data, rows, columns)):
        part = block[:, 0, max(start, 0) : start + size]
        signals[some, max(-start, 0) :][:, : part.shape[1]] = part
    return signals


def _sounding(signals: np.ndarray, hop: int) -> tuple[int, int]:
    """The samples at which the sound begins, and at which every octave has sunk into the noise."""
    blocks = np.pad(signals, [(0, 0), (0, -signals.shape[1] % hop)]).reshape(len(signals), -1, hop)
    spectra = np.mean(np.abs(np.fft.rfft(blocks)) ** 2, 0)
    power = spectra[:, 1:].sum(1)
    first = int(np.argmax(power >= max(0.03 * power.max(), min(3 * power.min(), power.max()))))
    octaves = np.add.reduceat(spectra, 2 ** np.arange(int(np.log2(spectra.shape[1] - 1)) + 1), 1)
    octaves, last = octaves[power.argmax() :], int(power.argmax()) + 1
    for band in octaves.T:
        loud = np.convolve(band, np.ones(5) / 5)[2:-2] > 2 * np.quantile(band, 1 / 6)
        last = max(last, int(power.argmax() + np.argmin([*loud, False])))
    return first * hop, last * hop


def _remove_paths(
    signals: np.ndarray,
    pairs: Pairs,
    owners: np.ndarray,
    rate: float,
    speed: float,
    placed: bool,
) -> tuple[Direct, Reflections, int, float]:
    """Take them out of `signals` [N, T], from whose first sample their delays count."""
    top, receivers = min(0.42 * rate, _TOP), np.unique(pairs.receivers, axis=0)
    while len(directions_for(receivers, 1.5 * np.pi * top / speed, _DIRECTIONS)) == _DIRECTIONS:
        top *= 0.9
    loudest = np.quantile(np.abs(signals).argmax(1), 0.9)
    sound = envelopes(signals[:, : int(loudest + 1.3 * SPAN * rate)], rate, top)
    shift, delay, lined_up = find_direct(sound, pairs, owners, speed, placed)
    heard = Pairs(pairs.sources + shift, pairs.receivers)
    ways = np.linalg.norm(heard.receivers - heard.sources, axis=1)
    earliest = np.quantile(delay + ways / speed - sound.onsets(), 0.9)
    images = find_reflections(sound, heard, owners, delay, speed, lined_up)

    lead = GUARD + max(round(_BEFORE * rate), 8)
    short, long = (
        next_fast_len(lead + max(round(x * rate), least) + GUARD, real=True)
        for x, least in ((_REFLECTED, 10), (_DIRECT, 20))
    )
    everyone, begins = np.arange(len(owners)), (delay + ways / speed) * rate - lead
    together = lined_up or len(owners) < FEWEST_RECEIVERS * (owners.max() + 1)
    groups = (
        [everyone]
        if together and placed
        else [np.flatnonzero(owners == x) for x in np.unique(owners)]
    )
    paths = [(rows, begins[rows], ways[rows]) for rows in groups]
    for image in images:
        rows = everyone if image.owner < 0 else np.flatnonzero(owners == image.owner)
        way = image.distances(heard.take(rows))
        paths.append((rows, (image.delay + way / speed) * rate - lead, way))
    early = signals[:, : int(max(x[1].max() for x in paths)) + 4 * long]
    pulses = remove_common(early, paths, short, lead)
    common = np.zeros((len(owners), long))
    for rows, pulse in zip(groups, pulses, strict=False):
        common[rows, :short] = pulse
    direct = Direct(shift, delay, remove_direct(early, common, begins, ways, owners, lead))
    reflections = Reflections(
        turns=np.reshape([x.turn for x in images], (-1, 3, 3)),
        shifts=np.reshape([x.shift for x in images], (-1, 3)),
        delays=np.array([x.delay for x in images], float),
        owners=np.array([x.owner for x in images], int),
        pulses=pulses[len(groups) :],
    )
    return direct, reflections, lead, float(max(earliest, 0) + (lead - GUARD) / rate)
