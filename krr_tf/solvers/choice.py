"""Choose a solver by size. docs/method.md says what each is for."""

from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType

import numpy as np

from krr_tf.acoustics.geometry import Layout, Pairs
from krr_tf.solvers import dense, iterative, modes, separable, skeleton
from krr_tf.solvers.operators import Operator, is_separable
from krr_tf.solvers.systems import Factorisation, Solved, Solver, Support

_SMALL = 600  # pairs, which are factorised in less time than it takes to find a better way

Factorise = Callable[[float], Factorisation]  # for a lambda
OperatorOn = Callable[[Layout], Operator]  # a kernel, from any part of a layout to itself


def solver_for(
    operator_on: OperatorOn,
    wavenumber: float,
    layout: Layout,
    measured: np.ndarray,
    backend: ModuleType,
    on_all: bool = False,
    labels: Sequence[np.ndarray] | None = None,
    rough: bool = False,
) -> Solver:
    """The quickest solver for a kernel on the pairs `measured` [L, M] of `layout`.

    With `on_all` a grid's weights stand on all its positions. `labels` are those of each side's
    groups, if the kernel has any. With `rough`, lambda need only hold to 1%.
    """
    gram = cache(lambda: backend.gram_of(operator_on(layout)))

    def densely(reg: float) -> Factorisation:
        return dense.factorise(gram(), reg, measured, backend, rough)

    if isinstance(layout, Pairs):
        return Solver(*_on_pairs(densely, wavenumber, layout), gram)
    if labels is None:
        plain = on_all or measured.size <= _SMALL or not measured.all()
    else:
        plain = not measured.all()
    if plain and dense.fits_densely(*measured.shape):
        support = np.arange(len(layout.sources)), np.arange(len(layout.receivers))
        return Solver(lambda: support, densely, gram)

    def side(index: int) -> skeleton.Skeleton:
        if labels is None:
            return skeleton.skeleton(layout[index], wavenumber)
        if on_all or len(layout[index]) <= skeleton.FEW:
            return skeleton.whole(len(layout[index]))
        return skeleton.by_groups(layout[index], wavenumber, labels[index])

    sides = side(0), side(1)
    support = sides[0].indices, sides[1].indices
    factorise = _on_skeletons(operator_on(layout.take(*support)), sides, densely, measured)
    return Solver(lambda: support, factorise, gram)


def _on_skeletons(
    operator: Operator,
    sides: tuple[skeleton.Skeleton, skeleton.Skeleton],
    densely: Factorise,
    measured: np.ndarray,
) -> Factorise:
    """For weights on the few positions from which any wave field follows."""
    whole, in_modes = measured.all(), cache(lambda: modes.modes_of(operator, sides))
    on_strong = cache(lambda: modes.factoriser(in_modes()))
    closed = whole and is_separable(operator) and separable.diagonalised(operator, sides)

    def factorise(reg: float) -> Factorisation:
        if closed and (found := closed(reg)):
            return found
        if dense.fits_densely(*measured.shape) and (
            is_separable(operator) or modes.share_strong(in_modes(), reg) > 1 / 3
        ):
            plain = densely(reg)
            return _reweighted(
                plain, lambda dual: skeleton.weights_on(sides, skeleton.reduce(sides, dual))
            )
        if whole and not is_separable(operator) and (found := on_strong()(reg)):
            return found
        return iterative.factorise(in_modes(), reg, measured)

    return factorise


def _on_pairs(
    densely: Factorise, wavenumber: float, pairs: Pairs
) -> tuple[Callable[[], Support], Factorise]:
    """Dense, with weights on a grid of a few of the pairs' sources and receivers."""
    sides = cache(lambda: [skeleton.skeleton(positions, wavenumber) for positions in pairs])

    def weights_of(duals: np.ndarray) -> np.ndarray:
        sources, receivers = (side.basis @ side.lift for side in sides())
        return np.array([sources.T @ (x * receivers) for x in duals])

    def factorise(reg: float) -> Factorisation:
        plain = densely(reg)._replace(method="pairs")
        return _reweighted(plain, weights_of)

    return lambda: (sides()[0].indices, sides()[1].indices), factorise


def _reweighted(
    plain: Factorisation, weights_of: Callable[[np.ndarray], np.ndarray]
) -> Factorisation:
    def solve(values: np.ndarray) -> Solved:
        dual = plain.solve(values).dual
        return Solved(dual, lambda: weights_of(dual))

    return plain._replace(solve=solve)
