import numpy as np
import pytest

from krr_tf.acoustics.geometry import Grid, all_pairs
from krr_tf.acoustics.groups import members
from krr_tf.fullband import regression
from krr_tf.fullband.regression import left_out, parts, predicted, regress, sample_of

RNG = np.random.default_rng(0)
PAIRS = all_pairs(Grid(RNG.uniform(0, 3, (3, 3)), RNG.uniform(4, 12, (40, 3)) * [1, 1, 0]))
SAMPLE = sample_of(PAIRS, np.array([1.5, 1.2]))
GRAM = parts(SAMPLE, PAIRS)


def drawn(shares, columns, seed=1):
    covariance = np.tensordot(shares, GRAM, 1)
    return np.random.default_rng(seed).multivariate_normal(np.zeros(120), covariance, columns).T


def test_every_part_is_a_covariance():
    assert np.linalg.eigvalsh(GRAM).min() > -1e-9
    np.testing.assert_allclose(GRAM, GRAM.mT, atol=1e-12)


@pytest.mark.parametrize("part", [2, 6, 11])
def test_the_likelihood_finds_the_part_that_made_the_levels(part):
    shares = np.eye(len(GRAM))[part] + 0.05 * np.eye(len(GRAM))[-1]
    assert regress(GRAM, drawn(shares, 30)).shares.argmax() == part


def test_left_out_errors_are_those_of_a_solve_without_the_fold():
    values, folds = drawn(np.ones(len(GRAM)), 2), members(np.arange(120) % 40)
    found, rest = regress(GRAM, values), np.setdiff1d(range(120), folds[7])
    whole, centred = regression._covariance(found.shares, GRAM), values - found.mean
    guess = whole[np.ix_(folds[7], rest)] @ np.linalg.solve(
        whole[np.ix_(rest, rest)], centred[rest]
    )
    np.testing.assert_allclose(left_out(GRAM, found, folds)[folds[7]], centred[folds[7]] - guess)


def test_the_intervals_hold_their_share_and_a_measured_pair_is_exact():
    values, known = 3 * drawn(np.ones(len(GRAM)), 200) + 40, np.arange(120) % 40 < 16
    sample = sample_of(PAIRS.take(known), np.array([1.5, 2.0]))
    ((found, std),) = predicted(
        sample, [regress(parts(sample, sample.pairs), values[known])], PAIRS
    )
    assert 0.86 < np.mean(np.abs(found - values)[~known] < 1.645 * std[~known]) < 0.95
    np.testing.assert_allclose(found[known], values[known], atol=0.01)
