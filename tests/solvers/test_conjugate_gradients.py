import numpy as np
import pytest

from krr_tf.runtime import tf
from krr_tf.solvers import conjugate_gradients as module
from krr_tf.solvers.conjugate_gradients import conjugate_gradients
from tests.rooms import difference_db


def systems():
    """S [20, 20], a P [3, 20, 20] of low rank for each of three systems, and their values."""
    rng = np.random.default_rng(0)
    root, waves = (rng.normal(size=(*x, 2)) @ [1, 1j] for x in ((20, 20), (3, 20, 4)))
    values = rng.normal(size=(3, 4, 5, 2)) @ [1, 1j] * np.array([1e-9, 1, 1e9])[:, None, None]
    return root @ root.conj().T + np.eye(20), waves @ waves.conj().swapaxes(1, 2), values


def times(matrices, fields):
    return tf.reshape(
        tf.constant(matrices) @ tf.reshape(fields, [-1, 20, 1]), tf.shape(fields)
    ).numpy()


@pytest.mark.parametrize("shifted", [False, True])
def test_each_system_gets_numpys_solution(shifted):
    shared, own, values = systems()
    matrices, inverse = own if shifted else own + shared, np.linalg.inv(shared)
    solution, converged = conjugate_gradients(
        lambda x, some: times(matrices[some.numpy()], x),
        lambda x: tf.constant(times(inverse, x)),
        tf.constant(values),
        1e-8,
        shifted,
    )
    exact = times(np.linalg.inv(own + shared), values)
    assert converged and max(map(difference_db, solution.numpy(), exact)) < -140


def test_it_says_when_it_has_not_finished(monkeypatch):
    monkeypatch.setattr(module, "MOST_STEPS", 3)
    shared, _, values = systems()
    assert not conjugate_gradients(
        lambda x, _: times(shared, x), tf.identity, tf.constant(values), 1e-8
    )[1]
