"""The Ambisonics of any wave field, from its pressure on a small sphere round the listener.

A field of plane waves exp(ik u.r) has the channels B_nm if each wave is weighted by Y_nm(u). Then

    p(r + radius v) = sum over n and m of (2n + 1) i^n j_n(k radius) B_nm Y_nm(v).

The sphere is so small that higher orders leave no trace on it. Its points come in opposite pairs,
which keeps even and odd orders apart.
"""

from functools import cache
from math import factorial, perm
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.special import factorial2

from krr_tf.acoustics.geometry import spiral
from krr_tf.runtime import Tensor, as_complex, squared_magnitude, tf
from krr_tf.spatial.harmonics import harmonics, orders_of

_ROUNDING = 1e-12  # of a predicted value: double precision, less what cancels among the weights
_MARGIN = 100.0  # a wave field's own misfit, from order N + 1, is up to the trace of order N
_WIDEST = 0.05  # m: the sphere must not hold a source
_BOOST = 4.0  # the most by which a near source's higher orders exceed those of a distant one


class Sphere(NamedTuple):
    """Q points, of which the first is the centre, and what takes their values to C channels."""

    points: Tensor  # [Q, 3], for a radius of 1
    size: Tensor  # [], k radius
    projection: Tensor  # [C + 1, Q], complex: to j_n B_nm, and last to the mean on the sphere
    orders: Tensor  # [C]
    leading: Tensor  # [C], the limit of j_n(x) / x^n
    nearness: Tensor  # [N + 1, C], complex: F_n(x) as a polynomial in 1 / x
    distant: Tensor  # [], whether the direct sound is to be a plane wave


@cache
def sphere_for(order: int, distant: bool) -> Sphere:
    n, candidates = orders_of(order), spiral(400, hemisphere=True)
    alike = harmonics(candidates, order)[n % 2 == order % 2]
    chosen = candidates[qr(alike, pivoting=True, mode="r")[1][: len(alike)]]  # spread evenly
    directions = np.r_[chosen, -chosen]
    inverse = np.linalg.pinv(harmonics(directions, order).T) / ((2 * n + 1) * 1j**n)[:, None]
    projection = np.pad(np.r_[inverse[1:], inverse[:1]], [(1, 0), (1, 0)])
    projection[0, 0] = 1
    terms = [[perm(x + j, 2 * j) / factorial(j) / 2j**j for x in n] for j in range(order + 1)]
    return Sphere(
        points=np.r_[np.zeros((1, 3)), directions],
        # Here order N + 2 leaks into order N as much as rounding does.
        size=float((_ROUNDING * factorial2(2 * order + 5)) ** (1 / (order + 2))),
        projection=projection,
        orders=n.astype(float),
        leading=1 / factorial2(2 * n + 1),
        nearness=np.array(terms),
        distant=np.bool_(distant),
    )


def radius_at(sphere: Sphere, wavenumber: Tensor) -> Tensor:
    """In metres."""
    return sphere.size / tf.maximum(wavenumber, sphere.size / _WIDEST)


def project(sphere: Sphere, values: Tensor, size: Tensor) -> Tensor:
    """Channels [B, T, P, C] from `values` [B, T, P, Q] on P spheres, whose k radius is `size` [B].

    A wave field's mean on the sphere is j_0 times its value at the centre. What is left of that
    difference shows how far the values are from such a field, by rounding or at the edge of a zone.
    An order whose trace is weaker than that, or is near the rounding, fades out.
    """
    x, n = size[:, None, None, None], sphere.orders

    def series(n: Tensor) -> Tensor:
        return 1 - x**2 / (4 * n + 6) * (1 - x**2 / (8 * n + 20) * (1 - x**2 / (12 * n + 42)))

    parts = tf.einsum("btpq,cq->btpc", values, sphere.projection)
    centre, bessel = parts[..., :1], sphere.leading * x**n * series(n)
    misfit = squared_magnitude(parts[..., -1:] - as_complex(series(0.0)) * centre)
    power = tf.reduce_mean(squared_magnitude(values), (1, 3), keepdims=True)
    doubt = tf.math.divide_no_nan(tf.reduce_mean(misfit, 1, keepdims=True), power)
    doubt = tf.where(n < n[-1], doubt, doubt / _MARGIN**2) + (_MARGIN * _ROUNDING) ** 2
    gains = bessel**3 / (bessel**4 + doubt**2)
    return parts[..., :-1] * as_complex(tf.where(n > 0, gains, 1))


def near_field_gains(sphere: Sphere, phases: Tensor, direct: bool) -> Tensor:
    """[..., C], for a listener at k distance = `phases` [...] from the source.

    A point source's order n is F_n = h_n / (i^n h_0) times a plane wave's, which has no bound at
    low frequencies. With the gain (1 + ((|F|^2 - 1) / G^2)^2)^(-1/4) it levels off at G.
    The gain 1 / F makes the `direct` sound that plane wave.
    """
    exponents = tf.range(tf.shape(sphere.nearness)[0], dtype=tf.float64)
    powers = as_complex(tf.maximum(phases[..., None], 1e-6) ** -exponents)
    growth = tf.reduce_sum(powers[..., None] * sphere.nearness, -2)
    limit = as_complex((1 + ((squared_magnitude(growth) - 1) / _BOOST**2) ** 2) ** -0.25)
    return tf.where(sphere.distant, 1 / growth, limit) if direct else limit
