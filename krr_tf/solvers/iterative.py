"""Large grids that no factorisation takes: conjugate gradients, with each product a graph."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_tf.runtime import Tensor, graph, tf
from krr_tf.solvers.conjugate_gradients import conjugate_gradients
from krr_tf.solvers.modes import Modes
from krr_tf.solvers.operators import Operator, apply, is_real
from krr_tf.solvers.preconditioner import Preconditioner, precondition, preconditioner
from krr_tf.solvers.skeleton import expand, reduce, weights_on
from krr_tf.solvers.systems import Factorisation, Solved

_TOLERANCE = 1e-5  # predictions then match those of a dense solve to -60 dB
_AT_ONCE = 16  # right-hand sides, with which the memory grows


class _Gaps(NamedTuple):
    """With missing pairs the unknowns stay on the whole grid."""

    bases: tuple[Tensor, Tensor]  # [L, n_s], [M, n_r]
    measured: Tensor  # [L, M], 1 or 0


def factorise(modes: Modes, reg: float, measured: np.ndarray) -> Factorisation:
    """For a kernel on a grid of which the pairs `measured` [L, M] are known."""
    operator, sides, power = modes
    inverse, whole = preconditioner(operator, power, reg, sides, measured), measured.all()
    gaps = None if whole else _Gaps((sides[0].basis, sides[1].basis), measured.astype(float))

    def solve(values: np.ndarray) -> Solved:
        seen = reduce(sides, values) if whole else values * measured
        parts = [
            conjugate_gradients(
                lambda x, _: _times(operator, reg, gaps, x),
                partial(_precondition, inverse, reg, gaps, is_real(operator)),
                seen[start : start + _AT_ONCE],
                _TOLERANCE,
            )
            for start in range(0, len(seen), _AT_ONCE)
        ]
        x, converged = np.concatenate([p.solution for p in parts]), all(p.converged for p in parts)
        if whole:
            dual = values / reg + expand(sides, x - seen / reg)
            return Solved(dual, lambda: weights_on(sides, x), converged)
        return Solved(x, lambda: weights_on(sides, reduce(sides, x)), converged)

    return Factorisation("iterative", solve)


def _on_grid(gaps: _Gaps | None, linear: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A map between modes, as one between the unknowns."""
    if gaps is None:
        return linear(x)
    s, r, measured = (tf.cast(part, x.dtype) for part in (*gaps.bases, gaps.measured))
    image = linear(tf.matmul(s, x, adjoint_a=True) @ tf.math.conj(r))
    return measured * (s @ tf.matmul(image, r, transpose_b=True))


@graph
def _times(operator: Operator, reg: Tensor, gaps: _Gaps | None, x: Tensor) -> Tensor:
    return _on_grid(gaps, partial(apply, operator), x) + tf.cast(reg, x.dtype) * x


@graph
def _precondition(
    inverse: Preconditioner, reg: Tensor, gaps: _Gaps | None, real: bool, x: Tensor
) -> Tensor:
    x = tf.concat([tf.math.real(x), tf.math.imag(x)], 0) if real else x
    reg = tf.cast(reg, x.dtype)
    if gaps is None:
        result = precondition(inverse, x)
    elif inverse.around_gaps:
        result = (x - _on_grid(gaps, partial(precondition, inverse), x)) / reg
    else:
        result = x / reg + _on_grid(gaps, lambda y: precondition(inverse, y) - y / reg, x)
    return tf.complex(*tf.split(result, 2)) if real else result
