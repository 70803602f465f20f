from dataclasses import replace

import numpy as np
import pytest

import krr_tf
from krr_tf.acoustics.geometry import Grid, spiral
from krr_tf.fitting import early
from krr_tf.fitting.spacing import choose_centres
from tests.rigs import RATE, measure, responses, rig
from tests.rooms import RECEIVER, SOURCE, difference_db, small_grid

NEW = small_grid(4, 5, seed=5, radius=0.07)
UNIFORM = {"kernel": "uniform", "calibrate": "off", "bands": 1}


def band_db(model, grid, low, high, truth=None, **options):
    bins = (model.frequencies >= low) & (model.frequencies < high)
    truth = responses(*grid, **options) if truth is None else truth
    truth = np.fft.rfft(truth)[..., : len(bins)][..., bins]
    return difference_db(np.moveaxis(krr_tf.predict(model, *grid).atf[bins], 0, 2), truth)


@pytest.mark.parametrize(
    "options", [{}, {"direct": "none"}, {"direct": "free-field", "objective": "likelihood"}]
)
def test_frames_give_what_every_bin_alone_gives(options):
    data = measure(rig(), length=1024, snr=60)
    model = krr_tf.fit(data, max_frequency=1200, **UNIFORM | options)
    binwise = krr_tf.fit(data, frequencies=model.frequencies, **UNIFORM | options)
    assert len(model.solutions) < len(model.frequencies) / 4 < len(binwise.solutions)
    errors = [band_db(x, NEW, 100, 1200, length=1024) for x in (model, binwise)]
    assert errors[0] < errors[1] + 0.3
    chosen = model.frequencies[[200, 31, 199]]
    some, others = (krr_tf.predict(x, *NEW, frequencies=chosen, std=True) for x in (model, binwise))
    np.testing.assert_allclose(some.atf, krr_tf.predict(model, *NEW).atf[[200, 31, 199]])
    # Frames show what part of the residual is no noise, which counts where the field is easy.
    # Elsewhere a trial of a single bin may show by chance a floor that a frame's many do not.
    ratios = np.log(some.std / others.std)
    assert -0.7 < ratios[[0, 2]].min() <= ratios[[0, 2]].max() < 0.3
    assert -0.3 < ratios[1].min() <= ratios[1].max() < 1
    one = krr_tf.predict(model, NEW.sources[0], NEW.receivers[1], frequencies=chosen)
    np.testing.assert_allclose(one.atf[:, 0, 0], some.atf[:, 0, 1], rtol=1e-8)


def test_a_tail_of_noise_is_neither_passed_on_nor_stored():
    short = measure(rig(), snr=25)
    noise = np.random.default_rng(1).normal(size=(10, 16, 4608)) * short.rir[..., -20:].std()
    long = replace(short, rir=np.concatenate([short.rir, noise], 2))
    models = [
        krr_tf.fit(x, max_frequency=900, objective="likelihood", **UNIFORM) for x in (short, long)
    ]
    brief, whole = (krr_tf.predict(x, *NEW, rir=True).rir[:] for x in models)
    assert np.mean(whole[..., 1000:4500] ** 2) < 10 ** (-25 / 10) * noise.var()
    assert difference_db(whole[..., :500], brief[..., :500]) < -25
    stored = sum(len(solution.weights) for solution in models[1].solutions)
    assert stored < sum(subband.frames for subband in models[1].subbands) / 2
    reported = [np.median(krr_tf.summarize(x)["noise_db"]) for x in models]
    assert reported[1] > reported[0] + 3


def test_early_frames_have_weights_of_their_own(early_model, monkeypatch, tmp_path):
    monkeypatch.setattr(early, "early_plan", lambda *_: None)
    plain = krr_tf.fit(measure(rig(9, 10)), max_frequency=1500, bands=3, calibrate="off")
    assert band_db(early_model, NEW, 1050, 1450) < band_db(plain, NEW, 1050, 1450) - 1
    frames = krr_tf.summarize(early_model)["frames"]
    assert min(frames["early_times_s"]) < 0.02 and frames["early_from_hz"] < 1100
    krr_tf.save(early_model, tmp_path / "model")
    loaded, swapped = krr_tf.load(tmp_path / "model"), NEW.swapped()
    expected = krr_tf.predict(early_model, *NEW).atf
    np.testing.assert_allclose(krr_tf.predict(loaded, *swapped).atf.swapaxes(1, 2), expected)
    assert krr_tf.suggest(early_model, 2, band=(1200, 1300)).shape == (2, 3)
    assert "Arrivals around" in krr_tf.report(loaded, tmp_path / "report.html").read_text()


def test_a_diffuse_field_loses_nothing_to_the_early_tables(monkeypatch):
    grid, rng = rig(1, 24), np.random.default_rng(0)
    hertz, directions = np.fft.rfftfreq(1024, 1 / RATE), spiral(300)
    sounds = np.fft.rfft(rng.normal(size=(300, 1024)) * np.exp(-np.arange(1024) / 200))

    def heard(receivers):
        waves = np.exp(2j * np.pi * hertz * (receivers @ directions.T)[..., None] / 343)
        return np.fft.irfft(np.sum(waves * sounds, 1))[None]

    def error_db():
        data = krr_tf.ImpulseResponses(*grid, RATE, heard(grid.receivers))
        model = krr_tf.fit(data, direct="none", max_frequency=1900, bands=2)
        new = small_grid(1, 40, seed=5, radius=0.07).receivers
        return band_db(model, Grid(grid.sources, new), 1200, 1900, heard(new))

    with_tables = error_db()
    monkeypatch.setattr(early, "early_plan", lambda *_: None)
    assert with_tables < error_db() + 0.1


@pytest.mark.filterwarnings("ignore:Positions lie far outside")
def test_one_unknown_source_gains_above_a_lines_limit(monkeypatch, tmp_path):
    line = RECEIVER + np.outer(np.linspace(-0.9, 0.9, 25), [0, 1, 0])
    known, new = Grid(np.array([SOURCE]), line[::2]), Grid(np.array([SOURCE]), line[1::2])
    data = replace(measure(known), sources=np.full((1, 3), np.nan), sources_known=False)

    def error(**options):
        model = krr_tf.fit(data, direct="none", max_frequency=1700, bands=3, **options)
        return band_db(model, Grid(model.sources, new.receivers), 1100, 1600, truth=responses(*new))

    ours = error(out=tmp_path / "model")
    assert (tmp_path / "model/logs/early_frames").is_dir()
    monkeypatch.setattr(early, "early_plan", lambda *_: None)
    assert ours < error() - 0.3


def test_low_frequencies_and_blind_spheres_get_long_frames():
    hertz = np.arange(3001.0)

    def steps(receivers, at):
        centres = choose_centres(hertz, Grid(np.array([SOURCE]), receivers), 343.0, hertz + 999)
        return np.diff(centres)[np.searchsorted(centres, at)]

    line = np.outer(np.arange(8) * 0.05, [1, 0, 0])
    assert 2 * steps(line, 100) < steps(line, 2500)
    sphere = 0.2 * spiral(40)
    assert steps(sphere, 343 / 0.4) < min(steps(sphere, 600), steps(sphere, 1100))
