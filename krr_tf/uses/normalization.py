"""A sound that is too long for memory, scaled to a given peak."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from krr_tf.formats.wav.audio import BLOCK
from krr_tf.uses.convolution import Stream

_PEAK = 0.891  # -1 dB re full scale


def normalized(sound: Stream, folder: Path) -> Iterator[np.ndarray]:
    """The blocks [n, C] of `sound`, which wait in a file in `folder` until its peak is known.

    A WAV file cannot be scaled in place, since its header would keep the old peak.
    """
    peak, channels = 0.0, sound.shape[1]
    with tempfile.TemporaryFile(dir=folder) as waiting:
        for block in sound.blocks:
            peak = max(peak, np.abs(block).max(initial=0))
            waiting.write(block.astype(np.float32).tobytes())
        waiting.seek(0)
        gain = np.float64(_PEAK / peak if peak else 1)
        while content := waiting.read(4 * channels * BLOCK):
            yield gain * np.frombuffer(content, np.float32).reshape(-1, channels)
