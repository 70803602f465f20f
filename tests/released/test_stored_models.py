"""What each released format stored, with what the code of that format predicted from it."""

import json
from pathlib import Path

import numpy as np
import pytest

import krr_tf
from krr_tf.model.storage import FORMAT_VERSION
from krr_tf.runtime import tf
from krr_tf.settings import KERNELS
from tests.rooms import difference_db

pytestmark = pytest.mark.filterwarnings("ignore:Positions lie far outside")
FIXTURES = Path(__file__).parents[1] / "fixtures"
MODELS = sorted(path.parent for path in FIXTURES.glob("format-*/*/manifest.json"))
EVALUATED = [folder for folder in MODELS if Path(f"{folder}-evaluated.json").exists()]


def named(folder):
    return f"{folder.parent.name}-{folder.name}"


def assert_same_sound(now, then, folder):
    """Earlier formats get their energies anew, and with them other drawn sound."""
    if folder.parent.name == f"format-{FORMAT_VERSION}":
        assert difference_db(now, then) < -80
    else:
        assert difference_db(now, then) < -8
        np.testing.assert_allclose(np.std(now, -1), np.std(then, -1), rtol=0.12)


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
        assert_same_sound(result.rir[:], krr_tf.read_data(responses).rir[:], folder)

    stored, summary = json.loads((folder / "manifest.json").read_text()), krr_tf.summarize(model)
    assert stored.pop("settings").items() <= summary["settings"].items()
    if calibration := stored.pop("calibration", None):
        assert calibration.items() <= summary["calibration"].items()
    for band, now in zip(stored.pop("bands"), summary["bands"], strict=True):
        assert list(band) == [key for key in now if key in band]
    for key in stored.keys() - {"format_version", "krr_tf_version", "run"}:
        for now, then in zip(*(tf.nest.flatten(x[key]) for x in (summary, stored)), strict=True):
            assert now == then or now == pytest.approx(then), key


@pytest.mark.parametrize(
    ("name", "listener"), [("ambix", {"ambisonics": 1}), ("ears", {"binaural": True})]
)
def test_a_stored_model_has_the_directions_that_it_had(name, listener):
    model = krr_tf.load(FIXTURES / "format-5" / "swept")
    with np.load(FIXTURES / "format-5" / f"swept-{name}.npz") as stored:
        places, options = (stored["sources"], stored["receivers"]), {"yaw": stored["yaw"]}
        result = krr_tf.predict(model, *places, rir=True, full_band=True, **listener, **options)
        assert_same_sound(result.rir, stored["rir"], FIXTURES / "format-5" / "swept")


@pytest.mark.parametrize("folder", EVALUATED, ids=named)
def test_a_stored_model_is_evaluated_as_it_was(folder):
    test = krr_tf.read_data(f"{folder}-test.npz")
    result = krr_tf.evaluate(krr_tf.load(folder), test, frequencies=test.frequencies)
    for name, decibels in json.loads(Path(f"{folder}-evaluated.json").read_text()).items():
        np.testing.assert_allclose(getattr(result, name), decibels, atol=1e-3, err_msg=name)
