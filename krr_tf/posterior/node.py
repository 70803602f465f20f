"""The posterior of one node.

In frame t the measurements y are a direct path plus a field whose covariance is proportional to

    C_t = K + P_t + lambda_t I,

where K is the band's kernel, P_t an early frame's table of waves, or nothing, and lambda_t the
frame's noise over its sound. With A = inv(C_t), less the direct path, and a = A y:

    the field at new positions    k* a
    its variance                  kappa - k* A k

Frames with the same lambda and no table share one factorisation.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, Pairs
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.early import Arrivals, faded_share, tables_of
from krr_tf.kernels.grouped import cells_of
from krr_tf.kernels.reciprocity import (
    OneWay,
    field,
    field_at_pairs,
    gram_operator,
    kernel_rows,
)
from krr_tf.posterior.direct import Basis, direct_basis, inner_products
from krr_tf.posterior.folds import Place
from krr_tf.posterior.probes import Probes
from krr_tf.solvers import cells, dense
from krr_tf.solvers.choice import solver_for
from krr_tf.solvers.systems import Factorisation, Solved, Solver, Support

_BEAMS = 2**20  # values that are held at a time, of the probes along each wave of some tables

Columns = tuple[np.ndarray, np.ndarray]  # kappa [n] and k [n, L, M], of n values


class Prior(NamedTuple):
    """What is assumed at one frequency."""

    kernel: Kernel  # tabulated
    power: float  # of the kernel at a measured pair
    wavenumber: float
    layout: Layout
    measured: np.ndarray  # [L, M], bool
    directivity: float | None  # as `direct_basis` takes it


class Group(NamedTuple):
    """Frames with one covariance."""

    frames: np.ndarray
    table: Kernel | None  # that is added to the kernel
    reg: float
    factorisation: Callable[[], Factorisation]


class Posterior(NamedTuple):
    """Made by `posterior_of`, and asked by the functions below it and by `left_out`."""

    prior: Prior
    basis: Basis
    support: Callable[[], Support]
    groups: tuple[Group, ...]
    powers: np.ndarray  # [T], of each frame's kernel at a measured pair
    tables: OneWay | None  # of the first groups, side by side


def solver_of(
    kernel: Kernel,
    wavenumber: float,
    layout: Layout,
    measured: np.ndarray,
    backend: ModuleType,
    on_all: bool = False,
    rough: bool = False,
) -> Solver:
    """`solver_for` a tabulated kernel."""
    labels = cells_of(kernel, wavenumber, Grid(*layout))
    operator_on = partial(gram_operator, kernel, wavenumber)
    return solver_for(operator_on, wavenumber, layout, measured, backend, on_all, labels, rough)


def posterior_of(
    prior: Prior,
    regs: np.ndarray,
    backend: ModuleType,
    tables: OneWay | None = None,
    exact: bool = False,
) -> Posterior:
    """For frames with the lambdas `regs` [T], of which the first have `tables`.

    With tables, or if it is to be `exact` even far outside the regions, no position is left out of
    the support.
    """
    kernel, power, k, layout, measured, directivity = prior
    # Frames share lambdas that are far apart, so theirs are rough anyway.
    on_all, rough = exact or tables is not None, len(regs) > 1
    solver = solver_of(kernel, k, layout, measured, backend, on_all, rough)
    powers, groups = np.full(len(regs), power), []
    if tables is not None:
        found = _with_tables(prior, solver, tables, regs, backend)
        for frame, table in enumerate(tables_of(tables)):
            powers[frame], factorised = next(found)
            groups.append(Group(np.array([frame]), table, regs[frame], partial(_same, factorised)))
    # The factors of a large set would not fit in memory side by side.
    held = cache if measured.size <= dense.DENSE_PAIRS else lambda function: function
    for reg in np.unique(regs[(early := len(groups)) :]):
        frames = early + np.flatnonzero(regs[early:] == reg)
        groups.append(Group(frames, None, reg, held(partial(solver.factorise, float(reg)))))
    basis = direct_basis(k, layout, measured, directivity, kernel)
    return Posterior(prior, basis, solver.support, tuple(groups), powers, tables)


def _with_tables(
    prior: Prior, solver: Solver, tables: OneWay, regs: np.ndarray, backend: ModuleType
) -> Iterator[tuple[float, Factorisation]]:
    """The mean power of K + P_t at a pair, and the factorisation, for each table in turn."""
    kernel, _, k, layout, measured, _ = prior
    labels = cells_of(kernel, k, Grid(*layout))
    if labels is not None and isinstance(tables.kernel, Arrivals):
        blocks: list[Any] = [gram_operator(x, k, layout).straight[0] for x in (kernel, tables)]
        size = np.prod([np.bincount(x).max() for x in labels])
        rough = _single_will_do(blocks[1], regs[: len(tables.kernel.powers)], size)
        batches = cells.batches_of(blocks[0], blocks[1], labels, rough)
        for frame, power in enumerate(cells.mean_diagonal(batches)):
            yield power, cells.factorise(batches, frame, regs[frame], measured, backend)
        return
    for reg, table in zip(regs, tables_of(tables), strict=False):
        operator = gram_operator(table, k, layout)
        rough = _single_will_do(operator.straight[0], reg, measured.size)
        gram, power = backend.summed(backend.gram_of(operator, rough), solver.gram())
        yield float(power), dense.factorise(gram, reg, measured, backend, rough)


def _single_will_do(tables: Any, regs: np.ndarray, pairs: int) -> bool:
    """Whether rounding moves no eigenvalue of a system of so many `pairs` by a tenth of lambda.

    In a dry room the early frames' `tables` of waves can outweigh the kernel thousands of times.
    """
    sources, receivers = (np.abs(x) ** 2 for x in (tables.sources, tables.receivers))
    powers = 0.5 * (receivers @ tables.weights @ sources.T).max((-2, -1))
    return bool(np.all(np.finfo(np.float32).eps * np.sqrt(pairs) * powers <= 0.1 * regs))


def _same(factorisation: Factorisation) -> Factorisation:
    return factorisation


class Estimate(NamedTuple):
    """In each frame, the field is the direct terms plus the kernel's field of `weights`."""

    direct: np.ndarray  # [T, 10], the coefficients of `direct.direct_terms`
    weights: Callable[[], np.ndarray]  # [T, L', M'], on the posterior's support
    reverberant: np.ndarray  # [T, L, M], the measurements less the direct path
    dual: np.ndarray  # [T, L, M], a
    method: str  # the solver of the frames with the least lambda, which are the hardest
    converged: bool


def estimate(posterior: Posterior, values: np.ndarray) -> Estimate:
    """From the frames' `values` [T, L, M]; the direct path by generalised least squares."""
    basis, count = posterior.basis, len(posterior.basis.fields)
    amounts, solutions, methods = np.zeros((len(values), count), complex), [], {}
    for frames, _, reg, factorisation in posterior.groups:
        methods[reg], solve = factorisation()
        solutions.append(solved := solve(np.concatenate([basis.fields, values[frames]])))
        products = inner_products(basis.fields, solved.dual)
        precision = products[:, :count] + np.diag(basis.precisions)
        amounts[frames] = np.linalg.solve(precision, products[:, count:]).T

    def less_direct(parts: list[np.ndarray]) -> np.ndarray:
        """[T, ...], from each group's results for the basis and then for its frames."""
        result = np.zeros((len(values), *parts[0].shape[1:]), complex)
        for (frames, *_), x in zip(posterior.groups, parts, strict=True):
            result[frames] = x[count:] - np.tensordot(amounts[frames], x[:count], 1)
        return result

    return Estimate(
        direct=amounts @ basis.coefficients,
        weights=lambda: less_direct([x.weights() for x in solutions]),
        reverberant=values - np.tensordot(amounts, basis.fields, 1),
        dual=less_direct([x.dual for x in solutions]),
        method=methods[min(methods)],
        converged=all(x.converged for x in solutions),
    )


class Variance(NamedTuple):
    """A field of covariance s K, measured with white noise n, is estimated with the squared error

        s `missed` + n `passed`,

    whether or not lambda is n / s. For the estimate x* y, with x = inv(C) k, `passed` is |x|^2 and
    `missed` is kappa - x* k - lambda |x|^2. Both are NaN if a solve did not converge.
    """

    missed: np.ndarray  # [T, ...]
    passed: np.ndarray  # [T, ...]

    def total(self, signal: np.ndarray | float, noise: np.ndarray | float) -> np.ndarray:
        return signal * self.missed.clip(0) + noise * self.passed


def _variance(
    posterior: Posterior,
    stationary: Columns,
    of_tables: Iterator[Columns],
    sources: np.ndarray,
    shares: np.ndarray,
) -> Variance:
    """[T, n], for n values with these columns under the kernel and under each table in turn.

    Each has these `shares` [n, L'] of its power from the `sources` [L', 3].
    """
    prior = posterior.prior
    parts: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for frames, table, reg, factorisation in posterior.groups:
        own, columns = stationary
        if table is not None:
            own, columns = map(np.add, stationary, next(of_tables))
            # A table fades away from the measured sources, but the sound there does not.
            faded = shares @ faded_share(table, prior.wavenumber, sources)
            own = own + faded * (posterior.powers[frames] - prior.power)
        solved = factorisation().solve(columns)
        x = _used(solved) if solved.converged else np.nan * solved.dual
        passed = np.sum(np.abs(x) ** 2, (1, 2))
        missed = own - np.sum(x.conj() * columns, (1, 2)).real - reg * passed
        parts |= dict.fromkeys(frames, (missed, passed))
    return Variance(*np.swapaxes([parts[x] for x in sorted(parts)], 0, 1))


def _used(solved: Solved) -> np.ndarray:
    return solved.dual if solved.used is None else solved.used


def variance_at(posterior: Posterior, grid: Grid) -> Variance:
    """[T, L', M'], at each pair of a `grid` of new positions."""
    _, _, k, layout, measured, _ = posterior.prior

    def columns_of(kernel: Kernel) -> Columns:
        own, rows = kernel_rows(kernel, k, grid, layout)
        return own.ravel(), rows.conj().reshape(own.size, *measured.shape)

    shares = np.repeat(np.eye(len(grid.sources)), len(grid.receivers), 0)
    tables = (columns_of(x.table) for x in posterior.groups)
    found = _variance(posterior, columns_of(posterior.prior.kernel), tables, grid.sources, shares)
    return Variance(*(x.reshape(-1, *map(len, grid)) for x in found))


def variance_in_regions(posterior: Posterior, probes: Probes) -> Variance:
    """[T, 3 + Z], the mean for each `Place`, and for the zones of the `probes`."""
    _, _, k, layout, _, _ = posterior.prior

    def columns_of(kernel: Kernel) -> Columns:
        own = field(kernel, k, probes.grid, probes.grid, probes.draws)
        if isinstance(layout, Pairs):
            columns = field_at_pairs(kernel, k, Grid(*layout), probes.grid, probes.draws)[..., None]
        else:
            columns = field(kernel, k, layout, probes.grid, probes.draws)
        return np.sum(probes.draws.conj() * own, (-2, -1)).real, columns

    def of_tables(tables: Any) -> Iterator[Columns]:
        """Several at a time, as they share their waves."""
        powers = tables.kernel.powers[:, None]
        step = max(_BEAMS // (len(probes.draws) * powers[0].size), 1)
        for start in range(0, len(powers), step):
            some = tables.kernel._replace(powers=powers[start : start + step])
            yield from zip(*columns_of(tables._replace(kernel=some)), strict=True)

    members = probes.kinds[:, None] == np.arange(max(len(Place), probes.kinds.max() + 1))
    means = members / members.sum(0).clip(1)
    shares = np.sum(np.abs(probes.draws) ** 2, 2)
    stationary, tables = columns_of(posterior.prior.kernel), of_tables(posterior.tables)
    found = _variance(posterior, stationary, tables, probes.grid.sources, shares)
    return Variance(*(x @ means for x in found))


def explained_covariance(posterior: Posterior, rows: np.ndarray) -> np.ndarray:
    """k* inv(C) k [n, n] in the first frame, for the kernel's `rows` k* [n, N] of n new pairs."""
    columns = rows.conj().reshape(len(rows), *posterior.prior.measured.shape)
    return rows @ _used(posterior.groups[0].factorisation().solve(columns)).reshape(rows.shape).T
