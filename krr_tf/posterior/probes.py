"""Where the variance is averaged: the measured positions often lie on a region's surface."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import Grid, sample_hull, sample_region, span
from krr_tf.acoustics.subsets import evenly, spread

_NEW, _MEASURED = 32, 8  # probe positions of each kind
_DRAWS = 16
_WIDEST = 0.85  # of the largest distance from a measured position


class Probes(NamedTuple):
    """Random sums over positions in the regions, whose mean error is that of the positions."""

    grid: Grid  # on each side the new positions come first, then some measured ones
    draws: np.ndarray  # [B, L, M]
    kinds: np.ndarray  # [B], the `Place` of each


def draw_probes(grid: Grid, seed: int) -> Probes:
    rng = np.random.default_rng(seed)
    new = [_new_positions(side, rng) for side in grid]
    whole = Grid(*(np.r_[x, y[spread(y, _MEASURED)]] for x, y in zip(new, grid, strict=True)))
    (a, b), (c, d) = ((slice(len(x)), slice(len(x), None)) for x in new)
    # A large set has many degrees of freedom in each draw, and a costly solve.
    pairs, blocks = len(grid.sources) * len(grid.receivers), ((a, c), (b, c), (a, d))
    kinds = np.repeat(range(3), (6, 5, 5) if pairs <= 600 else (3, 1, 1) if pairs <= 20_000 else 1)
    draws = np.zeros((len(kinds), *map(len, whole)), complex)
    for draw, kind in zip(draws, kinds, strict=True):
        own = draw[blocks[kind]]
        own[:] = np.exp(2j * np.pi * rng.random(own.shape)) / np.sqrt(own.size)
    return Probes(whole, draws, kinds)


def probes_on(grid: Grid, place: int, seed: int) -> Probes:
    """Over the pairs of `grid`, or as many as a region has, counted as this `Place`."""
    some, rng = (
        grid.take(*(evenly(np.arange(len(side)), _NEW) for side in grid)),
        np.random.default_rng(seed),
    )
    draws = np.exp(2j * np.pi * rng.random((_DRAWS, *map(len, some))))
    return Probes(some, draws / np.sqrt(draws[0].size), np.full(_DRAWS, place))


def _new_positions(positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """All over a solid region. On a line or a plane, where the gaps between positions are widest.

    There the error is next to nothing at a position and all in the gaps, so its mean would flatter.
    """
    if len(span(positions)) in (0, 3):
        return sample_region(positions, _NEW, rng)
    pool = sample_hull(positions, 64 * _NEW, rng)
    distances = KDTree(positions).query(pool)[0]
    return rng.choice(pool[distances >= _WIDEST * distances.max()], _NEW)
