"""The polar patterns of microphones and loudspeakers.

A channel weights the plane wave from the direction u by

    g(u, k) = sum over n and m of gain_n(k) shape_nm Y_nm(u),

and a loudspeaker the wave that it sends that way. All else follows from that, for every device.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from krr_tf.acoustics.geometry import Grid, spiral
from krr_tf.acoustics.harmonics import harmonics, orders_of


class Polar(NamedTuple):
    """The n channels of one side. Each has a position of its own, which stands for it in all that
    is geometry: for an Ambisonic one, that is a point of the region round its microphone."""

    shapes: np.ndarray  # [n, C], in the room's frame
    offsets: np.ndarray  # [n, 3], m, from that position to the centre of the pattern
    stations: np.ndarray  # [n], the same number for those that were measured in one place
    knots: np.ndarray  # [K], rising wavenumbers
    gains: np.ndarray  # [K, N + 1], complex, at those

    @property
    def order(self) -> int:
        return self.gains.shape[1] - 1

    @property
    def axes(self) -> np.ndarray:
        """[n, 3], where the shapes are the `harmonics` of an axis."""
        return self.shapes[:, [3, 1, 2]]

    def take(self, some: Any) -> "Polar":
        return Polar(self.shapes[some], self.offsets[some], self.stations[some], *self[3:])

    def gains_at(self, wavenumbers: np.ndarray) -> np.ndarray:
        """[B, N + 1]."""
        return np.transpose([np.interp(wavenumbers, self.knots, x) for x in self.gains.T])

    def at(self, wavenumbers: np.ndarray) -> np.ndarray:
        """The amounts [B, n, C] of the harmonics."""
        n = orders_of(self.order)
        return self.gains_at(wavenumbers)[:, None, n] * self.shapes[:, : len(n)]

    def powers(self, wavenumbers: np.ndarray) -> np.ndarray:
        """[B, n], in a diffuse field whose pressure has a power of 1."""
        return np.abs(self.at(wavenumbers)) ** 2 @ (1 / (2 * orders_of(self.order) + 1))


class Polars(NamedTuple):
    """Of both sides; None for one that is omnidirectional."""

    sources: Polar | None = None
    receivers: Polar | None = None

    def take(self, sources: Any, receivers: Any) -> "Polars":
        return Polars(*(x and x.take(y) for x, y in zip(self, (sources, receivers), strict=True)))


class Rig(NamedTuple):
    """The channels of a set that has devices with patterns."""

    grid: Grid
    polars: Polars


def frames_of(angles: np.ndarray) -> np.ndarray:
    """The axes [n, 3, 3] of devices, one a column: ahead, to the left and up.

    `angles` [n, 3] are degrees. Yaw is anticlockwise from +x, seen from above; pitch then lifts the
    front, and roll the left side.
    """
    return Rotation.from_euler("ZYX", angles * [1, -1, 1], degrees=True).as_matrix()


def angles_of(frames: np.ndarray) -> np.ndarray:
    """The inverse of `frames_of`. For a device that points up or down, the roll is 0."""
    (x, y, z), left, up = frames.transpose(2, 1, 0)
    upright = np.hypot(x, y) < 1e-9
    yaw = np.where(upright, np.arctan2(-left[0], left[1]), np.arctan2(y, x))
    roll = np.where(upright, 0, np.arctan2(left[2], up[2]))
    return np.degrees([yaw, np.arctan2(z, np.hypot(x, y)), roll]).T + 0.0


def angles_along(axes: np.ndarray) -> np.ndarray:
    """Degrees [n, 3] of devices that point along `axes` [n, 3], with no roll."""
    x, y, z = axes.T
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), 0 * z]).T


def in_room(order: int, frames: np.ndarray) -> np.ndarray:
    """The shapes [n, C, C] of the harmonics of devices with these `frames` [n, 3, 3]."""
    directions = spiral(4 * (order + 1) ** 2)
    inverse = np.linalg.pinv(harmonics(directions, order))
    return harmonics(directions @ frames, order).swapaxes(0, 1) @ inverse
