"""An operator's matrix between two lists of pairs, where no grid gives it a Kronecker form."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

from krr_tf.runtime import Tensor, as_complex, merged, tf
from krr_tf.solvers.operators import (
    Kronecker,
    Operator,
    StandingWaves,
    TravellingWaves,
    tied_waves,
    total,
)

_ARRIVALS = 16  # directions at a time


def on_pairs(operator: Operator) -> Operator:
    """For `operator` between the sources and receivers of N and of N' pairs: [N, 1] by [N', 1]."""
    matrix = total([_matrix(block) for block in operator.straight + operator.swapped])
    return Operator((Kronecker(matrix, tf.ones_like(matrix[:, :1, :1])),))


@singledispatch
def _matrix(block: Any) -> Tensor:
    raise NotImplementedError(type(block))


@_matrix.register
def _(block: Kronecker) -> Tensor:
    return block.sources * block.receivers


@_matrix.register
def _(block: TravellingWaves) -> Tensor:
    def part(index: Tensor) -> Tensor:
        some = slice(index * _ARRIVALS, (index + 1) * _ARRIVALS)
        left, right = (x[:, :, some, None] * y[:, :, None] for y, x in (block[1:3], block[3:]))
        return _inner(left, right * as_complex(block.weights[:, None, some]))

    return _sum(part, (tf.shape(block.weights)[1] + _ARRIVALS - 1) // _ARRIVALS)


@_matrix.register
def _(block: StandingWaves) -> Tensor:
    def part(ring: Tensor) -> Tensor:
        sides = block[1:3], block[3:]
        left, right = (x[:, ring, :, :, None] * y[:, ring, :, None] for y, x in sides)
        return _inner(left, tied_waves(block.weights[:, ring], right))

    return _sum(part, tf.shape(block.sources)[1])


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return tf.matmul(merged(left, 2), merged(right, 2), adjoint_b=True)


def _sum(part: Callable[[Tensor], Tensor], count: Tensor) -> Tensor:
    """One part at a time: together they have a number for each pair and each two directions."""
    return tf.while_loop(
        lambda index, _: index < count,
        lambda index, total: (index + 1, total + part(index)),
        (tf.constant(1), part(tf.constant(0))),
        shape_invariants=(tf.TensorShape([]), tf.TensorShape([None] * 3)),
        parallel_iterations=1,
    )[1]
