"""Whole fits off the usual path."""

from dataclasses import replace

import numpy as np
import pytest

import krr_tf
from tests.rooms import box_data, box_field, small_grid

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
