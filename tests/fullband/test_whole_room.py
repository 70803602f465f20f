"""Positions far apart: the energy is right where the waveform cannot be."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

import krr_tf
from benchmarks.halls import draw_hall, two_zones
from benchmarks.reference import classroom_split
from benchmarks.whole_room import errors
from krr_tf.fullband import selection
from tests.rooms import difference_db

pytestmark = pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")


def full(model, sources, receivers):
    return krr_tf.predict(model, sources, receivers, rir=True, full_band=True)


def test_the_measured_hall_from_twelve_microphones_beats_the_nearest(shared):
    data = krr_tf.read_data(shared / "measured" / "hall" / "hall.npz")
    order = np.random.default_rng(5).permutation(85)
    nearest, responses, parameters, inside = errors(
        *(krr_tf.select(data, None, x) for x in np.split(order, [12]))
    )
    assert (responses < 1.05 * nearest).all() and (parameters < nearest).all()
    assert 80 < inside.mean() < 97


def test_a_ring_round_one_microphone_beats_the_nearest():
    nearest, responses, parameters, _ = errors(*draw_hall(0, 3))
    assert (responses[:4] < 0.9 * nearest[:4]).all() and (parameters[:4] < 0.8 * nearest[:4]).all()


def test_a_walk_between_two_zones_has_no_hole():
    train, test = two_zones(0)
    model = krr_tf.fit(train, kernel="uniform", max_frequency=1000)
    ours, true = (
        krr_tf.parameters(x).level_db for x in (full(model, *model.grid[:1], test.receivers), test)
    )
    assert np.abs(ours - true).mean(0)[:, 2:].max() < 3
    assert np.abs((ours - true).mean(0))[:, 1:].max() < 1.5


def test_the_notch_that_the_floor_cuts_into_the_direct_sound_is_kept():
    train, test = draw_hall(8, 0)  # the floor follows by 1.5 to 2.5 ms, and cancels at 250 Hz
    heard = full(krr_tf.fit(train, kernel="uniform"), test.sources, test.receivers)
    ours, true = (krr_tf.parameters(x).drr_db[0, :, 1] for x in (heard, test))
    assert np.abs(ours - true).mean() < 2 and abs(np.mean(ours - true)) < 1.6


def test_a_good_prediction_of_the_classroom_decays_like_the_measurement(shared):
    train, test = classroom_split()
    table = krr_tf.evaluate(krr_tf.fit(train), test).octaves
    ours, nearest = (np.array(table[x]["t20_percent"][1:4]) for x in ("model", "nearest"))
    assert (ours < nearest).all()


def test_every_fixed_loudspeaker_keeps_its_own_sound(monkeypatch):
    monkeypatch.setattr(selection, "MOST_VALUES", 10_000)  # which a few pairs exceed
    dull = butter(2, 700, fs=8000, output="sos")
    train, test = (
        replace(x, rir=np.concatenate([sosfilt(dull, x.rir[:1]), x.rir[1:]]))
        for x in draw_hall(0, 1)
    )
    model = krr_tf.fit(train, kernel="uniform")
    back = full(model, train.sources, train.receivers[:2]).rir[:]
    low = butter(8, 3200, fs=8000, output="sos")  # calibration's delays ring at the Nyquist limit
    assert max(map(difference_db, sosfilt(low, back), sosfilt(low, train.rir[:][:, :2]))) < -45
    true = krr_tf.parameters(test).level_db
    heard = krr_tf.parameters(full(model, test.sources, test.receivers)).level_db
    stated = krr_tf.parameters(model, test.sources, test.receivers).level_db
    assert np.abs(np.mean([heard - true, stated - true], 2)).max() < 1.5
