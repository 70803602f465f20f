"""SOFA output.

Microphones are one array at the room's origin, with a measurement for each source. Ambisonic
channels or ears are a listener's receivers, with a measurement for each source and listener.
"""

import math
import warnings
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from krr_tf.acoustics.free_field import sound_speed_at
from krr_tf.acoustics.geometry import Grid, all_pairs
from krr_tf.errors import KrrWarning
from krr_tf.formats.sofa.file import STD_VARIABLE
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions, pieces
from krr_tf.measurements.spatial import SpatialResponses

_CARTESIAN = {"Type": "cartesian", "Units": "metre"}
_HARMONICS = {"Type": "spherical harmonics", "Units": "degree, degree, metre"}
_EARS = [[[0], [0.09], [0]], [[0], [-0.09], [0]]]  # m, where SOFA puts them by default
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
    length = len(data.frequencies) if isinstance(data, TransferFunctions) else data.rir.shape[-1]
    if isinstance(data, SpatialResponses):
        sources, listeners = all_pairs(Grid(data.sources, data.receivers))
        receivers = data.rir.shape[2]
    else:
        sources = data.sources if data.sources_known else np.full_like(data.sources, np.nan)
        listeners, receivers = np.zeros(3), len(data.receivers)
    try:
        with netCDF4.Dataset(path, "w", format="NETCDF4") as file:
            sizes = {"M": len(sources), "R": receivers, "N": length, "E": 1}
            for name, size in (sizes | {"C": 3, "I": 1}).items():
                file.createDimension(name, size)
            _describe(file, data.sound_speed)
            _put(file, "SourcePosition", "MC", sources, **_CARTESIAN)
            _put(file, "ListenerPosition", "MC", listeners, **_CARTESIAN)
            if isinstance(data, TransferFunctions):
                _write_spectra(file, data)
            else:
                _write_room(file, np.r_[sources, data.receivers])
                _write_responses(file, data)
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


def _write_responses(file: netCDF4.Dataset, data: ImpulseResponses | SpatialResponses) -> None:
    file.setncatts(
        {
            "SOFAConventions": "SingleRoomSRIR",
            "SOFAConventionsVersion": "1.0",
            "DataType": "FIR",
            "DatabaseName": "krr-tf",
        }
    )
    _put(file, "EmitterPosition", "ECI", 0, **_CARTESIAN)
    _put(file, "SourceView", "IC", [1, 0, 0], **_CARTESIAN)
    for body in ("Listener", "Source"):
        _put(file, f"{body}Up", "IC", [0, 0, 1])
    _put(file, "Data.SamplingRate", "I", data.sample_rate, Units="hertz")
    _put(file, "Data.Delay", "IR", 0)
    responses = file.createVariable("Data.IR", "f8", tuple("MRN"), fill_value=False)
    if isinstance(data, SpatialResponses):
        _write_listeners(file, data)
        responses[:] = data.rir.reshape(responses.shape)
        return
    _put(file, "ReceiverPosition", "RCI", data.receivers[..., None], **_CARTESIAN)
    _put(file, "ListenerView", "IC", [1, 0, 0], **_CARTESIAN)
    for sources, block in pieces(data):
        responses[sources] = block


def _write_listeners(file: netCDF4.Dataset, data: SpatialResponses) -> None:
    yaw = np.radians(np.tile(data.yaw, len(data.sources)))
    _put(file, "ListenerView", "MC", np.c_[np.cos(yaw), np.sin(yaw), 0 * yaw], **_CARTESIAN)
    if data.binaural:
        file.ReceiverDescription = "Binaural: the left ear, then the right"
        _put(file, "ReceiverPosition", "RCI", _EARS, **_CARTESIAN)
    else:
        file.ReceiverDescription = "Ambisonics as AmbiX: ACN order, SN3D"
        _put(file, "ReceiverPosition", "RCI", 0, **_HARMONICS)


def _write_spectra(file: netCDF4.Dataset, data: TransferFunctions) -> None:
    file.setncatts(
        {"SOFAConventions": "GeneralTF", "SOFAConventionsVersion": "2.0", "DataType": "TF"}
    )
    _put(file, "ReceiverPosition", "RC", data.receivers, **_CARTESIAN)
    _put(file, "EmitterPosition", "EC", 0, **_CARTESIAN)
    _put(file, "N", "N", data.frequencies, LongName="frequency", Units="hertz")
    parts = {"Data.Real": data.atf.real, "Data.Imag": data.atf.imag, STD_VARIABLE: data.std}
    for name, values in parts.items():
        if values is not None:
            _put(file, name, "MRN", values.transpose(1, 2, 0))


def _put(file: netCDF4.Dataset, name: str, axes: str, values: Any, **attributes: str) -> None:
    variable = file.createVariable(name, "f8", tuple(axes))
    variable[:] = np.broadcast_to(values, variable.shape)
    variable.setncatts(attributes)
