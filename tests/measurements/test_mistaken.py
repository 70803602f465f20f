"""Data that is not what it is given as. The quantity that is wrong takes the blame."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import chirp, fftconvolve

from krr_tf import KrrError, KrrWarning, TransferFunctions, select, simulate
from krr_tf.fitting.request import request_of
from krr_tf.measurements.checks.diagnosis import diagnose, resolvable_frequency

NO_TEST = {"test_sources": 1, "test_receivers": 1, "max_order": 5}


@pytest.fixture(scope="module")
def responses():
    return simulate(rir=True, duration=0.1, sources=5, receivers=6, snr=40, **NO_TEST)[0]


@pytest.fixture(scope="module")
def spectra():
    return simulate(sources=16, receivers=16, **NO_TEST)[0]


def warnings_of(data, **changes):
    changed = replace(data, **changes)
    return diagnose(changed, changed.sound_speed).warnings


def request(data, duration=None, max_frequency=None):
    return request_of(data, None, max_frequency, None, None, None, duration)


@pytest.mark.parametrize("silence", [0, 6000])
@pytest.mark.parametrize("kind", ["logarithmic", "linear", "falling", "noise"])
def test_recordings_that_were_never_deconvolved(responses, kind, silence):
    time = np.arange(4000) / 4000
    if kind == "noise":
        played = np.random.default_rng(0).choice([-1.0, 1.0], len(time))
    else:
        played = chirp(time, 1800, 1, 40) if kind == "falling" else chirp(time, 40, 1, 1800, kind)
    heard = fftconvolve(responses.rir, np.pad(played, silence)[None, None], axes=2)
    (warning,) = warnings_of(responses, rir=heard)
    assert "may not be impulse responses" in warning and "--sweep FILE" in warning


@pytest.mark.parametrize(
    ("change", "blame"),
    [
        ({"sample_rate": 4}, "in kHz, for a rate of 4000 Hz"),
        ({"sample_rate": 1 / 4000}, "time between samples"),
        ({"sound_speed": 34300}, "cm/s"),
        ({"sound_speed": 1125}, "ft/s"),
        ({"sound_speed": 0.343}, "km/s"),
        ({"sound_speed": 21}, "temperature"),
    ],
)
def test_a_number_in_the_wrong_unit(responses, change, blame):
    (warning,) = warnings_of(responses, **change)
    assert blame in warning and "positions" not in warning


@pytest.mark.parametrize(
    ("field", "mistake", "blame"),
    [
        ("atf", np.abs, "magnitudes"),
        ("atf", np.real, "real parts"),
        ("atf", lambda x: 20 * np.log10(np.abs(x)), "hold levels in decibels"),
        ("atf", lambda x: np.abs(x) + 1j * np.angle(x, deg=True), "are angles"),
        ("frequencies", lambda x: x / 1000, "kHz"),
        ("frequencies", lambda x: 2 * np.pi * x, "rad/s"),
        ("sound_speed", lambda x: 1000 * x, "mm/s"),
    ],
)
def test_transfer_functions_that_are_something_else(spectra, field, mistake, blame):
    (warning,) = warnings_of(spectra, **{field: mistake(getattr(spectra, field))})
    assert blame in warning


@pytest.mark.parametrize("known", [True, False])
def test_a_duration_that_ends_before_the_sound(responses, known):
    lead = np.random.default_rng(0).normal(0, 1e-4, (5, 6, 2000))
    late = replace(responses, rir=np.dstack([lead, responses.rir]), sources_known=known)
    with pytest.raises(KrrError, match=r"arrives after 0\.50\d* s.*--duration 0\.55"):
        request(late, 0.05)
    assert "of it is kept" in request(late, 0.56).notes[-1]
    assert not any("--duration" in note for note in request(responses, 0.05).notes)


def test_a_limit_in_kilohertz(responses):
    with pytest.warns(KrrWarning, match="--max-frequency is in hertz"):
        request(responses, max_frequency=1.5)


def test_channels_at_one_position_must_be_repeats(responses, spectra):
    twice = select(responses, None, [0, 1, 2, 3, 4, 5, 0])
    noisy = twice.rir + np.random.default_rng(0).normal(0, twice.rir.std() / 5, twice.rir.shape)
    assert warnings_of(twice, rir=noisy) == ()
    assert len(request(replace(twice, rir=noisy)).data.receivers) == 7
    for data in (responses, spectra):
        stacked = replace(data, receivers=data.receivers[np.arange(len(data.receivers)) // 2 * 2])
        assert "not repeats" in warnings_of(stacked)[0]
        with pytest.raises(KrrError, match="receivers 0 and 1 are all at"):
            request(stacked)


@pytest.mark.parametrize("scatter", [1e-3, 2e-3])
def test_tracked_positions_in_memory_are_warned_of_and_keep_the_limit(spectra, scatter):
    exact = select(spectra, range(5), range(6))
    rows, columns = np.indices((5, 6)).reshape(2, -1)
    noise = np.random.default_rng(0).normal(0, scatter, (2, 30, 3))
    atf = np.full((16, 30, 30), np.nan, complex)
    atf[:, range(30), range(30)] = exact.atf[:, rows, columns]
    places = exact.sources[rows] + noise[0], exact.receivers[columns] + noise[1]
    tracked = TransferFunctions(*places, exact.frequencies, atf, 343)
    of_receivers, of_sources = warnings_of(tracked)
    assert "only 6 places" in of_receivers and "only 5 places" in of_sources
    limit = resolvable_frequency(exact, 343)
    assert resolvable_frequency(tracked, 343) == pytest.approx(limit, rel=0.05)


@pytest.mark.parametrize("step", [0.002, 0.005, 0.01])
def test_a_fine_scan_is_no_scatter(step):
    scan = step * np.mgrid[:8, :8, :1].reshape(3, -1).T
    data = TransferFunctions([[2, 0, 0]], scan, [0], np.ones((1, 1, 64)), 343)
    assert warnings_of(data) == ()
    assert resolvable_frequency(data, 343) == pytest.approx(343 / 2 / step)
