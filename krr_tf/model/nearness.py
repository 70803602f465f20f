"""Near a real loudspeaker the error is larger, since its direct sound is no point source's.

The kernel is alike everywhere, and cannot say so. But where the distance d varies enough, the
measurements show with which power of 1 / d^2 they grow, and so does what the direct path leaves.
"""

import numpy as np
from scipy.special import softmax

from krr_tf.acoustics.geometry import Grid, Layout, Pairs, layout_of, offsets_of
from krr_tf.acoustics.subsets import evenly
from krr_tf.model.record import Model
from krr_tf.runtime import TINY

_NEAREST = 0.05  # m, within which the direct sound grows no more
_VARIED = 0.1  # the least variance of the direct sound's log power that shows an exponent
_TRIED = np.linspace(-2, 2, 17)  # exponents
_POOLED = 0.5  # octaves: the standard deviation of the window over which exponents are pooled
_ENOUGH = 48  # positions of a side, for a mean


def _log_direct(layout: Layout) -> np.ndarray:
    return -np.log(np.sum(offsets_of(layout) ** 2, -1) + _NEAREST**2)


def exponent(layout: Layout, measured: np.ndarray, frames: np.ndarray) -> float:
    """That of 1 / d^2 in the power of `frames` [T, L, M], or 0 if none can show."""
    direct = _log_direct(layout)[measured]
    if direct.var() < _VARIED or not frames.any():
        return 0.0
    powers = np.sum(np.abs(frames) ** 2, 0)[measured]
    means = softmax(np.outer(_TRIED, direct), 1) @ direct
    return float(np.interp(direct @ powers / powers.sum(), means, _TRIED))


def exponents_of(model: Model) -> np.ndarray:
    """[B, 2], of the error and of the whole sound."""
    found = np.array([s.powers.nearness for s in model.solutions])
    if not (found.any() and model.sources_known):
        return 0 * found
    octaves = np.log2(model.frequencies[model.centres] + TINY)
    windows = (np.exp(-0.5 * ((octaves - x) / _POOLED) ** 2) for x in octaves)
    return np.array([x @ found / x.sum() for x in windows]).clip(0)


def _some(layout: Layout) -> Layout:
    if isinstance(layout, Pairs):
        return layout
    return layout.take(*(evenly(np.arange(len(side)), min(len(side), _ENOUGH)) for side in layout))


def growth(model: Model, exponents: np.ndarray, layout: Layout) -> np.ndarray:
    """Powers [..., L, M] with these `exponents` [...], whose mean at the measured pairs is 1."""
    own, usual = (
        np.exp(np.multiply.outer(exponents, _log_direct(x)))
        for x in (layout, _some(layout_of(model.located, model.pairs)))
    )
    return own / usual.mean((-2, -1), keepdims=True)


def mean_growth(model: Model, grid: Grid, over: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    """[2, B, ...]: that of the error and of the whole sound, as means `over` axes of `grid`."""
    exponents, some = exponents_of(model), _some(grid)
    if not exponents.any():
        return np.ones((2, len(exponents), *[1] * (2 - len(over))))
    return np.stack([growth(model, x, some).mean(over) for x in exponents], 1)


def worst_db(model: Model) -> np.ndarray:
    """[B, 3]: how much higher the NMSE is at the worst measured distance, for each `Place`."""
    receiver, source = (
        np.divide(*mean_growth(model, model.located, (x,))).max(1) for x in (-2, -1)
    )
    return 10 * np.log10(np.c_[np.maximum(receiver, source), receiver, source])
