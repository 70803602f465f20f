"""Preconditioned conjugate gradients on the Kronecker factors, in pure TensorFlow."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_tf.runtime import Tensor, graph, tf
from krr_tf.solvers.modes import diagonalised
from krr_tf.solvers.operators import Operator, apply, is_real
from krr_tf.solvers.preconditioner import Preconditioner, precondition, preconditioner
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
    operator, modes, power = diagonalised(operator, (sides[0].lift, sides[1].lift))
    sides = sides[0].turned(modes[0]), sides[1].turned(modes[1])
    system = operator, preconditioner(operator, power, reg, sides, measured), reg
    complete = measured.all()
    gaps = None if complete else _Gaps((sides[0].basis, sides[1].basis), measured.astype(float))

    def solve(values: np.ndarray, tolerance: float) -> Solved:
        seen = reduce(sides, values) if complete else values * measured
        x, converged = _solve(
            *system, gaps, seen.astype(complex), tolerance, np.int32(MAX_ITERATIONS)
        )
        if complete:
            return solution(sides, values / reg + expand(sides, x - seen / reg), x, bool(converged))
        return solution(sides, x, reduce(sides, x), bool(converged))

    return solve


@graph
def _solve(
    operator: Operator,
    inverse: Preconditioner,
    reg: Tensor,
    gaps: _Gaps | None,
    values: Tensor,
    tolerance: Tensor,
    limit: Tensor,
) -> tuple[Tensor, Tensor]:
    real = is_real(operator)
    values = tf.concat([tf.math.real(values), tf.math.imag(values)], 0) if real else values
    reg = tf.cast(reg, values.dtype)

    def on_grid(linear: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """A map between modes, as one between the unknowns."""
        if gaps is None:
            return linear(x)
        s, r, measured = (tf.cast(part, x.dtype) for part in (*gaps.bases, gaps.measured))
        image = linear(tf.matmul(s, x, adjoint_a=True) @ tf.math.conj(r))
        return measured * (s @ tf.matmul(image, r, transpose_b=True))

    def times(x: Tensor) -> Tensor:
        return on_grid(partial(apply, operator), x) + reg * x

    def steepest(x: Tensor) -> Tensor:
        if gaps is None:
            return precondition(inverse, x)
        if inverse.around_gaps:
            return (x - on_grid(partial(precondition, inverse), x)) / reg
        return x / reg + on_grid(lambda y: precondition(inverse, y) - y / reg, x)

    x, converged = _conjugate_gradients(times, steepest, values, tolerance, limit)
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
