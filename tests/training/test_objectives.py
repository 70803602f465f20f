"""The losses against their definitions, and their gradients against finite differences."""

import numpy as np
import pytest

from benchmarks.literal import literal_step
from krr_tf.acoustics.free_field import direct_path
from krr_tf.kernels.base import Rule, rules
from krr_tf.kernels.reciprocity import tabulated
from krr_tf.posterior.prior import Prior, parts_of
from krr_tf.runtime import graph, tf
from krr_tf.solvers.systems import FactorisationError
from krr_tf.training.gradient import loss_and_gradient
from krr_tf.training.objectives import Examples, Objective
from tests.rooms import (
    KERNEL_CASES,
    box_field,
    difference_db,
    gram_of,
    random_kernel,
    small_grid,
    with_noise,
)

K, REG = 12.0, 0.02
traced = graph(loss_and_gradient)


def examples_on(grid, fitted=True, gaps=True):
    values = 20 * with_noise(box_field([K * 343 / 2 / np.pi], grid), 20)
    measured = np.ones(values.shape, bool)
    measured.flat[[1, 4]] = not gaps
    direct = direct_path(K, *grid) * measured * fitted
    return Examples(grid, measured, np.array([K]), values * measured, direct, np.zeros(1))


def evaluate(name, kernel, examples, reg=REG, single=False):
    return traced(Objective(name, single), kernel, np.array(reg), examples)


def dense(kernel, examples):
    seen = examples.measured.ravel()
    gram = gram_of(tabulated(kernel).kernel, K, examples.grid)
    matrix = gram[np.ix_(seen, seen)] + REG * np.eye(seen.sum())
    return matrix, examples.values.ravel()[seen], examples.directs.ravel()[seen]


@pytest.mark.parametrize("shape", [(4, 5), (1, 9), (9, 1)])
@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize("case", ["sunken-sphere", "adaptive"])
def test_loo_is_really_leaving_out(case, fitted, shape):
    grid = small_grid(*shape)
    kernel, examples = random_kernel(case, grid, K), examples_on(grid, fitted)
    matrix, y, g = dense(kernel, examples)
    errors = []
    for n in range(len(y)):
        rest = np.arange(len(y)) != n
        inverse = np.linalg.inv(matrix[np.ix_(rest, rest)])
        gain = (
            g[rest].conj() @ inverse @ y[rest] / (g[rest].conj() @ inverse @ g[rest])
            if fitted
            else 0
        )
        errors.append(gain * g[n] + matrix[n, rest] @ inverse @ (y - gain * g)[rest] - y[n])
    assert np.exp(evaluate("loo", kernel, examples)[0]) == pytest.approx(
        np.mean(np.abs(errors) ** 2)
    )


@pytest.mark.parametrize("case", ["specular", "directed"])
def test_likelihood_is_that_of_a_gaussian_with_a_very_wide_prior_on_the_gain(case):
    grid = small_grid(4, 5)
    kernel, examples = random_kernel(case, grid, K), examples_on(grid)
    matrix, y, g = dense(kernel, examples)
    wide, count = 1e10, len(y) - 1
    covariance = matrix + wide * np.outer(g, g.conj())
    scale = (y.conj() @ np.linalg.solve(covariance, y)).real / count
    expected = np.log(scale) + (np.linalg.slogdet(covariance)[1] - np.log(wide)) / count
    assert evaluate("likelihood", kernel, examples)[0] == pytest.approx(expected, abs=1e-4)


def test_the_literal_transcription_has_the_same_loss_and_gradient():
    grid = small_grid(3, 4)
    kernel, examples = random_kernel("adaptive", grid, K), examples_on(grid, False, False)
    loss, (gradient, _) = evaluate("loo", kernel, examples)
    expected, slopes = literal_step(kernel, K, grid, examples.values, REG)()
    assert np.exp(loss) == pytest.approx(float(expected), rel=1e-5)
    directed, residual = gradient.parts
    for ours, theirs in zip((directed.alpha, directed.beta, *residual.layers), slopes, strict=True):
        np.testing.assert_allclose(np.exp(loss) * ours, theirs, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("name", ["loo", "likelihood"])
@pytest.mark.parametrize(
    ("case", "device"),  # devices differ in the products of real and of complex waves alone
    [*((x, "cpu") for x in KERNEL_CASES), ("specular", "gpu"), ("residual", "gpu")],
    indirect=["device"],
)
def test_gradients_match_finite_differences(case, name, device):
    grid = small_grid(4, 5, overlap=KERNEL_CASES[case][1])
    kernel, examples = random_kernel(case, grid, K), examples_on(grid)
    _, gradient = evaluate(name, kernel, examples)

    point, rng = (kernel, np.array(REG)), np.random.default_rng(0)
    kinds, values = tf.nest.flatten((rules(kernel), Rule.POSITIVE)), tf.nest.flatten(point)
    steps = [
        (rule is not Rule.FIXED) * 1e-6 * x * rng.normal(size=x.shape)
        for rule, x in zip(kinds, values, strict=True)
    ]

    def loss_after(sign):
        moved, reg = tf.nest.pack_sequence_as(
            point, [x + sign * d for x, d in zip(values, steps, strict=True)]
        )
        return evaluate(name, moved, examples, reg)[0]

    difference = (loss_after(1) - loss_after(-1)) / 2
    change = sum(np.sum(g * d) for g, d in zip(tf.nest.flatten(gradient), steps, strict=True))
    assert change == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize(("beta", "step"), [(0.0, 1e-4), (500.0, 0.1)])
def test_gradient_of_beta_at_its_extremes(beta, step):
    grid = small_grid(4, 5)
    kernel, examples = random_kernel("directed", grid, K), examples_on(grid)

    def at(value):
        return evaluate(
            "loo", kernel._replace(beta=np.where(np.arange(25) == 3, value, kernel.beta)), examples
        )

    loss, (gradient, _) = at(beta)
    one_sided = (4 * at(beta + step)[0] - at(beta + 2 * step)[0] - 3 * loss) / (2 * step)
    assert gradient.beta[3] == pytest.approx(one_sided, rel=1e-4)
    assert gradient.beta[0] == 0 and np.isfinite(gradient.beta).all()


@pytest.mark.parametrize("case", ["uniform", "directed"])
def test_an_indefinite_matrix_is_noticed(case, device):
    grid = small_grid(4, 5)
    kernel, examples = random_kernel(case, grid, K), examples_on(grid)
    assert np.isnan(evaluate("loo", kernel, examples, -0.2)[0])
    prior = Prior(tabulated(kernel), examples.wavenumbers, grid, examples.measured)
    with pytest.raises(FactorisationError, match="larger --reg"):
        list(parts_of(prior, np.array([[-0.2]]), 1, False))


@pytest.mark.parametrize("name", ["loo", "likelihood"])
def test_a_batch_has_the_mean_of_its_frequencies(name):
    grid = small_grid(4, 5)
    kernel, one = random_kernel("adaptive", grid, K), examples_on(grid)
    other = one._replace(wavenumbers=np.array([K - 2]), noise=np.ones(1), values=one.values.conj())
    both = Examples(grid, *map(np.concatenate, zip(one[1:6], other[1:6], strict=True)))
    each = (tf.nest.flatten(evaluate(name, kernel, x)) for x in (one, other, both))
    for first, second, mean in zip(*each, strict=True):
        np.testing.assert_allclose(mean, (first + second) / 2, atol=1e-9)


def test_single_precision_is_good_to_a_hundredth():
    grid = small_grid(32, 33)
    kernel, examples = random_kernel("specular", grid, K), examples_on(grid, gaps=False)
    exact, single = (evaluate("likelihood", kernel, examples, 2e-4, x) for x in (False, True))
    assert 0 < abs(single[0] - exact[0]) < 2e-3
    for name in ("shares", "mirrors", "turns", "scattered"):
        assert difference_db(*(getattr(x[1][0].kernel, name) for x in (single, exact))) < -35


@pytest.mark.parametrize(("reg", "most_db"), [(1e-3, -35), (2e-4, -20)], ids=["paper", "least"])
def test_the_leave_one_out_gradient_keeps_its_direction_in_single_precision(reg, most_db):
    grid = small_grid(32, 33)
    kernel, examples = random_kernel("adaptive", grid, K), examples_on(grid, gaps=False)
    exact, single = (evaluate("loo", kernel, examples, reg, x) for x in (False, True))
    assert 0 < abs(single[0] - exact[0]) < 2e-3
    flat = (np.hstack([*map(np.ravel, tf.nest.flatten(x[1][0]))]) for x in (single, exact))
    assert difference_db(*flat) < most_db
