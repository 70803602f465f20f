"""The sunken sphere: little weight along the line between the regions."""

from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.base import Rule, blocks, densities, describe, rules
from krr_tf.kernels.channels import Side
from krr_tf.kernels.lobes import lobes_between
from krr_tf.kernels.uniform import diffuse_between
from krr_tf.runtime import Tensor, tf
from krr_tf.solvers.operators import Block, Kronecker, alike


class SunkenSphere(NamedTuple):
    """w = phi(u) phi(v), with 4 pi phi(u) = 1 + gamma^2 - cosh(zeta u.axis) / cosh(zeta)."""

    axis: Tensor  # [3], unit vector
    gamma: Tensor  # [], > 0
    zeta: Tensor  # [], > 0


def initial_sunken_sphere(axis: np.ndarray) -> SunkenSphere:
    return SunkenSphere(axis, gamma=np.array(0.5), zeta=np.array(5.0))


@blocks.register
def _(kernel: SunkenSphere, wavenumbers: Tensor, left: Grid, right: Grid) -> tuple[Block, ...]:
    dent = kernel.axis[None], 2 / (1 + tf.exp(-2 * kernel.zeta[None])), kernel.zeta[None]

    def correlation(*sides: Side) -> Tensor:
        even = tf.multiply(*alike([1 + kernel.gamma**2, diffuse_between(wavenumbers, *sides)]))
        return even - lobes_between(wavenumbers, sides[0], sides[1], dent, even=True)

    return (Kronecker(*map(correlation, left, right)),)


@rules.register
def _(kernel: SunkenSphere) -> SunkenSphere:
    return SunkenSphere(Rule.FIXED, Rule.POSITIVE, Rule.POSITIVE)


@densities.register
def _(kernel: SunkenSphere, directions: Tensor) -> dict[str, Tensor]:
    along, zeta = tf.linalg.matvec(directions, kernel.axis), kernel.zeta
    dent = (tf.exp(zeta * (along - 1)) + tf.exp(-zeta * (along + 1))) / (1 + tf.exp(-2 * zeta))
    return {"sunken sphere": 1 + kernel.gamma**2 - dent}


@describe.register
def _(kernel: SunkenSphere) -> dict[str, Any]:
    return {"gamma": kernel.gamma, "zeta": kernel.zeta}
