"""What a kernel provides.

A kernel is a directional weight w(arrival, departure) in the paper's plane-wave integral

    k0(r|s, r'|s') = integral of w(u, v) exp(ik u.(r - r')) exp(ik v.(s - s')) du dv.

`reciprocity` joins k0 with its swapped twin. All is for a batch of B wavenumbers. A side of a
grid is positions [1 or B, P, 3] or the `channels` of devices, and the functions that a kernel is
built from take both: `plane_waves`, `standing_waves`, `diffuse_between` and `lobes_between`.
"""

from enum import Enum
from functools import singledispatch
from typing import Any

from krr_tf.acoustics.geometry import Grid, Layout
from krr_tf.acoustics.harmonics import harmonics, orders_of
from krr_tf.kernels.channels import Side, are_plain, mixed
from krr_tf.runtime import Tensor, as_complex, merged, phasor, tf
from krr_tf.solvers.operators import Block

Kernel = Any  # a record that is registered with the functions below


class Rule(Enum):
    """The set in which training keeps a parameter."""

    FIXED = "fixed"
    FREE = "free"
    POSITIVE = "positive"
    NON_NEGATIVE = "non-negative"
    SIMPLEX = "simplex"


@singledispatch
def waves(kernel: Kernel, wavenumbers: Tensor, grid: Grid) -> Any:
    """What `blocks` needs of one grid alone. For the measured positions it is found only once."""
    return grid


@singledispatch
def blocks(kernel: Kernel, wavenumbers: Tensor, left: Any, right: Any) -> tuple[Block, ...]:
    """k0 between the `waves` of two grids, for a kernel that `tabulate` returned."""
    raise NotImplementedError(type(kernel))


@singledispatch
def tabulate(kernel: Kernel) -> Kernel:
    """The same kernel with all the work done that depends on neither frequency nor position."""
    return kernel


@singledispatch
def rules(kernel: Kernel) -> Any:
    """A record like `kernel` with a `Rule` in place of each array."""
    return all_fixed(kernel)


@singledispatch
def densities(kernel: Kernel, directions: Tensor) -> dict[str, Tensor]:
    """Named views [n] of the weight at unit vectors [n, 3], in which the uniform weight is 1."""
    raise NotImplementedError(type(kernel))


@singledispatch
def describe(kernel: Kernel) -> dict[str, Any]:
    """The learned numbers and vectors that are worth showing, by name."""
    return {}


@singledispatch
def stationary(kernel: Kernel) -> Kernel:
    """A kernel with the same mean power that is alike everywhere."""
    return kernel


@singledispatch
def reflected(kernel: Kernel, wavenumbers: Tensor, layout: Layout) -> Tensor | None:
    """The reflections [B, L, M] or [B, N, 1] that it adds to a direct path of unit gain, if any."""
    return None


def all_fixed(kernel: Kernel) -> Any:
    return tf.nest.map_structure(lambda _: Rule.FIXED, kernel)


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """[..., P'] between positions [..., 3] and [P', 3]."""
    return tf.reduce_sum(tf.math.squared_difference(tf.expand_dims(left, -2), right), -1)


def lags(wavenumbers: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """k (x - x') [B, P, P', 3] for positions [..., P, 3] and [..., P', 3]."""
    steps = tf.expand_dims(left, -2) - tf.expand_dims(right, -3)
    return tf.reshape(wavenumbers, [-1, 1, 1, 1]) * steps


def plane_waves(wavenumbers: Tensor, side: Side, directions: Tensor) -> Tensor:
    """exp(ik u.x) [B, M, Q] along `directions` [Q, 3], as each channel picks it up."""
    along = tf.matmul(side if are_plain(side) else side.centres, directions, transpose_b=True)
    waves = phasor(tf.reshape(wavenumbers, [-1, 1, 1]) * along)
    if are_plain(side):
        return waves
    gains = as_complex(harmonics(directions, side.order)) * 1j ** orders_of(side.order)[:, None]
    return mixed(side, waves[:, :, None] * gains)


def standing_waves(wavenumbers: Tensor, side: Side, directions: Tensor) -> Tensor:
    """Cosines and then sines [B, R, M, 2 n] of k u.x, likewise, along `directions` [R, n, 3]."""
    positions = side if are_plain(side) else side.centres
    along = tf.matmul(positions[:, None], directions, transpose_b=True)
    phase = tf.reshape(wavenumbers, [-1, 1, 1, 1]) * along
    cosine, sine = tf.cos(phase), tf.sin(phase)
    if are_plain(side):
        return tf.concat([cosine, sine], -1)
    # Each order turns the phase by a quarter.
    n = orders_of(side.order)
    turned = tf.stack([tf.concat(x, -1) for x in [(cosine, sine), (-sine, cosine)]], 3)
    gains = tf.tile(harmonics(directions, side.order, 1), [1, 1, 2]) * (-1.0) ** (n // 2)[:, None]
    waves = tf.gather(turned, n % 2, axis=3) * gains[:, None]
    if side.weights is None:
        return merged(waves, 2)
    shape, waves = tf.shape(waves), mixed(side, merged(tf.transpose(waves, [0, 2, 3, 1, 4]), 3))
    return tf.transpose(tf.reshape(waves, [shape[0], -1, shape[1], shape[4]]), [0, 2, 1, 3])
