"""Sound files of which libsndfile reads only a part, or nothing, without saying why."""

import re
from pathlib import Path

import numpy as np
import soundfile

from krr_tf.errors import KrrError

CONVERT = "Convert it to WAV or FLAC, as with ffmpeg -i IN OUT.wav."
_FOREIGN = {
    rb"(?s)....ftyp": "an M4A or MP4 file",
    rb"\xff[\xf1\xf9]": "an AAC file",
    rb"\x1aE\xdf\xa3": "a WebM or Matroska file",
    rb"0&\xb2u": "a WMA file",
}
_PIPED = 0x7F00_0000  # bytes: a size from here on stands for none, in a file that was piped
_FRAME = 4096  # bytes: no MP3 frame is longer, and chance puts a given pair once in 65,536


def refuse_foreign(path: Path, head: bytes) -> None:
    """Stop if a file that begins with `head` holds sound that libsndfile does not decode."""
    for mark, kind in _FOREIGN.items():
        if re.match(mark, head):
            raise KrrError(f"{path} is {kind}, which is not read. {CONVERT}")


def whole_mp3(path: Path) -> np.ndarray:
    """Samples [T, C]. libsndfile stops at the length in a tag, or else at one that it guesses."""
    with path.open("rb") as stream:
        with soundfile.SoundFile(stream) as sound:
            samples = sound.read(dtype="float64", always_2d=True)
        rest = stream.read()
        stream.seek(0)
        tagged = re.search(b"Xing|Info", stream.read(_FRAME))
    if tagged and len(samples) < sound.frames - _FRAME:
        raise KrrError(_cut_short(path, f"{sound.frames:,} samples", len(samples)))
    # Tags and pictures may follow the sound, but they do not repeat the two bytes of a frame.
    frames = max(rest.count(bytes([0xFF, second])) for second in range(0xE2, 0xFE))
    if frames > 2 + len(rest) / _FRAME:
        raise KrrError(
            f"{path} can be read for only {len(samples) / sound.samplerate:.2f} s, and goes on: it "
            f"is several MP3 files joined, or has a variable bit rate and no length tag. {CONVERT}"
        )
    return samples


def refuse_truncated(path: Path, sound: soundfile.SoundFile) -> None:
    """libsndfile reads a cut AIFF, AU or W64 file as a shorter one, and only its log tells."""
    for sizes in re.findall(
        r"(?:SSND|Data Size|riff) *: (\d+) \(should be (\d+)", sound.extra_info
    ):
        promised, held = map(int, sizes)
        if held + 1 < promised < _PIPED:
            raise KrrError(_cut_short(path, f"{promised:,} bytes", held))


def _cut_short(path: Path, promised: str, held: int) -> str:
    return f"{path} is truncated: its header promises {promised}, and it holds {held:,}."


def refuse_joined(path: Path) -> None:
    """Stop if the file's first bytes come again. Streams that play together all begin at once."""
    content = path.read_bytes()
    if content.find(content[:8], 256) > 0:
        raise KrrError(f"{path} is several files joined, and only the first can be read. {CONVERT}")
