from dataclasses import replace

import numpy as np
import pytest

import krr_tf
from krr_tf.reporting.accuracy import assess
from krr_tf.reporting.answer import answer


@pytest.fixture(scope="module")
def rooms():
    return krr_tf.simulate(
        [100, 200], sources=6, receivers=7, test_sources=2, test_receivers=7, max_order=3
    )


@pytest.fixture(scope="module")
def model(rooms):
    return krr_tf.fit(rooms[0], kernel="uniform")


def expecting(model, new_source, measured_source):
    errors = np.tile([new_source, measured_source, new_source], (2, 1))
    return model._replace(figures=model.figures._replace(expected_db=errors, known=errors < 99))


def words(model, test=None):
    return " ".join(answer(model, assess(model, test)).split())


def test_sources_that_cannot_be_interpolated_change_the_answer(model):
    said = words(expecting(model, -2, -20))
    assert "Usable up to 200 Hz <span>at a measured source and a new receiver" in said
    assert "At a new source and a new receiver, expect it to be not usable" in said


def test_a_poor_model_is_called_not_usable(model):
    assert "<h1>Not usable" in words(expecting(model, -2, -3))


def test_an_unknown_error_is_never_called_usable(model):
    said = words(expecting(model, np.nan, np.nan))
    assert "<h1>Accuracy unknown" in said and "usable from" not in said
    assert "its accuracy is unknown" in words(expecting(model, np.nan, -20))


def test_a_failed_test_is_in_the_headline(model, rooms):
    wrong = replace(rooms[1], atf=-rooms[1].atf)
    assert "but fails its test" in words(expecting(model, -20, -20), wrong)
    half = replace(rooms[1], atf=np.stack([rooms[1].atf[0], wrong.atf[1]]))
    assert "but passes its test only at 100 Hz" in words(expecting(model, -20, -20), half)


def test_a_test_at_measured_sources_says_nothing_of_new_ones(model, rooms):
    test = krr_tf.predict(model, model.sources, rooms[1].receivers)
    tested = [case.where for case in assess(model, test).cases if case.tested]
    assert tested == ["at a measured source and a new receiver"]


def test_testing_on_the_training_data_is_pointed_out(model, rooms):
    assert "42 of the 42 test pairs" in words(model, rooms[0])
    assert "test pairs" not in words(model, rooms[1])


def test_frequencies_that_the_test_lacks_stay_unmeasured(model, rooms):
    test = replace(rooms[1], frequencies=[200], atf=rooms[1].atf[1:])
    accuracy = assess(model, test)
    (case,) = (case for case in accuracy.cases if case.tested)
    assert np.isnan(case.own.measured).tolist() == [True, False]
    assert "lacks 100 Hz" in accuracy.doubts[0]


def test_unlike_devices_count_for_the_test_and_for_the_uniform_kernel_too(model, rooms):
    test = krr_tf.predict(model, model.sources, rooms[1].receivers)
    assert "No model can know" not in words(model, test)
    gains = np.log(2) * (-1) ** np.arange(7) / 2
    flaws = model.calibration.receivers._replace(gain=gains)
    flawed = model._replace(
        calibration=model.calibration._replace(receivers=flaws),
        settings=model.settings._replace(kernel="directed"),
    )
    spread = 10 * np.log10(np.mean(np.expm1(gains) ** 2))
    (case,) = (case for case in assess(flawed, test).cases if case.tested)
    assert case.own.on_test.min() > spread > case.own.expected.max() + 2
    assert case.uniform.expected.min() > spread - 10 * np.log10(7)
    assert "No model can know" in words(flawed, test)
