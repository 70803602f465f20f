"""From spectra in the fitted band to responses that begin at time zero.

The band's edge rings ahead of the direct sound, and without a latency that is before time zero.
Merely cutting it off would spread an error over the whole band. So the response is the one that is
silent until then and nearest in weighted least squares, with little weight round the edge. After
Wiener and Hopf, that is: filter by the weight at minimum phase, cut, and undo the filter.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from krr_tf.errors import KrrError
from krr_tf.measurements.spectra import band_edge
from krr_tf.model.record import Model, Timing
from krr_tf.runtime import Tensor, tf

# The weight's dip is a Gaussian in dB, since a corner would ring on into the tail. One that is
# deeper or wider gains little within the band, and adds sound outside it.
_LEAST = 0.03
_MIDDLE, _WIDTH = 0.04, 0.05  # of the top frequency, outwards from an edge


class Passband(NamedTuple):
    """Where a model's frequencies lie in the spectrum of a padded response."""

    gains: Tensor  # [F], that fade it out at its ends
    first: Tensor  # [], the bin of the lowest
    period: Tensor  # [], samples with the padding, into which the sound rings at both ends
    length: Tensor  # [], samples without it
    sample_rate: Tensor  # [], Hz
    weights: Tensor  # [K], complex, of an error at each bin from the first


def timing_of(model: Model) -> Timing:
    """The timing of the responses that `model` can give, or the reason that it can give none."""
    if model.timing is None:
        raise KrrError(
            "The model was fitted on transfer functions, so it has no impulse responses. "
            "Fit it on impulse responses."
        )
    if model.bins is None:
        raise KrrError(
            "The model was fitted at chosen frequencies, but an impulse response needs every "
            "bin. Fit it without --frequencies; --max-frequency limits the band."
        )
    return model.timing


def band_window(model: Model) -> np.ndarray:
    """The gain [F'] that fades the responses' spectrum out where the padded frequencies end."""
    fade = band_edge(model.frequencies, model.padding)[0]
    return fade * fade[::-1] if model.frequencies[0] > 0 else fade


def passband_of(model: Model) -> Passband:
    timing, bins = timing_of(model), model.bins
    assert bins
    first, period = (np.int32(model.padding * x) for x in (bins.start, timing.length))
    gains, length, rate = band_window(model), np.int32(timing.length), float(timing.sample_rate)
    weights = weights_of(slice(int(first), first + len(gains)), int(period))
    return Passband(gains, first, period, length, rate, weights)


def weights_of(band: slice, period: int) -> np.ndarray:
    """`Passband.weights` for this `band` of bins, up to twice its top or else to the last bin."""
    bins = np.arange(min(next_fast_len(2 * band.stop, real=True), period // 2) + 1)
    beyond = np.maximum(band.start - bins if band.start else -np.inf, bins - band.stop) / band.stop
    dip = np.log(_LEAST) * np.exp(-0.5 * ((beyond - _MIDDLE) / _WIDTH) ** 2)
    cepstrum = irfft(dip)[: len(bins)] * np.r_[1, np.full(len(bins) - 2, 2), 1]
    return np.exp(rfft(cepstrum, 2 * len(bins) - 2))


def from_time_zero(passband: Passband, spectra: Tensor) -> Tensor:
    """The `spectra` [n, C, F] as those [n, C, K] of responses with nothing before time zero."""
    weights, size = passband.weights, 2 * tf.size(passband.weights) - 2
    spectra = tf.pad(spectra, [[0, 0], [0, 0], [0, tf.size(weights) - tf.shape(spectra)[2]]])
    # The second half of any padding precedes the response.
    before = tf.range(size) / size >= (1 + passband.length / passband.period) / 2
    early = tf.signal.irfft(spectra * weights, [size]) * tf.cast(before, tf.float64)
    return spectra - tf.signal.rfft(early, [size]) / weights
