"""Read data in any supported format, which is recognised by content."""

from pathlib import Path

from krr_tf.data import Data
from krr_tf.errors import KrrError
from krr_tf.io.npz import read_npz


def read_data(path: Path | str) -> Data:
    """Transfer functions, or impulse responses that stay on disk until they are used."""
    path = Path(path)
    if not path.exists():
        raise KrrError(f"{path} does not exist.")
    if path.is_dir():
        from krr_tf.io.wav_folder import read_wav_folder

        return read_wav_folder(path)
    return read_npz(path)
