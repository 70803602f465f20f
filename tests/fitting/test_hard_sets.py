"""Whole fits off the usual path."""

from dataclasses import replace

import numpy as np
import pytest

import krr_tf
from benchmarks.rigs import draw_rig
from krr_tf.measurements.checks.diagnosis import diagnose
from tests.rooms import box_data, box_field, difference_db, small_grid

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


def test_quiet_tracked_pairs_come_back_to_within_their_noise():
    data = draw_rig(15, 57).measured(55)
    model = krr_tf.fit(data, frequencies=data.frequencies[:8], bands=1)
    found = krr_tf.predict(model, data.sources, data.receivers).atf
    assert difference_db(*(np.einsum("fii->fi", x) for x in (found, data.atf[:8]))) < -54


def test_a_lasting_mode_in_the_test_data_is_not_taken_out_as_hum():
    rig = draw_rig(12, 25)
    assert diagnose(rig.test, rig.test.sound_speed).tones
    model = krr_tf.fit(rig.measured(25), max_frequency=300, kernel="uniform", calibrate="off")
    found = krr_tf.predict(model, rig.test.sources, rig.test.receivers).atf
    true = np.fft.rfft(rig.test.rir).transpose(2, 0, 1)[: len(found)]
    pooled = krr_tf.evaluate(model, rig.test, frequencies=model.frequencies).pooled_nmse_db
    assert pooled == pytest.approx(difference_db(found, true), abs=0.01)
