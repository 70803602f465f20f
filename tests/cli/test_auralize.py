"""The command on a sound of several blocks."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

import krr_tf
from krr_tf.formats.wav import audio
from tests.commands import krr_tf_command
from tests.rooms import RECEIVER, SOURCE, difference_db

DRY = np.random.default_rng(0).uniform(-0.5, 0.5, (2 * audio.BLOCK + 99, 2))


@pytest.fixture(autouse=True)
def files(responses_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    krr_tf.save(responses_model, "model")
    soundfile.write("dry.wav", DRY, 48000, "FLOAT")


def play(dry="dry.wav", options="", **expected):
    source, receiver = (",".join(map(str, np.ravel(x))) for x in (SOURCE, RECEIVER))
    places = f"--source {source} --receiver {receiver} --binaural --overwrite --out wet/out.wav"
    return krr_tf_command(f"krr-tf auralize model {dry} {places} {options}", **expected)


def expected(model, dry):
    return krr_tf.auralize(model, dry, 48000, SOURCE, RECEIVER, binaural=True)


@pytest.mark.parametrize("name", ["dry.wav", "dry.flac", "dry.aiff", "dry.ogg", "dry.mp3"])
def test_the_file_holds_what_python_returns(responses_model, name):
    soundfile.write(name, DRY, 48000)
    assert "mean of the 2 channels" in play(name)
    wet = expected(responses_model, audio.read_audio(name)[0])
    assert difference_db(soundfile.read("wet/out.wav")[0], wet) < -120


def test_a_peak_in_the_last_block_gets_a_warning_or_sets_the_scale(responses_model):
    dry = DRY.copy()
    dry[-9] = 1e4
    soundfile.write("dry.wav", dry, 48000, "FLOAT")
    play(warning="may clip")
    assert "peak 0.891" in play(options="--normalize")
    wet = expected(responses_model, dry)
    assert difference_db(soundfile.read("wet/out.wav")[0], 0.891 * wet / abs(wet).max()) < -120
    assert [x.name for x in Path("wet").iterdir()] == ["out.wav"]


def test_silence_is_not_scaled():
    soundfile.write("dry.wav", 0 * DRY, 48000)
    assert "peak 0." in play(options="--normalize")
    assert not soundfile.read("wet/out.wav")[0].any()


def test_channels_that_cancel_get_a_warning():
    soundfile.write("dry.wav", DRY[:, :1] * [0.9, -1], 48000)
    play(warning="channel 1 .* alone")


def test_a_big_result_is_rf64_and_a_long_input_is_taken(monkeypatch):
    monkeypatch.setattr(audio, "_RIFF_BYTES", 4 * DRY.size)
    monkeypatch.setattr(audio.audio_header, "__defaults__", (1000,))
    play()
    assert soundfile.info("wet/out.wav").format == "RF64"


def test_a_failure_late_in_the_sound_replaces_nothing(monkeypatch):
    def failing(*arguments):
        yield np.ones((9, 2))
        raise OSError("No space left on device")

    play()
    before = Path("wet/out.wav").read_bytes()
    soundfile.write("nan.wav", np.r_[DRY, [[0, np.nan]]], 48000, "FLOAT")
    assert "nan.wav holds samples that are NaN" in play("nan.wav", status=2)
    for name in ("cut.wav", "cut.flac"):
        soundfile.write(name, DRY, 48000)
        Path(name).write_bytes(Path(name).read_bytes()[:-500])
        assert f"{name} is truncated" in play(name, status=2)
    monkeypatch.setattr("krr_tf.uses.auralization.convolved", failing)
    for options in ("", "--normalize"):
        assert "Cannot write wet/out.wav: No space" in play(options=options, status=2)
    assert [x.read_bytes() for x in Path("wet").iterdir()] == [before]
