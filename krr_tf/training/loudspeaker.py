"""The pattern of a loudspeaker that was turned, by marginal likelihood in a diffuse field.

It is the sum of gain_n P_n(cosine of the angle off its axis), for the direct sound and the
reflections alike. Complex gains let its acoustic centre lie ahead of the given position.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from krr_tf.acoustics.polar import Polar, Polars
from krr_tf.kernels.channels import channels_at
from krr_tf.kernels.uniform import Uniform
from krr_tf.posterior.direct import direct_paths
from krr_tf.training.constraints import REG_RANGE
from krr_tf.training.directivity import EVIDENCE
from krr_tf.training.grouped import OWN, losses_of
from krr_tf.training.objectives import Examples

HIGHEST_ORDER = 4
_LARGEST_CABINET = 0.3  # m of radius: it sends little beyond the order k times that, plus 1
_REGS, _STEP = np.geomspace(*REG_RANGE, 37), 1e-6


class Pattern(NamedTuple):
    wavenumber: float
    gains: np.ndarray  # [N + 1], complex, whose power is 1 and whose first is real


def learn_pattern(polar: Polar, examples: Examples) -> Pattern | None:
    """For the sources of `polar`. Each further order must be evident."""
    if not len(examples.values):
        return None
    best, numbers = np.inf, np.ones(1)
    for order in range(
        min(int(examples.wavenumbers.max() * _LARGEST_CABINET) + 1, HIGHEST_ORDER) + 1
    ):
        start = np.r_[numbers, [0.2, 0.0][: 2 * bool(order)]]

        def loss_and_slopes(x: np.ndarray) -> tuple[float, np.ndarray]:
            tried = x + _STEP * np.eye(len(x) + 1, len(x))
            losses = _losses(polar, examples, _gains(tried)) / examples.measured.sum()
            return losses[-1], (losses[:-1] - losses[-1]) / _STEP

        found = minimize(loss_and_slopes, start, jac=True, method="BFGS", options={"gtol": 1e-3})
        if not (loss := found.fun * examples.measured.sum()) < best - EVIDENCE:
            break
        best, numbers = loss, found.x
    return Pattern(float(examples.wavenumbers.mean()), _gains(numbers[None])[0])


def _gains(numbers: np.ndarray) -> np.ndarray:
    """[n, N + 1], from the first and then the real and imaginary parts of the others."""
    gains = np.c_[numbers[:, 0], numbers[:, 1::2] + 1j * numbers[:, 2::2]]
    powers = np.abs(gains) ** 2 @ (1 / (2 * np.arange(gains.shape[1]) + 1))
    return gains / np.copysign(np.sqrt(powers), numbers[:, 0])[:, None]


def _losses(polar: Polar, examples: Examples, gains: np.ndarray) -> np.ndarray:
    """[n], of each of these patterns, which are one batch.

    Each take may have a share of its own, as from a flaw, which would otherwise pass for a pattern.
    """
    count = len(examples.values)
    each = examples.take(np.tile(range(count), len(gains)))
    tried = polar._replace(knots=np.arange(len(gains)), gains=gains)
    numbers = np.arange(len(gains)).repeat(count)
    sources = channels_at(each.grid, Polars(tried), numbers)[0]
    each = each._replace(channels=(sources, each.channels[1]))
    each = each._replace(directs=each.measured * direct_paths(each.wavenumbers, each.heard))
    losses = losses_of(Uniform(), each, OWN, _REGS)[0]
    return -logsumexp(-losses.reshape(len(gains), count, -1).sum(1), 1)
