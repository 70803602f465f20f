"""Sound files. Samples are never normalised, and are written as 32-bit floats."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from krr_tf.errors import KrrError
from krr_tf.formats.files.atomic import atomic_file
from krr_tf.formats.files.folders import is_text
from krr_tf.formats.files.guards import MAX_AT_ONCE, MAX_TOTAL, check_file, check_limit, reading
from krr_tf.formats.wav.partial import (
    UNKNOWN_FRAMES,
    open_sound,
    refuse_joined,
    refuse_other_size,
    whole_mp3,
)

BLOCK = 2**16  # frames of a long sound that are held at a time
_RIFF_BYTES = 2**32 - 2**16  # what fits a 32-bit size, with room for the header
_PCM_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_PLAIN = {*_PCM_BITS, "FLOAT", "DOUBLE"}  # FLAC too; a lossy decoder may not resume exactly


class AudioHeader(NamedTuple):
    frames: int
    channels: int
    rate: int  # Hz
    full_scale: float | None  # the largest sample of integer PCM


def audio_header(path: Path, limit: int = MAX_AT_ONCE) -> AudioHeader:
    """The header of a sound file that holds all that it promises."""
    check_file(path)
    with reading(path), open_sound(path) as sound:
        refuse_other_size(path, sound)
        frames = sound.frames
        if frames == UNKNOWN_FRAMES:
            frames = sum(map(len, islice(_blocks(sound), limit // BLOCK + 1)))
        if frames == 0:
            raise KrrError(f"{path} is empty: it has a header and no samples.")
        check_limit(path, frames * sound.channels, limit, "samples")
        if sound.format == "FLAC" and sound.seekable():
            # Only decoding its last frame shows whether a FLAC file is whole.
            sound.seek(frames - 1)
            if len(sound.read(1)) != 1:
                raise KrrError(f"{path} is truncated: its last samples are missing.")
        bits = _PCM_BITS.get(sound.subtype)
        full_scale = 1 - 2.0 ** (1 - bits) if bits else None
        return AudioHeader(frames, sound.channels, sound.samplerate, full_scale)


def channels_in(path: Path) -> int:
    return 1 if is_text(path) else audio_header(path).channels


def read_samples(path: Path) -> np.ndarray:
    """Samples [T, C] of a file whose header has been checked. They may hold NaN."""
    with reading(path), open_sound(path) as sound:
        if sound.format == "MP3":
            return whole_mp3(path)
        refuse_joined(path, sound)
        if sound.frames == UNKNOWN_FRAMES:
            return np.concatenate(list(_blocks(sound)))
        return sound.read(sound.frames, dtype="float64", always_2d=True)


def _blocks(sound: soundfile.SoundFile) -> Iterator[np.ndarray]:
    while len(block := sound.read(BLOCK, dtype="float64", always_2d=True)):
        yield block


def read_audio(path: Path | str) -> tuple[np.ndarray, int]:
    """Samples [T, C] as float64, and their rate in Hz."""
    path = Path(path)
    header = audio_header(path)
    return _finite(path, read_samples(path)), header.rate


def read_blocks(path: Path) -> tuple[Callable[[], Iterator[np.ndarray]], AudioHeader]:
    """What goes through the samples [n, C] of `read_audio` anew at each call, and the header."""
    header = audio_header(path, MAX_TOTAL)
    with reading(path), open_sound(path) as sound:
        if sound.subtype not in _PLAIN:
            whole = read_audio(path)[0]
            return lambda: iter(np.split(whole, range(BLOCK, len(whole), BLOCK))), header
        refuse_joined(path, sound)

    def blocks() -> Iterator[np.ndarray]:
        with reading(path), open_sound(path) as sound:
            yield from (_finite(path, block) for block in _blocks(sound))

    return blocks, header


def _finite(path: Path, samples: np.ndarray) -> np.ndarray:
    if not np.isfinite(samples).all():
        raise KrrError(f"{path} holds samples that are NaN or infinite.")
    return samples


def write_audio(
    path: Path | str, samples: np.ndarray, rate: float, overwrite: bool = False
) -> None:
    """Write `samples` [T] or [T, C] as a float WAV file."""
    with atomic_file(Path(path), overwrite) as scratch:
        write_samples(scratch, samples, rate)


def write_samples(path: Path, samples: np.ndarray, rate: float) -> None:
    write_blocks(path, [samples], samples.shape, rate)


def write_blocks(
    path: Path, blocks: Iterable[np.ndarray], shape: tuple[int, ...], rate: float
) -> float:
    """Write a sound of `shape` [T] or [T, C] as its blocks come, and return its peak."""
    container, peak = "WAV" if 4 * math.prod(shape) < _RIFF_BYTES else "RF64", 0.0
    channels = math.prod(shape[1:])
    try:
        with soundfile.SoundFile(
            path, "w", round(rate), channels, "FLOAT", format=container
        ) as out:
            for block in blocks:
                samples = np.ascontiguousarray(block, np.float32)
                out.write(samples)
                peak = max(peak, samples.max(initial=0), -samples.min(initial=0))
    except soundfile.LibsndfileError as error:
        raise OSError(error.error_string.rstrip(".")) from error
    return float(peak)
