from functools import partial

import numpy as np
import pytest

from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.reciprocity import field, gram_operator, tabulated
from krr_tf.posterior.node import Prior, posterior_of, variance_in_regions
from krr_tf.posterior.probes import draw_probes
from krr_tf.solvers import (
    conjugate_gradients,
    iterative,
    lapack,
    modes,
    portable,
    preconditioner,
    separable,
)
from krr_tf.solvers.choice import solver_for
from krr_tf.solvers.operators import Operator, TravellingWaves
from krr_tf.solvers.skeleton import Skeleton, skeleton
from tests.rooms import (
    KERNEL_CASES,
    box_field,
    difference_db,
    gram_of,
    random_kernel,
    small_grid,
    with_noise,
)

K, REG = 4.0, 1e-3


def factorised(table, grid, measured, method, backend=lapack, k=K, reg=REG):
    """The factorisation by one solver, or by the one that is chosen, and its support."""
    if method in ("auto", "dense"):
        operator_on = partial(gram_operator, table, k)
        solver = solver_for(operator_on, k, grid, measured, backend, method == "dense")
        return solver.factorise(reg), grid.take(*solver.support())
    sides = [skeleton(side, k) for side in grid]
    support = grid.take(*(side.indices for side in sides))
    found = modes.modes_of(gram_operator(table, k, support), sides)
    if method == "iterative":
        return iterative.factorise(found, reg, measured), support
    return modes.factoriser(found)(reg), support


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("case", [c for c in KERNEL_CASES if c not in ("directed", "residual")])
def test_every_solver_predicts_what_numpy_does(case, gaps):
    overlap = KERNEL_CASES[case][1]
    grid, new = small_grid(60, 9, overlap=overlap), small_grid(6, 6, seed=1, overlap=overlap)
    table = tabulated(random_kernel(case, grid, K))
    measured = np.random.default_rng(0).random((60, 9)) > 0.1 * gaps
    values, seen = with_noise(box_field([K * 343 / 2 / np.pi], grid), 20), measured.ravel()
    matrix = gram_of(table, K, grid)[np.ix_(seen, seen)]
    dual = np.zeros_like(values)
    dual[0, measured] = np.linalg.solve(matrix + REG * np.eye(len(matrix)), values[0, measured])
    expected = field(table, K, new, grid, dual)
    for method, backend in [("dense", lapack), ("dense", portable), ("iterative", lapack)]:
        system, support = factorised(table, grid, measured, method, backend)
        solved = system.solve(values)
        assert solved.converged and (len(support.sources) < 60) == (method != "dense")
        assert difference_db(field(table, K, new, support, solved.weights()), expected) < -60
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
        factorised(table, grid, measured, method, k=k)[0].solve(values)
        for method in ("dense", "iterative")
    )
    assert iterated.converged and difference_db(iterated.dual, dense.dual) < -60


@pytest.mark.parametrize("case", ["uniform", "directed"])
@pytest.mark.parametrize("k", [2.0, 25.0], ids=["on skeletons", "on all positions"])
def test_a_lone_product_is_solved_in_closed_form(case, k):
    grid, new, measured = small_grid(30, 24), small_grid(6, 6, seed=1), np.ones((30, 24), bool)
    table = tabulated(random_kernel(case, grid, k))
    values = with_noise(box_field([k * 343 / 2 / np.pi], grid), 20)
    inverse = np.linalg.inv(gram_of(table, k, grid) + REG * np.eye(720))
    dual = (inverse @ values.ravel()).reshape(values.shape)
    system, support = factorised(table, grid, measured, "auto", k=k)
    solved = system.solve(values)
    assert system.method == "separable" and (len(support.sources) < 30) == (k < 10)
    ours = field(table, k, new, support, solved.weights())
    assert difference_db(ours, field(table, k, new, grid, dual)) < -60
    assert difference_db(solved.dual, dual) < -50
    columns = system.solve(np.eye(720).reshape(-1, 30, 24)).dual.reshape(720, 720)
    assert difference_db(columns.T, inverse) < -50


@pytest.mark.parametrize("shape", [(70, 12), (12, 70)])
def test_the_modes_of_one_lambda_serve_a_larger_one(shape):
    grid = small_grid(*shape)
    table, values = tabulated(random_kernel("specular", grid, K)), box_field([200.0], grid)
    sides = [skeleton(side, K) for side in grid]
    found = modes.modes_of(gram_operator(table, K, grid.take(*(x.indices for x in sides))), sides)
    factorise = modes.factoriser(found)
    for reg in (1e-2, 1e-5, 1e-3, 1.0):
        ours, fresh = (x(reg).solve(values).dual for x in (factorise, modes.factoriser(found)))
        assert difference_db(ours, fresh) < -150


def test_coplanar_rings_round_a_square_are_solved_in_closed_form():
    """Most of the twin's correlations are zero."""
    turns, steps = np.arange(16) * np.pi / 8, np.linspace(-0.5, 0.5, 7)
    ring = 1.2 * np.c_[np.cos(turns), np.sin(turns), 0 * turns]
    grid = Grid(ring, np.array([[x, y, 0] for x in steps for y in steps]))
    table, values = tabulated(random_kernel("uniform", grid, 1.0)), np.ones((1, 16, 49))
    system, _ = factorised(table, grid, np.ones((16, 49), bool), "auto", k=1.0)
    dual = np.linalg.solve(gram_of(table, 1.0, grid) + REG * np.eye(784), values.ravel())
    assert system.method == "separable"
    assert difference_db(system.solve(values).dual.ravel(), dual) < -50


def test_a_skeleton_may_hold_every_position_in_another_order():
    grid, order = small_grid(5, 4), [np.array([3, 0, 4, 1, 2]), np.arange(4)]
    table, values = tabulated(random_kernel("uniform", grid, K)), box_field([200.0], grid)
    sides = [Skeleton(x, np.eye(len(x))[:, x], np.eye(len(x))) for x in order]
    system = separable.diagonalised(gram_operator(table, K, grid.take(*order)), sides)(REG)
    exact = factorised(table, grid, np.ones((5, 4), bool), "dense")[0].solve(values).dual
    assert difference_db(system.solve(values).weights(), exact[:, order[0]]) < -50


@pytest.mark.parametrize("case", ["specular", "specular-overlapping", "adaptive"])
@pytest.mark.parametrize("shape", [(70, 12), (12, 70)])
def test_leaving_out_faint_modes_changes_the_estimate_far_less_than_noise_does(case, shape):
    overlap, k = KERNEL_CASES[case][1], 12.0
    grid, new = small_grid(*shape, overlap=overlap), small_grid(6, 6, seed=1, overlap=overlap)
    table = tabulated(random_kernel(case, grid, k))
    clean = field(table, k, grid, new, np.ones((1, 6, 6), complex))
    values, measured = with_noise(clean, 30), np.ones(shape, bool)
    system, support = factorised(table, grid, measured, "modes", k=k)
    solved, exact = (
        system.solve(values),
        factorised(table, grid, measured, "dense", k=k)[0].solve(values),
    )
    ours = field(table, k, new, support, solved.weights())
    assert difference_db(ours, field(table, k, new, grid, exact.dual)) < -45
    assert difference_db(solved.dual, exact.dual) < -25


@pytest.mark.parametrize("case", ["specular", "adaptive"])
def test_leaving_out_faint_modes_keeps_the_expected_error(case):
    grid, k, reg = small_grid(120, 12), 12.0, 0.05
    prior = Prior(
        tabulated(random_kernel(case, grid, k)), 0.5, k, grid, np.ones((120, 12), bool), None
    )
    both = [posterior_of(prior, np.array([reg]), lapack, exact=x) for x in (False, True)]
    assert [x.groups[0].factorisation().method for x in both] == ["wave-space", "dense"]
    ours, exact = (variance_in_regions(x, draw_probes(grid, 0)) for x in both)
    assert np.allclose(ours.passed, exact.passed, rtol=0.1)
    assert np.allclose(ours.total(1, reg), exact.total(1, reg), rtol=0.1)


def test_too_many_modes_are_left_to_the_iteration(monkeypatch):
    monkeypatch.setattr(modes, "MOST_MODES", 30)
    monkeypatch.setattr(preconditioner, "STRONG_MODES", 30)
    grid = small_grid(300, 60)
    table = tabulated(random_kernel("specular", grid, 20.0))
    assert (
        factorised(table, grid, np.ones((300, 60), bool), "auto", k=20.0)[0].method == "iterative"
    )


@pytest.mark.parametrize("backend", [lapack, portable])
@pytest.mark.parametrize(("sizes", "most_db"), [((11, 4), -250), ((40, 25), -110)])
def test_a_tables_matrix_is_the_sum_of_its_waves(backend, sizes, most_db):
    """The larger one may be in single precision."""
    rng, count = np.random.default_rng(0), sizes[0] * sizes[1]
    sides = [np.exp(2j * np.pi * rng.random((n, 3 + i))) for i, n in enumerate(sizes)]
    powers, other = rng.random((4, 3)), np.tril(rng.random((count, count)))
    waves = np.kron(*sides)
    true = np.tril(0.5 * waves * powers.T.ravel() @ waves.conj().T) + other
    table = Operator((TravellingWaves(powers, *sides, *sides),), ())
    gram, power = backend.summed(backend.gram_of(table, True), other)
    assert difference_db(np.asarray(gram), true) < most_db
    assert float(power) == pytest.approx(true.trace().real / count, 1e-5)


def test_the_two_inverses_agree():
    grid, measured = small_grid(4, 5), np.arange(20).reshape(4, 5) % 7 > 0
    operator = gram_operator(tabulated(random_kernel("adaptive", grid, K)), K, grid)
    inverses = (
        x.inverse_of(x.factor_of(x.gram_of(operator), REG, measured), measured)
        for x in (portable, lapack)
    )
    assert difference_db(*inverses) < -200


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
    assert factorised(table, grid, np.ones(shape, bool), "auto", k=k)[0].method == name


def test_an_unfinished_iteration_says_so(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MOST_STEPS", 1)
    grid = small_grid(20, 9)
    table = tabulated(random_kernel("specular", grid, K))
    system, _ = factorised(table, grid, np.ones((20, 9), bool), "iterative")
    assert not system.solve(box_field([200.0], grid)).converged
