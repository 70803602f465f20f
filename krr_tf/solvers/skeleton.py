"""The space that plane waves span on an array, which is small when the array is oversampled.

Any solution of the Helmholtz equation on an array follows from its values at a few of the
positions, the skeleton. So any kernel is (T_s x T_r) K (T_s x T_r)' with K on the skeletons alone,
and the cost of T grows only in proportion to the array.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr, solve_triangular
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.groups import members

_TOLERANCE = 1e-10  # the share of a diffuse field's power that a skeleton may miss at a position
_ROUNDING = 1e-14  # and the least that can be told from the rounding of some dozens of doubles


class Skeleton(NamedTuple):
    """T = basis @ lift takes a field from the skeleton to the whole array."""

    indices: np.ndarray  # [n], of the skeleton's positions
    basis: np.ndarray  # [P, n], orthonormal
    lift: np.ndarray  # [n, n]


def skeleton(positions: np.ndarray, wavenumber: float, reg: float = 1.0) -> Skeleton:
    """By pivoted Cholesky of j0(k |x - x'|), which is never formed whole for a large array.

    Weights that were solved on the whole array, with the lambda `reg`, are about the noise over
    that. What the skeleton misses of their field stays below the noise, if rounding allows.
    """
    count = len(positions)
    tolerance = np.clip(reg**2 / count, _ROUNDING, _TOLERANCE)
    rows, unexplained = np.empty((min(count, 256), count)), np.ones(count)
    chosen: list[int] = []
    while len(chosen) < count and unexplained.max() > tolerance:
        rank, pivot = len(chosen), int(unexplained.argmax())
        if rank == len(rows):
            rows = np.concatenate([rows, np.empty_like(rows[: count - rank])])
        column = diffuse_correlation(wavenumber, cdist(positions[[pivot]], positions)[0])
        column -= rows[:rank, pivot] @ rows[:rank]
        rows[rank] = column / np.sqrt(unexplained[pivot])
        unexplained -= rows[rank] ** 2
        unexplained[pivot] = 0
        chosen.append(pivot)
    rows = rows[: len(chosen)]
    basis, lift = qr(solve_triangular(rows[:, chosen], rows).T, mode="economic")
    return Skeleton(np.array(chosen), basis, lift)


def whole(count: int) -> Skeleton:
    """All of so many positions."""
    return Skeleton(np.arange(count), np.eye(count), np.eye(count))


def by_groups(positions: np.ndarray, wavenumber: float, labels: np.ndarray) -> Skeleton:
    """For a field that solves the Helmholtz equation only within each group of `labels` [P]."""
    groups = members(labels)
    parts = [skeleton(positions[own], wavenumber) for own in groups]
    return Skeleton(
        np.concatenate([own[part.indices] for own, part in zip(groups, parts, strict=True)]),
        block_diag(*(part.basis for part in parts))[np.concatenate(groups).argsort()],
        block_diag(*(part.lift for part in parts)),
    )
