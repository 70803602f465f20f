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
from krr_tf.kernels.base import blocks, densities, describe, moved, reflected, stationary
from krr_tf.kernels.uniform import Uniform
from krr_tf.runtime import Tensor, tf
from krr_tf.solvers.operators import Block, Kronecker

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


@blocks.register
def _(kernel: Walls, wavenumber: Tensor, left: Grid, right: Grid) -> tuple[Block, ...]:
    (directions, weights), rho = _octant(), kernel.reflection
    q, lengths = wavenumber * directions, kernel.box[:, 1] - kernel.box[:, 0]
    even, odd = (1 / (1 + rho**2 + x * 2 * rho * tf.cos(q * lengths)) for x in (-1, 1))
    sinc = tf.sin(q * lengths + 1e-9) / (q * lengths + 1e-9)
    mean = tf.reduce_sum(weights * tf.reduce_prod((even + odd + (even - odd) * sinc) / 2, 1))

    def modes(positions: Tensor) -> Tensor:
        """[P, 8 Q], whose inner products are c."""
        phases = q * (positions - tf.reduce_mean(kernel.box, 1))[:, None]
        both = tf.stack([tf.sqrt(even) * tf.cos(phases), tf.sqrt(odd) * tf.sin(phases)], 1)
        x, y, z = tf.unstack(both, 3, axis=3)
        z *= tf.sqrt(weights / mean)
        return tf.reshape(
            x[:, :, None, None] * y[:, None, :, None] * z[:, None, None], [-1, 8 * STEPS**2]
        )

    sides = zip(left, right, strict=True)
    return (Kronecker(*(tf.matmul(modes(a), modes(b), transpose_b=True) for a, b in sides)),)


@reflected.register
def _(kernel: Walls, wavenumber: Tensor, layout: Layout) -> Tensor:
    cells = np.array([*product(range(-_ORDER, _ORDER + 1), repeat=3)], float)
    cells = tf.constant(cells[np.isin(np.abs(cells).sum(1), range(1, _ORDER + 1))])
    sources, receivers = (x - tf.reduce_mean(kernel.box, 1) for x in layout)
    receivers = receivers[:, None] if isinstance(layout, Pairs) else receivers[None]

    def add(start: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
        some = cells[start : start + _AT_ONCE]
        images = (1 - 2 * (some % 2)) * sources[:, None] + some * (
            kernel.box[:, 1] - kernel.box[:, 0]
        )
        squares = tf.reduce_sum(receivers**2, 2)[..., None] + tf.reduce_sum(images**2, 2)[:, None]
        squares -= 2 * tf.matmul(receivers, images, transpose_b=True)
        distances = tf.sqrt(tf.maximum(squares, 1e-4))
        # Within one turn, single precision is good to -130 dB and several times as quick.
        turns = wavenumber / (2 * np.pi) * distances
        phases = tf.cast(2 * np.pi * (turns - tf.floor(turns)), tf.float32)
        sizes = kernel.reflection ** tf.reduce_sum(tf.abs(some), 1) / (4 * np.pi * distances)
        parts = (tf.reduce_sum(sizes * tf.cast(x(phases), tf.float64), 2) for x in (tf.cos, tf.sin))
        return start + _AT_ONCE, tf.ensure_shape(
            total + tf.math.conj(tf.complex(*parts)), [None] * 2
        )

    first = 0, tf.zeros([tf.shape(sources)[0], tf.shape(receivers)[1]], tf.complex128)
    return tf.while_loop(lambda x, _: x < cells.shape[0], add, first, parallel_iterations=1)[1]


@moved.register
def _(kernel: Walls, origin: Tensor) -> Walls:
    return kernel._replace(box=kernel.box - origin[:, None])


@stationary.register
def _(kernel: Walls) -> Uniform:
    return Uniform()


@densities.register
def _(kernel: Walls, directions: Tensor) -> dict[str, Tensor]:
    return densities(Uniform(), directions)


@describe.register
def _(kernel: Walls) -> dict[str, Any]:
    return {"reflection": kernel.reflection}
