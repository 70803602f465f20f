"""The uniform kernel: sound from all directions alike."""

from typing import NamedTuple

from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.base import blocks, densities, lags
from krr_tf.kernels.channels import Side, are_plain, channels_of, mixed_both
from krr_tf.kernels.spherical import diffuse_waves
from krr_tf.runtime import Tensor, tf
from krr_tf.solvers.operators import Block, Kronecker


class Uniform(NamedTuple):
    """w = 1 / (16 pi^2), so k0 = j0(k |r - r'|) j0(k |s - s'|)."""


def isotropic_correlation(phase_lag: Tensor) -> Tensor:
    """j0(|x|) [...] of `phase_lag` x [..., 3]."""
    square = tf.reduce_sum(tf.square(phase_lag), -1)
    near = square < 1e-8
    length = tf.sqrt(tf.where(near, tf.ones_like(square), square))
    return tf.where(near, 1 - square / 6, tf.sin(length) / length)


def diffuse_between(wavenumbers: Tensor, left: Side, right: Side) -> Tensor:
    """The correlation [B, M, M'] of two sides in a diffuse field."""
    if are_plain(left, right):
        return isotropic_correlation(lags(wavenumbers, left, right))
    left, right = channels_of(left), channels_of(right)
    a, b = (x.centres[:1] if x.order else x.centres for x in (left, right))
    x = tf.expand_dims(a, -2) - tf.expand_dims(b, -3)
    return mixed_both(left, right, diffuse_waves(wavenumbers, x, (left.order, right.order)))


@blocks.register
def _(kernel: Uniform, wavenumbers: Tensor, left: Grid, right: Grid) -> tuple[Block, ...]:
    return (Kronecker(*map(diffuse_between, [wavenumbers] * 2, left, right)),)


@densities.register
def _(kernel: Uniform, directions: Tensor) -> dict[str, Tensor]:
    return {"uniform": tf.ones_like(directions[:, 0])}
