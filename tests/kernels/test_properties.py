"""What every kernel owes to physics, and to being a kernel."""

from itertools import product

import numpy as np
import pytest

from krr_tf.acoustics.geometry import Grid, Pairs, all_pairs
from krr_tf.acoustics.groups import groups_of
from krr_tf.fitting.early import first_pattern
from krr_tf.kernels import check_kernel
from krr_tf.kernels.early import with_powers
from krr_tf.kernels.grouped import grouped_kernel
from krr_tf.kernels.reciprocity import batched, gram_operator, kernel_rows, tabulated, waves_of
from krr_tf.kernels.walls import Walls
from krr_tf.model.graph import Route, _reverberant
from tests.rooms import KERNEL_CASES, SIZE, field_of, gram_of, random_kernel, small_grid

K = 17.0


def early_kernel(sources):
    """One frame's pattern, for sources that are close or are far apart."""
    grid = small_grid()
    grid = grid._replace(sources=grid.sources[0] + sources * (grid.sources - grid.sources[0]))
    kernel = first_pattern(grid, np.array([K]), True)
    shaken = np.random.default_rng(0).lognormal(size=kernel.kernel.powers.shape)
    return with_powers(kernel, kernel.kernel.powers * shaken), grid


@pytest.fixture(params=[*KERNEL_CASES, "paths", "arrivals", "walls", "grouped"], scope="module")
def learned(request):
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
    return random_kernel(request.param, grid, K), grid, other


@pytest.fixture(scope="module")
def case(learned):
    return tabulated(learned[0]).kernel, *learned[1:]


def columns(kernel, left, right):
    """The kernel as a matrix, one unit weight at a time."""
    units = np.eye(len(right.sources) * len(right.receivers), dtype=complex)
    fields = field_of(kernel, K, left, right, units.reshape(len(units), len(right.sources), -1))
    return np.moveaxis(fields, 0, -1)


def test_it_obeys_the_helmholtz_equation_and_is_reciprocal_positive_and_differentiable(learned):
    kernel, grid, _ = learned
    errors = check_kernel(kernel, sources=grid.sources, receivers=grid.receivers, wavenumber=K)
    assert max(errors.values()) < 1e-5


def test_the_gram_matrix_is_that_of_the_fields(case):
    kernel, grid, _ = case
    matrix = columns(kernel, grid, grid).reshape(30, 30)
    assert np.abs(matrix).max() > 0.01
    np.testing.assert_allclose(gram_of(kernel, K, grid), matrix, atol=1e-12)


def test_rows_and_pairs_agree_with_the_field_at_each_frequency_of_a_batch(case):
    kernel, grid, other = case
    k, parts = np.array([K / 2, K]), np.random.default_rng(0).normal(size=(2, 2, 5, 6))
    mixed = Grid(np.r_[other[0][:2], other[1][:1]], np.r_[other[1][1:], other[0][2:]])
    for left in (other, other.swapped(), mixed):
        expected, (own, rows) = columns(kernel, left, grid), kernel_rows(kernel, k, left, grid)
        np.testing.assert_allclose(rows[1], expected.reshape(12, -1), atol=1e-12)
        if left is other:
            itself = columns(kernel, other, other).reshape(12, 12).diagonal()
            np.testing.assert_allclose(own[1].ravel(), itself, atol=1e-12)
        true = expected @ (parts[1, 0] + 1j * parts[1, 1]).ravel()
        pairs, waves = Pairs(*left.take(slice(3), slice(3))), waves_of(kernel, k, grid)
        for layout, route in product((left, pairs), Route):
            if route is Route.SOURCES and layout is pairs:
                continue
            ours = _reverberant(kernel, k, batched(layout), waves, parts, route)[1, 0]
            wanted = true if layout is left else true.diagonal()[:, None]
            np.testing.assert_allclose(ours, wanted, atol=1e-11)


def test_a_list_of_pairs_has_the_grids_matrix(case, monkeypatch):
    kernel, grid, _ = case
    monkeypatch.setattr("krr_tf.kernels.reciprocity._STRIP", 7)
    some = np.random.default_rng(0).permutation(30)[:17]
    (block,) = gram_operator(kernel, np.array([K]), all_pairs(grid).take(some)).straight
    expected = columns(kernel, grid, grid).reshape(30, 30)[np.ix_(some, some)]
    np.testing.assert_allclose(np.tril(block.sources[0] / 2), np.tril(expected), atol=1e-12)
