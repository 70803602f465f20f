"""The measurements of one or many SOFA files, gathered into a grid of sources by receivers."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from krr_tf.acoustics.microphones import CARDIOID, CHANNELS
from krr_tf.errors import KrrError
from krr_tf.formats.arrays.hdf5 import open_hdf5
from krr_tf.formats.files.guards import check_spectra
from krr_tf.formats.files.scratch import Scratch
from krr_tf.formats.gathering import (
    as_fields,
    gather,
    number_unknown,
    repeats_note,
    without_scatter,
)
from krr_tf.formats.recordings import (
    Recording,
    averaged,
    common_rate,
    joined,
    padding_note,
    pair_counts,
)
from krr_tf.formats.sofa.file import STD_VARIABLE, UNWRITTEN, SofaFile, open_sofa
from krr_tf.measurements.checks.coincident import SIMULTANEOUS, refuse_unlike_channels
from krr_tf.measurements.records import Data, TransferFunctions, sources_per_piece

_EARS = "two receivers are ears, whose responses are not the pressure in open air"


def is_sofa(path: Path) -> bool:
    """Whether the HDF5 file `path` is a SOFA file."""
    with open_hdf5(path) as file:
        return "Data.IR" in file or "SOFAConventions" in file.attrs


def read_sofa(paths: list[Path], origin: Path, microphone: str | None) -> tuple[Data, str | None]:
    """Each channel of a `microphone` is a receiver. Also its kind, which the files may name."""
    scratch = Scratch()
    files = [open_sofa(path, scratch) for path in paths]
    microphone = microphone or files[0].microphone
    for file in files[1:]:
        _check_alike(files[0], file)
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
    return data, microphone


def _turned(file: SofaFile, microphone: str) -> np.ndarray:
    """[M, R, 6]. The capsules of A-format count as standing at their middle."""
    places, angles = file.receivers, file.angles[1]
    if microphone == "a-format" and places.shape[1] == 4:
        return np.dstack([places.mean(1, keepdims=True), file.angles[2][:, :1]]).repeat(4, 1)
    return np.dstack([places, angles])


def _joined(files: list[SofaFile], origin: Path) -> Data:
    heard = gather(group for file in files for group in file.receivers)
    played = gather(group for file in files for group in file.sources)
    steady, source_notes = without_scatter("source", played, heard)
    heard, receiver_notes = without_scatter("receiver", heard, played)
    (sources, rows), (receivers, columns) = number_unknown(origin, steady, heard), heard
    notes = source_notes + receiver_notes
    if any(file.ears for file in files):
        notes.append(f"The {_EARS}. They are read as microphones, and the head is not modelled.")
    speeds = [file.sound_speed for file in files if file.sound_speed]
    fields: dict[str, Any] = {"sound_speed": float(np.mean(speeds)) if speeds else None}

    def takes_of(name: str) -> list[Recording]:
        ends = np.cumsum([0, *(len(file.sources) for file in files)])
        spans = zip(files, map(slice, ends, ends[1:]), strict=False)
        return [
            _recording(x, name, np.array(rows[own]), np.array(columns[own])) for x, own in spans
        ]

    if (frequencies := files[0].frequencies) is None:
        takes, rate = takes_of("Data.IR"), common_rate({x.path: x.sample_rate or 0 for x in files})
        notes += padding_note(takes)
        return joined(origin, takes, sources, receivers, notes, sample_rate=rate, **fields)

    def spectra(name: str) -> np.ndarray:
        return averaged(takes_of(name), grid, str(origin))[:].transpose(2, 0, 1)

    grid = len(sources), len(receivers)
    check_spectra(origin, *grid, len(frequencies))
    return TransferFunctions(
        frequencies=frequencies,
        atf=spectra("Data.Real") + 1j * spectra("Data.Imag"),
        std=spectra(STD_VARIABLE) if all(STD_VARIABLE in x.values for x in files) else None,
        origin=str(origin),
        notes=(*notes, *repeats_note(pair_counts(takes_of("Data.Real"), grid))),
        **as_fields(sources, receivers),
        **fields,
    )


def _check_alike(first: SofaFile, file: SofaFile) -> None:
    if (first.frequencies is None) != (file.frequencies is None):
        raise KrrError(
            f"One of {file.path} and {first.path.name} holds impulse responses, and the other "
            "transfer functions. Keep them in separate folders."
        )
    if not np.array_equal(np.asarray(first.frequencies), np.asarray(file.frequencies)):
        raise KrrError(f"{file.path} has other frequencies than {first.path.name}.")


def _recording(file: SofaFile, name: str, rows: np.ndarray, columns: np.ndarray) -> Recording:
    """The variable `name`, which holds the sources `rows` [M, E] at the `columns` [M, R]."""
    values, delays = file.values[name], file.delays.reshape(rows.size, -1)
    (_, count, length), step = values.shape, sources_per_piece(values.shape)

    def read(wanted: np.ndarray) -> Iterator[np.ndarray]:
        needed = np.unique(wanted // count)
        for some in np.split(needed, range(step, len(needed), step)):
            piece = values.read(some, np.arange(count))
            for i, j in np.argwhere(np.isin(count * some[:, None] + np.arange(count), wanted)):
                peak = np.fmax.reduce(np.abs(piece[i, j]))  # NaN only if all samples are
                if peak == np.inf:
                    raise KrrError(f"{file.path}: {name} holds infinite values.")
                measured = peak <= UNWRITTEN
                yield _delayed(piece[i, j], delays[some[i], j]) if measured else np.full(1, np.nan)

    pairs = rows.repeat(count), columns.repeat(rows.shape[1], 0).ravel()
    return Recording(str(file.path), *pairs, length + int(np.ceil(delays.max())), read)


def _delayed(response: np.ndarray, delay: float) -> np.ndarray:
    """`response` after `delay` samples."""
    if delay.is_integer():
        return np.concatenate([np.zeros(int(delay)), response])
    length = len(response) + int(np.ceil(delay))
    # The padding keeps the tails of the interpolating sinc from wrapping round.
    size = 1 << (2 * length).bit_length()
    shift = np.exp(-2j * np.pi * np.fft.rfftfreq(size) * delay)
    return np.fft.irfft(np.fft.rfft(response, size) * shift, size)[:length]
