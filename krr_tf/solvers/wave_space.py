"""Solve for the amplitudes of the waves that the arrays can tell apart, not for each pair."""

from collections.abc import Callable
from types import ModuleType

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from krr_tf.operators import Factors
from krr_tf.solvers.skeleton import Skeleton, expand, reduce, solution
from krr_tf.solvers.systems import Solved, System


def prepare(
    system: System, sides: tuple[Skeleton, Skeleton], backend: ModuleType
) -> Callable[[np.ndarray, float], Solved]:
    """`system.factors` are those on the skeletons; `system.measured` is the whole grid's.

    In the orthonormal bases Q the dual's coordinates x solve (Q' measured Q K + lambda I) x = Q' y.
    """
    s, r = (side.lift for side in sides)
    lifts = [((s, s), (r, r)), ((r, s), (s, r))]
    factors = tuple(
        Factors(_lifted(term.first, *first), _lifted(term.second, *second), term.moving)
        for term, (first, second) in zip(system.factors, lifts, strict=False)
    )
    if system.measured.all():
        solve_reduced = backend.solver(System(factors, system.reg, np.ones((len(s), len(r)), bool)))

        def solve(values: np.ndarray, tolerance: float) -> Solved:
            seen = reduce(sides, values)
            x = solve_reduced(seen)
            return solution(
                sides, values / system.reg + expand(sides, x - seen / system.reg), x, True
            )

        return solve

    gram = backend.gram(factors)
    matrix = _overlap(sides, system.measured) @ gram
    np.einsum("ii->i", matrix)[:] += system.reg
    factor = lu_factor(matrix, overwrite_a=True)

    def solve_around_gaps(values: np.ndarray, tolerance: float) -> Solved:
        seen = reduce(sides, values * system.measured)
        x = lu_solve(factor, seen.reshape(len(seen), -1).T)
        fitted = expand(sides, (gram @ x).T.reshape(seen.shape))
        dual = (values - fitted) * system.measured / system.reg
        return solution(sides, dual, x.T.reshape(seen.shape), True)

    return solve_around_gaps


def _lifted(factor: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return right @ np.tensordot(left, factor, 1)


def _overlap(sides: tuple[Skeleton, Skeleton], measured: np.ndarray) -> np.ndarray:
    """Q' measured Q [n, n], a sum over receivers of Kronecker products."""
    sources, receivers = (side.basis for side in sides)
    each = np.stack([sources[seen].T @ sources[seen] for seen in measured.T])
    total = np.tensordot(each, receivers[:, :, None] * receivers[:, None], (0, 0))
    return total.transpose(0, 2, 1, 3).reshape(sources.shape[1] * receivers.shape[1], -1)
