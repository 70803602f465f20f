"""Where the variance is averaged: the measured positions often lie on a region's surface."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import Grid, sample_hull, sample_region, span
from krr_tf.acoustics.groups import regions_of
from krr_tf.acoustics.polar import Polars
from krr_tf.acoustics.subsets import evenly, spread

_NEW, _MEASURED = 32, 8  # probe positions of each kind
_DRAWS = 16
_WIDEST = 0.85  # of the largest distance from a measured position


class Probes(NamedTuple):
    """Random sums over positions in the regions, whose mean error is that of the positions."""

    grid: Grid  # on each side the new positions come first, then some measured ones
    draws: np.ndarray  # [B, L, M]
    kinds: np.ndarray  # [B], the `Place` of each; after those come the zones
    polars: Polars = Polars()


def draw_probes(
    grid: Grid, seed: int, earlier: bool = False, polars: Polars | None = None
) -> Probes:
    """For each `Place`, and then for a new receiver in each zone, if there are several.

    A stored model's figures are means over these, so they are part of the format. Before format 5,
    or if `earlier`, a side was one wide region. Loudspeakers with `polars` are turned as measured
    ones were, and all is heard as pressure.
    """
    rng = np.random.default_rng(seed)
    zones = [
        [
            _new_positions(side[own], len(own) / len(side), rng, earlier)
            for own in ([np.arange(len(side))] if earlier else regions_of(side))
        ]
        for side in grid
    ]
    new = [np.vstack(x) for x in zones]
    (turned, heard), rows = polars or Polars(), spread(grid.sources, _MEASURED)
    centres = grid.receivers + (heard.offsets if heard else 0)
    whole = Grid(
        np.r_[new[0], grid.sources[rows]], np.r_[new[1], centres[spread(centres, _MEASURED)]]
    )
    turned = turned and turned.take(np.r_[np.arange(len(new[0])) % len(grid.sources), rows])
    (a, b), (c, d) = ((slice(len(x)), slice(len(x), None)) for x in new)
    # A large set has many degrees of freedom in each draw, and a costly solve.
    pairs, blocks = len(grid.sources) * len(grid.receivers), [(a, c), (b, c), (a, d)]
    counts = [6, 5, 5] if pairs <= 600 else [3, 1, 1] if pairs <= 20_000 else [1, 1, 1]
    if len(zones[1]) > 1:
        blocks += [(b, slice(*x)) for x in pairwise(np.cumsum([0, *map(len, zones[1])]))]
        counts += counts[1:2] * len(zones[1])
    kinds = np.repeat(range(len(counts)), counts)
    draws = np.zeros((len(kinds), *map(len, whole)), complex)
    for draw, kind in zip(draws, kinds, strict=True):
        own = draw[blocks[kind]]
        own[:] = np.exp(2j * np.pi * rng.random(own.shape)) / np.sqrt(own.size)
    return Probes(whole, draws, kinds, Polars(turned))


def probes_on(grid: Grid, place: int, seed: int, polars: Polars | None = None) -> Probes:
    """Over the pairs of `grid`, or as many as a region has, counted as this `Place`."""
    rng, chosen = np.random.default_rng(seed), [evenly(np.arange(len(x)), _NEW) for x in grid]
    both = polars or Polars()
    if heard := both.receivers:  # even steps might meet one channel only
        chosen[1] = rng.permutation(len(heard.shapes))[:_NEW]
    some = grid.take(*chosen)
    draws = np.exp(2j * np.pi * rng.random((_DRAWS, *map(len, some))))
    return Probes(some, draws / np.sqrt(draws[0].size), np.full(_DRAWS, place), both.take(*chosen))


def _new_positions(
    positions: np.ndarray, share: float, rng: np.random.Generator, wide: bool
) -> np.ndarray:
    """In one zone, which has this `share` of its side: all over a solid one, or in the widest gaps.

    On a line or a plane the error is next to nothing at a position and all in the gaps, so its mean
    would flatter.
    """
    count = round(_NEW * np.sqrt(share)) or 1
    if len(span(positions)) in (0, 3):
        return sample_region(positions, count, rng, wide)
    pool = sample_hull(positions, 64 * count, rng)
    distances = KDTree(positions).query(pool)[0]
    return rng.choice(pool[distances >= _WIDEST * distances.max()], count)
