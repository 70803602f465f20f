"""The plane-wave integral of a von Mises-Fisher lobe, in closed form."""

from krr_tf.runtime import Tensor, tf


def lobe_correlation(
    phase_lag: Tensor, directions: Tensor, concentrations: Tensor
) -> tuple[Tensor, Tensor]:
    """Real and imaginary parts [..., D] of exp(-beta) j0(eta(x - i beta v)).

    That is the mean over the sphere of exp(beta (u.v - 1)) exp(i u.x): a lobe whose peak is 1.
    `phase_lag` x is [..., 3], `directions` v are [D, 3] and `concentrations` beta are [D].
    The arithmetic is real because TensorFlow has no complex square root on a GPU.
    """
    beta = concentrations
    x = tf.reduce_sum(tf.square(phase_lag), -1, keepdims=True) - beta**2  # eta^2 = x + iy
    y = tf.matmul(phase_lag, -2 * beta[:, None] * directions, transpose_b=True)

    # j0(sqrt(z)) is entire in z, but the root has no derivative at 0: use the series there.
    near = x * x + y * y < 1e-8
    decay = tf.exp(-beta)
    series = decay * (1 - x / 6 + (x * x - y * y) / 120), decay * y * (x / 60 - 1 / 6)
    x = tf.where(near, tf.ones_like(x), x)

    size = tf.sqrt(x * x + y * y)
    positive = x >= 0
    large = tf.sqrt(0.5 * (size + tf.where(positive, x, -x)))
    small = 0.5 * y / large
    p, q = tf.where(positive, large, small), tf.where(positive, small, large)  # eta = p + iq

    rising, falling = tf.exp(q - beta), tf.exp(-q - beta)  # |q| <= beta, so neither overflows
    a, b = tf.sin(p) * (rising + falling), tf.cos(p) * (rising - falling)
    half = 0.5 / size
    real, imaginary = (a * p + b * q) * half, (b * p - a * q) * half
    return tf.where(near, series[0], real), tf.where(near, series[1], imaginary)
