"""SOFA output.

Microphones are one array at the room's origin, with a measurement for each source. Ambisonic
channels or ears are a listener's receivers, with a measurement for each source and listener.
"""

import math
import warnings
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import netCDF4
import numpy as np

from krr_tf.acoustics.free_field import sound_speed_at
from krr_tf.acoustics.geometry import Grid, all_pairs
from krr_tf.acoustics.microphones import CARDIOID, CHANNELS, RIGID
from krr_tf.errors import KrrWarning
from krr_tf.formats.gathering import stated_sources
from krr_tf.formats.sofa.file import STD_VARIABLE
from krr_tf.measurements.microphones import frames_in
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions, pieces
from krr_tf.measurements.spatial import SpatialResponses

_CARTESIAN = {"Type": "cartesian", "Units": "metre"}
_HARMONICS = {"Type": "spherical harmonics", "Units": "degree, degree, metre"}
_EARS = np.array([[0, 0.09, 0], [0, -0.09, 0]])  # m, where SOFA puts them by default
_DESCRIPTIONS = {
    "ears": "Binaural: the left ear, then the right",
    "ambix": "Ambisonics as AmbiX: ACN order, SN3D",
    "n3d": "Ambisonics in ACN order, N3D",
    "fuma": "Ambisonics as FuMa",
    "a-format": "A-format: front left up, front right down, back left down, back right up",
    CARDIOID: "Cardioids",
    RIGID: "Microphones on a rigid sphere",
}
_LIBMYSOFA_BYTES = 2**28  # the largest variable that it reads


def warn_too_large(path: Path, data: Data | SpatialResponses) -> None:
    """Warn, on behalf of `write_data`, of responses that plug-ins will not load."""
    if isinstance(data, TransferFunctions):
        return
    (sources, count, *rest), names = data.rir.shape, ("receivers", "listeners")
    each = 8 * math.prod(rest)  # bytes of a pair
    if sources * count * each > _LIBMYSOFA_BYTES:
        name, pairs = names[isinstance(data, SpatialResponses)], _LIBMYSOFA_BYTES // each
        fitting = f"{pairs} {name} fit" + (
            f" with one source, and {pairs // sources} with these {sources}" * (sources > 1)
        )
        warnings.warn(
            f"{path} is too large for libmysofa, with which plug-ins such as SPARTA's read SOFA. "
            f"It takes {_LIBMYSOFA_BYTES >> 20} MiB of responses: of the {count}, {fitting}. "
            "Split them among several files.",
            KrrWarning,
            stacklevel=3,
        )


def write_sofa(path: Path, data: Data | SpatialResponses) -> None:
    """SingleRoomSRIR 1.0 for impulse responses, GeneralTF 2.0 for transfer functions."""
    shape = (
        np.moveaxis(data.atf, 0, -1) if isinstance(data, TransferFunctions) else data.rir
    ).shape
    sources, listeners = stated_sources(data), np.zeros(3)
    if len(shape) == 4:
        sources, listeners = all_pairs(Grid(sources, data.receivers))
    each = len(sources) // len(data.sources)
    sizes = {"M": len(sources), "R": shape[-2], "N": shape[-1], "E": 1, "C": 3, "I": 1}
    try:
        with netCDF4.Dataset(path, "w", format="NETCDF4") as file:
            for name, size in sizes.items():
                file.createDimension(name, size)
            _describe(file, data.sound_speed)
            _put(file, "SourcePosition", "MC", sources, **_CARTESIAN)
            _put(file, "ListenerPosition", "MC", listeners, **_CARTESIAN)
            _write_devices(file, data, each)  # libmysofa reads nothing beyond a large variable
            if isinstance(data, TransferFunctions):
                _write_spectra(file, data)
            else:
                _write_room(file, np.r_[sources, data.receivers])
                _write_responses(file, cast(ImpulseResponses, data), each)
    except RuntimeError as error:  # how netCDF reports a full disk
        raise OSError(str(error)) from error


def _describe(file: netCDF4.Dataset, sound_speed: float | None) -> None:
    now = datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S")
    file.setncatts(
        {
            "Conventions": "SOFA",
            "Version": "2.1",
            "APIName": "krr-tf",
            "APIVersion": version("krr-tf"),
            "AuthorContact": "",
            "Organization": "",
            "License": "No license provided, ask the author for permission",
            "Title": "Room responses",
            "DateCreated": now,
            "DateModified": now,
            "RoomType": "reverberant",
            "RoomDescription": "Positions are in the coordinates of the measurements.",
        }
    )
    if sound_speed is not None:
        kelvin = 273.15 * (sound_speed / sound_speed_at(0)) ** 2
        _put(file, "RoomTemperature", "I", kelvin, Units="kelvin")
        _put(file, "SpeedOfSound", "I", sound_speed)


def _write_room(file: netCDF4.Dataset, positions: np.ndarray) -> None:
    """SingleRoomSRIR allows only a shoebox or a mesh, and the walls are not known."""
    file.RoomType = "shoebox"
    file.RoomDescription += (
        " The corners are not the room's: they are a metre beyond all positions."
    )
    _put(file, "RoomCornerA", "IC", np.nanmin(positions, 0) - 1)
    _put(file, "RoomCornerB", "IC", np.nanmax(positions, 0) + 1)
    _put(file, "RoomCorners", "II", 0, **_CARTESIAN)


def _write_responses(file: netCDF4.Dataset, data: ImpulseResponses, each: int) -> None:
    file.setncatts(
        {
            "SOFAConventions": "SingleRoomSRIR",
            "SOFAConventionsVersion": "1.0",
            "DataType": "FIR",
            "DatabaseName": "krr-tf",
        }
    )
    _put(file, "EmitterPosition", "ECI", 0, **_CARTESIAN)
    _put(file, "Data.SamplingRate", "I", data.sample_rate, Units="hertz")
    _put(file, "Data.Delay", "IR", 0)
    responses = file.createVariable("Data.IR", "f8", tuple("MRN"), fill_value=False)
    for some, block in pieces(data):
        responses[each * some.start : each * some.stop] = block.reshape(-1, *responses.shape[1:])


def _write_devices(file: netCDF4.Dataset, data: Data | SpatialResponses, each: int) -> None:
    """What the receivers are, and how all is turned. A source has `each` measurements."""
    if isinstance(data, SpatialResponses):
        kind, turned = "ears" if data.binaural else "ambix", None
        angles: np.ndarray | None = np.outer(data.yaw, [1, 0, 0])
    else:
        kind, turned, angles = data.microphone or "omni", data.source_angles, data.receiver_angles
    listening = kind in (*CHANNELS, "ears")
    axes = "RC" if isinstance(data, TransferFunctions) else "RCI"
    facing = np.tile(angles, (len(data.sources), 1)) if listening and angles is not None else None
    views = {"Source": None if turned is None else turned.repeat(each, 0), "Listener": facing}
    for body, own in views.items():
        frames, letter = frames_in(own, 1), "I" if own is None else "M"
        _put(file, f"{body}View", f"{letter}C", frames[..., 0], **_CARTESIAN)
        _put(file, f"{body}Up", f"{letter}C", frames[..., 2])
    if kind in _DESCRIPTIONS:
        file.ReceiverDescription = _DESCRIPTIONS[kind]
    places = _EARS if kind == "ears" else np.zeros((1, 3)) if listening else data.receivers
    coordinates = _HARMONICS if kind in ("ambix", "n3d", "fuma") else _CARTESIAN
    _put(file, "ReceiverPosition", axes, np.reshape(places, (-1, 3, 1)[: len(axes)]), **coordinates)
    if kind == CARDIOID:
        frames = frames_in(angles, len(places))[..., None]
        _put(file, "ReceiverView", "RCI", frames[:, :, 0], **_CARTESIAN)
        _put(file, "ReceiverUp", "RCI", frames[:, :, 2])


def _write_spectra(file: netCDF4.Dataset, data: TransferFunctions) -> None:
    file.setncatts(
        {"SOFAConventions": "GeneralTF", "SOFAConventionsVersion": "2.0", "DataType": "TF"}
    )
    _put(file, "EmitterPosition", "EC", 0, **_CARTESIAN)
    _put(file, "N", "N", data.frequencies, LongName="frequency", Units="hertz")
    parts = {"Data.Real": data.atf.real, "Data.Imag": data.atf.imag, STD_VARIABLE: data.std}
    for name, values in parts.items():
        if values is not None:
            shape = -1, len(file.dimensions["R"]), len(values)
            _put(file, name, "MRN", np.moveaxis(values, 0, -1).reshape(shape))


def _put(file: netCDF4.Dataset, name: str, axes: str, values: Any, **attributes: str) -> None:
    variable = file.createVariable(name, "f8", tuple(axes))
    variable[:] = np.broadcast_to(values, variable.shape)
    variable.setncatts(attributes)
