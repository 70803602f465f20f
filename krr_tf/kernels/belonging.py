"""How far from its measured position a fixed loudspeaker is still that loudspeaker."""

import numpy as np

from krr_tf.acoustics.geometry import SAME_POSITION
from krr_tf.kernels.base import squared_distances
from krr_tf.runtime import Tensor, tf

OWN = 1 / 4  # of the way to the nearest other loudspeaker


def belonging(positions: Tensor, known: Tensor) -> Tensor:
    """[..., P']: how much each of `positions` [..., 3] is the loudspeaker at `known` [P', 3].

    Wholly within `OWN`, and not at all from halfway on. So no position is more than one of them,
    and nothing jumps.
    """
    gaps = squared_distances(known, known)
    gaps = tf.reduce_min(tf.where(gaps < SAME_POSITION**2, np.float64(np.inf), gaps), 1)
    ways = tf.sqrt(tf.maximum(squared_distances(positions, known) / gaps, OWN**2))
    beyond = tf.minimum((ways - OWN) / (0.5 - OWN), 1)
    return 1 - beyond**2 * (3 - 2 * beyond)
