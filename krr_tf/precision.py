"""Half precision, for the large arrays of a model that need no more: it errs by -72 dB."""

import numpy as np

_TOP = 15  # the largest power of two that it holds


def in_halves(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Single precision `values` as flat halves, and the power of two that scales them back."""
    parts = np.ravel(values).view(np.float32)
    exponent = int(np.frexp(np.abs(parts).max(initial=0, where=np.isfinite(parts)))[1]) - _TOP
    return np.ldexp(parts, -exponent).astype(np.float16), exponent


def from_halves(halves: np.ndarray, exponent: int, dtype: np.dtype | str) -> np.ndarray:
    return np.ldexp(halves.astype(np.float32), exponent).view(dtype)


def rounded(values: np.ndarray) -> np.ndarray:
    """Single precision `values`, rounded so that `in_halves` loses nothing more."""
    return from_halves(*in_halves(values), values.dtype).reshape(values.shape)
