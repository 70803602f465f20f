"""The judge scores the estimator that is delivered, and only what it finds better is kept."""

from dataclasses import replace
from inspect import unwrap

import numpy as np
import pytest

import krr_tf
from benchmarks.rigs import draw_rig
from benchmarks.survey import score
from krr_tf.acoustics.geometry import Grid, spiral
from krr_tf.fitting import early, judge, stages
from krr_tf.fitting.estimator import shared_regs
from krr_tf.kernels.catalog import inner, with_inner
from krr_tf.kernels.uniform import Uniform
from krr_tf.posterior.folds import Place
from krr_tf.runtime import graph
from krr_tf.solvers import conjugate_gradients
from krr_tf.training import reflections
from tests.rigs import RATE, measure, responses, rig
from tests.rooms import RECEIVER, box_data, small_grid

pytestmark = pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")
EARLY = {"max_frequency": 1500, "bands": 3, "calibrate": "off"}


def test_a_left_out_error_is_that_of_a_prediction_without_the_fold(monkeypatch):
    """The levels of the frames come from all receivers, which is the only difference."""
    data, trials = measure(rig(6, 9), snr=50), []
    options = {"kernel": "uniform", "calibrate": "off", "bands": 1, "max_frequency": 1200}

    def watched(estimator, prepared, residuals=judge.residuals):
        trials.append((prepared, residuals(estimator, prepared)))
        return trials[-1][1]

    monkeypatch.setattr(judge, "residuals", watched)
    monkeypatch.setattr("krr_tf.fitting.examples.choose_centres", lambda *_: np.arange(0, 154, 3))
    krr_tf.fit(data, **options)
    prepared, residuals = trials[-1]
    assert len(prepared.trials[-1].subbands) == 2
    errors = np.mean(np.abs(residuals[-1][Place.RECEIVER].errors) ** 2, 0).sum(1)
    (seen,) = errors[prepared.folds[Place.RECEIVER].pairs[:, 0] == 4]

    model = krr_tf.fit(krr_tf.select(data, receivers=[0, 1, 2, 3, 5, 6, 7, 8]), **options)
    bins = prepared.trials[-1].bins // model.padding
    missed = krr_tf.predict(model, data.sources, data.receivers[4]).atf[bins, :, 0].T
    missed -= np.fft.rfft(data.rir[:, 4])[:, bins]
    assert seen == pytest.approx(np.sum(np.abs(missed) ** 2) / len(bins), rel=0.01)


def test_a_kernel_that_was_learned_badly_gives_way_to_the_uniform_one(monkeypatch):
    data, learn = box_data(np.linspace(500, 900, 8), 12, 12), stages.learn_band

    def badly(*arguments):
        band = learn(*arguments)
        one_mirror = inner(band.kernel)._replace(shares=np.eye(13)[3] + 1e-9)
        return band._replace(kernel=with_inner(band.kernel, one_mirror))

    assert not isinstance(krr_tf.fit(data, bands=1).bands[0].kernel, Uniform)
    monkeypatch.setattr(stages, "learn_band", badly)
    model = krr_tf.fit(data, bands=1)
    assert isinstance(model.bands[0].kernel, Uniform)
    assert set(krr_tf.summarize(model)["scattered_share"]) == {1}
    assert (
        krr_tf.evaluate(
            model, box_data(data.frequencies, 5, 5, 1, np.inf, radius=0.08)
        ).pooled_nmse_db
        < -12
    )


def test_an_unfinished_solve_leaves_the_patterns_out_and_says_so(early_model, monkeypatch):
    assert early_model.early and early.UNFINISHED not in early_model.notes
    monkeypatch.setattr(conjugate_gradients, "MOST_STEPS", 1)
    monkeypatch.setattr(reflections, "_energies", graph(unwrap(reflections._energies), False))
    stopped = krr_tf.fit(measure(rig(9, 10)), **EARLY)
    assert stopped.early is None and early.UNFINISHED in stopped.notes


def test_a_quiet_compact_array_does_no_worse_than_uniform_and_knows_its_error():
    sources = small_grid(3, 1, radius=0.08).sources
    new = Grid(sources, RECEIVER + 0.03 * spiral(7))
    data = measure(Grid(sources, RECEIVER + 0.042 * spiral(32)), snr=45)
    test = krr_tf.ImpulseResponses(*new, RATE, responses(*new))
    ours, plain = (krr_tf.fit(data, kernel=x, **EARLY) for x in ("specular", "uniform"))
    high = ours.frequencies[ours.frequencies > 1000]
    ours, plain = (krr_tf.evaluate(x, test, frequencies=high) for x in (ours, plain))
    assert ours.pooled_nmse_db < min(plain.pooled_nmse_db + 0.5, -40)
    assert ours.expected_nmse_db.mean() == pytest.approx(ours.mean_nmse_db, abs=3)


def test_where_all_is_noise_nothing_is_predicted_and_nothing_is_usable():
    data = measure(rig(4, 16), snr=np.inf)
    spectra = np.fft.rfft(data.rir[:]) * np.clip(np.fft.rfftfreq(512, 1 / RATE) / 100 - 7, 0, 1)
    noise = np.random.default_rng(0).normal(size=data.rir.shape) * 0.01 * data.rir.std()
    data = replace(data, rir=np.fft.irfft(spectra) + noise)
    model = krr_tf.fit(data, max_frequency=1000, bands=2, calibrate="off")
    summary, silent = krr_tf.summarize(model), model.frequencies < 620
    assert np.min(np.array(summary["expected_nmse_db"])[silent]) >= 0
    assert summary["usable_receiver_range"][0] > 650
    assert not krr_tf.predict(model, data.sources, RECEIVER).atf[silent].any()


def test_frames_share_a_lambda_only_where_their_own_are_alike():
    ratios = 10 ** np.random.default_rng(0).uniform(-6, 1, 50)
    regs = shared_regs(1e-5, ratios)
    assert len(set(regs)) <= 9 and np.abs(np.log(regs / (1e-5 + ratios))).max() < np.log(5)
    assert list(shared_regs(0.03, np.zeros(2))) == [0.03, 0.03]


@pytest.mark.parametrize("number", [5, 12, 19])
def test_a_few_sets_of_the_survey(number):
    scores = score(draw_rig(0, number))
    assert scores.behind_uniform.max() < 0.5 and scores.lost_to_quiet.max() < 0.5
    assert scores.too_hopeful.max() < 3 and np.abs(scores.too_hopeful).mean() < 2.5
