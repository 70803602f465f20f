"""What every solver provides. A *system* is a batch of S matrices C = K + lambda I, factorised."""

from functools import partial, singledispatch
from typing import Any

from krr_tf.errors import KrrError
from krr_tf.runtime import Tensor, as_complex, by_parts, graph, merged, tf
from krr_tf.solvers.operators import is_real

System = Any  # a record that is registered with `inverse_times`


class FactorisationError(KrrError):
    """K + lambda I is not positive definite in floating point."""

    def __init__(self, reg: float) -> None:
        super().__init__(reg)

    def __str__(self) -> str:
        return (
            f"The Gram matrix could not be factorised with lambda = {self.args[0]:g}: the "
            "positions lie too close together, at this frequency, for so little regularisation. "
            "Give a larger --reg."
        )


@singledispatch
def inverse_times(system: System, values: Tensor) -> Tensor:
    """`solve`, for `values` that are real if and only if the system is."""
    raise NotImplementedError(type(system))


@graph
def _shared(system: System, values: Tensor) -> Tensor:
    return tf.ensure_shape(inverse_times(system, values), [None] * 4)


def solve(system: System, values: Tensor) -> Tensor:
    """The duals inv(C) `values` [S, R, L, M]. They are 0 at pairs that were not measured."""
    if is_real(system):
        return by_parts(partial(_shared, system), values, 1)
    return _shared(system, as_complex(values))


def solved_units(system: System, pairs: Tensor, measured: Tensor) -> Tensor:
    """The rows [S, R, N] of inv(C) at these `pairs` [R]; 0 where not `measured` [S, L, M]."""
    shape = tf.shape(measured)
    units = tf.one_hot(pairs, shape[1] * shape[2], dtype=measured.dtype)
    duals = solve(system, tf.reshape(units, [-1, shape[1], shape[2]]) * measured[:, None])
    return tf.math.conj(merged(duals, 2))


inverse_rows = singledispatch(solved_units)  # for the systems that have a quicker way


@singledispatch
def used(system: System, duals: Tensor) -> Tensor:
    """The part of the `duals` that an estimate uses. The rest is taken for noise alone."""
    return duals


@singledispatch
def is_solution(system: System, values: Tensor, duals: Tensor) -> Tensor:
    """Whether [] `solve` has converged."""
    return tf.constant(True)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Re u* v [...] of fields [..., L, M]."""
    return tf.math.real(tf.reduce_sum(tf.math.conj(left) * right, (-2, -1)))
