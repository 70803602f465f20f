"""A line or a plane through the region that an array covers, and points on it to predict at."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from krr_tf.acoustics.geometry import span
from krr_tf.plots.style import describe_position

_ALONG_A_LINE, _FEWEST, _MOST = (96, 400), 24, 48  # points; the last two along a side of a map
_PER_WAVELENGTH = 6


class Section(NamedTuple):
    """Of d = 0, 1 or 2 dimensions. A solid region is cut by the level plane through its centre."""

    directions: np.ndarray  # [d, 3], orthonormal; a position's coordinates are its projections
    ticks: list[np.ndarray]  # the coordinates of the grid along each direction, m
    positions: np.ndarray  # [n, 3], the grid, with the last direction running fastest
    outline: np.ndarray | None  # [k, 2], the coordinates of the region's edge in a plane
    labels: list[str]  # of the coordinates
    height: float | None  # z of the cut through a solid region


def section_of(points: np.ndarray, wavelength: float) -> Section:
    """The section of the convex hull of `points` [n, 3], sampled finely enough for this wave."""
    spanned, centre = span(points), points.mean(0)
    if not len(spanned):
        return Section(spanned, [], centre[None], None, [], None)
    inside = np.linalg.norm(spanned, axis=0) > 0.9999  # the coordinate axes that lie in the span
    if inside.sum() == len(spanned):
        directions = np.eye(3)[inside][:2]
        labels = [f"{'xyz'[axis]} (m)" for axis in np.flatnonzero(inside)[:2]]
    else:
        directions = spanned
        labels = [f"Along {describe_position(direction)} (m)" for direction in directions]

    if len(directions) == 1:
        along = points @ directions[0]
        # The error rises and falls between neighbours, as the field does in half a wavelength.
        count = _PER_WAVELENGTH * max(np.ptp(along) / wavelength, len(points) / 2)
        ticks = [np.linspace(along.min(), along.max(), int(np.clip(count, *_ALONG_A_LINE)))]
        outline = None
    else:
        outline = _outline(points, spanned, directions)
        counts = np.clip(_PER_WAVELENGTH * np.ptp(outline, axis=0) / wavelength, _FEWEST, _MOST)
        ticks = list(map(np.linspace, outline.min(0), outline.max(0), counts.astype(int)))
    coordinates = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, len(directions))
    positions = centre + (coordinates - directions @ centre) @ directions
    height = float(centre[2]) if len(spanned) == 3 else None
    return Section(directions, ticks, positions, outline, labels, height)


def _outline(points: np.ndarray, spanned: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Where rays from the centre, within the plane, leave the hull."""
    centre, angles = points.mean(0), np.radians(np.arange(360))
    faces = ConvexHull((points - centre) @ spanned.T, qhull_options="QJ").equations
    # Stretching the rays with the array spreads them evenly round a narrow one.
    rays = np.c_[np.cos(angles), np.sin(angles)] * np.ptp(points @ directions.T, axis=0)
    approach = rays @ directions @ spanned.T @ faces[:, :-1].T
    reach = (-faces[:, -1] / approach.clip(1e-12)).min(1)
    return directions @ centre + reach[:, None] * rays
