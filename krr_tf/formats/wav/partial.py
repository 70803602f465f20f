"""Sound files of which libsndfile reads only a part, or nothing, without saying why."""

import re
from pathlib import Path

import numpy as np
import soundfile

from krr_tf.errors import KrrError

_CONVERT = "Convert it to WAV or FLAC, as with ffmpeg -i IN OUT.wav."
UNKNOWN_FRAMES = 2**63 - 1  # what libsndfile makes of a FLAC file that was written to a pipe
_PIPED = np.array([0x7F00_0000, 2**31, 2**32])  # bytes: about such a size stands for none
_TAG = 137  # bytes that a whole file may hold beyond its size: its name, padding and an ID3v1 tag
_FRAME = 4096  # bytes or samples: no MP3 frame is longer


class _Stream(soundfile.SoundFile):
    """soundfile seeks after each read, which fails at the end of a file of unknown length."""

    def seekable(self) -> bool:
        return self.frames != UNKNOWN_FRAMES and super().seekable()


def open_sound(path: Path) -> soundfile.SoundFile:
    try:
        return _Stream(path)
    except (soundfile.LibsndfileError, TypeError) as error:
        raise KrrError(
            f"{path} is truncated or damaged, is several files joined, or is in a format that is "
            f"not read, such as M4A. {_CONVERT}"
        ) from error


def refuse_other_size(path: Path, sound: soundfile.SoundFile) -> None:
    """libsndfile reads a file that is shorter or longer than it says, and only its log tells."""
    log, size = sound.extra_info, path.stat().st_size
    # The log may end before it reaches the samples. Some programs count 8 bytes more for the whole.
    found = r"(?:data|SSND|Data Size|(RIF[FX]|Riff size|riff|FORM)) *: (\d+) \(should be (\d+)"
    for whole, *sizes in reversed(re.findall(found, log)):
        promised, held = map(int, sizes)
        if held + (8 if whole else 1) < promised and np.abs(_PIPED - float(promised)).min() > 2**17:
            raise KrrError(
                f"{path} is truncated: its header promises {promised:,} bytes, and it holds "
                f"{held:,}."
            )
    if re.search(r"does not match value from 'ds64'", log):
        raise KrrError(f"{path} is truncated, or its header was not finished. {_CONVERT}")
    ends = re.findall(r"(?:RIF[FX] :|Unknown chunk marker \S+ at position) (\w+)", log)
    end = min((int(x, 0) for x in ends), default=size)
    if end + _TAG < size and not re.search(r"data : \d+ \(should be", log):
        raise KrrError(
            f"{path} has {size:,} bytes, but its header accounts for {end:,}, as when a recorder "
            "is stopped before it has finished, or files are joined. Export it again."
        )


def whole_mp3(path: Path) -> np.ndarray:
    """Samples [T, C]. libsndfile stops at the length in a tag, or else at one that it guesses."""
    with path.open("rb") as stream, soundfile.SoundFile(stream) as sound:
        samples = sound.read(dtype="float64", always_2d=True)
        if len(samples) < sound.frames - _FRAME or len(stream.read()) > _FRAME:
            raise KrrError(
                f"{path} is truncated, is several MP3 files joined, or has a variable bit rate and "
                f"no length tag: {len(samples) / sound.samplerate:.2f} s can be read. {_CONVERT}"
            )
    return samples


def refuse_joined(path: Path, sound: soundfile.SoundFile) -> None:
    """Stop if the file's first bytes come again. Streams that play together all begin at once."""
    content = b"" if sound.format in ("WAV", "WAVEX", "RF64") else path.read_bytes()
    if content.find(content[:8], 256) > 0:
        raise KrrError(f"{path} is several files joined, and only one can be read. {_CONVERT}")
