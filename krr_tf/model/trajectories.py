"""The field along a path, on which it follows from its values at a few of the points."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import spherical_jn

from krr_tf.acoustics.geometry import Grid, Layout, Pairs
from krr_tf.model.record import Model
from krr_tf.model.runs import Run, add_spectra, prepare
from krr_tf.spatial.listener import Listener

_MISSED = 1e-10  # the share of a diffuse field's power that the few points may miss at any other
_ALLOWED = 1e-5  # and of the model's own, at points that are held back to check them


def spectra_along(
    model: Model, pairs: Pairs, listener: Listener, step: int
) -> Iterator[np.ndarray]:
    """Ambisonics [n, C, F] of typical devices at `pairs`, up to `step` at a time."""
    count, shape = len(pairs.sources), (listener.harmonics, len(model.padded_frequencies))
    parts = [_from_few(run, pairs, listener) for run in prepare(model, np.arange(shape[1]))]
    for start in range(0, count, step):
        spectra = np.zeros((min(step, count - start), *shape), complex)
        for bins, spread, values in parts:
            spectra[..., bins] += _spread(spread[start : start + step], values)
        yield spectra


def _spread(spread: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.tensordot(spread, values.view(float), 1).view(complex)


def _from_few(run: Run, pairs: Pairs, listener: Listener) -> tuple[slice, np.ndarray, np.ndarray]:
    """A run's bins, what spreads [N, few] its share there, and that share [few, C, bins].

    The few will not do where the field is not smooth, as between two zones or close to the source.
    """
    bins, count = run.bins, len(pairs.sources)

    def at(chosen: np.ndarray) -> np.ndarray:
        layout = _layout(pairs.take(chosen))
        result = np.zeros((bins.stop - bins.start, len(chosen), 1, listener.harmonics), complex)
        target = result.swapaxes(1, 2) if len(layout.sources) == 1 else result
        add_spectra(target, run, layout, listener)
        return np.ascontiguousarray(result[:, :, 0].transpose(1, 2, 0))

    # A near source adds waves that are shorter than the wavelength.
    nearest = max(np.linalg.norm(pairs.receivers - pairs.sources[:, :3], axis=1).min(), 1e-3)
    few, spread = _skeleton(pairs, run.top + 4 / nearest)
    if len(others := np.setdiff1d(range(count), few)) > 2:
        checks = others[[len(others) // 3, 2 * len(others) // 3]]
        values, true = np.split(at(np.r_[few, checks]), [len(few)])
        misses = np.abs(_spread(spread[checks], values) - true) ** 2
        if misses.mean() <= _ALLOWED * np.mean(np.abs(values) ** 2):
            return bins, spread, values
    return bins, np.eye(count), at(np.arange(count))


def _layout(pairs: Pairs) -> Layout:
    """A grid if one end stays in its place, since its part of the work is then done once."""
    sides = [x if np.ptp(x, axis=0).any() else x[:1] for x in pairs]
    return Grid(*sides) if min(map(len, sides)) == 1 < max(map(len, sides)) else pairs


def _skeleton(pairs: Pairs, wavenumber: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of a few pairs, and what interpolates [N, few] any field up to `wavenumber`.

    By pivoted Cholesky of the correlation 3 j1(kd) / (kd) of all such waves, at both ends.
    """
    correlation = np.ones((len(pairs.sources),) * 2)
    for side in pairs:
        if np.ptp(side, axis=0).any():
            x = np.maximum(wavenumber * cdist(side, side), 1e-8)
            correlation *= 3 * spherical_jn(1, x) / x
    factor, pivots, rank, _ = lapack.dpstrf(correlation, tol=_MISSED)
    rows = np.triu(factor[:rank])
    return pivots[:rank] - 1, solve_triangular(rows[:, :rank], rows).T[pivots.argsort()]
