"""Where a response begins, how loud its noise is, and where its decay meets that noise.

Powers are mean squares, in any one unit. Time runs along the last axis, in equal steps.
"""

import numpy as np

_QUIET = 1 / 6  # quantile: it lies in the noise if that fills a third of the time
_SILENT = 1e-20  # of the loudest power: 200 dB down, there is only the rounding of zeros
_FEWEST = 4  # stretches of sound; fewer are a lone pulse, with no noise to measure
_STRETCHES, _SHORTEST = 32, 32  # of a response, and samples in each, which give a power to 1 dB
_START = 0.1  # of the peak's amplitude: the 20 dB of ISO 3382-1
_NOISE_PEAK = 5.0  # standard deviations, which Gaussian noise passes once in two million samples
_DIRECT = 0.35  # of the peak: a sinc's side lobes reach 0.22, and two reflections may coincide
_CLEAR = 6.0  # times the RMS of all that precedes it, for a pulse that is surely not noise
_RINGING = 5  # pulse widths, from a side lobe that reaches `_START` to beyond the pulse itself
_UPSAMPLING = 8  # points in a pulse width
_SINC_REACH = 12  # samples


def stretch_powers(responses: np.ndarray) -> np.ndarray:
    """The power [n, S] of `responses` [n, T] in about 32 successive stretches of time.

    A constant stretch has none: it is padding, from which an offset may have been subtracted.
    """
    count, samples = responses.shape
    length = max(min(_SHORTEST, samples), samples // _STRETCHES)
    stretches = responses[:, : samples // length * length].reshape(count, -1, length)
    return np.einsum("nst,nst->ns", stretches, stretches) / length * (np.ptp(stretches, axis=2) > 0)


def noise_floor(powers: np.ndarray) -> np.ndarray:
    """The power [...] of the quiet ones among successive stretches of time, with `powers` [..., T].

    It is the level that a sixth of them stay below. Digital silence says nothing of the noise and
    is not counted; if it leaves fewer than four stretches, the floor is 0. A response that is cut
    off before it meets its noise gives the level of its last part.
    """
    length = powers.shape[-1]
    silent = np.sum(powers <= _SILENT * powers.max(-1, keepdims=True), -1, keepdims=True)
    rank = np.minimum(silent + _QUIET * (length - silent - 1), length - 1)
    ranked = np.sort(powers)
    below = np.take_along_axis(ranked, np.floor(rank).astype(int), -1)
    above = np.take_along_axis(ranked, np.ceil(rank).astype(int), -1)
    floor = below + rank % 1 * (above - below)
    return np.where(length - silent >= min(_FEWEST, length), floor, 0.0)[..., 0]


def decay_end(powers: np.ndarray) -> int:
    """The index at which a decay with smooth `powers` [T] meets its noise; at most T.

    That is the first one after the peak where the sound is no louder than the noise, so that both
    together have twice the power of the floor. What precedes the peak does not count.
    """
    peak = int(powers.argmax())
    above = powers[peak:] > 2 * noise_floor(powers[peak:])
    return peak + int(np.argmin(np.append(above, False)))


def onset(powers: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The index [...] at which `powers` [..., T] rise out of a noise `floor` [...].

    That is the first one within 20 dB of the peak, as in ISO 3382-1, and 14 dB above the noise.
    Within 9 dB of the peak is always enough, as a direct sound may be that far below a reflection.
    """
    peak = powers.max(-1)
    threshold = np.clip(_NOISE_PEAK**2 * floor, _START**2 * peak, _DIRECT**2 * peak)
    return np.argmax(powers >= threshold[..., None], -1)


def start_samples(responses: np.ndarray) -> np.ndarray:
    """The sample [n] at which each of `responses` [n, T] starts: its `onset` over its own noise."""
    return onset(np.square(responses), noise_floor(stretch_powers(responses)))


def first_peaks(magnitudes: np.ndarray) -> np.ndarray:
    """The index [n] of the first local maximum of `magnitudes` [n, T] within 9 dB of the highest.

    It is 0 where there is none between the ends.
    """
    before, here, after = magnitudes[:, :-2], magnitudes[:, 1:-1], magnitudes[:, 2:]
    tall = (here >= before) & (here > after) & (here >= _DIRECT * magnitudes.max(1, keepdims=True))
    return (tall.argmax(1) + 1) * tall.any(1)


def pulse_widths(responses: np.ndarray) -> np.ndarray:
    """Half a period [n], in samples, of the highest frequency in each of `responses` [n, T].

    It is the width of the sinc pulse whose slope is as steep as the response's near its peak.
    """
    near = _excerpts(responses, np.abs(responses).argmax(1) - 64, 129)
    steepness = np.sum(np.diff(near) ** 2, axis=1) / np.maximum(np.sum(near**2, axis=1), 1e-300)
    radians = 2 * np.arcsin(np.sqrt(np.clip(steepness / 4, 1e-5, 1)))
    return np.maximum(1, np.pi / np.sqrt(3) / radians)


def pulse_times(responses: np.ndarray, floor: np.ndarray, width: float) -> np.ndarray:
    """The middle [n] of the first pulse in `responses` [n, T], in samples and their fractions.

    A pulse that is `width` samples wide rings ahead of itself, so its middle is the first tall peak
    after the `onset` over the noise `floor` [n]. NaN where it is not clear of what precedes it.
    """
    rows, powers = np.arange(len(responses)), np.square(responses)
    start, step = onset(powers, floor) - 2, width / _UPSAMPLING
    curves = np.abs(_upsampled(responses, start, int(np.ceil(_RINGING * width)) + 2, step))
    peaks = first_peaks(curves)
    before, height, after = (curves[rows, peaks + x] * (peaks > 0) for x in (-1, 0, 1))
    vertex = (before - after) / 2 / np.minimum(before - 2 * height + after, -1e-300)  # a parabola's
    times = start + step * (peaks + vertex)

    quiet = (times - 2 * width).astype(int).clip(0, responses.shape[1] - 1)
    earlier = np.cumsum(powers[:, : quiet.max() + 1], 1)[rows, quiet] / (quiet + 1)
    noise = np.where(quiet >= 8, earlier, floor)  # fewer samples give no power
    return np.where(height**2 > _CLEAR**2 * noise, times, np.nan)


def _upsampled(signals: np.ndarray, starts: np.ndarray, length: int, step: float) -> np.ndarray:
    """`signals` [n, T] every `step` over `length` samples from `starts` [n], by a windowed sinc."""
    fine, coarse = np.arange(0, length, step), np.arange(-_SINC_REACH, length + _SINC_REACH + 1)
    lag = fine - coarse[:, None]
    kernel = np.sinc(lag) * np.cos(np.pi / 2 * np.clip(lag / _SINC_REACH, -1, 1)) ** 2
    return _excerpts(signals, starts - _SINC_REACH, len(coarse)) @ kernel


def _excerpts(signals: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """`length` samples of each of `signals` [n, T] from `starts` [n], with 0 beyond the ends."""
    index = starts[:, None] + np.arange(length)
    values = np.take_along_axis(signals, index.clip(0, signals.shape[1] - 1), axis=1)
    return values * ((index >= 0) & (index < signals.shape[1]))
