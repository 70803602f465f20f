"""From k0 to a reciprocal kernel, and the graphs that evaluate it.

The paper averages k0 with its twin, in which source and receiver have changed places. Between
regions d apart the twin is of order 1 / (k d), but a quadrature that only resolves the regions
aliases it to order 1. `Ordered` is the limit for distant regions: it leaves the twin out, and
is reciprocal because it reads each pair in one order whichever way round it is given.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, Pairs
from krr_tf.kernels.base import (
    Kernel,
    Rule,
    blocks,
    densities,
    describe,
    rules,
    squared_distances,
    stationary,
    tabulate,
    waves,
)
from krr_tf.kernels.channels import Channels, are_plain, places_of
from krr_tf.runtime import Tensor, device_graph, graph, in_steps, merged, tf
from krr_tf.solvers.operators import Kronecker, Operator, apply, diagonal, matrix, of_one_kind
from krr_tf.solvers.paired import on_pairs

_STRIP = 384  # pairs
_AT_ONCE = 16  # sets of weights, to which a kernel of waves is applied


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


def either_way(kernel: Kernel, layout: Layout, field_on: Callable[[Layout], Tensor]) -> Tensor:
    """[B, T, L, M] or [B, T, n, 1] on a `batched` layout, with each pair as `kernel` reads it."""
    if not isinstance(kernel, OneWay):
        return field_on(layout)
    if (paired := isinstance(layout, Pairs)) and are_plain(*layout):
        keep = in_order(kernel, *layout)[..., None]
        return field_on(Pairs(tf.where(keep, *layout), tf.where(keep, *layout.swapped())))
    sources, receivers = map(places_of, layout)
    forward = in_order(kernel, sources[:, :, None], tf.expand_dims(receivers, 1 + paired))[:, None]
    straight, back = field_on(layout), tf.identity if paired else tf.linalg.matrix_transpose
    return tf.cond(
        tf.reduce_all(forward),
        lambda: straight,
        lambda: tf.where(forward, straight, back(field_on(layout.swapped()))),
    )


def batched(layout: Layout) -> Any:
    """With positions [1 or B, P, 3]."""
    return type(layout)(
        *(x if isinstance(x, Channels) or len(x.shape) == 3 else x[None] for x in layout)
    )


# All graphs share one trace of each of these, for each kernel.
_waves = device_graph(waves)


@device_graph
def _blocks(kernel: Kernel, wavenumbers: Tensor, left: Any, right: Any) -> tuple[Any, ...]:
    return tuple(map(of_one_kind, blocks(kernel, wavenumbers, left, right)))


def waves_of(kernel: Kernel, wavenumbers: Tensor, layout: Layout) -> Any:
    """The `waves` of a tabulated kernel on the sources and the receivers of a `layout`."""
    inner = kernel.kernel if isinstance(kernel, OneWay) else kernel
    return _waves(inner, wavenumbers, batched(Grid(*layout)))


def operator(kernel: Kernel, wavenumbers: Tensor, left: Layout, right: Any = None) -> Operator:
    """From a grid's `waves_of` on the `right`, by default its own, to the positions on the `left`.

    For a `OneWay` kernel, the pairs of both must be `in_order`.
    """
    own = waves_of(kernel, wavenumbers, left)
    right = own if right is None else right
    if isinstance(kernel, OneWay):
        return Operator(_blocks(kernel.kernel, wavenumbers, own, right))
    sides = own, waves_of(kernel, wavenumbers, left.swapped())
    return Operator(*(_blocks(kernel, wavenumbers, x, right) for x in sides))


@device_graph
def between(kernel: Kernel, wavenumbers: Tensor, left: Layout, right: Layout | None) -> Operator:
    """`operator` between two grids or two lists of pairs, or with no `right` on one of them."""
    found = operator(kernel, wavenumbers, left, right and waves_of(kernel, wavenumbers, right))
    return on_pairs(found) if isinstance(left, Pairs) else found


def gram_operator(kernel: Kernel, wavenumbers: np.ndarray, layout: Layout) -> Operator:
    """From a layout to itself. Of pairs only the lower triangle is made, in strips."""
    if isinstance(layout, Grid):
        return between(kernel, wavenumbers, layout, None)
    count, strips = len(layout.sources), []
    for start in range(0, count, _STRIP):
        left, right = (layout.take(slice(first, start + _STRIP)) for first in (start, 0))
        (block,) = between(kernel, wavenumbers, left, right).straight
        strips.append(tf.pad(block.sources, [(0, 0), (0, 0), (0, count - len(right.sources))]))
    return Operator((block._replace(sources=tf.concat(strips, 1)),))


class Tabulated(NamedTuple):
    """A kernel that is ready for use, and the sizes that decide how much of it fits in memory."""

    kernel: Kernel
    power: float  # between a pair and itself, but for its twin: 1/2, unless it was scaled
    waves: int  # numbers that stand for one position
    beams: int  # numbers that stand for one field; 0 if its blocks are Kronecker products


def tabulated(kernel: Kernel) -> Tabulated:
    kernel, power, *sizes = _tabulated(kernel, Grid(*np.zeros((2, 1, 3))), np.ones(1))
    return Tabulated(kernel, power.item(), *map(int, sizes))


@graph
def _tabulated(kernel: Kernel, pair: Grid, k: Tensor) -> tuple[Any, ...]:
    kernel = tabulate(kernel)
    own = Operator(operator(stationary(kernel), k, pair).straight)
    sizes = [tf.size(x) for x in tf.nest.flatten(waves_of(kernel, k, pair))]
    beams = [2 * tf.size(x.weights) for x in own.straight if not isinstance(x, Kronecker)]
    return kernel, diagonal(own), tf.reduce_max(sizes), tf.reduce_sum([0, *beams])


def weight_views(kernel: Kernel, directions: np.ndarray) -> dict[str, np.ndarray]:
    """`densities`, run eagerly: they are drawn too seldom to repay tracing."""
    views = densities(*tf.nest.map_structure(tf.constant, (kernel, directions)))
    return {name: view.numpy() for name, view in views.items()}


def field(kernel: Kernel, wavenumbers: Tensor, left: Layout, right: Any, weights: Tensor) -> Tensor:
    """Fields [B, T, L, M] or [B, T, n, 1] of `weights` [B, T, L', M'] with the waves `right`."""
    return either_way(
        kernel, batched(left), lambda x: _field(kernel, wavenumbers, x, right, weights)
    )


@graph
def _field(
    kernel: Kernel, wavenumbers: Tensor, left: Layout, right: Any, weights: Tensor
) -> Tensor:
    found, paired = operator(kernel, wavenumbers, left, right), isinstance(left, Pairs)
    if all(isinstance(block, Kronecker) for block in found.straight):
        return apply(found, weights, paired)

    def part(some: slice) -> Tensor:
        return tf.transpose(apply(found, weights[:, some], paired), [1, 0, 2, 3])

    parts = in_steps(part, tf.shape(weights)[1], _AT_ONCE, weights.dtype)
    return tf.transpose(parts, [1, 0, 2, 3])


@graph
def kernel_rows(
    kernel: Kernel, wavenumbers: Tensor, left: Grid, right: Layout
) -> tuple[Tensor, ...]:
    """A kernel between each pair of `left` and itself [B, L, M], and `right` [B, L M, N']."""

    def rows(grid: Layout) -> Tensor:
        sizes = [tf.shape(places_of(side))[1] for side in grid]
        if isinstance(right, Pairs):
            grid = Pairs(tf.repeat(grid[0], sizes[1], 1), tf.tile(grid[1], [1, sizes[0], 1]))
        values = tf.linalg.matrix_transpose(matrix(between(kernel, wavenumbers, grid, right)))
        return tf.reshape(values, [tf.size(wavenumbers), -1, *sizes])

    own = diagonal(between(kernel, wavenumbers, left, None))
    return own, tf.linalg.matrix_transpose(merged(either_way(kernel, batched(left), rows), 2))
