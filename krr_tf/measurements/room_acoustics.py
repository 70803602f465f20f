"""What acousticians read from a response, by octave, after ISO 3382-1.

Responses that are compared begin at the measured onset, and are cut where the measured decay meets
its noise. Libraries find those for each response alone, which a prediction without noise defeats.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import uniform_filter1d

from krr_tf.measurements.decay import decay_end, noise_floor, sounding, start_samples
from krr_tf.measurements.speech import sti_of, transfer_index

QUANTITIES = {
    "level_db": "Level (dB)",
    "c50_db": "C50 (dB)",
    "c80_db": "C80 (dB)",
    "drr_db": "DRR (dB)",
    "edt_s": "EDT (s)",
    "t20_s": "T20 (s)",
    "sti": "STI",
}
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
_BASS = np.array([63.0, 31.5])
_DIRECT, _EARLY, _MUSIC = 0.0025, 0.05, 0.08  # s after the onset
_SMOOTHING = 0.02  # s, of the decay in which the noise is looked for
_ENOUGH = 32  # responses, whose mean decay is smooth
_AT_ONCE = 2**20  # samples
_HEADROOM = 10.0  # dB from the end of a slope to the noise: ISO's 35 dB for a T20


class Parameters(NamedTuple):
    """Each [O, n]. NaN where a response is too short, or too noisy, to show it."""

    level: np.ndarray  # dB
    c50: np.ndarray  # dB
    c80: np.ndarray  # dB
    drr: np.ndarray  # dB, direct to reverberant
    edt: np.ndarray  # s
    t20: np.ndarray  # s
    transfer: np.ndarray  # the modulation transfer index


def octaves_of(sample_rate: float) -> np.ndarray:
    """The centres [O] of those that such responses hold, the last perhaps in part."""
    return _CENTRES[_CENTRES / np.sqrt(2) < 0.4 * sample_rate]


def with_bass(measured: np.ndarray, sample_rate: float) -> np.ndarray:
    """`octaves_of` responses [n, T], and those down to 31.5 Hz in which they show a decay.

    They must last for 16 periods, and fall by 20 dB.
    """
    centres, some = octaves_of(sample_rate), measured[:: 1 + len(measured) // _ENOUGH]
    some = some[:, sounding(some, sample_rate)]
    for centre in _BASS[(some.shape[1] * _BASS >= 16 * sample_rate) & (0.3 * sample_rate > _BASS)]:
        powers = np.mean(in_octave(some, centre, sample_rate) ** 2, 0)
        powers = uniform_filter1d(powers, round(2 * sample_rate / centre))
        if powers.max() <= 100 * noise_floor(powers[powers.argmax() :]):
            break
        centres = np.r_[centre, centres]
    return centres


def in_octave(responses: np.ndarray, centre: float, sample_rate: float) -> np.ndarray:
    """[..., T], through a Butterworth filter of order eight."""
    return scipy.signal.sosfilt(_sections(centre, sample_rate), responses)


@cache
def _sections(centre: float, sample_rate: float) -> np.ndarray:
    low, high = centre / np.sqrt(2), centre * np.sqrt(2)
    if high >= 0.49 * sample_rate:
        return scipy.signal.butter(4, low, "highpass", fs=sample_rate, output="sos")
    return scipy.signal.butter(4, [low, high], "bandpass", fs=sample_rate, output="sos")


def energies_of(responses: np.ndarray, sample_rate: float, centres: np.ndarray) -> np.ndarray:
    """The energy [O] of all `responses` [n, T] together, as `in_octave` gives them."""
    size = next_fast_len(responses.shape[1] + _ringing(centres[0], sample_rate), real=True)
    powers = sum(np.abs(rfft(x, size)) ** 2 for x in responses) * 2 / size
    angles, energies = 2 * np.pi * np.fft.rfftfreq(size), []
    for centre in centres:
        gains = np.abs(scipy.signal.sosfreqz(_sections(centre, sample_rate), angles)[1]) ** 2
        ringing = _ringing(centre, sample_rate)  # beyond the end, which Parseval's sum includes
        last = in_octave(
            np.pad(responses[:, -ringing:], [(0, 0), (0, ringing)]), centre, sample_rate
        )
        energies.append(gains @ powers - np.sum(last[:, -ringing:] ** 2))
    return np.maximum(energies, 0)


def ends_of(measured: np.ndarray, sample_rate: float, centres: np.ndarray) -> np.ndarray:
    """The sample [O] at which each octave of `measured` [n, T] is no louder than its noise."""
    # The filters would ring on into padding, which would then pass for faint noise.
    span = sounding(measured, sample_rate)
    sound = measured[:: 1 + len(measured) // _ENOUGH, span]
    ends, width = [], max(int(_SMOOTHING * sample_rate), 1)
    for centre in centres:
        powers = np.mean(in_octave(sound, centre, sample_rate) ** 2, 0)
        ends.append(span.start + decay_end(uniform_filter1d(powers, width)))
    least = start_samples(measured, sample_rate).max() + 2 * _EARLY * sample_rate
    return np.maximum(ends, least).astype(int)


def parameters_of(
    responses: np.ndarray,
    sample_rate: float,
    centres: np.ndarray,
    ends: np.ndarray,
    starts: np.ndarray | None = None,
) -> Parameters:
    """Of `responses` [n, T], from the samples `starts` [n], and each octave up to `ends` [O].

    By default each starts at its own onset.
    """
    starts = start_samples(responses, sample_rate) if starts is None else starts
    first = max(starts.min() - int(_DIRECT * sample_rate), 0)
    stop = min(ends.max(initial=first), responses.shape[1])
    since = (np.arange(first, stop) - starts[:, None]) / sample_rate
    whole = responses[:, first:stop] * (since >= -_DIRECT)  # a pulse rings ahead of itself
    rows = []
    for centre, end in zip(centres, ends - first, strict=True):
        sound, times, ringing = whole[:, :end], since[:, :end], _ringing(centre, sample_rate)
        band = in_octave(np.pad(sound, [(0, 0), (0, ringing)]), centre, sample_rate)
        energy, ratios = np.einsum("nt,nt->n", band, band), []
        # Parts are cut before they are filtered, or the filter's ringing would pass for the room's.
        for time in (_EARLY, _MUSIC, _DIRECT):
            within = times[:, : np.count_nonzero(times[starts.argmax()] < time)] < time
            part = np.pad(sound[:, : within.shape[1]] * within, [(0, 0), (0, ringing)])
            before, size = in_octave(part, centre, sample_rate), part.shape[1]
            after = np.sum((band[:, :size] - before) ** 2, 1) + np.sum(band[:, size:] ** 2, 1)
            ratios.append(_decibels(np.sum(before**2, 1), after))
        slopes = _decay_times(band[:, :-ringing], times, sample_rate)
        rows.append((_decibels(energy, 1), *ratios, *slopes, transfer_index(band, sample_rate)))
    shape = len(ends), len(Parameters._fields), len(responses)
    return Parameters(*np.reshape(rows, shape).swapaxes(0, 1))


def measured_parameters(
    responses: np.ndarray, sample_rate: float, ends: np.ndarray
) -> dict[str, np.ndarray]:
    """`QUANTITIES` of `responses` [n, T], up to their `ends_of`: each [n, O], but the STI [n]."""
    centres = octaves_of(sample_rate)
    pieces = np.array_split(responses, min(responses.size // _AT_ONCE + 1, len(responses)))
    found = [parameters_of(x.astype(float), sample_rate, centres, ends) for x in pieces]
    *values, transfer = np.concatenate(found, 2).mT
    return dict(zip(QUANTITIES, [*values, sti_of(transfer)], strict=True))


def within_sweep(
    name: str, values: np.ndarray, centres: np.ndarray, band: tuple[float, float] | None
) -> np.ndarray:
    """A quantity's `values`, with NaN for what rests on an octave outside the swept `band`."""
    low, high = band or (0, np.inf)
    played = (low <= centres) & (centres <= high)
    return np.where(played[centres <= 8000].all() if name == "sti" else played, values, np.nan)


def _ringing(centre: float, sample_rate: float) -> int:
    """The samples that an octave's filter takes to die away."""
    return int(8 * sample_rate / centre)


def _decibels(energy: np.ndarray, reference: np.ndarray | float) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        level = 10 * np.log10(energy / reference)
    return np.where(np.isfinite(level), level, np.nan)


def decay_curves(responses: np.ndarray, some: slice) -> np.ndarray:
    """Schroeder's integral at `some` samples of `responses` [n, T], from the first on.

    That is the energy which is still to come, in dB against all of it.
    """
    left = np.cumsum(responses[:, ::-1] ** 2, 1)[:, ::-1][:, some]
    return 10 * np.log10(left / left[:, :1].clip(1e-300) + 1e-30)


def _decay_times(band: np.ndarray, times: np.ndarray, sample_rate: float) -> Iterator[np.ndarray]:
    """EDT and T20 [n] of an octave `band` [n, T], which is cut where it meets its noise.

    Each is for 60 dB, at the slope of the line through the decay between two levels. It is NaN
    unless the decay starts far enough above the noise, which has half of the power at the cut.
    """
    some = slice(None, None, 1 + band.shape[1] // 2000)
    decay, times = decay_curves(band, some), times[:, some]
    noise = np.mean(band[:, -band.shape[1] // 10 :] ** 2, 1) / 2
    for top, bottom in ((0, -10), (-5, -25)):
        within = (decay <= top) & (decay >= bottom) & (times >= 0)
        middle = np.sum(within * times, 1, keepdims=True) / within.sum(1, keepdims=True).clip(1)
        centred = within * (times - middle)
        fall = -np.sum(centred * decay, 1)
        seconds = 60 * np.sum(centred**2, 1) / np.where(fall > 0, fall, np.nan)
        # The power with which a steady decay of this energy and slope begins.
        start = np.einsum("nt,nt->n", band, band) * np.log(1e6) / (seconds * sample_rate)
        yield np.where(start >= noise * 10 ** ((_HEADROOM - bottom) / 10), seconds, np.nan)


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


def left_out_table(
    errors: dict[str, Any], number: Callable[[float], str]
) -> tuple[str, list[str], dict[str, list[str]]]:
    """A sentence, the headings and the rows for the `room_parameters` of a summary."""
    sides = errors["model"], errors["nearest"]
    names = {x: y.replace("(s)", "(%)") for x, y in QUANTITIES.items() if x != "sti"}
    text = "Room parameters at left-out positions: the mean error of the model / of the nearest "
    text += "measurement."
    if sides[0]["sti"] is not None:
        text += " For the STI it is {:.3f} / {:.3f}.".format(*(x["sti"] for x in sides))
    keys = [name.replace("_s", "_percent") for name in names]
    rows = {
        f"{centre:g}": [
            " / ".join("-" if x[key][row] is None else number(x[key][row]) for x in sides)
            for key in keys
        ]
        for row, centre in enumerate(errors["frequencies"])
    }
    return text, list(names.values()), rows
