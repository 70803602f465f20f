"""Files as other programs leave them are read, or refused for their true cause."""

import errno
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import soundfile
from numpy.testing import assert_array_equal

from krr_tf import KrrError, read_data, read_positions, select
from krr_tf.formats.wav.audio import read_audio
from tests.formats import samples
from tests.formats.samples import arrays_of, small_responses, small_spectra

DATA = small_responses()
ARRAYS = arrays_of(DATA)
SOUND = np.random.default_rng(0).integers(-9999, 9999, (9000, 2)) / 2**15


def matlab_string(name, compressed):
    """A variable of the class string: flags, three names and a matrix, but no dimensions."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    shape, number = element(5, struct.pack("<ii", 1, 1)), element(6, struct.pack("<I", 7))
    names = b"".join(element(1, text) for text in (name, b"MCOS", b"string"))
    whole = element(
        14, flags(17) + names + element(14, flags(13) + shape + element(1, b"") + number)
    )
    packed = zlib.compress(whole)
    return struct.pack("<II", 15, len(packed)) + packed if compressed else whole


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_string_beside_the_arrays(tmp_path, compressed):
    path, long = tmp_path / "room.mat", small_responses(samples=20000)
    scipy.io.savemat(path, arrays_of(long), do_compression=compressed)
    raw = path.read_bytes()
    first, last = (matlab_string(name, compressed) for name in (b"title", b"author"))
    path.write_bytes(raw[:128] + first + raw[128:] + last)
    assert_array_equal(read_data(path).rir[:], long.rir)
    path.write_bytes(raw[:128] + first)
    with pytest.raises(KrrError, match=r"lacks sources.*string"):
        read_data(path)


@pytest.mark.parametrize("version", [5, 7.3])
@pytest.mark.parametrize("data", [DATA, small_spectra()], ids=["rir", "atf"])
def test_arrays_inside_one_struct(tmp_path, version, data):
    path, arrays = tmp_path / "room.mat", arrays_of(data)
    if version == 5:
        speed = {"sound_speed": arrays.pop("sound_speed"), "setup": {"gain": 3}}
        scipy.io.savemat(path, {"hall": arrays | {"note": "dry"}} | speed)
    else:
        samples.write_mat73(path, data)
        with h5py.File(path, "r+") as file:
            file.create_group("hall").attrs["MATLAB_class"] = np.bytes_("struct")
            for name in arrays:
                file.move(name, f"hall/{name}")
    found = arrays_of(read_data(path))
    for name, values in arrays_of(data).items():
        assert_array_equal(found[name], values)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        (ARRAYS | {"rir": DATA.rir.T}, r"is \(3, 4, 50\).*permute\(rir, \[3 2 1\]\)"),
        (ARRAYS | {"rir": DATA.rir.transpose(2, 0, 1)}, r"permute\(rir, \[2 3 1\]\)"),
        (ARRAYS | {"rir": DATA.rir[0].T, "sources": [0, 0, 0]}, r"is \(1, 4, 50\)"),
        (ARRAYS | {"receivers": DATA.receivers.T}, "receivers has shape .* Transpose it"),
        (ARRAYS | {"rir": np.ones((3, 4), object)}, "rir is a cell array"),
        ({"a": ARRAYS | {"rir": np.ones((3, 4), object)}}, r"a\.rir is a cell array"),
        (ARRAYS | {"sample_rate": "8 kHz"}, "sample_rate is text"),
        ({"a": ARRAYS, "b": ARRAYS}, "the structs a and b"),
        ({"a": ARRAYS, "sample_rate": 1}, r"sample_rate and a\.sample_rate differ"),
        ({"a": {"h": 1, "fs": 2}}, r"lacks sources.*a\.h, a\.fs"),
        ({"a": np.ones(2, [("rir", object)])}, "a is an array of structs"),
    ],
)
def test_a_matlab_layout_is_named(tmp_path, variables, cause):
    scipy.io.savemat(tmp_path / "room.mat", variables)
    with pytest.raises(KrrError, match=cause):
        read_data(tmp_path / "room.mat")


def test_a_sound_speed_under_another_name_is_noted(tmp_path):
    np.savez(tmp_path / "room.npz", **ARRAYS, c=340, colour=1)
    assert "Not read: c." in read_data(tmp_path / "room.npz").notes[0]


def test_octaves_own_format_is_named(tmp_path):
    (tmp_path / "room.mat").write_text("# Created by Octave 9.2.0\n# name: rir\n")
    with pytest.raises(KrrError, match="save -v7"):
        read_data(tmp_path / "room.mat")


def test_a_pointer_is_named_in_every_format(tmp_path):
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{64 * 'a'}\nsize 9\n"
    for path in samples.write_every_format(small_responses(samples=400), tmp_path).values():
        victim = max(path.iterdir(), key=lambda p: p.stat().st_size) if path.is_dir() else path
        victim.write_text(pointer)
        for read, given in ((read_data, path), (read_positions, victim)):
            with pytest.raises(KrrError, match=f"{victim.name} is only a Git LFS pointer"):
                read(given)


def test_a_locked_file_is_not_called_damaged(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    samples.write_hdf5(tmp_path / "room.h5", DATA)
    with (tmp_path / "room.h5").open("r+b") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(KrrError, match=r"room\.h5: it is locked"):
            read_data(tmp_path / "room.h5")


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), "not enough memory"),
        (OSError("Can't read data (memory allocation failed for chunk)"), "not enough memory"),
        (OSError(errno.EIO, "read failed"), "Input/output error"),
    ],
)
def test_the_machines_failure_is_not_called_damage(tmp_path, monkeypatch, error, cause):
    def fail(*_):
        raise error

    samples.write_hdf5(tmp_path / "room.h5", DATA)
    monkeypatch.setattr(h5py.Dataset, "__getitem__", fail)
    with pytest.raises(KrrError, match=rf"Cannot read .*room\.h5: .*{cause}"):
        read_data(tmp_path / "room.h5")


def test_the_quarters_of_a_plane_are_one_set(tmp_path):
    whole = small_responses(8)
    for number in range(4):
        quarter = select(whole, [2 * number, 2 * number + 1])
        samples.write_miracle(tmp_path / f"SR1-C{number + 1}.h5", quarter)
    found = read_data(tmp_path)
    assert (found.notes, found.sound_speed) == ((), pytest.approx(340))
    assert_array_equal(found.sources, whole.sources)
    assert_array_equal(select(found, [7, 0, 3], [2]).rir[:], whole.rir[[7, 0, 3]][:, [2]])
    (tmp_path / "SR1-C2.h5").rename(tmp_path / "SR1-D.h5")
    assert ["SR1-C2" in note or "SR1-D" in note for note in read_data(tmp_path).notes] == [1, 1]
    samples.write_miracle(tmp_path / "SR1-C2.h5", small_responses(seed=1))
    with pytest.raises(KrrError, match=r"C2\.h5 has other receivers"):
        read_data(tmp_path)
    (tmp_path / "SR1-C2.h5").rename(tmp_path / "SR2-C2.h5")
    with pytest.raises(KrrError, match=r"more than one plane \(SR1, SR2\)"):
        read_data(tmp_path)


def with_size(path, size, subtype="PCM_16", container="WAV"):
    soundfile.write(path, SOUND, 8000, subtype, format=container)
    raw = bytearray(path.read_bytes())
    if container == "RF64":
        raw[20:44] = 3 * struct.pack("<Q", size)
    else:
        place = raw.index(b"data") + 4
        raw[4:8] = struct.pack("<I", (size + place - 4) % 2**32)
        raw[place : place + 4] = struct.pack("<I", size)
    path.write_bytes(raw)
    return path


@pytest.mark.parametrize("size", [0x7FFF0000, 0x7FFFEFFC, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF])
@pytest.mark.parametrize("kind", [("PCM_16", "WAV"), ("PCM_24", "WAVEX"), ("FLOAT", "WAV")])
def test_a_streamed_wav_file_is_read_to_its_end(tmp_path, size, kind):
    assert_array_equal(read_audio(with_size(tmp_path / "a.wav", size, *kind))[0], SOUND)


@pytest.mark.parametrize("size", [0, 4000, 50_000])
@pytest.mark.parametrize("container", ["WAV", "RF64"])
def test_a_header_that_gives_another_size_is_refused(tmp_path, size, container):
    with pytest.raises(KrrError, match=r"a\.wav (is truncated|has 36,.* Export it again)"):
        read_audio(with_size(tmp_path / "a.wav", size, container=container))


def test_chunks_may_follow_the_samples(tmp_path):
    path = with_size(tmp_path / "a.wav", 36000)
    raw = path.read_bytes() + b"LIST" + struct.pack("<I", 400) + 100 * b"INFO"
    path.write_bytes(raw[:4] + struct.pack("<I", len(raw) - 8) + raw[8:])
    assert_array_equal(read_audio(path)[0], SOUND)


def test_a_streamed_flac_file_is_read_unless_it_is_cut(tmp_path):
    path = tmp_path / "a.flac"
    soundfile.write(path, SOUND, 8000)
    raw = path.read_bytes()
    raw = raw[:22] + bytes(20) + raw[42:]  # no count of samples, and no checksum
    path.write_bytes(raw)
    assert_array_equal(read_audio(path)[0], SOUND)
    path.write_bytes(raw[:-300])
    with pytest.raises(KrrError, match="truncated"):
        read_audio(path)
