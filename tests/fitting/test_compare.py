import json

import numpy as np
import pytest
from krr_tf_cli.main import app
from typer.testing import CliRunner

import krr_tf
from krr_tf import KrrError
from krr_tf.fitting import comparing
from tests.horizontal import Horizontal
from tests.logs import logged
from tests.rooms import box_data, box_responses

DATA = box_data(sources=7, receivers=9)


def by_hand(data, role, folds, **options):
    """The squared errors and the powers [G, F]."""
    sums = []
    for held in folds:
        rest = [x for x in range(len(getattr(data, role))) if x not in held]
        model, test = (
            krr_tf.fit(krr_tf.select(data, **{role: rest}), **options),
            krr_tf.select(data, **{role: held}),
        )
        ours = krr_tf.predict(model, test.sources, test.receivers).atf
        true = (
            test.atf
            if hasattr(test, "atf")
            else np.moveaxis(np.fft.rfft(test.rir), 2, 0)[: len(ours)]
        )
        sums.append([np.sum(np.abs(x) ** 2, (1, 2)) for x in (ours - true, true)])
    return np.swapaxes(sums, 0, 1)


@pytest.mark.parametrize(
    ("data", "role", "options"),
    [(DATA, "receivers", {"steps": 2}), (box_responses(6, 7), "sources", {"max_frequency": 300})],
)
def test_it_agrees_with_the_same_folds_fitted_by_hand(data, role, options):
    found = krr_tf.compare(data, "specular,uniform", folds=3, role=role, **options)
    assert sorted(sum(found.folds, [])) == list(range(len(getattr(data, role))))  # noqa: RUF017
    for name, own in found.kernels.items():
        errors, powers = by_hand(data, role, found.folds, kernel=name, **options)
        assert own["nmse_db"] == pytest.approx(
            10 * np.log10(errors.sum(0) / powers.sum(0)), abs=1e-6
        )
        assert own["pooled_nmse_db"] == pytest.approx(10 * np.log10(errors.sum() / powers.sum()))
        without = [
            10 * np.log10(np.delete(errors, i, 0).sum() / np.delete(powers, i, 0).sum())
            for i in range(3)
        ]
        assert own["standard_error_db"] == pytest.approx(np.sqrt(2 * np.var(without)))
        assert own["pooled_nmse_db"] < found.nearest["pooled_nmse_db"]
    assert min(x["behind_best_db"] for x in found.kernels.values()) == 0


def test_no_fit_sees_a_held_out_position_or_its_repeat(monkeypatch):
    data, seen = krr_tf.select(DATA, receivers=[*range(9), 1]), []
    monkeypatch.setattr(comparing, "fit", lambda x, **o: seen.append(x) or krr_tf.fit(x, **o))
    found = krr_tf.compare(data, ["uniform"], folds=2)
    assert found.folds[1] == [1, 3, 5, 7, 9]
    for part, held in zip(seen, found.folds, strict=True):
        assert not (part.receivers[:, None] == data.receivers[held]).all(2).any()


def test_folds_on_workers_give_the_same_with_an_own_kernel():
    kernels = {"level": Horizontal(1.0)}
    here, there = (krr_tf.compare(DATA, kernels, folds=2, steps=1, workers=x) for x in (None, 1))
    assert there.kernels["level"]["nmse_db"] == pytest.approx(
        here.kernels["level"]["nmse_db"], abs=1e-4
    )


def test_the_command_writes_a_table_a_picture_and_hparams(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    krr_tf.write_data(DATA, "room.npz")
    command = "compare room.npz --kernels uniform,sunken-sphere --folds 2 --steps 1 --out result"
    assert "nearest" in CliRunner().invoke(app, command).stdout
    found = json.loads(CliRunner().invoke(app, f"{command} --json --overwrite").stdout)
    assert found == json.loads((tmp_path / "result/comparison.json").read_text())
    own = logged(tmp_path / "result", "1_sunken_sphere", "pooled_nmse_db")
    assert own[0] == pytest.approx(found["kernels"]["sunken-sphere"]["pooled_nmse_db"])
    (events,) = (tmp_path / "result/logs/0_uniform").iterdir()
    assert b"_hparams_/session_start_info" in events.read_bytes()
    (tmp_path / "result/logs/0_uniform/mine.txt").write_text("notes")
    assert "mine.txt" in str(CliRunner().invoke(app, f"{command} --overwrite").exception)


@pytest.mark.parametrize(
    ("kernels", "options", "cause"),
    [
        ("uniform,gauss", {}, "cannot be 'gauss'"),
        ("uniform,uniform", {}, "one name"),
        ("uniform", {"folds": 10}, "--folds must be 2 to 9"),
    ],
)
def test_mistakes_are_refused_before_any_fit(kernels, options, cause, monkeypatch):
    monkeypatch.delattr(comparing, "fit")
    with pytest.raises(KrrError, match=cause):
        krr_tf.compare(DATA, kernels, **options)


def test_a_fits_logs_have_its_error_at_left_out_positions(tmp_path):
    summary = krr_tf.summarize(krr_tf.fit(box_data([400.0]), kernel="uniform", out=tmp_path))
    (value,) = logged(tmp_path, "00400Hz", "1_training/left_out_both_db").values()
    assert value == pytest.approx(summary["left_out_nmse_db"][0], abs=0.01)
