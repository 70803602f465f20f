"""The measured directions of the rest, for a listener at any pair."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from krr_tf.fullband.cosines import band_means
from krr_tf.fullband.record import FullBand
from krr_tf.runtime import Tensor, tf

_FRAMES = 5  # over which the usual size of a direction is taken
_NEIGHBOURS = 3


class Directed(NamedTuple):
    rest: Tensor  # [N, C - 1, J, H], the measured channels after W
    ways: Tensor  # [N, J, H, 3], from which each cosine came; their mean square is 1 in each band


def directed_of(stored: FullBand) -> Directed:
    assert stored.directed is not None
    ways = stored.directed[:, [2, 0, 1]] * np.sign(stored.rest)[:, None]
    ways /= np.abs(ways).max() or 1
    powers = uniform_filter1d(np.sum(ways**2, 1) @ band_means(stored.edges), _FRAMES, 1).clip(0)
    ways /= np.sqrt(powers + 1e-30).repeat(np.diff(stored.edges), 2).astype(ways.dtype)[:, None]
    return Directed(tf.constant(stored.directed), tf.constant(np.moveaxis(ways, 1, 3)))


def ways_at(directed: Directed, weights: Tensor, drawn: Tensor) -> Tensor:
    """[n, J, H, 3], between the pairs with the largest `weights` [n, N].

    They add up as independent sounds, which keeps the share of the energy along each axis. The
    `drawn` ones [J, H, 3] remain where nothing was heard.
    """
    largest, rows = tf.math.top_k(tf.pad(weights, [[0, 0], [0, _NEIGHBOURS]]), _NEIGHBOURS + 1)
    shares = tf.math.l2_normalize(tf.sqrt(largest[:, :-1] - (1 - 1e-6) * largest[:, -1:]), 1)
    rows, shares = tf.minimum(rows, tf.shape(weights)[1] - 1), tf.cast(shares, directed.ways.dtype)
    terms = [
        tf.gather(directed.ways, rows[:, i]) * shares[:, i, None, None, None]
        for i in range(_NEIGHBOURS)
    ]
    ways = tf.cast(tf.add_n(terms), tf.float64)
    return tf.where(tf.reduce_any(ways != 0, 3, True), ways, drawn)
