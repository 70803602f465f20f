"""Which pairs are left out together, to see how well the rest predict them.

Leaving out one pair would flatter by several dB, since its source and its receiver stay in the
data. So a fold is a whole receiver, a whole source, or one of each.
"""

from enum import IntEnum
from itertools import product

import numpy as np

from krr_tf.acoustics.geometry import Layout, Pairs
from krr_tf.acoustics.groups import members, regions_of
from krr_tf.acoustics.subsets import spread
from krr_tf.solvers.gaussian import Folds

_FEWEST = 3  # positions of a side, from which one can be left out
_SMALL = 600  # pairs, up to which it costs little to leave every position out
_RECEIVERS = 16  # that are enough even then: microphones differ less than takes do
_VALUES = 1600  # of each kind, which give a mean square to 2.5%
_CROSSINGS = 32  # folds of a source with a receiver, which give only one value each


class Place(IntEnum):
    """Which of a pair's two positions are new."""

    BOTH = 0
    RECEIVER = 1
    SOURCE = 2


def folds_of(
    layout: Layout, measured: np.ndarray, frames: int, stations: np.ndarray | None = None
) -> tuple[Folds, ...]:
    """For each `Place`, enough folds of the pairs `measured` [L, M] in so many `frames`.

    Receivers that share one of the `stations` [M] go together, if there are enough of those.
    """
    index, rng = np.arange(measured.size).reshape(measured.shape), np.random.default_rng(0)
    if isinstance(layout, Pairs):  # each has positions of its own
        some = rng.permutation(np.flatnonzero(measured))[: max(_VALUES // frames, _CROSSINGS)]
        return (Folds(some[:, None], np.int32(1)),) * len(Place)
    # What a take has of its own is alike in all its values, so only more folds show it.
    wanted = max(_SMALL**3 // measured.size**2, -(-_VALUES // frames))
    most = len(measured), max(_RECEIVERS, -(-_VALUES // frames // len(measured)))
    groups = [] if stations is None else members(stations)
    groups = [x for x in groups if len(x) == max(map(len, groups))]
    each = np.array(groups) if len(groups) >= _FEWEST else np.arange(measured.shape[1])[:, None]
    places, seen = (layout.sources, layout.receivers[each].mean(1)), measured[:, each].max(2)
    sizes = measured.shape[1], len(measured) * each.shape[1]
    rows, columns = (
        _inner(positions, own, min(-(-wanted // size), len(own), limit))
        for positions, own, size, limit in zip(places, (seen, seen.T), sizes, most, strict=True)
    )
    crossings = [(i, j) for i, j in product(rows, columns) if seen[i, j]]
    both = [
        np.r_[index[i, own], np.delete(index[i], own), np.delete(index[:, own], i, 0).ravel()]
        for i, j in rng.permutation(np.array(crossings))[: -(-_CROSSINGS // each.shape[1])]
        for own in [each[j]]
    ]
    return (
        Folds(np.array(both, int).reshape(-1, sum(sizes) - each.shape[1]), np.int32(each.shape[1])),
        Folds(index.T[each[columns]].reshape(-1, sizes[1]), np.int32(sizes[1])),
        Folds(index[rows], np.int32(sizes[0])),
    )


def _inner(positions: np.ndarray, measured: np.ndarray, count: int) -> np.ndarray:
    """About `count` of the `positions` [P, 3] that have a pair `measured` [P, P'].

    Inner ones come first: an outer one is extrapolated, which says little of the region.
    """
    live, chosen = np.flatnonzero(measured.any(1)), [np.zeros(0, int)]
    zones = [live[x] for x in regions_of(positions[live]) if len(x) >= _FEWEST] if len(live) else []
    for own in zones:
        share = -(-max(count, _FEWEST) * len(own) // sum(map(len, zones)))
        off_centre = np.linalg.norm(positions[own] - positions[own].mean(0), axis=1).round(9)
        inner = own[off_centre.argsort(kind="stable")[: max(3 * len(own) // 4, share)]]
        chosen.append(inner[spread(positions[inner], share)])
    return np.concatenate(chosen)
