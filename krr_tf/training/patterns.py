"""Learn the patterns of early frames: a power for each wave, shared by the frame's frequencies.

An early frame has the covariance S + P, up to a scale. S = K + lambda I is the stationary one.
P = sum of w phi phi* is that of the pattern's waves phi, with some more white noise. With
A = inv(S + P) and a = A y, the likelihood is greatest where each |phi* a|^2 is as large as the
phi* A phi that the model expects, so each update multiplies w by their ratio.
"""

from typing import NamedTuple

import numpy as np

from krr_tf.posterior.prior import Prior
from krr_tf.runtime import Tensor, tf

UPDATES = 5
MOST_GROWTH = 30.0  # of a power in one update
_STEP = 1.5  # the exponent of an update; 1 is safe and slow


class EarlyFrames(NamedTuple):
    """Of one subband."""

    prior: Prior  # a batch of one
    directivity: float | None
    reg: float
    values: np.ndarray  # [E, L, M]


class Patterns(NamedTuple):
    powers: Tensor  # [E, Q, D]
    noise: Tensor  # [E], that each frame adds to lambda, over lambda


def grown(powers: Tensor, energies: Tensor, stationary: Tensor) -> Tensor:
    """`powers` after an update. Along each, and along S, the energies [2, ...] are those that are
    seen and expected."""
    ratios, usual = ((x[0] + 1e-30) / (x[1] + 1e-30) for x in (energies, stationary))
    return powers * tf.clip_by_value(ratios / usual, 1 / MOST_GROWTH, MOST_GROWTH) ** _STEP
