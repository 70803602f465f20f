"""No part of an input is dropped, or chosen, without a word."""

import netCDF4
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from krr_tf import KrrError, read_data
from krr_tf.formats.wav.audio import read_audio
from tests.formats.samples import small_responses, write_srir, write_wav_sources

SOUND = 0.2 * np.r_[np.random.default_rng(0).normal(size=11025), np.sin(0.05 * np.arange(33075))]
CHANNELS = np.random.default_rng(0).normal(size=(2, 3, 4, 40))  # sources, places, W Y Z X, samples
STARTS, PLACES = np.eye(3)[:2], 2 + np.eye(3)
HEADER = "file,channel,source_x,source_y,source_z,receiver_x,receiver_y,receiver_z"


def saved(path, **options):
    soundfile.write(path, SOUND, 44100, **options)
    return path.read_bytes()


@pytest.mark.parametrize("suffix", ["mp3", "ogg", "flac", "wav", "caf", "au"])
def test_joined_sound_files_are_refused_and_tagged_ones_read(tmp_path, suffix):
    path = tmp_path / f"dry.{suffix}"
    content = saved(path) + b"TAG" + bytes(125)
    path.write_bytes(content)
    assert read_audio(path)[0].shape == (len(SOUND), 1)
    path.write_bytes(content[:-128] + content)
    with pytest.raises(KrrError, match=f"dry.{suffix}.* joined"):
        read_audio(path)


def test_an_mp3_file_without_its_length_is_read_whole_or_refused(tmp_path):
    path = tmp_path / "dry.mp3"
    content = saved(path, bitrate_mode="VARIABLE", compression_level=0.2)
    path.write_bytes(content + b"APETAGEX" + np.random.default_rng(0).bytes(2000))
    assert len(read_audio(path)[0]) == len(SOUND)
    path.write_bytes(content[content.index(content[:2], 4) :])
    with pytest.raises(KrrError, match=r"dry\.mp3 .* no length tag.* WAV or FLAC"):
        read_audio(path)
    content = saved(path, bitrate_mode="CONSTANT", compression_level=0.5)
    path.write_bytes(content[content.index(content[:2], 4) :])
    assert len(read_audio(path)[0]) >= len(SOUND)


def test_an_m4a_file_gets_advice_wherever_it_is_met(tmp_path):
    folder = tmp_path / "takes"
    write_wav_sources(folder, small_responses())
    (folder / "memo.m4a").write_bytes(b"\0\0\0\x1cftypM4A " + bytes(99))
    for read in (read_audio, read_data):
        with pytest.raises(KrrError, match=r"memo\.m4a .* Convert it to WAV or FLAC"):
            read(folder / "memo.m4a")
    assert read_data(folder).notes == ("Not in a table, and so not read: memo.m4a.",)
    for path in [*folder.glob("*.wav"), folder / "sources.csv"]:
        path.unlink()
    with pytest.raises(KrrError, match=r"no WAV or FLAC files\. Convert memo\.m4a"):
        read_data(folder)


@pytest.mark.parametrize("layout", ["takes", "mono", "sources"])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (2, 0, 3, 1)])
def test_the_pressure_is_the_lowest_channel_in_any_order_of_the_rows(tmp_path, layout, order):
    rows = [HEADER]
    for source, place in np.ndindex(2, 3):
        for channel in order:
            name = f"{source}-{place}-{channel * (layout == 'mono')}.wav"
            samples = CHANNELS[source, place, channel if layout == "mono" else slice(None)].T
            if layout == "sources":
                name, samples = f"{source}.wav", CHANNELS[source].reshape(12, -1).T
            soundfile.write(tmp_path / name, samples, 8000, "DOUBLE")
            rows.append(",".join(map(str, [name, channel + 1, *STARTS[source], *PLACES[place]])))
    if layout == "sources":
        np.savetxt(tmp_path / "sources.csv", STARTS, header="x y z")
        table = [
            [4 * place + channel + 1, *PLACES[place]] for place in range(3) for channel in order
        ]
        np.savetxt(tmp_path / "receivers.csv", table, "%g", header="channel x y z")
    else:
        (tmp_path / "pairs.csv").write_text("\n".join(rows))
    data = read_data(tmp_path, pressure_channel=True)
    assert_array_equal(data.rir[:], CHANNELS[:, :, 0])
    assert_allclose(data.receivers, PLACES)
    assert any("FuMa it is 3 dB too low" in x and "A-format" in x for x in data.notes)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("sources", [1, 2])
def test_the_channels_of_an_npz_file_are_no_microphones(tmp_path, save, sources):
    path, rir = tmp_path / "heard.npz", CHANNELS[:sources]
    arrays = {"sources": STARTS[:sources], "receivers": PLACES, "sample_rate": 8000}
    save(path, rir=rir, **arrays)
    with pytest.raises(KrrError, match=r"heard\.npz: rir has 4 channels.*--pressure-channel"):
        read_data(path)
    data = read_data(path, pressure_channel=True)
    assert_array_equal(data.rir[:], rir[:, :, 0])
    assert_array_equal(data.receivers, PLACES)
    save(path, rir=rir[:, :, :2], **arrays)
    for pressure in (False, True):
        with pytest.raises(KrrError, match=r"heard\.npz: .* two ears"):
            read_data(path, pressure_channel=pressure)


def test_the_ears_of_a_sofa_file_do_not_pass_for_microphones(tmp_path):
    path = tmp_path / "heard.sofa"
    write_srir(path, small_responses(receivers=2))
    assert not read_data(path).notes
    with netCDF4.Dataset(path, "a") as file:
        file.ReceiverDescription = "Binaural: the left ear, then the right"
    assert "two receivers are ears" in read_data(path).notes[0]
    with netCDF4.Dataset(path, "a") as file:
        file.APIName = "krr-tf"
    for pressure in (False, True):
        with pytest.raises(KrrError, match=r"heard\.sofa: its two receivers are ears"):
            read_data(path, pressure_channel=pressure)


@pytest.mark.parametrize("suffix", ["aiff", "au", "w64", "mp3"])
def test_a_file_that_was_cut_is_not_read_as_a_shorter_one(tmp_path, suffix):
    path = tmp_path / f"sound.{suffix}"
    soundfile.write(path, np.random.default_rng(0).uniform(-0.1, 0.1, 40_000), 16_000)
    assert len(read_audio(path)[0]) == 40_000
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(KrrError, match=f"sound.{suffix} is truncated"):
        read_audio(path)


@pytest.mark.parametrize("container", ["WAV", "RF64", "AIFF"])
def test_a_cut_is_seen_behind_a_long_header(tmp_path, container):
    path = tmp_path / "array.wav"
    soundfile.write(path, np.ones((100, 900)), 16_000, "FLOAT", format=container)
    assert read_audio(path)[0].shape == (100, 900)
    path.write_bytes(path.read_bytes()[:-3600])
    with pytest.raises(KrrError, match=r"array\.wav is truncated"):
        read_audio(path)
