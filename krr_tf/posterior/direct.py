"""The mean of the model: the direct path, with a gain and perhaps a directivity of its own.

Real loudspeakers and microphones depend on direction. A quadrupole is the lowest order of that
which is reciprocal. Its five amounts have a Gaussian prior, and the gain has none.
"""

from inspect import unwrap
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Layout, offsets_of
from krr_tf.kernels.base import Kernel, reflected
from krr_tf.kernels.walls import Walls
from krr_tf.runtime import Tensor, as_complex, graph, tf


@graph
def mean_terms(kernel: Kernel, wavenumber: Tensor, layout: Layout) -> Tensor:
    """The `direct_terms` [L, M, 10] or [N, 1, 10], and in the first any reflections of `kernel`."""
    terms = unwrap(direct_terms)(wavenumber, offsets_of(layout))
    if (more := reflected(kernel, wavenumber, layout)) is None:
        return terms
    return terms + tf.pad(more[..., None], [[0, 0], [0, 0], [0, 9]])


@graph
def direct_terms(wavenumber: Tensor, offsets: Tensor) -> Tensor:
    """The terms [..., 10] of the direct sound at `offsets` x = r - s [..., 3] of length d:

        exp(-ikd) / (4 pi d) (gain + x' Q x ((kd)^2 - 3 ikd - 3) / d^4)

    The first is for a unit gain, and the rest for the entries of Q. For a Q with no trace the sum
    solves the Helmholtz equation. It is even in x, and so reciprocal.
    """
    distance = tf.norm(offsets, axis=-1, keepdims=True)
    phase = wavenumber * distance
    products = tf.concat([offsets * offsets[..., i : i + 1] for i in range(3)], -1) / distance**4
    lobes = as_complex(products) * tf.complex(phase**2 - 3, -3 * phase)
    wave = tf.complex(tf.cos(phase), -tf.sin(phase)) / as_complex(4 * np.pi * distance)
    return wave * tf.concat([tf.ones_like(wave), lobes], -1)


class Basis(NamedTuple):
    """The fields that the mean sums: none, the direct path, or that and five quadrupoles."""

    fields: np.ndarray  # [P, L, M], 0 where nothing was measured
    coefficients: np.ndarray  # [P, 10], of the `direct_terms` in each
    precisions: np.ndarray  # [P], of the prior on each one's amount


def direct_basis(
    wavenumber: float,
    layout: Layout,
    measured: np.ndarray,
    directivity: float | None,
    kernel: Kernel = None,
) -> Basis:
    """`directivity` is the quadrupoles' variance over the kernel's, or None for no direct path."""
    if directivity is None:
        return Basis(np.zeros((0, *measured.shape)), np.zeros((0, 10)), np.zeros(0))
    terms = (
        mean_terms(kernel if isinstance(kernel, Walls) else None, float(wavenumber), layout)
        * measured[..., None]
    )
    coefficients, precisions = np.eye(1, 10), np.zeros(1)
    if directivity:
        quadrupoles = np.c_[np.zeros(5), _traceless().reshape(5, 9)]
        power = np.sum(np.abs(terms @ quadrupoles.T) ** 2) / measured.sum()
        coefficients = np.r_[coefficients, quadrupoles / np.sqrt(power)]
        precisions = np.r_[precisions, np.full(5, 1 / directivity)]
    return Basis(np.moveaxis(terms @ coefficients.T, -1, 0), coefficients, precisions)


def _traceless() -> np.ndarray:
    """An orthogonal basis [5, 3, 3] of the symmetric matrices with no trace."""
    tensors = np.zeros((5, 3, 3))
    tensors[0], tensors[1] = np.diag([1, -1, 0]), np.diag([1, 1, -2]) / np.sqrt(3)
    for tensor, (i, j) in zip(tensors[2:], [(0, 1), (0, 2), (1, 2)], strict=True):
        tensor[i, j] = tensor[j, i] = 1
    return tensors


def inner_products(fields: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """u* A v [B, C] for `fields` u [B, L, M] and the `duals` A v [C, L, M]."""
    return np.tensordot(fields.conj(), duals, ((1, 2), (1, 2)))
