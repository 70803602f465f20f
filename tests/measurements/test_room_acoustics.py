import numpy as np
import pyfar
import pyrato
import pytest

from krr_tf.measurements.room_acoustics import (
    ends_of,
    energies_of,
    in_octave,
    octaves_of,
    parameters_of,
)

RATE, CENTRES = 16000, np.array([500.0, 1000.0, 4000.0])


def decays(t60=0.6, count=6, direct=0.0):
    times = np.arange(RATE) / RATE
    rir = np.random.default_rng(0).normal(size=(count, RATE)) * 10 ** (-3 * times / t60)
    rir[:, 0] = direct or 3
    return rir


def test_the_parameters_are_those_of_pyrato():
    rir = decays()
    ours = parameters_of(rir, RATE, CENTRES, np.full(3, RATE))
    bands = pyfar.dsp.filter.fractional_octave_bands(
        pyfar.Signal(rir, RATE), 1, frequency_range=(500, 4000), order=4
    )
    bands = pyfar.Signal(bands.time[[0, 1, 3]], RATE)
    np.testing.assert_allclose(ours.level, 10 * np.log10(np.sum(bands.time**2, -1)), atol=0.1)
    curves = pyrato.edc.schroeder_integration(bands)
    curves = pyfar.TimeData(curves.time / curves.time[..., :1], curves.times)
    regression = pyrato.parameters.reverberation_time_linear_regression
    np.testing.assert_allclose(ours.t20, regression(curves, "T20"), rtol=0.02)
    np.testing.assert_allclose(ours.edt, regression(curves, "EDT"), rtol=0.04)
    # pyrato cuts after filtering, so the filters' delay moves a little early sound.
    assert np.abs(ours.c50 - pyrato.parameters.clarity(curves, 50))[1:].mean() < 0.3


def test_a_known_direct_sound_and_decay_are_found_after_any_latency():
    rir = np.pad(decays(count=40, direct=30), [(0, 0), (900, 0)])
    ours = parameters_of(rir, RATE, CENTRES, np.full(3, RATE))
    energies = 10 ** (-6 * np.arange(RATE) / RATE / 0.6)
    drr = 10 * np.log10((900 + energies[1:40].sum()) / energies[40:].sum())
    c50 = 10 * np.log10((900 + energies[1:800].sum()) / energies[800:].sum())
    np.testing.assert_allclose(ours.drr.mean(1), drr, atol=0.5)
    np.testing.assert_allclose(ours.c50.mean(1), c50, atol=0.5)
    np.testing.assert_allclose(ours.t20.mean(1), 0.6, rtol=0.03)


def test_the_decay_ends_in_the_noise_and_too_short_a_one_has_no_t20():
    rir = decays(t60=0.3)
    noise = np.random.default_rng(1).normal(size=rir.shape)
    ends = ends_of(rir + 0.01 * noise, RATE, CENTRES)
    np.testing.assert_allclose(ends / RATE, 0.2, atol=0.025)
    padded = np.pad(rir + 0.01 * noise, [(0, 0), (0, RATE)])
    np.testing.assert_array_equal(ends_of(padded, RATE, CENTRES), ends)
    assert np.isnan(parameters_of(rir, RATE, CENTRES, np.full(3, 1200)).t20).all()


@pytest.mark.parametrize(("rate", "last"), [(8000, 4000), (44100, 16000), (3000, 1000)])
def test_the_octaves_reach_as_far_as_the_responses(rate, last):
    assert octaves_of(rate)[-1] == last
    assert np.isfinite(in_octave(np.ones(99), last, rate)).all()


@pytest.mark.parametrize(("range_db", "given"), [(30, False), (40, True)])
def test_a_t20_needs_a_decay_that_starts_35_db_above_the_noise(range_db, given):
    rir = decays(t60=0.5)
    rir += 10 ** (-range_db / 20) * np.random.default_rng(1).normal(size=rir.shape)
    found = parameters_of(rir, RATE, CENTRES, ends_of(rir, RATE, CENTRES))
    assert (np.isfinite(found.t20) == given).all() and np.isfinite(found.edt).all()


def test_what_stands_before_and_after_a_response_changes_no_parameter():
    rng = np.random.default_rng(1)
    rir = decays(t60=0.3, direct=10) + 1e-3 * rng.normal(size=(6, RATE))
    lead_in = 1e-3 * rng.normal(size=(6, RATE))
    lead_in[:, -4000:] += 0.25 * rir[:, :4000]
    longer = np.hstack([lead_in, rir, np.zeros((6, 3 * RATE))])
    plain, found = (
        parameters_of(x, RATE, CENTRES, ends_of(x, RATE, CENTRES)) for x in (rir, longer)
    )
    np.testing.assert_allclose(found, plain, rtol=0.01, atol=0.005)


def test_the_energies_are_those_of_the_filtered_responses():
    rir = decays(t60=0.3)
    filtered = [np.sum(in_octave(rir, centre, RATE) ** 2) for centre in CENTRES]
    np.testing.assert_allclose(energies_of(rir, RATE, CENTRES), filtered, rtol=1e-6)
