import numpy as np
import pytest
from scipy.signal import convolve, get_window

from krr_tf.errors import KrrError
from krr_tf.uses.convolution import render

RNG = np.random.default_rng(0)
DRY, RESPONSES = RNG.standard_normal(3001), RNG.standard_normal((2, 90))


def constant(responses):
    return lambda times: np.broadcast_to(responses, (len(times), *responses.shape))


def test_a_fixed_position_is_a_convolution_with_its_tail():
    truth = np.stack([convolve(DRY, response, method="direct") for response in RESPONSES], axis=1)
    np.testing.assert_allclose(
        render(DRY, 8000, constant(RESPONSES), 8000, False), truth, atol=1e-11
    )


@pytest.mark.parametrize("length", [1, 160, 161, 3001])
@pytest.mark.parametrize("response_rate", [8000, 3000])
def test_a_path_that_stands_still_equals_a_fixed_position(length, response_rate):
    arguments = (DRY[:length], 8000, constant(RESPONSES), response_rate)
    np.testing.assert_allclose(
        render(*arguments, True, 0.02), render(*arguments, False), atol=1e-11
    )


@pytest.mark.parametrize(
    ("dry_rate", "response_rate"), [(44100, 4000), (8000, 48000), (8000, 4000)]
)
def test_resampling_keeps_the_gain_and_phase_of_a_tone(dry_rate, response_rate):
    tone = 2j * np.pi * 1500 * np.arange(dry_rate // 4) / dry_rate
    wet = render(np.exp(tone).real, dry_rate, constant(RESPONSES), response_rate, False)
    assert len(wet) == len(tone) - 1 + np.ceil(90 * dry_rate / response_rate)
    gains = RESPONSES @ np.exp(-2j * np.pi * 1500 * np.arange(90) / response_rate)
    steady = slice(len(tone) // 4, len(tone) // 2)
    np.testing.assert_allclose(wet[steady], np.outer(np.exp(tone), gains).real[steady], atol=2e-3)


def test_a_moving_tone_is_shifted_and_has_no_clicks():
    rate, speed = 8000, 2.0 / 343  # of the source, as a share of the speed of sound

    def receding(times):
        lag = np.arange(200) - (40 + speed * times * rate)[:, None, None]
        return np.sinc(lag) * np.exp(-((lag / 8) ** 2))

    tone = np.sin(2 * np.pi * 500 * np.arange(2 * rate) / rate)
    wet = render(tone, rate, receding, rate, True, 0.02)[rate // 2 : rate // 2 + rate, 0]
    power = np.abs(np.fft.rfft(wet * get_window("blackmanharris", rate))) ** 2
    assert power.argmax() == round(500 / (1 + speed))
    assert power[np.abs(np.arange(len(power)) - 500) > 300].sum() < 1e-7 * power.sum()


def test_a_response_that_changes_at_a_sixth_of_the_hops_rate_is_followed():
    def swinging(times):
        return np.cos(2 * np.pi * times / 0.06)[:, None, None]

    wet = render(np.ones(1201), 1000, swinging, 1000, True, 0.01)[:, 0]
    np.testing.assert_allclose(wet[30:-30], swinging(np.arange(30, 1171) / 1000).ravel(), atol=2e-3)


def test_responses_are_asked_for_at_every_hop():
    calls = []

    def responses_at(times):
        calls.append(times)
        return constant(RESPONSES)(times)

    render(DRY, 1000, responses_at, 1000, True, 0.01)
    np.testing.assert_allclose(np.concatenate(calls), np.linspace(0, 3, 301))


@pytest.mark.parametrize(
    ("dry", "hop", "cause"),
    [
        ([], 0.02, "one channel"),
        ([[1, 2]], 0.02, "one channel"),
        ([np.nan], 0.02, "NaN"),
        ([1], 0, "hop"),
    ],
)
def test_bad_input_is_refused(dry, hop, cause):
    with pytest.raises(KrrError, match=cause):
        render(dry, 8000, constant(RESPONSES), 8000, True, hop)
