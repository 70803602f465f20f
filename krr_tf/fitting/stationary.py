"""One node's system under its band's kernel, with the direct path's amounts fitted alongside."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_tf.fitting.problem import Site, direct_path_on
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import gram_operator
from krr_tf.model.record import Band
from krr_tf.runtime import choose_device
from krr_tf.solvers.choice import backend_for, prepare
from krr_tf.solvers.systems import Solved, Solver
from krr_tf.training import directivity

TOLERANCE = 1e-5  # of the iterative solver; predictions then match a dense solve to -60 dB
_STRIP = 16  # rows
_SINGLE = 1000  # pairs
_AT_ONCE = 16  # right-hand sides of an iteration, whose memory grows with them


class Shared(NamedTuple):
    """What the nodes of one band have in common."""

    site: Site
    direct: str
    number: int
    band: Band
    table: Kernel  # the band's kernel, tabulated
    device: str
    learns_reg: bool


class Stationary(NamedTuple):
    measured: np.ndarray  # [L, M]
    solver: Solver
    directs: np.ndarray  # [P, L, M]: none, the direct path, or that and its quadrupoles
    tensors: np.ndarray  # [P, 3, 3], the quadrupole of each
    solved: Solved  # of `directs`
    precision: np.ndarray  # [P, P], of their amounts

    def solve(self, frames: np.ndarray) -> tuple[np.ndarray, Solved]:
        """For `frames` [T, L, M]: the direct amounts [T, P], and the solution for the rest."""
        solved = solve_all(self.solver, frames)
        products = directivity.inner_products(self.directs, solved.dual)
        amounts = np.linalg.solve(self.precision, products).T
        dual, weights = (
            own - np.tensordot(amounts, direct, 1)
            for own, direct in zip(solved[:2], self.solved[:2], strict=True)
        )
        return amounts, Solved(dual, weights, solved.converged and self.solved.converged)

    def inverse(self) -> Callable[[np.ndarray], np.ndarray]:
        """The duals alone, by an explicit matrix: quicker where there will be many solves.

        It is for rough iterations, so a large one is kept in single precision.
        """
        assert self.solver.factorised
        matrix, directs = (
            self.solver.factorised.inverse(),
            self.solved.dual.reshape(-1, self.measured.size),
        )
        amounts = np.linalg.solve(self.precision, directs.conj())

        # With a few columns BLAS is three times as quick on strips, which it does not repack.
        kind = np.complex64 if len(matrix) > _SINGLE else np.complex128
        matrix = matrix.astype(kind if np.iscomplexobj(matrix) else np.finfo(kind).dtype)
        strips = np.pad(matrix, [(0, -len(matrix) % _STRIP), (0, 0)]).reshape(
            -1, _STRIP, len(matrix)
        )

        def times(fields: np.ndarray) -> np.ndarray:
            columns = np.ascontiguousarray(fields.reshape(len(fields), -1).T, kind)
            duals = (strips @ columns.view(strips.dtype)).view(kind).reshape(-1, len(fields))
            return (duals[: len(columns)] - directs.T @ (amounts @ columns)).T.reshape(fields.shape)

        return times


def solve_all(solver: Solver, values: np.ndarray) -> Solved:
    if solver.name != "iterative" or len(values) <= _AT_ONCE:
        return solver.solve(values, TOLERANCE)
    parts = (
        solver.solve(x, TOLERANCE) for x in np.array_split(values, -(-len(values) // _AT_ONCE))
    )
    duals, weights, converged = zip(*parts, strict=True)
    return Solved(np.concatenate(duals), np.concatenate(weights), all(converged))


def stationary_system(
    shared: Shared, wavenumber: float, measured: np.ndarray, method: str = "auto"
) -> Stationary:
    layout, band, backend = (
        shared.site.layout,
        shared.band,
        backend_for(choose_device(shared.device)),
    )
    operator_on = partial(gram_operator, shared.table, wavenumber)
    solver = prepare(operator_on, wavenumber, layout, measured, band.reg, backend, method)
    if shared.direct != "fitted":
        nothing = Solved(np.zeros((0, *measured.shape)), np.zeros((0, *map(len, solver.support))))
        return Stationary(measured, solver, nothing.dual, np.zeros((0, 3, 3)), nothing, np.eye(0))
    directs, tensors = (direct_path_on(layout, wavenumber) * measured)[None], np.zeros((1, 3, 3))
    if band.directivity:
        shapes, quadrupoles = directivity.basis(wavenumber, layout, measured)
        directs, tensors = np.r_[directs, shapes], np.r_[tensors, quadrupoles]
    solved = solver.solve(directs, TOLERANCE)
    gram = directivity.inner_products(directs, solved.dual)
    return Stationary(
        measured, solver, directs, tensors, solved, directivity.precision(gram, band.directivity)
    )
