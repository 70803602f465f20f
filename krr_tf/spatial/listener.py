"""Who hears a prediction: one microphone, an Ambisonic one, or two ears."""

from typing import NamedTuple

import numpy as np

from krr_tf.runtime import Tensor, tf
from krr_tf.spatial.ears import Ears
from krr_tf.spatial.harmonics import harmonics, orders_of, turned
from krr_tf.spatial.sphere import Sphere, sphere_for


class Listener(NamedTuple):
    """The field is found as Ambisonics of `order`, which `ears` then decode."""

    order: int = 0
    ears: Ears | None = None

    @property
    def harmonics(self) -> int:
        return (self.order + 1) ** 2

    @property
    def channels(self) -> int:
        return 2 if self.ears else self.harmonics

    @property
    def sphere(self) -> Sphere | None:
        """A head's responses hold the distance at which they were taken, so it gets plane waves."""
        return sphere_for(self.order, self.ears is not None) if self.order else None


MICROPHONE = Listener()


def heard(listener: Listener, spectra: Tensor, yaw: Tensor) -> Tensor:
    """The channels [n, C', F] of n listeners, from the room's Ambisonics [n, C, F] at each."""
    spectra = turned(spectra, listener.order, yaw) if listener.order else spectra
    if listener.ears is None:
        return spectra
    return tf.stack([tf.reduce_sum(spectra * listener.ears.decoder[i], 1) for i in (0, 1)], 1)


class Diffuse(NamedTuple):
    """How n listeners hear a diffuse field, each of whose J x H cosines has its own direction."""

    gains: Tensor  # [n, C', J, H]
    powers: Tensor  # [H], their mean square, summed over the channels of one order or both ears
    pooling: Tensor  # [C', C'], 1 where two channels are summed so


def diffuse_of(listener: Listener, directions: Tensor, yaw: Tensor) -> Diffuse:
    """For unit vectors [J, H, 3] in the room."""
    order, shape = 1 if listener.ears else listener.order, tf.shape(directions)
    gains = turned(harmonics(tf.reshape(directions, [-1, 3]), order)[None], order, yaw)
    gains = tf.reshape(gains, [-1, (order + 1) ** 2, shape[0], shape[1]])
    if listener.ears is None:
        n = orders_of(order)
        return Diffuse(gains, tf.ones(shape[1:2], tf.float64), np.equal.outer(n, n).astype(float))
    mix = listener.ears.diffuse[:, :, None]
    ears = mix[:, 0] + np.sqrt(3) * mix[:, 1] * gains[:, 1:2]  # the side is a figure of eight
    return Diffuse(ears, tf.reduce_sum(mix**2, (0, 1, 2)), np.ones((2, 2)))
