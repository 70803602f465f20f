"""The directed kernel: a mixture of von Mises-Fisher lobes."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from krr_tf.acoustics.designs import t_design
from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.base import Rule, blocks, densities, describe, rules, tabulate
from krr_tf.kernels.lobes import lobes_between
from krr_tf.runtime import Tensor, tf
from krr_tf.solvers.operators import Block, Kronecker

_FLATTEST = 1e-6  # beta


class Directed(NamedTuple):
    """w = phi(u) phi(v), with phi a convex sum of lobes. The first lobe's beta is held at 0."""

    directions: Tensor  # [D, 3], unit vectors
    alpha: Tensor  # [D], on the simplex
    beta: Tensor  # [D], >= 0


class Lobes(NamedTuple):
    """4 pi phi(u) = sum of peaks exp(beta (u.direction - 1))."""

    directions: Tensor  # [D, 3]
    peaks: Tensor  # [D]
    beta: Tensor  # [D]


def initial_directed(axis: np.ndarray) -> Directed:
    """25 equal lobes on a 4-design whose first point is `axis`: close to the uniform weight."""
    design = np.array(t_design(4))
    directions = Rotation.align_vectors(axis, design[0])[0].apply(design)
    return Directed(directions, np.full(25, 1 / 25), np.r_[0.0, np.full(24, 8.0)])


def _held(beta: Tensor) -> Tensor:
    return tf.concat([tf.zeros(1, tf.float64), beta[1:]], 0)


@tabulate.register
def _(kernel: Directed) -> Lobes:
    """A lobe's peak is 4 pi times its density at its own direction."""
    beta = _held(kernel.beta)
    # TFP gives the uniform lobe no gradient, so start a little above it. Its slope there is 1.
    above = tf.stop_gradient(tf.maximum(_FLATTEST - beta, 0))
    pole = tf.constant([0, 0, 1], tf.float64)
    peaks = 4 * np.pi * _lobes(pole, beta + above).prob(pole) - above
    return Lobes(kernel.directions, kernel.alpha * peaks, beta)


def _lobes(directions: Tensor, beta: Tensor) -> Any:
    with tf.init_scope():
        import tensorflow_probability as tfp  # seconds to import, and no other kernel needs it

    return tfp.distributions.VonMisesFisher(directions, beta)


@blocks.register
def _(kernel: Lobes, wavenumbers: Tensor, left: Grid, right: Grid) -> tuple[Block, ...]:
    sides = zip(left, right, strict=True)
    return (Kronecker(*(lobes_between(wavenumbers, *x, kernel) for x in sides)),)


@rules.register
def _(kernel: Directed) -> Directed:
    return Directed(Rule.FIXED, Rule.SIMPLEX, Rule.NON_NEGATIVE)


@densities.register
def _(kernel: Directed, directions: Tensor) -> dict[str, Tensor]:
    lobes = _lobes(tf.ensure_shape(kernel.directions, [None, 3]), _held(kernel.beta))
    density = lobes.prob(tf.ensure_shape(directions, [None, 3])[:, None])
    return {"directed": 4 * np.pi * tf.linalg.matvec(density, kernel.alpha)}


@describe.register
def _(kernel: Directed) -> dict[str, Any]:
    return {"alpha": kernel.alpha, "beta": kernel.beta}
