"""The mean of the model: the direct path, with a gain and perhaps a directivity of its own.

Real loudspeakers and microphones depend on direction. A quadrupole is the lowest order of that
which is reciprocal. Its five amounts have a Gaussian prior, and the gain has none.
"""

import numpy as np

from krr_tf.acoustics.free_field import monopole
from krr_tf.acoustics.geometry import Layout, offsets_of, spiral
from krr_tf.acoustics.harmonics import harmonics
from krr_tf.kernels.base import Kernel, reflected
from krr_tf.kernels.channels import are_plain
from krr_tf.kernels.direct import direct_path, ends_of, heard
from krr_tf.kernels.reciprocity import batched
from krr_tf.kernels.spherical import LEAST_PHASE, near_field_gains, point_waves
from krr_tf.kernels.walls import Walls
from krr_tf.runtime import (
    Tensor,
    as_complex,
    device_graph,
    graph,
    merged,
    phasor,
    squared_magnitude,
    tf,
)
from krr_tf.solvers.gaussian import Mean

_direct_path = graph(direct_path)


def direct_paths(wavenumbers: np.ndarray, layout: Layout) -> np.ndarray:
    """[B, L, M] or [B, N, 1]."""
    if are_plain(*layout):  # which is not worth a trace
        return np.stack([monopole(k, offsets_of(layout)) for k in wavenumbers])
    return _direct_path(wavenumbers, batched(layout))


@graph
def direct_terms(wavenumbers: Tensor, layout: Layout, distant: bool = False) -> Tensor:
    """The terms [B, L, M, 10] of the direct sound, for x = r - s of length d on a `batched` layout:

        exp(-ikd) / (4 pi d) (gain + x' Q x ((kd)^2 - 3 ikd - 3) / d^4)

    The first is for a unit gain, and the rest for the entries of Q. For a Q with no trace the sum
    solves the Helmholtz equation. It is even in x, and so reciprocal. A loudspeaker that has a
    pattern has no Q.
    """
    if not are_plain(layout.sources):
        return tf.pad(direct_path(wavenumbers, layout, distant)[..., None], [[0, 0]] * 3 + [[0, 9]])
    centres, (_, receivers) = ends_of(layout)
    offsets, k = offsets_of(centres), tf.reshape(wavenumbers, [-1, 1, 1, 1])
    distance = tf.norm(offsets, axis=-1, keepdims=True)
    phase = k * distance
    if receivers.order:  # Q is then the source's derivatives of the second order
        waves = point_waves(wavenumbers, offsets, (receivers.order, 2))
        waves *= near_field_gains(phase[..., 0], receivers.order, distant)[..., None]
        squares = as_complex((tf.maximum(phase, LEAST_PHASE) / distance) ** 2)[..., None]
        lobes = -squares * tf.tensordot(waves[..., 4:], _as_harmonics() + 0j, 1)
        return heard(layout, tf.concat([waves[..., :1], lobes], -1)[..., None, :])
    products = merged(offsets[..., None] * offsets[..., None, :], -2) / distance**4
    lobes = as_complex(products) * tf.complex(phase * phase - 3, -3 * phase)
    wave = phasor(-phase) / as_complex(4 * np.pi * distance)
    return wave * tf.concat([tf.ones_like(wave), lobes], -1)


def _as_harmonics() -> np.ndarray:
    """[5, 9]: the amounts of the second order's harmonics in u u', less its trace."""
    u = spiral(16)
    products = (u[:, :, None] * u[:, None] - np.eye(3) / 3).reshape(-1, 9)
    return np.linalg.lstsq(harmonics(u, 2)[4:].T, products)[0]


def direct_mean(
    kernel: Kernel,
    wavenumbers: np.ndarray,
    layout: Layout,
    measured: Tensor,
    variance: float | None,
) -> tuple[Mean, Tensor]:
    """On the pairs `measured` [B, L, M], and the `direct_terms` [B, P, 10] in each of its fields.

    `variance` is that of the quadrupoles over the kernel's, or None for no direct path. The first
    term includes any reflections of `kernel`.
    """
    terms, precisions = np.eye(1, 10), np.zeros(1)
    if variance:
        terms = np.r_[terms, np.c_[np.zeros(5), _traceless().reshape(5, 9)]]
        precisions = np.r_[precisions, np.full(5, 1 / variance)]
    if variance is None:  # a source may then stand on a receiver
        count = len(measured)
        nothing = np.zeros((count, 1, *measured.shape[1:]), complex)
        return Mean(nothing, np.ones((count, 1))), np.zeros((count, 1, 10), complex)
    reflecting = kernel if isinstance(kernel, Walls) else None
    return _mean(reflecting, wavenumbers, batched(layout), measured, terms, precisions)


@device_graph
def _mean(
    kernel: Kernel, k: Tensor, layout: Layout, measured: Tensor, terms: Tensor, precisions: Tensor
) -> tuple[Mean, Tensor]:
    mask, whole = tf.cast(measured, tf.float64), direct_terms(k, layout)
    if (more := reflected(kernel, k, layout)) is not None:
        whole += tf.pad(more[..., None], [[0, 0]] * 3 + [[0, 9]])
    fields = tf.einsum("blmt,pt->bplm", whole, as_complex(terms)) * as_complex(mask[:, None])
    # The quadrupoles together have a mean power of 1.
    power = tf.reduce_sum(squared_magnitude(fields[:, 1:]), (1, 2, 3)) / tf.reduce_sum(mask, (1, 2))
    sizes = as_complex(tf.where(precisions > 0, tf.math.rsqrt(power)[:, None], 1))[..., None]
    mean = Mean(fields * sizes[..., None], precisions + 0 * k[:, None])
    return mean, sizes * as_complex(terms)


def _traceless() -> np.ndarray:
    """An orthogonal basis [5, 3, 3] of the symmetric matrices with no trace."""
    tensors = np.zeros((5, 3, 3))
    tensors[0], tensors[1] = np.diag([1, -1, 0]), np.diag([1, 1, -2]) / np.sqrt(3)
    for tensor, (i, j) in zip(tensors[2:], [(0, 1), (0, 2), (1, 2)], strict=True):
        tensor[i, j] = tensor[j, i] = 1
    return tensors
