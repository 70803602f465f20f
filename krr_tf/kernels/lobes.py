"""The plane-wave integral of a von Mises-Fisher lobe, in closed form.

The mean over the sphere of exp(beta (u.v - 1)) exp(i u.x), a lobe whose peak is 1, is
exp(-beta) j0(eta) with eta^2 = z.z and z = x - i beta v.
"""

import numpy as np

from krr_tf.acoustics.harmonics import orders_of
from krr_tf.kernels.base import lags
from krr_tf.kernels.channels import Side, are_plain, channels_of, mixed_both
from krr_tf.kernels.spherical import bessel_ratios, moments, zonal
from krr_tf.runtime import Tensor, as_complex, by_parts, tf


def lobe_correlation(
    phase_lag: Tensor, directions: Tensor, concentrations: Tensor
) -> tuple[Tensor, Tensor]:
    """Real and imaginary parts [..., D] of that mean.

    `phase_lag` x is [..., 3], `directions` v are [D, 3] and `concentrations` beta are [D].
    """
    beta = concentrations
    x = tf.reduce_sum(tf.square(phase_lag), -1, keepdims=True) - beta**2  # eta^2 = x + iy
    y = tf.matmul(phase_lag, -2 * beta[:, None] * directions, transpose_b=True)

    # j0(sqrt(z)) is entire in z, but the root has no derivative at 0: use the series there.
    near = x * x + y * y < 1e-8
    decay = tf.exp(-beta)
    series = decay * (1 - x / 6 + (x * x - y * y) / 120), decay * y * (x / 60 - 1 / 6)
    _, (real, imaginary) = _sines(tf.where(near, tf.ones_like(x), x), y, beta)
    return tf.where(near, series[0], real), tf.where(near, series[1], imaginary)


def _sines(x: Tensor, y: Tensor, beta: Tensor) -> tuple[tuple[Tensor, Tensor], ...]:
    """The parts of exp(-beta) cos(eta) and of exp(-beta) j0(eta), for eta^2 = `x` + i `y`.

    The arithmetic is real because TensorFlow has no complex square root on a GPU.
    """
    size = tf.sqrt(x * x + y * y)
    positive = x >= 0
    large = tf.sqrt(0.5 * (size + tf.where(positive, x, -x)))
    small = 0.5 * y / large
    p, q = tf.where(positive, large, small), tf.where(positive, small, large)  # eta = p + iq

    rising, falling = tf.exp(q - beta), tf.exp(-q - beta)  # |q| <= beta, so neither overflows
    sine, cosine, even, odd = tf.sin(p), tf.cos(p), rising + falling, rising - falling
    a, b, half = sine * even, cosine * odd, 0.5 / size
    ratio = (a * p + b * q) * half, (b * p - a * q) * half
    return (0.5 * cosine * even, -0.5 * sine * odd), ratio


def lobes_between(
    wavenumbers: Tensor, left: Side, right: Side, lobes: tuple[Tensor, ...], even: bool = False
) -> Tensor:
    """The correlation [B, M, M'] under a sum of `lobes`: directions [D, 3], peaks [D] and beta [D].

    If `even`, half of each lies in the opposite direction, which makes it real for plain positions.
    """
    (directions, peaks, beta), sides = lobes, tuple(map(channels_of, (left, right)))
    x = lags(wavenumbers, *(side.centres for side in sides))
    if are_plain(left, right):
        parts = lobe_correlation(tf.reshape(x, [-1, 3]), directions, beta)[: 2 - even]
        sums = [tf.reshape(tf.linalg.matvec(part, peaks), tf.shape(x)[:-1]) for part in parts]
        return sums[0] if even else tf.complex(*sums)

    def start(square: Tensor) -> tuple[Tensor, Tensor]:
        cosine, ratio = _sines(tf.math.real(square), tf.math.imag(square), beta)
        return tf.complex(*cosine), tf.complex(*ratio)

    orders = sides[0].order, sides[1].order
    z = as_complex(x[..., None, :]) - 1j * as_complex(beta[:, None] * directions)
    radial = bessel_ratios(tf.reduce_sum(z * z, -1), sum(orders), start, as_complex(tf.exp(-beta)))
    radial *= as_complex(peaks)[:, None] * 1j ** np.arange(sum(orders) + 1)
    terms = enumerate(zonal(z, sum(orders)))
    values = tf.add_n([tf.matmul(radial[..., n : n + 1], y, transpose_a=True) for n, y in terms])
    values = by_parts(lambda y: moments(y, orders), values[..., 0, :], 0)
    values *= 1j ** np.subtract.outer(*map(orders_of, orders))
    return mixed_both(sides[0], sides[1], tf.math.real(values) if even else values)
