"""Lists of frequencies: finding one in another, and naming them in messages."""

from typing import Any

import numpy as np

from krr_tf.errors import KrrError


def describe_frequencies(frequencies: np.ndarray) -> str:
    if len(frequencies) <= 16:
        return ", ".join(f"{f:g}" for f in np.sort(frequencies)) + " Hz"
    return f"{len(frequencies)} frequencies from {frequencies.min():g} to {frequencies.max():g} Hz"


def match_frequencies(wanted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The index in `held` of each of `wanted`, or -1. Single-precision rounding is forgiven."""
    order = np.argsort(held)
    ranked = held[order]
    nearest = np.searchsorted((ranked[1:] + ranked[:-1]) / 2, wanted)
    return np.where(np.isclose(ranked[nearest], wanted, rtol=1e-6, atol=1e-9), order[nearest], -1)


def find_frequencies(wanted: Any, held: np.ndarray, holder: str) -> np.ndarray:
    """Like `match_frequencies`, but all must be there."""
    wanted = np.atleast_1d(np.asarray(wanted, float))
    indices = match_frequencies(wanted, held)
    if (indices < 0).any():
        raise KrrError(
            f"{holder} has nothing at {describe_frequencies(wanted[indices < 0])}. "
            f"It has {describe_frequencies(held)}. --band LOW:HIGH selects all in a band."
        )
    return indices


def in_band(band: Any, held: np.ndarray, holder: str) -> np.ndarray:
    """The indices of those of `held` from the lower edge of `band` to its upper one."""
    if np.shape(band) != (2,):
        raise KrrError(f"The band must be two frequencies, low and high, not {band!r}.")
    low, high = band
    if not len(indices := np.flatnonzero((held >= low * (1 - 1e-9)) & (held <= high * (1 + 1e-9)))):
        raise KrrError(
            f"{holder} has no frequency from {low:g} to {high:g} Hz. "
            f"It has {describe_frequencies(held)}."
        )
    return indices


def chosen(frequencies: Any, band: Any, held: np.ndarray, holder: str) -> np.ndarray:
    """The indices in `held` of these `frequencies`, or of all in `band`, or else of all."""
    if frequencies is None:
        return np.arange(len(held)) if band is None else in_band(band, held, holder)
    if band is not None:
        raise KrrError("Give --frequencies or --band, not both.")
    return find_frequencies(frequencies, held, holder)
