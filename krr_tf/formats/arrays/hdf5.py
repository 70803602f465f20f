"""HDF5 files: MIRACLE and SRIRACHA, the NPZ layout's names, and responses in any axis order."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from math import prod
from pathlib import Path

import h5py
import numpy as np

from krr_tf.errors import KrrError
from krr_tf.formats.arrays.layout import Shape, check_real, from_layout
from krr_tf.formats.files.guards import MAX_POSITIONS, check_limit, reading
from krr_tf.formats.files.scratch import Scratch, Tile, unpacked
from krr_tf.measurements import records
from krr_tf.measurements.records import Data, LazyResponses, read_in_runs, sources_per_piece

_MIRACLE = {
    "rir": "data/impulse_response",
    "sources": "data/location/source",
    "receivers": "data/location/receiver",
    "sample_rate": "metadata/sampling_rate",
}
_MIRACLE_SPEED = "metadata/c0"  # m/s, one value a source


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    # Without a chunk cache, a small read from a large uncompressed chunk stays small.
    with reading(path, KeyError), h5py.File(path, "r", rdcc_nbytes=0) as file:
        yield file


def read_hdf5(path: Path, microphone: str | None = None) -> Data:
    with open_hdf5(path) as file:
        if _MIRACLE["rir"] in file:
            return _read_miracle(path, file)
        shapes = {name: getattr(file[name], "shape", None) or () for name in file}
        return from_layout(
            path,
            shapes,
            lambda name: load_dataset(path, file, name),
            lambda shape: named_responses(path, file, "rir", shape),
            microphone,
        )


def load_dataset(path: Path, file: h5py.File, name: str) -> np.ndarray:
    return np.asarray(_dataset(path, file, name)[()])


def named_responses(
    path: Path, file: h5py.File, name: str, shape: Shape, reverse: bool = False
) -> LazyResponses:
    """Responses of `shape` [L, M, T] from a dataset that may lack, or add, axes of length 1."""
    dataset = _dataset(path, file, name)
    letters = [letter for letter, size in zip("MRN", shape, strict=True) if size != 1]
    order = iter(letters[::-1] if reverse else letters)
    axes = "".join("I" if size == 1 else next(order) for size in dataset.shape)
    return dataset_responses(path, dataset, axes, sources_per_piece(shape))


def dataset_responses(
    path: Path, dataset: h5py.Dataset, axes: str, step: int, scratch: Scratch | None = None
) -> LazyResponses:
    """Responses [M E, R, N] from a dataset whose `axes` have SOFA's letters.

    M and E both count sources, R receivers and N samples; I has length 1. About `step` sources
    will be asked for at a time.
    """
    name = dataset.name
    check_real(path, name.lstrip("/"), dataset.dtype)
    size = dict.fromkeys("MERN", 1) | dict(zip(axes, dataset.shape, strict=True))
    shape = (size["M"] * size["E"], size["R"], size["N"])
    along = "M" if size["M"] > 1 else "E"
    if size[along] < shape[0] or not _quick_by_source(dataset, axes, along, step):
        return unpacked(shape, lambda: _tiles(path, name, axes, size["E"]), str(path), scratch)

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        with open_hdf5(path) as file:
            stored = file[name]

            def run(sources: slice) -> np.ndarray:
                return _box(stored, axes, {along: sources}).reshape(-1, *shape[1:])

            return read_in_runs(run, shape, rows, columns)

    return LazyResponses(shape, read, str(path))


def arranged(values: np.ndarray, axes: str, order: str) -> np.ndarray:
    """`values` with its `axes` put in `order`; an axis that it lacks has length 1."""
    kept = [letter for letter in axes if letter in order]
    values = values[tuple(slice(None) if letter in order else 0 for letter in axes) or ...]
    values = values.transpose([kept.index(letter) for letter in order if letter in kept])
    return values[tuple(slice(None) if letter in kept else None for letter in order)]


def _dataset(path: Path, file: h5py.File, name: str) -> h5py.Dataset:
    if not isinstance(file.get(name), h5py.Dataset):
        raise KrrError(f"{path} has no array {name}.")
    return file[name]


def _read_miracle(path: Path, file: h5py.File) -> Data:
    shapes = {key: _dataset(path, file, name).shape for key, name in _MIRACLE.items()}
    # Copies converted from SOFA keep its last axis, of length 1.
    for key, rank in (("rir", 3), ("sources", 2), ("receivers", 2)):
        shapes[key] = shapes[key][:rank] if shapes[key][rank:] == (1,) else shapes[key]
    if _MIRACLE_SPEED in file:
        check_limit(path, _dataset(path, file, _MIRACLE_SPEED).size, MAX_POSITIONS, "sound speeds")
        shapes["sound_speed"] = ()

    def load(key: str) -> np.ndarray:
        if key == "sound_speed":
            return np.asarray(load_dataset(path, file, _MIRACLE_SPEED).astype(float).mean())
        return load_dataset(path, file, _MIRACLE[key]).reshape(shapes[key])

    return from_layout(
        path, shapes, load, lambda shape: named_responses(path, file, _MIRACLE["rir"], shape)
    )


def _quick_by_source(dataset: h5py.Dataset, axes: str, along: str, step: int) -> bool:
    """Whether a few sources, which lie `along` one axis, can be read without many others."""
    long = [letter for letter, size in zip(axes, dataset.shape, strict=True) if size > 1]
    if along not in long:
        return True
    filtered = dataset.id.get_create_plist().get_nfilters() > 0
    return long[-1] == "N" and not (filtered and dataset.chunks[axes.index(along)] > step)


def _box(dataset: h5py.Dataset, axes: str, ranges: dict[str, slice]) -> np.ndarray:
    """Values [M, E, R, N] within `ranges`."""
    values = dataset[tuple(ranges.get(letter, slice(None)) for letter in axes)]
    return arranged(np.asarray(values), axes, "MERN")


def _tiles(path: Path, name: str, axes: str, emitters: int) -> Iterator[Tile]:
    """The dataset in boxes of whole chunks, so that each chunk is decompressed once."""
    with open_hdf5(path) as file:
        dataset = file[name]
        box = list(dataset.chunks or (1,) * dataset.ndim)
        for axis in reversed(range(dataset.ndim)):
            room = max(1, records.PIECE_BYTES // (8 * prod(box)))
            box[axis] = min(box[axis] * room, dataset.shape[axis])
        for corner in product(*map(range, [0] * len(box), dataset.shape, box)):
            ranges = {a: slice(c, c + n) for a, c, n in zip(axes, corner, box, strict=True)}
            m, e, r, n = (ranges[letter].start if letter in ranges else 0 for letter in "MERN")
            values = _box(dataset, axes, ranges)
            if values.shape[1] == emitters:
                yield (m * emitters, r, n), values.reshape(-1, *values.shape[2:])
            else:
                yield from ((((m + i) * emitters + e, r, n), v) for i, v in enumerate(values))
