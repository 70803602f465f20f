"""NumPy's NPZ and NPY files, read without pickle and, where they are large, in pieces."""

import struct
import zipfile
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from krr_tf.errors import KrrError
from krr_tf.formats.arrays.layout import NAMES, Shape, check_real, from_layout
from krr_tf.formats.files.guards import check_file, reading
from krr_tf.formats.files.scratch import Tile, unpacked
from krr_tf.formats.gathering import stated_sources
from krr_tf.measurements.records import (
    Data,
    LazyResponses,
    ResponseArray,
    TransferFunctions,
    pieces,
    sources_per_piece,
)


class Header(NamedTuple):
    shape: Shape
    fortran: bool
    dtype: np.dtype
    offset: int  # bytes before the values


def microphone_in(path: Path) -> str | None:
    """The kind that an NPZ file names."""
    with reading(path), np.load(path, allow_pickle=False) as arrays:
        return str(arrays["microphone"].ravel()[0]) if "microphone" in arrays else None


def read_npz(path: Path, microphone: str | None = None) -> Data:
    with reading(path), zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        headers = {}
        for name in {*NAMES, "yaw"} & set(members):
            with archive.open(members[name]) as stream:
                headers[name] = _header(stream, members[name].file_size, f"{path}: {name}")

        shapes = {name: headers[name].shape if name in headers else () for name in members}
        flat = "rir" in headers and not headers["rir"].fortran

        def load(name: str) -> np.ndarray:
            with archive.open(members[name]) as stream:
                return npy.read_array(stream, allow_pickle=False)

        def responses(shape: Shape) -> ResponseArray:
            header, member = headers["rir"]._replace(shape=shape), members["rir"]
            check_real(path, "rir", header.dtype)
            if header.fortran or member.compress_type != zipfile.ZIP_STORED:
                return unpacked(shape, lambda: _tiles(path, member, header), str(path))
            if shape[0] == 1 or sources_per_piece(shape) < shape[0]:
                offset = _member_offset(path, member) + header.offset
                return stored_responses(path, header._replace(offset=offset))
            # Read whole, which also verifies the archive's checksum.
            return load("rir").reshape(shape)

        return from_layout(path, shapes, load, responses, microphone, flat=flat)


def write_npz(path: Path, data: Data) -> None:
    arrays: dict[str, Any] = {x: getattr(data, x, None) for x in (*NAMES, "microphone")}
    arrays |= {"sources": stated_sources(data), "rir": None}  # that follows, in pieces
    with path.open("wb") as file:
        np.savez(file, **{name: values for name, values in arrays.items() if values is not None})
    if isinstance(data, TransferFunctions):
        return
    header = {"descr": "<f8", "fortran_order": False, "shape": tuple(map(int, data.rir.shape))}
    with zipfile.ZipFile(path, "a") as archive, archive.open("rir.npy", "w", force_zip64=True) as f:
        npy.write_array_header_1_0(f, header)
        for _, block in pieces(data):
            f.write(np.ascontiguousarray(block, "<f8").reshape(-1).view(np.uint8).data)


def npy_header(path: Path) -> Header:
    """The header of an NPY file that is as long as its header says."""
    check_file(path)
    with reading(path), path.open("rb") as stream:
        return _header(stream, path.stat().st_size, str(path))


def stored_responses(path: Path, header: Header) -> LazyResponses:
    """Responses in C order in a file. Each read maps it anew, so that no page stays resident."""

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        with reading(path):
            values = np.memmap(path, header.dtype, "r", header.offset, header.shape)
        return np.asarray(values[np.ix_(rows, columns)], float)

    return LazyResponses(header.shape, read, str(path))


def _header(stream: IO[bytes], size: int, label: str) -> Header:
    old = npy.read_magic(stream) == (1, 0)
    read = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
    shape, fortran, dtype = read(stream)
    if dtype.kind not in "iufc":
        found = "pickled Python objects, which are never loaded" if dtype.hasobject else dtype.name
        raise KrrError(f"{label} holds {found}. Save it as an array of numbers.")
    promised = stream.tell() + prod(shape) * dtype.itemsize
    if promised > size:
        raise KrrError(
            f"{label} is truncated: its header promises {promised:,} bytes, and it has {size:,}."
        )
    return Header(shape, fortran, dtype, stream.tell())


def _member_offset(path: Path, member: zipfile.ZipInfo) -> int:
    # A local header has 30 bytes, the last four being the lengths of the two fields after it.
    with path.open("rb") as stream:
        stream.seek(member.header_offset + 26)
        return member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))


def _tiles(path: Path, member: zipfile.ZipInfo, header: Header) -> Iterator[Tile]:
    shape = header.shape[::-1] if header.fortran else header.shape
    step = sources_per_piece(shape)
    with reading(path), zipfile.ZipFile(path) as archive, archive.open(member.filename) as stream:
        stream.read(header.offset)
        for start in range(0, shape[0], step):
            tile = (min(step, shape[0] - start), *shape[1:])
            raw = stream.read(prod(tile) * header.dtype.itemsize)
            values = np.frombuffer(raw, header.dtype).reshape(tile)
            yield ((0, 0, start), values.T) if header.fortran else ((start, 0, 0), values)
