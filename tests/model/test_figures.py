"""The error figures answer to what is left out."""

from dataclasses import replace

import numpy as np
import pytest

import krr_tf
from krr_tf.acoustics.geometry import Grid
from krr_tf.model.nearness import exponent
from tests.rooms import RECEIVER, SOURCE, box_data, box_field, with_noise

pytestmark = pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")
FIT = {"kernel": "uniform", "calibrate": "off"}


def measured_on(grid, frequencies, snr=30):
    return krr_tf.TransferFunctions(
        *grid, frequencies, with_noise(box_field(frequencies, grid), snr)
    )


def test_unlike_loudspeakers_make_a_new_source_uncertain_but_not_a_new_receiver():
    data = box_data(np.linspace(150, 250, 6), 12, 13, snr=45)
    gains = np.random.default_rng(1).normal(1, 0.3, (12, 1))
    unlike = replace(data, atf=data.atf * gains)
    model = krr_tf.fit(krr_tf.select(unlike, range(9), range(10)), direct="none", **FIT)
    result = krr_tf.evaluate(model, krr_tf.select(unlike, range(9, 12), range(10)))
    assert result.expected_nmse_db.mean() > result.pooled_nmse_db - 3
    summary = krr_tf.summarize(model)
    assert np.mean(summary["left_out_receiver_nmse_db"]) < np.mean(summary["left_out_nmse_db"]) - 5


def test_the_figure_holds_in_the_widest_gap_of_a_line():
    grid = Grid(np.array([SOURCE]), RECEIVER + np.outer(np.arange(-10, 11), [0.06, 0, 0]))
    data, held = measured_on(grid, np.linspace(900, 1300, 24)), [9, 10, 11]
    model = krr_tf.fit(krr_tf.select(data, None, np.setdiff1d(range(21), held)), bands=1, **FIT)
    result = krr_tf.evaluate(model, krr_tf.select(data, None, held))
    assert np.mean(result.expected_nmse_db - result.nmse_db) == pytest.approx(0, abs=3)


@pytest.mark.parametrize("sources", [1, 2])
def test_too_few_sources_to_leave_out_give_an_unknown_figure_and_a_wide_disc(sources):
    data = box_data([150.0, 200.0, 250.0], sources, 14)
    model = krr_tf.fit(data, **FIT)
    summary = krr_tf.summarize(model)
    assert summary["expected_nmse_db"] == [None] * 3 and summary["usable_range"] is None
    assert summary["usable_receiver_range"] == [150, 250]
    places = [data.sources[0], data.sources[0] + [0, 0, 0.1]]
    result = krr_tf.predict(model, places, RECEIVER, std=True)
    ratios = result.std[..., 0] / np.sqrt(np.mean(np.abs(data.atf) ** 2, (1, 2)))[:, None]
    assert ratios[:, 0].max() < 0.3 and ratios[:, 1].min() > 0.9


def test_positions_that_cannot_tell_field_from_noise_give_an_unknown_figure():
    summary = krr_tf.summarize(krr_tf.fit(box_data([300.0, 9000.0], radius=0.3), **FIT))
    assert [x is None for x in summary["expected_receiver_nmse_db"]] == [False, True]


def in_front_of_a_line(frequencies, own):
    """Each loudspeaker's direct sound is off by a random share `own`, anew at each microphone."""
    sources = np.array([[x, y, 0] for x in (0.3, 0.6, 0.9) for y in (0.1, 0.45, 0.8)])
    grid = Grid(sources, np.outer(np.linspace(0, 0.9, 16), [0, 1, 0]))
    distances = np.linalg.norm(grid.sources[:, None] - grid.receivers, axis=2)
    direct = np.exp(-2j * np.pi * np.multiply.outer(frequencies, distances) / 343) / distances
    errors = np.random.default_rng(0).normal(size=(*direct.shape, 2)) @ [1, 1j]
    return krr_tf.TransferFunctions(*grid, frequencies, direct * (1 + own * errors))


@pytest.mark.parametrize("power", [-1.0, 0.0, 0.5, 1.5])
def test_the_exponent_of_a_power_law_is_found(power):
    data = in_front_of_a_line(np.array([100.0]), 0)
    grid = Grid(data.sources, data.receivers)
    squares = np.sum((grid.sources[:, None] - grid.receivers) ** 2, 2)
    frames, measured = (squares + 0.05**2)[None] ** (-power / 2), np.ones(squares.shape, bool)
    assert exponent(grid, measured, frames) == pytest.approx(power, abs=1e-6)
    assert exponent(grid._replace(sources=grid.sources + 5), measured, frames) == 0


def test_the_disc_is_wider_near_a_loudspeaker_whose_direct_sound_errs():
    data = in_front_of_a_line(np.linspace(3000, 4000, 30), 0.3)
    model = krr_tf.fit(krr_tf.select(data, [0, 2, 3, 4, 5, 6, 8]), bands=1, **FIT)
    test = krr_tf.select(data, [1, 7])
    result = krr_tf.predict(model, test.sources, test.receivers, std=True)
    real, stated = (np.mean(np.abs(x) ** 2, (0, 2)) for x in (result.atf - test.atf, result.std))
    assert real[0] > 4 * real[1]
    assert stated[0] / stated[1] == pytest.approx(real[0] / real[1], rel=0.2)


def test_microphones_that_differ_do_not_hide_the_field_from_the_figure():
    sources = SOURCE + np.array([[x, y, 0] for x in (-0.3, 0, 0.3) for y in (-0.3, 0, 0.3)])
    grid = Grid(sources, RECEIVER + np.outer(np.arange(-12, 12), [0.03, 0, 0]))
    data = measured_on(grid, np.linspace(1500, 2500, 12))
    data = replace(data, atf=data.atf * np.exp(0.4j * (-1) ** np.arange(24)))
    model = krr_tf.fit(krr_tf.select(data, [0, 1, 2, 3, 5, 6, 7, 8]), **FIT)
    result = krr_tf.evaluate(model, krr_tf.select(data, [4]))
    assert result.pooled_nmse_db > -5 and result.expected_nmse_db.min() > -8
