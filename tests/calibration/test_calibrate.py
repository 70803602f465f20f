"""Flaws that were put into a simulated rig are found again, and none where there are none."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import krr_tf
from krr_tf import KrrError, KrrWarning, TransferFunctions
from krr_tf.acoustics.free_field import direct_path
from krr_tf.acoustics.geometry import Grid
from krr_tf.calibration.correction import _inverses, corrected
from krr_tf.calibration.record import factors, flawless, uncalibrated
from tests.rigs import RATE, measure, one, responses, rig
from tests.rooms import RECEIVER, box_data, box_field, difference_db, small_grid, with_noise

GRID = rig()


def found(data):
    summary = krr_tf.summarize(data)
    sides = (summary["calibration"][side] for side in ("sources", "receivers"))
    return *({k: np.array(x) for k, x in side.items()} for side in sides), summary


def spectra(data, bins=slice(12, 200, 4)):
    hertz = np.fft.rfftfreq(data.rir.shape[2], 1 / RATE)[bins]
    atf = np.moveaxis(np.fft.rfft(data.rir[:])[..., bins], 2, 0)
    return TransferFunctions(data.sources, data.receivers, hertz, atf)


def without_sources(data):
    return replace(data, sources=data.sources * np.nan, sources_known=False)


def draw(size, *shape, seed=1):
    return np.random.default_rng(seed).normal(0, size, shape)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_clean_data_is_left_exactly_as_it_is(seed):
    grid = rig(seed=seed)
    # Cut short, the responses are a few paths: as far from diffuse as can be.
    for data in (measure(grid, snr=20 * seed + 10), measure(grid, length=80)):
        result = krr_tf.calibrate(data)
        assert np.array_equal(result.rir[:], data.rir[:]) and not result.notes
        assert np.array_equal(result.receivers, data.receivers)
    data = box_data([250.0, 500.0, 900.0][: seed + 1], 20, 20, seed)
    assert np.array_equal(krr_tf.calibrate(data).atf, data.atf)


@pytest.mark.filterwarnings("error")
def test_the_level_near_a_source_is_no_flaw():
    receivers = small_grid(1, 14, radius=0.3).receivers
    grid = Grid(small_grid(8, 1, radius=0.3).sources - [1.0, 1.0, 0.7], receivers)
    atf = with_noise(direct_path(2 * np.pi * 300 / 343, *grid)[None], 50)
    assert np.array_equal(krr_tf.calibrate(TransferFunctions(*grid, [300.0], atf)).atf, atf)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(9, 10), (20, 20), (1, 20)])
def test_sources_among_the_receivers_are_no_flaw(shape):
    data = box_data([200.0, 500.0, 900.0], *shape, seed=3, snr=60, overlap=True)
    assert np.array_equal(krr_tf.calibrate(data).atf, data.atf)


def test_taking_known_flaws_out_gives_the_flawless_responses():
    grid = rig(3, 2)
    flaws = uncalibrated(*grid)._replace(latency=0.004)
    sources = flaws.sources._replace(delay=np.array([3e-3, 0, -1.3e-4]), stretch=draw(2e-3, 3))
    receivers = flaws.receivers._replace(gain=np.array([0.2, -0.1]), polarity=np.array([1.0, -1]))
    speed, gain = 343 * (1 + sources.stretch), np.exp(receivers.gain) * receivers.polarity
    data = measure(grid, delay=sources.delay[:, None], speed=speed, gain=gain, snr=200)
    result = corrected(data, flaws._replace(sources=sources, receivers=receivers))
    assert difference_db(result.rir[:][..., :480], responses(*grid)[..., :480]) < -45


@pytest.mark.parametrize("count", [1, 16, 17, 24001])
@pytest.mark.parametrize("response", [0, 0.2 + 0.1j])
def test_the_correction_undoes_the_factors_at_every_bin(count, response):
    flaws = flawless(np.zeros((3, 3)))
    flaws = flaws._replace(
        gain=draw(0.2, 3),
        delay=draw(1e-3, 3, seed=2),
        polarity=np.array([1.0, -1, 1]),
        response=flaws.response + response,
    )
    product = _inverses(flaws, count, 0.9) * factors(flaws, 0.9 * np.arange(count)).T
    np.testing.assert_allclose(product, np.ones((3, count)), atol=1e-12)


def test_every_kind_of_small_flaw_is_found():
    grid = rig(18, 20)
    true = Grid(grid.sources, grid.receivers + draw(0.005, 20, 3))
    gain, delay, warming = draw(1, 20), draw(40e-6, 18, seed=2), np.linspace(-1, 1, 18)
    speed = 343 * np.sqrt(1 + warming / 293.15)
    data = measure(grid, true=true, gain=10 ** (gain / 20), delay=delay[:, None], speed=speed)
    sources, receivers, summary = found(data)
    assert np.std(receivers["gain_db"] - gain) < 0.2
    assert np.median(receivers["gain_db"]) == pytest.approx(0, abs=1e-12)
    assert np.std(sources["delay_s"] - delay) < 12e-6
    assert np.std(sources["warming_k"] - warming) < 0.5 * warming.std()
    assert np.std(grid.receivers + receivers["offset_m"] - true.receivers, 0).max() < 0.0025
    assert not sources["offset_m"].any() and not receivers["warming_k"].any()
    assert sources["left_out_error_after_db"] < sources["left_out_error_before_db"] - 3
    assert not summary["warnings"]


def test_a_microphone_with_a_response_of_its_own():
    data, hertz = measure(GRID), np.fft.rfftfreq(1024, 1 / RATE)
    rir = data.rir[:].copy()
    rir[:, 3] = np.fft.irfft(np.fft.rfft(rir[:, 3], 1024) / (1 + 1j * hertz / 1500))[:, :512]
    result = krr_tf.calibrate(replace(data, rir=rir))
    errors = [
        difference_db(*(spectra(x, slice(20, 150)).atf[..., 3] for x in (y, data)))
        for y in (result, replace(data, rir=rir))
    ]
    assert errors[0] < -27 < -10 < errors[1] + 1 and "frequency response" in result.notes[0]


def test_odd_and_even_channels_on_a_line():
    grid = Grid(GRID.sources[:4], RECEIVER + np.outer(np.arange(14) * 0.05, [1, 0, 0]))
    result = krr_tf.calibrate(measure(grid, delay=np.arange(14) % 2 * 0.5 / RATE))
    assert result.notes[0] == "Odd and even channels are 0.5 samples apart."
    np.testing.assert_allclose(result.receivers[:, 1:], grid.receivers[:, 1:])


@pytest.mark.parametrize("form", [lambda data: data, without_sources, spectra])
def test_a_late_channel_and_a_reversed_one_are_named_and_mended(form):
    data = form(measure(GRID, delay=one(16, 2, 0.005), gain=one(16, 5, -1, 1)))
    with pytest.warns(KrrWarning) as caught:
        result = krr_tf.calibrate(data)
    reversed_, late = (str(warning.message) for warning in caught)
    assert "receiver 5 has the opposite sign" in reversed_ and "receiver 2 is 5.0 ms late" in late
    mended = result if form is spectra else spectra(result)
    assert difference_db(mended.atf, spectra(measure(GRID)).atf) < -28


def test_every_take_with_a_latency_of_its_own():
    delay = np.random.default_rng(0).uniform(0, 0.03, 10)
    sources, _, summary = found(
        measure(GRID, delay=delay[:, None], gain=one(10, 0, -1, 1)[:, None])
    )
    np.testing.assert_allclose(sources["delay_s"], delay - np.median(delay), atol=25e-6)
    assert list(sources["polarity"]) == [-1] + 9 * [1]
    assert summary["latency_samples"] == pytest.approx((0.004 + np.median(delay)) * RATE, abs=0.3)
    assert len(summary["warnings"]) == 2 and "latency of their own" in summary["warnings"][1]


def test_a_moved_microphone_and_one_source_of_unknown_position():
    grid, delay = rig(1, 24), np.random.default_rng(0).uniform(0, 0.01, 24)
    receivers = found(without_sources(measure(grid, delay=delay)))[1]
    assert np.std(receivers["delay_s"] - delay) < 25e-6


def test_two_loudspeakers_far_apart_go_by_their_direct_sound():
    grid = Grid(np.array([[2.9, 2.2, 1.6], [2.6, 1.0, 1.3]]), GRID.receivers)
    sources = found(measure(grid, gain=[[1], [2]], delay=[[0], [3e-4]]))[0]
    np.testing.assert_allclose(sources["gain_db"], [-3, 3], atol=0.3)
    np.testing.assert_allclose(sources["delay_s"], [-1.5e-4, 1.5e-4], atol=2e-5)


@pytest.mark.parametrize("seed", range(3))
def test_gains_are_found_around_gaps(seed):
    gain = draw(1, 16, seed=seed)
    data = measure(GRID, gain=10 ** (gain / 20))
    data.rir[np.random.default_rng(seed).random((10, 16)) < 0.15] = np.nan
    assert np.std(found(data)[1]["gain_db"] - gain) < 0.25
    assert np.array_equal(np.isnan(krr_tf.calibrate(data).rir[:]), np.isnan(data.rir))


def test_a_large_plane_is_calibrated_in_patches():
    steps = np.stack(np.meshgrid(np.arange(12), np.arange(12), 0), -1).reshape(-1, 3)
    grid, hertz = Grid(GRID.sources, RECEIVER + 0.05 * steps), [400.0, 650, 900, 1200]
    gain = draw(1, 144)
    atf = with_noise(box_field(hertz, grid), 40) * 10 ** (gain / 20) * one(144, 70, -1, 1)
    receivers = found(TransferFunctions(*grid, hertz, atf))[1]
    assert np.std(receivers["gain_db"] - gain) < 0.3
    assert list(np.flatnonzero(receivers["polarity"] < 0)) == [70]


MISFITS = {
    "loopback": lambda _: np.arange(512) == 0,
    "another room": lambda _: responses(GRID.sources, np.array([[3.3, 0.5, 2.0]]))[:, 0],
    "6 cm off": lambda _: responses(GRID.sources, GRID.receivers[15:] + 0.035)[:, 0],
    "hiss": lambda x: x + draw(0.2 * x.std(), *x.shape),
    "loose in two takes": lambda x: x * one(10, 3, 0.1, 1)[:, None] * one(10, 4, 0.1, 1)[:, None],
    "crackle": lambda x: x * np.repeat(draw(1, 10, 16) > -0.5, 32, 1),
    "another spectrum": lambda x: signal.lfilter(*signal.butter(2, 500, "high", fs=RATE), x),
}


@pytest.mark.parametrize("fault", MISFITS)
def test_a_channel_that_fits_in_no_way_is_left_out(fault):
    data = measure(GRID)
    data.rir[:, 15] = MISFITS[fault](data.rir[:, 15])
    with pytest.warns(KrrWarning, match="receiver 15 do not fit.*--exclude-receivers 15") as caught:
        result = krr_tf.calibrate(data)
    assert len(caught) == 1 and np.isnan(result.rir[:][:, 15]).all()
    assert np.array_equal(result.rir[:][:, :15], data.rir[:, :15]) and not result.notes
    assert np.array_equal(result.receivers, data.receivers)


def test_noisy_takes_are_set_aside_and_the_rest_is_calibrated():
    gain = draw(1, 16)
    data = measure(GRID, gain=10 ** (gain / 20))
    data.rir[[2, 7]] += draw(0.5 * data.rir.std(), 2, 16, 512)
    sources, receivers, _ = found(spectra(data))
    assert list(sources["left_out"]) == [2, 7] and not len(receivers["left_out"])
    assert np.std(receivers["gain_db"] - gain) < 0.3
    assert not sources["offset_m"].any() and not receivers["offset_m"].any()


@pytest.mark.parametrize(("axes", "what"), [((2,), "response"), ((1, 2), "source")])
def test_normalised_files_get_their_levels_back(axes, what):
    data = measure(GRID)
    scaled = replace(data, rir=data.rir / np.abs(data.rir).max(axes, keepdims=True))
    with pytest.warns(KrrWarning, match=f"every {what} has the same peak"):
        result = krr_tf.calibrate(scaled)
    before, after = (np.log10(x.rir[:].std(2) / data.rir.std(2)) * 20 for x in (scaled, result))
    assert after.std() < 0.3 * before.std() and abs(np.median(after - before)) < 0.5


def test_data_in_the_wrong_unit_is_not_calibrated_to_fit():
    data = measure(GRID, gain=one(16, 5, -1, 1))
    with pytest.warns(KrrWarning, match="centimetres"):
        result = krr_tf.calibrate(replace(data, sources=100 * GRID[0], receivers=100 * GRID[1]))
    assert np.array_equal(result.rir[:], data.rir)
    with pytest.raises(KrrError, match="holds no measurement"):
        krr_tf.calibrate(replace(data, rir=0 * data.rir))


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::krr_tf.KrrWarning")
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 5), (5, 1)])
@pytest.mark.parametrize("length", [1, 7, 64])
def test_the_smallest_data_sets_keep_their_shape(shape, length):
    rir = draw(1, *shape, length) * 0.8 ** np.arange(length)
    data = krr_tf.ImpulseResponses(*rig(*shape), RATE, rir)
    if length > 1:
        assert krr_tf.calibrate(data).rir[:].shape == rir.shape
    assert len(found(data)[1]["gain_db"]) == shape[1]


def test_the_offices_odd_and_even_channels(shared):
    office = krr_tf.calibrate(krr_tf.read_data(shared / "measured/office"), sound_speed=340)
    assert "Odd and even channels are 1.0 sample apart." in office.notes
    assert (office.rir.shape, office.sample_rate) == ((9, 32, 48000), 48000)
