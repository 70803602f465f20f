"""What each released format stored, with what the code of that format predicted from it."""

import json
import shutil
from pathlib import Path

import pytest

import krr_tf
from krr_tf.model.storage import FORMAT_VERSION
from krr_tf.settings import KERNELS
from tests.rooms import difference_db

pytestmark = pytest.mark.filterwarnings("ignore:Positions lie far outside")
FIXTURES = Path(__file__).parents[1] / "fixtures"
MODELS = sorted(path.parent for path in FIXTURES.glob("format-*/*/manifest.json"))


def test_every_format_and_every_kernel_has_a_fixture():
    manifests = [json.loads((folder / "manifest.json").read_text()) for folder in MODELS]
    assert {x["format_version"] for x in manifests} == set(range(1, FORMAT_VERSION + 1))
    assert set(KERNELS) <= {x["kernel"] for x in manifests}


@pytest.mark.parametrize("folder", MODELS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_model_predicts_and_says_what_it_did(folder):
    model, expected = krr_tf.load(folder), krr_tf.read_data(f"{folder}.npz")
    result = krr_tf.predict(
        model, expected.sources, expected.receivers, frequencies=expected.frequencies, std=True
    )
    assert difference_db(result.atf, expected.atf) < -150
    assert difference_db(result.std, expected.std) < -80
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
    for band, now in zip(stored.pop("bands"), summary["bands"], strict=True):
        assert list(band) == [key for key in now if key in band]
    for key in stored.keys() - {"format_version", "krr_tf_version", "run"}:
        assert summary[key] == stored[key] or summary[key] == pytest.approx(stored[key])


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
