import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import krr_tf
from krr_tf import KrrError
from krr_tf.io.model_files import FORMAT_VERSION
from krr_tf.runtime import tf
from tests.rooms import difference_db

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURES / f"model-v{FORMAT_VERSION}", tmp_path / "moved")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_model_of_every_version_predicts_what_it_did(version):
    """The fixture sums all the kernels, and was fitted on responses, so it has every record."""
    model = krr_tf.load(FIXTURES / f"model-v{version}")
    expected = krr_tf.read_data(FIXTURES / f"model-v{version}-predicted.npz")
    result = krr_tf.predict(model, expected.sources, expected.receivers, std=True)
    assert difference_db(result.atf, expected.atf) < -150
    assert difference_db(result.std, expected.std) < -80
    assert model.timing.sample_rate == 2000


def test_saving_and_loading_changes_nothing(folder, tmp_path):
    model = krr_tf.load(folder)
    krr_tf.save(model, tmp_path / "copy")
    copy = krr_tf.load(tmp_path / "copy")
    tf.nest.map_structure(np.testing.assert_array_equal, model, copy)
    with pytest.raises(KrrError, match="already exists"):
        krr_tf.save(model, tmp_path / "copy")
    with pytest.raises(KrrError, match="is not a model"):
        krr_tf.save(model, tmp_path, overwrite=True)


@pytest.mark.parametrize("name", ["model.npz", "manifest.json"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_file_is_named(folder, name, kept):
    content = (folder / name).read_bytes()
    (folder / name).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(KrrError, match=f"{name} is damaged"):
        krr_tf.load(folder)


def test_pickles_and_foreign_records_are_refused(folder):
    np.savez(folder / "model.npz", structure=np.array([{}], object))
    with pytest.raises(KrrError, match="allow_pickle"):
        krr_tf.load(folder)
    np.savez(
        folder / "model.npz", structure=np.frombuffer(b'{"record": "Path", "fields": {}}', np.uint8)
    )
    with pytest.raises(KrrError, match="damaged"):
        krr_tf.load(folder)


def test_a_later_version_asks_for_an_upgrade(folder):
    (folder / "manifest.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(KrrError, match="Upgrade krr-tf"):
        krr_tf.load(folder)
