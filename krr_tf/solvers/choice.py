"""Choose a solver by size. docs/method.md says what each is for."""

from collections.abc import Callable
from functools import cache
from types import ModuleType

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, Pairs
from krr_tf.solvers import dense, iterative, modes, separable
from krr_tf.solvers.operators import Operator, is_separable
from krr_tf.solvers.skeleton import reduce, skeleton, weights_on
from krr_tf.solvers.systems import Factorisation, Solved, Solver

_SMALL = 600  # pairs, which are factorised in less time than it takes to find a better way

OperatorOn = Callable[[Layout], Operator]  # a kernel, from any part of a layout to itself


def solver_for(
    operator_on: OperatorOn,
    wavenumber: float,
    layout: Layout,
    measured: np.ndarray,
    backend: ModuleType,
    on_all: bool = False,
) -> Solver:
    """The quickest solver for a kernel on the pairs `measured` [L, M] of `layout`.

    With `on_all` a grid's is the dense one, whose weights stand on all positions.
    """
    if isinstance(layout, Pairs):
        return _on_pairs(operator_on, wavenumber, layout, measured, backend)
    plain = measured.size <= _SMALL or not measured.all()
    if on_all or (plain and dense.fits_densely(*measured.shape)):
        gram = dense.gram_matrix(operator_on(layout), backend)
        support = np.arange(len(layout.sources)), np.arange(len(layout.receivers))
        return Solver(
            lambda: support, lambda reg: dense.factorise(gram, reg, measured, backend), gram
        )
    return _on_skeletons(operator_on, wavenumber, layout, measured, backend)


def _on_skeletons(
    operator_on: OperatorOn,
    wavenumber: float,
    grid: Grid,
    measured: np.ndarray,
    backend: ModuleType,
) -> Solver:
    """A solver whose weights stand on the few positions from which any wave field follows."""
    sides = skeleton(grid.sources, wavenumber), skeleton(grid.receivers, wavenumber)
    support = sides[0].indices, sides[1].indices
    operator = operator_on(grid.take(*support))
    in_modes = cache(lambda: modes.modes_of(operator, sides))
    gram = cache(lambda: dense.gram_matrix(operator_on(grid), backend))

    def factorise(reg: float) -> Factorisation:
        whole = measured.all()
        if (
            whole
            and is_separable(operator)
            and (found := separable.factorise(operator, sides, reg))
        ):
            return found
        if dense.fits_densely(*measured.shape) and (
            is_separable(operator) or modes.share_strong(in_modes(), reg) > 1 / 3
        ):
            plain = dense.factorise(gram(), reg, measured, backend)
            return _reweighted(plain, lambda dual: weights_on(sides, reduce(sides, dual)))
        if whole and not is_separable(operator) and (found := modes.factorise(in_modes(), reg)):
            return found
        return iterative.factorise(in_modes(), reg, measured)

    return Solver(lambda: support, factorise)


def _on_pairs(
    operator_on: OperatorOn,
    wavenumber: float,
    pairs: Pairs,
    measured: np.ndarray,
    backend: ModuleType,
) -> Solver:
    """Dense, with weights on a grid of a few of the pairs' sources and receivers."""
    gram = dense.gram_matrix(operator_on(pairs), backend)
    sides = cache(lambda: [skeleton(positions, wavenumber) for positions in pairs])

    def weights_of(duals: np.ndarray) -> np.ndarray:
        sources, receivers = (side.basis @ side.lift for side in sides())
        return np.array([sources.T @ (x * receivers) for x in duals])

    def factorise(reg: float) -> Factorisation:
        plain = dense.factorise(gram, reg, measured, backend)._replace(method="pairs")
        return _reweighted(plain, weights_of)

    return Solver(lambda: (sides()[0].indices, sides()[1].indices), factorise)


def _reweighted(
    plain: Factorisation, weights_of: Callable[[np.ndarray], np.ndarray]
) -> Factorisation:
    def solve(values: np.ndarray) -> Solved:
        dual = plain.solve(values).dual
        return Solved(dual, lambda: weights_of(dual))

    return plain._replace(solve=solve)
