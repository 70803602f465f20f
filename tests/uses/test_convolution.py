import numpy as np
import pytest
from scipy.signal import convolve, get_window

from krr_tf.uses.convolution import convolved
from krr_tf.uses.schedule import STILL, Movement, Schedule, schedule_of
from tests.rooms import difference_db

RNG = np.random.default_rng(0)
DRY, RESPONSES = RNG.standard_normal(3001), RNG.standard_normal((2, 90))


def render(dry, dry_rate, responses_at, response_rate, moving):
    schedule = moving or STILL
    blocks = convolved([dry], dry_rate, responses_at(schedule.times), response_rate, schedule)
    return np.concatenate(list(blocks))


def constant(responses):
    return lambda times: np.broadcast_to(responses, (len(times), *responses.shape))


def along(times, phases, duration):
    return schedule_of([Movement(np.array(times, float), np.c_[phases].astype(float))], duration)


def waves(times, phases):
    """Responses whose 24 taps are plane waves from all directions, at a point that moves."""
    cosines, offsets = np.linspace(-1, 1, 24), np.arange(24) ** 2
    return lambda at: np.cos(np.outer(np.interp(at, times, phases), cosines) + offsets)[:, None]


def test_a_fixed_position_is_a_convolution_with_its_tail():
    truth = np.stack([convolve(DRY, response, method="direct") for response in RESPONSES], axis=1)
    np.testing.assert_allclose(
        render(DRY, 8000, constant(RESPONSES), 8000, False), truth, atol=1e-11
    )


@pytest.mark.parametrize("length", [1, 160, 161, 3001])
@pytest.mark.parametrize("response_rate", [8000, 3000])
def test_responses_that_do_not_change_equal_a_fixed_one(length, response_rate):
    arguments = (DRY[:length], 8000, constant(RESPONSES), response_rate)
    moving = along([0, 0.1, 0.2], [0, 1, 30], length / 8000)
    np.testing.assert_allclose(render(*arguments, moving), render(*arguments, False), atol=1e-11)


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
    moving = along([0, 2], [0, 100], 2)
    wet = render(tone, rate, receding, rate, moving)[rate // 2 : rate // 2 + rate, 0]
    power = np.abs(np.fft.rfft(wet * get_window("blackmanharris", rate))) ** 2
    assert power.argmax() == round(500 / (1 + speed))
    assert power[np.abs(np.arange(len(power)) - 500) > 300].sum() < 1e-7 * power.sum()


TRACKED = np.linspace(0, 4, 401)
PATHS = {  # seconds, radians, and the most responses that they may take
    "slow": ([0, 4], [0, 3], 50),
    "fast": ([0, 4], [0, 1800], 1800),
    "longer than the sound": ([-1, 5], [0, 300], 210),
    "one quick turn": ([0, 2, 2.1, 4], [0, 0, 13, 13], 30),
    "a quick turn in a drift": ([0, 2, 2.1, 4], [0, 5, 18, 23], 110),
    "starts and stops": ([0.3, 1.3, 2, 2.05, 3, 3.7], [0, 10, 10, 30, 30, 22], 90),
    "tracked": (TRACKED, 5 * np.sin(2 * TRACKED) + np.interp(TRACKED, [2, 2.1], [0, 13]), 120),
}


@pytest.mark.parametrize("name", PATHS)
def test_each_sample_passes_through_the_response_of_its_own_time(name):
    times, phases, most = PATHS[name]
    dry, responses_at = np.random.default_rng(1).normal(size=16000), waves(times, phases)
    truth = np.zeros(len(dry) + 23)
    for start, response in enumerate(responses_at(np.arange(len(dry)) / 4000)):
        truth[start : start + 24] += dry[start] * response[0]
    schedule = along(times, phases, 4)
    wet = render(dry, 4000, responses_at, 4000, schedule)[:, 0]
    assert difference_db(wet, truth) < -50 and len(schedule.times) <= most
    # Nor is it worse than with the hop of the quickest moment throughout, but for chance.
    hop = min(np.pi / 3 / np.max(np.abs(np.diff(phases)) / np.diff(times)), 0.1)
    hops = np.arange(4 / hop + 1)
    even = Schedule(hop * hops, np.r_[-np.inf, hops[1:], np.inf], lambda at: at / hop)
    evenly = render(dry, 4000, responses_at, 4000, even)[:, 0]
    assert difference_db(wet, truth) < difference_db(evenly, truth) + 1
    assert np.abs(wet - truth).max() < 0.02 * np.abs(truth).max()  # no click


@pytest.mark.parametrize("lasting", [1e-6, 0.1])
def test_a_stop_costs_one_response_and_is_exact(lasting):
    times, phases = [2, 2 + lasting], [0, 13]
    short, long = (along(times, phases, duration) for duration in (3, 600))
    assert np.array_equal(short.times, long.times) and long.hops_at(600) < 6100
    responses_at = waves(times, phases)
    wet = render(DRY, 1000, responses_at, 1000, short)[:, 0]
    before, after = (convolve(DRY, x[0]) for x in responses_at([0, 3]))
    np.testing.assert_allclose(wet[:1950], before[:1950], atol=1e-11)
    np.testing.assert_allclose(wet[2200:], after[2200:], atol=1e-11)


@pytest.mark.parametrize("size", [1, 37, 1000, 3000])
@pytest.mark.parametrize("response_rate", [1000, 300, 4000])
def test_the_size_of_the_blocks_changes_nothing(size, response_rate):
    path = [0.3, 1.3, 2, 2.05], [0, 10, 10, 30]
    schedule, responses_at = along(*path, 3.001), waves(*path)
    dry = np.split(DRY, range(size, len(DRY), size))
    blocks = convolved(dry, 1000, responses_at(schedule.times), response_rate, schedule)
    whole = render(DRY, 1000, responses_at, response_rate, schedule)
    np.testing.assert_allclose(np.concatenate(list(blocks)), whole, atol=1e-11)
