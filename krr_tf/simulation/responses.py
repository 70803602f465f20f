"""Band-limited impulse responses from image sources."""

import numpy as np
from scipy.fft import irfft, next_fast_len

from krr_tf.simulation.devices import Devices, heard_field
from krr_tf.simulation.images import ImageFamily, image_field

FLAT_SHARE = 0.8  # of the Nyquist frequency
HIGH_PASS_POLE = 35.0  # Hz; the level is 3 dB down near 11 Hz

_RINGING = 64  # samples for which the low-pass is felt on either side of an arrival
_SETTLING = 0.1  # s for the high-pass to die away
_BLOCK = 1 << 24  # spectral values at a time


def passband(frequencies: np.ndarray, sample_rate: float) -> np.ndarray:
    """The complex gain [F] that simulated responses carry at `frequencies` [F] up to Nyquist.

    At the top it is a raised cosine with no delay. At the bottom it removes the static pressure
    that image sources pile up and loudspeakers do not. That causal high-pass is one minus a
    low-pass, so its phase as well as its level returns to flat as f^-4.
    """
    x = 1j * frequencies / HIGH_PASS_POLE
    high_pass = 1 - (1 + 5 * x) / (1 + x) ** 5
    fall = np.clip((2 * frequencies / sample_rate - FLAT_SHARE) / (1 - FLAT_SHARE), 0, 1)
    return high_pass * np.cos(np.pi / 2 * fall) ** 2


def longest_path(samples: int, sample_rate: float, sound_speed: float) -> float:
    """The length in metres of the longest path that touches a response of so many `samples`."""
    return sound_speed * (samples + _RINGING) / sample_rate


def image_responses(
    families: list[ImageFamily],
    samples: int,
    sample_rate: float,
    sound_speed: float,
    sources: np.ndarray,
    receivers: np.ndarray,
    devices: Devices | None = None,
) -> np.ndarray:
    """Responses [N, samples], float32, from each of `sources` [N, 3] to its row of `receivers`.

    With `devices` they are [L, M C, samples], between all of them.
    """
    lengths = [np.linalg.norm(side, axis=1) for side in (sources, receivers)]
    extent = sum(map(max, lengths)) if devices else np.add(*lengths).max()
    last = extent + max(np.linalg.norm(family.shifts, axis=1).max() for family in families)
    # One period holds the last arrival and the filters' ringing, so nothing wraps around.
    span = max(samples, (last / sound_speed + _SETTLING) * sample_rate) + 2 * _RINGING
    period = next_fast_len(int(span), real=True)
    frequencies = np.fft.rfftfreq(period, 1 / sample_rate)
    wavenumbers = 2 * np.pi * frequencies[1:] / sound_speed
    gain = passband(frequencies, sample_rate).astype(np.complex64)

    if devices:
        spectra = heard_field(families, wavenumbers, sources, receivers, devices)
        return irfft(np.pad(spectra, [(0, 0), (0, 0), (1, 0)]) * gain, period)[..., :samples]
    responses = np.empty((len(sources), samples), np.float32)
    step = max(1, _BLOCK // len(frequencies))
    for start in range(0, len(sources), step):
        some = slice(start, start + step)
        spectrum = image_field(families, wavenumbers, sources[some], receivers[some])
        spectrum = np.pad(spectrum, [(0, 0), (1, 0)])
        spectrum *= gain
        responses[some] = irfft(spectrum, period)[:, :samples]
    return responses
