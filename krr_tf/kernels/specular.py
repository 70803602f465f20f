"""The specular kernel: a path leaves in a mirror image of the direction from which it arrives.

In the room's frame, with z the axis along which its walls stand, the weight has three parts:

- mirrors: on each surface v = -P u, P = diag(+-1, +-1, +-1), a pattern over u. With a flat
  pattern this is j0(k |(r - r') - P (s - s')|), the field of a box's image sources.
- turns: upright walls at any angle keep |u_z| = |v_z|, and turn or reflect the azimuth.
- scattered sound: a pattern over u times a pattern over v.

Every part is even in (u, v), so the kernel is real. docs/method.md has the derivation.
"""

from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, rings, spiral
from krr_tf.kernels.base import (
    Rule,
    all_fixed,
    blocks,
    densities,
    describe,
    rules,
    standing_waves,
    tabulate,
    waves,
)
from krr_tf.runtime import Tensor, tf
from krr_tf.solvers.operators import Block, Kronecker, StandingWaves, ring_correlation

MIRRORS, TURNS, SCATTERED = slice(0, 8), slice(8, 12), 12  # places in `Specular.shares`
_CENTRES = spiral(128, hemisphere=True)  # of the bumps from which patterns are made
_ANGLES = np.arange(48) * 2 * np.pi / 48  # likewise for the angle of a turn
_SHARPNESS = 100.0  # of a bump, as a concentration: about 6 degrees


class Specular(NamedTuple):
    """The parameters. Each pattern is a smooth sum of bumps, with these heights."""

    axes: Tensor  # [3, 3], one axis of the room a row, the upright one last
    shares: Tensor  # [13], of the power: 8 mirrors, 4 kinds of turn, scattered sound
    mirrors: Tensor  # [8, C], over arrivals
    turns: Tensor  # [4, A], over angles
    scattered: Tensor  # [2, C], over departures and over arrivals
    directions: Tensor  # [T, n, 3], quadrature in the room's frame
    quadrature: Tensor  # [T], sums to 1
    symmetry: Tensor  # [], 1 to make w(u, v) = w(v, u), as the swapped twin needs, or 0


class RingWaves(NamedTuple):
    """Standing waves that are tied within each ring, and a separable weight on all of them."""

    directions: Tensor  # [T, n, 3]
    tied: Tensor  # [2, T, n, n], as `StandingWaves.weights`
    separable: Tensor  # [2, T, n], over departures and over arrivals


def initial_specular(axes: np.ndarray, degree: float, symmetric: bool) -> Specular:
    """Flat patterns, on a quadrature of this degree."""
    shares = np.r_[np.full(8, 0.5 / 8), np.full(4, 0.2 / 4), 0.3]
    flat = (np.ones((8, len(_CENTRES))), np.ones((4, len(_ANGLES))), np.ones((2, len(_CENTRES))))
    return Specular(axes, shares, *flat, *rings(degree), np.array(float(symmetric)))


def normalised(kernel: Specular) -> Specular:
    """The kernel with shares that sum to 1 and patterns whose mean is 1."""
    mirrors, turns, scattered = (
        x / tf.reduce_mean(x, 1, keepdims=True)
        for x in (kernel.mirrors, kernel.turns, kernel.scattered)
    )
    shares = kernel.shares / tf.reduce_sum(kernel.shares)
    return kernel._replace(shares=shares, mirrors=mirrors, turns=turns, scattered=scattered)


def _patterns(heights: Tensor, directions: Tensor) -> Tensor:
    """Values [P, n] at `directions` [n, 3] of the patterns with `heights` [P, C]."""
    alignment = tf.matmul(tf.constant(_CENTRES), directions, transpose_b=True)
    bumps = tf.exp(0.5 * _SHARPNESS * (tf.square(alignment) - 1))
    return tf.matmul(heights, bumps) / tf.reduce_sum(bumps, 0)


def _turn_profiles(heights: Tensor, angles: Tensor) -> Tensor:
    """Values [P, n] at `angles` [n] of the profiles with `heights` [P, A]."""
    bumps = tf.exp(2 * _SHARPNESS * (tf.cos(tf.constant(_ANGLES)[:, None] - angles) - 1))
    return tf.matmul(heights, bumps) / tf.reduce_sum(bumps, 0)


def ring_waves(kernel: Specular) -> RingWaves:
    """The weight on the quadrature, linear in the shares and in each pattern."""
    count, n = tf.shape(kernel.directions)[0], tf.shape(kernel.directions)[1]
    heights = tf.concat([kernel.mirrors, kernel.scattered], 0)
    patterns = tf.reshape(
        _patterns(heights, tf.reshape(kernel.directions, [-1, 3])), [10, count, n]
    )
    mirrors, scattered = kernel.shares[MIRRORS, None, None] * patterns[:8], patterns[8:]
    scattered += 0.5 * kernel.symmetry * (tf.reverse(scattered, [0]) - scattered)

    # Indices a of arrivals and d of departures. Their azimuths differ by (a - d) 2 pi / n, and
    # sum to (a + d + 1) 2 pi / n. A flip of x and y, or of neither, sets the difference to pi
    # or 0; a flip of one sets the sum.
    a, size = tf.cast(tf.range(n), tf.float64), tf.cast(n, tf.float64)
    angles = tf.stack([a[:, None] - a, a[:, None] + a + 1]) * 2 * np.pi / size  # [2, n, n]
    flips = tf.cast(tf.concat([tf.cos(angles), -tf.cos(angles)], 0) > 1 - 1e-9, tf.float64)
    tied = tf.reduce_sum(tf.reshape(mirrors, [2, 4, count, n, 1]) * flips[:, None], 1)

    heights = tf.reshape(kernel.shares[TURNS, None] * kernel.turns, [2, 2, -1])
    turns = sum(_turn_profiles(heights[:, i], tf.reshape(angles[i], [-1])) for i in range(2))
    spread = scattered[1][:, :, None] * scattered[0][:, None] / size
    tied += tf.reshape(turns, [2, 1, n, n]) * spread
    tied += 0.5 * kernel.symmetry * (tf.linalg.matrix_transpose(tied) - tied)

    # tied[0] weighs cos(x - y), for an even number of floors and ceilings; tied[1] cos(x + y).
    quadrature = kernel.quadrature[:, None] / size
    separable = scattered * quadrature
    return RingWaves(
        directions=tf.matmul(kernel.directions, kernel.axes),
        tied=tf.stack([tied[0] + tied[1], tied[0] - tied[1]]) * quadrature[..., None],
        separable=tf.stack([kernel.shares[SCATTERED] * separable[0], separable[1]]),
    )


@tabulate.register
def _(kernel: Specular) -> RingWaves:
    return ring_waves(normalised(kernel))


@waves.register
def _(kernel: RingWaves, wavenumbers: Tensor, grid: Grid) -> tuple[Tensor, ...]:
    return tuple(standing_waves(wavenumbers, side, kernel.directions) for side in grid)


@blocks.register
def _(kernel: RingWaves, wavenumbers: Tensor, left: Any, right: Any) -> tuple[Block, ...]:
    scattered = map(ring_correlation, left, tf.unstack(kernel.separable, 2), right)
    return StandingWaves(kernel.tied, *left, *right), Kronecker(*scattered)


@rules.register
def _(kernel: Specular) -> Specular:
    learned = dict.fromkeys(["shares", "mirrors", "turns", "scattered"], Rule.POSITIVE)
    return all_fixed(kernel)._replace(**learned)


@densities.register
def _(kernel: Specular, directions: Tensor) -> dict[str, Tensor]:
    kernel = normalised(kernel)
    local = tf.matmul(directions, kernel.axes, transpose_b=True)
    mirrors = tf.reduce_sum(kernel.shares[MIRRORS, None] * _patterns(kernel.mirrors, local), 0)
    rest = (1 - tf.reduce_sum(kernel.shares[MIRRORS])) * _patterns(kernel.scattered, local)[1]
    return {"mirrored arrivals": mirrors, "other arrivals": rest}


@describe.register
def _(kernel: Specular) -> dict[str, Any]:
    shares = kernel.shares / kernel.shares.sum()
    return {
        "mirror_shares": shares[MIRRORS],
        "oblique_share": shares[TURNS].sum(),
        "scattered_share": shares[SCATTERED],
    }


# What `describe` would give if all sound were scattered, as it is under the uniform kernel.
DIFFUSE = {"mirror_shares": np.zeros(8), "oblique_share": 0.0, "scattered_share": 1.0}
