"""Choose a solver by size."""

from collections.abc import Callable
from types import ModuleType

import numpy as np

from krr_tf.acoustics.geometry import Layout, Pairs
from krr_tf.runtime import graph
from krr_tf.solvers import iterative, lapack, portable, separable, wave_space
from krr_tf.solvers.operators import Operator, factors, is_separable
from krr_tf.solvers.skeleton import skeleton
from krr_tf.solvers.systems import Solved, Solver, System

DENSE_PAIRS = 3000
DENSE_SIDES = 20_000  # L^2 + M^2, the rows of the Kronecker factors

_factors = graph(factors)


def backend_for(device: str) -> ModuleType:
    """The dense algebra that suits a TensorFlow device."""
    return lapack if "CPU" in device else portable


def fits_densely(sources: int, receivers: int) -> bool:
    return sources * receivers <= DENSE_PAIRS and sources**2 + receivers**2 <= DENSE_SIDES


def prepare(
    operator_on: Callable[[Layout], Operator],
    wavenumber: float,
    grid: Layout,
    measured: np.ndarray,
    reg: float,
    backend: ModuleType,
    method: str = "auto",
) -> Solver:
    """A solver for a kernel, given as its operator from any part of `grid` to itself.

    `method` is `auto`, `dense`, `wave-space`, `iterative`, or `direct` for one with a diagonal.
    """

    def dense() -> Solver:
        factorised = backend.factorised(System(_factors(operator_on(grid)), reg, measured))

        def solve(values: np.ndarray, tolerance: float) -> Solved:
            dual = factorised.solve(values)
            return Solved(dual, dual)

        return Solver(
            "dense",
            (np.arange(len(measured)), np.arange(measured.shape[1])),
            solve,
            lambda: factorised.inverse().diagonal().real,
            factorised,
        )

    if isinstance(grid, Pairs):
        return _on_skeletons(dense(), grid, wavenumber) if method == "auto" else dense()
    small = fits_densely(*measured.shape)
    if method == "dense" or (method in ("auto", "direct") and small and measured.size <= 600):
        return dense()
    sides = skeleton(grid.sources, wavenumber), skeleton(grid.receivers, wavenumber)
    support = sides[0].indices, sides[1].indices
    ranks = len(support[0]), len(support[1])
    operator = operator_on(grid.take(*support))
    may_be_separable = method in ("auto", "direct") and measured.all() and is_separable(operator)
    if may_be_separable and (solver := separable.prepare(operator, sides, reg)):
        return solver
    if method == "direct" or (method == "auto" and small and np.prod(ranks) > measured.size / 2):
        return dense()
    large = method == "auto" and not fits_densely(*ranks)
    by_modes = large and measured.all() and not is_separable(operator)
    if by_modes and (solver := wave_space.prepare_strong(operator, sides, reg)):
        return solver
    if method == "iterative" or large:
        return Solver("iterative", support, iterative.prepare(operator, sides, reg, measured))
    return Solver(
        "wave-space", support, wave_space.prepare(operator, sides, reg, measured, backend)
    )


def _on_skeletons(solver: Solver, pairs: Pairs, wavenumber: float) -> Solver:
    """A solver on `pairs` whose weights stand on a grid of a few of their sources and receivers."""
    sides = [skeleton(positions, wavenumber) for positions in pairs]
    sources, receivers = (side.basis @ side.lift for side in sides)

    def solve(values: np.ndarray, tolerance: float) -> Solved:
        dual = solver.solve(values, tolerance).dual
        return Solved(dual, np.array([sources.T @ (x * receivers) for x in dual]))

    return Solver("pairs", (sides[0].indices, sides[1].indices), solve)
