import numpy as np
import pytest
from scipy.optimize import minimize
from tensorflow.python.framework import kernels

from krr_tf.acoustics.geometry import Grid
from krr_tf.runtime import tf
from krr_tf.solvers import portable
from krr_tf.training import fixed_point, gradient
from krr_tf.training.constraints import project_to_simplex, reduced_gradient_update
from krr_tf.training.loop import Stopping, train
from krr_tf.training.objectives import Examples, Objective
from tests.rooms import box_data, random_kernel


@pytest.mark.parametrize("seed", range(5))
def test_projection_is_the_nearest_point_of_the_simplex(seed):
    x = np.random.default_rng(seed).normal(size=8).round(1) * (0.1 if seed else 2)  # with ties
    nearest = minimize(
        lambda a: np.sum((a - x) ** 2),
        np.full(8, 1 / 8),
        bounds=[(0, 1)] * 8,
        constraints={"type": "eq", "fun": lambda a: a.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(project_to_simplex(tf.constant(x)), nearest.x, atol=1e-6)


def test_reduced_gradient_finds_a_minimum_on_the_edge():
    target, alpha = np.array([0.9, 0.5, -0.4, 0.0]), tf.constant(np.full(4, 0.25))
    for step in range(150):
        alpha = reduced_gradient_update(
            alpha, alpha - target, tf.constant(0.2 * 0.95**step, tf.float64)
        )
        assert alpha.numpy().min() >= 0 and alpha.numpy().sum() == pytest.approx(1)
    np.testing.assert_allclose(alpha, [0.7, 0.3, 0, 0], atol=1e-3)


def test_training_takes_exact_steps_or_stops_on_a_plateau_and_keeps_the_best():
    def step(state):
        return abs(state.reg - 4), state._replace(reg=state.reg + 1)

    start, stopping = gradient.State(None, 0, None), Stopping(0.1, patience=2, limit=100)
    free = train(step, start, stopping)
    assert (len(free.losses), free.state.reg, free.converged) == (7, 4, True)
    assert [len(train(step, start, stopping, n).losses) for n in (0, 2, 20)] == [1, 3, 21]
    assert not train(step, start, stopping._replace(limit=2)).converged


def has_gpu_kernel(node):
    def allows(kernel):
        return all(
            node.attr[c.name].type in c.allowed_values.list.type
            for c in kernel.constraint
            if node.attr[c.name].WhichOneof("value") == "type"
        )

    registered = kernels.get_registered_kernels_for_op(node.op).kernel
    return any(k.device_type in ("GPU", "DEFAULT") and allows(k) for k in registered)


def ops_without_gpu_kernel(function):
    definition = function.graph.as_graph_def()
    nodes = [*definition.node, *(n for f in definition.library.function for n in f.node_def)]
    numerical = {tf.float64.as_datatype_enum, tf.complex128.as_datatype_enum}
    nodes = [n for n in nodes if any(a.type in numerical for a in n.attr.values())]
    assert nodes
    return {node.op for node in nodes if not has_gpu_kernel(node)}


@pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="this TensorFlow has no GPU kernels")
def test_the_traced_steps_have_gpu_kernels_for_their_numerical_ops():
    root = tf.function(tf.sqrt).get_concrete_function(tf.TensorSpec([], tf.complex128))
    assert ops_without_gpu_kernel(root) == {"Sqrt"}

    data = box_data([500.0], 3, 4)
    grid = Grid(data.sources, data.receivers)
    examples = Examples(
        grid, np.ones((1, 3, 4), bool), np.array([9.0]), data.atf, 0 * data.atf, np.zeros(1)
    )
    for case in ("adaptive", "sunken-sphere"):
        method = gradient.Method(
            Objective("loo", portable),
            True,
            "reduced-gradient" if case == "adaptive" else "projection",
        )
        state = gradient.start(random_kernel(case, grid, 9.0), 0.01, method)
        assert np.isfinite(gradient.step(state, examples, method)[0])
        assert ops_without_gpu_kernel([*gradient.step.traces.values()][-1]) == set()
    method = gradient.Method(Objective("likelihood", portable), True)
    fixed_point.step(
        fixed_point.start(random_kernel("specular", grid, 9.0), 0.01, True), examples, method
    )
    assert ops_without_gpu_kernel([*fixed_point._step.traces.values()][-1]) == set()
    projection = tf.function(project_to_simplex).get_concrete_function(
        tf.TensorSpec([25], tf.float64)
    )
    assert ops_without_gpu_kernel(projection) == set()
