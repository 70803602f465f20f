"""Each answer of the posterior, against the textbook's formulas on whole matrices."""

import numpy as np
import pytest

from krr_tf.acoustics.geometry import Grid
from krr_tf.fitting.early import first_pattern
from krr_tf.kernels.early import with_powers
from krr_tf.kernels.reciprocity import batched, tabulated
from krr_tf.kernels.uniform import Uniform
from krr_tf.posterior.answers import posteriors
from krr_tf.posterior.direct import direct_mean, direct_terms
from krr_tf.posterior.folds import Place, folds_of
from krr_tf.posterior.prior import Prior
from krr_tf.posterior.probes import Probes, probes_on
from tests.rooms import difference_db, field_of, gram_of, random_kernel, small_grid

K, REGS = 9.0, np.array([0.02, 0.01, 0.3, 0.01])
GRID, NEW = small_grid(4, 5), small_grid(2, 3, seed=1)
VALUES = np.random.default_rng(0).normal(size=(4, 4, 5, 2)) @ [1, 1j]


def each_pair(grid):
    count = len(grid.sources) * len(grid.receivers)
    return Probes(grid, np.eye(count).reshape(count, *map(len, grid)) + 0j, np.arange(count))


def terms_on(grid):
    return direct_terms(np.array([K]), batched(grid))[0]


class Case:
    """Four frames, of which the first has a pattern, in the second subband of a batch.

    Matrices are on the measured and the new pairs.
    """

    def __init__(self, directivity, gaps):
        self.measured, self.directivity = np.arange(20).reshape(4, 5) % 9 >= gaps, directivity
        kernel, even = (
            tabulated(random_kernel("specular", GRID, K)),
            first_pattern(GRID, np.array([K]), True),
        )
        shaken = np.random.default_rng(1).exponential(size=even.kernel.powers.shape)
        self.pattern, self.kernel = with_powers(even, even.kernel.powers * shaken), kernel.kernel
        masks, self.values = np.array([self.measured] * 2), VALUES * self.measured
        self.prior = Prior(kernel, np.array([K - 1, K]), GRID, masks, self.pattern)

        both = Grid(*map(np.concatenate, zip(GRID, NEW, strict=True)))
        index = np.arange(6 * 8).reshape(6, 8)
        self.all, self.new = index[:4, :5].ravel(), index[4:, 5:].ravel()
        plain = gram_of(self.kernel, K, both)
        self.grams = [plain + gram_of(self.pattern, K, both), plain, plain, plain]
        mean, terms = direct_mean(None, *self.prior[1:4], directivity)
        shapes = terms_on(both).reshape(-1, 10) @ np.array(terms[1]).T
        # A gain with no prior is one with a very wide one.
        self.mean = shapes / np.array(mean.precisions[1]).clip(1e-8) @ shapes.conj().T

    def posterior(self, **asked):
        regs, values = [REGS[:3] * 2, REGS], [self.values[:3], self.values]
        return posteriors(self.prior, self.directivity, regs, values, **asked)[1]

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
    params=[(None, False), (0.5, True), (0.0, True)],
    ids=["plain", "quadrupole and gaps", "gain and gaps"],
)
def case(request):
    return Case(*request.param)


def test_the_field_is_the_kriging_estimate(case, device):
    found, seen = case.posterior().estimate, case.all[case.measured.ravel()]
    fields = field_of(case.kernel, K, NEW, GRID, found.weights)
    fields[:1] += field_of(case.pattern, K, NEW, GRID, found.weights[:1])
    fields += np.moveaxis(terms_on(NEW) @ found.direct.T, 2, 0)
    for frame, ours in enumerate(fields):
        expected = case.filter(frame, seen, case.new) @ case.values[frame][case.measured]
        assert difference_db(ours.ravel(), expected) < -80


def test_the_variance_is_the_error_of_that_filter(case):
    found, seen = case.posterior(probes=each_pair(NEW)).variance, case.all[case.measured.ravel()]
    for frame, (missed, passed) in enumerate(zip(*found, strict=True)):
        weights = case.filter(frame, seen, case.new, mean=False)
        np.testing.assert_allclose(missed, case.error(frame, seen, case.new, weights), rtol=1e-6)
        np.testing.assert_allclose(passed, np.sum(np.abs(weights) ** 2, 1), rtol=1e-6)


def test_random_sums_give_the_mean_variance(case):
    both = probes_on(NEW, Place.SOURCE, 0), each_pair(NEW)
    means, exact = (case.posterior(probes=x).variance.total(1, 0.1) for x in both)
    np.testing.assert_allclose(means[:, Place.SOURCE], exact.mean(1), rtol=0.25)


def test_the_left_out_errors_are_those_of_fitting_again(case, device):
    measured, folds = case.measured.ravel(), folds_of(GRID, case.measured, 4)
    assert [len(x.pairs) for x in folds] == [measured.sum(), 5, 4]
    found = case.posterior(folds=folds).left_out
    for (pairs, scored), (errors, variance) in zip(folds, found, strict=True):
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
            if case.directivity is None:
                missed = case.error(frame, case.all[rest], case.all[own], weights)
                np.testing.assert_allclose(variance.missed[frame, fold], missed, rtol=1e-6)


def test_a_sources_own_pattern_leaves_its_power_unknown_at_a_new_source():
    grid, k = Grid(GRID.sources + np.outer(range(4), [0, 1, 0]), GRID.receivers), np.array([40.0])
    prior = Prior(
        tabulated(Uniform()), k, grid, np.ones((1, 4, 5), bool), first_pattern(grid, k, False)
    )
    places = Grid(np.array([grid.sources[0], grid.sources[0] + [0, 0.5, 0]]), grid.receivers[:1])
    (found,) = posteriors(prior, None, [REGS[:1]], [VALUES[:1]], probes=each_pair(places))
    measured, new, _ = found.variance.missed.ravel()
    assert measured < 0.02 and new == pytest.approx(found.powers[0], rel=0.03)
