"""Known tones are added to decaying noise, and to measured rooms."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.rigs import draw_rig
from krr_tf import ImpulseResponses, read_data
from krr_tf.measurements.checks.diagnosis import diagnose
from krr_tf.measurements.spectra import truncated
from krr_tf.measurements.tones import without_tones
from tests.rooms import difference_db, small_grid

RATE = 4000
TIMES = np.arange(2 * RATE) / RATE
pytestmark = pytest.mark.filterwarnings("error")


def room(length=1600):
    sound, noise = np.random.default_rng(0).normal(size=(2, 4, 6, length))
    rir = sound * 10 ** (-3 * TIMES[:length] / 0.3) + 2e-3 * noise
    return ImpulseResponses(*small_grid(4, 6), RATE, rir, sources_known=False)


def tones(hertz, length, shape, wander=0.0):
    rng = np.random.default_rng(1)
    times = TIMES[:length] * (1 + wander * rng.normal(size=shape))
    return sum(np.sin(2 * np.pi * f * times + rng.uniform(0, 7, shape)) for f in hertz)


@pytest.mark.parametrize(
    ("hertz", "level", "shape", "length", "wander", "named"),
    [
        ([50, 150, 250], 0.005, (4, 1, 1), 1600, 0, "tones at 50, 150 and 250 Hz"),
        ([60, 120], 0.3, (4, 6, 1), 1600, 0, "tones at 60 and 120 Hz"),
        ([437.3], 0.005, (1, 6, 1), 1600, 0, "tone at 437 Hz"),
        ([50, 150], 0.01, (4, 1, 1), 8000, 5e-4, "tones at 50 and 150 Hz"),
    ],
    ids=["hum", "louder than the room", "a fan", "a mains that wanders"],
)
@pytest.mark.parametrize("padding", [0, 5000])
def test_tones_are_named_and_taken_out(hertz, level, shape, length, wander, named, padding):
    clean = room(length)
    added = level * tones(hertz, length, shape, wander) + 0 * clean.rir
    data = replace(clean, rir=np.pad(clean.rir + added, [(0, 0), (0, 0), (0, padding)]))
    found = diagnose(data, 343)
    assert named in found.notes[-1] and found.warnings == ()
    rir = without_tones(data, found.tones).rir[:]
    assert difference_db(data.rir[..., :length] - rir[..., :length], added) < -20
    assert not rir[..., length:].any()


def test_one_humming_channel_is_found_and_a_missing_pair_stays_missing():
    clean = room()
    rir = clean.rir.copy()
    rir[:, 4] += 0.02 * tones([50], 1600, (4, 1))
    rir[0, 0] = np.nan
    data = replace(clean, rir=rir)
    rir = without_tones(data, diagnose(data, 343).tones).rir[:]
    assert np.isnan(rir[0, 0]).all() and difference_db(rir[1:], clean.rir[1:]) < -55


def test_hum_under_the_noise_is_found():
    clean = room()
    data = replace(clean, rir=clean.rir + 8e-4 * tones([50], 1600, (4, 6, 1)))
    assert diagnose(data, 343).tones.frequencies == pytest.approx([50], abs=0.1)
    assert diagnose(clean, 343).tones is None


def test_a_slowly_decaying_mode_is_no_tone():
    clean = room()
    mode = 0.1 * tones([50], 1600, (4, 6, 1)) * 10 ** (-3 * TIMES[:1600] / 2.0)
    assert diagnose(replace(clean, rir=clean.rir + mode), 343).tones is None


def test_a_low_mode_that_outlasts_the_response_is_told_from_a_machine_by_its_phase():
    clean, signs = room(), np.random.default_rng(2).choice([-1, 1], (4, 6, 1))
    mode = 0.02 * signs * np.sin(2 * np.pi * 28 * TIMES[:1600])
    assert diagnose(replace(clean, rir=clean.rir + mode), 343).tones is None
    machine = 0.02 * tones([28], 1600, (4, 1, 1))
    found = diagnose(replace(clean, rir=clean.rir + machine), 343).tones
    assert found.frequencies == pytest.approx([28], abs=0.3)


def test_positive_pulses_that_were_not_high_passed_leave_no_low_tone():
    rng, decay = np.random.default_rng(0), 10 ** (-6 * TIMES[:1600]) * (np.arange(1600) < 300)
    rir = rng.exponential(size=(4, 6, 1600)) * decay + 1e-4 * rng.normal(size=(4, 6, 1600))
    assert diagnose(replace(room(), rir=rir), 343).tones is None


def test_a_mode_at_a_harmonic_of_the_mains_is_no_hum():
    rig = draw_rig(0, 64)  # a compact array, whose responses end within their decay
    assert diagnose(rig.measured(rig.snr), 343).tones is None


@pytest.mark.parametrize("name", ["measured/ring", "measured/classroom", "rooms/bass"])
def test_the_modes_of_real_rooms_are_no_tones_wherever_they_are_cut(shared, name):
    data = read_data(max((shared / name).glob("*.npz")))
    for share in (0.1, 0.25, 0.5, 1):
        cut = truncated(data, share * data.rir.shape[2] / data.sample_rate)
        assert diagnose(cut, 343).tones is None
