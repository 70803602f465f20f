"""What every kernel owes to physics, and to being a kernel."""

import numpy as np
import pytest

from krr_tf.acoustics.geometry import Grid, Pairs, all_pairs
from krr_tf.acoustics.groups import groups_of
from krr_tf.fitting.early import first_table
from krr_tf.kernels.grouped import grouped_kernel
from krr_tf.kernels.reciprocity import (
    Anchored,
    field,
    field_at_pairs,
    gram_operator,
    kernel_rows,
    tabulated,
)
from krr_tf.kernels.walls import Walls
from krr_tf.model.rows import field_by_rows
from krr_tf.runtime import graph
from tests.rooms import KERNEL_CASES, SIZE, gram_of, random_kernel, small_grid

K = 17.0
by_rows = graph(field_by_rows)


def early_kernel(sources):
    """One frame's table, for sources that are close or are far apart."""
    grid = small_grid()
    grid = grid._replace(sources=grid.sources[0] + sources * (grid.sources - grid.sources[0]))
    kernel = first_table(grid, np.array([K]), True)
    powers = kernel.kernel.powers[0] * np.random.default_rng(0).lognormal(
        size=kernel.kernel.powers.shape[1:]
    )
    return kernel._replace(kernel=kernel.kernel._replace(powers=powers)), grid


@pytest.fixture(params=[*KERNEL_CASES, "paths", "arrivals", "walls", "grouped"], scope="module")
def case(request):
    grid, other = small_grid(), small_grid(3, 4, seed=1)
    if request.param == "walls":
        return Walls(np.c_[np.zeros(3), SIZE], np.array(0.7)), grid, other
    if request.param == "grouped":
        return grouped_kernel(*(groups_of(x, np.arange(len(x))) for x in grid)), grid, other
    if request.param not in KERNEL_CASES:
        kernel, grid = early_kernel({"paths": 0.8, "arrivals": 3}[request.param])
        assert type(kernel.kernel).__name__.lower() == request.param
        return kernel, grid, small_grid(3, 4, seed=1)
    overlap = KERNEL_CASES[request.param][1]
    grid, other = small_grid(overlap=overlap), small_grid(3, 4, seed=1, overlap=overlap)
    return tabulated(random_kernel(request.param, grid, K)), grid, other


def columns(table, left, right):
    """The kernel as a matrix, one unit weight at a time."""
    units = np.eye(len(right.sources) * len(right.receivers), dtype=complex)
    fields = field(table, K, left, right, units.reshape(len(units), len(right.sources), -1))
    return np.moveaxis(fields, 0, -1)


@pytest.mark.parametrize("side", Grid._fields)
def test_helmholtz_equation(case, side):
    table, grid, other = case
    h = 2e-4

    def shifted(step):
        return columns(table, other._replace(**{side: getattr(other, side) + step}), grid)

    centre = shifted(0)
    laplacian = sum(shifted(h * e) + shifted(-h * e) - 2 * centre for e in np.eye(3)) / h**2
    assert np.abs(laplacian + K**2 * centre).max() < 1e-5 * K**2 * np.abs(centre).max()


def test_reciprocity(case):
    table, grid, other = case
    swapped = columns(table, other.swapped(), grid).transpose(1, 0, 2)
    np.testing.assert_allclose(swapped, columns(table, other, grid), atol=1e-12)


def test_gram_matrix_is_hermitian_and_positive(case):
    table, grid, _ = case
    matrix = columns(table, grid, grid).reshape(30, 30)
    np.testing.assert_allclose(matrix, matrix.conj().T, atol=1e-12)
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert eigenvalues[0] > -1e-12 and eigenvalues[-1] > 0.1
    np.testing.assert_allclose(gram_of(table, K, grid), matrix, atol=1e-12)


def test_rows_and_pairs_agree_with_the_field(case):
    table, grid, other = case
    for left in (other, other.swapped()):
        expected = columns(table, left, grid)
        if not isinstance(table, Anchored):  # which the error figures do not use
            own, rows = kernel_rows(table, K, left, grid)
            np.testing.assert_allclose(rows, expected, atol=1e-12)
            itself = columns(table, other, other).reshape(12, 12).diagonal().reshape(3, 4)
            np.testing.assert_allclose(own, itself if left is other else itself.T, atol=1e-12)
        pairs = field_at_pairs(
            table, K, left.take(slice(3), slice(3)), grid, np.full((1, 5, 6), 1j)
        )
        np.testing.assert_allclose(pairs[0], 1j * expected.sum(-1).diagonal(), atol=1e-11)
        same = by_rows(
            table, K, Pairs(*left.take(slice(3), slice(3))), grid, np.full((1, 5, 6), 1j)
        )
        np.testing.assert_allclose(same[..., 0], pairs, atol=1e-11)


def test_a_list_of_pairs_has_the_grids_matrix(case, monkeypatch):
    table, grid, _ = case
    monkeypatch.setattr("krr_tf.kernels.reciprocity._STRIP", 7)
    some = np.random.default_rng(0).permutation(30)[:17]
    (block,) = gram_operator(table, K, all_pairs(grid).take(some)).straight
    expected = columns(table, grid, grid).reshape(30, 30)[np.ix_(some, some)]
    np.testing.assert_allclose(block.sources / 2, expected, atol=1e-12)
