"""How far apart the subbands may be, and so how short the frames, for given arrays."""

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.geometry import Grid, sample_region, span
from krr_tf.acoustics.groups import largest_zone
from krr_tf.acoustics.subsets import spread

WIDEST = 62.5  # Hz
_RELATIVE = 1 / 12  # of the frequency: low ones are predicted best, and so need the most care
_NARROWEST = 1 / 4  # of the widest
_EVEN = 2 / 3  # of the highest frequency: above it all frames are alike, for the early weights
_ADDED = 0.04  # of the error of the estimate, that interpolating it between subbands may add
_TOP_SUBBANDS = 36  # steps, at least, would fit below the highest frequency
_REG = 1e-4


def widest_step(frequencies: np.ndarray) -> float:
    """In hertz, between the subbands of a fit of these `frequencies`."""
    return float(min(WIDEST, frequencies[-1] / _TOP_SUBBANDS))


def choose_centres(
    frequencies: np.ndarray, grid: Grid, sound_speed: float, widths: np.ndarray
) -> np.ndarray:
    """Among the evenly spaced `frequencies` [F]. `widths` [F] bounds each step, in bins."""
    sides = [side for side in map(largest_zone, grid) if len(span(side))]
    widest = widest_step(frequencies)
    tried = np.linspace(0, frequencies[-1], min(int(2 * frequencies[-1] / widest), 240) + 1)[1:]
    steps = np.clip(_RELATIVE * tried, _NARROWEST * widest, widest)
    bends = sum((_added_error(side, tried, steps, sound_speed) for side in sides), 1e-9)
    steps = np.maximum(steps * np.minimum(_ADDED / bends, 1) ** 0.25, _NARROWEST * widest)
    top = tried >= _EVEN * frequencies[-1]
    steps[top] = np.quantile(steps[top], 0.25)

    allowed = np.interp(frequencies, tried, steps) / (frequencies[1] - frequencies[0])
    allowed = np.minimum(allowed + 1e-6, widths).astype(int).clip(1)
    centres = [len(frequencies) - 1]
    while (last := centres[-1]) > 0:
        centres.append(max(last - allowed[max(last - allowed[last], 0) : last + 1].min(), 0))
    return np.array(centres[::-1])


def _estimator(
    positions: np.ndarray, frequencies: np.ndarray, sound_speed: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """K + lambda I [F, n, n], the kernel to some new positions [F, n, 16], and its solution."""
    known, k = positions[spread(positions, 64)], 2 * np.pi * frequencies / sound_speed
    new = sample_region(known, 16, np.random.default_rng(0))
    gram = diffuse_correlation(k, cdist(known, known)) + _REG * np.eye(len(known))
    columns = diffuse_correlation(k, cdist(known, new))
    return gram, columns, np.linalg.solve(gram, columns)


def _added_error(
    positions: np.ndarray, frequencies: np.ndarray, steps: np.ndarray, sound_speed: float
) -> np.ndarray:
    """[F], halfway between subbands `steps` apart, over the error of an estimate on this array.

    It grows as the fourth power of the step, and is largest where an array is nearly blind to a
    wave, as a sphere is when a wavelength is its diameter.
    """
    below, above, (gram, columns, estimate) = (
        _estimator(positions, frequencies + shift * steps, sound_speed) for shift in (-0.5, 0.5, 0)
    )
    miss = (below[2] + above[2]) / 2 - estimate
    errors = np.sum(1 - np.sum(columns * estimate, 1), 1)
    return np.sum(miss * (gram @ miss), (1, 2)) / errors.clip(1e-12)
