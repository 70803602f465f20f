"""What acousticians read from a response, by octave, after ISO 3382-1.

Responses that are compared are cut at the same time: where the measured decay meets its noise.
Libraries find that time for each response alone, which a prediction without noise defeats.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, sosfilt

from krr_tf.measurements.decay import decay_end, start_samples

ERROR_NAMES = {
    "nmse_db": "NMSE (dB)",
    "level_db": "Level (dB)",
    "edt_percent": "EDT (%)",
    "t20_percent": "T20 (%)",
    "c50_db": "C50 (dB)",
    "drr_db": "DRR (dB)",
}
ERRORS_EXPLAINED = "All but NMSE are mean absolute errors. DRR is the direct-to-reverberant ratio."
_CENTRES = 125.0 * 2 ** np.arange(8)  # Hz
_DIRECT, _EARLY = 0.0025, 0.05  # s after the onset
_SMOOTHING = 0.02  # s, of the decay in which the noise is looked for


class Parameters(NamedTuple):
    """Each [O, n]. NaN where a response is too short, or too noisy, to show it."""

    level: np.ndarray  # dB
    edt: np.ndarray  # s
    t20: np.ndarray  # s
    c50: np.ndarray  # dB
    drr: np.ndarray  # dB, direct to reverberant


def octaves_of(sample_rate: float) -> np.ndarray:
    """The centres [O] of those that such responses hold, the last perhaps in part."""
    return _CENTRES[_CENTRES / np.sqrt(2) < 0.4 * sample_rate]


def in_octave(responses: np.ndarray, centre: float, sample_rate: float) -> np.ndarray:
    """[..., T], through a Butterworth filter of order eight."""
    return sosfilt(_sections(centre, sample_rate), responses)


def _sections(centre: float, sample_rate: float) -> np.ndarray:
    low, high = centre / np.sqrt(2), centre * np.sqrt(2)
    if high >= 0.49 * sample_rate:
        return butter(4, low, "highpass", fs=sample_rate, output="sos")
    return butter(4, [low, high], "bandpass", fs=sample_rate, output="sos")


def ends_of(measured: np.ndarray, sample_rate: float, centres: np.ndarray) -> np.ndarray:
    """The sample [O] at which each octave of `measured` [n, T] is no louder than its noise."""
    # The filters would ring on into padding, which would then pass for faint noise.
    recorded = measured[:, : measured.shape[1] - int(measured[:, ::-1].any(0).argmax())]
    ends, width = [], max(int(_SMOOTHING * sample_rate), 1)
    for centre in centres:
        powers = np.mean(in_octave(recorded, centre, sample_rate) ** 2, 0)
        ends.append(decay_end(uniform_filter1d(powers, width)))
    return np.maximum(ends, start_samples(measured).max() + 2 * _EARLY * sample_rate).astype(int)


def parameters_of(
    responses: np.ndarray, sample_rate: float, centres: np.ndarray, ends: np.ndarray
) -> Parameters:
    """Of `responses` [n, T], each octave up to the sample in `ends` [O]."""
    since = (np.arange(responses.shape[1]) - start_samples(responses)[:, None]) / sample_rate
    rows = []
    for centre, end in zip(centres, ends, strict=True):
        sound, times = responses[:, :end], since[:, :end]
        # Parts are cut before they are filtered, or the filter's ringing would pass for the room's.
        direct, reverberant, early, late, whole = (
            np.sum(
                in_octave(_padded(sound * part, centre, sample_rate), centre, sample_rate) ** 2, 1
            )
            for part in (times < _DIRECT, times >= _DIRECT, times < _EARLY, times >= _EARLY, 1)
        )
        decay = decay_curves(in_octave(sound, centre, sample_rate) * (times >= 0))
        edt, t20 = (_decay_time(decay, times, *span) for span in ((0, -10), (-5, -25)))
        rows.append(
            (_decibels(whole, 1), edt, t20, _decibels(early, late), _decibels(direct, reverberant))
        )
    return Parameters(*np.reshape(rows, (len(ends), 5, len(responses))).swapaxes(0, 1))


def _padded(sound: np.ndarray, centre: float, sample_rate: float) -> np.ndarray:
    return np.pad(sound, [(0, 0), (0, int(8 * sample_rate / centre))])


def _decibels(energy: np.ndarray, reference: np.ndarray | float) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        level = 10 * np.log10(energy / reference)
    return np.where(np.isfinite(level), level, np.nan)


def decay_curves(responses: np.ndarray) -> np.ndarray:
    """Schroeder's integral [n, T]: the energy that is still to come, in dB against all of it."""
    left = np.cumsum(responses[:, ::-1] ** 2, 1)[:, ::-1]
    return 10 * np.log10(left / left[:, :1].clip(1e-300) + 1e-30)


def _decay_time(decay: np.ndarray, times: np.ndarray, top: float, bottom: float) -> np.ndarray:
    """For 60 dB [n], at the slope of the line through the `decay` between two levels."""
    within = (decay <= top) & (decay >= bottom) & (times >= 0)
    centred = within * (
        times - np.sum(within * times, 1, keepdims=True) / within.sum(1, keepdims=True).clip(1)
    )
    fall = -np.sum(centred * decay, 1)
    # Near its end the curve plunges, whatever the room does.
    reached = np.max(within * times, 1) < 0.9 * times[:, -1]
    return 60 * np.sum(centred**2, 1) / np.where((fall > 0) & reached, fall, np.nan)


def error_table(
    octaves: dict[str, Any], number: Callable[[float], str]
) -> tuple[str, dict[float, list[str]]]:
    """A title for `Evaluation.octaves`, and for each centre a cell for each of `ERROR_NAMES`."""
    sides = [octaves[name] for name in ("model", "nearest") if octaves[name]]
    whose = "the full-band response / the nearest measured one" if sides[1:] else "the response"
    return f"Errors of {whose}, over {octaves['pairs']} test pairs", {
        centre: [" / ".join(number(x[key][row]) for x in sides) for key in ERROR_NAMES]
        for row, centre in enumerate(octaves["frequencies"])
    }
