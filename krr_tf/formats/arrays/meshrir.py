"""MeshRIR folders: pos_src, pos_mic and one file ir_<m> [L, T] a microphone, as npy or mat."""

import json
import re
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from krr_tf.acoustics.free_field import sound_speed_at
from krr_tf.errors import KrrError
from krr_tf.formats.arrays.layout import Shape, check_real, position_count
from krr_tf.formats.arrays.matlab import variable_in
from krr_tf.formats.arrays.npz import npy_header, stored_responses
from krr_tf.formats.files import guards
from krr_tf.formats.files.folders import files_in
from krr_tf.formats.files.scratch import Scratch
from krr_tf.formats.recordings import Recording, joined, padding_note
from krr_tf.measurements.records import ImpulseResponses

PUBLISHED_RATE = 48000.0  # Hz, of both published sets


def read_meshrir(folder: Path) -> ImpulseResponses:
    suffix = ".npy" if (folder / "pos_mic.npy").exists() else ".mat"
    tables = {name: folder / f"{name}{suffix}" for name in ("pos_src", "pos_mic")}
    grid = [position_count(path, name, _shape(path, name)) for name, path in tables.items()]
    guards.check_grid(folder, *grid)
    files = _response_files(folder, suffix, grid[1])
    scratch = Scratch()
    takes = [_microphone(path, index, grid[0], scratch) for index, path in files.items()]
    sources, receivers = (_load(path, name).reshape(-1, 3) for name, path in tables.items())
    rate, speed, notes = _conditions(folder / "data.json")
    if absent := grid[1] - len(files):
        notes.append(f"{absent} of {grid[1]} microphones have no file ir_<m>{suffix}.")
    notes += padding_note(takes)
    return joined(folder, takes, sources, receivers, notes, sample_rate=rate, sound_speed=speed)


def _shape(path: Path, name: str) -> Shape:
    if path.suffix != ".npy":
        return variable_in(path, name).shape
    header = npy_header(path)
    check_real(path, name, header.dtype)
    return header.shape


def _load(path: Path, name: str) -> np.ndarray:
    with guards.reading(path):
        npy = path.suffix == ".npy"
        values = np.load(path, allow_pickle=False) if npy else variable_in(path, name).load()
    check_real(path, name, values.dtype)
    return values


def _response_files(folder: Path, suffix: str, count: int) -> dict[int, Path]:
    matches = ((re.fullmatch(r"ir_(\d+)", path.stem), path) for path in files_in(folder, suffix))
    files = {int(match[1]): path for match, path in matches if match}
    if not files:
        raise KrrError(f"{folder} has pos_mic{suffix}, but no responses such as ir_0{suffix}.")
    if max(files) >= count:
        raise KrrError(
            f"{files[max(files)]} has no position: pos_mic{suffix} lists {count} microphones, "
            "counted from 0."
        )
    return files


def _microphone(path: Path, index: int, sources: int, scratch: Scratch) -> Recording:
    shape = _shape(path, "ir")
    if len(shape) not in (1, 2) or prod(shape[:-1]) != sources or shape[-1] == 0:
        raise KrrError(
            f"{path} has shape {shape}, where pos_src{path.suffix} asks for ({sources}, samples)."
        )
    take = partial(Recording, str(path), np.arange(sources), np.full(sources, index), shape[-1])
    if path.suffix != ".npy" or (header := npy_header(path)).fortran:
        return take(scratch.reader(lambda: _load(path, "ir").reshape(sources, -1)))
    stored = stored_responses(path, header._replace(shape=(sources, 1, shape[-1])))
    return take(lambda wanted: stored.read(wanted, np.arange(1))[:, 0])


def _conditions(path: Path) -> tuple[float, float | None, list[str]]:
    """The sample rate, the sound speed and notes."""
    if not path.exists():
        return PUBLISHED_RATE, None, ["There is no data.json, so MeshRIR's 48000 Hz is assumed."]
    guards.check_file(path)
    with guards.reading(path):
        fields = json.loads(path.read_bytes())
    rate = _number_under(fields, "samplerate")
    if rate is None:
        raise KrrError(f"{path} does not give the samplerate.")
    celsius = _number_under(fields, "average temperature")
    if celsius is not None and not -100 < celsius < 100:
        raise KrrError(f"{path}: average temperature is {celsius:g}, which is not in Celsius.")
    return rate, None if celsius is None else sound_speed_at(celsius), []


def _number_under(fields: object, key: str) -> float | None:
    """A field's number, which may be written as text with a unit."""
    value = fields.get(key) if isinstance(fields, dict) else None
    match = re.search(r"-?\d+(\.\d+)?(e[+-]?\d+)?", str(value).replace(",", "."))
    return float(match[0]) if match else None
