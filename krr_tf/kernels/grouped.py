"""The uniform kernel within each cell: one group of sources with one group of receivers.

Cells cannot predict each other, so they get no covariance at all, and each is a small problem.
"""

from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import SAME_POSITION, Grid
from krr_tf.acoustics.groups import LINK, Groups, labels_at, members
from krr_tf.kernels.base import Kernel, blocks, densities, squared_distances, waves
from krr_tf.kernels.belonging import belonging
from krr_tf.kernels.channels import places_of
from krr_tf.kernels.reciprocity import Anchored
from krr_tf.kernels.uniform import Uniform, diffuse_between
from krr_tf.runtime import Tensor, tf
from krr_tf.solvers.operators import Block, Kronecker

Labels = tuple[np.ndarray, np.ndarray]  # of the groups of sources [L] and of receivers [M]


class Grouped(NamedTuple):
    """k0 = (1 - own + own [s ~ s']) j0(k |s - s'|) j0(k |r - r'|) in a cell, and 0 across.

    [s ~ s'] is 1 for two places of one loudspeaker, and fades away from it: see `belonging`.
    """

    sources: Groups
    receivers: Groups
    own: Tensor  # [], the share of a loudspeaker's sound that another in its place would not make


def grouped_kernel(sources: Groups, receivers: Groups, own: float = 0.0) -> Anchored:
    inner = Grouped(sources, receivers, np.array(own))
    return Anchored(inner, sources.positions, receivers.positions)


def grouped_of(kernel: Kernel) -> Grouped | None:
    inner = kernel.kernel if isinstance(kernel, Anchored) else None
    return inner if isinstance(inner, Grouped) else None


def cells_of(kernel: Kernel, wavenumber: float, grid: Grid) -> Labels | None:
    """The groups of the positions of `grid`, if `kernel` has any."""
    if (grouped := grouped_of(kernel)) is None:
        return None
    sources, receivers = (labels_at(grouped[i], wavenumber, grid[i]) for i in (0, 1))
    return sources, receivers


def zones_in(cells: Grouped | None, receivers: int) -> list[np.ndarray]:
    """The indices of each zone's receivers; without `cells`, of all so many."""
    return members(cells.receivers.labels) if cells else [np.arange(receivers)]


def falls_apart(kernel: Kernel, wavenumber: float) -> bool:
    """Whether a grouped kernel has more than one cell at this frequency."""
    return any(wavenumber * groups.steps.max() > LINK for groups in kernel.kernel[:2])


def clusters(groups: Groups, positions: Tensor) -> Tensor:
    """`groups.labels` [...] of the measured position that is nearest to each of these."""
    return tf.gather(groups.labels, tf.argmin(squared_distances(positions, groups.positions), -1))


def together(groups: Groups, wavenumbers: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """[B, P, P']: 1 where two of these `clusters` [..., P] and [..., P'] are in one group, or 0."""
    places = tf.expand_dims(left, -1) * tf.shape(groups.steps, left.dtype)[0]
    steps = tf.gather(tf.reshape(groups.steps, [-1]), places + tf.expand_dims(right, -2))
    return tf.cast(tf.reshape(wavenumbers, [-1, 1, 1]) * steps <= LINK, tf.float64)


class _Placed(NamedTuple):
    grid: Grid
    clusters: tuple[Tensor, ...]  # of each side
    loudspeakers: Tensor  # the `belonging` of the sources


@waves.register
def _(kernel: Grouped, wavenumbers: Tensor, grid: Grid) -> _Placed:
    places = tuple(map(places_of, grid))
    own = belonging(places[0], kernel.sources.positions)
    return _Placed(grid, tuple(map(clusters, kernel[:2], places)), own)


@blocks.register
def _(kernel: Grouped, wavenumbers: Tensor, left: _Placed, right: _Placed) -> tuple[Block, ...]:
    shares = list(map(together, kernel[:2], [wavenumbers] * 2, left.clusters, right.clusters))
    apart = squared_distances(places_of(left.grid.sources), places_of(right.grid.sources)[:, None])
    same = tf.matmul(left.loudspeakers, right.loudspeakers, transpose_b=True)
    same = tf.maximum(same, tf.cast(apart < (SAME_POSITION / 2) ** 2, tf.float64))
    shares[0] *= 1 + kernel.own * (same - 1)
    sides = map(diffuse_between, [wavenumbers] * 2, left.grid, right.grid)
    return (Kronecker(*(x * tf.cast(y, x.dtype) for x, y in zip(sides, shares, strict=True))),)


@densities.register
def _(kernel: Grouped, directions: Tensor) -> dict[str, Tensor]:
    return densities(Uniform(), directions)
