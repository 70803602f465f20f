"""The derivatives of spherical waves, as `channels` defines them.

For a wave f_0(k |x|) with x = r - r', those of order n at r and of order n' at r' are

    sum over l of i^(l + n - n') f_l(k |x|) (2l + 1) mean over u of Y(u) Y'(u) P_l(u . x / |x|),

where l runs from |n - n'| to n + n' in steps of two. A diffuse field has f = j, and a source h.
"""

from collections.abc import Callable, Iterator
from functools import cache
from math import factorial

import numpy as np
from scipy.special import factorial2

from krr_tf.acoustics.geometry import rings
from krr_tf.acoustics.harmonics import harmonics, orders_of
from krr_tf.runtime import Tensor, as_complex, by_parts, merged, phasor, squared_magnitude, tf

Orders = tuple[int, int]  # N and N'

_BOOST = 4.0  # the most by which a near source's higher orders exceed those of a distant one
LEAST_PHASE = 1e-3  # k d: below it a source's high orders would overflow, and no room has sound


def bessel_ratios(
    square: Tensor, order: int, start: Callable[[Tensor], tuple[Tensor, Tensor]], scale: Tensor = 1
) -> Tensor:
    """`scale` j_l(x) / x^l [..., `order` + 1], which is an entire function of x's `square`.

    `start` gives `scale` cos x and `scale` j_0(x). The recurrence from those is stable for |x| > l,
    and the series takes its place below that.
    """
    sizes, orders = squared_magnitude(square), np.arange(order + 1)
    large = tf.where(sizes < 1, tf.ones_like(square), square)
    rising = list(start(large))
    for n in range(order):
        rising.append(((2 * n + 1) * rising[-1] - rising[-2]) / large)
    small = tf.where(sizes < (order + 1) ** 4, square, tf.zeros_like(square))
    powers = [scale * tf.ones_like(square)]
    for _ in range(9 + 5 * order // 4):
        powers.append(powers[-1] * small)
    terms = [
        (-0.5) ** t / factorial(t) / factorial2(2 * (orders + t) + 1) for t in range(len(powers))
    ]
    series = tf.tensordot(tf.stack(powers, -1), tf.constant(np.array(terms), square.dtype), 1)
    return tf.where(sizes[..., None] < (orders + 1.0) ** 4, series, tf.stack(rising[1:], -1))


@cache
def _quadrature(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions [Q, 3] and weights [Q] that are exact for a product of two of this `order`."""
    directions, weights = rings(2 * order)
    weights, directions = weights.repeat(directions.shape[1]), directions.reshape(-1, 3)
    return np.r_[directions, -directions], np.tile(weights, 2) / (2 * weights.sum())


def zonal(x: Tensor, order: int) -> Iterator[Tensor]:
    """(2l + 1) |x|^l P_l(u . x / |x|) [..., Q] for each l. `x` [..., 3] may be complex."""
    along = tf.tensordot(x, tf.constant(_quadrature(order)[0].T, x.dtype), 1)
    before, now, square = 0.0, tf.ones_like(along), tf.reduce_sum(x * x, -1, keepdims=True)
    for n in range(order + 1):
        yield (2 * n + 1) * now
        before, now = now, ((2 * n + 1) * along * now - n * square * before) / (n + 1)


def moments(values: Tensor, orders: Orders) -> Tensor:
    """The mean [..., C, C'] of Y Y' times real `values` [..., Q], on the directions of `zonal`."""
    if orders[0] > orders[1]:
        return tf.linalg.matrix_transpose(moments(values, orders[::-1]))
    directions, weights = _quadrature(sum(orders))
    first, second = (harmonics(directions, x) for x in orders)
    return tf.tensordot(tf.expand_dims(values, -2) * (first * weights), second.T, 1)


def _translated(radial: Tensor, x: Tensor, orders: Orders) -> Tensor:
    """That sum [B, ..., C, C'], of `radial` f_l / |x|^l [B, ..., L] at `x` [1 or B, ..., 3]."""
    if not all(orders):  # it then has one term
        n = orders_of(sum(orders))
        shapes = harmonics(-x if orders[0] else x, sum(orders), -1)
        values = tf.gather(radial, n, axis=-1) * tf.cast(shapes, radial.dtype)
        return tf.expand_dims(values, -1 if orders[0] else -2)
    each, n, m = np.ix_(np.arange(sum(orders) + 1), *map(orders_of, orders))
    signs = (1j ** (each + n - m)).real.round() * (abs(n - m) <= each) * (each <= n + m)
    shapes = moments(tf.stack(list(zonal(x, sum(orders))), -2), orders) * signs
    values = by_parts(lambda y: y @ merged(shapes, -2), tf.expand_dims(radial, -2), -2)
    return tf.reshape(values, tf.concat([tf.shape(radial)[:-1], signs.shape[1:]], 0))


def _as_batch(wavenumbers: Tensor, x: Tensor) -> Tensor:
    return tf.reshape(wavenumbers, [-1] + [1] * (len(x.shape) - 2))


def diffuse_waves(wavenumbers: Tensor, x: Tensor, orders: Orders) -> Tensor:
    """The derivatives [B, ..., C, C'] of j_0(k |x|), at `x` [1 or B, ..., 3]."""

    def start(square: Tensor) -> tuple[Tensor, Tensor]:
        size = tf.sqrt(square)
        return tf.cos(size), tf.sin(size) / size

    k = _as_batch(wavenumbers, x)
    radial = bessel_ratios(k * k * tf.reduce_sum(x * x, -1), sum(orders), start)
    return _translated(radial * k[..., None] ** np.arange(sum(orders) + 1.0), x, orders)


def near_field(phases: Tensor, order: int) -> Tensor:
    """F_l = h_l / (i^l h_0) [..., `order` + 1] at k d = `phases`: a source over a plane wave."""
    step = tf.complex(0 * phases, -1 / tf.maximum(phases, LEAST_PHASE))
    found = [tf.ones_like(step)] * 2
    for n in range(order):
        found.append(found[-2] + (2 * n + 1) * step * found[-1])
    return tf.stack(found[1:], -1)


def near_field_gains(phases: Tensor, order: int, distant: bool = False) -> Tensor:
    """[..., C], for a device at k d = `phases` [...] from the other.

    F has no bound at low frequencies. With the gain (1 + ((|F|^2 - 1) / G^2)^2)^(-1/4) it levels
    off at G. The gain 1 / F makes the source a `distant` one.
    """
    growth = near_field(phases, order)
    excess = (squared_magnitude(growth) - 1) / _BOOST**2
    gains = 1 / growth if distant else as_complex(tf.math.rsqrt(tf.sqrt(1 + excess * excess)))
    return tf.gather(gains, orders_of(order), axis=-1)


def point_waves(wavenumbers: Tensor, x: Tensor, orders: Orders) -> Tensor:
    """The derivatives [B, ..., C, C'] of exp(-ikd) / (4 pi d), at `x` [1 or B, ..., 3]."""
    distance = tf.norm(x, axis=-1)
    phases, order = _as_batch(wavenumbers, x) * distance, sum(orders)
    wave = (phasor(-phases) * as_complex(1 / (4 * np.pi * distance)))[..., None]
    if not order:
        return wave[..., None]
    radial = wave * near_field(phases, order) * 1j ** np.arange(order + 1)
    return _translated(radial, x / distance[..., None], orders)
