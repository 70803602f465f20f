"""One data set reads back the same from every format."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from krr_tf.errors import KrrError
from krr_tf.formats.reading import read_data
from krr_tf.measurements.records import pieces
from krr_tf.measurements.selection import select
from tests.formats.samples import small_responses, small_spectra, write_every_format


def assert_same_geometry(found, data, name):
    assert_allclose(found.sources, data.sources, atol=1e-12, err_msg=name)
    assert_allclose(found.receivers, data.receivers, atol=1e-12, err_msg=name)
    assert found.sound_speed == pytest.approx(data.sound_speed), name


@pytest.mark.parametrize(
    ("grid", "piece_bytes"),
    [((5, 4), 2**25), ((5, 4), 3500), ((3, 3), 100), ((1, 11), 2**25), ((3, 1), 500)],
)
def test_responses_are_the_same_in_every_format(tmp_path, monkeypatch, grid, piece_bytes):
    monkeypatch.setattr("krr_tf.measurements.records.PIECE_BYTES", piece_bytes)
    data = small_responses(*grid)
    paths = write_every_format(data, tmp_path)
    assert len(paths) == 18
    rows, columns = [-1, 0, 0], [0, -1, 0]
    for name, path in paths.items():
        found = read_data(path)
        assert_same_geometry(found, data, name)
        assert (found.sample_rate, found.notes, found.origin) == (8000, (), str(path))
        assert_array_equal(np.concatenate([block for _, block in pieces(found)]), data.rir, name)
        assert_array_equal(select(found, rows, columns).rir[:], data.rir[rows][:, columns], name)
        assert found.rir[0:0].shape == (0, grid[1], 50), name


@pytest.mark.parametrize("shape", [(3, 4, 5), (1, 4, 5), (3, 1, 5), (3, 3, 3), (2, 4, 1)])
def test_transfer_functions_are_the_same_in_every_format(tmp_path, shape):
    data = small_spectra(*shape)
    for name, path in write_every_format(data, tmp_path).items():
        found = read_data(path)
        assert_same_geometry(found, data, name)
        assert_array_equal(found.frequencies, data.frequencies, name)
        assert_array_equal(found.atf, data.atf, name)


def test_a_missing_pair_is_nan_in_every_format(tmp_path):
    data = small_responses()
    data.rir[1, 2] = np.nan
    for name, path in write_every_format(data, tmp_path).items():
        assert_array_equal(read_data(path).rir[:], data.rir, name)


def test_unknown_sources_load_from_every_format(tmp_path):
    data = small_responses()
    data.sources[:] = np.nan
    for name, path in write_every_format(data, tmp_path).items():
        found = read_data(path)
        assert not found.sources_known, name
        assert "--direct none" in found.notes[-1]
        assert_array_equal(found.sources, [[300, 0, 0], [600, 0, 0], [900, 0, 0]], name)
        assert_array_equal(found.rir[:], data.rir, name)


def test_an_infinite_sample_is_refused_in_every_format(tmp_path):
    data = small_responses()
    data.rir[2, 1, 7] = np.inf
    for name, path in write_every_format(data, tmp_path).items():
        with pytest.raises(KrrError, match=f"{name}.*infinite"):
            list(pieces(read_data(path)))


@pytest.mark.parametrize(
    ("kept", "cause"), [(0, "is empty"), (0.1, "truncated"), (0.9, "truncated")]
)
def test_a_cut_file_is_named_in_every_format(tmp_path, kept, cause):
    for path in write_every_format(small_responses(samples=400), tmp_path).values():
        victim = max(path.iterdir(), key=lambda p: p.stat().st_size) if path.is_dir() else path
        victim.write_bytes(victim.read_bytes()[: int(kept * victim.stat().st_size)])
        with pytest.raises(KrrError, match=f"{victim.name}.*{cause}"):
            read_data(path)


def test_the_limits_hold_in_every_format(tmp_path, monkeypatch):
    monkeypatch.setattr("krr_tf.formats.files.guards.MAX_TOTAL", 599)
    for name, path in write_every_format(small_responses(), tmp_path).items():
        with pytest.raises(KrrError, match=f"{name} is too large: 600 samples in all"):
            read_data(path)


def test_content_decides_where_the_suffix_misleads(tmp_path):
    data = replace(small_responses(), sound_speed=None)
    for name, path in write_every_format(data, tmp_path).items():
        if path.is_file():
            found = read_data(path.rename(path.with_name(f"{name}.wav")))
            assert_array_equal(found.rir[:], data.rir, name)
            assert found.sound_speed is None


def test_reading_npz_imports_no_other_format(tmp_path):
    path = write_every_format(small_spectra(), tmp_path)["plain.npz"]
    program = (
        "import sys, krr_tf.formats.reading, krr_tf.formats.writing;"
        "import krr_tf.formats.tables.positions;"
        "krr_tf.formats.reading.read_data(sys.argv[1]);"
        "print({'h5py', 'netCDF4', 'soundfile', 'tensorflow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program, path], text=True) == "set()\n"
