"""Read data in any supported format. A format's libraries are imported when it is met."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from krr_tf.acoustics.groups import members, repeats, with_angles
from krr_tf.acoustics.microphones import CHANNELS, MICROPHONES
from krr_tf.errors import KrrError
from krr_tf.formats.arrays.npz import microphone_in, read_npz
from krr_tf.formats.files.folders import (
    OTHER_SOUNDS,
    SOUND_SUFFIXES,
    TABLE_SUFFIXES,
    exports_in,
    files_in,
    folded,
    is_text,
)
from krr_tf.formats.files.guards import check_file, reading
from krr_tf.measurements.checks.coincident import pressure_channels
from krr_tf.measurements.microphones import by_channel, by_position, in_each_channel
from krr_tf.measurements.records import Data, ImpulseResponses, LazyResponses, check_channels
from krr_tf.settings import check_choice

_HDF5 = b"\x89HDF\r\n\x1a\n"
_DATA_SUFFIXES = (".npz", ".sofa", ".mat", ".h5", ".hdf5")
_FORMATS = (
    "NPZ, SOFA, MATLAB and MIRACLE files, and folders of WAV, FLAC, FRD, REW text, SOFA, MeshRIR "
    "or SRIRACHA files"
)
_PRESSURE_NOTE = (
    "The lowest channel at each position is taken for the pressure. In AmbiX that is right. In "
    "FuMa it is 3 dB too low, and in A-format it is one capsule. --microphone uses all channels."
)
_ANGLES_NOTE = (
    "The receivers' angles are not used, as they have no pattern. --microphone gives them one, and "
    "a loudspeaker's angle is source_yaw."
)
_NOT_DATA = {
    (b"RIFF", b"RF64", b"RIFX", b"fLaC"): (
        "is a sound file, which has no positions. Give its folder, with a receivers.csv in it."
    ),
    (b"\x93NUMPY",): "is a single array. Give an NPZ file, or a whole MeshRIR folder.",
    (b"CDF\x01", b"CDF\x02"): "is netCDF-3, but SOFA is netCDF-4. Convert it with nccopy -k nc4.",
    (b"# Created by Octave", b"# name:", b"Octave-1-"): (
        "is in Octave's own format. Write it with save -v7."
    ),
    (b"\x1f\x8b",): "is compressed with gzip. Unpack it or, in Octave, write it with save -v7.",
}


def read_data(
    path: Path | str,
    *,
    microphone: str | None = None,
    pressure_channel: bool = False,
    sweep: Path | str | None = None,
    mic_calibration: Path | str | None = None,
) -> Data:
    """Transfer functions, or impulse responses that stay on disk until they are used.

    `microphone` is "omni", "ambix", "n3d", "fuma", "a-format", "cardioid" or "rigid-sphere", unless
    the file says. The four after "omni" give `rir` [L, M, channels, T]. `pressure_channel` keeps
    only the lowest channel at each position instead: W, in B-format.

    With `sweep`, the sound file that was played, `path` holds recordings of it. They are divided by
    it, and cut alike to the time in which the room sounds. `mic_calibration` is a file of the
    microphone's response, in rows of hertz, dB and perhaps degrees, which is divided out.

    Write a SOFA file of 4 sources, 5 receivers and 400 samples, and read it again:

    >>> import krr_tf
    >>> measured, _ = krr_tf.simulate(
    ...     rir=True, duration=0.1, sources=4, receivers=5, test_sources=1, test_receivers=1
    ... )
    >>> krr_tf.write_data(measured, "room.sofa")
    >>> data = krr_tf.read_data("room.sofa")
    >>> data.sample_rate, data.rir[:].shape  # [:] reads the responses from the disk
    (4000.0, (4, 5, 400))
    """
    path, sweep = Path(path), None if sweep is None else Path(sweep)
    calibration = None if mic_calibration is None else Path(mic_calibration)
    for file in filter(None, (sweep, calibration)):
        check_file(file)
    with reading(path):
        folder = path.is_dir()
    if microphone is not None:
        check_choice("microphone", microphone, MICROPHONES)
        if pressure_channel:
            raise KrrError(
                "Give --microphone, to use all channels, or --pressure-channel, not both."
            )
    kind = "ambix" if pressure_channel else microphone
    data, kind = (_read_folder if folder else _read_file)(path, kind)
    takes = None
    if data is None:
        from krr_tf.formats.text.folder import read_text_folder
        from krr_tf.formats.wav.folder import read_wav_folder
        from krr_tf.formats.wav.takes import plan_folder

        plan = plan_folder(path, sweep, calibration, CHANNELS.get(kind or "", ()))
        if not any(is_text(take.path) for take in plan.takes):
            data, takes = read_wav_folder(path, plan, kind, pressure_channel, bool(sweep))
        elif sweep:
            raise KrrError(f"{path} holds responses as text, not recordings. Leave out --sweep.")
        else:
            data = read_text_folder(path, plan)
    if sweep:
        from krr_tf.formats.recordings import by_source
        from krr_tf.formats.sweeps import deconvolved

        if not isinstance(data, ImpulseResponses):
            raise KrrError(f"{path} holds transfer functions, not recordings. Leave out --sweep.")
        data = in_each_channel(lambda x: deconvolved(x, takes or by_source(x), sweep), data)
    if isinstance(data, ImpulseResponses) and isinstance(data.rir, LazyResponses):
        files = tuple(file.absolute() for file in data.rir.files or [path])
        data = replace(data, rir=replace(data.rir, files=files))
    if calibration:
        from krr_tf.formats.text.microphone import without_microphone

        data = without_microphone(data, calibration.absolute())
    if pressure_channel:
        data = replace(pressure_channels(by_channel(data)), receiver_angles=None)
        return replace(data, notes=(*data.notes, _PRESSURE_NOTE))
    return _as_kind(data, kind)


def _as_kind(data: Data, kind: str | None) -> Data:
    """The receivers at one position, and turned alike, are the channels of one microphone."""
    if kind in (None, "omni") and data.receiver_angles is not None and data.receiver_angles.any():
        data = replace(data, notes=(*data.notes, _ANGLES_NOTE))
    if kind not in CHANNELS or data.microphone:
        return data if kind is None else replace(data, microphone=kind)
    groups = members(repeats(with_angles(data.receivers, data.receiver_angles)))
    if len(sizes := sorted(set(map(len, groups)))) > 1:
        raise KrrError(
            f"{data.origin} has {sizes[0]} channel(s) at some positions and {sizes[-1]} at others. "
            f"--microphone {kind} needs the same at each."
        )
    check_channels(data.origin, kind, sizes[0])
    angles = None if data.receiver_angles is None else data.receiver_angles[[x[0] for x in groups]]
    return by_position(data, np.array(groups), kind, angles)


def _read_file(path: Path, kind: str | None) -> tuple[Data, str | None]:
    """And the `kind` of microphone, which the file may name if the caller has not."""
    head = check_file(path)
    if head.startswith(b"PK"):
        return read_npz(path, kind := kind or microphone_in(path)), kind
    if head.startswith(b"MATLAB") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        from krr_tf.formats.arrays.matlab import read_matlab

        return read_matlab(path, kind), kind
    if _HDF5 in (head[:8], head[512:520]):
        from krr_tf.formats.arrays.hdf5 import read_hdf5
        from krr_tf.formats.sofa.reading import is_sofa, read_sofa

        return read_sofa([path], path, kind) if is_sofa(path) else (read_hdf5(path, kind), kind)
    if head[4:8] == b"ftyp" or path.suffix.lower() in OTHER_SOUNDS:
        raise KrrError(
            f"{path} is a sound file, which has no positions. Convert it to WAV or FLAC, and give "
            "its folder, with a receivers.csv in it."
        )
    if path.suffix.lower() == ".frd" or b"by REW" in head:
        raise KrrError(
            f"{path} is one response, with no positions. Give its folder, with tables in it."
        )
    if path.suffix.lower() == ".mdat":
        raise KrrError(f"{path} is REW's own file. Export the impulse responses from it as text.")
    for marks, cause in _NOT_DATA.items():
        if head.startswith(marks):
            raise KrrError(f"{path} {cause}")
    if path.suffix.lower() in _DATA_SUFFIXES:
        hint = " MATLAB's -v4 and -ascii are not read: use save -v7." * (path.suffix == ".mat")
        raise KrrError(f"{path} is damaged, or is not the kind of file that its name says.{hint}")
    raise KrrError(f"{path} is in no known format. krr-tf reads {_FORMATS}.")


def _read_folder(folder: Path, kind: str | None) -> tuple[Data | None, str | None]:
    """None for a folder of sound files."""
    names = {folded(path.name) for path in files_in(folder)}
    if names & {"pos_mic.npy", "pos_mic.mat"}:
        from krr_tf.formats.arrays.meshrir import read_meshrir

        return read_meshrir(folder), kind
    stems = {folded(path.stem) for path in files_in(folder, *TABLE_SUFFIXES)}
    tables, sounds = stems & {"receivers", "pairs"}, files_in(folder, *SOUND_SUFFIXES)
    sounds = sounds or exports_in(folder)
    if not (tables and sounds):
        if "manifest.json" in names:
            raise KrrError(f"{folder} is a fitted model, where measurements are needed.")
        if split := [str(folder / name) for name in ("train.npz", "test.npz") if name in names]:
            raise KrrError(f"{folder} is a folder of data sets. Name one: {' or '.join(split)}.")
        if sofas := files_in(folder, ".sofa"):
            from krr_tf.formats.sofa.reading import read_sofa

            return read_sofa(sofas, folder, kind)
        if files := files_in(folder, *_DATA_SUFFIXES):
            from krr_tf.formats.arrays.sriracha import quarters_in, read_quarters

            if quarters_in(folder):
                return read_quarters(folder), kind
            raise KrrError(f"{folder} is a folder of data sets. Name one, such as {files[0]}.")
    if not tables and not sounds and not files_in(folder, *OTHER_SOUNDS):
        raise KrrError(f"{folder} holds no measurements. krr-tf reads {_FORMATS}.")
    return None, kind
