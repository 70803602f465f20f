"""The likeliest small flaws of an array, by Fisher scoring under priors whose widths are learned.

A field that is not diffuse looks like flaws that change smoothly over the array: a shear of the
positions, or a slope of the delays. So each row of unknowns is the sum of independent flaws and of
such a trend. Both are fitted, and only the flaws are taken out of the measurements.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_solve, cholesky
from scipy.linalg.lapack import dtrtri
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import radius
from krr_tf.calibration.fields import Fields
from krr_tf.calibration.likelihood import Waves, Whitened, derivatives, mended, whiten
from krr_tf.calibration.unknowns import PRIOR_STD, Unknowns, amounts_of, plausible

_TAILS = 4.0  # degrees of freedom of Student's t: one bad channel says little about the others
_WIDEST = 4.0  # times the width that a prior starts from
_NATURAL = 0.15  # of the loss of one snapshot: what a trend costs that any room may have


class Estimate(NamedTuple):
    """[P, n], for P unknowns at n positions."""

    table: np.ndarray  # the flaws and the trends together
    flaws: np.ndarray
    variances: np.ndarray  # of each flaw's prior


class Parabola(NamedTuple):
    """The loss near some table, as slope . x + x . curvature . x / 2."""

    unknowns: Unknowns
    slope: np.ndarray  # [P, n]
    curvature: np.ndarray  # [P, n, P, n]
    trends: np.ndarray  # [P, n, n], the prior covariance of each row's trend


def first_guess(unknowns: Unknowns, count: int) -> Estimate:
    variances = np.outer([PRIOR_STD[kind] ** 2 for kind in unknowns.kinds], np.ones(count))
    return Estimate(0 * variances, 0 * variances, variances)


def loss_at(
    fields: Fields, unknowns: Unknowns, table: np.ndarray, excess: np.ndarray
) -> tuple[float, Waves, Whitened]:
    """With the flaws in `table` [P, n], for devices with that `excess` [n] of noise."""
    divided, waves = mended(fields, unknowns, table)
    whitened = whiten(divided, waves.correlation(fields.powers), excess)
    gains = amounts_of(unknowns, fields.frequencies).real * (unknowns.kinds != "offset") @ table
    loss = whitened.losses.sum() + 2 * whitened.used.sum(1) @ np.sum(fields.seen * gains, 1)
    return loss, waves, whitened


def step(
    fields: Fields, unknowns: Unknowns, start: Estimate, excess: np.ndarray, kinds: Collection[str]
) -> tuple[Estimate, Parabola, Whitened]:
    """A better estimate of these `kinds`, the loss that it minimises, and the fields at `start`."""
    loss, waves, whitened = loss_at(fields, unknowns, start.table, excess)
    gradients, information = derivatives(fields, waves, whitened, unknowns)

    # Snapshots are not quite independent, nor quite as the model has them. So the gradient varies
    # more between rows than the information implies, and the loss is divided by that dispersion.
    gradient, scatter = gradients.sum(0), len(gradients) * gradients[:, 0].var(0)
    dispersion = max(np.median(scatter / information[0, :, 0].diagonal().clip(1e-300)), 1.0)

    # No room mimics a stretch, and air does warm steadily as an array is worked through.
    smooth = _trend_correlation(fields.positions)
    shown = np.einsum("pipj,ij->p", information, smooth) / max(whitened.used.sum(), 1)
    widest = 1e4 * first_guess(unknowns, 1).variances[:, 0]
    sizes = (unknowns.kinds != "stretch") / np.maximum(shown / _NATURAL, 1 / widest)

    def parabola(curvature: np.ndarray) -> Parabola:
        slope = gradient - np.tensordot(curvature, start.table)
        trends = np.multiply.outer(sizes, smooth)
        return Parabola(unknowns, slope / dispersion, curvature / dispersion, trends)

    # With few snapshots the loss may bend more than on average, and the step would overshoot.
    trial = likeliest(parabola(information), start.variances, kinds, 2)
    move = trial.table - start.table
    bend = loss_at(fields, unknowns, trial.table, excess)[0] - loss - np.vdot(gradient, move)
    expected = np.vdot(move, np.tensordot(information, move)) / 2
    near = parabola(information * max(bend / max(expected, 1e-9), 1))
    return likeliest(near, trial.variances, kinds), near, whitened


def _trend_correlation(positions: np.ndarray) -> np.ndarray:
    """The correlation [n, n] of a trend, which has no mean."""
    correlation = np.exp(-0.5 * (cdist(positions, positions) / max(radius(positions), 1e-9)) ** 2)
    correlation -= correlation.mean(0)
    return correlation - correlation.mean(1, keepdims=True)


def likeliest(
    parabola: Parabola, variances: np.ndarray, kinds: Collection[str], updates: int = 0
) -> Estimate:
    """The flaws of these `kinds`, after so many `updates` of their priors' `variances` [P, n]."""
    unknowns, count = parabola.unknowns, variances.shape[1]
    rows = np.isin(unknowns.kinds, list(kinds))
    table, flaws, variances = 0 * variances, 0 * variances, variances.copy()
    curvature = parabola.curvature[rows][:, :, rows].reshape(2 * [rows.sum() * count])
    for update in range(updates + 1 if rows.any() else 0):
        own = variances[rows]
        precision = np.linalg.inv(parabola.trends[rows] + own[..., None] * np.eye(count))
        total = curvature + block_diag(*precision)
        total[np.diag_indices(len(total))] *= 1 + 1e-9
        lower = cholesky(total, lower=True, check_finite=False)
        table[rows] = -cho_solve((lower, True), parabola.slope[rows].ravel()).reshape(own.shape)
        flaws[rows] = own * np.einsum("pij,pj->pi", precision, table[rows])
        if update < updates:
            root = dtrtri(lower, lower=True)[0].T.reshape(*own.shape, -1)
            evidence = precision - precision @ (root @ root.swapaxes(1, 2)) @ precision
            determined = (own * np.einsum("pii->pi", evidence)).clip(0, 1)
            variances[rows] = _learned(unknowns.kinds[rows], own, flaws[rows], determined)
    return Estimate(plausible(unknowns, table), plausible(unknowns, flaws), variances)


def _learned(
    kinds: np.ndarray, variances: np.ndarray, flaws: np.ndarray, determined: np.ndarray
) -> np.ndarray:
    """MacKay's update of each kind's width, with a variance [P, n] of its own for each outlier.

    `determined` is the share of each flaw that the data decides, and not its prior.
    """
    result = np.empty_like(variances)
    for kind in np.unique(kinds):
        own, start = kinds == kind, PRIOR_STD[kind] ** 2
        # A tenth of an observation of the starting width decides where the data cannot.
        squares, weights = flaws[own] ** 2, 1 / variances[own]
        total = np.sum(weights * squares) / weights.mean() + 0.1 * start
        common = total / (determined[own].sum() + 0.1)
        each = (squares + common * (_TAILS + 1 - determined[own])) / (_TAILS + 1)
        result[own] = np.minimum(each, _WIDEST**2 * start)
    return result
