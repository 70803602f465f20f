"""Solve for the amplitudes of the waves that the arrays can tell apart, not for each pair."""

from collections.abc import Callable
from types import ModuleType

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from krr_tf.solvers.lapack import solve_rows
from krr_tf.solvers.modes import diagonalised, factorise, kernel_on, strongest
from krr_tf.solvers.operators import Operator, projected_factors
from krr_tf.solvers.skeleton import Skeleton, expand, overlap, reduce, solution
from krr_tf.solvers.systems import Solved, Solver, System

MOST_MODES = 8000
_FAINT = 0.02  # of lambda: the power of a mode whose measurement is as good as all noise


def prepare(
    operator: Operator,
    sides: tuple[Skeleton, Skeleton],
    reg: float,
    measured: np.ndarray,
    backend: ModuleType,
) -> Callable[[np.ndarray, float], Solved]:
    """`operator` is the kernel on the skeletons; `measured` [L, M] is the whole grid's.

    In the orthonormal bases Q the dual's coordinates x solve (Q' measured Q K + lambda I) x = Q' y.
    """
    lifts = sides[0].lift, sides[1].lift
    factors = projected_factors(operator, lifts, lifts)
    if measured.all():
        solve_reduced, *_ = backend.factorised(
            System(factors, reg, np.ones([len(side.lift) for side in sides], bool))
        )

        def solve(values: np.ndarray, tolerance: float) -> Solved:
            seen = reduce(sides, values)
            x = solve_reduced(seen)
            return solution(sides, values / reg + expand(sides, x - seen / reg), x, True)

        return solve

    gram = backend.gram(factors)
    matrix = backend.gram((overlap(measured, sides[0].basis, sides[1].basis),)) @ gram
    np.einsum("ii->i", matrix)[:] += reg
    factor = lu_factor(matrix, overwrite_a=True)

    def solve_around_gaps(values: np.ndarray, tolerance: float) -> Solved:
        seen = reduce(sides, values * measured)
        x = lu_solve(factor, seen.reshape(len(seen), -1).T)
        fitted = expand(sides, (gram @ x).T.reshape(seen.shape))
        dual = (values - fitted) * measured / reg
        return solution(sides, dual, x.T.reshape(seen.shape), True)

    return solve_around_gaps


def prepare_strong(
    operator: Operator, sides: tuple[Skeleton, Skeleton], reg: float
) -> Solver | None:
    """For a whole grid: the estimate from all but the faint modes. None if they are too many."""
    operator, modes, power = diagonalised(operator, (sides[0].lift, sides[1].lift))
    (rows, columns), left_out = strongest(operator, power, _FAINT * reg, MOST_MODES)
    if left_out > 5 * _FAINT * reg:
        return None
    sides = sides[0].turned(modes[0]), sides[1].turned(modes[1])
    factor = kernel_on(operator, power.shape, (rows, columns))
    factorise(factor, reg, reg)

    def on_strong(values: np.ndarray) -> np.ndarray:
        """[2, B, n_s, n_r]: the coordinates of `values` and of their dual, 0 at faint modes."""
        seen = reduce(sides, values.astype(complex))[:, rows, columns]
        both = np.zeros((2, len(values), *power.shape), complex)
        both[..., rows, columns] = seen, solve_rows(factor, seen)
        return both

    def solve(values: np.ndarray, tolerance: float) -> Solved:
        seen, x = on_strong(values)
        return solution(sides, values / reg + expand(sides, x - seen / reg), x, True)

    support = sides[0].indices, sides[1].indices
    return Solver("wave-space", support, solve, used=lambda y: expand(sides, on_strong(y)[1]))
