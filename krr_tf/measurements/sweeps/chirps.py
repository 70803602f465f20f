"""When a take heard the timing chirps, and from that its clock. Times are in samples."""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len
from scipy.signal import correlate, hilbert, zoom_fft

from krr_tf.measurements.decay import excerpts, first_peaks
from krr_tf.measurements.lags import advanced, lag_between, vertex
from krr_tf.measurements.placement import REACH
from krr_tf.measurements.sweeps.programme import Chirp

_SEARCH = 2 * REACH  # s, about where the sweep says: its loudspeaker may have a delay of its own
_CLEAR = 100.0  # times the median power before it. Noise reaches 25 times once in 30 million


class Heard(NamedTuple):
    """Of one playing of the whole file."""

    time: float  # at which the file's first sample arrives, by way of the chirps' loudspeaker
    span: int  # from the first chirp that was heard to the last, in the file
    excess: float  # how much longer that is in the take
    pulse: np.ndarray  # [1, n], the response of that loudspeaker, round that time


def heard(take: np.ndarray, chirps: list[Chirp], origin: float, rate: float) -> Heard | None:
    """In a channel `take` [T], where the sweep puts the file's first sample at about `origin`."""
    reach, found = round(_SEARCH * rate), []
    for chirp in chirps:
        start = round(origin) + chirp.start - reach
        around = excerpts(take, np.array(start), 2 * reach + len(chirp.signal))
        pulse = correlate(around, chirp.signal, "valid")
        envelope = np.abs(hilbert(pulse, next_fast_len(2 * len(pulse))))[: len(pulse)]
        peak = int(first_peaks(envelope[None])[0])
        earlier = envelope[max(peak - reach // 2, 0) : peak]
        if peak and envelope[peak] ** 2 > _CLEAR * np.median(earlier) ** 2:
            found.append((chirp.start, pulse, peak + vertex(*envelope[peak - 1 : peak + 2])))
    if not found:
        return None
    (first, pulse, peak), (last, again, _) = found[0], found[-1]
    excess = lag_between(again[None], pulse[None]) if last > first else 0.0
    ratio = 1 + excess / max(last - first, 1)
    near = advanced(pulse[None], peak - reach // 8, reach // 4)
    return Heard(round(origin) - reach + peak + first * (1 - ratio), last - first, excess, near)


def like_first(own: Heard, first: Heard) -> float:
    """The time of `own`, by the same crest as that of the `first` take at its microphone position.

    If their responses are unlike, the loudspeaker or the microphone is another, and it stays.
    """
    lag = lag_between(own.pulse, first.pulse)
    a, b = advanced(own.pulse, lag, own.pulse.shape[1])[0], first.pulse[0]
    return own.time + lag * (a @ b > 0.9 * np.sqrt((a @ a) * (b @ b)))


def on_player_clock(take: np.ndarray, ratio: float) -> np.ndarray:
    """`take` [C, T] at every `ratio`-th sample."""
    size = 2 * next_fast_len(take.shape[1] // 2 + 1024, real=True)
    spectra = zoom_fft(take, 1 / ratio, size // 2 + 1, endpoint=True) / ratio
    return irfft(spectra, size)[:, : int(take.shape[1] / ratio)]
