from functools import partial

import numpy as np
import pytest

from krr_tf.fitting.stationary import TOLERANCE
from krr_tf.kernels.reciprocity import field, gram_operator, tabulated
from krr_tf.model.uncertainty import regional
from krr_tf.solvers import iterative, lapack, portable, preconditioner, separable, wave_space
from krr_tf.solvers.choice import prepare
from krr_tf.solvers.skeleton import Skeleton, skeleton
from krr_tf.solvers.systems import System
from tests.rooms import (
    KERNEL_CASES,
    box_field,
    difference_db,
    gram_factors,
    random_kernel,
    small_grid,
    with_noise,
)

K, REG = 4.0, 1e-3


def solver_for(table, grid, measured, method, backend=lapack, k=K, reg=REG):
    return prepare(partial(gram_operator, table, k), k, grid, measured, reg, backend, method)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("case", [c for c in KERNEL_CASES if c not in ("directed", "residual")])
def test_every_solver_predicts_what_numpy_does(case, gaps):
    overlap = KERNEL_CASES[case][1]
    grid, new = small_grid(60, 9, overlap=overlap), small_grid(6, 6, seed=1, overlap=overlap)
    table = tabulated(random_kernel(case, grid, K))
    measured = np.random.default_rng(0).random((60, 9)) > 0.1 * gaps
    values, seen = with_noise(box_field([K * 343 / 2 / np.pi], grid), 20), measured.ravel()
    matrix = lapack.gram(gram_factors(table, K, grid, grid))[np.ix_(seen, seen)]
    dual = np.zeros_like(values)
    dual[0, measured] = np.linalg.solve(matrix + REG * np.eye(len(matrix)), values[0, measured])
    expected = field(table, K, new, grid, dual)
    for method, backend in [
        ("dense", lapack),
        ("dense", portable),
        ("wave-space", lapack),
        ("iterative", lapack),
    ]:
        solver = solver_for(table, grid, measured, method, backend)
        solved = solver.solve(values, TOLERANCE)
        assert solved.converged and (len(solver.support[0]) < 60) == (method != "dense")
        assert (
            difference_db(
                field(table, K, new, grid.take(*solver.support), solved.weights), expected
            )
            < -60
        )
        assert difference_db(solved.dual, dual) < -50


@pytest.mark.parametrize("missing", [0, 1, 60])
@pytest.mark.parametrize("case", ["directed", "specular"])
def test_iteration_when_most_modes_are_left_to_the_diagonal(case, missing, monkeypatch):
    monkeypatch.setattr(preconditioner, "STRONG_MODES", 30)
    grid, k = small_grid(9, 40), 15.0
    table, measured = tabulated(random_kernel(case, grid, k)), np.ones((9, 40), bool)
    measured.flat[np.random.default_rng(0).permutation(360)[:missing]] = False
    values = with_noise(box_field([800.0], grid), 20)
    dense, iterated = (
        solver_for(table, grid, measured, method, k=k).solve(values, TOLERANCE)
        for method in ("dense", "iterative")
    )
    assert iterated.converged and difference_db(iterated.dual, dense.dual) < -60


@pytest.mark.parametrize("case", ["uniform", "directed"])
@pytest.mark.parametrize("k", [2.0, 25.0], ids=["on skeletons", "on all positions"])
def test_a_lone_product_is_solved_in_closed_form(case, k):
    grid, new, measured = small_grid(30, 24), small_grid(6, 6, seed=1), np.ones((30, 24), bool)
    table = tabulated(random_kernel(case, grid, k))
    values = with_noise(box_field([k * 343 / 2 / np.pi], grid), 20)
    inverse = np.linalg.inv(lapack.gram(gram_factors(table, k, grid, grid)) + REG * np.eye(720))
    dual = (inverse @ values.ravel()).reshape(values.shape)
    solver = solver_for(table, grid, measured, "auto", k=k)
    solved = solver.solve(values, TOLERANCE)
    assert solver.name == "separable" and (len(solver.support[0]) < 30) == (k < 10)
    ours = field(table, k, new, grid.take(*solver.support), solved.weights)
    assert difference_db(ours, field(table, k, new, grid, dual)) < -60
    assert difference_db(solved.dual, dual) < -50
    assert difference_db(solver.diagonal(), inverse.diagonal()) < -50


def test_a_skeleton_may_hold_every_position_in_another_order():
    grid, order = small_grid(5, 4), [np.array([3, 0, 4, 1, 2]), np.arange(4)]
    table, values = tabulated(random_kernel("uniform", grid, K)), box_field([200.0], grid)
    sides = [Skeleton(x, np.eye(len(x))[:, x], np.eye(len(x))) for x in order]
    solved = separable.prepare(gram_operator(table, K, grid.take(*order)), sides, REG).solve(
        values, 0
    )
    exact = solver_for(table, grid, np.ones((5, 4), bool), "dense").solve(values, 0).dual
    assert difference_db(solved.weights, exact[:, order[0]]) < -50


@pytest.mark.parametrize("case", ["specular", "specular-overlapping", "adaptive"])
@pytest.mark.parametrize("shape", [(70, 12), (12, 70)])
def test_leaving_out_faint_modes_changes_the_estimate_far_less_than_noise_does(case, shape):
    overlap, k = KERNEL_CASES[case][1], 12.0
    grid, new = small_grid(*shape, overlap=overlap), small_grid(6, 6, seed=1, overlap=overlap)
    table = tabulated(random_kernel(case, grid, k))
    clean = field(table, k, grid, new, np.ones((1, 6, 6), complex))
    values, sides = with_noise(clean, 30), [skeleton(side, k) for side in grid]
    support = grid.take(*(side.indices for side in sides))
    solve = wave_space.prepare_strong(gram_operator(table, k, support), sides, REG).solve
    exact = solver_for(table, grid, np.ones(shape, bool), "dense", k=k).solve(values, 0)
    ours = field(table, k, new, support, solve(values, 0).weights)
    assert difference_db(ours, field(table, k, new, grid, exact.dual)) < -45
    assert difference_db(solve(values, 0).dual, exact.dual) < -25


@pytest.mark.parametrize("case", ["specular", "adaptive"])
def test_leaving_out_faint_modes_keeps_the_expected_error(case):
    grid, k, reg = small_grid(70, 12), 12.0, 0.05
    table = tabulated(random_kernel(case, grid, k))
    sides, probes = [skeleton(side, k) for side in grid], regional.draw_probes(grid, 0)
    operator = gram_operator(table, k, grid.take(*(side.indices for side in sides)))
    dense = solver_for(table, grid, np.ones((70, 12), bool), "dense", k=k, reg=reg)
    ours, exact = (
        regional.probe(table, k, grid, reg, solver, probes)
        for solver in (wave_space.prepare_strong(operator, sides, reg), dense)
    )
    assert np.allclose(ours.noise, exact.noise, rtol=0.1)
    assert np.allclose(ours.total(1, reg), exact.total(1, reg), rtol=0.1)


def test_too_many_modes_are_left_to_the_iteration(monkeypatch):
    monkeypatch.setattr(wave_space, "MOST_MODES", 30)
    monkeypatch.setattr(preconditioner, "STRONG_MODES", 30)
    grid = small_grid(300, 60)
    table = tabulated(random_kernel("specular", grid, 20.0))
    assert solver_for(table, grid, np.ones((300, 60), bool), "auto", k=20.0).name == "iterative"


def test_the_two_inverses_agree():
    grid = small_grid(4, 5)
    table = tabulated(random_kernel("adaptive", grid, K))
    system = System(gram_factors(table, K, grid, grid), REG, np.arange(20).reshape(4, 5) % 7 > 0)
    assert difference_db(*(x.factorised(system).inverse() for x in (portable, lapack))) < -200


def test_a_skeleton_carries_any_plane_wave_to_the_whole_array():
    positions = small_grid(2000, 1, radius=0.3).sources
    indices, basis, lift = skeleton(positions, 15.0)
    wave = np.exp(15j * positions @ [0.6, 0, 0.8])
    assert len(indices) < 250
    assert difference_db(basis @ lift @ wave[indices], wave) < -90


@pytest.mark.parametrize(
    ("shape", "k", "name"),
    [((20, 20), 10.0, "dense"), ((900, 12), 4.0, "wave-space"), ((900, 60), 20.0, "wave-space")],
)
def test_the_size_chooses_the_solver(shape, k, name):
    grid = small_grid(*shape)
    table = tabulated(random_kernel("specular", grid, k))
    assert solver_for(table, grid, np.ones(shape, bool), "auto", k=k).name == name


def test_an_unfinished_iteration_says_so(monkeypatch):
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 2)
    grid = small_grid(20, 9)
    solver = solver_for(
        tabulated(random_kernel("specular", grid, K)), grid, np.ones((20, 9), bool), "iterative"
    )
    assert not solver.solve(box_field([200.0], grid), TOLERANCE).converged
