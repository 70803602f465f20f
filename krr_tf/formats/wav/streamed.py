"""Whether a sound file is as long as its header says, and headers that give no length.

A program that writes to a pipe cannot go back to fill in the sizes. It leaves 0, or a number
just under 2^31 or 2^32, and the samples then run to the end of the file.
"""

import io
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import soundfile

from krr_tf.errors import KrrError
from krr_tf.formats.files.guards import MAX_AT_ONCE, check_limit
from krr_tf.formats.wav.partial import refuse_foreign

UNKNOWN_FRAMES = 2**63 - 1  # what libsndfile makes of a FLAC file that counts 0 samples
_ROUNDING = 2**16  # bytes: programs round their largest size down to whole frames or blocks
_BLOCK = 2**16  # frames
_TAG_BYTES = 128  # of an ID3v1 tag, which is appended outside any chunk


class _Stream(soundfile.SoundFile):
    """soundfile seeks after each read, which fails at the end of a file of unknown length."""

    def seekable(self) -> bool:
        return self.frames != UNKNOWN_FRAMES and super().seekable()


def open_sound(path: Path) -> soundfile.SoundFile:
    """libsndfile reads a cut WAV file as a shorter one, so the sizes are compared here."""
    with path.open("rb") as stream:
        refuse_foreign(path, stream.read(8))
        stream.seek(0)
        source: Path | IO[bytes] = path
        if patch := _true_size(path, stream):
            check_limit(path, path.stat().st_size, 8 * MAX_AT_ONCE, "bytes")
            source = io.BytesIO(path.read_bytes())
            source.seek(patch[0])
            source.write(patch[1])
            source.seek(0)
    try:
        return _Stream(source)
    except (soundfile.LibsndfileError, TypeError) as error:
        cause = getattr(error, "error_string", "It has no header.")
        raise KrrError(f"{path} is damaged, or is not a sound file. {cause}") from error


def blocks_of(path: Path, sound: soundfile.SoundFile) -> Iterator[np.ndarray]:
    """The samples [n, C] of a file of unknown length, as they are decoded."""
    count = 0
    while len(block := sound.read(_BLOCK, dtype="float64", always_2d=True)):
        count += block.size
        check_limit(path, count, MAX_AT_ONCE, "samples or more")
        yield block


def _true_size(path: Path, stream: IO[bytes]) -> tuple[int, bytes] | None:
    """Where a WAV header lacks the size of its samples, and the bytes that belong there."""
    magic = stream.read(12)[:4]
    if magic not in (b"RIFF", b"RIFX", b"RF64"):
        return None
    order, long_field = ">" if magic == b"RIFX" else "<", None
    while len(head := stream.read(8)) == 8:
        name, size = struct.unpack(f"{order}4sI", head)
        start = stream.tell()
        if name == b"ds64":
            long_field = start + 8, "<Q", struct.unpack("<8xQ", stream.read(16))[0]
        elif name == b"data":
            place, layout, size = long_field or (start - 4, f"{order}I", size)
            held = path.stat().st_size - start
            width = 8 * struct.calcsize(layout)
            if not _is_open_ended(path, stream, size, held, width):
                return None
            return place, struct.pack(layout, min(held, 2**width - 1))
        stream.seek(start + size + size % 2)
    raise KrrError(f"{path} is truncated or damaged: it ends before its samples begin.")


def _is_open_ended(path: Path, stream: IO[bytes], size: int, held: int, width: int) -> bool:
    """`stream` stands at the first of `held` bytes, and a field of `width` bits gives `size`."""
    if size > held:
        if any(0 <= 2**bits - size <= _ROUNDING for bits in (width - 1, width)):
            return True
        raise KrrError(
            f"{path} is truncated: its header promises {size:,} bytes of samples, and it holds "
            f"{held:,}."
        )
    stream.seek(size, io.SEEK_CUR)
    rest = stream.read(_ROUNDING)
    if not rest or any(_is_chunk(rest[pad:], held - size) for pad in range(1 + size % 2)):
        return False
    if size and held - size > _TAG_BYTES and rest.strip(b"\0"):
        raise KrrError(
            f"{path}: its header gives {size:,} bytes of samples, but {held:,} follow, as when a "
            "recorder is stopped before it has finished, or files are joined. Export it again."
        )
    return size == 0


def _is_chunk(start: bytes, room: int) -> bool:
    if start.startswith(b"ID3"):
        return True
    if start[:4] in (b"RIFF", b"RIFX"):
        return False  # another file
    sizes = (int.from_bytes(start[4:8], order) for order in ("little", "big"))
    return bool(re.match(rb"[A-Za-z_][\w ]{3}", start)) and min(sizes) <= room
