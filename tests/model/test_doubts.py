"""Where the takes disagree nothing is claimed, and whatever uses the model says so again."""

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

import krr_tf
from krr_tf import KrrWarning
from krr_tf.model.directions import support
from tests.commands import krr_tf_command
from tests.rigs import RATE, measure, responses, rig
from tests.rooms import difference_db, small_grid

pytestmark = pytest.mark.filterwarnings("ignore:Positions lie far", "ignore:.*were not measured")
GRID, NEW = rig(11, 12), small_grid(8, 4, seed=5, radius=0.06)


def turned(count, seed):
    angles = np.random.default_rng(seed).uniform(0, 2 * np.pi, count)
    return 0.7 * np.c_[np.cos(angles), np.sin(angles), 0 * angles]


@pytest.fixture(scope="module")
def model():
    with pytest.warns(KrrWarning, match="the takes differ"):
        return krr_tf.fit(measure(GRID, facing=turned(11, 0)), max_frequency=900, bands=3)


@pytest.mark.filterwarnings("ignore:From the model's fit")
def test_a_loudspeaker_that_was_turned_gives_no_confidence_in_a_new_one(model):
    summary = krr_tf.summarize(model)
    assert summary["usable_source_range"] is None and summary["usable_receiver_range"][1] > 800
    test = krr_tf.ImpulseResponses(*NEW, RATE, responses(*NEW, facing=turned(8, 1)))
    result = krr_tf.evaluate(model, test, frequencies=model.frequencies[20:])
    assert np.median(result.nmse_db - result.expected_nmse_db) < 3
    heard = krr_tf.auralize(model, [1.0], RATE, GRID.sources[2], NEW.receivers[0])
    truth = responses(GRID.sources, NEW.receivers[:1], facing=turned(11, 0))[2, 0]
    low = butter(8, 500, fs=RATE, output="sos")
    assert difference_db(sosfilt(low, heard), sosfilt(low, truth)) < -22


@pytest.mark.parametrize("seed", range(4))
def test_its_exact_positions_are_not_moved(seed):
    summary = krr_tf.summarize(measure(GRID, facing=turned(11, seed)))
    assert not np.any(summary["calibration"]["sources"]["offset_m"])
    assert ["the takes differ" in x for x in summary["warnings"]] == [True]


@pytest.mark.parametrize("flaws", [{"snr": 8}, {"facing": np.tile([0.7, 0, 0], (11, 1))}])
def test_takes_do_not_differ_by_noise_or_by_a_loudspeaker_that_keeps_its_way(flaws):
    assert not any(
        "takes differ" in x for x in krr_tf.summarize(measure(GRID, **flaws))["warnings"]
    )


def with_filter(grid, index, *design):
    rir = responses(*grid)
    rir[index] = sosfilt(butter(4, *design, fs=RATE, output="sos"), rir[index])
    noise = 0.01 * rir.std() * np.random.default_rng(0).normal(size=rir.shape)
    return krr_tf.ImpulseResponses(*grid, RATE, rir + noise)


@pytest.mark.parametrize("design", [(110, "low"), (700, "high")], ids=["subwoofer", "tweeter"])
def test_another_kind_of_loudspeaker_is_left_out_and_not_called_corrected(design):
    summary = krr_tf.summarize(with_filter(small_grid(8, 14, radius=0.09), 5, *design))
    (warning,) = summary["warnings"]
    assert "source 5 do not fit" in warning and "spectrum" in warning and "corrects" not in warning
    assert summary["calibration"]["sources"]["left_out"] == [5]


def test_one_that_cannot_be_left_out_is_not_called_corrected_either():
    data = with_filter(small_grid(3, 14, radius=0.04), 1, 110, "low")
    warnings = krr_tf.summarize(data)["warnings"]
    assert any("--exclude-sources" in x for x in warnings)
    assert not any("corrects" in x for x in warnings)


USES = {
    "predict": lambda model, out: krr_tf.predict(model, *NEW),
    "auralize": lambda model, out: krr_tf.auralize(model, [1.0], RATE, *GRID.take(0, 0)),
    "evaluate": lambda model, out: krr_tf.evaluate(model, measure(NEW), frequencies=[250]),
    "suggest": lambda model, out: krr_tf.suggest(model, 1),
    "export": lambda model, out: krr_tf.export(model, out),
}


@pytest.mark.parametrize("use", USES)
def test_every_use_repeats_the_doubt(model, use, tmp_path):
    with pytest.warns(KrrWarning, match="From the model's fit: .*the takes differ"):
        USES[use](model, tmp_path / "out")


@pytest.mark.filterwarnings("always::krr_tf.KrrWarning")
def test_the_report_has_the_doubt_once(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    krr_tf.save(model, "model")
    krr_tf.write_data(measure(GRID.take([0], [0, 1]), facing=turned(11, 0)), "test.npz")
    krr_tf_command("krr-tf report model --test test.npz --out page.html", warning="takes differ")
    assert (tmp_path / "page.html").read_text().count("the takes differ") == 1


@pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")
def test_a_rigid_sphere_that_was_not_named_is_modelled(shared):
    data = krr_tf.read_data(shared / "measured" / "rigid-sphere" / "rigid-sphere.npz")
    model = krr_tf.fit(data, kernel="uniform", max_frequency=800, duration=0.15)
    assert model.microphone == "rigid-sphere" and "on a rigid sphere" in model.warnings[0]
    assert "order 1 from" in support(model, data.sources, data.receivers.mean(0), 1)


@pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")
def test_a_kernel_with_more_to_learn_than_there_are_values_claims_no_lead(shared):
    data = krr_tf.read_data(shared / "measured" / "classroom" / "classroom.npz")
    train, test = (krr_tf.select(data, receivers=x) for x in ([0, 2, 3, 5, 6], [1, 4, 7]))
    plain, learned = (
        krr_tf.evaluate(krr_tf.fit(train, kernel=x, frequencies=[1100]), test)
        for x in ("uniform", "adaptive")
    )
    claimed = plain.expected_nmse_db - learned.expected_nmse_db
    assert abs(claimed - (plain.nmse_db - learned.nmse_db)) < 3


@pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")
def test_a_new_loudspeaker_in_the_bass_of_a_measured_ring(shared):
    data = krr_tf.read_data(shared / "measured" / "ring" / "ring.npz")
    held = np.arange(2, 30, 6)
    train, test = (krr_tf.select(data, x) for x in (np.setdiff1d(range(30), held), held))
    model = krr_tf.fit(train, max_frequency=200)
    result = krr_tf.evaluate(model, test, frequencies=model.frequencies[model.frequencies >= 40])
    assert np.median((result.nmse_db - result.expected_nmse_db)[result.frequencies <= 100]) < 3
