"""A user's program, written against commit e177528 with its public names alone."""

import json
import sys

import numpy as np
import pytest
from krr_tf_cli.main import run
from matplotlib.figure import Figure

import krr_tf
from krr_tf import plots

LAYOUT = (
    "kind sources_known sources source_center source_radius receivers receiver_center "
    "receiver_radius sound_speed notes warnings"
)
TIMING = "sample_rate length latency_samples"
DATA = f"{LAYOUT} measured_pairs resolvable_frequency"
MODEL = (
    f"{LAYOUT} {TIMING} kernel settings data usable_range usable_receiver_range room_axes "
    "frequencies expected_nmse_db expected_receiver_nmse_db noise_db scattered_share solvers "
    "bands band_edge"
)
SETTINGS = "kernel objective reg steps direct alpha_update bands seed"
BAND = (
    "frequency_range reg steps converged directivity initial_loss final_loss mirror_shares "
    "oblique_share scattered_share"
)
EVALUATION = "frequencies nmse_db expected_nmse_db mean_nmse_db pooled_nmse_db"


def holds(values, keys):
    return set(keys.split()) <= set(values)


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("program")
    sizes = {"sources": 9, "receivers": 10, "source_radius": 0.1, "receiver_radius": 0.1}
    timing = {"rir": True, "sample_rate": 2000, "duration": 0.064}
    train, test = krr_tf.simulate(
        max_order=2, snr=40, test_sources=2, test_receivers=3, **sizes, **timing
    )
    krr_tf.write_data(train, folder / "train.sofa")
    krr_tf.write_data(data=test, path=str(folder / "test.npz"), overwrite=True)
    data, calls = krr_tf.read_data(folder / "train.sofa"), []
    model = krr_tf.fit(
        krr_tf.select(data, receivers=range(9)),
        max_frequency=500,
        bands=1,
        steps=2,
        device="cpu",
        out=folder / "model",
        progress=lambda stage, done, total: calls.append((stage, done, total)),
    )
    assert calls[-1][1:] == (33, 33)
    return folder, model, test


def test_fitting_and_predicting(room):
    folder, model, test = room
    assert isinstance(model, krr_tf.Model) and model.sound_speed == 343
    np.testing.assert_allclose(model.frequencies, np.arange(33) * 2000 / 128)
    np.testing.assert_allclose(model.sources, krr_tf.read_data(folder / "train.sofa").sources)
    assert model.receivers.shape == (9, 3)

    spectra = krr_tf.predict(model, test.sources, test.receivers, frequencies=[250], std=True)
    assert isinstance(spectra, krr_tf.TransferFunctions) and list(spectra.frequencies) == [250]
    assert spectra.atf.shape == spectra.std.shape == (1, 2, 3)
    np.testing.assert_allclose(spectra.atf[0], np.fft.rfft(test.rir[:])[..., 16], atol=0.02)

    krr_tf.save(model, folder / "copy")
    responses = krr_tf.predict(krr_tf.load(folder / "copy"), test.sources, test.receivers, rir=True)
    assert isinstance(responses, krr_tf.ImpulseResponses) and responses.sample_rate == 2000
    np.testing.assert_allclose(np.fft.rfft(responses.rir[:])[..., 16], spectra.atf[0], rtol=0.01)

    result = krr_tf.evaluate(model, test)
    assert result.frequencies.shape == result.nmse_db.shape == (33,)
    assert result.expected_nmse_db.shape == (33,) and result.pooled_nmse_db < -15
    assert result.mean_nmse_db == pytest.approx(result.nmse_db.mean())


def test_the_other_uses_of_a_model(room):
    folder, model, test = room
    (folder / "s.csv").write_text("x,y,z\n0.65,0.8,0.48\n")
    (source,) = krr_tf.read_positions(folder / "s.csv")
    assert krr_tf.auralize(model, np.ones(50), 2000, source, test.receivers[0]).shape == (177,)
    assert krr_tf.suggest(model, 2, role="sources", band=(240, 260)).shape == (2, 3)
    assert (krr_tf.export(model, folder / "served") / "saved_model.pb").exists()
    assert krr_tf.report(model, folder / "report.html", test=test) == folder / "report.html"
    figures = [
        plots.plot_errors({"mine": krr_tf.evaluate(model, test)}, expected=False),
        plots.plot_geometry(model),
        plots.plot_field(model, 250, source),
        plots.plot_weights(model, 250),
        plots.plot_response(model, test),
    ]
    assert all(isinstance(figure, Figure) for figure in figures)
    with pytest.raises(krr_tf.KrrError):
        krr_tf.save(model, folder / "model")
    with pytest.warns(krr_tf.KrrWarning):
        krr_tf.predict(model, [[9, 9, 9]], test.receivers)


def test_the_keys_of_the_json_output(room, monkeypatch, capsys):
    folder, model, test = room
    monkeypatch.chdir(folder)

    def printed(line):
        monkeypatch.setattr(sys, "argv", ["krr-tf", *line.split(), "--json"])
        with pytest.raises(SystemExit, match="0"):
            run()
        return json.loads(capsys.readouterr().out)

    summary = printed("inspect model")
    manifest = json.loads((folder / "model" / "manifest.json").read_text())
    assert holds(summary, MODEL) and holds(manifest, f"format_version {MODEL}")
    assert holds(summary["settings"], SETTINGS) and holds(summary["bands"][0], BAND)
    assert summary == krr_tf.summarize(model)
    assert holds(printed("inspect train.sofa"), f"{DATA} {TIMING}")
    krr_tf.write_data(krr_tf.predict(model, test.sources, test.receivers), "spectra.npz")
    assert holds(printed("inspect spectra.npz"), f"{DATA} frequencies")
    assert holds(printed("evaluate model test.npz"), EVALUATION)
