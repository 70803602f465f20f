"""A folder whose measurements are text, each at its own level and on one time axis."""

import re
from collections.abc import Callable
from dataclasses import replace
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
from krr_tf.formats.recordings import Recording, averaged, moved, pair_counts, timed
from krr_tf.formats.text.exports import Impulse, Spectrum, read_export
from krr_tf.formats.wav.audio import read_audio
from krr_tf.formats.wav.plan import Plan, Take
from krr_tf.measurements.frequencies import match_frequencies
from krr_tf.measurements.placement import Timed, arrivals_of, placed
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions

_AHEAD = 0.15  # s before time 0 in which a direct sound may lie, where time 0 is a chirp's arrival


def read_text_folder(folder: Path, plan: Plan) -> Data:
    """Each take of the `plan` is of one pair."""
    for take in plan.takes:
        if len(take.rows) != 1:
            raise KrrError(f"{take.path} holds one response, but {plan.channels}.")
    guards.check_grid(folder, *(grid := (len(plan.sources), len(plan.receivers))))
    fields = as_fields(plan.sources, plan.receivers)
    blank = ImpulseResponses(
        sample_rate=1,
        rir=np.zeros((*grid, 1)),
        sound_speed=plan.sound_speed,
        origin=str(folder),
        **fields,
    )
    first = _read(plan.takes[0].path)

    def read(take: Take) -> Any:
        found = first if take is plan.takes[0] else _read(take.path)
        if type(found) is not type(first):
            raise KrrError(
                f"Of {take.path} and {plan.takes[0].path.name}, one is an impulse response and one "
                "a frequency response. Export all alike."
            )
        return found

    data = (_impulses if isinstance(first, Impulse) else _spectra)(blank, plan.takes, read)
    repeats = repeats_note(pair_counts(plan.takes, grid))
    return replace(data, notes=(*blank.notes, *plan.notes, *repeats, *data.notes))


def _read(path: Path) -> Impulse | Spectrum:
    if is_text(path):
        return read_export(path)
    samples, rate = read_audio(path)
    if samples.shape[1] > 1:
        raise KrrError(f"{path} has {samples.shape[1]} channels, but the text files have one.")
    return Impulse(samples[:, 0], rate, 0, np.nan, "")


def _timed(blank: Data, take: Take, response: Impulse) -> Timed:
    """REW's time 0 is that of its reference, or else the response's own peak."""
    samples, rate, start, _, remarks = response
    found = timed(blank, take, start * rate, arrivals_of(samples[None], rate), rate)
    acoustic = re.search("acoustic timing reference", remarks, re.IGNORECASE)
    none = re.search("no timing reference", remarks, re.IGNORECASE)
    return found._replace(
        axis=take.path, chirp=0.0 if acoustic else None, floating=bool(acoustic or none)
    )


def _impulses(blank: ImpulseResponses, takes: list[Take], read: Callable[..., Impulse]) -> Data:
    scratch, stored, times, offsets, sizes = Scratch(), [], [], [], []
    rate, (rows, columns) = read(takes[0]).rate, blank.rir.shape[:2]
    for take in takes:
        response = read(take)
        if response.rate != rate:
            raise KrrError(
                f"{take.path} has a sample rate of {response.rate:g} Hz, but {takes[0].path.name} "
                f"has {rate:g} Hz. Export all at one rate."
            )
        if not response.samples.any():
            raise KrrError(f"{take.path} is silent.")
        stored.append(scratch.reader(response.samples[None]))
        times.append(_timed(blank, take, response))
        offsets.append(response.offset_db)
        sizes.append(len(response.samples))
    origins, _, notes = placed(times, rate)
    length = round(np.median(origins + sizes))
    guards.check_responses(blank.origin, rows, columns, length, len(takes))
    gains = 10 ** (np.nan_to_num(np.array(offsets) - np.nanmedian(offsets)) / 20)
    if np.ptp(gains):
        notes.append("The files' data offsets differ, so their levels are matched by those.")

    def scaled(index: int) -> Recording:
        take = takes[index]
        own = Recording(
            str(take.path),
            take.rows,
            take.columns,
            lambda x: gains[index] * np.array([*stored[index](x)]),
        )
        return moved(own, origins[index], length)

    shape, files = (rows, columns, length), tuple(x.path for x in takes)
    rir = averaged([*map(scaled, range(len(takes)))], shape, blank.origin, files)
    return replace(blank, sample_rate=rate, rir=rir, notes=tuple(notes))


def _spectra(blank: ImpulseResponses, takes: list[Take], read: Callable[..., Spectrum]) -> Data:
    hertz, grid = read(takes[0]).frequencies, blank.rir.shape[:2]
    guards.check_spectra(blank.origin, grid[0], grid[1], len(hertz))
    values, shared, times = np.zeros((len(takes), len(hertz)), complex), hertz >= 0, []
    rate = 8 * min(hertz[-1], 6000)
    for row, take in zip(values, takes, strict=True):
        own = read(take)
        found = match_frequencies(hertz, own.frequencies)
        row[:], shared = own.values[found], shared & (found >= 0)
        overlap = (hertz >= own.frequencies[0]) & (hertz <= own.frequencies[-1])
        if (found[overlap] < 0).any() or shared.sum() < 2:
            raise KrrError(
                f"{take.path} has other frequencies than {takes[0].path.name}. Export all with one "
                "resolution and window, or export the impulse responses."
            )
        if "timing reference" in own.remarks.lower():
            times.append(_timed(blank, take, _as_impulse(own, rate)))
    notes: list[str] = []
    if len(times) == len(takes) and any(x.floating for x in times):
        origins, _, notes = placed(times, rate)
        values *= np.exp(-2j * np.pi * np.outer(origins / rate + _AHEAD, hertz))
    atf, counts = np.zeros((*grid, shared.sum()), complex), pair_counts(takes, grid)[..., None]
    for row, take in zip(values, takes, strict=True):
        atf[take.rows, take.columns] += row[shared]
    atf = np.moveaxis(atf / np.where(counts, counts, np.nan), 2, 0)
    names = ("sound_speed", "origin", "sources_known", "source_angles", "receiver_angles")
    fields = {name: getattr(blank, name) for name in names}
    return TransferFunctions(
        blank.sources, blank.receivers, hertz[shared], atf, notes=tuple(notes), **fields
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
