"""Preconditioned conjugate gradients on the Kronecker factors, in pure TensorFlow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krr_tf.operators import Operator, apply, is_real, marginals
from krr_tf.runtime import Tensor, graph, tf
from krr_tf.solvers.skeleton import Skeleton, expand, reduce, solution
from krr_tf.solvers.systems import Solved

MAX_ITERATIONS = 5000


class _Gaps(NamedTuple):
    """With missing pairs the unknowns stay on the whole grid."""

    bases: tuple[Tensor, Tensor]  # [L, n_s], [M, n_r]
    measured: Tensor  # [L, M], 1 or 0


def prepare(
    operator: Operator, sides: tuple[Skeleton, Skeleton], reg: float, measured: np.ndarray
) -> Callable[[np.ndarray, float], Solved]:
    """`operator` is the kernel on the skeletons; `measured` [L, M] is the whole grid's."""
    lifts = sides[0].lift, sides[1].lift
    complete = measured.all()
    gaps = None if complete else _Gaps((sides[0].basis, sides[1].basis), measured.astype(float))

    def solve(values: np.ndarray, tolerance: float) -> Solved:
        seen = reduce(sides, values) if complete else values * measured
        limit = np.int32(MAX_ITERATIONS)
        x, converged = _solve(operator, lifts, gaps, reg, seen.astype(complex), tolerance, limit)
        if complete:
            return solution(sides, values / reg + expand(sides, x - seen / reg), x, bool(converged))
        return solution(sides, x, reduce(sides, x), bool(converged))

    return solve


def _into(pair: tuple[Tensor, ...], x: Tensor) -> Tensor:
    """The adjoint of `_out_of`."""
    return tf.matmul(tf.matmul(pair[0], x, adjoint_a=True), tf.math.conj(pair[1]))


def _out_of(pair: tuple[Tensor, ...], x: Tensor) -> Tensor:
    """The Kronecker product of a source matrix and a receiver matrix, times x [B, n_s, n_r]."""
    return tf.matmul(pair[0], tf.matmul(x, pair[1], transpose_b=True))


@graph
def _solve(
    operator: Operator,
    lifts: tuple[Tensor, Tensor],
    gaps: _Gaps | None,
    reg: Tensor,
    values: Tensor,
    tolerance: Tensor,
    limit: Tensor,
) -> tuple[Tensor, Tensor]:
    real = is_real(operator)
    values = tf.concat([tf.math.real(values), tf.math.imag(values)], 0) if real else values
    lifts, gaps, reg = tf.nest.map_structure(
        lambda x: x if x is None else tf.cast(x, values.dtype), (lifts, gaps, reg)
    )

    # The preconditioner is the Kronecker product of the kernel's two marginals, plus lambda.
    sides = marginals(operator)
    lifted = (tf.matmul(t @ side, t, adjoint_b=True) for t, side in zip(lifts, sides, strict=True))
    spectra, modes = zip(*map(tf.linalg.eigh, lifted), strict=True)
    s, r = (tf.maximum(tf.math.real(spectrum), 0) for spectrum in spectra)
    power = tf.cast(s[:, None] * r, values.dtype) / sides[0][0, 0]

    def kernel(x: Tensor) -> Tensor:
        return _out_of(lifts, apply(operator, _into(lifts, x)))

    def times(x: Tensor) -> Tensor:
        if gaps is None:
            return kernel(x) + reg * x
        return gaps.measured * _out_of(gaps.bases, kernel(_into(gaps.bases, x))) + reg * x

    def precondition(x: Tensor) -> Tensor:
        if gaps is None:
            return _out_of(modes, _into(modes, x) / (power + reg))
        inside = _out_of(modes, _into(modes, _into(gaps.bases, x)) * power / (power + reg))
        return (x - gaps.measured * _out_of(gaps.bases, inside)) / reg

    x, converged = _conjugate_gradients(times, precondition, values, tolerance, limit)
    return tf.complex(*tf.split(x, 2)) if real else x, converged


def _conjugate_gradients(
    times: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    values: Tensor,
    tolerance: Tensor,
    limit: Tensor,
) -> tuple[Tensor, Tensor]:
    """Solutions [B, ., .], and whether each preconditioned residual fell by `tolerance`."""

    def inner(u: Tensor, v: Tensor) -> Tensor:
        return tf.math.real(tf.reduce_sum(tf.math.conj(u) * v, [1, 2], keepdims=True))

    def ratio(a: Tensor, b: Tensor) -> Tensor:
        return tf.cast(tf.math.divide_no_nan(a, b), values.dtype)

    def step(x: Tensor, residual: Tensor, direction: Tensor, size: Tensor) -> tuple[Tensor, ...]:
        image = times(direction)
        length = ratio(size, inner(direction, image))
        residual -= length * image
        steepest = precondition(residual)
        new_size = inner(residual, steepest)
        return (
            x + length * direction,
            residual,
            steepest + ratio(new_size, size) * direction,
            new_size,
        )

    first = precondition(values)
    start = tf.zeros_like(values), values, first, inner(values, first)
    goal = tolerance**2 * start[-1]
    x, _, _, size = tf.while_loop(
        lambda *state: tf.reduce_any(state[-1] > goal), step, start, maximum_iterations=limit
    )
    return x, tf.reduce_all(size <= goal)
