"""From impulse responses to transfer functions, a few sources at a time."""

import io
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import rfft

from krr_tf.errors import KrrError
from krr_tf.measurements.frames import padded_bins
from krr_tf.measurements.frequencies import find_frequencies
from krr_tf.measurements.microphones import in_each_channel
from krr_tf.measurements.records import (
    Data,
    ImpulseResponses,
    LazyResponses,
    channel_count,
    pieces,
    sources_per_piece,
)

IN_MEMORY_BYTES = 100 * 10**6

_EDGE_SHARE = 0.03  # of the highest frequency
_EDGE_BINS = 4
_BLOCK = 1 << 19  # numbers in a working array

Transform = Callable[[np.ndarray], np.ndarray]  # responses [n, T] -> spectra [n, F]


@dataclass(frozen=True, eq=False)
class SpooledSpectra:
    """Spectra [F, L, M] in a file, to be read a few frequencies at a time. Threads may share it."""

    shape: tuple[int, int, int]
    file: IO[bytes]
    runs: tuple[slice, ...]  # of pairs in row-major order; the file holds [F, pairs] for each
    lock: threading.Lock = field(default_factory=threading.Lock)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, bins: slice) -> np.ndarray:
        """The transfer functions [n, L, M] at a run of frequencies."""
        some = range(len(self))[bins]
        planes = np.empty((len(some), self.shape[1] * self.shape[2]), complex)
        with self.lock:
            for run in self.runs:
                count = run.stop - run.start
                self.file.seek((run.start * len(self) + some.start * count) * planes.itemsize)
                stored = self.file.read(len(some) * count * planes.itemsize)
                planes[:, run] = np.frombuffer(stored, complex).reshape(-1, count)
        return planes.reshape(-1, *self.shape[1:])


def spectra(data: ImpulseResponses, frequencies: ArrayLike) -> np.ndarray:
    """The sum over t of rir[t] exp(-2 pi i f t / sample_rate), [F, L, M], at `frequencies` [F].

    At the bins of `numpy.fft.rfft` it is that. A pair that holds any NaN is NaN throughout.
    """
    hertz = _checked(frequencies, data)
    result = np.empty((len(hertz), len(data.sources) * len(data.receivers)), complex)
    for run, values in _runs(data, hertz):
        result[:, run] = values
    return result.reshape(len(hertz), len(data.sources), len(data.receivers))


@contextmanager
def spooled_spectra(data: ImpulseResponses, frequencies: ArrayLike) -> Iterator[SpooledSpectra]:
    """`spectra` from one pass over the responses, kept in a nameless file if they are large."""
    hertz = _checked(frequencies, data)
    shape = (len(hertz), len(data.sources), len(data.receivers))
    size = 16 * shape[0] * shape[1] * shape[2]
    with io.BytesIO() if size <= IN_MEMORY_BYTES else tempfile.TemporaryFile() as file:
        runs = []
        for run, values in _runs(data, hertz):
            runs.append(run)
            try:
                file.write(values.data)
                file.flush()
            except OSError as error:
                raise KrrError(
                    f"{data.origin}: cannot keep its {size / 1e9:.2g} GB of spectra in "
                    f"{tempfile.gettempdir()}: {error.strerror}. Point TMPDIR at a larger disk."
                ) from error
        yield SpooledSpectra(shape, file, tuple(runs))


@contextmanager
def spectra_of(data: Data, frequencies: np.ndarray) -> Iterator[Callable[[slice], np.ndarray]]:
    """The matrices [n, L, M] of either kind of data at any run of `frequencies`."""
    if isinstance(data, ImpulseResponses):
        with spooled_spectra(data, frequencies) as spool:
            yield spool.__getitem__
    else:
        indices = find_frequencies(frequencies, data.frequencies, data.origin)
        yield lambda bins: np.asarray(data.atf[indices[bins]], complex)


def runs_of(count: int, pairs: int) -> list[slice]:
    """`count` frequencies in runs whose values at so many `pairs` are quick to hold."""
    step = max(1, 2 * _BLOCK // pairs)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def truncated(data: ImpulseResponses, seconds: float) -> ImpulseResponses:
    """The first `seconds` of each response, or all of a shorter one. Nothing is read yet."""
    if channel_count(data) > 1:
        return in_each_channel(truncated, data, seconds)
    if not seconds * data.sample_rate > 0.5:
        raise KrrError(f"{data.origin}: {seconds:g} s is less than one sample of it.")
    samples = round(min(seconds * data.sample_rate, data.rir.shape[2]))
    if samples == data.rir.shape[2]:
        return data
    if not isinstance(data.rir, LazyResponses):
        return replace(data, rir=data.rir[:][..., :samples])
    whole = data.rir

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        # Many short responses fit in a piece, but each is read at its full length first.
        block = np.empty((len(rows), len(columns), samples))
        step = sources_per_piece(whole.shape)
        for start in range(0, len(rows), step):
            some = slice(start, start + step)
            block[some] = whole.read(rows[some], columns)[..., :samples]
        return block

    return replace(data, rir=replace(whole, shape=(*whole.shape[:2], samples), read=read))


def band_edge(frequencies: ArrayLike, padding: int = 1) -> tuple[np.ndarray, float]:
    """A gain that fades out evenly spaced `frequencies` [F], and where it starts to, in Hz.

    It is a raised cosine over the top 3% of the band, at their `padded_bins`, and reaches zero one
    of those past the last. It covers at least four bins, but never more than their upper half.
    """
    hertz = np.atleast_1d(np.asarray(frequencies, float))
    bins = np.unique(hertz)
    if len(bins) < 2:
        return np.ones(len(hertz)), float(bins.max(initial=0))
    top, spacing = bins[-1], bins[-1] - bins[-2]
    start = min((1 - _EDGE_SHARE) * top, top - _EDGE_BINS * spacing)
    start = max(start, bins[(len(bins) - 1) // 2])
    fall = np.clip((padded_bins(hertz, padding) - start) / (top + spacing / padding - start), 0, 1)
    return np.cos(np.pi / 2 * fall) ** 2, float(start)


def _checked(frequencies: ArrayLike, data: ImpulseResponses) -> np.ndarray:
    hertz = np.atleast_1d(np.asarray(frequencies, float))
    if hertz.ndim != 1 or hertz.size == 0 or not np.all(hertz >= 0):
        raise KrrError(f"{data.origin}: give a list of one or more frequencies, none negative.")
    if hertz.max() > data.sample_rate / 2 * (1 + 1e-12):
        raise KrrError(
            f"{data.origin} holds nothing at {hertz.max():g} Hz: at a sample rate of "
            f"{data.sample_rate:g} Hz its Nyquist frequency is {data.sample_rate / 2:g} Hz."
        )
    return hertz


def _runs(data: ImpulseResponses, frequencies: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Consecutive pairs, in row-major order, and their spectra [F, pairs]."""
    _, receivers, samples = data.rir.shape
    transform = _transform(frequencies / data.sample_rate, samples)
    step = max(1, _BLOCK // samples)
    for sources, block in pieces(data):
        rows, first = block.reshape(-1, samples), sources.start * receivers
        run_length = max(1, 2 * _BLOCK // len(frequencies))
        for start in range(0, len(rows), run_length):
            stop = min(start + run_length, len(rows))
            values = np.empty((len(frequencies), stop - start), complex)
            for row in range(start, stop, step):
                end = min(row + step, stop)
                values[:, row - start : end - start] = transform(rows[row:end]).T
            values[:, np.isnan(values).any(0)] = np.nan
            yield slice(first + start, first + stop), values
        del block, rows  # or two pieces would be held while the next is read


def _transform(cycles: np.ndarray, samples: int) -> Transform:
    """The quickest exact way to the spectrum at `cycles` [F] a sample."""
    gaps = np.diff(np.unique(np.append(cycles, 0)))
    for period in (samples, round(1 / max(gaps.min(initial=1), 1e-12))):
        bins = cycles * period
        if period <= 4 * samples and np.abs(bins - np.rint(bins)).max() < 1e-9:
            return _by_fft(np.rint(bins).astype(int), period)
    return _by_products(cycles, samples)


def _segments(rows: np.ndarray, length: int) -> np.ndarray:
    """`rows` [n, T] cut into [n, ceil(T / length), length], with zeros to fill the last."""
    spare = -rows.shape[1] % length
    return (np.pad(rows, [(0, 0), (0, spare)]) if spare else rows).reshape(len(rows), -1, length)


def _by_fft(bins: np.ndarray, period: int) -> Transform:
    """For frequencies that all repeat after `period` samples, onto which the responses fold."""

    def transform(rows: np.ndarray) -> np.ndarray:
        folded = _segments(rows, period).sum(axis=1) if rows.shape[1] > period else rows
        return rfft(folded, period)[:, bins]

    return transform


def _by_products(cycles: np.ndarray, samples: int) -> Transform:
    """For any frequencies. Segments share one table of phases, which keeps the table small."""
    length = min(samples, max(32, 2 * _BLOCK // len(cycles)))
    within = np.exp(-2j * np.pi * np.outer(np.arange(length), cycles)).view(float)
    advance = np.exp(-2j * np.pi * length * cycles)

    def transform(rows: np.ndarray) -> np.ndarray:
        total = np.zeros((len(rows), len(cycles)), complex)
        for segment in _segments(rows, length).transpose(1, 0, 2)[::-1]:
            total = total * advance + (segment @ within).view(complex)
        return total

    return transform
