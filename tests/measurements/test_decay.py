"""Onsets, noise floors and ends of synthetic decays, for which they are known."""

import numpy as np
import pytest

from krr_tf.measurements.decay import (
    decay_end,
    echoes,
    first_peaks,
    noise_floor,
    pulse_times,
    pulse_widths,
    recorded,
    start_samples,
    stretch_powers,
)

RATE, T60 = 16000, 0.3
pytestmark = pytest.mark.filterwarnings("error")
lead_ins = pytest.mark.parametrize("lead_in", [0, 3000])
paddings = pytest.mark.parametrize("padding", [0, 3 * RATE])


def decays(noise, lead_in, padding):
    """A pulse of 5 at `lead_in`, sound that decays from a power of 1, and `noise` as its RMS."""
    rng = np.random.default_rng(0)
    sound = rng.normal(size=(20, RATE)) * 10 ** (-3 * np.arange(RATE) / RATE / T60)
    sound[:, 0] = 5
    sound = np.pad(sound, [(0, 0), (lead_in, 0)])
    return np.pad(sound + rng.normal(0, noise, sound.shape), [(0, 0), (0, padding)])


@lead_ins
@paddings
@pytest.mark.parametrize("noise", [1e-4, 0.03])
def test_the_floor_is_the_power_of_the_noise(noise, lead_in, padding):
    floor = noise_floor(stretch_powers(decays(noise, lead_in, padding)))
    np.testing.assert_allclose(10 * np.log10(floor / noise**2), 0, atol=1)


def test_padding_is_no_noise_after_an_offset_is_taken_off_or_a_transform_has_rounded_it():
    responses = decays(0.01, 0, RATE)
    for changed in (responses - 1e-4, np.fft.irfft(np.fft.rfft(responses))):
        np.testing.assert_allclose(noise_floor(stretch_powers(changed)), 1e-4, rtol=0.2)


def test_the_floor_is_a_quantile_along_the_last_axis():
    powers = np.random.default_rng(0).random((2, 3, 17))
    padded = np.pad(powers, [(0, 0), (0, 0), (4, 30)])
    np.testing.assert_allclose(noise_floor(padded), np.quantile(powers, 1 / 6, axis=-1))


@pytest.mark.parametrize("powers", [[0.0], [0.0] * 9, [0, 1, 0.1, 0, 0, 0]])
def test_silence_and_a_lone_pulse_have_no_floor(powers):
    assert noise_floor(np.array(powers)) == 0


@lead_ins
@paddings
@pytest.mark.parametrize("noise_db", [-30, -60])
def test_the_decay_ends_where_it_is_as_loud_as_the_noise(noise_db, lead_in, padding):
    responses = decays(10 ** (noise_db / 20), lead_in, padding)
    powers = np.mean(responses.reshape(20, -1, 40) ** 2, (0, 2))
    assert (40 * decay_end(powers) - lead_in) / RATE == pytest.approx(
        -noise_db / 60 * T60, abs=0.01
    )


@lead_ins
@paddings
@pytest.mark.parametrize("noise", [0, 0.01, 0.25])
def test_a_response_starts_at_its_pulse_even_if_the_noise_is_within_20_db(noise, lead_in, padding):
    np.testing.assert_array_equal(start_samples(decays(noise, lead_in, padding), RATE), lead_in)


@pytest.mark.parametrize(("ahead", "level"), [(0.07, 0.2), (0.15, 0.35), (0.5, 0.9)])
def test_an_echo_ahead_of_the_response_is_found_and_is_not_its_start(ahead, level):
    responses, lead = decays(1e-3, RATE, 0), round(ahead * RATE)
    floor = noise_floor(stretch_powers(responses))
    assert not echoes(responses, floor, np.full(20, RATE), RATE)[1].any()
    echo = level * np.roll(responses, -lead, 1)
    np.testing.assert_array_equal(start_samples(responses + echo, RATE), RATE)
    leads, energies = echoes(responses + echo, floor, np.full(20, RATE), RATE)
    np.testing.assert_array_equal(leads, lead)
    np.testing.assert_allclose(energies, np.sum(echo**2, 1), rtol=0.2)


def test_a_faint_direct_sound_shortly_before_the_peak_is_the_start():
    responses = decays(1e-3, 3000, 0)
    responses[:, 3000 - 300] = 0.7
    np.testing.assert_array_equal(start_samples(responses, RATE), 2700)


def test_padding_is_told_from_the_silence_round_clean_pulses():
    padded = np.pad(decays(0.01, 0, 0), [(0, 0), (700, 20 * RATE)])[:2]
    padded[1, 9000:] = 0
    np.testing.assert_array_equal(recorded(padded), [[700, 700], [700 + RATE, 9000]])
    pulses = np.zeros((1, 4000))
    pulses[0, [100, 700, 1500]] = 1
    np.testing.assert_array_equal(recorded(pulses), [[0], [4000]])


@pytest.mark.parametrize("width", [1.25, 4.0])
def test_a_pulse_is_timed_between_samples_ahead_of_a_stronger_reflection(width):
    times = 300 + np.arange(10) / 10
    lags = (np.arange(2000) - times[:, None]) / width
    responses = -np.sinc(lags) + 2.5 * np.sinc(lags - 200)
    responses += np.random.default_rng(0).normal(0, 1e-3, responses.shape)
    np.testing.assert_allclose(pulse_widths(responses), width, rtol=0.15)
    found, _ = pulse_times(responses, noise_floor(stretch_powers(responses)), width, RATE)
    np.testing.assert_allclose(found, times, atol=0.05 * width)


def test_noise_and_silence_have_no_pulse():
    responses = np.random.default_rng(0).normal(size=(9, 4000)) * np.arange(9)[:, None]
    found, _ = pulse_times(responses, noise_floor(stretch_powers(responses)), 1.0, RATE)
    assert np.isnan(found).all()


def test_the_first_tall_peak_comes_after_side_lobes_and_before_the_highest():
    magnitudes = np.array([[0, 0.2, 0, 0.5, 0.1, 1, 0], [0, 1, 2, 3, 4, 5, 6]])
    assert list(first_peaks(magnitudes)) == [3, 0]
