"""The speech transmission index of a response, by the indirect method of IEC 60268-16.

It is that of the room alone: with no ambient noise, and at a level where nothing is masked.
"""

import numpy as np

_MODULATIONS = np.array([0.63, 0.8, 1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8, 10, 12.5])  # Hz
# For male speech in the octaves from 125 Hz to 8 kHz, and for what neighbouring ones share.
_WEIGHTS = np.array([0.085, 0.127, 0.230, 0.233, 0.309, 0.224, 0.173])
_REDUNDANCIES = np.array([0.085, 0.078, 0.065, 0.011, 0.047, 0.095])
_RANGE = 15.0  # dB either way, of the apparent ratio of signal to noise


def transfer_index(band: np.ndarray, sample_rate: float) -> np.ndarray:
    """The modulation transfer index [n] of responses `band` [n, T] in one octave."""
    step = max(int(sample_rate / 1000), 1)  # a millisecond blurs no modulation
    starts = np.arange(0, band.shape[1], step)
    powers = np.add.reduceat(band**2, starts, 1)
    turns = np.exp(-2j * np.pi * np.outer(starts / sample_rate, _MODULATIONS))
    depths = np.abs(powers @ turns.real + 1j * (powers @ turns.imag))
    depths = np.clip(depths / (powers.sum(1, keepdims=True) + 1e-300), 1e-9, 1 - 1e-9)
    ratios = np.clip(10 * np.log10(depths / (1 - depths)), -_RANGE, _RANGE)
    return np.mean(ratios + _RANGE, 1) / (2 * _RANGE)


def sti_of(indices: np.ndarray) -> np.ndarray:
    """[n], from the `indices` [n, O] of the octaves from 125 Hz on. NaN unless they reach 8 kHz."""
    if indices.shape[1] < len(_WEIGHTS):
        return np.full(len(indices), np.nan)
    own = indices[:, : len(_WEIGHTS)]
    return np.minimum(own @ _WEIGHTS - np.sqrt(own[:, 1:] * own[:, :-1]) @ _REDUNDANCIES, 1)
