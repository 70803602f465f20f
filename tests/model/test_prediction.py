from dataclasses import replace

import numpy as np
import pytest
from tensorflow.python.eager import context

import krr_tf
from krr_tf import KrrError, KrrWarning
from krr_tf.model.passband import band_window
from krr_tf.runtime import tf
from tests.rooms import RECEIVER, SOURCE, box_data, box_responses, difference_db


@pytest.fixture
def model(responses_model):
    return responses_model


@pytest.mark.filterwarnings("ignore:Positions lie far outside")
@pytest.mark.parametrize("direct", ["fitted", "none"])
def test_responses_keep_the_rate_the_length_the_level_and_the_timing(direct):
    train, test = box_responses(14, 14, latency=30), box_responses(3, 4, seed=1, latency=30)
    fitted = krr_tf.fit(
        replace(train, rir=100 * train.rir[:]),
        kernel="uniform",
        direct=direct,
        max_frequency=600,
        reg=1e-5,
    )
    result = krr_tf.predict(fitted, test.sources, test.receivers, rir=True)
    assert (result.sample_rate, result.rir.shape) == (2000, (3, 4, 128))
    window = band_window(fitted)
    assert window[0] == 1 and 0 < window[-1] < 0.2 and np.abs(np.diff(window)).max() < 0.35
    truth = np.fft.irfft(np.fft.rfft(test.rir[:], 256)[..., : len(window)] * window, 256)[..., :128]
    assert difference_db(result.rir[:], 100 * truth) < -22


def test_a_given_latency_delays_the_free_field_path():
    data = box_responses(latency=30)
    fitted = krr_tf.fit(data, kernel="uniform", direct="free-field", latency=30, frequencies=[250])
    silent = fitted._replace(
        solutions=tuple(s._replace(weights=0 * s.weights) for s in fitted.solutions)
    )
    distance = np.linalg.norm(np.subtract(SOURCE, RECEIVER))
    expected = np.exp(-2j * np.pi * 250 * (30 / 2000 + distance / 343)) / (4 * np.pi * distance)
    assert krr_tf.predict(silent, SOURCE, RECEIVER).atf.item() == pytest.approx(expected)


def test_responses_need_every_bin():
    for data, cause in [(box_data(), "transfer functions"), (box_responses(), "every bin")]:
        fitted = krr_tf.fit(data, kernel="uniform", frequencies=[400, 700])
        with pytest.raises(KrrError, match=cause):
            krr_tf.predict(fitted, SOURCE, RECEIVER, rir=True)


def test_far_positions_warn_and_are_uncertain(model):
    with pytest.warns(KrrWarning, match="1 of the 2 receivers, by up to 0.9"):
        result = krr_tf.predict(
            model, SOURCE, [RECEIVER, np.add(RECEIVER, [0, 1, 0])], frequencies=500, std=True
        )
    assert result.std[0, 0, 1] > 20 * result.std[0, 0, 0]


@pytest.mark.filterwarnings("error")
def test_swapped_positions_give_the_same_values_without_a_warning(model):
    np.testing.assert_allclose(
        krr_tf.predict(model, RECEIVER, SOURCE).atf, krr_tf.predict(model, SOURCE, RECEIVER).atf
    )


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ([[1, 2]], "shape"),
        ([[1, 2, np.inf]], "infinite"),
        (RECEIVER, "on top of"),
        ("here", "three numbers"),
    ],
)
def test_bad_positions(model, sources, message):
    with pytest.raises(KrrError, match=message):
        krr_tf.predict(model, sources, RECEIVER)


def test_a_misspelt_device_is_refused(model):
    with pytest.raises(KrrError, match="--device cannot be 'cuda'"):
        krr_tf.predict(model, SOURCE, RECEIVER, device="cuda")


def test_the_device_is_chosen_wherever_a_tensor_is_made(model, monkeypatch):
    devices = set()

    def watched(function):
        def call(*arguments, **options):
            if tf.executing_eagerly():
                devices.add(context.context().device_name)
            return function(*arguments, **options)

        return call

    for name in ("constant", "convert_to_tensor"):
        monkeypatch.setattr(tf, name, watched(getattr(tf, name)))
    fresh, path = model._replace(), [RECEIVER, np.add(RECEIVER, 0.01)]
    krr_tf.predict(fresh, SOURCE, RECEIVER, rir=True, full_band=True, device="cpu")
    krr_tf.auralize(fresh, np.ones(500), 2000, SOURCE, path, device="cpu")
    assert devices and all(name.endswith("CPU:0") for name in devices)
