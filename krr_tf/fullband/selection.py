"""Which pairs, and which stretch of their responses, the full band is made from."""

from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import uniform_filter1d

from krr_tf.acoustics.geometry import Grid
from krr_tf.acoustics.subsets import spread
from krr_tf.measurements.decay import decay_end, noise_floor, onset
from krr_tf.measurements.records import ImpulseResponses, channel_count, pieces
from krr_tf.measurements.selection import as_column

KEPT = 1000, 2048  # pairs: however long they are, and at most
MOST_VALUES = 2**24  # samples, between those: 32 MiB on disk
_SURVEYED = 24  # pairs, from which the stretch is chosen
_SMOOTHED = 5  # blocks, over which the decay is averaged
_NOISE_KEPT = (2.0, 3.0)  # times as long as the sound takes to sink into it: a fade


class Selection(NamedTuple):
    rows: np.ndarray  # [N], of sources
    columns: np.ndarray  # [N], of receivers
    start: int  # the first sample, which may precede the responses
    signals: np.ndarray  # [N, C, (J + 1) H]


def select_sound(
    data: ImpulseResponses, located: Grid, alive: np.ndarray, speed: float, hop: int, span: slice
) -> Selection:
    """From before the first sound of any pair until well into the noise, in blocks of `hop`.

    Zeros outside the `span` of samples that were recorded change nothing.
    """
    length = span.stop - span.start
    some = _read(data, *_chosen(located, alive, _SURVEYED), span.start, length)[:, 0]
    first, end = _start_and_end(some, hop, data.sample_rate)
    known = located if data.sources_known else [located.receivers]
    across = sum(np.linalg.norm(np.ptp(side, axis=0)) for side in known) / speed
    start = max(first - 2 * hop - int(across * data.sample_rate), -hop)
    stop = min(first + _NOISE_KEPT[1] * (end - first), length)
    size = (int(stop - start) // hop + 2) * hop
    most = int(np.clip(MOST_VALUES // size + 1, *KEPT)) // isqrt(channel_count(data))
    rows, columns = _chosen(located, alive, most)
    signals = _read(data, rows, columns, span.start + start, size)
    since = (start + np.arange(size) - first) / max(end - first, 1)
    signals *= np.interp(since, _NOISE_KEPT, [1, 0]).astype(np.float32) ** 2
    return Selection(rows, columns, span.start + start, signals)


def _chosen(grid: Grid, alive: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` of the `alive` [L, M] pairs. Up to 125 loudspeakers are all kept."""
    live = [np.flatnonzero(alive.any(axis)) for axis in (1, 0)]
    if alive.sum() > count and alive.sum() > len(live[0]) * len(live[1]) / 4:
        sources = min(len(live[0]), max(count // len(live[1]), count // 8, 1))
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
    """[N, C, `size`] from the sample `start` on, with zeros beyond the ends."""
    signals = np.zeros((len(rows), channel_count(data), size), np.float32)
    for some, block in pieces(as_column(data, rows, columns)):
        part = block.reshape(len(block), -1, block.shape[-1])[..., max(start, 0) : start + size]
        signals[some, :, max(-start, 0) :][..., : part.shape[2]] = np.nan_to_num(part)
    return signals


def _start_and_end(signals: np.ndarray, hop: int, rate: float) -> tuple[int, int]:
    """The samples at which the sound begins, and at which every octave has sunk into the noise."""
    blocks = np.pad(signals, [(0, 0), (0, -signals.shape[1] % hop)]).reshape(len(signals), -1, hop)
    spectra = np.mean(np.square(np.abs(rfft(blocks)), dtype=float), 0)
    power = spectra[:, 1:].sum(1)
    octaves = np.add.reduceat(spectra, 2 ** np.arange(int(np.log2(spectra.shape[1] - 1)) + 1), 1)
    peak = int(power.argmax())
    ends = (decay_end(band) for band in uniform_filter1d(octaves[peak:].T, _SMOOTHED))
    return int(onset(power, noise_floor(power), rate / hop)) * hop, (peak + max(1, *ends)) * hop
