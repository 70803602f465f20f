"""Gaussian measurement noise at a given signal-to-noise ratio."""

import numpy as np


def noisy_atf(atf: np.ndarray, snr: float, rng: np.random.Generator) -> np.ndarray:
    """`atf` [F, ...] plus circular noise, `snr` dB below the mean power at each frequency."""
    power = np.mean(np.abs(atf) ** 2, axis=tuple(range(1, atf.ndim)), keepdims=True)
    level = np.sqrt(power) * 10 ** (-snr / 20)
    real, imaginary = rng.standard_normal((2, *atf.shape))
    return atf + level * (real + 1j * imaginary) / np.sqrt(2)


def noisy_rir(rir: np.ndarray, snr: float, rng: np.random.Generator) -> np.ndarray:
    """`rir` [L, M, T] plus white noise, `snr` dB below the mean power of all its samples."""
    level = float(np.sqrt(np.mean(np.square(rir), dtype=float))) * 10 ** (-float(snr) / 20)
    return rir + level * rng.standard_normal(rir.shape, dtype=np.float32)
