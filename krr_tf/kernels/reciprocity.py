"""From k0 to a reciprocal kernel, and the graphs that evaluate it.

The paper averages k0 with its twin, in which source and receiver have changed places. Between
regions d apart the twin is of order 1 / (k d), but a quadrature that only resolves the regions
aliases it to order 1. `Ordered` is the limit for distant regions: it leaves the twin out, and
is reciprocal because it reads each pair in one order whichever way round it is given.
"""

from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, Pairs
from krr_tf.kernels.base import (
    Kernel,
    Rule,
    blocks,
    densities,
    describe,
    moved,
    rules,
    squared_distances,
    stationary,
    tabulate,
)
from krr_tf.runtime import Tensor, graph, tf
from krr_tf.solvers.operators import Operator, apply, factors
from krr_tf.solvers.paired import on_pairs
from krr_tf.solvers.portable import matrix

_STRIP = 384  # pairs


class Ordered(NamedTuple):
    """k0 / 2, where the receiver of a pair is whichever point lies farther along `line`."""

    kernel: Kernel
    line: Tensor  # [3], from the sources to the receivers


class Anchored(NamedTuple):
    """Like `Ordered`, where a pair is read in the order that is nearer to a measured one."""

    kernel: Kernel
    anchors: Tensor  # [D, 3], the measured sources
    partners: Tensor | None = None  # [P, 3], the measured receivers, if they count too


OneWay = Ordered | Anchored


@tabulate.register
def _(kernel: Ordered) -> Ordered:
    return Ordered(tabulate(kernel.kernel), kernel.line)


@rules.register
def _(kernel: Ordered) -> Ordered:
    return Ordered(rules(kernel.kernel), Rule.FIXED)


@densities.register
def _(kernel: OneWay, directions: Tensor) -> dict[str, Tensor]:
    return densities(kernel.kernel, directions)


@describe.register
def _(kernel: Ordered) -> dict[str, Any]:
    return describe(kernel.kernel)


def operator(kernel: Kernel, wavenumber: Tensor, left: Layout, right: Layout) -> Operator:
    """A tabulated kernel between two grids, or two lists of pairs.

    For a `OneWay` kernel, both must be `in_order` throughout.
    """
    if isinstance(right, Pairs):
        return on_pairs(operator(kernel, wavenumber, Grid(*left), Grid(*right)))
    if isinstance(kernel, Anchored):
        return Operator(blocks(kernel.kernel, wavenumber, Grid(*left), right), ())
    # Phases are taken from a point in the room, so a distant origin costs no digits.
    origin = right.sources[0]
    left, right = (Grid(*(side - origin for side in grid)) for grid in (left, right))
    kernel = moved(kernel, origin)
    if isinstance(kernel, Ordered):
        return Operator(blocks(kernel.kernel, wavenumber, left, right), ())
    return Operator(
        blocks(kernel, wavenumber, left, right), blocks(kernel, wavenumber, left.swapped(), right)
    )


# Graphs that call this share one trace of it, but nothing in it can be hoisted.
shared_operator = graph(operator)


def in_order(kernel: OneWay, sources: Tensor, receivers: Tensor) -> Tensor:
    """Whether [...] the pairs of positions [..., 3] are the way round that `kernel` reads them."""
    if isinstance(kernel, Ordered):
        return tf.reduce_sum((receivers - sources) * kernel.line, -1) >= 0

    def like_receiver(points: Tensor) -> Tensor:
        anchors, *partners = (
            tf.sqrt(tf.reduce_min(squared_distances(points, known), -1))
            for known in kernel[1:]
            if known is not None
        )
        return anchors - sum(partners)

    return like_receiver(sources) <= like_receiver(receivers)


@graph
def tabulated(kernel: Kernel) -> Kernel:
    """`tabulate`, for use outside a graph."""
    return tabulate(kernel)


def weight_views(kernel: Kernel, directions: np.ndarray) -> dict[str, np.ndarray]:
    """`densities`, run eagerly: they are drawn too seldom to repay tracing."""
    views = densities(*tf.nest.map_structure(tf.constant, (kernel, directions)))
    return {name: view.numpy() for name, view in views.items()}


@graph
def field(kernel: Kernel, wavenumber: Tensor, left: Grid, right: Grid, weights: Tensor) -> Tensor:
    """Fields [B, L, M] on any grid `left` of `weights` [B, L', M'] on the grid `right`."""
    straight = apply(shared_operator(kernel, wavenumber, left, right), weights)
    if not isinstance(kernel, OneWay):
        return straight
    forward = in_order(kernel, left.sources[:, None], left.receivers)

    def mixed() -> Tensor:
        twin = apply(shared_operator(kernel, wavenumber, left.swapped(), right), weights)
        return tf.where(forward, straight, tf.linalg.matrix_transpose(twin))

    return tf.cond(tf.reduce_all(forward), lambda: straight, mixed)


@graph
def field_at_pairs(
    kernel: Kernel, wavenumber: Tensor, pairs: Grid, right: Grid, weights: Tensor
) -> Tensor:
    """Like `field`, but [B, n], for n sources each with its own receiver."""
    return apply(operator(kernel, wavenumber, ordered(kernel, pairs), right), weights, paired=True)


@graph
def kernel_rows(
    kernel: Kernel, wavenumber: Tensor, left: Grid, right: Layout
) -> tuple[Tensor, Tensor]:
    """A tabulated kernel between each pair of `left` and itself [L, M], and `right` [L, M, N']."""

    def rows(grid: Grid) -> Tensor:
        layout: Layout = grid
        if isinstance(right, Pairs):
            sources, receivers = (tf.shape(side)[0] for side in grid)
            layout = Pairs(tf.repeat(grid[0], receivers, 0), tf.tile(grid[1], [sources, 1]))
        values = matrix(factors(shared_operator(kernel, wavenumber, layout, right)))
        return tf.reshape(values, [tf.shape(grid.sources)[0], tf.shape(grid.receivers)[0], -1])

    straight, *swapped = factors(shared_operator(kernel, wavenumber, left, left))
    sides = (tf.linalg.diag_part(tf.transpose(side, [2, 0, 1])) for side in straight[:2])
    own = tf.matmul(*sides, transpose_a=True)
    for first, second, _ in swapped:
        own += tf.reduce_sum(tf.transpose(first, [1, 0, 2]) * second, -1)
    result = rows(left)
    if isinstance(kernel, OneWay):
        forward = in_order(kernel, left.sources[:, None], left.receivers)[..., None]
        result = tf.cond(
            tf.reduce_all(forward),
            lambda: result,
            lambda: tf.where(forward, result, tf.transpose(rows(left.swapped()), [1, 0, 2])),
        )
    return tf.math.real(own), result


def kernel_power(kernel: Kernel) -> float:
    """A tabulated kernel between a pair and itself, but for its twin: 1/2, unless it was scaled."""
    pair = Grid(np.zeros((1, 3)), np.zeros((1, 3)))
    return _own_power(
        kernel.kernel if isinstance(kernel, OneWay) else stationary(kernel), pair
    ).item()


@graph
def _own_power(kernel: Kernel, pair: Grid) -> Tensor:
    one = Operator(blocks(kernel, tf.constant(1.0, tf.float64), pair, pair), ())
    return tf.math.real(apply(one, tf.ones((1, 1, 1), tf.complex128)))


def ordered(kernel: Kernel, pairs: Grid) -> Grid:
    """n pairs, each the way round that `kernel` reads it."""
    if not isinstance(kernel, OneWay):
        return pairs
    keep = in_order(kernel, *pairs)[:, None]
    return Grid(tf.where(keep, *pairs), tf.where(keep, *pairs.swapped()))


@graph
def _on_itself(kernel: Kernel, wavenumber: Tensor, grid: Grid) -> Operator:
    """With one argument for both sides, the graph optimiser computes their waves once."""
    return shared_operator(kernel, wavenumber, grid, grid)


def gram_operator(kernel: Kernel, wavenumber: float, layout: Layout) -> Operator:
    """`operator` from a layout to itself. That of pairs is made in strips, to bound the memory."""
    if isinstance(layout, Grid):
        return _on_itself(kernel, wavenumber, layout)
    count, strips = len(layout.sources), []
    for start in range(0, count, _STRIP):
        left, right = (layout.take(slice(first, start + _STRIP)) for first in (start, 0))
        (block,) = shared_operator(kernel, wavenumber, left, right).straight
        strips.append(np.pad(block.sources, [(0, 0), (0, count - len(right.sources))]))
    lower = np.tril(np.concatenate(strips))
    return Operator((block._replace(sources=lower + np.tril(lower, -1).conj().T),), ())
