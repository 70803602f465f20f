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
from krr_tf.formats.recordings import Recording, averaged, flight_times, moved
from krr_tf.formats.wav.audio import read_audio
from krr_tf.measurements.placement import STEP, Arrivals, Timed, arrivals_of, placed
from krr_tf.measurements.records import ImpulseResponses, Sweep, files_behind
from krr_tf.measurements.sweeps.chirps import Heard, like_first
from krr_tf.measurements.sweeps.division import WORST_CLOCK, Divided, Findings, divider
from krr_tf.measurements.sweeps.envelopes import ROOM_FOR_NOISE
from krr_tf.measurements.sweeps.programme import programme_of

_NAMED = 3  # takes with a doubt; the rest are counted
_STEADY = 1e-5  # a crystal stays within this, from a cold room to a warm one


class _Take(NamedTuple):
    recording: Recording  # of responses
    found: Findings
    arrivals: Arrivals


def deconvolved(data: ImpulseResponses, takes: list[Recording], path: Path) -> ImpulseResponses:
    """`data` with the responses of its `takes` to the sound file `path`.

    Takes of one name are one recording, in which their sources play in turn.
    """
    samples, file_rate = read_audio(path)
    rate, scratch = data.sample_rate, Scratch()
    programme = programme_of(str(path), samples, file_rate, rate)
    divide, files = divider(programme), dict[str, list[Recording]]()
    for take in takes:
        files.setdefault(take.name, []).append(take)
    results = [x for turns in files.values() for x in _stored(turns, divide, scratch, rate)]
    good, faults, notes = _on_one_clock([x for x in results if isinstance(x, _Take)], rate)
    faults = [*(x for x in results if isinstance(x, str)), *faults]
    if len(faults) > len(good) or not good:
        others = f" {len(faults) - 1} more of the takes cannot be used." * (len(faults) > 1)
        raise KrrError(faults[0] + others if faults else f"{data.origin} holds only NaN.")
    doubts = _few([f"{fault} It is left out." for fault in faults], "are left out")
    doubts += _few(
        [f"{x.recording.name} {y}." for x in good for y in x.found.doubts], "are in doubt"
    )

    times, firsts = [], dict[int, Heard]()
    flights = flight_times(data.sources, data.receivers, data.sound_speed) * data.sources_known
    for take, found, arrivals in good:
        own = found.chirps
        chirp = own and like_first(own, firsts.setdefault(take.columns[0], own))
        pair, delays = (take.rows[0], take.columns[0]), flights[take.rows, take.columns] * rate
        times.append(Timed(found.origin, arrivals, delays, pair, (take.name, found.run), chirp))
    origins, last, placing = placed(times, rate)
    decay = ROOM_FOR_NOISE * np.median([x.found.decays for x in good], 0).max()
    step = round(STEP * rate) or 1
    length = int(np.ceil((last + decay) / step)) * step
    responses = [moved(x.recording, y, length) for x, y in zip(good, origins, strict=True)]

    sweep, figures = _figures(good, programme.sweep.band, length)
    if file_rate != rate:
        notes.append(f"{path.name} is resampled from {file_rate} Hz to the takes' {rate:g} Hz.")
    if programme.chirps and not any(x.chirp is not None for x in times):
        notes.append(f"{path.name} has timing chirps, but no take has heard them.")
    for doubt in doubts:
        warnings.warn(doubt, KrrWarning, stacklevel=3)
    rir = averaged(responses, data.rir.shape[:2], data.origin, (*files_behind(data), path))
    notes = [*data.notes, *figures, *notes, *placing, *doubts]
    return replace(data, rir=rir, notes=tuple(notes), full_scale=None, sweep=sweep)


def _stored(
    turns: list[Recording],
    divide: Callable[[np.ndarray, int], list[Divided]],
    scratch: Scratch,
    rate: float,
) -> Iterable[_Take | str]:
    """The responses of each turn, or what is wrong with it; nothing if it holds no measurement."""
    samples = np.array(list(turns[0].read(np.arange(len(turns[0].rows)))))
    if not (measured := ~np.isnan(samples.sum(1))).any():
        return
    results = divide(samples if measured.all() else samples[measured], len(turns))
    for (name, rows, columns, *_), result in zip(turns, results, strict=False):
        if isinstance(result, str):
            yield f"{name} {result}."
            continue
        responses, found = result
        read = partial(map, scratch.store(responses))
        own = Recording(name, rows[measured], columns[measured], responses.shape[1], read)
        yield _Take(own, found, arrivals_of(responses, rate))


def _on_one_clock(takes: list[_Take], rate: float) -> tuple[list[_Take], list[str], list[str]]:
    """Those whose chirps are as far apart as a clock explains, the others' faults, and a note."""
    pairs = {i: x for i, take in enumerate(takes) if (x := take.found.chirps) and x.span}
    if not pairs:
        return takes, [], []
    drifts = np.array([x.excess / x.span for x in pairs.values()])
    usual = np.median(drifts) if abs(np.median(drifts)) < WORST_CLOCK else 0
    slack = max(_STEADY, 10 * np.median(np.abs(drifts - usual)))
    # Takes of another day, with another recorder, agree with each other.
    lone = np.mean(np.abs(drifts - drifts[:, None]) < slack, 1) < 0.25
    wrong = (np.abs(drifts) >= WORST_CLOCK) | (lone & (np.abs(drifts - usual) > slack))
    faults = {
        index: f"{takes[index].recording.name} has a gap between its chirps, as a lost buffer "
        f"leaves: they are {(x.excess - usual * x.span) / rate * 1e3:+.2g} ms further apart than "
        "they were played. Record it again."
        for (index, x), gap in zip(pairs.items(), wrong, strict=True)
        if gap
    }
    pace = f"{abs(usual) * 1e6:.0f} ppm {'fast' if usual > 0 else 'slow'}"
    notes = [f"The recorder's clock is {pace}. That is corrected."] * int(abs(usual) > 1e-6)
    return [x for i, x in enumerate(takes) if i not in faults], [*faults.values()], notes


def _few(doubts: list[str], verb: str) -> list[str]:
    more = len(doubts) - _NAMED
    return doubts[:_NAMED] + [f"{more} more of the takes {verb}."] * (more > 0)


def _figures(takes: list[_Take], band: tuple[float, float], length: int) -> tuple[Sweep, list[str]]:
    """Medians over the takes, and notes that name the worst take too."""
    names = [Path(take.name).name.rstrip(",") for take, *_ in takes]
    shares = [length * found.noises / found.energies.clip(1e-300) for _, found, _ in takes]
    snr = -10 * np.log10(np.clip(list(map(np.median, shares)), 1e-15, 1e3))
    notes = [
        f"The sweep covers {band[0]:.0f} to {band[1]:.0f} Hz. Nothing outside that is measured.",
        f"The SNR of the responses is {np.median(snr):.0f} dB, and {snr.min():.0f} dB at worst, in "
        f"{names[snr.argmin()]}.",
    ]
    harmonics, least = 100 * np.array([found.distortion for _, found, _ in takes]).T
    typical, hidden = float(np.median(harmonics)), max(float(np.median(least)), 0.1)
    worst = np.argmax(harmonics * (harmonics > least))
    if np.isnan(typical):
        notes.append("The distortion is unknown: only a wide exponential sweep sets it apart.")
    else:
        size = f"{typical:.1f}%" if typical > hidden else f"under {hidden:.1f}%"
        if harmonics[worst] > max(least[worst], hidden):
            size += f", and {harmonics[worst]:.1f}% at worst, in {names[worst]}"
        notes.append(f"The harmonic distortion is {size}. Its echoes are cut off.")
    if (most := max(found.repeats for _, found, _ in takes)) > 1:
        notes.append(f"Repeats within a take, up to {most}, are averaged.")
    return Sweep(band, typical if typical > hidden else None, float(np.median(snr))), notes
