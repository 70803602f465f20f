"""Responses have ends: nothing goes round them, and a cut spoils only what is next to it."""

from dataclasses import replace

import numpy as np
import pyroomacoustics as pra
import pytest
from scipy.signal import butter, sosfilt

import krr_tf
from tests.rigs import measure, responses, rig
from tests.rooms import difference_db, small_grid

pytestmark = pytest.mark.filterwarnings("ignore:Positions lie far outside")
NEW = small_grid(3, 4, seed=5, radius=0.05)


def share_db(part, whole):
    return 10 * np.log10(np.sum(part**2, -1) / np.sum(whole**2, -1))


@pytest.fixture(scope="module")
def booth():
    """A dry booth with no latency, whose second loudspeaker is close to the seat."""
    rate, rng = 8000, np.random.default_rng(3)
    sources, seat = np.array([[0.4, 1.3, 0.5], [1.35, 0.55, 1.2]]), [1.0, 0.6, 1.1]

    def heard(receivers):
        room = pra.ShoeBox([2.1, 1.7, 1.5], fs=rate, materials=pra.Material(0.55), max_order=30)
        for source in sources:
            room.add_source(source)
        room.add_microphone_array(receivers.T)
        room.compute_rir()
        rir = np.array([[np.pad(x[40:], (0, 2000))[:2000] for x in row] for row in room.rir])
        return sosfilt(butter(2, 90, "high", fs=rate, output="sos"), rir.swapaxes(0, 1))

    known, new = (seat + rng.uniform(-size, size, (n, 3)) for size, n in ((0.11, 15), (0.04, 2)))
    filtered = pra.constants.get("rir_hpf_enable")
    pra.constants.set("rir_hpf_enable", False)  # it is not causal
    rir, truth = heard(known), heard(new)
    pra.constants.set("rir_hpf_enable", filtered)
    rir += 1e-4 * rir.std() * rng.standard_normal(rir.shape)
    return krr_tf.fit(krr_tf.ImpulseResponses(sources, known, rate, rir)), new, truth


@pytest.mark.parametrize("binaural", [False, True])
@pytest.mark.parametrize("full_band", [False, True])
def test_a_response_that_has_died_away_stays_silent(booth, full_band, binaural):
    model, new, _ = booth
    options = {"full_band": full_band, "binaural": binaural}
    rir = krr_tf.predict(model, model.sources, new, rir=True, **options).rir[:]
    assert share_db(rir[..., -200:], rir).max() < -75
    heard = krr_tf.auralize(model, [1.0], 8000, model.sources[1], new[0], **options).T
    assert share_db(heard[..., -200:], heard).max() < -75


def test_the_decay_time_is_the_rooms_and_the_tail_goes_on_falling(booth):
    model, new, truth = booth
    plain, whole = (
        krr_tf.predict(model, model.sources, new, rir=True, full_band=x).rir[:]
        for x in (False, True)
    )
    low = butter(6, 1500, fs=8000, output="sos")
    for ours, true in ((whole, truth), (sosfilt(low, plain), sosfilt(low, truth))):
        times = [
            [pra.experimental.measure_rt60(x, 8000, 30) for x in each.reshape(-1, 2000)]
            for each in (ours, true)
        ]
        np.testing.assert_allclose(*times, rtol=0.1)
    late = [share_db(x[..., 800:1000], x).mean() for x in (ours, true)]
    assert late[1] < -70 and late[0] == pytest.approx(late[1], abs=3)


def test_a_cut_does_not_reach_the_start_and_the_expected_error_knows_of_it():
    train, test = krr_tf.simulate(
        rir=True, duration=0.2, snr=55, t60=0.3, max_order=25,
        sources=30, receivers=30, test_sources=4, test_receivers=5,
    )  # fmt: skip
    model, truth = krr_tf.fit(train, max_frequency=900), test.rir[:]
    rir = krr_tf.predict(model, test.sources, test.receivers, rir=True).rir[:]
    band = np.abs(np.fft.rfftfreq(3200, 1 / test.sample_rate) - 600) < 200
    misses, sound = (np.fft.irfft(np.fft.rfft(x, 3200) * band) for x in (rir - truth, truth))
    assert 10 * np.log10(np.sum(misses[..., :80] ** 2) / np.sum(sound**2)) < -52
    bins = slice(80, 160)
    result = krr_tf.evaluate(model, test, frequencies=model.frequencies[bins])
    powers = np.sum(np.abs(np.fft.rfft(truth)[..., bins]) ** 2, (0, 1))
    expected = 10 * np.log10(np.average(10 ** (result.expected_nmse_db / 10), weights=powers))
    assert result.pooled_nmse_db < min(-44, expected + 3), expected


@pytest.mark.parametrize("length", [512, 511])
def test_the_ringing_of_the_bands_edge_costs_nothing_below_it(length):
    grid, options = rig(10, 16), {"latency": 0, "length": length}
    model = krr_tf.fit(measure(grid, snr=60, **options), kernel="uniform", max_frequency=600)
    truth = np.fft.rfft(responses(*NEW, **options))
    rir = np.fft.rfft(krr_tf.predict(model, *NEW, rir=True).rir[:])
    atf = np.moveaxis(krr_tf.predict(model, *NEW).atf, 0, 2)
    errors = [difference_db(x[..., 12:50], truth[..., 12:50]) for x in (rir, atf)]
    assert errors[0] < errors[1] + 2 < -40
    assert np.sum(np.abs(rir[..., 90:]) ** 2) < 1e-5 * np.sum(np.abs(rir) ** 2)


def test_a_late_microphone_is_not_heard_before_the_start():
    grid, delay = rig(6, 12), np.where(np.arange(12) == 3, 0.01, 0)
    data = measure(grid, delay=delay, latency=0, length=240)
    with pytest.warns(krr_tf.KrrWarning, match="receiver 3 is 10.0 ms late"):
        model = krr_tf.fit(data, kernel="uniform", max_frequency=900)
    rir = krr_tf.predict(model, grid.sources, grid.receivers[3], rir=True, full_band=True).rir[:]
    assert share_db(rir[..., :40], rir).max() < -40


@pytest.mark.parametrize("zeros", [(0, 1500), (300, 300)])
def test_zeros_round_the_responses_change_no_room_parameter(zeros):
    def padded(data):
        return replace(data, rir=np.pad(data.rir[:], [(0, 0), (0, 0), zeros]))

    sets = krr_tf.simulate(
        rir=True, duration=0.3, snr=50, t60=0.2, max_order=15,
        sources=2, receivers=10, test_sources=2, test_receivers=3,
    )  # fmt: skip
    models, octaves = [], []
    for train, test in (sets, map(padded, sets)):
        models.append(krr_tf.fit(train, kernel="uniform", max_frequency=400))
        octaves.append(krr_tf.evaluate(models[-1], test).octaves["model"]["t20_percent"])
    assert np.isfinite(octaves[0][2:]).all()
    np.testing.assert_allclose(*octaves, atol=0.6)
    places = sets[1].sources, sets[1].receivers
    plain, long = (krr_tf.predict(x, *places, rir=True, full_band=True).rir[:] for x in models)
    assert difference_db(long[..., zeros[0] : zeros[0] + plain.shape[2]], plain) < -25
