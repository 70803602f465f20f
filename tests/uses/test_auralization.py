import threading
import tracemalloc

import numpy as np
import pytest
from scipy.signal import fftconvolve

import krr_tf
from krr_tf.acoustics.geometry import Pairs
from krr_tf.model import trajectories
from krr_tf.model.devices import typical_devices
from krr_tf.model.prediction import responses_at_pairs
from tests.rooms import RECEIVER, SOURCE, difference_db


@pytest.fixture
def model(responses_model):
    return responses_model


def test_auralizing_in_place_is_a_convolution(model):
    dry = np.random.default_rng(0).normal(size=500)
    response = krr_tf.predict(model, SOURCE, RECEIVER, rir=True, full_band=True).rir[:][0, 0]
    assert (
        difference_db(
            krr_tf.auralize(model, dry, 2000, SOURCE, RECEIVER), fftconvolve(dry, response)
        )
        < -100
    )


def test_a_moving_receiver_starts_and_ends_like_fixed_ones_and_does_not_click(model):
    tone = np.sin(2 * np.pi * 400 * np.arange(16000) / 8000)
    path = np.add(RECEIVER, [[-0.06, 0, 0], [0.06, 0.02, 0]])
    moving = krr_tf.auralize(model, tone, 8000, SOURCE, path, receiver_times=[0.5, 1.5])
    first, last = (krr_tf.auralize(model, tone, 8000, SOURCE, end) for end in path)
    assert difference_db(moving[1000:3000], first[1000:3000]) < -60
    assert difference_db(moving[13500:15500], last[13500:15500]) < -60
    assert difference_db(first, last) > -10
    spectrum = np.abs(np.fft.rfft(moving[2000:14000] * np.blackman(12000)))
    assert spectrum[1200:].max() < 1e-4 * spectrum.max()  # above 800 Hz


def test_a_walk_and_a_quick_turn_are_heard_as_predicted_for_each_sample(model):
    dry, times, yaw = (
        np.random.default_rng(0).normal(size=1200),
        [0.1, 0.3, 0.4, 0.45],
        [0, 0, 0, 60],
    )
    path = np.add(RECEIVER, np.outer([0, 1, 1, 1], [0.08, 0.03, 0]))
    *place, turn = (np.interp(np.arange(1200) / 2000, times, x) for x in (*path.T, yaw))
    options = {"binaural": True, "full_band": False}
    each = krr_tf.predict(model, SOURCE, np.transpose(place), rir=True, yaw=turn, **options).rir[0]
    truth = np.zeros((len(dry) + each.shape[2] - 1, 2))
    for start, response in enumerate(each):
        truth[start : start + each.shape[2]] += dry[start] * response.T
    wet = krr_tf.auralize(model, dry, 2000, SOURCE, path, receiver_times=times, yaw=yaw, **options)
    assert difference_db(wet, truth) < -55


def test_little_memory_is_needed_beside_the_result(model):
    dry = np.ones(4_000_000, np.float32)
    krr_tf.auralize(model, dry[:9], 48000, SOURCE, RECEIVER, binaural=True)  # traces the graphs
    tracemalloc.start()
    try:
        wet = krr_tf.auralize(model, dry, 48000, SOURCE, RECEIVER, binaural=True)
        assert tracemalloc.get_traced_memory()[1] < 1.3 * wet.nbytes
    finally:
        tracemalloc.stop()


def test_a_result_that_cannot_fit_is_refused_ahead(model, monkeypatch):
    monkeypatch.setattr("krr_tf.system.machine.available_bytes", lambda: 2**28)
    monkeypatch.delattr("krr_tf.uses.auralization.convolved")
    with pytest.raises(krr_tf.KrrError, match=r"16 channels needs about 0\.5 GiB.*krr-tf auralize"):
        krr_tf.auralize(model, np.ones(4_000_000), 48000, SOURCE, RECEIVER, ambisonics=3)


def test_the_responses_along_a_path_are_those_at_its_points(model):
    turns = np.linspace(0, 1, 70)[:, None]
    path = Pairs(SOURCE + 0.05 * turns, RECEIVER + 0.08 * np.abs(turns - [0.3, 0.6, 0]))
    along = list(responses_at_pairs(model, typical_devices(*path)))
    for index in (0, 21, 50):
        alone = krr_tf.predict(model, *path.take(index), rir=True, typical=True).rir[:]
        assert difference_db(along[index], alone[0, 0]) < -80


def test_where_a_few_points_miss_the_field_on_a_path_all_are_taken(model, monkeypatch):
    monkeypatch.setattr(trajectories, "_MISSED", 0.5)
    path = Pairs(np.tile(SOURCE, (30, 1)), RECEIVER + np.outer(np.linspace(0, 0.1, 30), [1, 0, 0]))
    grid = krr_tf.predict(model, SOURCE, path.receivers, rir=True, typical=True).rir[:]
    pairs = typical_devices(*path)
    assert difference_db(np.array(list(responses_at_pairs(model, pairs)))[:, 0], grid[0]) < -80
    monkeypatch.setattr(trajectories, "_ALLOWED", np.inf)
    assert difference_db(np.array(list(responses_at_pairs(model, pairs)))[:, 0], grid[0]) > -40


def test_an_interruption_leaves_no_thread_behind(responses_model, monkeypatch):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    model, before = responses_model, threading.active_count()
    monkeypatch.setattr("krr_tf.uses.convolution.fftconvolve", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:  # held, as a notebook holds the last one
        krr_tf.auralize(model, np.ones(4000), 4000, model.sources[0], model.receivers[:2])
    assert caught.traceback and threading.active_count() == before
