"""The expected error of each predicted value. `regional` has the formula."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import (
    WHOLLY_NEW,
    Grid,
    Layout,
    Pairs,
    layout_of,
    neighbour_gap,
    shape_of,
    tiles,
)
from krr_tf.acoustics.subsets import spread, subset_sizes
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import Ordered, gram_operator, in_order, operator
from krr_tf.model.fields import nodes_over, wavenumber_at
from krr_tf.model.record import Model
from krr_tf.model.uncertainty import regional
from krr_tf.model.uncertainty.nearness import exponents_of, growth
from krr_tf.model.uncertainty.regional import ErrorParts
from krr_tf.runtime import Tensor, choose_device, graph, tf
from krr_tf.solvers import portable
from krr_tf.solvers.choice import DENSE_PAIRS, backend_for, fits_densely, prepare
from krr_tf.solvers.operators import factors
from krr_tf.solvers.systems import Solver


class Posterior(NamedTuple):
    """One node's system, factorised on as many pairs as a dense solve takes."""

    table: Kernel
    wavenumber: float
    grid: Layout
    reg: float
    solver: Solver
    whole: bool  # whether `grid` is the model's


def posterior(model: Model, node: int, table: Kernel, device: str) -> Posterior:
    solution, grid = model.solutions[node], layout_of(model.located, model.pairs)
    measured = np.ones(shape_of(grid), bool)
    measured.flat[solution.missing] = False
    whole = model.pairs is not None or fits_densely(*measured.shape)
    if not whole:
        chosen = list(map(spread, grid, subset_sizes(*measured.shape, DENSE_PAIRS)))
        grid, measured = model.located.take(*chosen), measured[np.ix_(*chosen)]
    k, reg = wavenumber_at(model, node), model.bands[solution.band].reg
    backend = backend_for(choose_device(device))
    solver = prepare(partial(gram_operator, table, k), k, grid, measured, reg, backend, "dense")
    return Posterior(table, k, grid, reg, solver, whole)


def standard_deviation(model: Model, grid: Grid, indices: np.ndarray, device: str) -> np.ndarray:
    """The root [F, L, M] of the expected squared error on `grid`, at these of the frequencies."""
    variance, nodes = np.zeros((len(indices), *shape_of(grid))), model.nodes
    shares, figures = _place_shares(model, grid), model.figures
    exponents = exponents_of(model)[:, 0]
    for number, table, own in nodes_over(model, indices):
        solution, parts = model.solutions[number], _error_parts(model, number, table, grid, device)
        # Where the figure is unknown, the prediction may be worth nothing.
        floors = np.where(figures.known[number], figures.floors[number], solution.power)
        factor, floor = shares @ [*figures.factors[number], 1], shares @ [*floors, solution.floor]
        white = solution.noise + (solution.floor if solution.stated is None else 0)
        near = growth(model, exponents[number], grid) if exponents[number] else 1
        for place, bin_ in zip(own, indices[own] - nodes[number].start, strict=True):
            level = solution.profile[bin_]
            total = (
                factor * parts.total(near * level * solution.signal, white) + near * level * floor
            )
            variance[place] += nodes[number].shares[bin_] * total
    return np.sqrt(variance, out=variance)


def _place_shares(model: Model, grid: Grid) -> np.ndarray:
    """[L, M, 4]: how far each pair is of each `Place`, and last how far it is a measured one."""

    def novelties(grid: Grid) -> list[np.ndarray]:
        steps = (
            KDTree(known).query(new)[0] / neighbour_gap(known)
            for known, new in zip(model.located, grid, strict=True)
        )
        return list(np.meshgrid(*steps, indexing="ij"))

    straight, swapped = novelties(grid), [x.T for x in novelties(grid.swapped())]
    steps = np.where(sum(straight) <= sum(swapped), straight, swapped)
    s, r = np.minimum(steps / WHOLLY_NEW, 1) ** 2
    return np.stack([s * r, (1 - s) * r, s * (1 - r), (1 - s) * (1 - r)], -1)


def _error_parts(model: Model, node: int, table: Kernel, grid: Grid, device: str) -> ErrorParts:
    """[L, M]. For a large set they come from a subset, scaled to the mean of the full solve."""
    solution = model.solutions[node]
    _, wavenumber, known, reg, solver, whole = posterior(model, node, table, device)
    parts = np.empty((2, *shape_of(grid)))
    for tile in tiles(grid, 32):
        prior, rows = kernel_rows(table, wavenumber, grid.take(*tile), known)
        columns = rows.conj().reshape(prior.size, *shape_of(known))
        found = regional.error_parts(prior.ravel(), columns, solver.solve(columns, 0).dual, reg)
        parts[:, *tile] = np.reshape(found, (2, *prior.shape))
    if (error := model.figures.errors[node, 0] / model.figures.factors[node, 0]) and not whole:
        probes = regional.draw_probes(model.located, model.settings.seed)
        mean = regional.probe(table, wavenumber, known, reg, solver, probes)
        parts *= error / mean.total(solution.signal, solution.noise)[0]
    return ErrorParts(*parts)


@graph
def kernel_rows(
    kernel: Kernel, wavenumber: Tensor, left: Grid, right: Layout
) -> tuple[Tensor, Tensor]:
    """A tabulated kernel between each pair of `left` and itself [L, M], and `right` [L, M, N']."""

    def rows(grid: Grid) -> Tensor:
        layout: Layout = grid
        if isinstance(right, Pairs):
            sources, receivers = (tf.shape(side)[0] for side in grid)
            layout = Pairs(tf.repeat(grid[0], receivers, 0), tf.tile(grid[1], [sources, 1]))
        matrix = portable.matrix(factors(operator(kernel, wavenumber, layout, right)))
        return tf.reshape(matrix, [tf.shape(grid.sources)[0], tf.shape(grid.receivers)[0], -1])

    straight, *swapped = factors(operator(kernel, wavenumber, left, left))
    sides = (tf.linalg.diag_part(tf.transpose(side, [2, 0, 1])) for side in straight[:2])
    own = tf.matmul(*sides, transpose_a=True)
    for first, second, _ in swapped:
        own += tf.reduce_sum(tf.transpose(first, [1, 0, 2]) * second, -1)
    result = rows(left)
    if isinstance(kernel, Ordered):
        ordered = in_order(kernel, left.sources[:, None], left.receivers)[..., None]
        result = tf.cond(
            tf.reduce_all(ordered),
            lambda: result,
            lambda: tf.where(ordered, result, tf.transpose(rows(left.swapped()), [1, 0, 2])),
        )
    return tf.math.real(own), result
