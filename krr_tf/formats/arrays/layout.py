"""The named arrays that NPZ, MATLAB and plain HDF5 files share."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import permutations
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.formats.files import guards
from krr_tf.measurements.microphones import by_position
from krr_tf.measurements.records import (
    Data,
    ImpulseResponses,
    ResponseArray,
    TransferFunctions,
    check_channels,
)

_ANGLES = "source_angles", "receiver_angles"
NAMES = (
    "sources",
    "receivers",
    *_ANGLES,
    "sound_speed",
    "frequencies",
    "atf",
    "std",
    "sample_rate",
    "rir",
)

_LOOKALIKES = re.compile(
    r"c0?|fs|sr|(sampl(e|ing)_?(rate|freq\w*))|sound_?speed|speed\w*|temp(erature)?|\w*units?"
    r"|latency|delay|(source|src|receiver|mic)s?_?pos\w*",
    re.IGNORECASE,
)

Shape = tuple[int, ...]


def from_layout(
    path: Path,
    shapes: Mapping[str, Shape],
    load: Callable[[str], np.ndarray],
    responses: Callable[[Shape], ResponseArray],
    microphone: str | None = None,
    matlab: bool = False,
    flat: bool = False,
) -> Data:
    """The record in a file whose headers give `shapes`, all checked before anything is loaded.

    `load` reads one array whole; `responses` opens `rir` with the shape [L, M, T] that it is given.
    With `matlab`, remedies are given in that language. If `flat`, `responses` can open the
    channels of a `microphone` as further receivers.
    """
    _check_names(path, shapes)
    grid = [position_count(path, name, shapes[name]) for name in ("sources", "receivers")]
    for name in ("sound_speed", "sample_rate"):
        if prod(shapes.get(name, ())) != 1:
            raise KrrError(f"{path}: {name} must be one number, but has shape {shapes[name]}.")
    name, several = "rir" if "rir" in shapes else "atf", _channels_in(shapes, grid)
    if several > 1:
        check_channels(f"{path}: {name}", microphone, several)
        found, grid[1] = shapes[name], grid[1] * several
        shapes = {**shapes, name: (*grid, found[3]) if name == "rir" else (found[0], *grid)}
        shapes.pop("std", None)
    if "rir" in shapes:
        shape = (*grid, _samples_in(shapes["rir"], grid))
        _check_shape(path, "rir", shapes["rir"], shape, "sources, receivers, samples", matlab)
        guards.check_responses(path, *shape)
    else:
        shape = (prod(shapes["frequencies"]), *grid)
        for name in sorted({"atf", "std"} & set(shapes)):
            _check_shape(path, name, shapes[name], shape, "frequencies, sources, receivers", matlab)
        guards.check_spectra(path, grid[0], grid[1], shape[0])
    sources = load("sources")
    fields: dict[str, Any] = {
        "sources": sources,
        "receivers": load("receivers"),
        "sound_speed": load("sound_speed") if "sound_speed" in shapes else None,
        "origin": str(path),
        "notes": _unread_notes(shapes),
        "sources_known": sources.dtype.kind != "f" or not np.isnan(sources).any(),
    }
    angles: dict[str, Any] = {x: load(x) for x in _ANGLES if x in shapes}
    if several > 1:
        fields["receivers"] = fields["receivers"].reshape(-1, 3).repeat(several, 0)
    data: Data
    if "atf" in shapes:
        std = load("std").reshape(shape) if "std" in shapes else None
        atf, frequencies = load("atf").reshape(shape), load("frequencies").ravel()
        data = TransferFunctions(frequencies=frequencies, atf=atf, std=std, **fields)
    else:
        fields["sample_rate"], whole = load("sample_rate"), several > 1 and not flat
        guards.check_limit(path, whole * prod(shape), guards.MAX_AT_ONCE, "samples in channels")
        data = ImpulseResponses(
            rir=load("rir").reshape(shape) if whole else responses(shape), **fields
        )
    if microphone and several > 1:
        data = by_position(data, np.arange(grid[1]).reshape(-1, several), microphone, None)
        if "yaw" in shapes and "receiver_angles" not in angles:  # as `predict` writes it
            angles["receiver_angles"] = np.outer(load("yaw"), [1, 0, 0])
    return replace(data, **angles) if angles else data


def _channels_in(shapes: Mapping[str, Shape], grid: list[int]) -> int:
    """Those of `rir` [L, M, channels, T] or of `atf` [F, L, M, channels], or else 1."""
    shape, first = shapes.get("rir") or shapes.get("atf", ()), int("rir" not in shapes)
    fits = len(shape) == 4 and list(shape[first : first + 2]) == grid and shape[3] > 1
    return shape[first + 2] if fits else 1


def check_real(path: Path, name: str, dtype: np.dtype) -> None:
    if dtype.kind not in "iuf":
        found = "complex numbers" if dtype.kind == "c" or dtype.names else dtype.name
        raise KrrError(f"{path}: {name} must hold real numbers, not {found}.")


def _check_names(path: Path, shapes: Mapping[str, Shape]) -> None:
    responses = "rir" in shapes or ("sample_rate" in shapes and "atf" not in shapes)
    values = ("sample_rate", "rir") if responses else ("frequencies", "atf")
    missing = [name for name in ("sources", "receivers", *values) if name not in shapes]
    if missing:
        raise KrrError(
            f"{path} lacks {', '.join(missing)}. It needs sources, receivers, and either "
            "frequencies with atf or sample_rate with rir; it holds "
            f"{', '.join(list(shapes)[:12]) or 'no arrays'}."
        )
    if "rir" in shapes and "atf" in shapes:
        raise KrrError(f"{path} holds both rir and atf. Keep the one that is to be used.")


def position_count(path: Path, name: str, shape: Shape) -> int:
    if len(shape) not in (1, 2) or shape[-1] != 3 or 0 in shape:
        hint = " Transpose it." * (len(shape) == 2 and shape[0] == 3 and shape[1] > 0)
        raise KrrError(
            f"{path}: {name} has shape {shape}, where one row of x, y, z a position is needed."
            + hint
        )
    return prod(shape[:-1])


def _unread_notes(shapes: Mapping[str, Shape]) -> tuple[str, ...]:
    """A note on arrays that seem meant to change the reading, under names that are not read."""
    unread = [name for name in shapes if name not in NAMES and _LOOKALIKES.fullmatch(name)]
    note = (
        f"Not read: {', '.join(unread)}. Positions are taken from sources and receivers in metres, "
        "and the speed of sound only from sound_speed."
    )
    return (note,) * bool(unread)


def _samples_in(found: Shape, grid: list[int]) -> int:
    """The length of the axis of `found` that counts neither sources nor receivers."""
    left = list(found)
    for size in grid:
        if size in left:
            left.remove(size)
    return max(left, default=1)


def _check_shape(
    path: Path, name: str, found: Shape, wanted: Shape, axes: str, matlab: bool
) -> None:
    if 0 in found:
        raise KrrError(f"{path}: {name} is empty, with shape {found}.")
    # MATLAB drops trailing axes of length 1, and people drop the axis of a single source.
    if [size for size in found if size != 1] == [size for size in wanted if size != 1]:
        return
    whole = found + (1,) * (3 - len(found))
    orders = [o for o in permutations(range(3)) if tuple(whole[i] for i in o) == wanted]
    hint = ""
    if orders and len(whole) == 3:
        if matlab:
            call = f"permute({name}, [{' '.join(str(axis + 1) for axis in orders[0])}])"
        else:
            call = f"{name}.transpose{orders[0]}" if len(found) == 3 else f"{name}.T"
        hint = f" Permute its axes: {call}."
        if len(orders) > 1 and 1 not in whole:
            hint += " Two of them are equally long, so check which is which."
    raise KrrError(f"{path}: {name} has shape {found}, where ({axes}) is {wanted}.{hint}")
