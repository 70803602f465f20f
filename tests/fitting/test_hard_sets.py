"""Whole fits off the usual path."""

from dataclasses import replace

import numpy as np
import pytest
from tensorflow.python.eager import context

import krr_tf
from krr_tf import runtime
from krr_tf.fitting import estimator, learning
from krr_tf.runtime import tf
from krr_tf.solvers import lapack, portable
from tests.rooms import box_data, box_field, box_responses, difference_db, small_grid

pytestmark = pytest.mark.filterwarnings("ignore:Positions lie far outside")


def test_a_person_who_moves_between_takes_is_in_the_expected_error():
    hertz, rng = np.linspace(300, 600, 8), np.random.default_rng(0)
    data, new = box_data(hertz, 16, 18, snr=50), small_grid(4, 12, seed=1, radius=0.1)
    person = rng.uniform([1.6, 0.5, 0.8], [2.4, 2.8, 1.7], (16, 3))
    incident = np.einsum(
        "fll->fl", box_field(hertz, new._replace(sources=data.sources, receivers=person))
    )
    scattered = incident[..., None] * box_field(
        hertz, new._replace(sources=person, receivers=data.receivers)
    )
    model = krr_tf.fit(replace(data, atf=data.atf + scattered), calibrate="off", bands=1)
    for grid in (new, new._replace(sources=data.sources)):
        result = krr_tf.evaluate(
            model, krr_tf.TransferFunctions(*grid, hertz, box_field(hertz, grid))
        )
        assert -6 < np.mean(result.nmse_db - result.expected_nmse_db) < 2


def test_the_solvers_of_a_gpu_give_the_same_fit_and_every_graph_is_placed(monkeypatch):
    data, new = box_responses(7, 8, length=64), small_grid(2, 3, seed=1, radius=0.06)
    noisy = replace(
        data, rir=data.rir + 1e-4 * np.random.default_rng(0).normal(size=data.rir.shape)
    )
    usual = krr_tf.fit(noisy, max_frequency=700, bands=1, calibrate="off")

    devices, structure = set(), runtime._structure

    def watched(*arguments):
        if tf.executing_eagerly():
            devices.add(context.context().device_name[-5:])
        return structure(*arguments)

    monkeypatch.setattr(runtime, "_structure", watched)
    for module in (estimator, learning):
        monkeypatch.setattr(module, "backend_for", lambda device: portable)
    monkeypatch.setattr(lapack, "_cholesky", None)  # it must not be reached
    other = krr_tf.fit(noisy, max_frequency=700, bands=1, calibrate="off", device="cpu")
    ours = krr_tf.predict(other, *new, device="cpu").atf
    assert devices == {"CPU:0"}
    assert difference_db(ours, krr_tf.predict(usual, *new).atf) < -60
    np.testing.assert_allclose(other.figures.expected_db, usual.figures.expected_db, atol=0.05)
