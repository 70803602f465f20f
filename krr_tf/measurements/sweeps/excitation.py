"""The signal that was played: the band that it covers, its pace and its inverse."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft, rfftfreq
from scipy.ndimage import maximum_filter1d
from scipy.signal import correlate, resample

from krr_tf.errors import KrrError
from krr_tf.measurements.placement import REACH

_STEPS = 48  # an octave, at which the smoothed spectrum is held
_NOTCH = 1e-5  # of the smoothed power: where noise dips deeper, 1e-5 of its energy is given up


class Excitation(NamedTuple):
    """One playing of it, without the silence around it, at the sample rate of the recordings."""

    name: str
    signal: np.ndarray  # [S]
    rate: float  # Hz
    delay: int  # samples of silence before it, in its file
    band: tuple[float, float]  # Hz
    frequencies: np.ndarray  # [n], Hz, and
    powers: np.ndarray  # [n], the smoothed squared spectrum there
    octave: float | None  # samples in which an exponential sweep doubles its frequency


def excitation_of(name: str, samples: np.ndarray, rate: float, wanted_rate: float) -> Excitation:
    """From the `samples` [T] of the file `name`, which has `rate`."""
    energy = np.cumsum(np.abs(rfft(samples - samples.mean())) ** 2)
    low, high = np.searchsorted(energy, energy[-1] * np.array([0.05, 0.95])) * rate / len(samples)
    if high < 1.1 * low:
        raise KrrError(f"{name} is a tone of {high:.0f} Hz. A sweep or a noise is needed.")
    samples = _first_playing(samples, rate)
    kept = at_rate(samples, rate, wanted_rate)
    if np.mean(kept**2) < 1e-4 * np.mean(samples**2):
        raise KrrError(f"{name} lies above the {wanted_rate / 2:g} Hz that the takes can hold.")
    span = trimmed(kept)
    signal = kept[span]
    if len(signal) < 64:
        raise KrrError(f"{name} sounds for only {len(signal)} samples, so it is no sweep or noise.")
    size = 2 * next_fast_len(len(signal), real=True)
    spectrum, hertz = rfft(signal, size), rfftfreq(size, 1 / wanted_rate)
    frequencies, powers = _smoothed(hertz, np.abs(spectrum) ** 2, wanted_rate / len(signal))
    band, octave = _band(frequencies, powers), _octave(signal, spectrum, hertz)
    return Excitation(name, signal, wanted_rate, span.start, band, frequencies, powers, octave)


def at_rate(samples: np.ndarray, rate: float, wanted_rate: float) -> np.ndarray:
    if rate == wanted_rate:
        return samples
    ratio = Fraction(wanted_rate / rate).limit_denominator(2**16)
    blocks = 2 * (len(samples) // ratio.denominator + 1)  # half is padding, against wrapping
    padded = np.pad(samples, (0, blocks * ratio.denominator - len(samples)))
    return resample(padded, blocks * ratio.numerator)[: int(len(samples) * ratio) + 1]


def inverse(played: Excitation, size: int) -> np.ndarray:
    """conj(X) / (|X|^2 + e) at the bins of a real FFT of `size`, with X the spectrum `played`.

    Within the band e is too small to matter. Across either edge it rises to the power at that edge,
    so that neither noise nor harmonics are raised where the spectrum falls away.
    """
    spectrum, hertz = rfft(played.signal, size), rfftfreq(size, 1 / played.rate)
    share = np.full(len(hertz), _NOTCH)
    for edge, outwards in zip(played.band, (-1, 1), strict=True):
        if 0 < edge < played.frequencies[-1]:
            # An edge is known to 4%. At a low one, so short a rise would ring for long.
            half = np.clip(10.0, 0.04 * edge, 0.25 * edge)
            share += np.clip(0.5 + outwards * (hertz - edge) / (2 * half), 0, 1) ** 2
    floor = share * np.interp(hertz.clip(*played.band), played.frequencies, played.powers)
    return spectrum.conj() / (np.abs(spectrum) ** 2 + floor)


def trimmed(samples: np.ndarray) -> slice:
    """All but a millionth of the energy at either end, which leaves out dither too."""
    energy = np.cumsum(samples**2)
    start, last = np.searchsorted(energy, energy[-1] * np.array([1e-6, 1 - 1e-6]))
    return slice(int(start), int(last) + 1)


def _first_playing(samples: np.ndarray, rate: float) -> np.ndarray:
    """A file of repeats has a comb for its spectrum, and no inverse. Takes keep their repeats."""
    span, shortest = trimmed(samples), round(REACH * rate) + 1
    signal = samples[span]
    if len(signal) <= shortest:
        return samples
    period = shortest + correlate(signal, signal)[len(signal) - 1 + shortest :].argmax()
    change, energy = np.sum((signal[period:] - signal[:-period]) ** 2), signal @ signal
    if change > 1e-3 * energy or np.sum(signal[period:] ** 2) < energy / 3:
        return samples
    return samples[: span.stop - (len(signal) - 1) // period * period]


def _smoothed(
    hertz: np.ndarray, powers: np.ndarray, resolution: float
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies [n] in equal ratios, and the mean of `powers` within 2% of each.

    A mean takes in at least twelve independent values, `resolution` Hz apart, as noise needs.
    """
    count = int(_STEPS * np.log2(hertz[-1] / resolution)) + 1
    centres = hertz[-1] * 2.0 ** (np.arange(1 - count, 1) / _STEPS)
    half = np.maximum(0.02 * centres, 6 * resolution)
    start, stop = np.searchsorted(hertz, [centres - half, centres + half])
    return centres, np.array([powers[a:b].mean() for a, b in zip(start, stop, strict=True)])


def _band(frequencies: np.ndarray, powers: np.ndarray) -> tuple[float, float]:
    """From the middle 99% of the energy out to where the spectrum breaks off.

    That is where it is 10 dB below its highest within an octave, which no emphasis is, or where a
    gentle slope has come down by 40 dB, reckoned midway between white and pink.
    """
    energy, tilted = np.cumsum(powers * frequencies), powers * np.sqrt(frequencies)
    first, last = np.searchsorted(energy, energy[-1] * np.array([0.005, 0.995]))
    weak = powers < maximum_filter1d(powers, 2 * _STEPS + 1) / 10
    gaps = np.flatnonzero(weak | (tilted < 1e-4 * tilted.max()))
    low = frequencies[gaps[gaps < first] + 1].max(initial=0)
    return float(low), float(frequencies[gaps[gaps > last] - 1].min(initial=frequencies[-1]))


def _octave(signal: np.ndarray, spectrum: np.ndarray, hertz: np.ndarray) -> float | None:
    """The slope of the group delay against log2(frequency), if it is a rising straight line.

    A linear sweep misses that line by 14% of its length, and noise by far more.
    """
    timed = rfft(np.arange(len(signal)) * signal, 2 * len(hertz) - 2)[1:]
    weights = np.abs(spectrum[1:]).clip(1e-300)
    delays, octaves = np.real(timed / weights * spectrum[1:].conj()) / weights, np.log2(hertz[1:])
    line = np.polyfit(octaves, delays, 1, w=weights)
    miss = np.linalg.norm(weights * (delays - np.polyval(line, octaves))) / np.linalg.norm(weights)
    return float(line[0]) if line[0] > 0 and miss < 0.07 * len(signal) else None
