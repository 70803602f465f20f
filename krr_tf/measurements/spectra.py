"""From impulse responses to transfer functions, a few sources at a time."""

import io
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import prod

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
    TransferFunctions,
    channel_count,
    pieces,
    slices,
    sources_per_piece,
)

IN_MEMORY_BYTES = 100 * 10**6

_EDGE_SHARE = 0.03  # of the highest frequency
_EDGE_BINS = 4
_BLOCK = 1 << 19  # numbers in a working array
_BYTES = 16  # of a complex number

Transform = Callable[[np.ndarray], np.ndarray]  # responses [n, T] -> spectra [n, F]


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
def spectra_of(data: Data, frequencies: np.ndarray) -> Iterator[Callable[[slice], np.ndarray]]:
    """The matrices [n, L, M] at any run of `frequencies`. Threads may share the function.

    Responses are read once, and their `spectra` are kept in a nameless file if they are large.
    """
    if isinstance(data, TransferFunctions):
        indices = find_frequencies(frequencies, data.frequencies, data.origin)
        yield lambda bins: data.atf[indices[bins]]
        return
    hertz, grid = _checked(frequencies, data), data.rir.shape[:2]
    size, lock = _BYTES * len(hertz) * prod(grid), threading.Lock()
    runs: list[slice] = []  # of pairs in row-major order; the file holds [F, pairs] for each

    def read(bins: slice) -> np.ndarray:
        some = range(len(hertz))[bins]
        planes = np.empty((len(some), prod(grid)), complex)
        with lock:
            for run in runs:
                count = run.stop - run.start
                file.seek((run.start * len(hertz) + some.start * count) * _BYTES)
                stored = file.read(len(some) * count * _BYTES)
                planes[:, run] = np.frombuffer(stored, complex).reshape(-1, count)
        return planes.reshape(-1, *grid)

    with io.BytesIO() if size <= IN_MEMORY_BYTES else tempfile.TemporaryFile() as file:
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
        yield read


def runs_of(count: int, pairs: int) -> list[slice]:
    """`count` frequencies in runs whose values at so many `pairs` are quick to hold."""
    return slices(count, max(1, 2 * _BLOCK // pairs))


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
        for some in slices(len(rows), sources_per_piece(whole.shape)):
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
    for sources, block in pieces(data):
        rows, first = block.reshape(-1, samples), sources.start * receivers
        for run in runs_of(len(rows), len(frequencies)):
            values = np.empty((len(frequencies), run.stop - run.start), complex)
            for some in slices(values.shape[1], max(1, _BLOCK // samples)):
                values[:, some] = transform(rows[run][some]).T
            values[:, np.isnan(values).any(0)] = np.nan
            yield slice(first + run.start, first + run.stop), values
        del block, rows  # or two pieces would be held while the next is read


def _transform(cycles: np.ndarray, samples: int) -> Transform:
    """The quickest exact way to the spectrum at `cycles` [F] a sample."""
    gaps = np.diff(np.unique(np.append(cycles, 0)))
    for period in (samples, round(1 / max(gaps.min(initial=1), 1e-12))):
        bins = cycles * period
        if period <= 4 * samples and np.abs(bins - np.rint(bins)).max() < 1e-9:
            return partial(_by_fft, np.rint(bins).astype(int), period)
    return _by_products(cycles, samples)


def _segments(rows: np.ndarray, length: int) -> np.ndarray:
    """`rows` [n, T] cut into [n, ceil(T / length), length], with zeros to fill the last."""
    spare = -rows.shape[1] % length
    return (np.pad(rows, [(0, 0), (0, spare)]) if spare else rows).reshape(len(rows), -1, length)


def _by_fft(bins: np.ndarray, period: int, rows: np.ndarray) -> np.ndarray:
    """For frequencies that all repeat after `period` samples, onto which the responses fold."""
    folded = _segments(rows, period).sum(axis=1) if rows.shape[1] > period else rows
    return rfft(folded, period)[:, bins]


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
