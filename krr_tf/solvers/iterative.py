"""Large grids that no factorisation takes, by conjugate gradients. A batch is one matrix.

The preconditioner is exact on the strongest components, and diagonal on the rest. With missing
pairs, let F be those components on the measured pairs and G = F* F. The inverse of
F K F* + lambda I is (I - F inv(G + lambda inv(K)) F*) / lambda, whatever the gaps.
"""

from typing import Any, NamedTuple

import numpy as np

from krr_tf.runtime import Tensor, in_steps, tf
from krr_tf.solvers.components import (
    Spectral,
    Strongest,
    Truncated,
    expand,
    matrix_on,
    on_strongest,
    power_of,
    reduce,
)
from krr_tf.solvers.conjugate_gradients import conjugate_gradients
from krr_tf.solvers.operators import Operator, TravellingWaves, apply, total
from krr_tf.solvers.primitives import cholesky, inverse
from krr_tf.solvers.systems import inner, inverse_times, is_solution

_TOLERANCE = 1e-5  # predictions then match those of a dense solve to -60 dB
_AT_ONCE = 16  # right-hand sides, with which the memory grows


class Iterative(NamedTuple):
    operator: Operator  # on the skeletons
    spreads: tuple[Tensor, ...]  # [1, P, n] for each side, from its skeleton to all positions
    measured: Tensor  # [L, M], 1 or 0
    preconditioner: Spectral


def iterative(kernel: Truncated, own: np.ndarray, regs: np.ndarray, measured: Tensor) -> Iterative:
    """On the pairs `measured` [L, M], with the `own` [n'] components in the preconditioner."""
    (operator, components, chosen, _), first = kernel, np.zeros(1, int)
    chosen, weak = tuple(x[own] for x in chosen), power_of(components)
    leak, weak[0][chosen] = (1 - measured.mean()) * weak.max(), 0
    # Gaps leak their share of the strongest component into the others. Is that the larger error?
    if leak > max(10 * weak.max(), regs[0]):
        sides = [tf.linalg.adjoint(x) for x in components.bases]
        overlap = Operator((TravellingWaves(2.0 * measured.T[None], *sides, *sides),))
        units = [tf.eye(x.shape[1], batch_shape=[1], dtype=x.dtype) for x in sides]
        kept: Any = on_strongest(kernel, own, first, 0.05 * regs).correction
        whole = total([matrix_on(overlap, units, chosen, False), regs[0] * inverse(kept.factor)])
        exact = Strongest(kept.indices, cholesky(whole), -1 / regs)
        preconditioner = Spectral(components.bases, regs, 0 * weak + 1 / regs, exact)
    else:
        preconditioner = on_strongest(kernel, own, first, regs)
        preconditioner = preconditioner._replace(gains=preconditioner.gains / (1 + weak / regs))
    spreads = tuple(map(tf.matmul, components.bases, components.maps))
    return Iterative(operator, spreads, measured.astype(float), preconditioner)


def _times(system: Iterative, x: Tensor) -> Tensor:
    """C x [n, L, M]."""
    image = expand(system.spreads, apply(system.operator, reduce(system.spreads, x[None])))[0]
    return _masked(system, image + tf.cast(system.preconditioner.reg, x.dtype) * x)


def _precondition(system: Iterative, x: Tensor) -> Tensor:
    return _masked(system, inverse_times(system.preconditioner, x[None])[0])


def _masked(system: Iterative, x: Tensor) -> Tensor:
    return tf.cast(system.measured, x.dtype) * x


@inverse_times.register
def _(system: Iterative, values: Tensor) -> Tensor:
    def solved(some: slice) -> Tensor:
        maps = lambda x, _: _times(system, x), lambda x: _precondition(system, x)
        return conjugate_gradients(*maps, _masked(system, values[0, some]), _TOLERANCE)[0]

    duals = in_steps(solved, tf.shape(values)[1], _AT_ONCE, values.dtype)
    return tf.reshape(duals, tf.shape(values))


@is_solution.register
def _(system: Iterative, values: Tensor, duals: Tensor) -> Tensor:
    left = _masked(system, values[0]) - _times(system, duals[0])
    energy = tf.reduce_sum(inner(left, _precondition(system, left)))
    return energy <= (10 * _TOLERANCE) ** 2 * tf.reduce_sum(inner(values, duals))
