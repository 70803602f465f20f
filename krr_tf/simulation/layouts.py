"""Where simulated loudspeakers and microphones stand, in a region of radius one."""

import math

import numpy as np

from krr_tf.acoustics.designs import GOLDEN_ANGLE, spiral, t_design

# How many axes each layout spans: a line lies along x, and a plane is horizontal.
DIMENSIONS = {"shells": 3, "ball": 3, "plane": 2, "line": 1}

_INNER_RADIUS = 0.95
_OUTER_SHARE = 25 / 41  # of the positions, as in the paper's two layers
_LARGEST_DESIGN = 100  # points; larger ones take seconds to compute


def array_positions(layout: str, count: int, rng: np.random.Generator) -> np.ndarray:
    """The positions [count, 3] of a measuring array. A single one is at the centre."""
    if layout == "ball" or count == 1:
        return uniform_positions(layout, count, rng)
    if layout == "line":
        return np.outer(np.linspace(-1, 1, count), [1.0, 0.0, 0.0])
    if layout == "plane":
        index = np.arange(count)
        disc = np.sqrt((index + 0.5) / (count - 0.5)) * np.exp(1j * GOLDEN_ANGLE * index)
        return np.stack([disc.real, disc.imag, np.zeros(count)], axis=1)
    outer = max(2, round(count * _OUTER_SHARE))
    # Inverted, the inner layer does not put its first point right under that of the outer one.
    return np.concatenate([_layer(outer), -_INNER_RADIUS * _layer(count - outer)])


def uniform_positions(layout: str, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random positions [count, 3] in the ball, disc or segment. A single one is at the centre."""
    positions = np.zeros((count, 3))
    if count > 1:
        axes = DIMENSIONS[layout]
        # A sphere of two more dimensions projects onto a ball with uniform density.
        sphere = rng.standard_normal((count, axes + 2))
        positions[:, :axes] = sphere[:, :axes] / np.linalg.norm(sphere, axis=1, keepdims=True)
    return positions


def round_the_middle(count: int, room: np.ndarray) -> np.ndarray:
    """The centres [count, 3] of zones, on a level ellipse that is two fifths of the room's size."""
    return _ellipse(count, 0.2 * room * (count > 1), -0.06 * room[2])


def along_walls(count: int, room: np.ndarray) -> np.ndarray:
    """Loudspeakers [count, 3], on a level ellipse that comes within a tenth of the room's size."""
    return _ellipse(count, 0.4 * room, 0.04 * room[2])


def _ellipse(count: int, radii: np.ndarray, height: float) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count + 0.3  # off the room's planes of symmetry
    return np.c_[radii[0] * np.cos(angles), radii[1] * np.sin(angles), np.full(count, height)]


def _layer(count: int) -> np.ndarray:
    root = math.isqrt(count)
    return t_design(root - 1) if 0 < count == root**2 <= _LARGEST_DESIGN else spiral(count)
