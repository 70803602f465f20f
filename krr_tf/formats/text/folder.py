"""A folder whose measurements are text, each at its own level and on one time axis."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from scipy.fft import irfft
from scipy.signal.windows import tukey

from krr_tf.errors import KrrError
from krr_tf.formats.files import guards
from krr_tf.formats.files.folders import is_text
from krr_tf.formats.files.scratch import Scratch
from krr_tf.formats.gathering import as_fields, repeats_note
from krr_tf.formats.recordings import Recording, common_rate, flight_times, joined, moved
from krr_tf.formats.text.exports import Impulse, Spectrum, read_export
from krr_tf.formats.wav.audio import read_audio
from krr_tf.formats.wav.plan import Plan, Take
from krr_tf.measurements.frequencies import match_frequencies
from krr_tf.measurements.placement import Timed, arrivals_of, placed
from krr_tf.measurements.records import Data, TransferFunctions

_AHEAD = 0.15  # s before time 0 in which a direct sound may lie, where time 0 is a chirp's arrival


def read_text_folder(folder: Path, plan: Plan) -> Data:
    """Each take of the `plan` is of one pair."""
    for take in plan.takes:
        if len(take.rows) != 1:
            raise KrrError(f"{take.path} holds one response, but {plan.channels}.")
    guards.check_grid(folder, len(plan.sources), len(plan.receivers))
    first = _read(plan.takes[0].path)

    def alike(take: Take) -> Any:
        if type(found := _read(take.path)) is not type(first):
            raise KrrError(
                f"Of {take.path} and {plan.takes[0].path.name}, one is an impulse response and one "
                "a frequency response. Export all alike."
            )
        return found

    exports = chain([first], map(alike, plan.takes[1:]))
    if isinstance(first, Impulse):
        return _impulses(folder, plan, exports)
    return _spectra(folder, plan, first.frequencies, exports)


def _read(path: Path) -> Impulse | Spectrum:
    if is_text(path):
        return read_export(path)
    samples, rate = read_audio(path)
    if samples.shape[1] > 1:
        raise KrrError(f"{path} has {samples.shape[1]} channels, but the text files have one.")
    return Impulse(samples[:, 0], rate, 0, np.nan, "")


def _timed(take: Take, response: Impulse, flights: np.ndarray) -> Timed:
    """REW's time 0 is that of its reference, or else the response's own peak."""
    samples, rate, start, _, remarks = response
    arrivals, delays = arrivals_of(samples[None], rate), flights[take.rows, take.columns] * rate
    chirp = 0.0 if "acoustic timing reference" in remarks.lower() else None
    floating = chirp is not None or "no timing reference" in remarks.lower()
    pair = take.rows[0], take.columns[0]
    return Timed(start * rate, arrivals, delays, pair, take.path, chirp, floating)


def _impulses(folder: Path, plan: Plan, exports: Iterator[Any]) -> Data:
    scratch, takes, times, offsets, rates = Scratch(), [], [], [], {}
    flights = flight_times(plan.sources, plan.receivers, plan.sound_speed)
    for take, own in zip(plan.takes, exports, strict=True):
        if not own.samples.any():
            raise KrrError(f"{take.path} is silent.")
        read = partial(map, scratch.store(own.samples[None]))
        takes.append(Recording(str(take.path), take.rows, take.columns, len(own.samples), read))
        times.append(_timed(take, own, flights))
        offsets.append(own.offset_db)
        rates[take.path] = own.rate
    origins, _, notes = placed(times, rate := common_rate(rates))
    length = round(np.median(np.add(origins, [take.length for take in takes])))
    gains = 10 ** (np.nan_to_num(np.array(offsets) - np.nanmedian(offsets)) / 20)
    if np.ptp(gains):
        notes.append("The files' data offsets differ, so their levels are matched by those.")
    takes = [moved(x, at, length, gain) for x, at, gain in zip(takes, origins, gains, strict=True)]
    fields = {"sample_rate": rate, "sound_speed": plan.sound_speed}
    return joined(folder, takes, plan.sources, plan.receivers, (*plan.notes, *notes), **fields)


def _spectra(folder: Path, plan: Plan, hertz: np.ndarray, exports: Iterator[Any]) -> Data:
    """At those of the first file's frequencies, `hertz`, that all share."""
    takes, flights = plan.takes, flight_times(plan.sources, plan.receivers, plan.sound_speed)
    guards.check_spectra(folder, len(plan.sources), len(plan.receivers), len(hertz))
    values, shared, times = np.zeros((len(takes), len(hertz)), complex), hertz >= 0, []
    rate = 8 * min(hertz[-1], 6000)
    for row, take, own in zip(values, takes, exports, strict=True):
        found = match_frequencies(hertz, own.frequencies)
        row[:], shared = own.values[found], shared & (found >= 0)
        overlap = (hertz >= own.frequencies[0]) & (hertz <= own.frequencies[-1])
        if (found[overlap] < 0).any() or shared.sum() < 2:
            raise KrrError(
                f"{take.path} has other frequencies than {takes[0].path.name}. Export all with one "
                "resolution and window, or export the impulse responses."
            )
        if "timing reference" in own.remarks.lower():
            times.append(_timed(take, _as_impulse(own, rate), flights))
    notes: list[str] = []
    if len(times) == len(takes) and any(x.floating for x in times):
        origins, _, notes = placed(times, rate)
        values *= np.exp(-2j * np.pi * np.outer(origins / rate + _AHEAD, hertz))
    atf, counts = np.zeros((shared.sum(), *flights.shape), complex), np.zeros(flights.shape, int)
    for row, take in zip(values, takes, strict=True):
        atf[:, take.rows, take.columns] += row[shared, None]
        counts[take.rows, take.columns] += 1
    return TransferFunctions(
        frequencies=hertz[shared],
        atf=np.where(counts, atf / counts.clip(1), np.nan),
        sound_speed=plan.sound_speed,
        origin=str(folder),
        notes=(*plan.notes, *notes, *repeats_note(counts)),
        **as_fields(plan.sources, plan.receivers),
    )


def _as_impulse(spectrum: Spectrum, rate: float) -> Impulse:
    """Its first second, well enough to find the direct sound."""
    hertz, values, remarks = spectrum
    bins = np.arange(int(rate) // 2 + 1.0)
    inside = (bins >= hertz[0]) & (bins <= min(hertz[-1], rate / 4))
    between = np.zeros(len(bins), complex)
    between[inside] = (
        np.interp(bins[inside], hertz, values) * tukey(2 * inside.sum(), 0.7)[inside.sum() :]
    )
    return Impulse(irfft(between * np.exp(-2j * np.pi * bins * _AHEAD)), rate, -_AHEAD, 0, remarks)
