"""Levels at measured pairs, averaged over as wide a neighbourhood as predicts them best."""

from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import SAME_POSITION, Pairs

_SOURCE_WIDTHS, _RECEIVER_WIDTHS = (0.2, 0.8, 3.0, 1e3), (0.45, 0.8, 1.6, 4.0, 1e3)  # in gaps
_TRIED = 96  # pairs that are left out


def smoothed(levels: np.ndarray, pairs: Pairs, gaps: np.ndarray) -> np.ndarray:
    """`levels` [N, J, B] under the Gaussian that best predicts them at a left-out receiver."""
    # Ever longer stretches of time stand for what a listener hears, and vary little by chance.
    starts = np.unique(np.geomspace(1, levels.shape[1], 7, dtype=int)[:-1]) - 1
    cells, values = np.add.reduceat(levels, starts, 1), levels.reshape(len(levels), -1)
    features = np.sqrt(cells / (cells.mean(0) + 1e-300)).reshape(len(cells), -1)
    rows = np.random.default_rng(0).permutation(len(values))[:_TRIED]
    sources, receivers = (
        cdist(side / gap, side / gap, "sqeuclidean").astype(np.float32) / 2
        for side, gap in zip(pairs, gaps, strict=True)
    )
    others = np.where(receivers[rows] > (SAME_POSITION / gaps[1]) ** 2, receivers[rows], 1e20)

    def mean(exponents: np.ndarray, of: np.ndarray) -> np.ndarray:
        weights = np.exp((exponents.min(1, keepdims=True) - exponents).clip(-30))
        return weights @ of / weights.sum(1, keepdims=True)

    def error(widths: tuple[float, float]) -> float:
        exponents = sources[rows] / widths[0] ** 2 + others / widths[1] ** 2
        return np.sum((mean(exponents, known) - known[rows]) ** 2)

    known, size = features.astype(np.float32), values.max() or 1
    a, b = min(product(_SOURCE_WIDTHS, _RECEIVER_WIDTHS), key=error)
    means = mean(sources / a**2 + receivers / b**2, (values / size).astype(np.float32))
    return size * means.reshape(levels.shape).astype(float)
