"""Ambisonics of fitted models, and what is said of the directions that an array can tell."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import lebedev_rule
from scipy.special import spherical_jn

import krr_tf
from krr_tf import KrrError, KrrWarning
from krr_tf.acoustics.geometry import Grid
from krr_tf.acoustics.harmonics import harmonics, orders_of
from krr_tf.model.directions import support, warn_ambiguous
from krr_tf.spatial.listener import Listener
from tests.rooms import RECEIVER, SOURCE, box_responses, difference_db

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")


def test_the_channels_are_those_of_the_pressure_on_a_wide_sphere():
    """Each node has one radial function, so they agree best at the nodes' own bins."""
    model = krr_tf.load(FIXTURES / "format-4/arrivals")
    source, centre = model.sources[0], model.receivers.mean(0)
    ours = krr_tf.predict(model, source, centre, rir=True, ambisonics=2, typical=True).rir[0, 0]
    points, weights = lebedev_rule(11)
    around = np.r_[[centre], centre + 0.02 * points.T]
    plain = krr_tf.predict(model, source, around, rir=True, typical=True).rir[:][0]
    assert difference_db(ours[0], plain[0]) < -170

    nodes = model.centres[len(model.centres) // 2 : -2]
    ours, plain = (np.fft.rfft(x)[:, model.bins][:, nodes] for x in (ours, plain))
    n, k = orders_of(2)[:, None], 2 * np.pi * model.frequencies[nodes] / model.sound_speed
    means = harmonics(points.T, 2) * weights / (4 * np.pi) @ plain[1:]
    assert difference_db(ours[1:], (means / 1j**n / spherical_jn(n, 0.02 * k))[1:]) < -60


def test_the_free_field_path_comes_from_its_source():
    """The paper's estimator pads nothing, so its responses have exactly its spectra."""
    model = krr_tf.fit(box_responses(4, 4), kernel="uniform", direct="free-field", reg=1e-3)
    silent = model._replace(
        solutions=tuple(s._replace(weights=0 * s.weights) for s in model.solutions)
    )
    rir = krr_tf.predict(silent, SOURCE, RECEIVER, rir=True, ambisonics=1, yaw=90).rir[0, 0]
    (x, y, z), spectra = np.subtract(SOURCE, RECEIVER), np.fft.rfft(rir)[:, 10:30]
    distance, k = np.linalg.norm([x, y, z]), 2 * np.pi * silent.frequencies[10:30] / 343
    expected = np.outer([-x, z, y], 1 + 1 / (1j * k * distance)) / distance
    assert difference_db(spectra[1:] / spectra[0], expected) < -80


@pytest.mark.parametrize(
    ("scale", "words"),
    [
        ([1, 1, 0], "plane at right angles to z.*above from below"),
        ([0, 1, 0], "line along y.*front from back, nor above from below"),
        ([0, 0, 0], "one point"),
    ],
)
def test_an_array_without_depth_is_named(responses_model, scale, words):
    model = responses_model._replace(
        receivers=RECEIVER + (responses_model.receivers - RECEIVER) * scale
    )
    grid = Grid(np.array([SOURCE]), np.array([RECEIVER]))
    with pytest.warns(KrrWarning, match=words):
        warn_ambiguous(model, Listener(1), grid)
    assert (words.split()[0] if any(scale) else "no order") in support(model, *grid, 1)


@pytest.mark.filterwarnings("error")
def test_an_array_with_depth_supports_orders_by_its_size(responses_model):
    warn_ambiguous(responses_model, Listener(1), responses_model.grid)
    text = support(responses_model, SOURCE, RECEIVER, 3)
    assert "14 microphones within 0.1" in text and "up to order 2" in text and "Higher" in text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ambisonics": 8}, "from 0 to 7"),
        ({"ambisonics": 1.5}, "from 0 to 7"),
        ({"ambisonics": 1, "binaural": True}, "not both"),
        ({"ambisonics": 1, "rir": False}, "Pass --rir"),
        ({"hrtf": "head.sofa"}, "for --binaural"),
        ({"yaw": 30}, "--ambisonics or --binaural"),
        ({"binaural": True, "yaw": np.nan}, "finite angle"),
        ({"binaural": True, "yaw": [0, 1]}, "2 angles for 1 positions"),
    ],
)
def test_options_that_do_not_fit_are_refused(responses_model, options, cause):
    with pytest.raises(KrrError, match=cause):
        krr_tf.predict(responses_model, SOURCE, RECEIVER, **{"rir": True} | options)


def test_a_model_without_responses_says_so():
    model = krr_tf.load(FIXTURES / "format-1/uniform")
    with pytest.raises(KrrError, match="no impulse responses"):
        krr_tf.export(model, "unwritten", ambisonics=1)
