"""Values that are not what they are given as. The geometry must not take the blame for them."""

import numpy as np

from krr_tf.measurements.checks.onsets import Survey

_AIR, _WATER = (280.0, 420.0), (1400.0, 1600.0)  # m/s
_SPEED_UNITS = {"km/s": 1e3, "ft/s": 0.3048, "km/h": 1 / 3.6, "cm/s": 1e-2, "mm/s": 1e-3}
_RATES = (400.0, 4e6)  # Hz: 384 kHz written in kilohertz is below the first
_BASS = 100.0, 20.0  # Hz and s: a rate in kHz would make a response of 20 ms last that long
_LEAST_VALUES = 8
_STEADY_SECONDS = 0.2  # the start of a long decay can look steady for less


def speed_warning(sound_speed: float) -> str | None:
    """A warning if `sound_speed` is that of neither air nor water in m/s."""
    if any(low <= sound_speed <= high for low, high in (_AIR, _WATER)):
        return None
    units = [unit for unit, factor in _SPEED_UNITS.items() if 315 < sound_speed * factor < 365]
    guess = f" It may be in {' or '.join(units)}." if units else ""
    if not units and sound_speed < 110:
        guess = " It may be a temperature, which --temperature takes."
    return (
        f"the sound speed, {sound_speed:g}, is not that of air in m/s, about 343.{guess} Correct "
        "sound_speed in the data, or give --sound-speed."
    )


def rate_warning(sample_rate: float, samples: int) -> str | None:
    """A warning if `sample_rate` cannot be in hertz. A measurement of the bass has a low one."""
    bass = sample_rate >= _BASS[0] and samples <= _BASS[1] * sample_rate
    if (bass or sample_rate >= _RATES[0]) and sample_rate <= _RATES[1]:
        return None
    guess = ""
    if sample_rate < 1 / _RATES[0]:
        guess = f" It seems to be the time between samples, for a rate of {1 / sample_rate:g} Hz."
    elif 1 <= sample_rate < _RATES[0]:
        guess = f" It seems to be in kHz, for a rate of {1000 * sample_rate:g} Hz."
    return (
        f"the sample rate, {sample_rate:g} Hz, would make the responses last "
        f"{samples / sample_rate:.3g} s.{guess} Give sample_rate in hertz."
    )


def recording_warning(features: Survey, measured: np.ndarray, sample_rate: float) -> str | None:
    """A warning for recordings of a sweep or of noise that were never deconvolved."""
    steady = features.steady >= _STEADY_SECONDS * sample_rate
    sweeps = features.sweeping[measured].mean() > 0.5
    # A faint response that is buried in noise is steady too, so nearly all must be.
    if not sweeps and (features.sweeping | steady)[measured].mean() <= 0.75:
        return None
    return (
        "these may not be impulse responses: they have no pulse or decay, and "
        f"{'their pitch rises as in a sweep' if sweeps else 'their level stays steady'}. If they "
        "are recordings of a sweep or of noise, deconvolve them with the signal that was played. "
        "The option --sweep FILE does that, as does sweep=FILE in read_data."
    )


def phase_warning(atf: np.ndarray, frequencies: np.ndarray) -> str | None:
    """A warning if `atf` [F, L, M] holds levels, or levels and angles, for complex values."""
    chosen = np.flatnonzero(frequencies > 0)
    values = atf[chosen[:: 1 + len(chosen) // 64]]
    values = values[np.isfinite(values) & (values != 0)]
    if len(values) < _LEAST_VALUES:
        return None
    positive, widest = np.mean(values.real > 0), np.abs(values.imag).max()
    if widest == 0:
        found = "real parts alone, or levels in decibels"
        if positive == 1:
            found = "magnitudes, or levels in decibels"
        elif positive < 0.1:
            found = "levels in decibels"
        evidence = "it has no imaginary part, and so no phase"
    elif positive in (0, 1) and len(values) >= 4 * _LEAST_VALUES and _are_angles(values.imag):
        found, evidence = "magnitudes or decibels, with the phase", "its imaginary parts are angles"
    else:
        return None
    return (
        f"atf seems to hold {found}: {evidence}. Give the complex values, magnitude * "
        "exp(1j * phase), with the magnitude as a ratio and the phase in radians."
    )


def _are_angles(values: np.ndarray) -> bool:
    """Whether they fill a whole turn, in radians or in degrees, and no more."""
    return any(0.93 * turn < np.ptp(values) <= 1.000001 * turn for turn in (2 * np.pi, 360))
