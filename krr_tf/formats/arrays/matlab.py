"""MATLAB files: v4 to v7 through SciPy, and v7.3, which is HDF5 with its axes reversed."""

import io
import struct
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabOpaque, MatReadError, matfile_version

from krr_tf.errors import KrrError
from krr_tf.formats.arrays.hdf5 import load_dataset, named_responses, open_hdf5
from krr_tf.formats.arrays.layout import NAMES, Shape, from_layout
from krr_tf.formats.files.guards import MAX_AT_ONCE, check_file, check_limit, reading
from krr_tf.measurements.records import Data, ResponseArray

_FAILURES = (MatReadError, TypeError, IndexError)
_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_CALLED = {"cell": "a cell array", "char": "text", "sparse": "sparse", "object": "an object"}
_FILE_HEADER, _VARIABLE_HEADER = 128, 2**16  # bytes; the second is an upper bound
_VARIABLE_TAGS = (14, 15)  # plain and compressed


class Variable(NamedTuple):
    name: str  # as MATLAB would be asked for it: rir, or data.rir
    shape: Shape
    kind: str  # its class
    load: Callable[[], Any]


def read_matlab(path: Path, microphone: str | None = None) -> Data:
    """The named arrays, as variables or as the fields of one struct."""
    variables = _with_struct(path, _variables(path))
    for name in NAMES:
        if name in variables:
            _numeric(path, variables[name])

    def responses(shape: Shape) -> ResponseArray:
        if _is_hdf5(path):
            with open_hdf5(path) as file:
                name = variables["rir"].name.replace(".", "/")
                return named_responses(path, file, name, shape, reverse=True)
        check_limit(path, shape[0] * shape[1] * shape[2], MAX_AT_ONCE, "samples in a v5 file")
        return variables["rir"].load().reshape(shape)

    shapes = {name: variable.shape for name, variable in variables.items()}
    return from_layout(path, shapes, lambda x: variables[x].load(), responses, microphone, True)


def variable_in(path: Path, name: str) -> Variable:
    """A numeric array, of which only the header has been read."""
    if not (variable := _variables(path).get(name)):
        raise KrrError(f"{path} has no variable {name}.")
    return _numeric(path, variable)


def _numeric(path: Path, variable: Variable) -> Variable:
    if variable.kind not in _NUMERIC:
        found = _CALLED.get(variable.kind, f"a {variable.kind}")
        hint = " Join its cells into one, with cat or cell2mat." * (variable.kind == "cell")
        raise KrrError(
            f"{path}: {variable.name} is {found}, where a full numeric array is needed.{hint}"
        )
    return variable


def _with_struct(path: Path, variables: dict[str, Variable]) -> dict[str, Variable]:
    """If `variables` are not a whole data set, add the fields of the struct that holds the rest."""
    if {"sources", "receivers"} <= set(variables) and {"rir", "atf"} & set(variables):
        return variables
    structs = {
        name: _fields(path, variable)
        for name, variable in variables.items()
        if variable.kind == "struct"
    }
    holders = [name for name, fields in structs.items() if {"rir", "atf"} & set(fields)] or [
        name for name, fields in structs.items() if set(NAMES) & set(fields)
    ]
    if len(holders) > 1:
        raise KrrError(
            f"{path} holds data in the structs {' and '.join(holders)}. Save one of them alone: "
            f"save('room.mat', '-struct', '{holders[0]}')."
        )
    if not holders:
        # Under their full names, so that the message of what is lacking lists them.
        return variables | {x.name: x for fields in structs.values() for x in fields.values()}
    holder, fields = variables[holders[0]], structs[holders[0]]
    if any(size != 1 for size in holder.shape):
        raise KrrError(
            f"{path}: {holder.name} is an array of structs. Join their values into one struct, "
            "whose rir is (sources, receivers, samples)."
        )
    others = {name: x for name, x in variables.items() if x is not holder}
    for name in sorted(set(NAMES) & set(others) & set(fields)):
        if not np.array_equal(*(_numeric(path, x[name]).load() for x in (others, fields))):
            raise KrrError(f"{path}: {name} and {fields[name].name} differ. Keep one of them.")
    return fields | others


def _variables(path: Path) -> dict[str, Variable]:
    if _is_hdf5(path):
        return _in_group(path, "")
    with reading(path, *_FAILURES), path.open("rb") as stream:
        return {
            name: Variable(name, shape or (), kind, partial(_load_v5, path, name))
            for name, shape, kind in _list_v5(path, stream)
            if not name.startswith("__")
        }


def _fields(path: Path, variable: Variable) -> dict[str, Variable]:
    """The fields of a struct. In a v5 file only loading it shows them."""
    if _is_hdf5(path):
        return _in_group(path, variable.name)
    values = variable.load()

    def field(name: str) -> Variable:
        value = values[name].flat[0]
        if isinstance(value, MatlabOpaque) or not isinstance(value, np.ndarray):
            kind = "sparse" if hasattr(value, "toarray") else "object"
        else:
            kind = {"O": "cell", "U": "char", "V": "struct"}.get(value.dtype.kind, "double")
        return Variable(f"{variable.name}.{name}", np.shape(value), kind, lambda: value)

    return {name: field(name) for name in values.dtype.names or () if values.size}


def _list_v5(path: Path, stream: IO[bytes]) -> Iterator[tuple[str, Shape, str]]:
    """SciPy's list fails as a whole at a string or a table, so it is given a variable at a time."""
    if matfile_version(stream)[0] == 0:
        yield from whosmat(stream)
        return
    stream.seek(0)
    header, size, objects = stream.read(_FILE_HEADER), path.stat().st_size, 0
    while tag := stream.read(8):
        kind, length = struct.unpack("<II" if header.endswith(b"IM") else ">II", tag)
        if kind not in _VARIABLE_TAGS:
            raise ValueError(f"no variable begins at byte {stream.tell() - 8:,}")
        if (end := stream.tell() + length) > size:
            raise KrrError(f"{path} is truncated: it ends inside its last variable.")
        try:
            yield from whosmat(
                io.BytesIO(header + tag + stream.read(min(length, _VARIABLE_HEADER)))
            )
        except TypeError as error:
            if "NoneType" not in str(error):  # an object has no dimensions
                raise
            objects += 1
        stream.seek(end)
    if objects:
        yield f"{objects} object(s) that cannot be read, such as a string or table", (), "object"


def _load_v5(path: Path, name: str) -> Any:
    with reading(path, *_FAILURES), path.open("rb") as stream:
        values = loadmat(stream, variable_names=[name])[name]
    if isinstance(values, str):  # how SciPy reports a variable that it could not read
        raise KrrError(f"{path}: {name} is damaged. {values}")
    return values


def _in_group(path: Path, holder: str) -> dict[str, Variable]:
    """The variables of a v7.3 file, or the fields of its struct `holder`."""

    def variable(name: str, item: Any) -> Variable:
        kind = item.attrs.get("MATLAB_class", "")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        if "MATLAB_sparse" in item.attrs:
            kind = "sparse"
        elif not kind and hasattr(item, "dtype") and item.dtype.hasobject:
            kind = "cell"  # how each field of an array of structs is stored
        kind = kind or ("double" if hasattr(item, "dtype") else "struct")
        shape = (0, 0) if "MATLAB_empty" in item.attrs else getattr(item, "shape", ())[::-1]
        return Variable(name, shape, kind, partial(_load_v73, path, name))

    with open_hdf5(path) as file:
        group = file[holder or "/"]
        return {
            name: variable(f"{holder}.{name}" if holder else name, group[name])
            for name in (group if hasattr(group, "keys") else ())
            if not name.startswith("#")
        }


def _load_v73(path: Path, name: str) -> np.ndarray:
    with open_hdf5(path) as file:
        values = load_dataset(path, file, name.replace(".", "/")).T
    return (
        values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values
    )


def _is_hdf5(path: Path) -> bool:
    return check_file(path)[512:516] == b"\x89HDF"  # after the text that MATLAB puts first
