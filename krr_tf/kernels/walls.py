"""The kernel of a box whose walls are known: the field at low frequencies is a few of its modes.

Two points correlate as the sum over one's images of reflection^order j0(k distance). That is a
mean, over one octant of directions u, of a product over the three axes. With q = k u along an axis
of length L, y from its middle and w = reflection exp(-iqL), each factor is in proportion to

    cos(qy) cos(qy') / |1 - w|^2 + sin(qy) sin(qy') / |1 + w|^2.

The mean of the model is the source's images, beside the direct path and under the same gain.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, Pairs
from krr_tf.acoustics.harmonics import harmonics, orders_of
from krr_tf.kernels.base import blocks, densities, describe, reflected, stationary, waves
from krr_tf.kernels.channels import Side, channels_of, mixed
from krr_tf.kernels.direct import bounded_waves, ends_of, heard
from krr_tf.kernels.uniform import Uniform
from krr_tf.runtime import Tensor, as_complex, in_steps, merged, tf
from krr_tf.solvers.operators import Block, Kronecker, alike

STEPS = 24  # of height and of azimuth in the octant
_ORDER = 10  # of the mean's images. At a reflection of 0.7 the rest have a thousandth of the power
_AT_ONCE = 128  # images


class Walls(NamedTuple):
    """k0 = c(r, r') c(s, s'), where c(x, x) has a mean of 1 over the box."""

    box: Tensor  # [3, 2], m: the lowest and the highest x, y and z
    reflection: Tensor  # [], of the pressure at every wall, from 0 to below 1


def _octant() -> tuple[np.ndarray, np.ndarray]:
    """Directions [Q, 3] and their weights [Q]."""
    heights, weights = (x[STEPS:] for x in np.polynomial.legendre.leggauss(2 * STEPS))
    azimuths, ring = (np.arange(STEPS) + 0.5) * np.pi / 2 / STEPS, np.sqrt(1 - heights**2)[:, None]
    parts = ring * np.cos(azimuths), ring * np.sin(azimuths), heights[:, None]
    return np.stack(np.broadcast_arrays(*parts), -1).reshape(-1, 3), weights.repeat(STEPS) / STEPS


def _mirrored(flips: Tensor, order: int) -> Tensor:
    """The sign [n, C] that each harmonic takes, if the axes are multiplied by `flips` [n, 3]."""
    anywhere = np.array([0.61, 0.37, 0.83])
    return harmonics(flips * anywhere, order, -1) / harmonics(anywhere, order)


@waves.register
def _(kernel: Walls, wavenumbers: Tensor, grid: Grid) -> tuple[Tensor, ...]:
    """[B, P, 8 Q] for each side, whose inner products are c."""
    (directions, weights), rho = _octant(), kernel.reflection
    q, lengths = wavenumbers[:, None, None] * directions.T, kernel.box[:, 1:] - kernel.box[:, :1]
    even, odd = (1 / (1 + rho**2 + x * 2 * rho * tf.cos(q * lengths)) for x in (-1, 1))
    sinc = tf.sin(q * lengths + 1e-9) / (q * lengths + 1e-9)
    means = weights * tf.reduce_prod((even + odd + (even - odd) * sinc) / 2, 1, keepdims=True)
    sizes = tf.sqrt(weights / tf.reduce_sum(means, 2, keepdims=True))[:, None]

    def standing(given: Side) -> Tensor:
        # A derivative turns the phase by a quarter along each axis in which its harmonic is odd.
        own = channels_of(given)
        odd_in = _mirrored(1 - 2 * np.eye(3), own.order).T < 0
        phases = q[:, None] * (own.centres - tf.reduce_mean(kernel.box, 1))[..., None]
        phases = merged(phases[:, :, None] + np.pi / 2 * odd_in[..., None], 1)
        both = (tf.sqrt(x)[:, None] * f(phases) for x, f in [(even, tf.cos), (odd, tf.sin)])
        x, y, z = tf.unstack(tf.stack(list(both), 2), 3, axis=3)
        for side in (y, sizes * z):
            x = merged(x[:, :, :, None] * side[:, :, None], 2)
        signs = (-1.0) ** ((orders_of(own.order) - odd_in.sum(1)) // 2)
        gains = np.tile(signs[:, None] * harmonics(directions, own.order), 8)
        return mixed(own, tf.reshape(x, [tf.shape(x)[0], -1, *gains.shape]) * gains)

    return tuple(map(standing, grid))


@blocks.register
def _(kernel: Walls, wavenumbers: Tensor, left: Any, right: Any) -> tuple[Block, ...]:
    sides = zip(left, right, strict=True)
    return (Kronecker(*(tf.matmul(*alike(x), adjoint_b=True) for x in sides)),)


@reflected.register
def _(kernel: Walls, wavenumbers: Tensor, layout: Layout) -> Tensor:
    cells = np.array([*product(range(-_ORDER, _ORDER + 1), repeat=3)], float)
    cells = tf.constant(cells[np.isin(np.abs(cells).sum(1), range(1, _ORDER + 1))])
    centres, sides = ends_of(layout)
    sources, receivers = (x - tf.reduce_mean(kernel.box, 1) for x in centres)
    orders = sides[1].order, sides[0].order
    receivers = receivers[:, :, None] if isinstance(layout, Pairs) else receivers[:, None]
    lengths = kernel.box[:, 1] - kernel.box[:, 0]

    def summed(some: slice) -> Tensor:
        flips, walls = 1 - 2 * (cells[some] % 2), tf.reduce_sum(tf.abs(cells[some]), 1)
        images = flips * sources[:, :, None] + cells[some] * lengths
        if any(orders):
            gains = (kernel.reflection**walls)[:, None] * _mirrored(flips, orders[1])
            each = bounded_waves(wavenumbers, receivers[..., None, :] - images[:, :, None], orders)
            return tf.reduce_sum(each * as_complex(gains[:, None]), 3)[None]
        squares = (
            tf.reduce_sum(receivers**2, 3)[..., None] + tf.reduce_sum(images**2, 3)[:, :, None]
        )
        squares -= 2 * tf.matmul(receivers, images, transpose_b=True)
        distances = tf.sqrt(tf.maximum(squares, 1e-4))
        # Within one turn, single precision is good to -130 dB and several times as quick.
        turns = tf.reshape(wavenumbers / (2 * np.pi), [-1, 1, 1, 1]) * distances
        phases = tf.cast(2 * np.pi * (tf.floor(turns) - turns), tf.float32)
        sizes = kernel.reflection**walls / (4 * np.pi * distances)
        parts = (tf.reduce_sum(sizes * tf.cast(x(phases), tf.float64), 3) for x in (tf.cos, tf.sin))
        return tf.complex(*parts)[None]

    step = max(_AT_ONCE // (sum(orders) + 1) ** 2, 1)
    parts = in_steps(summed, cells.shape[0], step, tf.complex128)
    if any(orders):
        whole = tf.reduce_sum(tf.ensure_shape(parts, [None] * 6), 0)
        return heard(layout, whole[..., None])[..., 0]
    return tf.reduce_sum(tf.ensure_shape(parts, [None] * 4), 0)


@stationary.register
def _(kernel: Walls) -> Uniform:
    return Uniform()


@densities.register
def _(kernel: Walls, directions: Tensor) -> dict[str, Tensor]:
    return densities(Uniform(), directions)


@describe.register
def _(kernel: Walls) -> dict[str, Any]:
    return {"reflection": kernel.reflection}
