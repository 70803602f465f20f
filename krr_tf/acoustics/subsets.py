"""A few positions, or indices, that stand for many."""

import numpy as np

from krr_tf.acoustics.geometry import gaps

_LONGEST_SIDE = 96  # positions


def spread(points: np.ndarray, count: int) -> np.ndarray:
    """Sorted indices of `count` points, each as far as can be from those chosen before it."""
    if count >= len(points):
        return np.arange(len(points))
    distance = np.linalg.norm(points - points.mean(0), axis=1)
    chosen: list[int] = []
    for _ in range(count):
        # Rounding makes ties in a regular array fall the same way in any frame.
        chosen.append(int(distance.round(9).argmax()))
        to_new = np.linalg.norm(points - points[chosen[-1]], axis=1)
        distance = np.minimum(distance, to_new) if len(chosen) > 1 else to_new
    return np.sort(chosen)


def patch(points: np.ndarray, count: int, spacing: float) -> np.ndarray:
    """Indices of `count` points over the widest central patch that they sample at `spacing`."""
    nearest = np.linalg.norm(points - points.mean(0), axis=1).round(9).argsort(kind="stable")
    size = len(points)
    while size > count:
        chosen = nearest[spread(points[nearest[:size]], count)]
        if np.median(gaps(points[chosen])) <= spacing:
            return np.sort(chosen)
        size = size * 2 // 3
    return np.sort(nearest[:count])


def evenly(indices: np.ndarray, count: int, ends: bool = False) -> np.ndarray:
    """At most `count` of `indices`: from the middles of equal parts, or from end to end."""
    middles = (np.arange(count) + 0.5) / count * len(indices)
    places = np.linspace(len(indices) - 1, 0, count).round() if ends else middles
    return np.unique(indices[places.astype(int)])


def some_pairs(among: np.ndarray, count: int) -> np.ndarray:
    """Rows and columns [2, n] of at most `count` of the pairs `among` [L, M], by a fixed draw."""
    return np.random.default_rng(0).permutation(np.argwhere(among))[:count].T


def subset_sizes(sources: int, receivers: int, pairs: int) -> tuple[int, int]:
    """The most even numbers of sources and receivers that make at most `pairs` pairs."""
    fewer = min(sources, receivers, int(np.sqrt(pairs)))
    more = min(max(sources, receivers), pairs // fewer, _LONGEST_SIDE)
    return (fewer, more) if sources <= receivers else (more, fewer)
