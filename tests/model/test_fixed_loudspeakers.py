"""A fixed loudspeaker is that loudspeaker, with the level, delay and spectrum that it was given."""

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

import krr_tf
from krr_tf.runtime import tf
from tests.rigs import RATE, measure, one, responses, rig
from tests.rooms import RECEIVER, difference_db

SOURCES = np.array([[3.2, 0.6, 1.2], [3.3, 2.6, 1.3], [0.6, 2.8, 1.9], [2.0, 2.9, 0.3]])
SEAT = np.array([RECEIVER]) + 0.02
pytestmark = pytest.mark.filterwarnings("error::krr_tf.KrrWarning")


def played(receivers):
    """The first is turned down by 12 dB, the second delayed by 3 ms, and the last a subwoofer."""
    rir = responses(SOURCES, receivers, delay=one(4, 1, 0.003)[:, None])
    rir[0] /= 4
    rir[3] = 2 * sosfilt(butter(4, 130, fs=RATE, output="sos"), rir[3])
    return rir


def in_band(rir):
    return sosfilt(butter(8, 600, fs=RATE, output="sos"), rir)


@pytest.fixture(scope="module")
def model():
    receivers = rig(1, 20).receivers
    rir = played(receivers)
    rir += 2e-3 * rir.std() * np.random.default_rng(0).normal(size=rir.shape)
    with pytest.warns(krr_tf.KrrWarning, match="keep this") as caught:
        found = krr_tf.fit(krr_tf.ImpulseResponses(SOURCES, receivers, RATE, rir))
    assert not any("corrects" in str(x.message) for x in caught)
    assert found.calibration.sources.gain[0] < -1 and found.calibration.sources.delay[1] > 0.002
    return found


@pytest.mark.parametrize("full_band", [False, True])
@pytest.mark.parametrize("source", range(4))
def test_it_is_heard_as_it_is_by_a_listener_who_sits_or_moves(model, source, full_band):
    dry, truth = np.random.default_rng(1).normal(size=400), played(SEAT)[source, 0]
    for seat in (SEAT, SEAT + np.outer([0, 1], [1e-4, 0, 0])):
        heard = krr_tf.auralize(model, dry, RATE, SOURCES[source], seat, full_band=full_band)
        assert difference_db(in_band(heard), in_band(np.convolve(dry, truth))) < -22


@pytest.mark.parametrize("full_band", [False, True])
def test_two_millimetres_change_next_to_nothing(model, full_band):
    exact, beside = (
        krr_tf.predict(model, SOURCES + x, SEAT, rir=True, full_band=full_band).rir[:]
        for x in (0, [0.002, 0, 0])
    )
    assert max(map(difference_db, beside, exact)) < -25


def test_nothing_jumps_on_the_way_to_the_next_loudspeaker(model):
    way = np.linspace(SOURCES[0], SOURCES[1], 2001)  # in steps of a millimetre
    with pytest.warns(krr_tf.KrrWarning, match="were not measured"):
        atf = krr_tf.predict(model, way, SEAT, frequencies=model.frequencies[5:8]).atf[..., 0]
    assert np.abs(np.diff(atf)).max() < 0.02 * np.abs(atf).max()


def test_the_export_has_it_too(model, tmp_path):
    served = tf.saved_model.load(str(krr_tf.export(model, tmp_path / "served")))
    rir = served.signatures["impulse_response"](source=SOURCES + 0.001, receiver=SEAT)["rir"]
    assert max(map(difference_db, in_band(rir.numpy()), in_band(played(SEAT)[:, 0]))) < -22


def test_typical_still_means_a_typical_loudspeaker(model):
    own, typical = (
        krr_tf.predict(model, SOURCES[0], SEAT, rir=True, typical=x).rir[:] for x in (False, True)
    )
    assert typical.std() > 3 * own.std()


def test_a_late_take_of_one_that_was_moved_is_not_heard():
    grid = rig(14, 16)
    with pytest.warns(krr_tf.KrrWarning, match="source 3 is 2.0 ms late.*corrects"):
        model = krr_tf.fit(
            measure(grid, delay=one(14, 3, 0.002)[:, None]), kernel="uniform", max_frequency=800
        )
    heard = krr_tf.auralize(model, [1.0], RATE, grid.sources[3], SEAT)
    assert difference_db(in_band(heard), in_band(responses(grid.sources[3:4], SEAT)[0, 0])) < -20
