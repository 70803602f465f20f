"""The direct sound and the reflections of full-band responses, as pulses in time."""

from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Pairs
from krr_tf.acoustics.harmonics import harmonics
from krr_tf.fullband.energies import advanced
from krr_tf.fullband.record import NEAREST
from krr_tf.fullband.regression import values_at
from krr_tf.fullband.sound import Sound
from krr_tf.runtime import Tensor, as_complex, squared_magnitude, tf
from krr_tf.spatial.ears import Ears, path_responses


class Paths(NamedTuple):
    """P paths to each of n listeners."""

    pulses: Tensor  # [n or 1, P, W], as at 1 m
    gains: Tensor  # [n, P]
    times: Tensor  # [n, P], s
    directions: Tensor  # [n, P, 3], from which they come, as the listener has turned


def direct_pulses(
    sound: Sound, weights: Tensor, covariances: Tensor, apart: Tensor, louder: Tensor
) -> Tensor:
    """[n, W]: the mean of those nearby, each moved into step, with the regressed energy."""
    width, octaves, lags = tf.shape(sound.direct.pulses)[1], sound.octaves[1], sound.energies.lags
    mean = tf.tensordot(as_complex(weights), sound.pulses, 1)
    wanted = values_at(sound.energies.direct, covariances) + louder
    wanted = tf.reshape(wanted, [-1, 2, tf.shape(octaves)[1]])
    gains = tf.zeros_like(mean, tf.float64)
    for _ in range(4):  # the bands overlap, and the floor may cut a notch into one of them
        held = tf.math.log(
            tf.tensordot(squared_magnitude(mean) * tf.exp(gains), octaves, 1) + 1e-300
        )
        gains = tf.minimum(gains + tf.einsum("nho,ko->nhk", wanted - held, octaves), np.log(100))
    mean = tf.reduce_sum(mean * as_complex(tf.exp(apart[..., None] * gains / 2)), 1)
    return tf.signal.irfft(mean * advanced(-tf.linalg.matvec(weights, lags), width), [width])


def paths_to(
    sound: Sound, pairs: Pairs, weights: Tensor, pulses: Tensor, straight: Tensor, yaw: Tensor
) -> tuple[Paths, Paths]:
    """The direct sound and the reflections. Unless `straight`, the listener is at the source."""
    direct, reflections = sound.direct, sound.reflections
    sources = pairs.sources + weights @ direct.shift

    def along(
        pulses: Tensor, gains: Tensor, delays: Tensor, turns: Tensor, shifts: Tensor
    ) -> Paths:
        ways = tf.einsum("pij,nj->npi", turns, sources) + shifts - pairs.receivers[:, None]
        lengths = tf.maximum(tf.norm(ways, axis=2), NEAREST)
        ways = tf.where(straight[..., None], ways, -tf.einsum("pij,npi->npj", turns, ways))
        x, y, z = tf.unstack(tf.math.l2_normalize(ways, 2), 3, axis=2)
        cosine, sine = tf.cos(yaw)[:, None], tf.sin(yaw)[:, None]
        directions = tf.stack([cosine * x + sine * y, cosine * y - sine * x, z], 2)
        return Paths(pulses, gains / lengths, lengths / sound.speed + delays, directions)

    delays = weights @ direct.delay[:, None]
    presence = tf.pad(
        tf.math.l2_normalize(weights @ sound.owned, 1), [[0, 0], [1, 0]], constant_values=1
    )
    gains = tf.gather(presence, reflections.owners + 1, axis=1)
    late = reflections.delays + (0.0 if sound.lags is None else weights @ sound.lags)
    return (
        along(pulses[:, None], 1.0, delays, tf.eye(3, batch_shape=[1], dtype=tf.float64), 0.0),
        along(reflections.pulses[None], gains, late, *reflections[:2]),
    )


def placed(sound: Sound, paths: Paths, order: int, ears: Ears | None) -> Tensor:
    """The sum [n, C, (J + 1) H] of `paths`; with `ears`, C is that of `path_responses`."""
    pulses, count = paths.pulses, tf.shape(paths.times)[0]
    begins = paths.times * sound.rate - tf.cast(sound.lead + sound.start, tf.float64)
    width, first = tf.shape(pulses)[2], tf.cast(tf.floor(begins), tf.int32)
    if ears:
        width, first = 2 * tf.shape(ears.responses)[2] - 2, first - ears.lead
        pulses = tf.pad(pulses, [[0, 0], [0, 0], [ears.lead, 0]])
    spectra = tf.signal.rfft(pulses, [width]) * advanced(tf.floor(begins) - begins, width)
    spectra = (spectra * as_complex(paths.gains[..., None]))[:, :, None]
    if ears:
        responses = path_responses(ears, tf.reshape(paths.directions, [-1, 3]))
        spectra *= tf.reshape(responses, [count, -1, 4, width // 2 + 1])
    pulses = tf.signal.irfft(spectra, [width])
    if order and not ears:
        pulses *= tf.transpose(harmonics(paths.directions, order), [1, 2, 0])[..., None]

    size, channels = (tf.shape(sound.rest)[1] + 1) * tf.shape(sound.rest)[2], tf.shape(pulses)[2]
    places = first[..., None, None] + tf.range(width)
    places = tf.where((places >= 0) & (places < size), places, -count * channels * size)
    places += size * tf.reshape(tf.range(count * channels), [count, 1, channels, 1])
    total = tf.math.unsorted_segment_sum(pulses, places, count * channels * size)
    return tf.reshape(total, [count, channels, size])
