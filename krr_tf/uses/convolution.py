"""A dry signal as it is heard through fixed or changing room responses."""

from collections.abc import Callable, Iterable
from fractions import Fraction

import numpy as np
from scipy.signal import fftconvolve, firwin, oaconvolve, upfirdn

from krr_tf.errors import KrrError

_ZERO_CROSSINGS = 48  # a side, of the resampling filter: flat to 0.94 of the lower Nyquist
_KAISER_BETA = 9.0  # -90 dB
_REACH = 3  # hops on either side of its own, over which a response counts

ResponsesAt = Callable[[np.ndarray], Iterable[np.ndarray]]


def render(
    dry: np.ndarray,
    dry_rate: float,
    responses_at: ResponsesAt,
    response_rate: float,
    moving: bool,
    hop_seconds: float = 0.02,
) -> np.ndarray:
    """`dry` [T] convolved with C room responses: [T', C] at `dry_rate`, with the whole tail.

    `responses_at` maps times [n], in seconds from the first dry sample to the last, to the
    responses [C, taps] of each, at `response_rate`. Unless `moving`, it is asked once, for time 0.
    Otherwise it is asked every `hop_seconds`, and each sample passes through the responses of its
    own time, as a windowed sinc interpolates them.
    """
    dry = np.asarray(dry, float)
    if dry.ndim != 1 or dry.size == 0:
        raise KrrError(f"the dry signal must be one channel with samples, not of shape {dry.shape}")
    if not np.isfinite(dry).all():
        raise KrrError("the dry signal holds NaN or infinite samples")
    if not (0 < dry_rate < np.inf and 0 < response_rate < np.inf):
        raise KrrError(f"sample rates must be positive, not {dry_rate:g} and {response_rate:g} Hz")
    if moving and not 0 < hop_seconds < np.inf:
        raise KrrError(f"the hop must be a positive time, not {hop_seconds:g} s")

    ratio = Fraction(dry_rate / response_rate).limit_denominator(10_000)
    resample, lead = _resampler(ratio)
    hop = max(1, round(hop_seconds * dry_rate)) if moving else len(dry)
    middles = np.arange(0, len(dry) - 1 + hop, hop) if moving else np.zeros(1, int)
    times = np.minimum(middles, len(dry) - 1) / dry_rate
    convolve, reach = fftconvolve if moving else oaconvolve, _REACH * hop
    kernel = _interpolator(hop) if moving else np.ones(2 * reach + 1)
    # The first responses and the last also stand for those before and after them.
    ends = np.zeros((_REACH * 2 + 1) * hop)
    ends[: len(kernel)] = kernel
    ends = np.cumsum(ends.reshape(-1, hop), 0).ravel()[: len(kernel)] if moving else kernel

    wet, length = np.empty((0, 0)), 0
    for middle, responses in zip(middles, responses_at(times), strict=True):
        shares = kernel + (ends - kernel) * (middle == middles[-1])
        shares += (ends - kernel)[::-1] * (middle == 0)
        start, stop = max(0, middle - reach), min(len(dry), middle + reach + 1)
        segment = dry[start:stop] * shares[start - middle + reach : stop - middle + reach]
        filters = resample(responses)
        if length == 0:
            length = len(dry) - 1 + int(np.ceil(responses.shape[1] * float(ratio) - 1e-9))
            wet = np.zeros((len(filters), len(dry) + filters.shape[1] - 1))
        part = convolve(segment[None], filters, axes=1)
        wet[:, start : start + part.shape[1]] += part
    return np.ascontiguousarray(wet[:, lead : lead + length].T)


def _interpolator(hop: int) -> np.ndarray:
    """The share [2 R hop + 1] of one response in the samples round it. Those of all sum to one.

    It follows a change to -60 dB if there are six hops in its cycle.
    """
    steps = np.arange(-_REACH * hop, _REACH * hop) / hop
    shares = (np.sinc(steps) * np.kaiser(len(steps) + 1, 6)[:-1]).reshape(-1, hop)
    return np.append(shares / shares.sum(0), 0)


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
