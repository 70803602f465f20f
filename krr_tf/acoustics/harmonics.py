"""Real spherical harmonics as AmbiX has them: ACN order, SN3D, x ahead, y to the left, z up."""

from math import factorial, sqrt
from typing import Any

import numpy as np

from krr_tf.runtime import Tensor, tf


def orders_of(order: int) -> np.ndarray:
    """The order n [C] of each of the C = (`order` + 1)^2 channels."""
    return np.sqrt(np.arange((order + 1) ** 2)).astype(int)


def harmonics(directions: Any, order: int, axis: int = 0) -> Any:
    """|x|^n Y_nm [C, ...] at vectors x [..., 3], an array or a tensor. C may be another `axis`.

    Y_nm = sqrt((2 - [m = 0]) (n - |m|)! / (n + |m|)!) P_n^|m|(z) cos(m azimuth), or with
    sin(|m| azimuth) for m < 0. P has no Condon-Shortley sign.
    """
    x, y, z = (directions[..., i] for i in range(3))
    square = x * x + y * y + z * z
    channels: list[Any] = [None] * (order + 1) ** 2
    cosine, sine, lowest = 1 + 0 * x, 0 * x, 1.0  # (x + iy)^m, and P_m^m without that factor
    for m in range(order + 1):
        before, legendre = 0.0, lowest
        for n in range(m, order + 1):
            scaled = legendre * sqrt((2 - (m == 0)) * factorial(n - m) / factorial(n + m))
            channels[n * n + n - m], channels[n * n + n + m] = scaled * sine, scaled * cosine
            following = ((2 * n + 1) * z * legendre - (n + m) * square * before) / (n + 1 - m)
            before, legendre = legendre, following
        cosine, sine, lowest = x * cosine - y * sine, x * sine + y * cosine, lowest * (2 * m + 1)
    return (np.stack if isinstance(directions, np.ndarray) else tf.stack)(channels, axis)


def turned(channels: Tensor, order: int, yaw: Tensor) -> Tensor:
    """`channels` [n or 1, C, K] for n listeners who have turned anticlockwise by `yaw` radians.

    B_nm becomes cos(m yaw) B_nm + sin(m yaw) B_n,-m.
    """
    n = orders_of(order)
    m = np.arange(len(n)) - n * n - n
    angles = yaw[:, None, None] * m[:, None]
    cosines, sines = (tf.cast(f(angles), channels.dtype) for f in (tf.cos, tf.sin))
    return cosines * channels + sines * tf.gather(channels, n * n + n - m, axis=1)
