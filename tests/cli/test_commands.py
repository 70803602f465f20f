import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from krr_tf_cli.main import run
from krr_tf_cli.options import numbers
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import krr_tf
from krr_tf.runtime import tf
from tests.rooms import box_data, box_responses


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.csv").write_text("x,y,z\n2.9,2.2,1.6\n")
    (tmp_path / "r.csv").write_text("x,y,z\n1.1,1.2,0.9\n1.12,1.2,0.9\n")

    def command(line, status=0):
        monkeypatch.setattr(sys, "argv", ["krr-tf", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            run()
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return err if status else out

    return command


def test_help_imports_no_tensorflow():
    line = [sys.executable, "-X", "importtime", "-m", "krr_tf_cli", "fit", "--help"]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "--kernel" in result.stdout
    assert "tensorflow" not in result.stderr and "numpy" not in result.stderr


def test_only_progress_reaches_standard_error(tmp_path):
    krr_tf.write_data(box_data(), tmp_path / "data.npz")
    line = [
        sys.executable,
        "-m",
        "krr_tf_cli",
        "fit",
        "data.npz",
        "--out",
        "m",
        "--kernel",
        "directed",
        "--steps",
        "2",
    ]
    result = subprocess.run(line, capture_output=True, text=True, check=True, cwd=tmp_path)
    assert (
        all("elapsed" in line for line in result.stderr.splitlines()) and " left" in result.stderr
    )
    assert "usable from 400" in result.stdout and "tensorboard --logdir m/logs" in result.stdout
    for name in ("00400Hz", "00700Hz"):
        log = EventAccumulator(str(tmp_path / "m/logs" / name)).Reload()
        tags = {
            "1_training/loss",
            "1_training/lambda",
            *(f"1_training/left_out_{x}_db" for x in ("source", "receiver", "both")),
            "2_kernel/alpha",
            "2_kernel/beta",
            "3_directional_weights/part_1",
        }
        assert set(log.Tags()["tensors"]) == tags
        assert [event.step for event in log.Tensors("1_training/loss")] == [0, 1, 2]


def test_from_simulation_to_export(command, tmp_path):
    command(
        "simulate --out d --frequencies 300:500:200 --sources 9 --receivers 12 --max-order 3 "
        "--test-sources 4 --test-receivers 4"
    )
    assert json.loads(command("inspect d/train.npz --json"))["frequencies"] == [300, 500]
    assert "scattered (%)" in command("fit d/train.npz --out m --exclude-receivers 0,5")
    summary = json.loads(command("inspect m --json"))
    assert (summary["kernel"], summary["receivers"]) == ("specular", 10)
    result = json.loads(command("evaluate m d/test.npz --json"))
    assert result["frequencies"] == [300, 500] and max(result["nmse_db"]) < -8
    held_out = json.loads(command("evaluate m d/train.npz --receivers 0,5 --json"))
    data = krr_tf.read_data("d/train.npz")
    there = krr_tf.predict(krr_tf.load("m"), data.sources, data.receivers[[0, 5]], std=True)
    stated = 10 * np.log10(np.sum(there.std**2, (1, 2)) / np.sum(abs(there.atf) ** 2, (1, 2)))
    np.testing.assert_allclose(held_out["expected_nmse_db"], stated, atol=2)
    assert len(command("suggest m --count 3 --band 200:400").splitlines()) == 4
    command("suggest m --count 2 --role sources --out next.csv")
    command("predict m --sources next.csv --receivers r.csv --out p.npz --std")
    assert np.load("p.npz")["std"].shape == (2, 2, 2)
    assert "already exists" in command("predict m --sources s.csv --receivers r.csv --out p.npz", 2)
    command("export m --out served")
    assert (tmp_path / "served/1/saved_model.pb").exists()


def test_from_a_wav_folder_to_sound(command, tmp_path):
    krr_tf.write_data(box_responses(), "room")
    assert "every bin" in command("fit room --out m --kernel uniform --bands 1").replace(
        "\n  ", " "
    )
    for name in ("p.wav", "p.sofa", "p.npz"):
        assert "Band edge" in command(
            f"predict m --sources s.csv --receivers r.csv --out {name} --rir"
        )
    expected = np.load("p.npz")["rir"]
    np.testing.assert_allclose(soundfile.read("p.wav")[0].T, expected[0], atol=1e-8)
    np.testing.assert_allclose(krr_tf.read_data("p.sofa").rir[:], expected)
    soundfile.write("dry.wav", np.sin(np.arange(4000) / 4) / 2, 8000)
    command("auralize m dry.wav --source 2.9,2.2,1.6 --receiver r.csv --out wet.wav --normalize")
    wet, rate = soundfile.read("wet.wav")
    assert rate == 8000 and len(wet) > 4000 and np.abs(wet).max() == pytest.approx(0.891)
    line = "predict m --sources s.csv --receivers r.csv --out f.npz --rir --full-band --seed 3"
    assert "Full band: the prediction up to" in command(line)
    places = (krr_tf.read_positions(x) for x in ("s.csv", "r.csv"))
    whole = krr_tf.predict(krr_tf.load("m"), *places, rir=True, full_band=True, seed=3)
    np.testing.assert_array_equal(np.load("f.npz")["rir"], whole.rir[:])
    line = "auralize m dry.wav --source s.csv --receiver r.csv --out dull.wav --no-full-band"
    assert "Band edge" in command(line)
    line = "predict m --sources s.csv --receivers r.csv --out a.npz --rir --ambisonics 1 --yaw 90"
    assert "support the field up to order" in command(line)
    np.testing.assert_allclose(np.load("a.npz")["rir"][:, :, 0], expected, atol=1e-12)
    (tmp_path / "turn.csv").write_text("x,y,z,yaw\n1.1,1.2,0.9,0\n1.1,1.2,0.9,40\n")
    line = "auralize m dry.wav --source s.csv --receiver turn.csv --out ears.wav --no-full-band"
    assert "for two ears" in command(f"{line} --binaural --yaw 10")
    heard = (krr_tf.load("m"), soundfile.read("dry.wav")[0], 8000, [2.9, 2.2, 1.6], [1.1, 1.2, 0.9])
    ears = krr_tf.auralize(*heard, full_band=False, binaural=True, yaw=[10, 50])
    np.testing.assert_allclose(soundfile.read("ears.wav")[0], ears, atol=1e-7)
    assert "p.sofa covers too little" in command(f"{line} --overwrite --binaural --hrtf p.sofa", 2)
    assert "C50 (dB)" in command("evaluate m room")
    assert json.loads(command("evaluate m room --json"))["octaves"]["nearest"]["nmse_db"][1] < -50


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit absent.npz --out m", "absent.npz"),
        ("fit data.npz --out m --frequencies 1:x", "--frequencies cannot read '1:x'"),
        ("fit data.npz --out m --receivers 10", "those of data.npz are 0 to 9"),
        ("fit data.npz --out s.csv", "s.csv already exists"),
        ("evaluate data.npz data.npz", "is not a model"),
        ("report m --out m.html --receivers 0", "--receivers is for test data. Give --test"),
        ("simulate --out d --room 1,2", "three numbers"),
        pytest.param(
            "fit data.npz --out m --device gpu",
            "sees no GPU",
            marks=pytest.mark.skipif(
                bool(tf.config.list_physical_devices("GPU")), reason="there is one"
            ),
        ),
    ],
)
def test_a_mistake_gives_one_line(command, tmp_path, line, cause):
    krr_tf.write_data(box_data(), "data.npz")
    (message,) = command(line, 2).splitlines()
    assert cause in message and not (tmp_path / "m").exists()


@pytest.mark.parametrize(("gap", "words"), [(2.0, "behind"), (-2.0, "ahead of")])
def test_compare_says_on_which_side_the_nearest_measurement_is(command, monkeypatch, gap, words):
    best = {"nmse_db": [-9.0], "pooled_nmse_db": -9.0, "standard_error_db": 0.1}
    best |= {"behind_best_db": 0.0, "difference_error_db": 0.0}
    nearest = best | {"behind_best_db": gap, "difference_error_db": 0.5}
    found = krr_tf.Comparison([400.0], {"uniform": best}, nearest, "receivers", [[0], [1]])
    monkeypatch.setattr(krr_tf, "compare", lambda *_, **__: found)
    krr_tf.write_data(box_data(), "data.npz")
    *_, first, second = command("compare data.npz --kernels uniform").splitlines()
    assert first.endswith(" 0.00 +- 0.00 the best kernel")
    assert second.endswith(f" 2.00 +- 0.50 {words} the best kernel")


def test_lists_and_inclusive_ranges():
    assert numbers("500,0.1:0.3:0.1,7:8", "-f") == [500, 0.1, 0.2, 0.3, 7, 8]
    for text in ("", "5:1", "1:5:0", "1:2:3:4", "nan", "inf", "0:1e9", "5:1:-1"):
        with pytest.raises(krr_tf.KrrError):
            numbers(text, "-f")


def test_a_flawed_simulation_is_calibrated(command):
    command(
        "simulate --out d --rir --duration 0.1 --max-order 4 --sources 12 --receivers 16 --snr 40 "
        "--source-radius 0.1 --receiver-radius 0.1 --test-sources 1 --test-receivers 1 "
        "--gain-error 1 --delay-error 4e-5"
    )
    assert "receivers are off (RMS) in gain by" in command("calibrate d/train.npz --out mended")
    found = json.loads(command("calibrate d/train.npz --out mended.sofa --json"))
    assert 0.5 < np.std(found["receivers"]["gain_db"]) < 1.5
    assert found == json.loads(command("inspect d/train.npz --json"))["calibration"]
    assert "No small flaw" in command("inspect mended")
    assert "input" in command("calibrate mended --out mended --overwrite", 2)
    assert "needs --rir" in command("simulate --out e --warming 1", 2)
