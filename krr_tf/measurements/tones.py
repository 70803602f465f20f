"""Steady tones in impulse responses, such as mains hum, and the responses without them.

A tone is a narrow peak in the spectrum of the quiet parts of the responses, which is as loud late
as early. A room's mode decays. Each response has its own amplitude and phase of the tone, which
come from least squares with each moment weighted by how quiet it is round that frequency.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from scipy.fft import next_fast_len, rfft, rfftfreq
from scipy.ndimage import maximum_filter1d

from krr_tf.measurements.decay import noise_floor, recorded
from krr_tf.measurements.lags import vertex
from krr_tf.measurements.microphones import in_each_channel
from krr_tf.measurements.records import ImpulseResponses, Record, channel_count
from krr_tf.measurements.selection import changed_as_read

_FRAMES = 32  # half overlapping, in which it is measured how quiet the responses are
# Times the median round it. Noise that all responses share reaches the first at one frequency in
# ten million, and the second at one in sixty.
_STANDING, _CLEAR = 23.0, 6.0
_DEVIATIONS = 4.0, 2.1  # of the noise, for a first harmonic of the mains and for further ones
_LOUDEST = 6  # harmonics, among which hum has its loudest
_WORTH = 3.0  # times the noise: taking a tone out of it then halves the error
_AROUND = 12  # widths of a peak on either side, or a quarter of an octave if that is more
_STEADY = 1.4  # the most by which its power may differ between two halves of the quiet parts
_LOCKED = 0.9  # the mean square of a peak over its power: 1 for a mode, and 0 for random phases
_DECAYED = 100.0  # the loudest frame over the quiet ones, or a mode would look steady too
_WANDER = 0.002  # of its frequency, from take to take: the mains keeps within 0.1 Hz of 50
_MAINS = np.array([[50.0], [60.0]])  # Hz
_MAINS_SPREAD, _TAKES = 0.02, 4  # Hz, the standard deviation of a large grid's frequency
_ROUNDS, _MOST, _HIGHEST_DEGREE = 5, 24, 3  # bounds on the work


class Tones(NamedTuple):
    """Each is a sinusoid times a polynomial in time, which follows a frequency that wanders."""

    frequencies: np.ndarray  # [K], Hz
    degrees: np.ndarray  # [K], of the polynomials
    times: np.ndarray  # [J], s
    weights: np.ndarray  # [K, J], of those moments
    share: float = 0.0  # of the energy of the responses, of all together
    residue: np.ndarray = np.zeros((2, 1))  # [2, F]: Hz, and the NMSE that taking them out adds

    @property
    def note(self) -> str:
        *others, last = (f"{x:.0f}" for x in np.sort(self.frequencies))
        named = f"s at {', '.join(others)} and {last}" if others else f" at {last}"
        return (
            f"Steady tone{named} Hz, {-10 * np.log10(self.share):.0f} dB below the responses: "
            f"hum or a machine, and no sound of the room. A fit takes {'them' if others else 'it'} "
            "out."
        )


def find_tones(responses: np.ndarray, rate: float) -> Tones | None:
    """In `responses` [n, T] at this sample `rate`."""
    if not len(responses):
        return None
    starts, stops = recorded(responses)
    first, stop = int(np.quantile(starts, 0.75)), int(np.quantile(stops, 0.25))
    if stop - first < 8 * _FRAMES:
        return None
    signals = responses[(starts <= first) & (stops >= stop), first:stop]
    signals = signals - signals.mean(1, keepdims=True)
    signals = (signals / signals.std(1, keepdims=True).clip(1e-300)).astype(np.float32)

    # The strongest tones hide the others, and hide how quiet the responses become.
    tones, rest, times = None, signals, np.arange(first, stop) / rate
    for _ in range(_ROUNDS):
        known = tones.frequencies if tones else np.zeros(0)
        new = _steady_peaks(rest, rate, known)[: _MOST - len(known)]
        if not len(new):
            break
        tones = _fitted(signals, rest, times, np.r_[known, new])
        rest = signals - _heard(signals, *_projection(tones, times))
    if tones is None:
        return None
    powers = _frames(rest).var(2).mean(0)
    if powers.max() < _DECAYED * noise_floor(powers):
        return None
    tones = _with_degrees(_fitted(signals, rest, times, tones.frequencies), signals, times)
    heard = _heard(signals, *_projection(tones, times))
    residue = _residue(tones, signals - heard, times)
    return tones._replace(share=float(np.mean(heard**2)), residue=residue)


def _residue(tones: Tones, rest: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The room's own sound that goes out with the tones, over the power of the `rest` [n, T].

    That is a wave field too, so no left-out position shows it. It is about what the same projection
    takes from beside the tones.
    """
    analysis, waves = _projection(tones, times)
    terms = analysis.astype(float).view(complex)
    taken = np.concatenate([rest @ x for x in _beside(terms, times)]).view(float)
    spectra, hertz = rfft(waves), rfftfreq(len(times), times[1] - times[0])
    error = np.einsum("cf,cf->f", (taken.T @ taken / len(taken)) @ spectra, spectra.conj()).real
    power = np.mean(np.abs(rfft(rest)) ** 2, 0)
    return np.array([hertz, error / np.maximum(power, error + 1e-30)])


def _beside(terms: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    """The complex `terms` [T, C] of an analysis, moved by a few bins to either side."""
    turns = np.exp(2j * np.pi * np.outer([-8, -6, 6, 8], times) / np.ptp(times))
    return [terms * x[:, None] for x in turns]


def without_tones(data: Record, tones: Tones | None) -> Record:
    """The tones are taken out as the responses are read. Padding stays as it is."""
    if tones is None or not isinstance(data, ImpulseResponses):
        return data
    if channel_count(data) > 1:
        return in_each_channel(without_tones, data, tones)

    @lru_cache(1)
    def projection(first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return _projection(tones, np.arange(first, stop) / data.sample_rate)

    def cleaned(block: np.ndarray, *_: np.ndarray) -> np.ndarray:
        each = block.copy().reshape(-1, block.shape[2])
        spans = np.transpose(recorded(each))
        edges = np.flatnonzero(np.diff(spans, axis=0).any(1)) + 1
        for alike, (first, stop) in zip(np.split(each, edges), spans[[0, *edges]], strict=True):
            alike[:, first:stop] -= _heard(alike[:, first:stop], *projection(first, stop))
        return each.reshape(block.shape)

    return replace(data, rir=changed_as_read(data, cleaned))


def _frames(signals: np.ndarray) -> np.ndarray:
    """[n, J, W]: a view of `signals` [n, T]."""
    hop = signals.shape[1] // (_FRAMES + 1)
    return np.lib.stride_tricks.sliding_window_view(signals, 2 * hop, 1)[:, ::hop]


def _moments(frames: np.ndarray) -> np.ndarray:
    """The sample [J] in the middle of each."""
    return frames.shape[2] / 2 * (1 + np.arange(frames.shape[1]))


def _quietness(powers: np.ndarray) -> np.ndarray:
    """Weights [..., J] for frames with these `powers`: 1 in the noise, and less near any sound."""
    floor = noise_floor(powers)[..., None] + 1e-12
    return floor / np.maximum(maximum_filter1d(powers, 3), floor)


def _steady_peaks(signals: np.ndarray, rate: float, known: np.ndarray) -> np.ndarray:
    """The frequencies of those that are not `known`, the highest peak first."""
    frames, length = _frames(signals), signals.shape[1]
    quiet = _quietness(np.einsum("njt,njt->j", frames, frames))
    window = np.interp(np.arange(length), _moments(frames), quiet) * scipy.signal.windows.tukey(
        length, 0.15
    )
    later = np.clip(2 * window.cumsum() / window.sum() - 0.5, 0, 1)
    size = next_fast_len(length, real=True)
    # Each half loses its offset, whose side lobes would pass for low tones.
    windows = ((window * x / (window @ x)).astype(np.float32) for x in (1 - later, later))
    early, late = (rfft((signals - (signals @ x)[:, None]) * x, size) for x in windows)
    whole, *halves = (np.mean(np.abs(x) ** 2, 0) for x in (early + late, early, late))
    width = size * (window @ window) / window.sum() ** 2  # of a peak, in bins

    # Each hill is held against the quartiles round it, which are taken at a few places only.
    places = np.unique(np.geomspace(width, len(whole) - 1, 100).astype(int))
    reaches = np.maximum(_AROUND * width, 0.19 * places).astype(int)
    spectra = np.array([whole, *halves])
    quartiles = [
        np.quantile(spectra[:, max(x - n, 0) : x + n + 1 : 1 + n // 200], [0.25, 0.5], 1).ravel()
        for x, n in zip(places, reaches, strict=True)
    ]
    lower, around = np.reshape(
        [np.interp(range(len(whole)), places, x) for x in np.transpose(quartiles)], (2, 3, -1)
    )
    # The cube root of a mean of powers is about normal, and the narrower the less noise is shared.
    heights, spread = spectra / (around + 1e-30), (1 - np.cbrt(lower / (around + 1e-30))) / 0.674
    first, further = (heights > np.maximum((1 + x * spread) ** 3, _WORTH) for x in _DEVIATIONS)

    bins = np.flatnonzero((whole == maximum_filter1d(whole, 2 * int(1.5 * width) + 1)) & further[0])
    bins = bins[(bins > 1.5 * width) & (bins < len(whole) - 1.5 * width)]
    # Modes that beat may be steady on average, but not in every response.
    before, after = (spectra - around)[1:, bins]
    change = np.mean((np.abs(early[:, bins]) - np.abs(late[:, bins])) ** 2, 0)
    steady = change - around[1:, bins].sum(0) < (np.sqrt(_STEADY) - 1) ** 2 * after
    bins = bins[steady & (before < _STEADY * after) & (after < _STEADY * before)]
    bins = bins[whole[bins] > 0.01 * whole[bins].max(initial=0)]  # the rest may be side lobes
    found = bins + vertex(*np.log(whole[bins + np.array([[-1], [0], [1]])] + 1e-30))

    # Hum is looked for in few places, so less will do. Noise moves a low peak off its place.
    usual = np.ravel(_MAINS * np.arange(1, _LOUDEST + 1)) * size / rate
    nearest = usual[np.abs(found[:, None] - usual).argmin(1)]
    off = np.abs(found - nearest)
    hum = first[0, bins] & further[1:, bins].all(0)
    hum &= off < _WANDER * found + width / 2 / np.sqrt(heights[0, bins])
    found = np.where(hum & (off > _WANDER * found), nearest, found)
    # Over a few cycles a mode hardly decays. But it has one phase in all takes, up to its sign.
    locked = np.abs(np.mean((early[:, bins] + late[:, bins]) ** 2, 0)) > _LOCKED * whole[bins]
    mode = locked & (bins < _AROUND * width)
    found = found[hum | (heights[0, bins] > _STANDING) & ~mode]

    # Once there is hum, its harmonics need only last, since a mode may lie on top of one.
    mains, known = _mains(known)[0] * size / rate, known * size / rate
    if mains:
        harmonics = np.arange(mains, min(len(whole) - 1.5 * width, (_MOST + 0.5) * mains), mains)
        lasting = further[::2, harmonics.round().astype(int)].all(0)
        found = np.r_[harmonics[lasting], found[_clear_of(found, harmonics[lasting], width)]]
    found = found[_clear_of(found, known, width)]
    return found[np.argsort(-whole[found.round().astype(int)])] * rate / size


def _clear_of(peaks: np.ndarray, others: np.ndarray, width: float) -> np.ndarray:
    return np.all(np.abs(peaks[:, None] - others) > width, 1)


def _mains(hertz: np.ndarray) -> tuple[float, np.ndarray]:
    """The mains frequency that most of `hertz` [K] are harmonics of, or 0, and their numbers [K].

    One that is no harmonic has the number 0.
    """
    numbers = np.round(hertz / _MAINS)
    numbers *= (np.abs(hertz - numbers * _MAINS) < 3 * _WANDER * hertz) & (numbers <= _MOST)
    numbers = numbers[np.count_nonzero(numbers, 1).argmax()]
    return float(numbers @ hertz / (numbers @ numbers or 1)), numbers


def _fitted(signals: np.ndarray, rest: np.ndarray, times: np.ndarray, hertz: np.ndarray) -> Tones:
    """With weights from the `rest` of `signals` [n, T], and with frequencies near `hertz` [K]."""
    frames, count = _frames(rest), len(hertz)
    waves = np.exp(2j * np.pi * np.outer(times[: frames.shape[2]], hertz))
    waves *= scipy.signal.windows.hann(frames.shape[2], sym=False)[:, None]
    powers = np.mean(np.abs((frames @ waves.view(float)).view(complex)) ** 2, 0).T
    moments = np.interp(_moments(frames), np.arange(len(times)), times)
    tones = Tones(hertz, np.zeros(count, int), moments, _quietness(powers))
    for _ in range(2):  # Gauss and Newton: a small error of frequency turns the phase steadily
        analysis, _ = _projection(tones._replace(degrees=np.ones(count, int)), times)
        level, slope = (signals @ analysis).astype(float).view(complex).reshape(-1, count, 2).T
        power = np.sum(np.abs(level) ** 2, 1)
        turns = np.sum(slope * level.conj(), 1).imag / power
        misfit = np.sum(np.abs(slope - 1j * turns[:, None] * level) ** 2, 1) + 1e-6 * power
        hertz = tones.frequencies - turns / (2 * np.pi * np.ptp(times))
        # The harmonics of hum share one frequency. It is near the nominal one, and the spread
        # between the responses, of a few takes, says how well each tells the difference.
        nominal, numbers = _mains(tones.frequencies)
        precision = numbers * 2 * _TAKES * power / misfit * (2 * np.pi * np.ptp(times)) ** 2
        prior = 1 / _MAINS_SPREAD**2
        mains = (precision @ hertz + prior * np.round(nominal, -1)) / (precision @ numbers + prior)
        tones = tones._replace(frequencies=np.where(numbers, numbers * mains, hertz))
    return tones


def _with_degrees(tones: Tones, signals: np.ndarray, times: np.ndarray) -> Tones:
    """The polynomials' degrees: as high as their terms stand clear of the noise."""
    # A wander turns the phase by so much between the middle and the ends, in radians.
    turn = np.pi * _WANDER * tones.frequencies * np.ptp(times)
    for degree in range(1, _HIGHEST_DEGREE + 1):
        rising = (tones.degrees == degree - 1) & (turn > 0.5 * degree**2)
        if not rising.any():
            break
        trial = tones._replace(degrees=tones.degrees + rising)
        analysis, waves = _projection(trial, times)
        rest = signals - _heard(signals, analysis, waves)
        terms = analysis.astype(float).view(complex)[:, np.cumsum(trial.degrees + 1) - 1]
        # What the same term picks up beside the tone is its noise.
        noise = np.median([np.sum(np.abs(rest @ x) ** 2, 0) for x in _beside(terms, times)], 0)
        needed = np.sum(np.abs(signals @ terms) ** 2, 0) > _CLEAR * noise
        tones = tones._replace(degrees=tones.degrees + (rising & needed))
    return tones


def _projection(tones: Tones, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a response at `times` [T] to the tones' coefficients [T, C], and back [C, T]."""
    waves, weighted, taper = [], [], scipy.signal.windows.tukey(len(times), 0.05)
    for hertz, degree, quiet in zip(tones.frequencies, tones.degrees, tones.weights, strict=True):
        weights = np.interp(times, tones.times, quiet) * taper
        since = (times - np.average(times, weights=weights)) / np.ptp(times)
        phase = 2 * np.pi * hertz * times
        pair = np.array([np.cos(phase), np.sin(phase)])
        for power in range(degree + 1):
            waves.append((pair * since**power).astype(np.float32))
            weighted.append(waves[-1] * weights.astype(np.float32))
    # An offset is fitted with them, so that it does not leak into them, but it stays.
    offset = np.ones((1, len(times)), np.float32)
    basis = np.concatenate([*waves, offset])
    tests = np.concatenate([*weighted, offset * np.interp(times, tones.times, tones.weights[0])])
    tests = tests.astype(np.float32)
    inverse = np.linalg.pinv((basis @ tests.T).astype(float), 1e-6).astype(np.float32)
    return tests.T @ inverse[:, :-1], basis[:-1]


def _heard(signals: np.ndarray, analysis: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """The tones [n, T] in `signals` [n, T]."""
    return (signals.astype(np.float32, copy=False) @ analysis) @ waves
