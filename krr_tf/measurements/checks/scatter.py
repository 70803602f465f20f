"""Positions that a tracker or a robot reports anew at each take, a little off each time."""

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import gaps
from krr_tf.acoustics.groups import connected

# Links of at most this many metres join a cloud, whose root mean square radius is at most
# 1 / _ISOLATION of that. Points 5 mm apart have a radius of 2.5 mm or more, so they never are one.
_REACHES = (0.006, 0.004, 0.003, 0.002, 0.0014)
_ISOLATION = 2.6
_WIDER = 2.5  # times: clouds that still do not refine an array
_LINKS = 16  # a position; enough to connect a cloud of any size
_CLOSE = 0.004  # m: nearer than the steps of any scan for audible sound


def clouds(positions: np.ndarray) -> np.ndarray:
    """For each of `positions` [n, d], the first of the small and isolated cloud that it is in.

    Scatter affects most positions of an array. A few that are close by chance are no clouds.
    """
    distinct, back = np.unique(positions, axis=0, return_inverse=True)
    best = own = np.arange(len(distinct))
    tree = KDTree(distinct)
    if np.isfinite(tree.query(distinct, [2], distance_upper_bound=_REACHES[0])[0]).mean() > 0.5:
        lengths, ends = tree.query(distinct, _LINKS + 1, distance_upper_bound=_REACHES[0])
        for reach in _REACHES:
            labels = connected(ends, lengths <= reach)
            tight = _in_clouds(distinct, labels, reach / _ISOLATION)
            # The shorter reaches are for clouds on a fine grid, and need more behind them.
            if tight.mean() > (0.5 if reach == _REACHES[0] else 0.8):
                found = np.where(tight, len(own) + labels, own)
                best = min(best, found, key=lambda x: len(np.unique(x)))
    _, first, cloud = np.unique(best[back.ravel()], return_index=True, return_inverse=True)
    return first[cloud]


def stations(places: np.ndarray) -> np.ndarray:
    """One of `places` [n, 3] for each cloud, be it too wide to be gathered without asking."""
    found = places[np.unique(clouds(places))]
    steps = gaps(found)
    if np.median(steps) < 1.25 * _CLOSE:
        wide = np.unique(clouds(places / _WIDER))
        # One patch is a fine scan, and so are even steps.
        if len(wide) > 1 and np.ptp(np.quantile(steps, [0.1, 0.9])) > np.median(steps) / 2:
            return places[wide]
    return found


def scatter_warnings(role: str, places: np.ndarray, measured: np.ndarray) -> list[str]:
    """A warning if distinct `places` [n, 3] seem repeats; `measured` [L, M] is of all pairs."""
    if len(places) < 2:
        return []
    count, nearest = len(stations(places)), np.median(gaps(places))
    # Still wider scatter forms no clear clouds, but it too leaves most of the grid empty.
    if count == len(places) and (nearest > _CLOSE or measured.mean() > 0.25):
        return []
    seem = f"only {count} place{'s' * (count > 1)}" if count < len(places) else "fewer places"
    return [
        f"the {len(places)} {role} positions seem to be {seem}, read from a tracker at each take: "
        f"neighbours are {nearest * 1e3:.2g} mm apart, and are kept apart. If they are repeats, "
        "give them the same coordinates."
    ]


def _in_clouds(points: np.ndarray, labels: np.ndarray, widest: float) -> np.ndarray:
    """Whether [n] the group that each point has by its `labels` [n] is a cloud."""
    sizes = np.bincount(labels)
    centres = np.column_stack([np.bincount(labels, axis) for axis in points.T]) / sizes[:, None]
    radii = np.sqrt(np.bincount(labels, np.sum((points - centres[labels]) ** 2, axis=1)) / sizes)
    tight = (sizes > 1) & (radii <= widest)
    if tight.sum() >= 4:  # they show the scatter, and so what a cloud can reach by chance
        tight = (sizes > 1) & (radii <= max(widest, 1.9 * np.median(radii[tight])))
    return tight[labels]
