"""The relative error of the fitted band's prediction, at any pair and for little work.

A model's figures are means over its regions. A diffuse field's posterior variance on each side says
how much better or worse a position is than that mean, as between two zones.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.geometry import WHOLLY_NEW, Pairs
from krr_tf.acoustics.groups import sample_zones
from krr_tf.acoustics.subsets import spread
from krr_tf.kernels.base import lags
from krr_tf.kernels.uniform import isotropic_correlation
from krr_tf.runtime import Tensor, tf

_MOST_POSITIONS, _PROBES = 128, 64
_SURE = 0.99  # a share of the sound that is as good as all of it


class Array(NamedTuple):
    """One side, at K wavenumbers."""

    positions: Tensor  # [P, 3]
    inverses: Tensor  # [K, P, P], of the regularised correlation
    usual: Tensor  # [K], the mean variance within its region
    errors: Tensor  # [F], the model's own figure there, at every bin of a response


class Trust(NamedTuple):
    wavenumbers: Tensor  # [K]
    places: Tensor  # [F], of each bin among those
    sides: tuple[Array, Array]


def array_of(
    positions: np.ndarray, wavenumbers: np.ndarray, regs: np.ndarray, errors: np.ndarray
) -> Array:
    known = positions[spread(positions, _MOST_POSITIONS)]
    gram = diffuse_correlation(wavenumbers, cdist(known, known))
    inverses = np.linalg.inv(gram + regs[:, None, None] * np.eye(len(known)))
    probes = sample_zones(positions, _PROBES, np.random.default_rng(0))
    columns = diffuse_correlation(wavenumbers, cdist(known, probes))
    return Array(known, inverses, 1 - np.sum(columns * (inverses @ columns), 1).mean(1), errors)


def prediction_errors(trust: Trust, pairs: Pairs, steps: list[Tensor]) -> list[tuple[Tensor, ...]]:
    """For `errors_at`. `steps` [n, N] are the distances to measured ones, in gaps, on each side."""
    found = []
    for side, positions, gaps in zip(trust.sides, pairs, steps, strict=True):
        phases = lags(trust.wavenumbers, positions, side.positions)
        rows = isotropic_correlation(phases)
        variance = tf.transpose(1 - tf.reduce_sum(rows @ side.inverses * rows, 2))
        novelty = tf.minimum(tf.reduce_min(gaps, 1, keepdims=True) / WHOLLY_NEW, 1) ** 2
        found.append((variance, tf.maximum(_odds(variance) / _odds(side.usual), 1), novelty))
    return found


def errors_at(trust: Trust, found: list[tuple[Tensor, ...]], bins: Tensor) -> Tensor:
    """[n, B] at these `bins` of a response: that of the worse side."""
    numbers = tf.range(tf.size(trust.wavenumbers), dtype=tf.float64)[:, None]
    between, errors = tf.nn.relu(1 - tf.abs(tf.gather(trust.places, bins) - numbers)), []
    for side, (variance, worse, novelty) in zip(trust.sides, found, strict=True):
        usual = tf.gather(side.errors, bins)
        odds = _odds(usual) * tf.exp(tf.math.log(worse) @ between)
        # The noise in a figure does not grow with the distance.
        errors.append(novelty * tf.minimum(odds / (1 + odds), usual + variance @ between))
    return tf.maximum(*errors)


def _odds(share: Tensor) -> Tensor:
    share = tf.clip_by_value(share, 1e-9, _SURE)
    return share / (1 - share)
