"""A user's program, written against commit 148600b with its public names alone."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from krr_tf_cli.main import run

import krr_tf

FIXTURES = Path(__file__).parents[1] / "fixtures"


def keys(names, **nested):
    return dict.fromkeys(names.split()) | nested


LAYOUT = (
    "kind sources_known sources source_center source_radius receivers receiver_center "
    "receiver_radius sound_speed notes warnings"
)
TIMING = "sample_rate length latency_samples"
FLAWS = keys(
    "left_out_error_before_db left_out_error_after_db left_out position polarity gain_db delay_s "
    "offset_m warming_k response_db response_phase_rad"
)
CALIBRATION = keys(
    "notes warnings response_frequencies pair_gain_db", sources=FLAWS, receivers=FLAWS
)
DATA = keys(f"{LAYOUT} measured_pairs resolvable_frequency", calibration=CALIBRATION)
BAND = "frequency_range reg steps converged directivity initial_loss final_loss"
PARAMETERS = {
    "uniform": "",
    "sunken-sphere": "gamma zeta",
    "directed": "alpha beta",
    "residual": "",
    "adaptive": "alpha beta",
    "specular": "mirror_shares oblique_share scattered_share",
}
MODEL = keys(
    f"{LAYOUT} kernel data room_axes frequencies noise_db scattered_share solvers "
    "usable_range usable_receiver_range usable_source_range "
    "expected_nmse_db expected_receiver_nmse_db expected_source_nmse_db "
    "left_out_nmse_db left_out_receiver_nmse_db left_out_source_nmse_db",
    settings=keys("kernel objective reg steps direct alpha_update bands seed calibrate thorough"),
    bands=keys(f"{BAND} {PARAMETERS['specular']}"),
    calibration=CALIBRATION,
)
MODEL_OF_RESPONSES = MODEL | keys(
    f"{TIMING} band_edge",
    frames=keys("frequencies hop_s early_times_s early_from_hz"),
    full_band=keys("pairs reflections until_s"),
)
MANIFEST = keys("format_version krr_tf_version run")
BY_OCTAVE = keys("nmse_db level_db edt_percent t20_percent c50_db drr_db")
OCTAVES = keys("frequencies pairs", model=BY_OCTAVE, nearest=BY_OCTAVE)
EVALUATION = keys(
    "frequencies nmse_db expected_nmse_db mean_nmse_db pooled_nmse_db nearest_nmse_db "
    "nearest_pooled_nmse_db",
    octaves=OCTAVES,
)


def lacking(values, pinned):
    """The keys of `pinned`, at any depth, that `values` lacks. Each item of a list needs all."""
    if isinstance(values, list):
        return [key for item in values or [{}] for key in lacking(item, pinned)]
    lost = [key for key in pinned if key not in (values or {})]
    nested = (key for key in pinned if pinned[key] and key not in lost)
    return lost + [f"{key}.{x}" for key in nested for x in lacking(values[key], pinned[key])]


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """Receiver 2 is wired the wrong way round."""
    folder = tmp_path_factory.mktemp("program")
    sizes = {"sources": 9, "receivers": 10, "source_radius": 0.1, "receiver_radius": 0.1}
    timing = {"rir": True, "sample_rate": 2000, "duration": 0.064}
    train, test = krr_tf.simulate(
        max_order=2, snr=40, test_sources=2, test_receivers=3, **sizes, **timing
    )
    rir = train.rir[:] * np.where(np.arange(10) == 2, -1, 1)[:, None]
    train = krr_tf.ImpulseResponses(train.sources, train.receivers, 2000, rir, 343.0)
    krr_tf.write_data(train, folder / "train.npz")
    krr_tf.write_data(test, folder / "test.npz")
    with pytest.warns(krr_tf.KrrWarning):
        model = krr_tf.fit(
            train, max_frequency=500, bands=1, steps=2, calibrate="auto", out=folder / "model"
        )
    return folder, model, train, test


@pytest.fixture
def printed(room, monkeypatch, capsys):
    monkeypatch.chdir(room[0])

    def command(*words):
        monkeypatch.setattr(sys, "argv", ["krr-tf", *map(str, words), "--json"])
        with pytest.raises(SystemExit, match="0"):
            run()
        return json.loads(capsys.readouterr().out)

    return command


def test_the_keys_of_a_model(room, printed):
    folder, model, *_ = room
    summary = printed("inspect", "model")
    assert summary == krr_tf.summarize(model)
    assert not lacking(summary, MODEL_OF_RESPONSES)
    manifest = json.loads((folder / "model" / "manifest.json").read_text())
    assert not lacking(manifest, MODEL_OF_RESPONSES | MANIFEST)
    assert not lacking(printed("inspect", FIXTURES / "format-4" / "large"), MODEL)


@pytest.mark.parametrize("kernel", PARAMETERS)
def test_the_keys_of_each_kernel(kernel):
    bands = krr_tf.summarize(krr_tf.load(FIXTURES / "format-1" / kernel))["bands"]
    assert not lacking(bands, keys(f"{BAND} {PARAMETERS[kernel]}"))


def test_the_keys_of_data_and_of_its_calibration(room, printed):
    _, model, _, test = room
    assert not lacking(printed("inspect", "train.npz"), DATA | keys(TIMING))
    krr_tf.write_data(krr_tf.predict(model, test.sources, test.receivers), "spectra.npz")
    assert not lacking(printed("inspect", "spectra.npz"), DATA | keys("frequencies"))
    calibration = printed("calibrate", "train.npz", "--out", "mended.npz")
    assert not lacking(calibration, CALIBRATION)
    assert calibration["receivers"]["polarity"] == [1, 1, -1, 1, 1, 1, 1, 1, 1, 1]


def test_the_keys_and_attributes_of_an_evaluation(room, printed):
    _, model, _, test = room
    assert not lacking(printed("evaluate", "model", "test.npz"), EVALUATION)
    result = krr_tf.evaluate(model, test)
    assert result.nearest_nmse_db.shape == result.frequencies.shape
    assert result.pooled_nmse_db < result.nearest_pooled_nmse_db
    assert not lacking(result.octaves, OCTAVES)
    assert krr_tf.evaluate(model, test, frequencies=[250]).octaves is None


def test_what_is_unknown_is_null_and_nan(printed):
    folder = FIXTURES / "format-4" / "arrivals"  # of two sources
    summary = printed("inspect", folder)
    assert set(summary["expected_nmse_db"]) == {None} and summary["usable_range"] is None
    new = krr_tf.read_data(f"{folder}.npz")
    result = krr_tf.evaluate(krr_tf.load(folder), new, frequencies=new.frequencies)
    assert np.isnan(result.expected_nmse_db).all()


def test_a_measured_position_means_its_device_unless_typical(room):
    _, model, train, _ = room
    with pytest.warns(krr_tf.KrrWarning):
        mended = krr_tf.calibrate(train)
    assert isinstance(mended, krr_tf.ImpulseResponses) and mended.rir.shape == train.rir.shape
    for data, typical in [(train, False), (mended, True)]:
        result = krr_tf.predict(
            model, train.sources, train.receivers, frequencies=[250], typical=typical
        )
        np.testing.assert_allclose(result.atf[0], np.fft.rfft(data.rir[:])[..., 16], atol=0.02)


def test_the_full_band_is_drawn_by_its_seed(room):
    _, model, _, test = room
    first, again, other = (
        krr_tf.predict(model, test.sources, test.receivers, rir=True, full_band=True, seed=seed)
        for seed in (1, 1, 2)
    )
    assert first.rir.shape == test.rir.shape
    assert np.array_equal(first.rir[:], again.rir[:])
    assert not np.array_equal(first.rir[:], other.rir[:])
    play = (model, np.ones(50), 2000, test.sources[0], test.receivers[0])
    assert not np.allclose(krr_tf.auralize(*play, seed=1), krr_tf.auralize(*play, full_band=False))


def test_the_signatures_of_an_export(room):
    folder, model, _, test = room
    version = krr_tf.export(model, folder / "served")
    assert version == folder / "served" / "1"
    summary = json.loads((version / "assets.extra" / "summary.json").read_text())
    assert not lacking(summary, MODEL_OF_RESPONSES)

    def predicted(**options):
        return krr_tf.predict(model, test.sources[:1], test.receivers, **options)

    atf = predicted().atf[:, 0].T
    outputs = {
        "serving_default": {"real": atf.real, "imag": atf.imag},
        "impulse_response": {"rir": predicted(rir=True).rir[:][0]},
        "full_band_impulse_response": {"rir": predicted(rir=True, full_band=True).rir[:][0]},
    }
    served = tf.saved_model.load(str(version))
    inputs = {"source": test.sources[[0, 0, 0]], "receiver": test.receivers}
    for name, expected in outputs.items():
        signature = served.signatures[name]
        specs = {key: tf.TensorSpec([None, 3], tf.float64, key) for key in inputs}
        assert signature.structured_input_signature == ((), specs)
        result = signature(**{key: tf.constant(x) for key, x in inputs.items()})
        for key, values in expected.items():
            assert result[key].dtype == tf.float64
            np.testing.assert_allclose(result[key], values, atol=1e-6)
