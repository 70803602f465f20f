"""No column of a table, and no channel of a sound, is passed over without a word."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

import krr_tf
from tests.commands import krr_tf_command
from tests.rooms import RECEIVER, SOURCE, difference_db

PREDICT = "krr-tf predict model --sources s.csv --receivers r.csv --rir --out out.npz"
AURALIZE = "krr-tf auralize model dry.wav --source s.csv --receiver r.csv --out out.wav"


@pytest.fixture(autouse=True)
def files(responses_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    krr_tf.save(responses_model, "model")
    soundfile.write("dry.wav", np.random.default_rng(0).uniform(-0.5, 0.5, 500), 2000, "FLOAT")
    Path("s.csv").write_text("x,y,z\n2.9,2.2,1.6\n")
    Path("r.csv").write_text("x,y,z,yaw\n1.1,1.2,0.9,124\n1.1,1.2,0.9,304\n")


@pytest.mark.parametrize(
    ("option", "listener"),
    [("--binaural", {"binaural": True}), ("--ambisonics 1", {"ambisonics": 1})],
)
def test_predict_adds_each_listeners_yaw_to_the_option(responses_model, option, listener):
    krr_tf_command(f"{PREDICT} {option} --yaw 5")
    turned = krr_tf.predict(
        responses_model, SOURCE, [RECEIVER] * 2, rir=True, yaw=[129, 309], **listener
    )
    with np.load("out.npz") as file:
        assert file["yaw"].tolist() == [129, 309] and np.array_equal(file["rir"], turned.rir)


@pytest.mark.parametrize("line", [PREDICT, AURALIZE])
def test_columns_that_change_nothing_are_named(line):
    krr_tf_command(line, warning="r.csv: the numbers under yaw are not read.*--binaural")
    line += " --binaural --overwrite"
    Path("r.csv").write_text("x,y,z,yaw,Pitch\n1.1,1.2,0.9,124,20\n")
    krr_tf_command(line, warning="r.csv: the numbers under Pitch are not read")
    Path("s.csv").write_text("x,y,z,yaw\n2.9,2.2,1.6,90\n")
    Path("r.csv").write_text("x,y,z\n1.1,1.2,0.9\n")
    krr_tf_command(line, warning="no pattern of its loudspeakers")


def test_a_dry_file_whose_channels_cancel_is_heard():
    line, mono = f"{AURALIZE} --binaural --overwrite", soundfile.read("dry.wav")[0]
    krr_tf_command(line)
    right = soundfile.read("out.wav")[0]
    soundfile.write("dry.wav", np.c_[mono, -mono], 2000, "FLOAT")
    assert "2 channels of dry.wav" in krr_tf_command(line, warning="dry sound cancel")
    assert difference_db(soundfile.read("out.wav")[0], right) < -100
