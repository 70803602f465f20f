import json
import warnings

import numpy as np
import pytest

import krr_tf
from krr_tf import KrrError, KrrWarning
from krr_tf.acoustics.geometry import Grid
from krr_tf.fitting import run
from krr_tf.runtime import tf
from tests.rigs import measure, one, responses, rig
from tests.rooms import difference_db, small_grid

GRID, NEW = rig(14, 16), small_grid(2, 3, seed=5, radius=0.05)
OPTIONS = {"kernel": "uniform", "reg": 1e-4, "max_frequency": 600}
GAIN, DELAY = one(16, 5, -1.5, 1), one(14, 3, 0.002)
TRUE = Grid(GRID.sources, GRID.receivers + np.random.default_rng(0).normal(0, 0.008, (16, 3)))
BINS = slice(10, 70)


@pytest.fixture(scope="module")
def data():
    return measure(GRID, true=TRUE, gain=GAIN, delay=DELAY[:, None])


@pytest.fixture(scope="module")
def model(data):
    with pytest.warns(KrrWarning, match="source 3 is 2.0 ms late|receiver 5 has the opposite"):
        return krr_tf.fit(data, **OPTIONS)


def error(predicted, rir):
    return difference_db(np.moveaxis(predicted.atf[BINS], 0, 2), np.fft.rfft(rir)[..., BINS])


def test_new_positions_get_typical_devices(data, model):
    plain = krr_tf.fit(data, calibrate="off", **OPTIONS)
    errors = [error(krr_tf.predict(x, *NEW), responses(*NEW)) for x in (model, plain)]
    assert errors[0] < -27 and errors[1] > -15
    assert np.array_equal(model.receivers, GRID.receivers)
    assert krr_tf.summarize(plain)["calibration"] is None and not plain.warnings


def test_one_loud_microphone_casts_no_doubt_on_the_typical_one():
    with pytest.warns(KrrWarning, match="the level of receiver 5"):
        loud = krr_tf.fit(measure(GRID, gain=one(16, 5, 3.0, 1)), **OPTIONS)
    expected = (
        np.median(krr_tf.summarize(x)["expected_nmse_db"][BINS])
        for x in (loud, krr_tf.fit(measure(GRID), **OPTIONS))
    )
    assert next(expected) == pytest.approx(next(expected), abs=2)  # 30 dB, if it counted


def test_a_measured_position_means_that_device(data, model):
    pair = GRID.take([3], [5])
    own, typical = (krr_tf.predict(model, *pair, std=True, typical=x) for x in (False, True))
    assert error(own, data.rir[3:4, 5:6]) < -27
    assert error(typical, responses(*pair)) < -25
    # The microphone does not stand where it was said to, so that is a new place, with more doubt.
    there = krr_tf.predict(model, *model.located.take([3], [5]), std=True, typical=True)
    assert np.median(own.std / there.std) == pytest.approx(1.5, rel=0.2)
    assert np.median(typical.std / there.std) > 1
    result = krr_tf.evaluate(model, data, frequencies=model.frequencies[BINS])
    assert result.pooled_nmse_db < -27
    sound = krr_tf.auralize(model, [1.0], 4000, *pair)
    expected = krr_tf.predict(model, *pair, rir=True, full_band=True, typical=True).rir[:][0, 0]
    assert difference_db(sound, expected) < -100


def test_the_export_and_the_stored_model_follow_predict(model, tmp_path):
    krr_tf.save(model, tmp_path / "model")
    sources, receivers = np.r_[GRID.sources[[3, 3]], NEW.sources], GRID.receivers[[5, 0, 5, 1]]
    receivers[1] += 0.002
    expected = krr_tf.predict(model, sources, receivers).atf.diagonal(0, 1, 2).T
    served = tf.saved_model.load(
        str(krr_tf.export(krr_tf.load(tmp_path / "model"), tmp_path / "e"))
    )
    out = served.signatures["serving_default"](source=sources, receiver=receivers)
    assert difference_db(out["real"].numpy() + 1j * out["imag"].numpy(), expected) < -120
    out = served.signatures["full_band_impulse_response"](source=sources, receiver=receivers)
    whole = krr_tf.predict(model, sources, receivers, rir=True, full_band=True).rir[:]
    assert difference_db(out["rir"].numpy(), whole.diagonal().T) < -120
    manifest = json.loads((tmp_path / "model/manifest.json").read_text())
    assert manifest["calibration"]["sources"]["delay_s"][3] == pytest.approx(0.002, abs=2e-5)


@pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")
def test_a_resumed_fit_keeps_its_calibration(data, model, tmp_path, monkeypatch):
    def stop(stage, done, total):
        if stage.startswith("Solving"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        krr_tf.fit(data, out=tmp_path / "m", progress=stop, **OPTIONS)
    with pytest.raises(KrrError, match="differs from the first in --calibrate"):
        krr_tf.fit(data, out=tmp_path / "m", resume=True, calibrate="off", **OPTIONS)
    monkeypatch.setattr(run, "find_flaws", None)
    resumed = krr_tf.fit(data, out=tmp_path / "m", resume=True, **OPTIONS)
    assert difference_db(*(krr_tf.predict(x, *NEW).atf for x in (resumed, model))) < -150


def test_the_papers_estimator_is_not_calibrated(data):
    with warnings.catch_warnings(action="error", category=KrrWarning):
        fitted = krr_tf.fit(data, kernel="uniform", direct="free-field", frequencies=[500])
    assert krr_tf.summarize(fitted)["calibration"] is None
    with pytest.raises(KrrError, match="--calibrate cannot be 'on'"):
        krr_tf.fit(data, calibrate="on")


def test_the_report_draws_the_flaws(model, tmp_path):
    page = krr_tf.report(model, tmp_path / "report.html").read_text()
    for text in ("Each source&#39;s delay", "Each receiver&#39;s gain", "given position"):
        assert text in page
