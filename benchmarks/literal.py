"""The paper's leave-one-out step as its equations read, with no use of their structure.

It is the baseline for the speed of the product's step, and an independent check of its loss.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from krr_tf.acoustics.free_field import direct_path, wavenumber_of
from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.catalog import initial_kernel
from krr_tf.kernels.sums import Sum
from krr_tf.measurements.records import TransferFunctions
from krr_tf.runtime import Tensor, as_complex, tf
from krr_tf.training import gradient
from krr_tf.training.objectives import Examples, Objective


def adaptive_step(train: TransferFunctions) -> tuple[Callable[[], float], Callable[[], Any]]:
    """At the first frequency: the product's step, which gives its loss, and the literal one."""
    grid, k = Grid(train.sources, train.receivers), wavenumber_of(train.frequencies[0], 343)
    y = train.atf[:1] - direct_path(k, *grid)
    kernel = initial_kernel(["directed", "residual"], grid, k, np.random.default_rng(0))
    examples = Examples(grid, np.ones(y.shape, bool), np.array([k]), y, 0 * y, np.zeros(1))
    method = gradient.Method(Objective("loo"), learn_reg=False)
    state, literal = gradient.start(kernel, 1e-3, method), literal_step(kernel, k, grid, y, 1e-3)
    return lambda: gradient.step(state, examples, method)[0], literal


def literal_step(
    kernel: Sum, wavenumber: float, grid: Grid, values: np.ndarray, reg: float
) -> Callable[[], tuple[Tensor, list[Tensor]]]:
    """A graph of E_LOO for the adaptive kernel, and its gradients for alpha, beta and theta."""
    directed, residual = kernel.parts
    parameters = [tf.Variable(x) for x in (directed.alpha, directed.beta, *residual.layers)]
    s = np.repeat(grid.sources, len(grid.receivers), axis=0)
    r = np.tile(grid.receivers, (len(grid.sources), 1))
    count = len(residual.directions)
    u, v = np.repeat(residual.directions, count, 0), np.tile(residual.directions, (count, 1))
    quadrature = np.outer(residual.quadrature, residual.quadrature).ravel()

    def kappa(left: np.ndarray, right: np.ndarray, alpha: Tensor, beta: Tensor) -> Tensor:
        """Each distinct pair of positions once: every pair of the N would not fit in memory."""
        (a, i), (b, j) = (np.unique(x, axis=0, return_inverse=True) for x in (left, right))
        z = wavenumber * (a[:, None, None] - b[:, None]) + 0j
        z = z - 1j * as_complex(beta[:, None] * directed.directions)
        eta = tf.sqrt(tf.reduce_sum(z * z, -1))
        mixed = tf.reduce_sum(as_complex(alpha * beta / tf.sinh(beta)) * tf.sin(eta) / eta, -1)
        return tf.gather(tf.gather(mixed, i), j, axis=1)

    def network(x: Tensor, theta: list[Tensor]) -> Tensor:
        hidden = tf.tanh(tf.tanh(x @ theta[0] + theta[1]) @ theta[2] + theta[3])
        return tf.abs(hidden @ theta[4] + theta[5])[:, 0]

    waves = tf.constant(np.exp(1j * wavenumber * (r @ u.T + s @ v.T)))  # [N, Q^2]
    both = waves + tf.constant(np.exp(1j * wavenumber * (s @ u.T + r @ v.T)))

    @tf.function(autograph=False)
    def step(waves: Tensor, both: Tensor) -> tuple[Tensor, list[Tensor]]:
        with tf.GradientTape() as tape:
            alpha, beta, *theta = parameters
            beta = tf.maximum(beta, 1e-6)  # the formula is 0 / 0 at beta = 0
            gram = kappa(r, r, alpha, beta) * kappa(s, s, alpha, beta)
            gram += kappa(s, r, alpha, beta) * kappa(r, s, alpha, beta)
            w = sum(network(tf.constant(x), theta) for x in (np.c_[u, v], np.c_[v, u])) / 2
            gram += tf.matmul(waves * as_complex(w * quadrature), both, adjoint_b=True)
            inverse = tf.linalg.inv(gram / 2 + reg * np.eye(len(r)))
            errors = tf.linalg.matvec(inverse, values.ravel()) / tf.linalg.diag_part(inverse)
            loss = tf.reduce_mean(tf.abs(errors) ** 2)
        return loss, tape.gradient(loss, parameters)

    return lambda: step(waves, both)
