import numpy as np
import pytest
from scipy.optimize import minimize

from krr_tf.runtime import tf
from krr_tf.training import gradient
from krr_tf.training.constraints import project_to_simplex, reduced_gradient_update
from krr_tf.training.loop import Stopping, train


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
