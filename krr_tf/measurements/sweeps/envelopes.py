"""The course of the power in each octave. It shows whether signals are responses, and their end."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, next_fast_len, rfft
from scipy.ndimage import uniform_filter1d

from krr_tf.measurements.decay import noise_floor

_CELL, _SMOOTHING = 0.004, 0.05  # s
ROOM_FOR_NOISE = 1.25  # times its decay, for which a response is kept so that its noise shows
_NARROWEST = 40.0  # Hz: a narrower band rings for as long as a dry room does
_TOGETHER = 0.025  # s: more than a loudspeaker delays one octave against another


class Envelopes(NamedTuple):
    """Of signals that are taken to be periodic."""

    powers: np.ndarray  # [B, n], a hertz
    widths: np.ndarray  # [B], Hz
    step: float  # samples in each of the n cells
    rate: float  # Hz


def envelopes_of(signals: np.ndarray, rate: float, band: tuple[float, float]) -> Envelopes:
    """Summed over `signals` [C, T], in the octaves of `band`. The lowest octaves are joined."""
    (low, high), size = band, signals.shape[1]
    edges = high / 2.0 ** np.arange(16)[::-1]
    edges = np.array([low, *edges[edges >= low + min(_NARROWEST, (high - low) / 4)]])
    spectra, cells = rfft(signals), next_fast_len(int(size / rate / _CELL) + 1)
    powers = []
    for start, stop in pairwise(np.rint(edges * size / rate).astype(int)):
        part = spectra[:, start : max(stop, start + 1)]
        count = cells * next_fast_len(-(-part.shape[1] // cells))
        analytic = ifft(part * np.blackman(part.shape[1] + 2)[1:-1], count)
        power = np.sum(np.abs(analytic) ** 2, 0).reshape(cells, -1).mean(1)
        powers.append(power * count**2 / part.shape[1])
    return Envelopes(np.array(powers), np.diff(edges), size / cells, rate)


def first_strong(powers: np.ndarray) -> np.ndarray:
    """The first index [...] within 10 dB of the peak, which no distortion below 30% reaches."""
    return np.argmax(powers >= powers.max(-1, keepdims=True) / 10, -1)


def are_responses(envelopes: Envelopes) -> bool:
    """Whether the strong octaves rise 15 dB out of the rest of the time, and most do so together.

    Dividing by another sweep than was played leaves a chirp, and by another noise, noise.
    """
    powers, widths, step, rate = envelopes
    strong = powers.max(1) > 30 * np.quantile(powers, 0.75, axis=1)
    levels = powers.sum(1) * strong
    strong &= levels > levels.max() / 30
    if not strong.any():
        return False
    starts = first_strong(powers[strong]) * step / rate
    # The filter of a band that is W hertz wide rings for 2 / W seconds.
    apart = np.abs(starts - np.median(starts)) > _TOGETHER + 2 / widths[strong]
    # Under a sweep that is nearly the right one they differ little, but each more than the last.
    steps = np.diff(starts[2 / widths[strong] < _TOGETHER])
    in_turn = np.count_nonzero(steps) >= 3 and (steps.min() >= 0 or steps.max() <= 0)
    return bool(apart.mean() < 1 / 3 and not (in_turn and abs(steps.sum()) > _TOGETHER))


def last_sound(envelopes: Envelopes) -> np.ndarray:
    """The sample [B] by which each octave has had 99% of its energy."""
    energy = envelopes.powers.cumsum(1)
    return np.argmax(energy >= 0.99 * energy[:, -1:], 1) * envelopes.step


def decays(
    envelopes: Envelopes, arrival: int, stops: np.ndarray, recorded: int
) -> tuple[np.ndarray, bool]:
    """The samples [B] from `arrival` until each octave meets its noise, and if one is cut short.

    An octave holds what was recorded, and so its noise, in the `recorded` samples before its own
    of `stops` [B]. It is cut short if it stops less than 35 dB down, the range that a T20 needs.
    Nothing is followed for more than 80 dB.
    """
    powers, _, step, rate = envelopes
    width, first = max(round(_SMOOTHING * rate / step), 1), int(arrival / step)
    lengths, short = [], False
    for power, stop in zip(powers, (stops / step).astype(int), strict=True):
        held = power.take(np.arange(stop - int(recorded / step), stop), mode="wrap")
        smooth = uniform_filter1d(held, width)
        floor = max(float(noise_floor(smooth)), 1e-8 * smooth.max())
        decay = smooth[len(smooth) - max(stop - first, 1) :]
        above = decay > 2 * floor
        above[:width] = True  # the octave may still be rising
        end = int(np.argmin(np.append(above, False)))
        # After a cliff, as a noise gate leaves, the quiet is not the noise that the sound lies in.
        earlier, last, quiet = decay.take(end + width * np.array([-3, -1, 1]), mode="clip")
        gated = end > 4 * width and last > 30 * quiet and earlier < last**2 / quiet / 10
        lengths.append(step * ((end - width) / ROOM_FOR_NOISE if gated else end))
        short |= above.all() and decay[-1] > max(10**-3.5 * smooth.max(), 10 * floor)
    return np.array(lengths), short
