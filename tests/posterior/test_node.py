"""Each answer of the posterior, against the textbook's formulas on whole matrices."""

import numpy as np
import pytest

from krr_tf.acoustics.geometry import Grid
from krr_tf.fitting.early import first_table
from krr_tf.kernels.early import tables_of
from krr_tf.kernels.reciprocity import field, kernel_power, tabulated
from krr_tf.kernels.uniform import Uniform
from krr_tf.posterior.direct import direct_terms
from krr_tf.posterior.folds import Place, folds_of
from krr_tf.posterior.left_out import left_out
from krr_tf.posterior.node import (
    Prior,
    estimate,
    posterior_of,
    variance_at,
    variance_in_regions,
)
from krr_tf.posterior.probes import probes_on
from krr_tf.solvers import lapack, portable
from tests.rooms import difference_db, gram_of, random_kernel, small_grid

K, REGS = 9.0, np.array([0.02, 0.01, 0.3, 0.01])
GRID, NEW = small_grid(4, 5), small_grid(2, 3, seed=1)
VALUES = np.random.default_rng(0).normal(size=(4, 4, 5, 2)) @ [1, 1j]


class Case:
    """Four frames, of which the first has a table. Matrices are on the measured and new pairs."""

    def __init__(self, backend, directivity, gaps):
        self.measured = np.arange(20).reshape(4, 5) % 9 >= gaps
        self.kernel = tabulated(random_kernel("specular", GRID, K))
        table = first_table(GRID, np.array([K]), True)
        shaken = table.kernel.powers * np.random.default_rng(1).exponential(
            size=table.kernel.powers.shape
        )
        table = table._replace(kernel=table.kernel._replace(powers=shaken))
        self.tables = tables_of(table)
        prior = Prior(self.kernel, kernel_power(self.kernel), K, GRID, self.measured, directivity)
        self.posterior = posterior_of(prior, REGS, backend, table)
        self.values = VALUES * self.measured

        both = Grid(*map(np.concatenate, zip(GRID, NEW, strict=True)))
        index = np.arange(6 * 8).reshape(6, 8)
        self.all, self.new = index[:4, :5].ravel(), index[4:, 5:].ravel()
        plain = gram_of(self.kernel, K, both)
        self.grams = [plain + gram_of(self.tables[0], K, both), plain, plain, plain]
        basis = self.posterior.basis
        terms = direct_terms(K, both.receivers - both.sources[:, None]).reshape(-1, 10)
        shapes = terms @ basis.coefficients.T
        # A gain with no prior is one with a very wide one.
        self.mean = shapes / basis.precisions.clip(1e-8) @ shapes.conj().T

    def filter(self, frame, seen, wanted, mean=True):
        """From the values at the pairs `seen` to the estimate at those `wanted`."""
        gram = self.grams[frame] + mean * self.mean
        noisy = gram[np.ix_(seen, seen)] + REGS[frame] * np.eye(len(seen))
        return gram[np.ix_(wanted, seen)] @ np.linalg.inv(noisy)

    def error(self, frame, seen, wanted, weights):
        """The squared error of a filter for a field of that frame's kernel, and no noise."""
        whole = np.c_[weights, -np.eye(len(wanted))]
        gram = self.grams[frame][np.ix_(np.r_[seen, wanted], np.r_[seen, wanted])]
        return (whole @ gram @ whole.conj().T).diagonal().real


@pytest.fixture(
    scope="module",
    params=[(lapack, None, False), (lapack, 0.5, True), (portable, 0.0, True)],
    ids=["plain", "quadrupole and gaps", "portable"],
)
def case(request):
    return Case(*request.param)


def test_the_field_is_the_kriging_estimate(case):
    found, seen = estimate(case.posterior, case.values), case.all[case.measured.ravel()]
    fields = field(case.kernel, K, NEW, GRID, found.weights())
    fields[:1] += field(case.tables[0], K, NEW, GRID, found.weights()[:1])
    fields += np.moveaxis(
        direct_terms(K, NEW.receivers - NEW.sources[:, None]) @ found.direct.T, 2, 0
    )
    for frame, ours in enumerate(fields):
        expected = case.filter(frame, seen, case.new) @ case.values[frame][case.measured]
        assert difference_db(ours.ravel(), expected) < -80


def test_the_variance_is_the_error_of_that_filter(case):
    found, seen = variance_at(case.posterior, NEW), case.all[case.measured.ravel()]
    for frame, (missed, passed) in enumerate(zip(*found, strict=True)):
        weights = case.filter(frame, seen, case.new, mean=False)
        np.testing.assert_allclose(
            missed.ravel(), case.error(frame, seen, case.new, weights), rtol=1e-6
        )
        np.testing.assert_allclose(passed.ravel(), np.sum(np.abs(weights) ** 2, 1), rtol=1e-6)


def test_random_sums_give_the_mean_variance(case):
    means = variance_in_regions(case.posterior, probes_on(NEW, Place.SOURCE, 0)).total(1, 0.1)
    exact = variance_at(case.posterior, NEW).total(1, 0.1).mean((1, 2))
    np.testing.assert_allclose(means[:, Place.SOURCE], exact, rtol=0.25)


def test_the_left_out_errors_are_those_of_fitting_again(case):
    measured, folds = case.measured.ravel(), folds_of(GRID, case.measured, 4)
    assert [len(x.pairs) for x in folds] == [measured.sum(), 5, 4]
    for (pairs, scored), (errors, variance) in zip(
        folds, left_out(case.posterior, case.values, folds), strict=True
    ):
        for frame, fold in np.ndindex(errors.shape[:2]):
            rest, own = np.setdiff1d(np.flatnonzero(measured), pairs[fold]), pairs[fold, :scored]
            y, weights = (
                case.values[frame].ravel(),
                case.filter(frame, case.all[rest], case.all[own]),
            )
            expected = (y[own] - weights @ y[rest]) * measured[own]
            np.testing.assert_allclose(errors[frame, fold], expected, atol=1e-4)
            weights = case.filter(frame, case.all[rest], case.all[own], mean=False)
            passed = (1 + np.sum(np.abs(weights) ** 2, 1)) * measured[own]
            np.testing.assert_allclose(variance.passed[frame, fold], passed, rtol=1e-4)
            if case.posterior.prior.directivity is None:
                missed = case.error(frame, case.all[rest], case.all[own], weights)
                np.testing.assert_allclose(variance.missed[frame, fold], missed, rtol=1e-6)


def test_a_sources_own_table_leaves_its_power_unknown_at_a_new_source():
    grid = Grid(GRID.sources + np.outer(range(4), [0, 1, 0]), GRID.receivers)
    table = first_table(grid, np.array([40.0]), False)
    prior = Prior(Uniform(), 0.5, 40.0, grid, np.ones((4, 5), bool), None)
    posterior = posterior_of(prior, REGS[:1], lapack, table)
    places = Grid(np.array([grid.sources[0], grid.sources[0] + [0, 0.5, 0]]), grid.receivers[:1])
    measured, new = variance_at(posterior, places).missed.ravel()
    assert measured < 0.02 and new == pytest.approx(posterior.powers[0], rel=0.03)
