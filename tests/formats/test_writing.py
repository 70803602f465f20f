from dataclasses import replace

import numpy as np
import pytest
import sofar
import soundfile
from numpy.testing import assert_array_equal

from krr_tf.errors import KrrError
from krr_tf.formats.reading import read_data
from krr_tf.formats.tables.positions import write_positions
from krr_tf.formats.wav.audio import read_audio, write_audio
from krr_tf.formats.writing import check_output, write_data
from krr_tf.measurements.records import LazyResponses
from krr_tf.measurements.spatial import SpatialResponses
from tests.formats.samples import small_responses, small_spectra


@pytest.mark.parametrize("name", ["hall.v1.2.npz", "hall.v1.2.sofa", "HALL.NPZ", "hall"])
@pytest.mark.parametrize("known", [True, False])
def test_responses_read_back(tmp_path, name, known):
    data = small_responses()
    data.rir[0, 1], data.rir[2, 2] = np.nan, 64 * data.rir[2, 2]
    if not known:
        data = replace(data, sources=np.full((3, 3), np.nan), sources_known=False)
    write_data(data, tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    found = read_data(tmp_path / name)
    for field in ("sources", "receivers", "sample_rate", "sound_speed", "sources_known"):
        assert_array_equal(getattr(found, field), getattr(data, field))
    assert_array_equal(found.rir[:], data.rir)


@pytest.mark.parametrize("name", ["hall.npz", "hall.sofa"])
def test_transfer_functions_read_back(tmp_path, name):
    data = small_spectra()
    data = replace(data, std=np.abs(data.atf))
    write_data(data, tmp_path / name)
    found = read_data(tmp_path / name)
    for field in ("sources", "receivers", "frequencies", "atf", "std", "sound_speed"):
        assert_array_equal(getattr(found, field), getattr(data, field))


def test_numpy_reads_our_npz(tmp_path):
    data = small_responses()
    write_data(data, tmp_path / "hall.npz")
    with np.load(tmp_path / "hall.npz") as arrays:
        assert set(arrays) == {"sources", "receivers", "sound_speed", "sample_rate", "rir"}
        assert_array_equal(arrays["rir"], data.rir)


@pytest.mark.parametrize("grid", [(3, 4), (1, 1)])
@pytest.mark.parametrize("make", [small_responses, small_spectra])
def test_sofar_reads_and_verifies_our_files(tmp_path, make, grid):
    data = make(*grid)
    if make is small_spectra:
        data = replace(data, std=np.abs(data.atf))
    write_data(data, tmp_path / "hall.sofa")
    sofa = sofar.read_sofa(tmp_path / "hall.sofa", verify=True, verbose=False)
    assert sofa.verify(issue_handling="return", mode="write") is None
    assert_array_equal(sofa.SourcePosition, data.sources)
    assert_array_equal(sofa.ReceiverPosition.reshape(-1, 3), data.receivers)
    if make is small_spectra:
        assert sofa.GLOBAL_SOFAConventions == "GeneralTF"
        assert_array_equal(sofa.Data_Real + 1j * sofa.Data_Imag, data.atf.transpose(1, 2, 0))
    else:
        assert sofa.GLOBAL_SOFAConventions == "SingleRoomSRIR"
        assert_array_equal(sofa.Data_IR, data.rir)
        assert sofa.GLOBAL_RoomType == "shoebox"
        assert np.all((sofa.RoomCornerA < data.sources) & (data.sources < sofa.RoomCornerB))


def listeners(channels, sources=1):
    plain = small_responses(sources, 3)
    rir = np.random.default_rng(0).integers(-9, 9, (sources, 3, channels, 50)) / 8
    return SpatialResponses(plain.sources, plain.receivers, 8000, rir, 343.0, np.array([0, 90, 0]))


@pytest.mark.parametrize(("channels", "sources"), [(9, 1), (1, 1), (2, 2)])
def test_sofa_has_a_measurement_for_each_listener_and_the_channels_as_receivers(
    tmp_path, channels, sources
):
    data = listeners(channels, sources)
    write_data(data, tmp_path / "hall.sofa")
    sofa = sofar.read_sofa(tmp_path / "hall.sofa", verify=True, verbose=False)
    assert sofa.verify(issue_handling="return", mode="write") is None
    assert_array_equal(sofa.Data_IR, data.rir.reshape(3 * sources, channels, 50))
    assert_array_equal(sofa.ListenerPosition, np.tile(data.receivers, (sources, 1)))
    assert_array_equal(sofa.SourcePosition, np.repeat(data.sources, 3, 0))
    np.testing.assert_allclose(sofa.ListenerView[:2], np.eye(2, 3), atol=1e-15)
    if channels == 2:
        with pytest.raises(KrrError, match="ears"):
            read_data(tmp_path / "hall.sofa")
    else:
        assert_array_equal(read_data(tmp_path / "hall.sofa").rir[:].ravel(), data.rir.ravel())


@pytest.mark.parametrize("channels", [2, 4])
def test_the_channels_of_a_pair_stay_together_and_are_no_plain_microphones(tmp_path, channels):
    data = listeners(channels, 2)
    for name in ("hall.npz", "hall.wav", "hall"):
        write_data(data, tmp_path / name)
        if (name, channels) != ("hall.npz", 4):
            with pytest.raises(KrrError):
                read_data(tmp_path / name)
    assert_array_equal(np.load(tmp_path / "hall.npz")["rir"], data.rir)
    assert_array_equal(soundfile.read(tmp_path / "hall.wav")[0].T, data.rir.reshape(-1, 50))
    samples, _ = soundfile.read(tmp_path / "hall" / "source_1_listener_2.wav")
    assert_array_equal(samples.T, data.rir[1, 2])
    with pytest.raises(KrrError, match=r"1152 channels.*one file a pair"):
        write_data(listeners(64, 6), tmp_path / "large.wav")


def test_one_wav_file_is_source_major_and_not_normalised(tmp_path):
    data = small_responses()
    data = replace(data, rir=8 * data.rir)
    write_data(data, tmp_path / "hall.wav")
    samples, rate = soundfile.read(tmp_path / "hall.wav")
    assert (rate, soundfile.info(tmp_path / "hall.wav").subtype) == (8000, "FLOAT")
    assert_array_equal(samples[:, 1 * 4 + 2], data.rir[1, 2])
    write_positions(tmp_path / "sources.csv", data.sources)
    write_positions(tmp_path / "receivers.csv", data.receivers)
    assert_array_equal(read_data(tmp_path).rir[:], data.rir)


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("hall.mat", small_responses(), "which format"),
        ("hall.wav", small_spectra(), "not transfer functions"),
        ("hall", small_spectra(), "not transfer functions"),
        ("hall.wav", small_responses(41, 41, 1), "1681 channels.*no suffix"),
        ("hall", small_responses(1, 1025, 1), "1025 channels"),
        ("hall", replace(small_responses(), sample_rate=8000.5), "whole sample rate"),
    ],
)
def test_what_cannot_be_written_leaves_nothing(tmp_path, name, data, cause):
    with pytest.raises(KrrError, match=cause):
        write_data(data, tmp_path / name)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["hall.npz", "hall.sofa", "hall"])
def test_a_result_is_replaced_only_when_asked_and_only_by_a_whole_one(tmp_path, name):
    def fail(rows, columns):
        raise KrrError("the input is gone")

    path, old, new = tmp_path / name, small_responses(), small_responses(2, seed=1)
    write_data(old, path)
    with pytest.raises(KrrError, match="already exists"):
        check_output(path, responses=True, overwrite=False)
    with pytest.raises(KrrError, match="gone"):
        write_data(replace(old, rir=LazyResponses((3, 4, 50), fail, "input")), path, overwrite=True)
    assert_array_equal(read_data(path).rir[:], old.rir)
    write_data(new, path, overwrite=True)
    assert_array_equal(read_data(path).rir[:], new.rir)
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_of_other_files_is_never_replaced(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(KrrError, match=r"holds thesis.tex"):
        write_data(small_responses(), tmp_path, overwrite=True)
    with pytest.raises(KrrError, match="not a folder that may be written to"):
        check_output(tmp_path / "thesis.tex" / "hall.npz", True, False)


def test_audio_reads_back_unclipped(tmp_path):
    write_audio(tmp_path / "wet.wav", np.array([0.5, -3.0]), 44100.0)
    samples, rate = read_audio(tmp_path / "wet.wav")
    assert_array_equal(samples, [[0.5], [-3]])
    assert rate == 44100


@pytest.mark.parametrize("container", ["WAV", "RF64", "WAVEX"])
def test_audio_that_is_cut_short_is_refused(tmp_path, container):
    path = tmp_path / "dry.wav"
    soundfile.write(path, np.zeros(100), 8000, "PCM_16", format=container)
    assert read_audio(path)[0].shape == (100, 1)
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(KrrError, match=r"dry\.wav is truncated"):
        read_audio(path)
