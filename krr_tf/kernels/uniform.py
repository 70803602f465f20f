"""The uniform kernel: sound from all directions alike."""

from typing import NamedTuple

from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.base import blocks, densities, separable
from krr_tf.runtime import Tensor, tf
from krr_tf.solvers.operators import Block


class Uniform(NamedTuple):
    """w = 1 / (16 pi^2), so k0 = j0(k |r - r'|) j0(k |s - s'|)."""


def isotropic_correlation(phase_lag: Tensor) -> Tensor:
    """j0(|x|) [...] of `phase_lag` x [..., 3]."""
    square = tf.reduce_sum(tf.square(phase_lag), -1)
    near = square < 1e-8
    length = tf.sqrt(tf.where(near, tf.ones_like(square), square))
    return tf.where(near, 1 - square / 6, tf.sin(length) / length)


@blocks.register
def _(kernel: Uniform, wavenumbers: Tensor, left: Grid, right: Grid) -> tuple[Block, ...]:
    return separable(isotropic_correlation, wavenumbers, left, right)


@densities.register
def _(kernel: Uniform, directions: Tensor) -> dict[str, Tensor]:
    return {"uniform": tf.ones_like(directions[:, 0])}
