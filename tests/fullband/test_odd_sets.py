"""Whatever can be fitted has a full band, so that it never costs a fit."""

from dataclasses import replace

import numpy as np
import pytest

import krr_tf
from krr_tf.plots.response import central_pair
from tests.rooms import RECEIVER, SOURCE, box_responses

pytestmark = pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning", "error::RuntimeWarning")
RNG = np.random.default_rng(0)


def changed(change, sources=5, receivers=6, **options):
    data = box_responses(sources, receivers, **options)
    return replace(data, rir=change(data.rir[:]))


def unknown(data):
    return replace(data, sources=data.sources * np.nan, sources_known=False)


SETS = {
    "one pair": lambda: box_responses(1, 1),
    "two by two": lambda: box_responses(2, 2),
    "one receiver": lambda: box_responses(7, 1),
    "five samples": lambda: changed(lambda x: x[..., 12:17]),
    "the start cut off": lambda: changed(lambda x: x[..., 13:]),
    "sound at the very end": lambda: changed(
        lambda x: np.pad(x[..., :18], [(0, 0), (0, 0), (900, 0)])
    ),
    "only noise": lambda: changed(lambda x: RNG.normal(size=x.shape)),
    "an offset": lambda: changed(lambda x: x + 1),
    "huge": lambda: changed(lambda x: 1e12 * x),
    "one sample of sound": lambda: changed(lambda x: np.zeros_like(x) + np.eye(128)[0]),
    "a low rate": lambda: box_responses(5, 6, rate=200, length=40),
    "a high rate": lambda: box_responses(2, 5, rate=192000, length=4000),
    "tracked pairs": lambda: changed(lambda x: np.where(np.eye(40)[..., None], x, np.nan), 40, 40),
    "unknown sources": lambda: unknown(box_responses(3, 6)),
    "unknown sources and two receivers": lambda: unknown(box_responses(3, 2)),
    "a repeated place": lambda: krr_tf.select(box_responses(), [0, 0, 1], [0, 1, 1, 2, 3]),
}


@pytest.mark.parametrize("name", SETS)
def test_the_data_is_given_back_and_a_new_response_is_about_as_loud(name):
    data = SETS[name]()
    options = {"direct": "fitted" if data.sources_known else "none", "calibrate": "off"}
    model = krr_tf.fit(data, kernel="uniform", max_frequency=600, bands=1, **options)
    source = SOURCE if data.sources_known else model.sources[0]
    rir = krr_tf.predict(model, source, RECEIVER, rir=True, full_band=True).rir[:]
    louder = 10 * np.log10(np.mean(rir**2) / np.nanmean(data.rir[:] ** 2))
    error = krr_tf.evaluate(model, data).pooled_nmse_db
    if name == "only noise":  # there is no sound to give back, and none is promised
        assert louder < 8 and error < 0.1 and krr_tf.summarize(model)["usable_range"] is None
    else:
        assert abs(louder) < 8 and error < -15


@pytest.mark.parametrize("places", [1, 3])
def test_cardioids_that_share_a_place_give_the_level_of_the_pressure(places):
    centres = np.array([[-0.65, -0.8, -0.48], [0.35, -0.8, -0.48], [-0.65, 0.2, -0.18]])[:places]
    rig = dict(rir=True, duration=0.15, sources=2, fixed_sources=True, max_order=6, snr=40)
    data = krr_tf.simulate(receivers=centres.repeat(3, 0), microphone="cardioid", **rig)[0]
    truth = krr_tf.simulate(receivers=centres[:1], **rig)[0]
    model = krr_tf.fit(data, max_frequency=400, bands=1)
    rir = krr_tf.predict(model, data.sources, centres[0], rir=True, full_band=True).rir
    assert np.abs(10 * np.log10(np.sum(rir**2, 2) / np.sum(truth.rir**2, 2))).max() < 2
    assert central_pair(model, None).nmse_db < -25  # the report sets a cardioid beside itself
