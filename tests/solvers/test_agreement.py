"""Every solver against NumPy's solution of the whole matrix."""

import numpy as np
import pytest

from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.reciprocity import tabulated
from krr_tf.posterior.answers import in_regions, probe_columns
from krr_tf.posterior.prior import Prior, parts_of
from krr_tf.posterior.probes import draw_probes
from krr_tf.runtime import graph, tf
from krr_tf.solvers import choice, conjugate_gradients, dense, primitives
from krr_tf.solvers.operators import Operator, TravellingWaves
from krr_tf.solvers.skeleton import skeleton
from krr_tf.solvers.systems import inverse_rows, inverse_times, is_solution, solve, used
from tests.rooms import (
    KERNEL_CASES,
    box_field,
    difference_db,
    field_of,
    gram_of,
    random_kernel,
    ready,
    small_grid,
    with_noise,
)

K, REG = 4.0, 1e-3


@graph
def solved(system, values):
    duals = solve(system, values)
    return duals, used(system, duals), is_solution(system, values, duals)


def part_for(case, grid, measured, k=K, reg=REG, exact=False):
    prior = Prior(tabulated(random_kernel(case, grid, k)), np.array([k]), grid, measured[None])
    (part,) = parts_of(prior, np.array([[reg]]), 1, False, exact)
    return prior, part


def compared(case, grid, measured, k=K, snr=20):
    """The solver's name, and how far its dual and its field at new positions are from NumPy's."""
    kernel, new = ready(case, grid, k), small_grid(6, 6, seed=1, overlap=KERNEL_CASES[case][1])
    values, seen = (
        with_noise(field_of(kernel, k, grid, new, np.ones((1, 6, 6))), snr),
        measured.ravel(),
    )
    matrix, dual = gram_of(kernel, k, grid)[np.ix_(seen, seen)], np.zeros_like(values)
    dual[0, measured] = np.linalg.solve(matrix + REG * np.eye(len(matrix)), values[0, measured])
    _, part = part_for(case, grid, measured, k)
    (ours,), (weights,), converged = solved(part.system, values[None])
    sources, receivers = (side.basis @ side.lift for side in part.sides)
    support = grid.take(*(side.indices for side in part.sides))
    fields = field_of(kernel, k, new, support, sources.T @ weights @ receivers)
    assert converged
    return (
        part.method,
        difference_db(ours, dual),
        difference_db(fields, field_of(kernel, k, new, grid, dual)),
    )


@pytest.fixture
def large(monkeypatch):
    """No grid is small enough to be a dense matrix."""
    monkeypatch.setattr(dense, "DENSE_PAIRS", 0)


@pytest.mark.parametrize("case", ["uniform", "adaptive", "specular-overlapping"])
def test_a_small_grid_with_gaps_is_dense(case, device):
    grid, measured = small_grid(16, 9, overlap=KERNEL_CASES[case][1]), np.arange(144) % 7 > 0
    method, *errors = compared(case, grid, measured.reshape(16, 9))
    assert method == "dense" and max(errors) < -150


@pytest.mark.parametrize("case", [c for c in KERNEL_CASES if c not in ("directed", "residual")])
def test_a_large_grid_with_gaps_is_iterated(case, large):
    grid = small_grid(70, 9, overlap=KERNEL_CASES[case][1])
    method, dual, field = compared(case, grid, np.random.default_rng(0).random((70, 9)) > 0.1)
    assert method == "iterative" and dual < -50 and field < -60


@pytest.mark.parametrize("missing", [0, 1, 60])
@pytest.mark.parametrize("case", ["adaptive", "specular"])
def test_iteration_when_most_components_are_left_to_the_diagonal(case, missing, large, monkeypatch):
    monkeypatch.setattr(choice, "MOST_COMPONENTS", 40)
    measured = np.random.default_rng(0).permutation(360).reshape(9, 40) >= missing
    method, *errors = compared(case, small_grid(9, 40), measured, 15.0)
    assert method == "iterative" and max(errors) < -60


@pytest.mark.parametrize("case", ["uniform", "directed"])
@pytest.mark.parametrize(("sources", "k"), [(150, 2.0), (30, 25.0)], ids=["skeleton", "whole"])
def test_a_lone_product_is_solved_in_closed_form(case, sources, k, device):
    shape = sources, 24 if sources < 100 else 6
    method, dual, field = compared(case, small_grid(*shape), np.ones(shape, bool), k)
    assert method == "separable" and dual < -50 and field < -60


@pytest.mark.parametrize("case", ["uniform", "directed"])
@pytest.mark.parametrize("step", [1, 50], ids=["all", "few"])
def test_rows_of_the_inverse_hold_the_twin(case, step, device):
    grid, measured, pairs = small_grid(30, 24), np.ones((30, 24), bool), np.arange(0, 720, step)
    prior, part = part_for(case, grid, measured)
    assert part.method == "separable" and part.system.correction
    (rows,) = graph(inverse_rows)(part.system, np.int32(pairs), 1.0 * measured[None])
    whole = np.linalg.inv(gram_of(prior.kernel.kernel, K, grid) + REG * np.eye(720))
    assert difference_db(rows, whole[pairs]) < -60


def test_coplanar_rings_round_a_square_are_solved_in_closed_form():
    """Most of the twin's correlations are zero."""
    turns, steps = np.arange(16) * np.pi / 8, np.linspace(-0.5, 0.5, 7)
    ring = 1.2 * np.c_[np.cos(turns), np.sin(turns), 0 * turns]
    grid = Grid(ring, np.array([[x, y, 0] for x in steps for y in steps]))
    method, dual, _ = compared("uniform", grid, np.ones((16, 49), bool), 1.0)
    assert method == "separable" and dual < -50


@pytest.mark.parametrize("case", ["specular", "specular-overlapping", "adaptive"])
@pytest.mark.parametrize("shape", [(70, 12), (12, 70)])
def test_leaving_out_faint_components_changes_the_estimate_far_less_than_noise(case, shape, large):
    grid = small_grid(*shape, overlap=KERNEL_CASES[case][1])
    method, dual, field = compared(case, grid, np.ones(shape, bool), 12.0, 30)
    assert method == "wave-space" and dual < -20 and field < -42


@pytest.mark.parametrize("case", ["uniform", "specular"])
def test_a_batch_gives_what_each_of_its_systems_would_alone(case, device):
    grid, k, regs = small_grid(30, 24), np.array([3.0, 3.2]), np.array([[1e-3, 0.1], [1e-2, 1.0]])
    kernel, values = tabulated(random_kernel(case, grid, K)), box_field([180.0], grid)
    parts = list(parts_of(Prior(kernel, k, grid, np.ones((2, 30, 24), bool)), regs, 1, False))
    assert sorted(np.concatenate([x.regs for x in parts])) == sorted(regs.ravel())
    for part in parts:
        duals = solved(part.system, values[None].repeat(len(part.regs), 0))[0]
        for dual, subband, reg in zip(duals, part.subbands, part.regs, strict=True):
            whole = gram_of(kernel.kernel, k[subband], grid) + reg * np.eye(720)
            assert difference_db(dual.ravel(), np.linalg.solve(whole, values.ravel())) < -20


@pytest.mark.parametrize("case", ["specular", "adaptive"])
def test_leaving_out_faint_components_keeps_the_expected_error(case):
    grid, reg = small_grid(120, 12), 0.05
    both = [part_for(case, grid, np.ones((120, 12), bool), 12.0, reg, x) for x in (False, True)]
    assert [part.method for _, part in both] == ["wave-space", "dense"]
    probes = draw_probes(grid, 0)
    ours, exact = (in_regions(*x, probes, probe_columns(x[0], probes)) for x in both)
    assert np.allclose(ours.passed, exact.passed, rtol=0.1)
    assert np.allclose(ours.total(1, reg), exact.total(1, reg), rtol=0.1)


@pytest.mark.parametrize(("single", "most_db"), [(False, -250), (True, -110)])
def test_a_patterns_matrix_is_the_sum_of_its_waves(single, most_db, device):
    rng = np.random.default_rng(0)
    sides = [np.exp(2j * np.pi * rng.random((1, n, 3 + i))) for i, n in enumerate((11, 4))]
    powers, waves = rng.random((1, 4, 3)), np.kron(sides[0][0], sides[1][0])
    pattern = Operator((TravellingWaves(powers, *sides, *sides),))
    (ours,) = choice.gram_of(pattern, None, np.ones((1, 11, 4), bool), np.ones(1), single).lower
    true = 0.5 * waves * powers.T.ravel() @ waves.conj().T
    assert difference_db(np.tril(ours), np.tril(true)) < most_db


@pytest.mark.parametrize("kind", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("size", [5, 150])
def test_the_primitives_are_numpys(size, kind, device):
    x = np.random.default_rng(0).normal(size=(2, size, size, 2)) @ [1, 1j]
    x = (x if np.iscomplexobj(kind()) else x.real).astype(kind)
    whole = x.conj().mT @ x + size * np.eye(size, dtype=kind)
    given = tf.constant(np.tril(whole))
    factor, (values, vectors) = (
        graph(primitives.cholesky, False)(given),
        primitives.eigh(tf.constant(whole)),
    )
    inverse = graph(primitives.inverse)(factor)
    for ours, true in [
        (np.tril(factor), np.linalg.cholesky(whole)),
        (inverse, np.linalg.inv(whole)),
        (primitives.square(tf.constant(x)), x.conj().mT @ x),
        (primitives.product(tf.constant(x), tf.constant(whole)), x @ whole.mT),
        (primitives.large_product(tf.constant(x[:, :3]), tf.constant(whole)), x[:, :3] @ whole.mT),
        (values, np.linalg.eigvalsh(whole)[:, ::-1]),
        (whole @ vectors.numpy(), vectors.numpy() * values.numpy()[:, None]),
    ]:
        assert difference_db(np.array(ours), true) < -95
    assert np.array_equal(given, np.tril(whole))
    failed = np.isnan(dense.log_determinant(primitives.cholesky(given * [[[1]], [[-1]]])))
    assert failed.tolist() == [False, True]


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
    assert part_for("specular", small_grid(*shape), np.ones(shape, bool), k)[1].method == name


def test_an_unfinished_iteration_says_so(large, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MOST_STEPS", 1)
    monkeypatch.setattr(choice, "MOST_COMPONENTS", 8)
    grid = small_grid(20, 9)
    system = part_for("specular", grid, np.ones((20, 9), bool))[1].system
    values = tf.constant(box_field([200.0], grid).real[None])
    assert not is_solution(system, values, inverse_times(system, values))
