"""Early sound as complex envelopes in one band, and the beams that are formed from them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, next_fast_len, rfft
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.geometry import Pairs, directions_for
from krr_tf.measurements.decay import first_peaks

Arrivals = Callable[[np.ndarray], np.ndarray]  # parameters [..., p] to times [..., N], in s

EARLY = 0.05  # s after the direct sound: later, the paths are too many to tell apart
FEWEST_RECEIVERS = 4  # that can show a direction

_OVERSAMPLING = 8  # samples in a period of the band's top
_PULSE = np.arange(-24, 26)  # samples round an arrival: six such periods
_SETTLED = 0.02  # wavelengths, of a step at which focusing stops
_STEP = 1e-4  # m, for the slopes of the arrival times


class Envelopes(NamedTuple):
    values: np.ndarray  # [N, T], analytic signals that begin and end with a zero
    rate: float  # Hz
    centre: float  # Hz

    def take(self, rows: np.ndarray) -> "Envelopes":
        return self._replace(values=self.values[rows])

    def at(self, times: np.ndarray) -> np.ndarray:
        """[..., N] at `times` [..., N]."""
        count, length = self.values.shape
        places = np.minimum(np.maximum(times * self.rate, 0), length - 1.001)
        index = places.astype(int)
        part, index = (places - index).astype(np.float32), index + length * np.arange(count)
        return self.values.take(index) * (1 - part) + self.values.take(index + 1) * part

    def _round(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat indices [N, W + 1] of a pulse at `times` [N], and their fractions [N]."""
        count, length = self.values.shape
        whole, part = np.divmod(times * self.rate, 1)
        index = (whole.astype(int)[:, None] + _PULSE).clip(0, length - 1)
        return index + length * np.arange(count)[:, None], part.astype(np.float32)

    def pulse_at(self, times: np.ndarray) -> np.ndarray:
        """The mean over the signals of what arrives round `times` [N], in s."""
        index, part = self._round(times)
        values = self.values.take(index)
        return ((1 - part) @ values[:, :-1] + part @ values[:, 1:]) / len(times)

    def add(self, pulse: np.ndarray, times: np.ndarray) -> None:
        """Add a pulse from `pulse_at` to each signal at `times` [N], in place."""
        index, part = self._round(times)
        values = pulse[1:] - part[:, None] * np.diff(pulse)
        self.values.put(index[:, 1:-1], self.values.take(index[:, 1:-1]) + values)
        self.values[:, 0] = self.values[:, -1] = 0

    def coherence(self, times: np.ndarray) -> float:
        """The share of the power at `times` [N] that all signals have in common."""
        values = self.at(times)
        return float(abs(values.mean()) ** 2 / (np.mean(np.abs(values) ** 2) + 1e-30))

    def onsets(self) -> np.ndarray:
        """When [N] each envelope has its first tall peak, in s."""
        return first_peaks(np.abs(self.values)) / self.rate


def envelopes(signals: np.ndarray, sample_rate: float, top: float) -> Envelopes:
    """Of `signals` [N, T], over the two octaves below `top`, roughly whitened."""
    size = next_fast_len(signals.shape[1] + int(8 * sample_rate / top))
    spectra = rfft((signals / (np.abs(signals).max() or 1)).astype(np.float32), size)
    hertz = np.fft.rfftfreq(size, 1 / sample_rate)
    band = np.sin(np.pi * np.clip((hertz / top - 0.25) / 0.75, 0, 1))
    power = uniform_filter1d(np.mean(np.abs(spectra) ** 2, 0), 1 + np.count_nonzero(band) // 6)
    gain = band / np.sqrt(power.clip(0) + 0.01 * np.max(power * band) + 1e-30)
    longer = next_fast_len(int(size * _OVERSAMPLING * top / sample_rate))
    values = ifft(spectra * gain.astype(np.float32), longer, norm="forward")
    values = values[:, : signals.shape[1] * longer // size + 2].copy()
    values[:, [0, -1]] = 0
    centre = np.average(hertz, weights=gain**2 * power.clip(0) + 1e-30 * band)
    return Envelopes(values, sample_rate * longer / size, float(centre))


def effective_count(positions: np.ndarray, wavenumber: float) -> float:
    """How many of `positions` [n, 3] are independent in a diffuse field, at `wavenumber` in 1/m.

    That is n^2 / sum(c^2), over the correlations c of all of them with each other.
    """
    correlations = diffuse_correlation(wavenumber, cdist(positions, positions))
    return float(len(positions) ** 2 / np.sum(correlations**2))


def linearised(arrivals: Arrivals, start: np.ndarray, speed: float) -> tuple[np.ndarray, ...]:
    """The `arrivals` [N] at the parameters `start` [p], and their slopes [p, N] in m a metre."""
    times = arrivals(start + _STEP * np.eye(len(start) + 1, len(start)))
    return times[-1], (times[:-1] - times[-1]) * (speed / _STEP)


def gauss_newton_step(
    slopes: np.ndarray, residuals: np.ndarray, weights: np.ndarray, speed: float
) -> np.ndarray:
    """The step [p], in m, that makes arrivals with `slopes` [p, N] later by `residuals` [N], in s.

    What the arrivals hardly depend on, such as a turn about a line of microphones, stays.
    """
    weighted = slopes * weights / (weights.sum() + 1e-30)
    matrix = weighted @ slopes.T + 1e-5 * np.eye(len(slopes))
    return np.linalg.solve(matrix, weighted @ residuals * speed)


def focus(sound: Envelopes, arrivals: Arrivals, start: np.ndarray, speed: float) -> np.ndarray:
    """The parameters [p] near `start`, in m, whose `arrivals` are in phase and at their peak."""
    around = np.array([[-2], [0], [2]]) / sound.rate
    for _ in range(4):
        times, slopes = linearised(arrivals, start, speed)
        values = sound.at(times + around)
        sums = values.sum(1)
        before, peak, after = np.abs(sums).tolist()
        common = (after - before) / max(2 * peak - before - after, 0.1 * peak, 1e-30)
        phases = np.angle(values[1] * sums[1].conj())
        weights = np.abs(values[1]) * np.cos(phases / 2) ** 2
        residuals = min(max(common, -3), 3) / sound.rate - phases / (2 * np.pi * sound.centre)
        step = gauss_newton_step(slopes, residuals, weights, speed)
        start = start + step
        if np.abs(step).max() < _SETTLED * speed / sound.centre:
            break
    return start


def strongest_beams(
    sound: Envelopes, pairs: Pairs, delay: float, speed: float, until: float, count: int
) -> list[np.ndarray]:
    """The places [3] of up to `count` delay-and-sum beams before `until` s, the strongest first.

    Each is an image of the first source in a wall, which mirrors the other sources near it too.
    """
    source, centre = pairs.sources[0], pairs.receivers.mean(0)
    around = directions_for(pairs.receivers, 2.4 * np.pi * sound.centre / speed, 1500)
    ranges = speed * np.arange(1 / sound.centre, EARLY, 0.4 / sound.centre)
    ranges += np.linalg.norm(source - centre)
    ranges = ranges[: max(np.count_nonzero(ranges / speed + delay < until), 1)]
    scale = sound.rate / speed  # lengths are in samples from here on
    radii, units = (scale * ranges).astype(np.float32)[:, None], around.astype(np.float32)
    near = (scale * (source - centre)).astype(np.float32)
    beams, last = np.zeros((len(ranges), len(around)), np.complex64), None
    for own, receiver, values in zip(*pairs, sound.values, strict=True):
        if last is None or (own != last).any():
            # How much farther this source's image is, to first order.
            step, last = (scale * (own - source)).astype(np.float32), own
            across = (radii * (units @ step) - near @ step) * (radii - units @ near)
            farther = units @ step - 2 * across / (radii * (radii - 2 * units @ near) + near @ near)
            farther += float(delay * sound.rate + 0.5)
        offset = (scale * (receiver - centre)).astype(np.float32)
        times = np.sqrt(np.abs(radii * (radii - 2 * units @ offset) + offset @ offset)) + farther
        beams += values.take(times.astype(np.int32), mode="clip")

    power, receivers = np.abs(beams).ravel(), np.unique(pairs.receivers, axis=0)
    tried = np.argpartition(-power, min(100 * count, len(power) - 1))[: 100 * count]
    tried = tried[np.argsort(-power[tried])]
    places = centre + ranges[tried // len(around), None] * around[tried % len(around)]
    found, lags = list[np.ndarray](), cdist(places, receivers) * sound.centre / speed
    while len(places) and len(found) < count:
        found.append(places[0])
        other = np.abs(lags - lags[0]).max(1) > 1.2
        places, lags = places[other], lags[other]
    return found
