"""The space that plane waves span on an array, which is small when the array is oversampled.

Any solution of the Helmholtz equation on an array follows from its values at a few of the
positions, the skeleton. So any kernel is (T_s x T_r) K (T_s x T_r)' with K on the skeletons alone,
and the cost of T grows only in proportion to the array.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr, solve_triangular
from scipy.spatial.distance import cdist

from krr_tf.acoustics.groups import members
from krr_tf.solvers.operators import Factors

_TOLERANCE = 1e-10  # the share of a diffuse field's power that a skeleton may miss at a position
FEW = 128  # positions, whose correlation costs next to nothing to diagonalise


class Skeleton(NamedTuple):
    """T = basis @ lift takes a field from the skeleton to the whole array."""

    indices: np.ndarray  # [n], of the skeleton's positions
    basis: np.ndarray  # [P, n], orthonormal
    lift: np.ndarray  # [n, n]

    def turned(self, unitary: np.ndarray) -> "Skeleton":
        return Skeleton(self.indices, self.basis @ unitary, unitary.conj().T @ self.lift)


def skeleton(positions: np.ndarray, wavenumber: float) -> Skeleton:
    """By pivoted Cholesky of j0(k |x - x'|), which is never formed whole for a large array.

    `positions` [n, 6] are pairs, on which a field has the product of two such correlations.
    """
    count = len(positions)

    def correlations(chosen: slice) -> np.ndarray:
        sides = np.split(positions, positions.shape[1] // 3, 1)
        return np.prod([np.sinc(wavenumber / np.pi * cdist(x[chosen], x)) for x in sides], 0)

    if count <= FEW and np.linalg.eigvalsh(correlations(slice(None)))[0] > _TOLERANCE:
        return whole(count)
    rows, unexplained = np.empty((min(count, 256), count)), np.ones(count)
    chosen: list[int] = []
    while len(chosen) < count and unexplained.max() > _TOLERANCE:
        rank, pivot = len(chosen), int(unexplained.argmax())
        if rank == len(rows):
            rows = np.concatenate([rows, np.empty_like(rows[: count - rank])])
        column = correlations(slice(pivot, pivot + 1))[0] - rows[:rank, pivot] @ rows[:rank]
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


def overlap(measured: np.ndarray, sources: np.ndarray, receivers: np.ndarray) -> Factors:
    """Q* measured Q for the bases [L, n_s] and [M, n_r], summed over the smaller side."""
    if len(receivers) > len(sources):
        second, first, moving = overlap(measured.T, receivers, sources)
        return Factors(first, second, moving)
    first = np.stack([sources[seen].conj().T @ sources[seen] for seen in measured.T], -1)
    second = np.ascontiguousarray(receivers.conj().T[:, None] * receivers.T)
    return Factors(first, second, np.int32(0))


def sandwich(left: np.ndarray, x: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left x right' for each x of a batch."""
    if np.iscomplexobj(x) and np.isrealobj(left):
        return sandwich(left, x.real.copy(), right) + 1j * sandwich(left, x.imag.copy(), right)
    if len(left) < left.shape[1]:
        return np.tensordot(left @ x, right, (-1, 1))
    return left @ np.tensordot(x, right, (-1, 1))


def reduce(sides: tuple[Skeleton, Skeleton], values: np.ndarray) -> np.ndarray:
    """Coordinates [B, n_s, n_r] of `values` [B, L, M] in the two bases."""
    return sandwich(sides[0].basis.conj().T, values, sides[1].basis.conj().T)


def expand(sides: tuple[Skeleton, Skeleton], coordinates: np.ndarray) -> np.ndarray:
    """Values [B, L, M] of `coordinates` [B, n_s, n_r]."""
    return sandwich(sides[0].basis, coordinates, sides[1].basis)


def weights_on(sides: tuple[Skeleton, Skeleton], coordinates: np.ndarray) -> np.ndarray:
    """Weights [B, n_s, n_r] on the skeletons, with the field of a dual that has `coordinates`."""
    return sandwich(sides[0].lift.conj().T, coordinates, sides[1].lift.conj().T)
