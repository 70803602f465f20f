"""Hum, echoes and padding change nothing that a fit says of the room."""

from dataclasses import replace

import numpy as np
import pytest

import krr_tf

pytestmark = pytest.mark.filterwarnings("ignore:Positions lie far outside")
RATE = 2000


def fit(data):
    return krr_tf.fit(data, kernel="uniform", max_frequency=400, bands=1, calibrate="off")


def changed(data, change):
    return replace(data, rir=change(data.rir[:]))


@pytest.fixture(scope="module")
def room():
    sizes = {"sources": 12, "receivers": 14, "test_sources": 2, "test_receivers": 3}
    return krr_tf.simulate(rir=True, sample_rate=RATE, duration=0.3, max_order=8, snr=30, **sizes)


@pytest.fixture(scope="module")
def plain(room):
    return fit(room[0])


def test_hum_reaches_no_prediction(room, plain):
    phases = 2 * np.pi * 50 * np.arange(600) / RATE + np.arange(12)[:, None, None]
    model = fit(changed(room[0], lambda x: x + 0.1 * x.std() * np.sin(phases) ** 3))
    assert any("tones at 50 and 150 Hz" in note for note in model.notes)
    ours, clean = (krr_tf.evaluate(x, room[1], frequencies=[50, 150]) for x in (model, plain))
    assert (ours.nmse_db < np.maximum(clean.nmse_db + 3, -25)).all()
    assert (ours.expected_nmse_db > np.maximum(clean.expected_nmse_db, ours.nmse_db - 3)).all()


def test_padding_hides_no_noise(room, plain):
    model = fit(changed(room[0], lambda x: np.pad(x, [(0, 0), (0, 0), (0, 1800)])))
    ours, clean = (np.array(krr_tf.summarize(x)["noise_db"]) for x in (model, plain))
    assert np.median(np.abs(ours[::4][: len(clean)] - clean)) < 1.5


def test_an_echo_ahead_of_the_responses_spoils_no_room_parameter(room):
    def echoing(rir):
        rir = np.pad(rir, [(0, 0), (0, 0), (400, 0)])
        return rir + 0.2 * np.roll(rir, -300, 2)

    train, test = (changed(x, echoing) for x in room)
    errors = krr_tf.evaluate(fit(train), test).octaves["model"]
    assert max(errors["c50_db"][0], errors["drr_db"][0]) < 0.5 and errors["edt_percent"][0] < 5
