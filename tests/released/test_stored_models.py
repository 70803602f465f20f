"""What each released format stored, with what the code of that format predicted from it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import krr_tf
from krr_tf.model.storage import FORMAT_VERSION
from krr_tf.settings import KERNELS
from tests.rooms import difference_db

pytestmark = pytest.mark.filterwarnings("ignore:Positions lie far outside")
FIXTURES = Path(__file__).parents[1] / "fixtures"
MODELS = sorted(path.parent for path in FIXTURES.glob("format-*/*/manifest.json"))
EVALUATED = [folder for folder in MODELS if Path(f"{folder}-evaluated.json").exists()]


def named(folder):
    return f"{folder.parent.name}-{folder.name}"


def test_every_format_and_every_kernel_has_a_fixture():
    manifests = [json.loads((folder / "manifest.json").read_text()) for folder in MODELS]
    assert {x["format_version"] for x in manifests} == set(range(1, FORMAT_VERSION + 1))
    assert set(KERNELS) <= {x["kernel"] for x in manifests}


@pytest.mark.parametrize("folder", MODELS, ids=named)
def test_a_stored_model_predicts_and_says_what_it_did(folder):
    model, expected = krr_tf.load(folder), krr_tf.read_data(f"{folder}.npz")
    result = krr_tf.predict(
        model, expected.sources, expected.receivers, frequencies=expected.frequencies, std=True
    )
    assert difference_db(result.atf, expected.atf) < -150
    assert difference_db(result.std, expected.std) < -80
    if (path := Path(f"{folder}-typical.npz")).exists():
        typical = krr_tf.read_data(path)
        places = typical.sources, typical.receivers
        result = krr_tf.predict(
            model, *places, frequencies=typical.frequencies, std=True, typical=True
        )
        assert difference_db(result.atf, typical.atf) < -150
        assert difference_db(result.std, typical.std) < -80
    if (responses := Path(f"{folder}-rir.npz")).exists():
        result = krr_tf.predict(model, expected.sources, expected.receivers, rir=True)
        assert difference_db(result.rir[:], krr_tf.read_data(responses).rir[:]) < -130
    if (responses := Path(f"{folder}-full.npz")).exists():
        result = krr_tf.predict(
            model, expected.sources, expected.receivers, rir=True, full_band=True
        )
        assert difference_db(result.rir[:], krr_tf.read_data(responses).rir[:]) < -100

    stored, summary = json.loads((folder / "manifest.json").read_text()), krr_tf.summarize(model)
    assert stored.pop("settings").items() <= summary["settings"].items()
    if calibration := stored.pop("calibration", None):
        assert calibration.items() <= summary["calibration"].items()
    for band, now in zip(stored.pop("bands"), summary["bands"], strict=True):
        assert list(band) == [key for key in now if key in band]
    for key in stored.keys() - {"format_version", "krr_tf_version", "run"}:
        assert summary[key] == stored[key] or summary[key] == pytest.approx(stored[key])


@pytest.mark.parametrize("folder", EVALUATED, ids=named)
def test_a_stored_model_is_evaluated_as_it_was(folder):
    test = krr_tf.read_data(f"{folder}-test.npz")
    result = krr_tf.evaluate(krr_tf.load(folder), test, frequencies=test.frequencies)
    for name, decibels in json.loads(Path(f"{folder}-evaluated.json").read_text()).items():
        np.testing.assert_allclose(getattr(result, name), decibels, atol=1e-3, err_msg=name)


def test_an_unfinished_fit_of_format_1_is_resumed(tmp_path):
    folder = shutil.copytree(FIXTURES / "unfinished-1", tmp_path / "moved")
    data, expected = (krr_tf.read_data(folder / f"{name}.npz") for name in ("data", "predicted"))
    done = []
    model = krr_tf.fit(
        data, out=folder / "model", steps=2, resume=True, progress=lambda *x: done.append(x[1])
    )
    result = krr_tf.predict(model, expected.sources, expected.receivers)
    assert difference_db(result.atf, expected.atf) < -100
    assert 0 not in done


@pytest.mark.filterwarnings("ignore:.*reversed polarity")
def test_an_unfinished_fit_of_format_4_is_resumed(tmp_path):
    """Its nodes may be solved again, and better. What it had learned must be kept."""
    folder = shutil.copytree(FIXTURES / "unfinished-4", tmp_path / "moved")
    data, truth, expected = (
        krr_tf.read_data(folder / f"{name}.npz") for name in ("data", "truth", "predicted")
    )
    calls = []
    model = krr_tf.fit(
        data,
        max_frequency=1500,
        bands=2,
        steps=3,
        out=folder / "model",
        resume=True,
        progress=lambda *call: calls.append(call),
    )
    result = krr_tf.predict(krr_tf.load(folder / "model"), truth.sources, truth.receivers, rir=True)
    # The responses go on above the fitted band, where neither fit predicts anything.
    fitted = np.fft.rfftfreq(truth.rir.shape[2], 1 / truth.sample_rate) < 0.97 * 1500
    now, then, true = (np.fft.rfft(x.rir[:])[..., fitted] for x in (result, expected, truth))
    assert difference_db(now, true) < difference_db(then, true) + 1

    learning = ("Calibrating", "Finding the room's axes", "Learning kernels")
    assert all(done == total for stage, done, total in calls if stage in learning)
    bands = krr_tf.summarize(model)["bands"]
    for band, stored in zip(bands, json.loads((folder / "bands.json").read_text()), strict=True):
        for key, value in stored.items():
            assert band[key] == pytest.approx(value, rel=1e-12), key
    # A kernel that is learned again may come out the same, but it logs its steps.
    assert not list((folder / "model").glob("logs/*Hz*/*"))
