"""The walls' places and their reflection, by marginal likelihood.

The images in the mean depend on them too, so the search uses the loss alone, with no gradient.
"""

import numpy as np
from scipy.optimize import minimize

from krr_tf.acoustics.subsets import evenly
from krr_tf.kernels.reciprocity import between
from krr_tf.kernels.walls import Walls
from krr_tf.posterior.direct import direct_mean
from krr_tf.runtime import Tensor, graph, merged, tf
from krr_tf.solvers import dense
from krr_tf.solvers.gaussian import Mean, conditioned, likelihood_loss
from krr_tf.solvers.operators import matrix
from krr_tf.solvers.systems import inner
from krr_tf.training.constraints import REG_RANGE
from krr_tf.training.objectives import Examples

TAPE = 0.15  # m, by which a wall may move from where it was measured
_VALUES = 1200  # that the search looks at
_TRIES = 6  # for each unknown


def learn_walls(
    kernel: Walls, reg: float, examples: Examples, free: tuple[bool, bool]
) -> tuple[Walls, float]:
    """The reflection, and where `free` says so lambda and the box, from these first values."""
    some = evenly(np.arange(len(examples.values)), -(-_VALUES // examples.values[0].size))
    examples = examples.take(some)
    start = np.r_[kernel.reflection, np.log(reg), kernel.box.ravel()]
    steps = np.r_[0.1, 1.5, np.full(6, TAPE / 2)]
    low = np.r_[0, np.log(REG_RANGE[0]), kernel.box.ravel() - TAPE]
    high = np.r_[0.95, np.log(REG_RANGE[1]), kernel.box.ravel() + TAPE]
    unknown = np.r_[True, free[0], np.full(6, free[1])]

    def at(moves: np.ndarray) -> tuple[Walls, float]:
        values = start.copy()
        values[unknown] += steps[unknown] * moves
        return Walls(values[2:].reshape(3, 2), np.array(values[0])), float(np.exp(values[1]))

    found = minimize(
        lambda moves: _loss(*at(moves), examples),
        np.zeros(unknown.sum()),
        method="COBYQA",
        bounds=np.transpose([low - start, high - start] / steps)[unknown],
        options={"maxfev": _TRIES * unknown.sum(), "final_tr_radius": 0.1},
    )
    return at(found.x)


def _loss(kernel: Walls, reg: float, examples: Examples) -> float:
    directivity = 0.0 if examples.directs.any() else None
    mean = direct_mean(kernel, examples.wavenumbers, examples.heard, examples.measured, directivity)
    return float(_likelihood(kernel, reg, examples, mean[0]))


@graph
def _likelihood(kernel: Walls, reg: Tensor, examples: Examples, mean: Mean) -> Tensor:
    gram = matrix(between(kernel, examples.wavenumbers, examples.heard, None))
    measured = merged(examples.measured, 1)
    system = dense.factorised(gram, reg + examples.noise, measured)
    given = conditioned(system, mean, examples.values[:, None])
    count = tf.reduce_sum(tf.cast(measured, tf.float64), 1)
    losses = likelihood_loss(inner(given.rest, given.dual)[:, 0], given.root, mean[1], count)
    return tf.reduce_sum(losses + dense.log_determinant(system.factor))
