"""The kinds of microphone, each as a `Polar`. Nothing else knows one kind from another."""

from math import isqrt
from typing import Any

import numpy as np
from scipy.special import spherical_jn, spherical_yn

from krr_tf.acoustics.geometry import spiral
from krr_tf.acoustics.groups import members, zones_of
from krr_tf.acoustics.harmonics import harmonics, orders_of
from krr_tf.acoustics.polar import Polar, in_room

CHANNELS = {  # of those that have several at a position
    "ambix": tuple(n * n for n in range(2, 9)),
    "n3d": tuple(n * n for n in range(2, 9)),
    "fuma": (4, 9, 16),
    "a-format": (4,),
}
CARDIOID, RIGID = "cardioid", "rigid-sphere"
MICROPHONES = ("omni", *CHANNELS, CARDIOID, RIGID)
REACH = 0.1  # m, a head's radius: that of the region that several channels stand for
CAPSULE_RADIUS = 0.015  # m, of a usual tetrahedral microphone
LARGEST_SPHERE = 11.0  # k times its radius, up to which `_on_sphere` has enough orders

# Front left up, front right down, back left down, back right up.
CAPSULES = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
_FUMA_ORDER = [0, 3, 1, 2, 6, 7, 5, 8, 4, 12, 13, 11, 14, 10, 15, 9]  # W X Y Z R S T U V K to Q
_FUMA_POWERS = [1 / 2, 1, 1, 1, 1, *[4 / 3] * 4, 1, *np.repeat([45 / 32, 9 / 5, 8 / 5], 2)]
_FLAT = np.array([0.0, 1.0])  # the knots of gains that do not depend on frequency


def encoding(kind: str, count: int) -> np.ndarray:
    """[`count`, `count`]: its channels from AmbiX, as far as they are coincident."""
    if kind == "a-format":
        return harmonics(CAPSULES, 1).T / 2
    if kind == "fuma":
        return np.eye(count)[_FUMA_ORDER[:count]] * np.sqrt(_FUMA_POWERS[:count])[:, None]
    return np.diag(np.sqrt(2 * orders_of(isqrt(count) - 1) + 1) ** (kind == "n3d"))


def sphere_gains(sizes: np.ndarray, order: int, rigid: bool) -> np.ndarray:
    """[K, `order` + 1], at k radius = `sizes` [K]: of the pressure on a `rigid` sphere, or else of
    a cardioid that faces outwards from an open one."""
    n, x = np.arange(order + 1), sizes.clip(1e-4)[:, None]
    if not rigid:
        return (2 * n + 1) * 1j**n * (spherical_jn(n, x) - 1j * spherical_jn(n, x, True)) / 2
    with np.errstate(over="ignore", invalid="ignore"):  # at orders far above the size
        slopes = 1j * spherical_jn(n, x, True) + spherical_yn(n, x, True)
        return np.nan_to_num((2 * n + 1) * 1j**n / (x * x * slopes))


def sphere_order(size: float) -> int:
    """Beyond which a sphere of k radius = `size` has under -35 dB of a wave."""
    return int(np.ceil(size + 2 * np.cbrt(size) + 0.5))


def _on_sphere(axes: np.ndarray, radius: float, top: float, rigid: bool) -> tuple[np.ndarray, ...]:
    """The shapes, the knots and the gains of capsules along `axes` [n, 3]."""
    knots, order = (
        np.linspace(0, max(top, 1e-3), 512),
        sphere_order(min(top * radius, LARGEST_SPHERE)),
    )
    return harmonics(axes, order).T, knots, sphere_gains(knots * radius, order, rigid)


def sphere_through(positions: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The centre and the radius of one on which five or more `positions` lie, to 5%."""
    # The centre c solves 2 p . c + constant = |p|^2.
    outward = positions - positions.mean(0)
    squares = np.sum(outward**2, 1)
    shift = np.linalg.lstsq(2 * outward, squares - squares.mean(), rcond=0.02)[0]
    radii = np.linalg.norm(outward - shift, axis=1)
    fits = len(positions) > 4 and radii.std() < 0.05 * radii.mean() < 0.075 * np.sqrt(squares.max())
    return (positions.mean(0) + shift, float(radii.mean())) if fits else None


def sphere_centres(positions: np.ndarray) -> np.ndarray | None:
    """The centre [n, 3] of each position's sphere, if each zone is one and all are as large."""
    centres = np.empty_like(positions)
    for own in members(zones_of(positions)):
        if (found := sphere_through(positions[own])) is None:
            return None
        centres[own] = found[0]
    radii = np.linalg.norm(positions - centres, axis=1)
    return centres if radii.std() < 0.05 * radii.mean() else None


def on_rigid_spheres(positions: np.ndarray, centres: np.ndarray, top: float) -> Polar:
    """Up to the wavenumber `top`."""
    radii = np.linalg.norm(outward := positions - centres, axis=1, keepdims=True)
    shapes, *gains = _on_sphere(outward / radii, radii.mean(), top, True)
    return Polar(shapes, -outward, np.arange(len(positions)), *gains)


def along_axes(axes: np.ndarray, stations: np.ndarray, gains: Any, order: int = 1) -> Polar:
    """Devices with the `gains` [N + 1] at every frequency, and room for `order`."""
    return Polar(
        harmonics(axes, order).T, 0 * axes, stations, _FLAT, np.array([gains] * 2, complex)
    )


def cardioids(axes: np.ndarray, stations: np.ndarray) -> Polar:
    """Those that share a place stand for the region round it."""
    others = np.unique(np.c_[stations, axes.round(6)], axis=0)[:, 0].astype(int)
    shared = np.bincount(others)[stations] > 1
    return along_axes(axes, stations, [0.5, 0.5])._replace(offsets=-REACH * shared[:, None] * axes)


def arrays(
    kind: str, count: int, frames: np.ndarray, stations: np.ndarray, top: float, capsules: float
) -> Polar:
    """The `count` channels of each microphone in turn. `capsules` is the radius of A-format."""
    ways = (spiral(count) if count > 4 else CAPSULES) @ frames.mT
    offsets, stations = -REACH * ways.reshape(-1, 3), stations.repeat(count)
    if kind == "a-format":
        shapes, *gains = _on_sphere(ways.reshape(-1, 3), capsules, top, False)
        return Polar(shapes, offsets, stations, *gains)
    shapes = encoding(kind, count) @ in_room(isqrt(count) - 1, frames)
    return Polar(
        shapes.reshape(-1, count), offsets, stations, _FLAT, np.ones((2, isqrt(count)), complex)
    )
