"""A dry sound of any number of channels as the one signal that a source plays."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import rfft

from krr_tf.errors import KrrError, KrrWarning
from krr_tf.formats.wav.audio import BLOCK
from krr_tf.uses.convolution import Stream

_FRAME = 2048  # samples
# Unrelated channels lose energy in some cells by chance: two lose 1/4 of all, and many 1/e.
_CANCELLED = 0.4
_NO_SOUND = "The dry signal must be finite samples [time] or [time, channel]."

Blocks = Callable[[], Iterator[np.ndarray]]  # each call goes through a sound's blocks [n, C] anew


def in_blocks(dry: ArrayLike) -> Blocks:
    """Of `dry` [T] or [T, C], which is not copied."""
    sound = np.asarray(dry)
    if sound.ndim not in (1, 2) or not sound.size:
        raise KrrError(_NO_SOUND)
    sound = sound.reshape(len(sound), -1)
    if sound.shape[1] > len(sound):
        raise KrrError(f"The dry signal has the shape {sound.shape}, but time must come first.")
    return lambda: (np.asarray(sound[x : x + BLOCK], float) for x in range(0, len(sound), BLOCK))


def one_channel(blocks: Blocks) -> Stream:
    """The mean [T] of a sound's channels, or else, if they cancel, the strongest.

    It goes through the whole sound first, so a flaw at its end is found before any work is done.
    """
    length, moments, energies = 0, np.zeros((2, 1)), np.zeros(2)
    for block in blocks():
        if not np.isfinite(block).all():
            raise KrrError(_NO_SOUND)
        length += len(block)
        if block.shape[1] > 1:
            moments = moments + np.array([block.sum(0), np.square(block).sum(0)])
            energies += _lost_and_total(block)
    lost, total = energies
    if lost <= _CANCELLED * total:
        return Stream((length,), (block.mean(1) for block in blocks()))
    sums, squares = moments
    strongest = int(np.argmax(squares - sums**2 / length))
    warnings.warn(
        f"The {len(sums)} channels of the dry sound cancel: a mix would lose {lost / total:.0%} of "
        f"their energy. So channel {strongest} (counted from 0) is played alone.",
        KrrWarning,
        stacklevel=3,
    )
    return Stream((length,), (block[:, strongest] for block in blocks()))


def _lost_and_total(sound: np.ndarray) -> tuple[float, float]:
    """What the channels' sum lacks of their energy in the cells of time and frequency, and that."""
    lost = total = 0.0
    for start in range(0, len(sound), _FRAME):
        cells = rfft(sound[start : start + _FRAME], axis=0)[1:]  # an offset is no sound
        apart = np.sum(np.abs(cells) ** 2, 1)
        lost += np.maximum(apart - np.abs(cells.sum(1)) ** 2, 0).sum()
        total += apart.sum()
    return lost, total
