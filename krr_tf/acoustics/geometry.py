"""Directions on the sphere, and the shapes of arrays of positions."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.spatial import ConvexHull, Delaunay, cKDTree

SAME_POSITION = 1e-3  # m
WHOLLY_NEW = 1 / 3  # of a `neighbour_gap`: from here on a position counts as unmeasured

_LEBEDEV_DEGREES = (17, 19, 21, 23, 29, 35, 41)  # 25 and 27 have negative weights
_THIN = 0.3  # radians across an array, below which it has no extent that way
_FLAT = 0.02  # an array thinner than this share of its length is a plane or a line


class Grid(NamedTuple):
    """Every pair of these sources [L, 3] and receivers [M, 3]."""

    sources: Any
    receivers: Any

    def swapped(self) -> "Grid":
        return Grid(self.receivers, self.sources)

    def take(self, sources: Any, receivers: Any) -> "Grid":
        return Grid(self.sources[sources], self.receivers[receivers])


class Pairs(NamedTuple):
    """Each of these sources [N, 3] with its own receiver [N, 3]. Values on them are [N, 1]."""

    sources: Any
    receivers: Any

    def swapped(self) -> "Pairs":
        return Pairs(self.receivers, self.sources)

    def take(self, some: Any) -> "Pairs":
        return Pairs(self.sources[some], self.receivers[some])


Layout = Grid | Pairs
PairIndices = tuple[np.ndarray, np.ndarray]  # [N] of sources and [N] of receivers


def layout_of(grid: Grid, pairs: PairIndices | None) -> Layout:
    return grid if pairs is None else Pairs(*grid.take(*pairs))


def all_pairs(grid: Grid) -> Pairs:
    """In the order of the rows."""
    sources, receivers = grid
    return Pairs(np.repeat(sources, len(receivers), 0), np.tile(receivers, (len(sources), 1)))


def shape_of(layout: Layout) -> tuple[int, int]:
    """Of the values on it."""
    return len(layout.sources), len(layout.receivers) if isinstance(layout, Grid) else 1


def offsets_of(layout: Layout) -> np.ndarray:
    """From each source to its receivers: [..., L, M, 3], or [..., N, 1, 3]."""
    if isinstance(layout, Grid):
        return layout.receivers[..., None, :, :] - layout.sources[..., None, :]
    return (layout.receivers - layout.sources)[..., None, :]


def tiles(grid: Grid, side: int) -> Iterator[tuple[slice, slice]]:
    """Slices that cover a grid in blocks of at most `side` sources by `side` receivers."""
    for row, column in product(*(range(0, len(positions), side) for positions in grid)):
        yield slice(row, row + side), slice(column, column + side)


def spiral(count: int, hemisphere: bool = False) -> np.ndarray:
    """Unit vectors [count, 3] that share the sphere, or its upper half, in equal areas."""
    index = np.arange(count) + 0.5
    height = 1 - index / count * (1 if hemisphere else 2)
    azimuth = np.pi * (1 + np.sqrt(5)) * index
    ring = np.sqrt(1 - height**2)
    return np.stack([ring * np.cos(azimuth), ring * np.sin(azimuth), height], axis=1)


def lebedev(degree: float) -> tuple[np.ndarray, np.ndarray]:
    """Directions [Q, 3] and positive weights [Q] that sum to 1, of a degree from 17 to 41."""
    points, weights = scipy.integrate.lebedev_rule(
        next((d for d in _LEBEDEV_DEGREES if d >= degree), 41)
    )
    return np.ascontiguousarray(points.T), weights / weights.sum()


def rings(degree: float) -> tuple[np.ndarray, np.ndarray]:
    """Directions [T, n, 3] on T rings of the upper hemisphere, and a weight [T] for each ring.

    With their antipodes they are the Gauss-Legendre product rule of that degree.
    The azimuths are (a + 1/2) 2 pi / n, so mirrors in x and y map a ring onto itself.
    """
    count, around = int(np.ceil((degree + 1) / 4)), 2 * int(np.ceil((degree + 1) / 2))
    heights, weights = (x[count:] for x in np.polynomial.legendre.leggauss(2 * count))
    azimuths = (np.arange(around) + 0.5) * 2 * np.pi / around
    ring = np.sqrt(1 - heights**2)[:, None]
    parts = ring * np.cos(azimuths), ring * np.sin(azimuths), heights[:, None]
    return np.stack(np.broadcast_arrays(*parts), axis=-1), weights


def principal_axes(points: np.ndarray) -> np.ndarray:
    """Rows [3, 3] that turn with `points` [n, 3]. They extend farthest along the last."""
    centred = points - points.mean(0)
    axes = np.linalg.eigh(centred.T @ centred)[1].T
    return axes * np.where(axes @ centred[0] < 0, -1, 1)[:, None]


def directions_for(positions: np.ndarray, wavenumber: float, most: int) -> np.ndarray:
    """Unit vectors [Q, 3], a few for each that the array can tell apart."""
    axes = principal_axes(positions)
    reach = wavenumber * np.abs((positions - positions.mean(0)) @ axes.T).max(0)
    if reach[1] < _THIN:
        count = min(int(2 * reach[2]) + 4, most) if reach[2] > _THIN else 1
        along = (np.arange(count) + 0.5) * 2 / count - 1
        return np.outer(along, axes[2]) + np.outer(np.sqrt(1 - along**2), axes[1])
    flat = reach[0] < _THIN
    count = min(int((5 - 2 * flat) * (reach[1] + 1) * (reach[2] + 1)), most)
    return spiral(count, hemisphere=flat) @ np.roll(axes, -1, 0)


def gaps(points: np.ndarray, ranks: Sequence[int] = (1,)) -> np.ndarray:
    """The mean distance [n] to each point's neighbours of these `ranks`; infinite without them."""
    return cKDTree(points).query(points, np.add(ranks, 1))[0].mean(1)


def neighbour_gap(positions: np.ndarray, alone: float = 0.2) -> float:
    """The typical distance between neighbours, or `alone` if all stand in one place."""
    distinct = np.unique(positions.round(3), axis=0)
    ranks = [1, 2][: len(distinct) - 1]
    return float(np.median(gaps(distinct, ranks))) if ranks else alone


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12)


def radius(points: np.ndarray) -> float:
    """Distance from the centroid of `points` [n, 3] to the farthest of them."""
    return float(np.linalg.norm(points - points.mean(0), axis=1).max())


def line_between(grid: Layout) -> np.ndarray:
    """Unit vector [3] from the centre of the sources to that of the receivers; z if they meet."""
    line = grid.receivers.mean(0) - grid.sources.mean(0)
    length = np.linalg.norm(line)
    return line / length if length > 1e-9 else np.array([0.0, 0.0, 1.0])


def are_apart(grid: Layout) -> bool:
    """Whether a slab across the line between the two regions separates them."""
    line = line_between(grid)
    gap = (grid.receivers @ line).min() - (grid.sources @ line).max()
    return bool(gap > 0.1 * (radius(grid.sources) + radius(grid.receivers)))


def are_among(positions: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Whether each of `positions` [n, 3] is within a millimetre of one of `known`."""
    return cKDTree(known).query(positions)[0] < SAME_POSITION


def span(points: np.ndarray) -> np.ndarray:
    """Orthonormal directions [d, 3] in which `points` extend: none for a point, one for a line."""
    _, lengths, directions = np.linalg.svd(points - points.mean(0), full_matrices=False)
    return directions[lengths > max(_FLAT * lengths[0], 1e-9)]


def sample_hull(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` positions drawn evenly from the convex hull of `points`, be it flat or solid."""
    local, corners = _hull(points)
    if len(corners) == local.shape[1] + 1:
        cells = corners[None]
    else:
        cells = corners[Delaunay(local[corners], qhull_options="QJ").simplices]
    volumes = np.abs(np.linalg.det(local[cells[:, 1:]] - local[cells[:, :1]]))
    chosen = cells[rng.choice(len(cells), count, p=volumes / volumes.sum())]
    return np.einsum("nc,ncx->nx", rng.dirichlet(np.ones(cells.shape[1]), count), points[chosen])


def sample_region(
    points: np.ndarray, count: int, rng: np.random.Generator, wide: bool = False
) -> np.ndarray:
    """`count` positions in the region that `points` stand for; one if that is a single place.

    The hull of a few scattered points is smaller than their region, the more so the more of
    them are its corners. It is widened to match, but not beyond the median of those corners, or
    if `wide`, the farthest.
    """
    local, corners = _hull(points)
    if not local.shape[1]:
        return points[:1].copy()
    widening = min(max(1 - len(corners) / len(points), 1e-9) ** (-1 / local.shape[1]), 1.3)
    offsets = widening * (sample_hull(points, 4 * count, rng) - points.mean(0))
    rim = radius(points) if wide else np.median(np.linalg.norm(local[corners], axis=1))
    outside = np.linalg.norm(offsets, axis=1) > rim
    if not wide:
        outside &= distance_outside(points, points.mean(0) + offsets) > 0
    return points.mean(0) + offsets[outside.argsort(kind="stable")[:count]]


def _hull(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates [n, d] within the span of `points`, and the indices of their hull's corners."""
    local = (points - points.mean(0)) @ span(points).T
    if local.shape[1] > 1:
        return local, np.sort(ConvexHull(local).vertices)
    return local, np.unique([local.argmin(), local.argmax()]) if local.size else np.zeros(1, int)


def distance_outside(points: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """How far [n], at least, each of `positions` lies outside the convex hull of `points`."""
    normals = spiral(400)
    reach = (points @ normals.T).max(0)
    blocks = np.array_split(positions, len(positions) // 4096 + 1)
    return np.concatenate([(block @ normals.T - reach).max(1).clip(0) for block in blocks])


def along(path: np.ndarray) -> np.ndarray:
    """The corners [n, 3] of a path, and points between them: a centimetre apart, up to 100 m."""
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    counts = np.ceil(lengths / max(0.01, lengths.sum() / 10_000)).astype(int)
    return np.vstack([path[0], *(x[1:] for x in map(np.linspace, path, path[1:], counts + 1))])


def closest_to_origin(path: np.ndarray) -> float:
    """The least distance from the origin to the straight lines between the points [n, 3]."""
    steps = np.diff(path, axis=0, append=path[-1:])
    shares = -np.sum(path * steps, 1) / np.maximum(np.sum(steps**2, 1), np.finfo(float).tiny)
    return float(np.linalg.norm(path + shares.clip(0, 1)[:, None] * steps, axis=1).min())
