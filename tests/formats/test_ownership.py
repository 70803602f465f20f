"""No output takes the place of a user's file."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from krr_tf import KrrError, read_data, select, write_data
from krr_tf.formats.files.atomic import atomic_file
from krr_tf.formats.files.ownership import RECEIPT
from krr_tf.model.folder import is_model_folder, locked
from tests.formats.samples import small_responses, write_every_format

FIXTURES = Path(__file__).parents[1] / "fixtures"


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text('{"mine": 1}')


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda room: (room / RECEIPT).unlink(), "did not write.*delete it yourself"),
        (lambda room: (room / RECEIPT).write_text("[1"), "did not write"),
        (lambda room: put(room, "source_3.wav"), "source_3.wav, which krr-tf did not write"),
        (lambda room: put(room, ".git/HEAD"), ".git/HEAD, which krr-tf did not write"),
        (lambda room: put(room, "Thumbs.db/take.wav"), "Thumbs.db/take.wav, which"),
        (lambda room: shutil.copy(room / "source_0.wav", room / "source_1.wav"), "has changed"),
        (lambda room: put(room, "receivers.csv"), "receivers.csv, which has changed"),
    ],
)
def test_a_folder_is_replaced_only_as_it_was_written(tmp_path, change, cause, overwrite):
    write_data(small_responses(), tmp_path / "room")
    change(tmp_path / "room")
    before = snapshot(tmp_path)
    for name in ("room", "absent/../room"):
        with pytest.raises(KrrError, match=cause) as refusal:
            write_data(small_responses(seed=1), tmp_path / name, overwrite=overwrite)
        assert "--overwrite" not in str(refusal.value)
    assert snapshot(tmp_path) == before


def test_a_file_managers_litter_and_a_move_are_no_reason_to_refuse(tmp_path):
    put(tmp_path, "room/.DS_Store")
    write_data(small_responses(), tmp_path / "room")
    moved = (tmp_path / "room").rename(tmp_path / "moved")
    put(moved, ".DS_Store", "._source_0.wav", "Thumbs.db", "desktop.ini")
    write_data(new := small_responses(2, seed=1), moved, overwrite=True)
    assert_array_equal(read_data(moved).rir[:], new.rir)


def test_responses_on_disk_are_not_written_over_their_own_files(tmp_path, monkeypatch):
    monkeypatch.setattr("krr_tf.measurements.records.PIECE_BYTES", 100)
    paths = write_every_format(small_responses(), tmp_path)
    write_data(small_responses(), tmp_path / "ours")
    (tmp_path / "link").symlink_to(tmp_path / "ours")
    (tmp_path / "link.npz").symlink_to(paths["plain.npz"])
    before = snapshot(tmp_path)
    for source, target in [
        ("plain.npz", "plain.npz"),
        ("link.npz", "plain.npz"),
        ("plain.npz", "link.npz"),
        ("srir.sofa", "srir.sofa"),
        ("sofa-folder", "sofa-folder/1.sofa"),
        ("ours", "ours"),
        ("ours", "link"),
        ("link", "ours/source_0.wav"),
    ]:
        with pytest.raises(KrrError, match="input"):
            write_data(select(read_data(tmp_path / source), [0]), tmp_path / target, overwrite=True)
    assert snapshot(tmp_path) == before
    data = read_data(tmp_path / "ours")
    write_data(replace(data, rir=2 * data.rir[:]), tmp_path / "ours", overwrite=True)
    assert_array_equal(read_data(tmp_path / "ours").rir[:], 2 * small_responses().rir)


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    with pytest.raises(KrrError, match="already exists"), atomic_file(tmp_path / "a") as scratch:
        scratch.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert snapshot(tmp_path) == {tmp_path / "a": b"theirs"}


@pytest.mark.parametrize(
    "names",
    [["unfinished/take.wav"], ["unfinished/run.json", ".lock"], ["manifest.json", "logs/a.txt"]],
)
def test_a_users_folder_is_not_taken_for_a_model(tmp_path, names):
    put(tmp_path, *names)
    assert not is_model_folder(tmp_path)
    np.savez(tmp_path / "model.npz", weights=[1])
    before = snapshot(tmp_path)
    with pytest.raises(KrrError, match="is not a model"), locked(tmp_path):
        pass
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("finished", [True, False])
def test_a_released_model_is_replaced_unless_a_users_file_would_go_with_it(tmp_path, finished):
    folder = tmp_path / "model"
    if finished:
        shutil.copytree(FIXTURES / "format-1/uniform", folder)
    else:
        (folder / "unfinished").mkdir(parents=True)
        (folder / "unfinished/run.json").write_text('{"the data": ""}')
    put(folder, "notes.txt", "manifest.json", "logs/.DS_Store", "logs/a/events.out.tfevents.1")
    with locked(folder):
        put(folder, "logs/a/session.txt")
    with pytest.raises(KrrError, match=r"session\.txt, which krr-tf did not"), locked(folder):
        pass
