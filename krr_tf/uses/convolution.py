"""A dry signal as it is heard through fixed or changing room responses."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve, firwin, upfirdn

from krr_tf.uses.schedule import REACH, Schedule

_ZERO_CROSSINGS = 48  # a side, of the resampling filter: flat to 0.94 of the lower Nyquist
_KAISER_BETA = 9.0  # -90 dB


class Stream(NamedTuple):
    """A sound whose blocks, with time first, are made as they are asked for."""

    shape: tuple[int, ...]
    blocks: Generator[np.ndarray, None, None]

    def whole(self) -> np.ndarray:
        result, start = np.empty(self.shape), 0
        with closing(self.blocks):
            for block in self.blocks:
                result[start : start + len(block)] = block
                start += len(block)
        return result


def convolved(
    dry: Iterable[np.ndarray],
    dry_rate: float,
    responses: Iterable[np.ndarray],
    response_rate: float,
    schedule: Schedule,
) -> Generator[np.ndarray, None, None]:
    """The blocks [n] of `dry` through C room responses: blocks [n', C], with the whole tail.

    `responses` are those [C, taps] at the schedule's times, and at `response_rate`. Each sample
    passes through the responses of its own time, as a windowed sinc interpolates them.
    """
    resample, lead = _resampler(_ratio(dry_rate, response_rate))
    coming, held = iter(responses), dict[int, np.ndarray]()
    begins, ends = schedule.edges[:-1] - REACH, schedule.edges[1:] - 1 + REACH
    start, tail = 0, np.zeros((1, 0))
    for block in dry:
        # With the next block's first sample, which tells what responses that block needs too.
        hops = schedule.hops_at(np.arange(start, start + len(block) + 1) / dry_rate)
        wet = None
        for index in range(np.searchsorted(ends, hops[0]), np.searchsorted(begins, hops[-1])):
            if index not in held:
                response = next(coming)
                held[index], taps = resample(response), response.shape[1]
            filters = held[index] if ends[index] >= hops[-1] else held.pop(index)
            if wet is None:
                wet = np.zeros((len(filters), len(block) + filters.shape[1] - 1))
                wet[:, : tail.shape[1]] = tail
            first, last = np.searchsorted(hops[:-1], [begins[index], ends[index]])
            if first < last:
                segment = block[first:last] * schedule.shares(index, hops[first:last])
                part = fftconvolve(segment[None], filters, axes=1)
                wet[:, first : first + part.shape[1]] += part
        assert wet is not None
        yield wet[:, max(lead - start, 0) : len(block)].T
        start, tail = start + len(block), wet[:, len(block) :]
    yield tail[:, max(lead - start, 0) : lead + tail_length(taps, dry_rate, response_rate)].T


def tail_length(taps: int, dry_rate: float, response_rate: float) -> int:
    """The samples by which responses of so many `taps` lengthen a sound."""
    return int(np.ceil(taps * float(_ratio(dry_rate, response_rate)) - 1e-9)) - 1


def _ratio(dry_rate: float, response_rate: float) -> Fraction:
    return Fraction(dry_rate / response_rate).limit_denominator(10_000)


def _resampler(ratio: Fraction) -> tuple[Callable[[np.ndarray], np.ndarray], int]:
    """What takes responses [C, taps] to `ratio` times their rate, and its delay in new samples.

    It keeps the frequency response, not the height of the samples. The delay leaves room for
    the ringing ahead of an early arrival, without which the gain would be off.
    """
    up, down = ratio.numerator, ratio.denominator
    if up == down:
        return np.asarray, 0
    lead = -(-_ZERO_CROSSINGS * max(up, down) // down)
    low_pass = down * firwin(
        2 * lead * down + 1, 1 / max(up, down), window=("kaiser", _KAISER_BETA)
    )
    return lambda responses: upfirdn(low_pass, responses, up, down), lead
