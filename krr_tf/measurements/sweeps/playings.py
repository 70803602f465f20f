"""The playings of the sweep within one take, and which are alike. Times are in samples."""

import numpy as np
from scipy.signal import find_peaks

from krr_tf.measurements.decay import excerpts
from krr_tf.measurements.lags import advanced, lag_between

_UNLIKE = 0.01  # of the first 0.1 s: a gain of 0.8 dB. Moving air changes far less, so soon
_FAINTEST = 1e-3  # of the power of the loudest, for another loudspeaker


def peaks_of(pulses: np.ndarray, count: int, reach: int) -> np.ndarray:
    """The loudest sample [n] of each response in `pulses` [C, T], for a sweep of `count` samples.

    One that is much fainter than the rest must rise out of what precedes it, as no decay does.
    """
    power = np.sum(pulses**2, 0)
    peaks = find_peaks(power, _FAINTEST * power.max(), distance=max(0.9 * count, reach))[0]
    before = excerpts(power[None], peaks - 2 * reach, reach)
    rising = (power[peaks] > 30 * before.max(1, initial=0)) & (peaks > 2 * reach)
    peaks = peaks[rising | (power[peaks] > power.max() / 4)]
    return peaks if len(peaks) else power.argmax(keepdims=True)


def grouped(pulses: np.ndarray, peaks: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The first [n] of the `peaks` that each is a repeat of, and their exact times [n].

    Two clocks, or a hand, put repeats a fraction of a sample apart. What they differ by before
    their sound is noise.
    """
    firsts, times = np.arange(len(peaks)), peaks.astype(float)
    heads = [advanced(pulses, peak - 2 * reach, 3 * reach) for peak in peaks]
    for index in range(1, len(peaks)):
        for first in np.unique(firsts[:index])[::-1]:
            time = peaks[index] + lag_between(heads[index][:, reach:], heads[first][:, reach:])
            change = advanced(pulses, time - 2 * reach, 3 * reach) - heads[first]
            noise, whole = np.sum(change[:, :reach] ** 2), np.sum(change[:, reach:] ** 2)
            # Twice as long, and twice that for chance.
            if whole - 4 * noise < _UNLIKE * np.sum(heads[first] ** 2):
                firsts[index], times[index] = first, time
                break
    return firsts, times
