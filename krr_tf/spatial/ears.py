"""From Ambisonics, paths and diffuse sound to the two ears of a head."""

from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from krr_tf.acoustics.free_field import DEFAULT_SOUND_SPEED
from krr_tf.acoustics.harmonics import harmonics
from krr_tf.runtime import Tensor, as_complex, graph, tf
from krr_tf.spatial.heads import EVEN, RADIUS, Head

ORDER = 3  # of the Ambisonics that is decoded: a head's own up to 1.9 kHz
_RINGING = 0.001  # s, that the decoder may need on either side of the head's responses


class Ears(NamedTuple):
    """A head, at the frequencies of one model. A path's pulse is padded to W samples for it."""

    decoder: Tensor  # [2, C, F], complex, at the model's frequencies
    directions: Tensor  # [D, 3]
    axial: bool  # as in `Head`
    responses: Tensor  # [D, 2, W / 2 + 1], complex
    path_decoder: Tensor  # [2, C, W / 2 + 1], complex
    lead: Tensor  # [], samples of the padding that come before the pulse
    diffuse: Tensor  # [2, 2, H], at the cosines' frequencies: from the middle and the side to ears


def ears_of(head: Head, rate: float, length: int, bins: slice, hop: int, pulse: int) -> Ears:
    """For these `bins` of responses of `length` samples, `hop` cosines and the longest `pulse`."""
    first, last = head.span
    lead = int(np.ceil((_RINGING - min(first, 0)) * rate))
    width = 2 * next_fast_len((lead + pulse + int((last + _RINGING) * rate)) // 2 + 1, real=True)
    hertz = np.fft.rfftfreq(width, 1 / rate)
    responses = head.spectra(hertz)
    evenly = _from_directions(head.directions, head.axial, responses, EVEN)
    decoder = _decoder(evenly, hertz)

    taps = np.zeros((length, (ORDER + 1) ** 2, 2))
    np.add.at(taps, np.r_[: width - lead, -lead:0] % length, np.fft.irfft(decoder, width).T)

    # Any two signals with the ears' covariance sound diffuse. Its root treats both ears alike.
    covariance = np.einsum("dak,dbk->abk", evenly, evenly.conj()).real / len(EVEN)
    cosines = (np.arange(hop) + 0.5) * rate / (2 * hop)
    covariance = np.apply_along_axis(lambda x: np.interp(cosines, hertz, x), 2, covariance)
    powers, axes = np.linalg.eigh(covariance.T)
    roots = axes * np.sqrt(powers.clip(0))[:, None] @ axes.swapaxes(1, 2)
    diffuse = np.moveaxis(roots @ [[1, 1], [1, -1]] / np.sqrt(2), 0, 2)
    fitted = np.fft.rfft(taps.T)[..., bins]
    return Ears(fitted, head.directions, head.axial, responses, decoder, np.int32(lead), diffuse)


def _decoder(responses: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    """[2, C, K] for the `responses` [Q, 2, K] to waves from `EVEN` directions.

    By least squares while k times the head's radius is below the order. Above, only the magnitudes
    are fitted, each with the phase that the decoder gave it one bin lower.
    """
    encoder = harmonics(EVEN, ORDER).T
    inverse = np.linalg.pinv(encoder)
    decoder = np.tensordot(inverse, responses, 1)
    for bin_ in np.flatnonzero(2 * np.pi * hertz * RADIUS > ORDER * DEFAULT_SOUND_SPEED):
        phases = np.exp(1j * np.angle(encoder @ decoder[..., bin_ - 1]))
        decoder[..., bin_] = inverse @ (np.abs(responses[..., bin_]) * phases)
    return decoder.swapaxes(0, 1)


def from_directions(known: Tensor, axial: bool, responses: Tensor, directions: Tensor) -> Tensor:
    """[n, 2, K] at unit vectors [n, 3], between the `responses` [D, 2, K] from `known` ones.

    The three nearest count, by weights that are continuous. Responses that are a little out of
    step would cancel, so their mean gets its size back.
    """
    if axial:
        y = directions[:, 1]
        directions = tf.stack([tf.norm(directions[:, ::2], axis=1), y, 0 * y], 1)
    cosines, rows = tf.math.top_k(tf.matmul(directions, known, transpose_b=True), 4)
    closeness = tf.math.rsqrt(tf.maximum(1 - cosines, 0) + 1e-12)
    weights = closeness[:, :3] - (1 - 1e-6) * closeness[:, 3:]
    weights = (weights / tf.reduce_sum(weights, 1, keepdims=True))[..., None, None]
    nearest = tf.gather(responses, rows[:, :3])
    mean = tf.reduce_sum(as_complex(weights) * nearest, 1)
    sizes = tf.reduce_sum(weights * tf.gather(_magnitude(responses), rows[:, :3]), 1)
    return mean * as_complex(tf.math.divide_no_nan(sizes, _magnitude(mean)))


def _magnitude(x: Tensor) -> Tensor:
    """Several times as quick as `tf.abs`, which guards against overflow."""
    return tf.sqrt(tf.square(tf.math.real(x)) + tf.square(tf.math.imag(x)))


_from_directions = graph(from_directions)


def path_responses(ears: Ears, directions: Tensor) -> Tensor:
    """[n, 4, W / 2 + 1] for waves from `directions` [n, 3]: the ears' own, then the decoded."""
    encoded = as_complex(harmonics(directions, ORDER))
    decoded = tf.einsum("cn,eck->nek", encoded, ears.path_decoder)
    own = from_directions(ears.directions, ears.axial, ears.responses, directions)
    return tf.concat([own, decoded], 1)
