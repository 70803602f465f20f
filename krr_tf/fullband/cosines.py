"""The modified discrete cosine transform: half-overlapping frames that keep a signal's energy.

It has as many coefficients as samples, so independent ones give noise of exactly their power.
The functions take arrays or tensors.
"""

from typing import Any

import numpy as np

_BANDS_AN_OCTAVE, _NARROWEST = 3, 2  # the latter in cosines
_WIDEST = 1 / 20  # of the whole band, so that the fall below the Nyquist frequency is followed


def cosine_basis(hop: int) -> np.ndarray:
    """[2, H, H]: the two halves of a frame, by sample and by cosine."""
    samples, cosines = np.arange(2 * hop)[:, None] + (hop + 1) / 2, np.arange(hop) + 0.5
    sums = np.kaiser(hop + 1, 3 * np.pi).cumsum()  # the window is Kaiser-Bessel derived
    window = np.sqrt(2 / hop * np.r_[sums[:-1], sums[-2::-1]] / sums[-1])[:, None]
    return (window * np.cos(np.pi / hop * samples * cosines)).reshape(2, hop, hop)


def cosine_frequencies(hop: int, sample_rate: float) -> np.ndarray:
    return (np.arange(hop) + 0.5) * sample_rate / (2 * hop)


def to_cosines(blocks: Any, basis: Any) -> Any:
    """Frames [n, J, H] of signals that are cut into `blocks` [n, J + 1, H]."""
    return blocks[:, :-1] @ basis[0] + blocks[:, 1:] @ basis[1]


def band_edges(hop: int) -> np.ndarray:
    """[B + 1]: thirds of an octave, within bounds."""
    edges = [hop]
    while edges[-1] >= 2 * _NARROWEST:
        width = min(edges[-1] * (1 - 2 ** (-1 / _BANDS_AN_OCTAVE)), _WIDEST * hop)
        edges.append(edges[-1] - max(round(width), _NARROWEST))
    return np.array([0, *edges[::-1]])


def band_means(edges: np.ndarray) -> np.ndarray:
    """[H, B], which takes the mean over each band."""
    return np.repeat(np.diag(1 / np.diff(edges)), np.diff(edges), 0)


def between_bands(edges: np.ndarray) -> np.ndarray:
    """[B, H], which interpolates from the bands' middles to every cosine."""
    middles = (edges[1:] + edges[:-1] - 1) / 2
    return np.array([np.interp(range(edges[-1]), middles, x) for x in np.eye(len(middles))])
