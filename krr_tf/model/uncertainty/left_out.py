"""The error at whole sources and whole receivers that the rest predict.

With A = inv(K + lambda I) and a = A y, leaving out the pairs G misses them by inv(A_GG) a_G. That
needs the rows G of A, and no new factorisation. Leaving out one pair would flatter by several dB,
since its source and its receiver stay in the data.
"""

from itertools import product

import numpy as np

from krr_tf.acoustics.geometry import Layout, Pairs
from krr_tf.acoustics.subsets import spread
from krr_tf.solvers.systems import TINY, Solver

FEWEST_POSITIONS = 3  # of a side, from which one can be left out
_SMALL = 600  # pairs, up to which every position is left out
_CROSSINGS = 96  # pairs, at most, whose source and receiver are left out together
_FEWEST_LINES = 3


def left_out(
    solver: Solver,
    layout: Layout,
    measured: np.ndarray,
    duals: np.ndarray,
    directs: np.ndarray,
    reg: float,
    ratio: float,
) -> np.ndarray:
    """[3, 4], with both left out, a receiver, and a source; NaN where too few are measured.

    Each row has the mean squared error over all frames' `duals` [T, L, M], what a unit variance of
    the field and of white noise imply for it, and the number of values behind it. A is less
    `directs`' `directs`* [P, L, M], since the direct path is fitted anew. Positions count by how
    well they should be predicted at this `ratio` of noise to field: outer ones show little else.
    """
    groups = _groups(layout, measured, len(duals))
    taken = np.unique(np.concatenate([np.zeros(0, int), *(x for kind in groups for x, _ in kind)]))
    result = np.full((3, 4), np.nan)
    if not len(taken):
        return result
    units = np.zeros((len(taken), measured.size))
    units[np.arange(len(taken)), taken] = 1
    rows = solver.solve(units.reshape(-1, *measured.shape), 1e-5).dual.reshape(units.shape).conj()
    duals, directs = (x.reshape(len(x), measured.size) for x in (duals, directs))

    def scored(out: np.ndarray, own: np.ndarray) -> np.ndarray:
        some, fitted = rows[np.searchsorted(taken, out)], directs[:, out]
        plain = np.linalg.inv(some[:, out])
        # Woodbury's identity takes the direct path out.
        lifted = plain @ fitted.T
        core = np.linalg.pinv(np.eye(len(fitted)) - fitted.conj() @ lifted, 1e-9, hermitian=True)
        whole = plain[own] + lifted[own] @ core @ lifted.conj().T
        noise = np.sum(np.abs(plain[own] @ some) ** 2, 1)
        field = (whole[np.arange(len(own)), own].real - reg * noise).clip(0)
        return np.array([np.sum(np.abs(whole @ duals[:, out].T) ** 2, 1), field, noise]).mean(1)

    for row, kind in zip(result, groups, strict=True):
        if kind:
            scores = np.array([scored(*group) for group in kind])
            weights = 1 / (scores[:, 1] + ratio * scores[:, 2] + TINY)
            row[:] = *np.average(scores, 0, weights), len(duals) * sum(len(x) for _, x in kind)
    return result[[0, 0, 0]] if isinstance(layout, Pairs) else result


def _groups(
    layout: Layout, measured: np.ndarray, frames: int
) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """For each kind: the flat indices that are left out together, and which of them are scored."""
    index, rng = np.arange(measured.size).reshape(measured.shape), np.random.default_rng(0)
    if isinstance(layout, Pairs):
        some = rng.permutation(np.flatnonzero(measured))[: 2 * _CROSSINGS]
        return [[(x[None], np.zeros(1, int)) for x in some], [], []]
    most = max(int(np.sqrt(_CROSSINGS / frames)) + 1, _FEWEST_LINES)
    lines = []
    for positions, table, seen in zip(
        layout, (index, index.T), (measured, measured.T), strict=True
    ):
        live = np.flatnonzero(seen.any(1))
        if measured.size > _SMALL:
            off_centre = np.linalg.norm(positions[live] - positions.mean(0), axis=1).round(9)
            inner = live[off_centre.argsort(kind="stable")[: max(3 * len(live) // 4, most)]]
            chosen = inner[spread(positions[inner], most)]
        else:
            chosen = live
        lines.append([table[x][seen[x]] for x in chosen] if len(live) >= FEWEST_POSITIONS else [])
    crossings = list(product(*lines))
    both = []
    for number in rng.permutation(len(crossings))[: max(_CROSSINGS // frames, 32)]:
        out, counts = np.unique(np.concatenate(crossings[number]), return_counts=True)
        both += [(out, np.flatnonzero(counts > 1))] * int(counts.max() > 1)
    return [both, *([(x, np.arange(len(x))) for x in side] for side in lines[::-1])]
