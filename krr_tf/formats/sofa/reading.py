"""The measurements of one or many SOFA files, gathered into a grid of sources by receivers."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.microphones import CARDIOID, CHANNELS
from krr_tf.errors import KrrError
from krr_tf.formats.arrays.hdf5 import open_hdf5
from krr_tf.formats.files import guards
from krr_tf.formats.files.scratch import Scratch
from krr_tf.formats.gathering import (
    as_fields,
    gather,
    number_unknown,
    places,
    repeats_note,
    without_scatter,
)
from krr_tf.formats.sofa.file import STD_VARIABLE, UNWRITTEN, SofaFile, open_sofa
from krr_tf.measurements.checks.coincident import (
    SIMULTANEOUS,
    refuse_unlike_channels,
)
from krr_tf.measurements.records import (
    Data,
    ImpulseResponses,
    LazyResponses,
    TransferFunctions,
    sources_per_piece,
)

_EARS = "two receivers are ears, whose responses are not the pressure in open air"


class _Part(NamedTuple):
    file: SofaFile
    rows: np.ndarray  # [M E], the source of each emitter in each measurement
    columns: list[np.ndarray]  # M of [R], the receivers of each measurement


def is_sofa(path: Path) -> bool:
    """Whether the HDF5 file `path` is a SOFA file."""
    with open_hdf5(path) as file:
        return "Data.IR" in file or "SOFAConventions" in file.attrs


def read_sofa(paths: list[Path], origin: Path, microphone: str | None = None) -> Data:
    """Each channel of a `microphone` is a receiver."""
    scratch = Scratch()
    files = [open_sofa(path, scratch) for path in paths]
    for file in files:
        if file.ears and file.predicted:
            raise KrrError(f"{file.path}: its {_EARS}. Give responses of plain microphones.")
    # Every file states views. They count where sources differ in them, or receivers have a front.
    views = np.vstack([file.angles[0].reshape(-1, 3) for file in files])
    if np.ptp(views, axis=0).max() > 1e-6:
        files = [x._replace(sources=np.dstack([x.sources, x.angles[0]])) for x in files]
    if microphone in (*CHANNELS, CARDIOID):
        files = [x._replace(receivers=_turned(x, microphone)) for x in files]
    data = _joined(files, origin)
    if microphone in (None, "omni"):
        refuse_unlike_channels(data, SIMULTANEOUS)
    return data


def _turned(file: SofaFile, microphone: str) -> np.ndarray:
    """[M, R, 6]. The capsules of A-format count as standing at their middle."""
    places, angles = file.receivers, file.angles[1]
    if microphone == "a-format" and places.shape[1] == 4:
        places, angles = (
            0 * places + places.mean(1, keepdims=True),
            0 * angles + file.angles[2][:, :1],
        )
    return np.dstack([places, angles])


def _joined(files: list[SofaFile], origin: Path) -> Data:
    first = files[0]
    for file in files[1:]:
        _check_alike(first, file)
    sources, receivers, parts, notes = _gather(origin, files)
    lengths = [next(iter(file.values.values())).shape[2] for file in files]
    delayed = [n + int(np.ceil(file.delays.max())) for n, file in zip(lengths, files, strict=True)]
    shape = (len(sources), len(receivers), max(delayed))
    (guards.check_responses if first.frequencies is None else guards.check_spectra)(origin, *shape)
    counts = _counts(parts, shape)
    notes += repeats_note(counts)
    if any(file.ears for file in files):
        notes.append(f"The {_EARS}. They are read as microphones, and the head is not modelled.")
    if len(set(lengths)) > 1:
        notes.append("The files differ in length; the shorter responses are padded with zeros.")
    speeds = [file.sound_speed for file in files if file.sound_speed]
    fields: dict[str, Any] = {
        **as_fields(sources, receivers),
        "sound_speed": float(np.mean(speeds)) if speeds else None,
        "origin": str(origin),
        "notes": tuple(notes),
    }

    holders: dict[int, list[int]] = defaultdict(list)
    for index, part in enumerate(parts):
        for row in set(part.rows.tolist()):
            holders[row].append(index)

    def values(name: str) -> LazyResponses:
        def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            needed = sorted({index for row in rows.tolist() for index in holders[row]})
            return _read([parts[index] for index in needed], name, shape, rows, columns)

        return LazyResponses(
            shape, read, str(origin), tuple(file.path for file in files), counts > 0
        )

    if first.frequencies is None:
        fields["sample_rate"] = first.sample_rate
        return ImpulseResponses(rir=values("Data.IR"), **fields)
    atf = values("Data.Real")[:] + 1j * values("Data.Imag")[:]
    if all(STD_VARIABLE in file.values for file in files):
        fields["std"] = values(STD_VARIABLE)[:].transpose(2, 0, 1)
    return TransferFunctions(frequencies=first.frequencies, atf=atf.transpose(2, 0, 1), **fields)


def _check_alike(first: SofaFile, file: SofaFile) -> None:
    if (first.frequencies is None) != (file.frequencies is None):
        raise KrrError(
            f"One of {file.path} and {first.path.name} holds impulse responses, and the other "
            "transfer functions. Keep them in separate folders."
        )
    if first.sample_rate != file.sample_rate:
        raise KrrError(
            f"{file.path} has a sample rate of {file.sample_rate:g} Hz, but {first.path.name} has "
            f"{first.sample_rate:g} Hz. Resample the files to one rate."
        )
    if not np.array_equal(np.asarray(first.frequencies), np.asarray(file.frequencies)):
        raise KrrError(f"{file.path} has other frequencies than {first.path.name}.")


def _gather(
    origin: Path, files: list[SofaFile]
) -> tuple[np.ndarray, np.ndarray, list[_Part], list[str]]:
    heard = gather(group for file in files for group in file.receivers)
    played = gather(group for file in files for group in file.sources)
    steady, source_notes = without_scatter("source", played, heard)
    heard, receiver_notes = without_scatter("receiver", heard, played)
    (sources, rows), (receivers, columns) = number_unknown(origin, steady, heard), heard
    parts, start = [], 0
    for file in files:
        own = slice(start, start + len(file.sources))
        parts.append(_Part(file, np.concatenate(rows[own]), columns[own]))
        start = own.stop
    return sources, receivers, parts, source_notes + receiver_notes


def _counts(parts: list[_Part], shape: tuple[int, ...]) -> np.ndarray:
    counts = np.zeros(shape[:2], dtype=np.int32)
    for part in parts:
        for rows, columns in zip(
            part.rows.reshape(len(part.columns), -1), part.columns, strict=True
        ):
            counts[rows[:, None], columns] += 1
    return counts


def _read(
    parts: list[_Part], name: str, shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The mean [rows, columns, T] of the measurements of each pair, or NaN if it has none."""
    row_places, column_places = places(rows), places(columns)
    block = np.zeros((len(rows), len(columns), shape[2]))
    counts = np.zeros(block.shape[:2])
    for part in parts:
        for row, column, response, delay in _measured(part, name, rows):
            if column not in column_places or np.isnan(response).all():
                continue
            if np.isinf(peak := np.abs(response).max()):
                raise KrrError(f"{part.file.path}: {name} holds infinite values.")
            if peak > UNWRITTEN:
                continue
            start, samples = _delayed(response, delay)
            for i, j in product(row_places[row], column_places[column]):
                block[i, j, start : start + len(samples)] += samples
                counts[i, j] += 1
    block /= np.where(counts, counts, np.nan)[..., None]
    return block


def _measured(
    part: _Part, name: str, rows: np.ndarray
) -> Iterator[tuple[int, int, np.ndarray, float]]:
    """The source, receiver, samples and delay of each response of the sources `rows`."""
    values = part.file.values[name]
    wanted, step = np.flatnonzero(np.isin(part.rows, rows)), sources_per_piece(values.shape)
    for start in range(0, len(wanted), step):
        indices = wanted[start : start + step]
        piece = values.read(indices, np.arange(values.shape[1]))
        for index, responses in zip(indices, piece, strict=True):
            m, e = divmod(index, part.file.delays.shape[1])
            for column, response, delay in zip(
                part.columns[m].tolist(), responses, part.file.delays[m, e].tolist(), strict=True
            ):
                yield int(part.rows[index]), column, response, delay


def _delayed(response: np.ndarray, delay: float) -> tuple[int, np.ndarray]:
    """The first sample and the values of `response` after `delay` samples."""
    if delay.is_integer():
        return int(delay), response
    length = len(response) + int(np.ceil(delay))
    # The padding keeps the tails of the interpolating sinc from wrapping round.
    size = 1 << (2 * length).bit_length()
    shift = np.exp(-2j * np.pi * np.fft.rfftfreq(size) * delay)
    return 0, np.fft.irfft(np.fft.rfft(response, size) * shift, size)[:length]
