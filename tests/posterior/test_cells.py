"""A grid that falls apart into cells, against its whole matrix."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import Grid
from krr_tf.acoustics.groups import groups_of, linked, zones_of
from krr_tf.fitting.early import first_pattern
from krr_tf.kernels.early import with_powers
from krr_tf.kernels.grouped import grouped_kernel
from krr_tf.kernels.reciprocity import tabulated
from krr_tf.kernels.uniform import Uniform
from krr_tf.posterior.answers import posteriors
from krr_tf.posterior.prior import Prior
from krr_tf.training.arrivals import learn_arrivals
from krr_tf.training.grouped import likeliest
from krr_tf.training.objectives import Examples
from krr_tf.training.patterns import EarlyFrames
from tests.rooms import ball, difference_db, field_of, gram_of

K, RNG = 15.0, np.random.default_rng(0)
SOURCES = np.array([[0, 2, 0], [0.06, 2, 0], [0.12, 2, 0], [-1.5, 1, 0], [2.5, 1, 0.3]])
GROUPS = np.array([0, 0, 0, 1, 2])


def rig(*counts, own=0.0):
    zones = [ball(n, [1.2 * i, 0, 0], 0.15, np.random.default_rng(i)) for i, n in enumerate(counts)]
    grid = Grid(SOURCES, np.vstack(zones))
    sides = groups_of(SOURCES, linked(SOURCES, 0.01)), groups_of(grid[1], zones_of(grid[1]))
    return grid, grouped_kernel(*sides, own)


def by_formula(grid, counts, own):
    zones = np.repeat(range(len(counts)), counts)
    sources, receivers = (
        np.sinc(K * cdist(x, x) / np.pi) * (labels[:, None] == labels)
        for x, labels in zip(grid, (GROUPS, zones), strict=True)
    )
    return 0.5 * np.kron((1 - own) * sources + own * np.eye(5), receivers)


def white(*shape):
    return np.random.default_rng(1).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def prior_on(kernel, grid, measured, k=K, patterns=None):
    return Prior(
        tabulated(kernel), np.atleast_1d(k), grid, np.array([measured] * np.size(k)), patterns
    )


@pytest.mark.parametrize(("gaps", "gain"), [(0, 1), (1, 1), (0, 1e5)])
def test_small_systems_give_the_solution_of_the_whole(gaps, gain, device):
    grid, kernel = rig(9, 7, own=0.1)
    even = first_pattern(grid, np.array([K]), True, kernel, alone=True)
    powers = even.kernel.powers * RNG.exponential(gain, (2, *even.kernel.powers.shape[1:]))
    measured, regs = np.arange(80).reshape(5, 16) % 7 >= gaps, np.array([0.01, 0.03, 0.002])
    prior = prior_on(kernel, grid, measured, [0.9 * K, K], with_powers(even, powers))
    values, seen = white(3, 5, 16) * measured, measured.ravel()
    found = posteriors(prior, None, [2 * regs, regs], [values, values])[1]
    added = [*(gram_of(with_powers(even, x[None]), K, grid) for x in powers), 0]
    for dual, y, more, reg in zip(found.estimate.weights, values, added, regs, strict=True):
        gram = (by_formula(grid, (9, 7), 0.1) + more)[np.ix_(seen, seen)]
        expected = np.linalg.solve(gram + reg * np.eye(len(gram)), y[measured])
        assert difference_db(dual[measured], expected) < -70


def test_one_loud_reflection_is_solved_on_a_grid_that_stays_whole():
    grid = Grid(*(ball(32, [0, y, 0], 0.1, np.random.default_rng(y)) for y in (2, 0)))
    even = first_pattern(grid, np.array([K]), True)
    powers, values = np.zeros_like(even.kernel.powers), white(1, 32, 32)
    powers[0, 3, 5] = 1e5
    prior = prior_on(Uniform(), grid, np.ones((32, 32), bool), K, with_powers(even, powers))
    gram = gram_of(Uniform(), K, grid) + gram_of(prior.patterns, K, grid)
    expected = np.linalg.solve(gram + 1e-3 * np.eye(len(gram)), values.ravel())
    (found,) = posteriors(prior, None, [np.array([1e-3])], [values])
    assert difference_db(found.estimate.weights.ravel(), expected) < -70


def test_large_zones_stand_on_a_skeleton_each():
    (grid, kernel), values = rig(150, 140), white(1, 5, 290)
    prior, gram = prior_on(kernel, grid, np.ones((5, 290), bool)), by_formula(grid, (150, 140), 0)
    (found,) = posteriors(prior, None, [np.array([1e-3])], [values])
    ours = field_of(kernel, K, grid, grid.take(*found.support), found.estimate.weights)
    expected = gram @ np.linalg.solve(gram + 1e-3 * np.eye(len(gram)), values.ravel())
    assert len(found.support[1]) < 250 and difference_db(ours.ravel(), expected) < -60


@pytest.mark.parametrize("own", [0.0, 0.1])
def test_the_likeliest_numbers_are_those_that_drew_the_field(own):
    (grid, kernel), count = rig(20, 20), 12
    root = np.linalg.cholesky(by_formula(grid, (20, 20), own) + 1e-3 * np.eye(200))
    values, measured = (
        (white(count, 200) @ root.T).reshape(count, 5, 40),
        np.ones((count, 5, 40), bool),
    )
    measured[0, 1, 3] = values[0, 1, 3] = 0
    examples = Examples(grid, measured, np.full(count, K), values, 0 * values, np.zeros(count))
    found, reg = likeliest(kernel, examples, None, True)
    assert own / 3 <= found <= 3 * own and 6e-4 < reg < 1.6e-3


def test_a_pattern_learns_the_arrival_of_each_source_in_each_zone():
    (grid, kernel), wavenumbers = rig(16, 16), np.linspace(20, 30, 8)
    even = first_pattern(grid, wavenumbers, False, kernel, alone=True)
    arrivals = even.kernel.arrivals
    truth = np.random.default_rng(2).integers(len(arrivals), size=(2, 5))
    ways, subbands = np.repeat(arrivals[truth], 16, 0), []
    for k, noise in zip(wavenumbers, 0.05 * white(8, 1, 5, 32), strict=True):
        waves = np.exp(1j * k * np.einsum("mlx,mx->lm", ways, grid.receivers))
        prior = prior_on(kernel, grid, np.ones((5, 32), bool), k)
        subbands.append(EarlyFrames(prior, None, 1e-3, waves + noise))
    powers = learn_arrivals(subbands, even).powers.reshape(2, -1, 5)
    assert np.array_equal(powers.argmax(1), truth)
