"""The variances of the field, of white noise, and of a misfit, from a band's residuals.

The misfit R is correlated in space but is no wave field, as at the edge of a shadow.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from krr_tf.acoustics.geometry import Layout, Pairs, radius
from krr_tf.kernels.base import lags, squared_distances
from krr_tf.kernels.uniform import isotropic_correlation
from krr_tf.posterior.prior import Part
from krr_tf.runtime import TINY, Tensor, graph, squared_magnitude, take, tf
from krr_tf.solvers import gaussian
from krr_tf.solvers.components import expand
from krr_tf.solvers.gaussian import Folds, Mean, conditioned
from krr_tf.solvers.systems import System, inner, solve
from krr_tf.training.constraints import REG_RANGE
from krr_tf.training.objectives import Examples

_EXACT, _DRAWS = 150, 32  # beyond so many pairs, traces come from so many random vectors
_SIGNIFICANT = 3.0  # standard errors, for a misfit


def estimate_variances(
    parts: Sequence[Part], examples: Examples, mean: Mean, reg: float, reg_is_noise: bool, seed: int
) -> tuple[float, ...]:
    """By the method of moments. With `reg_is_noise`, lambda is the likeliest noise already."""
    count, *shape = examples.values.shape
    draws = np.random.default_rng(seed).choice([-1, 1], (count, _DRAWS, *shape)) / np.sqrt(_DRAWS)
    if (size := np.prod(shape)) <= _EXACT:
        draws = np.tile(np.eye(size).reshape(-1, *shape), (count, 1, 1, 1))
    radii = np.array([max(radius(side), 1e-9) for side in examples.grid])
    sums = (_moments(x.system, x.subbands, examples, mean, draws, radii) for x in parts)
    expected, observed = (np.sum(x, axis=0) for x in zip(*sums, strict=True))

    # The unknowns multiply K + lambda I, I and R, and are sums of K, I and R. None of those may be
    # negative: R less white noise would mimic a field that is smoother than the kernel's.
    allowed = np.array([[1, -reg, 0], [0, 1, 0], [0, 0, 1]])
    found, plain = (_closest(expected, observed, x) for x in (allowed, allowed[:2]))
    error = max(1, found[0] + found[1] / reg)
    if (found - plain) @ observed < (_SIGNIFICANT * error) ** 2:
        found = np.array([1.0, 0, 0]) if reg_is_noise else plain
    whole, white, misfit = found
    ratio = np.clip(reg + white / whole if whole > 0 else np.inf, *REG_RANGE)
    left = max(1 - misfit * expected[0, 2] / expected[0, 0], 0.05)
    signal = left / (1 + (ratio - reg) * expected[0, 1] / expected[0, 0])
    return float(signal), float(signal * ratio), float(misfit)


def _closest(expected: np.ndarray, observed: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The positive sum x [3] of `parts` [n, 3] for which `expected` x is nearest to `observed`.

    Its chi-square lies x . `observed` below that of x = 0.
    """
    parts = parts / np.sqrt(np.abs(np.sum(parts @ expected * parts, 1, keepdims=True)) + TINY)
    powers, vectors = np.linalg.eigh(parts @ expected @ parts.T)
    roots = np.sqrt(powers.clip(1e-12))
    return nnls(roots[:, None] * vectors.T, vectors.T @ parts @ observed / roots)[0] @ parts


@graph
def _moments(
    system: System, owners: Tensor, examples: Examples, mean: Mean, draws: Tensor, radii: Tensor
) -> tuple[Tensor, Tensor]:
    """The sums of tr(A V_i A V_j) [3, 3] and of a* V_i a [3], for V = K + lambda I, I and R."""
    (measured, k, values), mean, draws = take((examples[1:4], mean, draws), owners)
    given, counts = (
        conditioned(system, mean, values[:, None]),
        tf.reduce_sum(tf.cast(measured, k.dtype), (1, 2)),
    )
    energies = tf.maximum(inner(given.rest, given.dual)[:, 0] / counts, 1e-30)
    misfit = _misfit(examples.grid, k, radii)
    plain, turned = tf.split(solve(system, tf.concat([draws, expand(misfit, draws)], 1)), 2, 1)
    both = tf.stack([tf.cast(draws, plain.dtype), plain, expand(misfit, plain), turned])
    both = tf.reshape(both, [4, -1])
    sums, count = tf.math.real(tf.matmul(both, both, adjoint_b=True)), tf.reduce_sum(counts)
    expected = tf.gather(tf.reshape(sums, [-1]), [[0, 1, 2], [1, 5, 7], [2, 7, 11]])
    shown = (
        inner(given.dual, x)[:, 0] / energies for x in (given.dual, expand(misfit, given.dual))
    )
    return tf.tensor_scatter_nd_update(expected, [[0, 0]], [count]), tf.stack(
        [count, *map(tf.reduce_sum, shown)]
    )


def _misfit(layout: Layout, wavenumbers: Tensor, radii: Tensor) -> list[Tensor]:
    """R as a Kronecker product: a diffuse field's correlation, which fades over each array."""
    sides = [
        isotropic_correlation(lags(wavenumbers, x, x))
        * tf.exp(-tf.sqrt(squared_distances(x, x)) / radii[i])
        for i, x in enumerate(layout)
    ]
    return (
        [sides[0] * sides[1], tf.ones_like(sides[0][:, :1, :1])]
        if isinstance(layout, Pairs)
        else sides
    )


def leave_one_out(parts: Sequence[Part], examples: Examples, mean: Mean) -> float:
    """The mean squared error at a pair, as the `loo` objective has it."""
    folds = Folds(np.arange(examples.values[0].size)[:, None], np.int32(1))
    sums = [_left_out(x.system, x.subbands, examples, mean, folds) for x in parts]
    return float(np.mean(np.hstack(sums) / examples.measured.sum((1, 2))))


@graph
def _left_out(
    system: System, owners: Tensor, examples: Examples, mean: Mean, folds: Folds
) -> Tensor:
    (measured, k, values), mean = take((examples[1:4], mean), owners)
    (found,) = gaussian.left_out(
        system, k, measured, conditioned(system, mean, values[:, None]), (folds,)
    )
    return tf.reduce_sum(squared_magnitude(found.errors), (1, 2, 3))
