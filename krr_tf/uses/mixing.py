"""A dry sound of any number of channels as the one signal that a source plays."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import rfft

from krr_tf.errors import KrrError, KrrWarning

_FRAME = 2048  # samples
# Unrelated channels lose energy in some cells by chance: two lose 1/4 of all, and many 1/e.
_CANCELLED = 0.4


def one_channel(dry: ArrayLike) -> np.ndarray:
    """The mean [T] of `dry` [T] or [T, C], or else, if they cancel, its strongest channel."""
    sound = np.asarray(dry, float)
    if sound.ndim not in (1, 2) or not sound.size or not np.isfinite(sound).all():
        raise KrrError("The dry signal must be finite samples [time] or [time, channel].")
    sound = sound.reshape(len(sound), -1)
    if (count := sound.shape[1]) > len(sound):
        raise KrrError(f"The dry signal has the shape {sound.shape}, but time must come first.")
    if count == 1 or (share := _cancelled_share(sound)) <= _CANCELLED:
        return sound.mean(1)
    strongest = int(sound.var(0).argmax())
    warnings.warn(
        f"The {count} channels of the dry sound cancel: a mix would lose {share:.0%} of their "
        f"energy. So channel {strongest} (counted from 0) is played alone.",
        KrrWarning,
        stacklevel=3,
    )
    return sound[:, strongest]


def _cancelled_share(sound: np.ndarray) -> float:
    """Of the channels' energy, what their sum lacks in the cells of time and frequency."""
    lost = total = 0.0
    for start in range(0, len(sound), _FRAME):
        cells = rfft(sound[start : start + _FRAME], axis=0)[1:]  # an offset is no sound
        apart = np.sum(np.abs(cells) ** 2, 1)
        lost += np.maximum(apart - np.abs(cells.sum(1)) ** 2, 0).sum()
        total += apart.sum()
    return lost / total if total else 0.0
