"""Recordings and the file that was played, read as impulse responses on one time axis.

Each take is divided once, and waits in a temporary file until all have shown where to cut.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from krr_tf.errors import KrrError, KrrWarning
from krr_tf.formats.files.scratch import Scratch
from krr_tf.formats.recordings import Recording, averaged
from krr_tf.formats.wav.audio import read_audio
from krr_tf.measurements.records import ImpulseResponses, Sweep, files_behind
from krr_tf.measurements.sweeps.division import Divided, Findings, divider
from krr_tf.measurements.sweeps.excitation import REACH, excitation_of

# Time is cut in whole steps, so that sets from one rig are cut alike, and 20 Hz apart are bins.
_STEP = 0.05  # s
_MARGIN = 0.02  # s, kept before the latency for a direct sound that is fainter than a reflection
_NAMED = 3  # takes with a doubt; the rest are counted


class _Take(NamedTuple):
    recording: Recording  # of responses
    found: Findings


def deconvolved(data: ImpulseResponses, takes: list[Recording], path: Path) -> ImpulseResponses:
    """`data` with the responses of its `takes` to the sound file `path`."""
    samples, file_rate = _played(path)
    rate, scratch = data.sample_rate, Scratch()
    played = excitation_of(str(path), samples, file_rate, rate)
    divide = divider(played)
    results = [_stored(take, divide, scratch) for take in takes]
    good = [result for result in results if isinstance(result, _Take)]
    faults = [result for result in results if isinstance(result, str)]
    if len(faults) > len(good) or not good:
        others = f" {len(faults) - 1} more of the takes cannot be used." * (len(faults) > 1)
        raise KrrError(faults[0] + others if faults else f"{data.origin} holds only NaN.")
    doubts = _few([f"{fault} It is left out." for fault in faults], "are left out")
    doubts += _few(
        [f"{take.name} {doubt}." for take, found in good for doubt in found.doubts], "are in doubt"
    )

    latencies = np.array([_latency(data, take) for take in good])
    step, shifts = round(_STEP * rate) or 1, np.zeros(len(good), int)
    if np.ptp(latencies) > REACH * rate:
        shifts = latencies - latencies.min()
        doubts.append(
            f"{good[shifts.argmax()].recording.name} has {shifts.max() / rate:.2f} s more lead-in "
            f"than {good[shifts.argmin()].recording.name.rstrip(',')}, so each take is placed by "
            "its first arrival, to a few samples. Start player and recorder together to do better."
        )
    arrivals = np.array([found.origin + found.arrival for _, found in good]) - shifts
    cut = int((latencies.min() - _MARGIN * rate) // step * step)
    cut = max(cut, 0) if arrivals.min() >= 0 else cut
    # A quarter more than the longest octave takes to meet its noise, so that the noise shows.
    decay = 1.25 * np.median([found.decays for _, found in good], 0).max()
    length = int(np.ceil((arrivals.max() + decay - cut) / step)) * step
    responses = [
        take._replace(read=partial(_window, take.read, cut + shift - found.origin, length))
        for (take, found), shift in zip(good, shifts, strict=True)
    ]

    sweep, notes = _figures(good, played.band, length)
    if file_rate != rate:
        notes.append(f"{path.name} is resampled from {file_rate} Hz to the takes' {rate:g} Hz.")
    if cut:
        change = "cut off" if cut > 0 else "added"
        notes.append(f"A lead-in of {abs(cut)} samples ({abs(cut) / rate:g} s) is {change}.")
    for doubt in doubts:
        warnings.warn(doubt, KrrWarning, stacklevel=3)
    shape, files = (*data.rir.shape[:2], length), (*files_behind(data), path)
    rir = averaged(responses, shape, data.origin, files)
    return replace(
        data, rir=rir, notes=(*data.notes, *notes, *doubts), full_scale=None, sweep=sweep
    )


def _played(path: Path) -> tuple[np.ndarray, int]:
    """The samples [T] and their rate. Other channels may be silent, or the same."""
    samples, rate = read_audio(path)
    peaks = np.ptp(samples, axis=0)
    if not peaks.any():
        raise KrrError(f"{path} is silent, so it is not what was played.")
    loudest = samples[:, peaks.argmax()]
    for other in samples.T[peaks > peaks.max() / 100]:
        if np.ptp(other - loudest) > peaks.max() / 100:
            raise KrrError(
                f"{path} has {len(peaks)} channels that differ, so it is unclear which was played. "
                "Give a file of that channel alone."
            )
    return loudest, rate


def _stored(
    take: Recording, divide: Callable[[np.ndarray], Divided], scratch: Scratch
) -> _Take | str | None:
    """The take's responses, or what is wrong with it, or None if it holds no measurement."""
    samples = take.read(np.arange(len(take.rows)))
    samples = samples if isinstance(samples, np.ndarray) else np.array(list(samples))
    if not (measured := ~np.isnan(samples.sum(1))).any():
        return None
    result = divide(samples if measured.all() else samples[measured])
    if isinstance(result, str):
        return f"{take.name} {result}."
    stored = scratch.store(result[0][:, None])

    def read(wanted: np.ndarray) -> Iterable[np.ndarray]:
        return (scratch.row(stored, channel)[0] for channel in wanted)

    return _Take(Recording(take.name, take.rows[measured], take.columns[measured], read), result[1])


def _window(
    read: Callable[[np.ndarray], Iterable[np.ndarray]], start: int, length: int, wanted: np.ndarray
) -> Iterable[np.ndarray]:
    return (np.pad(x[max(start, 0) : start + length], (max(-start, 0), 0)) for x in read(wanted))


def _latency(data: ImpulseResponses, take: _Take) -> int:
    """The samples by which the first arrival is later than the shortest distance makes it.

    Positions that are unknown, or in another unit, count as far.
    """
    paths = data.sources[take.recording.rows] - data.receivers[take.recording.columns]
    flight = min(np.linalg.norm(paths, axis=1).min() / (data.sound_speed or 343), REACH)
    return take.found.origin + take.found.arrival - round(flight * data.sample_rate)


def _few(doubts: list[str], verb: str) -> list[str]:
    more = len(doubts) - _NAMED
    return doubts[:_NAMED] + [f"{more} more of the takes {verb}."] * (more > 0)


def _figures(takes: list[_Take], band: tuple[float, float], length: int) -> tuple[Sweep, list[str]]:
    """Medians over the takes, and notes that name the worst take too."""
    names = [Path(take.name).name.rstrip(",") for take, _ in takes]
    shares = [length * found.noises / found.energies.clip(1e-300) for _, found in takes]
    snr = -10 * np.log10(np.clip(list(map(np.median, shares)), 1e-15, 1e3))
    notes = [
        f"The sweep covers {band[0]:.0f} to {band[1]:.0f} Hz. Nothing outside that is measured.",
        f"The SNR of the responses is {np.median(snr):.0f} dB, and {snr.min():.0f} dB at worst, in "
        f"{names[snr.argmin()]}.",
    ]
    harmonics, least = 100 * np.array([found.distortion for _, found in takes]).T
    typical, hidden = float(np.median(harmonics)), max(float(np.median(least)), 0.1)
    worst = np.argmax(harmonics * (harmonics > least))
    if np.isnan(typical):
        notes.append("The distortion is unknown: only a wide exponential sweep sets it apart.")
    else:
        size = f"{typical:.1f}%" if typical > hidden else f"under {hidden:.1f}%"
        if harmonics[worst] > max(least[worst], hidden):
            size += f", and {harmonics[worst]:.1f}% at worst, in {names[worst]}"
        notes.append(f"The harmonic distortion is {size}. Its echoes are cut off.")
    if (most := max(found.repeats for _, found in takes)) > 1:
        notes.append(f"Repeats within a take, up to {most}, are averaged.")
    return Sweep(band, typical if typical > hidden else None, float(np.median(snr))), notes
