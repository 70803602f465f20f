"""Where a response begins, how loud its noise is, and where its decay meets that noise.

Whatever stands before or after it, such as a lead-in, echoes or padding, changes none of them.
Powers are mean squares, in any one unit. Time runs along the last axis, in equal steps.
"""

import numpy as np

from krr_tf.measurements.lags import vertex

_QUIET = 1 / 6  # quantile: it lies in the noise if that fills a third of the time
_SILENT = 1e-20  # of the loudest power: 200 dB down, there is only the rounding of zeros
_FEWEST = 4  # stretches of sound; fewer are a lone pulse, with no noise to measure
_STRETCHES, _SHORTEST = 32, 32  # of a response, and samples in each, which give a power to 1 dB
_START = 0.1  # of the peak's amplitude: the 20 dB of ISO 3382-1
_NOISE_PEAK = 5.0  # standard deviations, which Gaussian noise passes once in two million samples
_DIRECT = 0.35  # of the peak: a sinc's side lobes reach 0.22, and two reflections may coincide
# Sound that precedes the peak by t seconds is taken for the direct sound only if it has t / _AHEAD
# of its amplitude: a path that is 17 m shorter is hardly over 14 dB fainter. An echo of distortion
# is a tenth of the sweep's length ahead, or more.
_AHEAD = 0.25
_BEFORE = _START * _AHEAD  # s ahead of the peak, within which ISO's rule stands alone
_CLEAR = 6.0  # times the RMS of all that precedes it, for a pulse that is surely not noise
_RINGING = 5  # pulse widths, from a side lobe that reaches `_START` to beyond the pulse itself
_UPSAMPLING = 8  # points in a pulse width
_SINC_REACH = 12  # samples


def recorded(responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where [n] each of `responses` [n, T] begins and stops, without padding at either end.

    Padding is constant, as an offset may have been subtracted from its zeros. It adjoins noise or
    dense reverberation. The silence round a few clean pulses is part of their response.
    """
    count, samples = responses.shape
    first, stop = np.zeros(count, int), np.full(count, samples)
    rounding = np.sqrt(_SILENT) * np.abs(responses[:, :: 1 + samples // 256]).max(1)
    ends = responses[:, :_SHORTEST], responses[:, -_SHORTEST:]
    padded = np.array([np.ptp(end, axis=1) <= rounding for end in ends])
    for row in np.flatnonzero(padded.any(0)):
        values = responses[row]
        before, after = (
            padded[side, row] * np.argmax(np.abs(x - x[0]) > rounding[row])
            for side, x in enumerate((values, values[::-1]))
        )
        sound = values[before : samples - after]
        steps = np.abs(np.diff(sound[-_FEWEST * _SHORTEST :]))
        steps = steps[steps > 0]  # faint noise in integer samples has few
        # Gaussian values stay below six times their upper quartile, and a lone pulse does not.
        dense = len(steps) >= 8 and steps.max() < 6 * np.quantile(steps, 0.75)
        if dense and len(sound) >= _FEWEST * _SHORTEST:
            first[row], stop[row] = before, samples - after
    return first, stop


def stretch_powers(responses: np.ndarray) -> np.ndarray:
    """The power [n, S] of `responses` [n, T] in about 32 successive stretches of what is recorded.

    A constant stretch has none.
    """
    first, stop = recorded(responses)
    responses = responses[:, first.min() : stop.max()]
    count, samples = responses.shape
    length = max(min(_SHORTEST, samples), samples // _STRETCHES)
    stretches = responses[:, : samples // length * length].reshape(count, -1, length)
    powers = np.einsum("nst,nst->ns", stretches, stretches) / length
    level = stretches[..., 0] == stretches[..., -1]
    powers[level] *= np.ptp(stretches[level], axis=1) > 0
    return powers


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


def onset(powers: np.ndarray, floor: np.ndarray, rate: float = 125.0) -> np.ndarray:
    """The index [...] at which `powers` [..., T] rise out of a noise `floor` [...].

    That is the first one within 20 dB of the peak, as in ISO 3382-1, and 14 dB above the noise.
    Within 9 dB of the peak is always enough, as a direct sound may be that far below a reflection.
    What is far ahead of the peak must be louder, or it is an echo. There are `rate` powers a
    second: by default they are of frames, which are about 8 ms apart.
    """
    peak, top = powers.max(-1, keepdims=True), powers.argmax(-1, keepdims=True)
    threshold = np.clip(_NOISE_PEAK**2 * floor[..., None], _START**2 * peak, _DIRECT**2 * peak)
    ahead = (top - np.arange(powers.shape[-1])) / (_AHEAD * rate)
    return np.argmax((powers >= threshold) & (powers >= peak * ahead**2), -1)


def start_samples(responses: np.ndarray, rate: float = 48000.0) -> np.ndarray:
    """The sample [n] at which each of `responses` [n, T] starts: its `onset` over its own noise."""
    return _starts(responses, noise_floor(stretch_powers(responses)), rate)


def sounding(responses: np.ndarray, rate: float) -> slice:
    """The samples of `responses` [n, T] from just before the first starts, up to any padding."""
    first = max(int(start_samples(responses, rate).min() - _BEFORE * rate), 0)
    return slice(first, max(int(np.median(recorded(responses)[1])), first + 1))


def _starts(responses: np.ndarray, floor: np.ndarray, rate: float) -> np.ndarray:
    peaks = _peaks(responses)
    first = max(peaks.min() - int(_AHEAD * rate), 0)
    powers = np.square(responses[:, first : peaks.max() + 1])
    starts, tall = (first + onset(powers, x, rate) for x in (floor, np.full(len(floor), np.inf)))
    if (tall - starts).max() <= _RINGING:
        return starts
    level = _pedestals(responses, tall, width := float(np.median(pulse_widths(responses))))
    return np.where((tall - starts > _RINGING * width) & (level != 0), tall - 1, starts)


def _pedestals(responses: np.ndarray, at: np.ndarray, width: float) -> np.ndarray:
    """The level [n] of the stretch before the samples `at`, if it could pass for the onset.

    Rumble leaves one, and so does a high-pass that has no delay. A woofer's slow rise is none.
    """
    length = round(_RINGING * width)
    before, after = (excerpts(responses, x, length) for x in (at - round(width) - length, at))
    level, peaks = before.mean(1), responses[np.arange(len(at)), _peaks(responses)]
    steps = np.abs(after - level[:, None]).max(1) > 2 * np.abs(level)
    return level * (steps & (np.abs(level) > np.maximum(before.std(1), _START / 2 * np.abs(peaks))))


def _peaks(responses: np.ndarray) -> np.ndarray:
    rows, high, low = np.arange(len(responses)), responses.argmax(1), responses.argmin(1)
    return np.where(responses[rows, high] >= -responses[rows, low], high, low)


def echoes(
    responses: np.ndarray, floor: np.ndarray, starts: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """How many samples [n] ahead of their `starts` [n] `responses` [n, T] have a burst of sound.

    Also its energy [n] above the noise `floor` [n]. That is 0 for sound that swells up to the
    start, as a filter's ringing does.
    """
    size = max(round(_BEFORE * rate / 2), 1)
    count = starts.max() // size
    if count < 3:
        return np.zeros(len(responses)), np.zeros(len(responses))
    blocks = responses[:, : count * size].reshape(len(responses), count, size)
    ahead = starts[:, None] // size - np.arange(count)
    powers = np.einsum("nbt,nbt->nb", blocks, blocks) / size * (ahead > 1)
    last = np.sum(powers * (ahead == 2), 1)
    burst = powers.max(1) > np.maximum(_NOISE_PEAK**2 * floor, 2 * last)
    energy = burst * size * np.sum(powers * (powers > 2 * floor[:, None]), 1)
    before = responses[:, : count * size] * np.repeat(ahead > 1, size, 1)
    return starts - _starts(before, floor, rate), energy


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
    near = excerpts(responses, _peaks(responses) - 64, 129)
    steepness = np.sum(np.diff(near) ** 2, axis=1) / np.maximum(np.sum(near**2, axis=1), 1e-300)
    radians = 2 * np.arcsin(np.sqrt(np.clip(steepness / 4, 1e-5, 1)))
    return np.maximum(1, np.pi / np.sqrt(3) / radians)


def pulse_times(
    responses: np.ndarray, floor: np.ndarray, width: float, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """The middle [n] of the first pulse in `responses` [n, T], in samples, and its `onset` [n].

    A pulse that is `width` samples wide rings ahead of itself, so its middle is the first tall peak
    after the onset over the noise `floor` [n]. NaN where it is not clear of what precedes it.
    """
    rows, starts = np.arange(len(responses)), _starts(responses, floor, rate)
    start, step = starts - 2, width / _UPSAMPLING
    curves = upsampled(responses, start, int(np.ceil(_RINGING * width)) + 2, step)
    curves = np.abs(curves - _pedestals(responses, starts, width)[:, None])
    peaks = first_peaks(curves)
    before, height, after = (curves[rows, peaks + x] * (peaks > 0) for x in (-1, 0, 1))
    times = start + step * (peaks + vertex(before, height, after))

    quiet = (times - 2 * width).astype(int).clip(0, responses.shape[1] - 1)
    length = min(max(round(_BEFORE * rate), _SHORTEST), quiet.max() + 1)
    earlier, count = excerpts(responses, quiet + 1 - length, length), np.minimum(quiet + 1, length)
    # Fewer than eight samples give no power.
    noise = np.where(
        quiet >= 8, np.sum(earlier**2, 1) / count - (earlier.sum(1) / count) ** 2, floor
    )
    return np.where(height**2 > _CLEAR**2 * noise, times, np.nan), starts


def upsampled(signals: np.ndarray, starts: np.ndarray, length: int, step: float) -> np.ndarray:
    """`signals` [n, T] every `step` over `length` samples from `starts` [n], by a windowed sinc."""
    fine, coarse = np.arange(0, length, step), np.arange(-_SINC_REACH, length + _SINC_REACH + 1)
    lag = fine - coarse[:, None]
    kernel = np.sinc(lag) * np.cos(np.pi / 2 * np.clip(lag / _SINC_REACH, -1, 1)) ** 2
    return excerpts(signals, starts - _SINC_REACH, len(coarse)) @ kernel


def excerpts(signals: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """`length` samples of each of `signals` [..., T] from `starts` [...], with 0 beyond an end."""
    index = starts[..., None] + np.arange(length)
    inside = index.clip(0, signals.shape[-1] - 1)
    return np.take_along_axis(signals, inside, -1) * (index == inside)
