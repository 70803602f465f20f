"""Who hears a prediction: one microphone, an Ambisonic one, or two ears."""

from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.harmonics import harmonics, orders_of, turned
from krr_tf.runtime import Tensor, merged, tf
from krr_tf.spatial.ears import Ears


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
    def distant(self) -> bool:
        """A head's responses hold the distance at which they were taken, so it gets plane waves."""
        return self.ears is not None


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


def diffuse_of(listener: Listener, ways: Tensor, yaw: Tensor) -> Diffuse:
    """For directions [1 or n, J, H, 3] in the room, whose length is the gain after W."""
    order, shape = 1 if listener.ears else listener.order, tf.shape(ways)
    sizes = tf.norm(ways := tf.reshape(ways, [shape[0], -1, 3]), axis=2, keepdims=True)
    gains = harmonics(ways / sizes, order, 1)
    gains = tf.concat([gains[:, :1], gains[:, 1:] * sizes[:, None, :, 0]], 1)
    gains = tf.reshape(turned(gains, order, yaw), [-1, (order + 1) ** 2, shape[1], shape[2]])
    if listener.ears is None:
        n = orders_of(order)
        return Diffuse(gains, tf.ones(shape[2:3], tf.float64), np.equal.outer(n, n).astype(float))
    powers = tf.reduce_sum(listener.ears.diffuse**2, (0, 1))
    return Diffuse(_at_ears(listener.ears, gains), powers, np.ones((2, 2)))


def _at_ears(ears: Ears, channels: Tensor) -> Tensor:
    """[n, 2, J, H] of Ambisonic cosines [n, C, J, H]: the side is a figure of eight."""
    mix = ears.diffuse[:, :, None]
    return mix[:, 0] * channels[:, :1] + np.sqrt(3) * mix[:, 1] * channels[:, 1:2]


def heard_diffusely(listener: Listener, diffuse: Diffuse, known: Tensor, yaw: Tensor) -> Tensor:
    """[n, C', J, H], of cosines whose first channels [n, C, J, H] are `known`, as in the room."""
    drawn = known[:, :1] * diffuse.gains
    if known.shape[1] == 1:
        return drawn
    count, shape = tf.shape(known)[1], tf.shape(drawn)
    known = tf.pad(merged(known, 2), [[0, 0], [0, listener.harmonics - count], [0, 0]])
    known = tf.reshape(turned(known, listener.order, yaw), [shape[0], -1, shape[2], shape[3]])
    if listener.ears:
        return _at_ears(listener.ears, known)
    return tf.concat([known[:, :count], drawn[:, count:]], 1)
