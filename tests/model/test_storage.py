import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import krr_tf
from krr_tf import KrrError
from krr_tf.model.storage import FORMAT_VERSION, read_record, write_record
from krr_tf.runtime import tf
from krr_tf.system.precision import rounded

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURES / "format-1" / "sum", tmp_path / "moved")


def test_saving_and_loading_changes_nothing(folder, tmp_path):
    model = krr_tf.load(folder)
    krr_tf.save(model, tmp_path / "copy")
    copy = krr_tf.load(tmp_path / "copy")
    tf.nest.map_structure(np.testing.assert_array_equal, model, copy)
    with pytest.raises(KrrError, match="already exists"):
        krr_tf.save(model, tmp_path / "copy")
    with pytest.raises(KrrError, match="is not a model"):
        krr_tf.save(model, tmp_path, overwrite=True)


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_rounded_values_take_half_the_space_and_others_stay_whole(scale, dtype, tmp_path):
    draws = np.random.default_rng(0).normal(size=(100, 400)) * np.geomspace(1, 1e-6, 400)
    values = (scale * draws).astype(np.float32).view(dtype)
    assert np.median(np.abs(rounded(values) / values - 1)) < 3e-4
    values[3, 4] = np.nan
    for name, kept in {"whole.npz": values, "half.npz": rounded(values)}.items():
        write_record(tmp_path / name, (kept, kept[:0], np.float32(3), kept[:2].T))
        read = read_record(tmp_path / name)
        for ours, true in zip(read, (kept, kept[:0], np.float32(3), kept[:2].T), strict=True):
            np.testing.assert_array_equal(ours, true, strict=True)
    half, whole = ((tmp_path / name).stat().st_size for name in ("half.npz", "whole.npz"))
    assert half < 0.52 * whole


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
