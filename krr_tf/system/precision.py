"""Half precision, for the large arrays of a model that need no more: it errs by -72 dB."""

import numpy as np

_TOP = 15  # the largest power of two that it holds
_SPARE = 2**13 - 1  # the bits of a single's significand that a half lacks


def in_halves(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Single precision `values` as flat halves, and the power of two that scales them back."""
    parts = np.ravel(values).view(np.float32)
    exponent = int(np.frexp(np.abs(parts).max(initial=0, where=np.isfinite(parts)))[1]) - _TOP
    return _scaled(parts.copy(), -exponent).astype(np.float16), exponent


def from_halves(halves: np.ndarray, exponent: int, dtype: np.dtype | str) -> np.ndarray:
    return _scaled(halves.astype(np.float32), exponent).view(dtype)


def _scaled(parts: np.ndarray, exponent: int) -> np.ndarray:
    """`ldexp` in place, and far quicker. The whole power of two may not be a single."""
    for own in (exponent // 2, exponent - exponent // 2):
        parts *= 2.0**own
    return parts


def as_halves(values: np.ndarray) -> tuple[np.ndarray, int] | None:
    """`in_halves` of flat `values`, if that loses nothing."""
    if (values.view(np.uint32) & _SPARE).any():
        return None
    found = in_halves(values)
    return found if np.array_equal(from_halves(*found, values.dtype), values, True) else None


def rounded(values: np.ndarray) -> np.ndarray:
    """Single precision `values`, rounded so that `in_halves` loses nothing more."""
    return from_halves(*in_halves(values), values.dtype).reshape(values.shape)
