"""What a kernel provides.

A kernel is a directional weight w(arrival, departure) in the paper's plane-wave integral

    k0(r|s, r'|s') = integral of w(u, v) exp(ik u.(r - r')) exp(ik v.(s - s')) du dv.

`reciprocity` joins k0 with its swapped twin. All is for a batch of B wavenumbers, and positions are
[1 or B, P, 3].
"""

from collections.abc import Callable
from enum import Enum
from functools import singledispatch
from typing import Any

from krr_tf.acoustics.geometry import Grid, Layout
from krr_tf.runtime import Tensor, phasor, tf
from krr_tf.solvers.operators import Block, Kronecker

Kernel = Any  # a record that is registered with the functions below


class Rule(Enum):
    """The set in which training keeps a parameter."""

    FIXED = "fixed"
    FREE = "free"
    POSITIVE = "positive"
    NON_NEGATIVE = "non-negative"
    SIMPLEX = "simplex"


@singledispatch
def waves(kernel: Kernel, wavenumbers: Tensor, grid: Grid) -> Any:
    """What `blocks` needs of one grid alone. For the measured positions it is found only once."""
    return grid


@singledispatch
def blocks(kernel: Kernel, wavenumbers: Tensor, left: Any, right: Any) -> tuple[Block, ...]:
    """k0 between the `waves` of two grids, for a kernel that `tabulate` returned."""
    raise NotImplementedError(type(kernel))


@singledispatch
def tabulate(kernel: Kernel) -> Kernel:
    """The same kernel with all the work done that depends on neither frequency nor position."""
    return kernel


@singledispatch
def rules(kernel: Kernel) -> Any:
    """A record like `kernel` with a `Rule` in place of each array."""
    return all_fixed(kernel)


@singledispatch
def densities(kernel: Kernel, directions: Tensor) -> dict[str, Tensor]:
    """Named views [n] of the weight at unit vectors [n, 3], in which the uniform weight is 1."""
    raise NotImplementedError(type(kernel))


@singledispatch
def describe(kernel: Kernel) -> dict[str, Any]:
    """The learned numbers and vectors that are worth showing, by name."""
    return {}


@singledispatch
def stationary(kernel: Kernel) -> Kernel:
    """A kernel with the same mean power that is alike everywhere."""
    return kernel


@singledispatch
def reflected(kernel: Kernel, wavenumbers: Tensor, layout: Layout) -> Tensor | None:
    """The reflections [B, L, M] or [B, N, 1] that it adds to a direct path of unit gain, if any."""
    return None


def all_fixed(kernel: Kernel) -> Any:
    return tf.nest.map_structure(lambda _: Rule.FIXED, kernel)


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """[..., P'] between positions [..., 3] and [P', 3]."""
    return tf.reduce_sum(tf.math.squared_difference(tf.expand_dims(left, -2), right), -1)


def lags(wavenumbers: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """k (x - x') [B, P, P', 3] for positions [..., P, 3] and [..., P', 3]."""
    steps = tf.expand_dims(left, -2) - tf.expand_dims(right, -3)
    return tf.reshape(wavenumbers, [-1, 1, 1, 1]) * steps


def plane_waves(wavenumbers: Tensor, positions: Tensor, directions: Tensor) -> Tensor:
    """exp(ik u.x) [B, P, Q] along `directions` [Q, 3]."""
    along = tf.matmul(positions, directions, transpose_b=True)
    return phasor(tf.reshape(wavenumbers, [-1, 1, 1]) * along)


def separable(
    correlation: Callable[[Tensor], Tensor], wavenumbers: Tensor, left: Grid, right: Grid
) -> tuple[Block, ...]:
    """The block of a weight phi(u) phi(v), given phi's `correlation` of `lags`."""
    sides = (correlation(lags(wavenumbers, *pair)) for pair in zip(left, right, strict=True))
    return (Kronecker(*sides),)
