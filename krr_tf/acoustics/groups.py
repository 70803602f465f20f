"""The clusters in which positions stand: sound zones, car seats, a row of loudspeakers.

A *zone* is a cluster that stands clear of the rest, and a side's region is the union of its zones.
A *group* is what predicts each other at one frequency, so groups merge as the frequency falls.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import cophenet, single
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import squareform

from krr_tf.acoustics.geometry import neighbour_gap, radius, sample_region

# Of the usual gap between neighbours. Under one in a hundred random balls has a gap as wide.
_APART = 3.0
_FEWEST = 7  # positions: among fewer, wide gaps are common by chance
# k times the widest step within a group: a wavelength. Beyond it, two points of a diffuse field
# share under 2% of their power.
LINK = 2 * np.pi
SAME_PLACE = 1e-4  # m


def repeats(positions: np.ndarray, within: float = SAME_PLACE) -> np.ndarray:
    """For each of `positions` [n, 3], the first of its group `within` so many metres."""
    first = np.full(len(positions), -1)
    tree = KDTree(positions)
    crowded = tree.query_ball_point(positions, within, return_length=True) > 1
    for index in np.flatnonzero(crowded):
        if first[index] < 0:
            near = np.array(tree.query_ball_point(positions[index], within))
            first[near[first[near] < 0]] = index
    return np.where(first < 0, np.arange(len(positions)), first)


def share_places(positions: np.ndarray) -> bool:
    return len(set(repeats(positions))) < len(positions)


def with_angles(positions: np.ndarray, angles: np.ndarray | None) -> np.ndarray:
    """Rows that go on with any `angles` [n, 3], since a device that was turned is no repeat."""
    return positions if angles is None else np.c_[positions, angles]


def connected(ends: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Labels [n] of points that are each joined to the `near` [n, k] of their `ends` [n, k]."""
    links = np.nonzero(near)[0], ends[near]
    return _components(coo_array((near[near], links), (len(ends), len(ends))))


def linked(positions: np.ndarray, reach: float) -> np.ndarray:
    """Labels [P], from 0 in order, of the clusters that steps of at most `reach` metres join."""
    # A few neighbours join most of a dense array, without a list of all its pairs.
    lengths, ends = KDTree(positions).query(positions, 8)
    labels = connected(ends, lengths <= reach)
    return _components(_distances(positions, labels) <= reach)[labels]


def zones_of(positions: np.ndarray) -> np.ndarray:
    """Labels [P] of the zones among `positions` [P, 3]. An even array is one.

    Zones are farther apart than their neighbours are, and than their own radius.
    """
    return _zones(np.asarray(positions, float).tobytes()).copy()


@lru_cache(16)  # every band and every prediction asks for the same few
def _zones(coordinates: bytes) -> np.ndarray:
    positions = np.frombuffer(coordinates).reshape(-1, 3)
    if len(positions) < _FEWEST:
        return np.zeros(len(positions), int)
    labels = linked(positions, _APART * neighbour_gap(positions))
    while True:
        radii = np.array([radius(positions[own]) for own in members(labels)])
        joined = _components(_distances(positions, labels) <= radii)
        if joined.max() == labels.max():
            return labels
        labels = joined[labels]


def members(labels: np.ndarray) -> list[np.ndarray]:
    """The indices that have each label, in the order of the labels."""
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def regions_of(positions: np.ndarray) -> list[np.ndarray]:
    """The indices of each zone that has an inside. A position that stands alone has none."""
    zones = members(zones_of(positions))
    return [own for own in zones if len(own) > 1] or zones


def sample_zones(positions: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """About `count` positions in the union of the zones, shared out as `positions` are."""
    zones = regions_of(positions)
    shares = (-(-count * len(own) // sum(map(len, zones))) for own in zones)
    return np.vstack(
        [sample_region(positions[x], n, rng) for x, n in zip(zones, shares, strict=True)]
    )


def largest_zone(positions: np.ndarray) -> np.ndarray:
    """Its positions [n, 3]."""
    return positions[max(members(zones_of(positions)), key=len)]


class Groups(NamedTuple):
    """The groups of one side at every frequency. A new position joins the nearest measured one."""

    positions: Any  # [P, 3], m
    labels: Any  # [P], of the G clusters that are never split
    steps: Any  # [G, G], m: the widest step on the best way from one to another


def groups_of(positions: np.ndarray, labels: np.ndarray) -> Groups:
    steps = _distances(positions, labels)
    if len(steps) > 1:
        steps = squareform(cophenet(single(squareform(steps, checks=False))))
    return Groups(positions, labels, steps)


def labels_at(groups: Groups, wavenumber: float, positions: np.ndarray) -> np.ndarray:
    """Labels [n] of the groups to which `positions` [n, 3] belong at this frequency."""
    nearest = KDTree(groups.positions).query(positions)[1]
    return (wavenumber * groups.steps <= LINK).argmax(1)[groups.labels[nearest]]


def _distances(positions: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The least distance [G, G] between each two clusters."""
    result = np.full((labels.max() + 1,) * 2, np.inf)
    for row, own in zip(result, members(labels), strict=True):
        np.minimum.at(row, labels, KDTree(positions[own]).query(positions)[0])
    return result


def _components(links: Any) -> np.ndarray:
    return connected_components(coo_array(links), directed=False)[1]
