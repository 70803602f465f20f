"""Write data in the format that the output's name asks for, whole or not at all."""

import os
from pathlib import Path
from typing import Any, cast

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.formats.arrays.npz import write_npz
from krr_tf.formats.files.atomic import atomic_file, check_file_output, writing
from krr_tf.formats.files.ownership import check_folder_output, refuse_inputs, replacing_folder
from krr_tf.measurements.records import (
    Data,
    ImpulseResponses,
    TransferFunctions,
    channel_count,
    files_behind,
    pieces,
)
from krr_tf.measurements.spatial import SpatialResponses
from krr_tf.settings import check_choice

_FOLDER_FORMATS = ("wav", "mono-wav", "frd")
_MAX_CHANNELS = 1024  # of libsndfile


def write_data(
    data: Data | SpatialResponses,
    path: Path | str,
    *,
    format: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write .npz, .sofa, .wav, .frd or, for a name with no suffix, a folder.

    A folder's `format` is "wav", with one file a source; "mono-wav", with one a pair and their
    common lead-in cut; or "frd", with the transfer function of each pair as text.

    In a .wav file, source l and receiver m are channel l M + m, or the C channels from (l M + m) C
    on. `overwrite` replaces a folder only if krr-tf wrote all of it, and never a file from which
    `data` is still being read.

    Store the responses from one source to two receivers as a WAV folder:

    >>> from pathlib import Path
    >>> import numpy as np
    >>> import krr_tf
    >>> rir = np.zeros((1, 2, 480))
    >>> rir[0, 0, 140], rir[0, 1, 280] = 0.08, 0.04
    >>> data = krr_tf.ImpulseResponses([[0, 0, 0]], [[1, 0, 0], [2, 0, 0]], 48000, rir)
    >>> krr_tf.write_data(data, "measurements")
    >>> sorted(path.name for path in Path("measurements").glob("*.csv"))
    ['receivers.csv', 'sources.csv']
    >>> np.allclose(krr_tf.read_data("measurements").rir[:], rir)
    True
    """
    path = Path(path)
    if not isinstance(data, SpatialResponses):
        refuse_inputs(path, files_behind(data))
    each = 1 if isinstance(data, SpatialResponses) else channel_count(data)
    check_output(
        path,
        not isinstance(data, TransferFunctions),
        overwrite,
        grid=(len(data.sources), len(data.receivers) * each),
        format=format,
        sample_rate=None if isinstance(data, TransferFunctions) else data.sample_rate,
        channels=data.rir.shape[2] if isinstance(data, SpatialResponses) else None,
    )
    suffix = path.suffix.lower()
    if each > 1 and (suffix == ".frd" or format in ("frd", "mono-wav")):
        raise KrrError(f"Cannot write {path}: that format has one channel a pair, not {each}.")
    if suffix == "":
        _write_folder(path, data, format)
        return
    with atomic_file(path, overwrite) as scratch:
        if not isinstance(data, TransferFunctions) and suffix == ".wav":
            _write_wav(scratch, data)
        elif isinstance(data, TransferFunctions) and suffix == ".frd":
            from krr_tf.formats.per_pair import write_pair

            write_pair(scratch, data)
        elif suffix == ".sofa":
            from krr_tf.formats.sofa.writing import warn_too_large, write_sofa

            warn_too_large(path, data)
            write_sofa(scratch, data)
        elif isinstance(data, SpatialResponses):
            with scratch.open("wb") as file:
                kind: dict[str, Any] = {"microphone": "ambix"} if data.rir.shape[2] > 2 else {}
                np.savez(file, **vars(data), **kind)
        else:
            write_npz(scratch, data)


def check_output(
    path: Path | str,
    responses: bool,
    overwrite: bool = False,
    *,
    grid: tuple[int, int] | None = None,
    sample_rate: float | None = None,
    channels: int | None = None,
    format: str | None = None,
) -> None:
    """Raise what `write_data` would, before the work is done.

    `grid`, the numbers of sources and receivers, and `sample_rate` add the limits of WAV, as do
    the `channels` of each pair, if it has directions.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".sofa", ".wav", ".frd", ""):
        raise KrrError(
            f"Cannot tell which format {path} asks for. End the name in .npz, .sofa, .wav or .frd, "
            "or give it no suffix for a folder."
        )
    if format is not None:
        check_choice("format", format, _FOLDER_FORMATS)
        if suffix not in ("", f".{format}"):
            raise KrrError(f"--format {format} is for a folder, so give {path} no suffix.")
    if suffix == ".frd" or format == "frd":
        if responses:
            raise KrrError(f"{path} asks for FRD, which holds transfer functions. Leave out --rir.")
        if suffix and grid not in (None, (1, 1)):
            raise KrrError(f"{path} holds one pair. For more, name a folder, with --format frd.")
    elif suffix in (".wav", ""):
        if not responses:
            raise KrrError(
                f"{path} asks for WAV, which holds impulse responses, not transfer functions. "
                "End the name in .npz or .sofa, give --format frd, or ask for responses with --rir."
            )
        if channels and format == "mono-wav":
            raise KrrError(f"Cannot write {path}: a mono file has one channel, not {channels}.")
        each_file = grid if grid and format != "mono-wav" else (1, 1)
        _check_wav(path, each_file, sample_rate or 1, channels)
    with writing(path):
        (check_file_output if suffix else check_folder_output)(path, overwrite)
        parent = next(folder for folder in path.absolute().parents if folder.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
            raise KrrError(f"Cannot write {path}: {parent} is not a folder that may be written to.")


def _check_wav(path: Path, grid: tuple[int, int], rate: float, channels: int | None) -> None:
    sources, receivers = grid
    in_folder = channels or receivers
    needed = sources * receivers * (channels or 1) if path.suffix else in_folder
    if needed > _MAX_CHANNELS:
        remedy = (
            f"Give a name with no suffix, such as {path.stem.partition('.')[0]}, for a folder with "
            f"one file a {'pair' if channels else 'source'}"
        )
        raise KrrError(
            f"Cannot write {path}: {sources} sources by {receivers} receivers need {needed} "
            f"channels, and a WAV file holds at most {_MAX_CHANNELS}. "
            f"{remedy if in_folder <= _MAX_CHANNELS else 'Write .npz or .sofa instead'}."
        )
    if not 1 <= rate < 2**31 or abs(rate - round(rate)) > 1e-6:
        raise KrrError(f"Cannot write {path}: WAV needs a whole sample rate, not {rate} Hz.")


def _write_wav(path: Path, data: ImpulseResponses | SpatialResponses) -> None:
    from krr_tf.formats.wav.audio import write_samples

    responses = np.vstack([x.astype(np.float32) for _, x in pieces(cast(ImpulseResponses, data))])
    write_samples(path, responses.reshape(-1, responses.shape[-1]).T, data.sample_rate)


def _write_folder(path: Path, data: Data | SpatialResponses, format: str | None) -> None:
    from krr_tf.formats.per_pair import write_frd, write_listeners, write_mono
    from krr_tf.formats.wav.folder import write_wav_folder

    with replacing_folder(path) as scratch:
        if isinstance(data, SpatialResponses):
            write_listeners(scratch, data)
        elif isinstance(data, TransferFunctions):
            write_frd(scratch, data)
        else:
            (write_mono if format == "mono-wav" else write_wav_folder)(scratch, data)
