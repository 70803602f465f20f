"""SRIRACHA's full planes, whose sources are shared out among four files, NAME-C1 to NAME-C4."""

import re
from pathlib import Path

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.formats.arrays.hdf5 import read_hdf5
from krr_tf.formats.files import guards
from krr_tf.formats.files.folders import HDF5_SUFFIXES, files_in
from krr_tf.formats.gathering import stated_sources
from krr_tf.formats.recordings import common_rate
from krr_tf.measurements.records import ImpulseResponses, LazyResponses

_QUARTER = re.compile(r"(?P<plane>.+)[-_]C(?P<number>[1-4])", re.IGNORECASE)
_SAME_ARRAY = 1e-6  # m


def quarters_in(folder: Path) -> dict[Path, re.Match[str]]:
    paths = files_in(folder, *HDF5_SUFFIXES)
    return {path: match for path in paths if (match := _QUARTER.fullmatch(path.stem))}


def read_quarters(folder: Path) -> ImpulseResponses:
    """One plane, with the sources of C1 first and those of C4 last."""
    paths, notes = _quarters(folder)
    parts = [_read_quarter(path) for path in paths]
    first = parts[0]
    for part in parts[1:]:
        _check_alike(first, part)
    starts = np.cumsum([0, *(len(part.sources) for part in parts)])
    shape = (int(starts[-1]), *first.rir.shape[1:])
    guards.check_responses(folder, *shape)

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = np.empty((len(rows), len(columns), shape[2]))
        owners = np.searchsorted(starts, rows, "right") - 1
        for owner in np.unique(owners):
            responses, own = parts[owner].rir, owners == owner
            assert isinstance(responses, LazyResponses)
            block[own] = responses.read(rows[own] - starts[owner], columns)
        return block

    speeds = [part.sound_speed for part in parts if part.sound_speed for _ in part.sources]
    return ImpulseResponses(
        np.concatenate([stated_sources(part) for part in parts]),
        first.receivers,
        common_rate({path: part.sample_rate for path, part in zip(paths, parts, strict=True)}),
        LazyResponses(shape, read, str(folder), tuple(paths)),
        sound_speed=float(np.mean(speeds)) if speeds else None,
        origin=str(folder),
        notes=tuple(notes),
        sources_known=all(part.sources_known for part in parts),
    )


def _quarters(folder: Path) -> tuple[list[Path], list[str]]:
    """The files of the folder's one plane, and what to tell of them."""
    quarters = quarters_in(folder)
    planes = sorted({match["plane"] for match in quarters.values()})
    numbers = [match["number"] for match in quarters.values()]
    if len(planes) > 1 or len(set(numbers)) < len(numbers):
        raise KrrError(
            f"{folder} holds the files of more than one plane ({', '.join(planes)}). Put the four "
            f"of one plane in a folder of their own, or name one, such as {next(iter(quarters))}."
        )
    notes = []
    if absent := [f"{planes[0]}-C{number}" for number in "1234" if number not in numbers]:
        notes.append(f"Part of the plane is missing: there is no file {' or '.join(absent)}.")
    if others := [x.name for x in files_in(folder, *HDF5_SUFFIXES) if x not in quarters]:
        notes.append(f"Not part of the plane {planes[0]}, and so not read: {', '.join(others)}.")
    return list(quarters), notes


def _read_quarter(path: Path) -> ImpulseResponses:
    guards.check_file(path)
    part = read_hdf5(path)
    if not isinstance(part, ImpulseResponses):
        raise KrrError(f"{path} holds transfer functions, so it is no part of a plane. Name it.")
    return part


def _check_alike(first: ImpulseResponses, part: ImpulseResponses) -> None:
    if first.receivers.shape != part.receivers.shape or (
        np.abs(first.receivers - part.receivers).max() > _SAME_ARRAY
    ):
        difference = "other receivers than"
    elif first.rir.shape[2] != part.rir.shape[2]:
        difference = f"{part.rir.shape[2]} samples a response, not the {first.rir.shape[2]} of"
    else:
        return
    raise KrrError(
        f"{part.origin} has {difference} {Path(first.origin).name}, so they are not one plane."
    )
