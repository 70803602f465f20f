"""The likeliest small flaws of an array, by Fisher scoring under priors whose widths are learned.

A field that is not diffuse looks like flaws that change smoothly over the array: a shear of the
positions, or a slope of the delays. So each row of unknowns is the sum of independent flaws and of
such a trend. Both are fitted, and only the flaws are taken out of the measurements.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_solve, cholesky
from scipy.linalg.lapack import dtrtri
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import radius
from krr_tf.measurements.calibration.fields import Fields
from krr_tf.measurements.calibration.likelihood import (
    Whitened,
    derivatives,
    whiten,
)
from krr_tf.measurements.calibration.unknowns import PRIOR_STD, Unknowns, design_of, effects

FREE = "free"  # the kind of the unknowns in `Task.free`

_TAILS = 4.0  # degrees of freedom of Student's t: one bad channel says little about the others
_FREE_STD = 30.0  # starting widths, for a flaw that is known to be there
_WIDEST = 4.0  # starting widths, for the others
_NATURAL = 0.15  # of the loss of one snapshot
_SETTLED = 2e-4  # of the loss of one value


class Task(NamedTuple):
    fields: Fields
    unknowns: Unknowns
    free: np.ndarray  # [P, n]: what remains of gross faults, which no prior holds back


class Estimate(NamedTuple):
    table: np.ndarray  # [P, n]: the flaws and the trends together
    variances: np.ndarray  # [P, n], of each flaw's prior
    trends: np.ndarray  # [P], the variance of each row's trend
    dispersion: float  # the factor by which the snapshots overstate their information


def first_guess(task: Task) -> Estimate:
    variances = np.array([PRIOR_STD[kind] for kind in task.unknowns.kinds]) ** 2
    # No room mimics a stretch, and air does warm steadily as an array is worked through.
    trends = variances * (task.unknowns.kinds != "stretch")
    flaws = variances[:, None] * np.where(task.free, _FREE_STD**2, 1)
    return Estimate(np.zeros(task.free.shape), flaws, trends, 1.0)


def flaws_in(task: Task, estimate: Estimate, kinds: Collection[str]) -> np.ndarray:
    """The table [P, n] without its trends."""
    precision = _precision(task, estimate, _active(task, kinds))
    return estimate.variances * np.einsum("pij,pj->pi", precision, estimate.table)


def whitened_by(task: Task, table: np.ndarray, noise: np.ndarray | None = None) -> Whitened:
    design = design_of(task.unknowns, task.fields.frequencies)
    return whiten(task.fields, *effects(design, table, task.fields.times), noise)


def score(task: Task, start: Estimate, kinds: Collection[str], steps: range) -> Estimate:
    """The flaws of these `kinds`, with the priors' widths that go with them.

    It takes at least `steps.start` steps, and at most `steps.stop`.
    """
    active = _active(task, kinds)
    estimate = start._replace(table=start.table * active)
    for number in range(steps.stop if active.any() else 0):
        table, current = estimate.table, whitened_by(task, estimate.table)
        gradient, information, dispersion = _derivatives(task, current)
        precision = estimate.dispersion * _precision(task, estimate, active)
        gradient += np.einsum("pij,pj->pi", precision, table)
        move, covariance = _newton(gradient, information, precision, active)
        before = _loss(current, table, precision)
        for length in (1, 0.4, 0.1):
            trial = table + length * move
            gained = before - _loss(whitened_by(task, trial, current.noise), trial, precision)
            if gained > 0:
                estimate = estimate._replace(table=trial)
                break
        estimate = _with_learned_priors(task, estimate, active, covariance())
        estimate = estimate._replace(dispersion=dispersion)
        estimate = _with_likeliest_trends(task, estimate, information / current.used.sum())
        if gained < _SETTLED * current.used.sum() * table.shape[1] and number + 1 >= steps.start:
            break
    return estimate


def _with_likeliest_trends(task: Task, estimate: Estimate, information: np.ndarray) -> Estimate:
    """The variance of each row's trend.

    Any room has trends that one snapshot, with this `information`, could hardly show. But without
    frames of time every snapshot holds the direct sound, whose curved wavefront is a far larger
    one. Then the variance is the one that makes the row likeliest.
    """
    correlation = _trend_correlation(task.fields.positions)
    shown = np.einsum("pipj,ij->p", information, correlation)
    least = _NATURAL / np.maximum(shown, _NATURAL / (1e4 * first_guess(task).variances.min(1)))
    factors = 2.0 ** np.arange(1 if np.ptp(task.fields.times) else 14)
    tried = np.outer(least * (estimate.trends > 0), factors)

    # Whitened by its flaws, a row has the variance 1 + trend x eigenvalue along each eigenvector.
    widths = np.sqrt(estimate.variances)
    eigenvalues, vectors = np.linalg.eigh(correlation / widths[:, None] / widths[..., None])
    squares = np.einsum("pij,pi->pj", vectors, estimate.table / widths) ** 2
    variances = 1 + tried[..., None] * eigenvalues[:, None].clip(0)
    losses = np.sum(squares[:, None] / variances + np.log(variances), 2)
    return estimate._replace(trends=tried[np.arange(len(tried)), losses.argmin(1)])


def newton_estimator(task: Task, estimate: Estimate) -> Callable[[Collection[str]], np.ndarray]:
    """The flaws that `task` gives for any choice of kinds, with its loss taken as a parabola."""
    gradient, information, _ = _derivatives(task, whitened_by(task, estimate.table))
    at_zero = gradient - np.tensordot(information, estimate.table)

    def flaws(kinds: Collection[str]) -> np.ndarray:
        active = _active(task, kinds)
        if not active.any():
            return np.zeros(active.shape)
        precision = estimate.dispersion * _precision(task, estimate, active)
        table = _newton(at_zero, information, precision, active)[0]
        return flaws_in(task, estimate._replace(table=table), kinds)

    return flaws


def _derivatives(task: Task, whitened: Whitened) -> tuple[np.ndarray, np.ndarray, float]:
    """The gradient [P, n], the information [P, n, P, n], and the overdispersion.

    Snapshots are not quite independent, nor quite as the model has them. The dispersion is the
    variance of the gradient between frequencies, over what the information implies.
    """
    design = design_of(task.unknowns, task.fields.frequencies)
    gradients, information = derivatives(task.fields, whitened, design)
    scatter = len(gradients) * gradients[:, 0].var(0)
    dispersion = np.median(scatter / information[0, :, 0].diagonal().clip(1e-300))
    return gradients.sum(0), information, max(float(dispersion), 1.0)


def _newton(
    gradient: np.ndarray, information: np.ndarray, precision: np.ndarray, active: np.ndarray
) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
    """The step [P, n] of the `active` unknowns, and what gives each row's posterior [P, n, n]."""
    own, move = np.flatnonzero(active), np.zeros(active.shape)
    curvature = (information.reshape(active.size, -1) + block_diag(*precision))[np.ix_(own, own)]
    lower = cholesky(curvature + np.diag(1e-9 * curvature.diagonal()), lower=True)
    move[active] = -cho_solve((lower, True), gradient[active])

    def covariance() -> np.ndarray:
        root = np.zeros((*active.shape, len(own)))
        root[active] = dtrtri(lower, lower=True)[0].T
        return root @ root.swapaxes(1, 2)

    return move, covariance


def _active(task: Task, kinds: Collection[str]) -> np.ndarray:
    return np.isin(task.unknowns.kinds, list(kinds))[:, None] | (task.free & (FREE in kinds))


def _loss(whitened: Whitened, table: np.ndarray, precision: np.ndarray) -> float:
    return whitened.loss + 0.5 * np.einsum("pi,pij,pj", table, precision, table)


def _trend_correlation(positions: np.ndarray) -> np.ndarray:
    """The correlation [n, n] of a trend, which has no mean."""
    correlation = np.exp(-0.5 * (cdist(positions, positions) / max(radius(positions), 1e-9)) ** 2)
    correlation -= correlation.mean(0)
    return correlation - correlation.mean(1, keepdims=True)


def _precision(task: Task, estimate: Estimate, active: np.ndarray) -> np.ndarray:
    """Of each row's prior [P, n, n], among the `active` unknowns."""
    both = active[:, :, None] & active[:, None]
    correlation = _trend_correlation(task.fields.positions)
    trends = (estimate.trends * active.all(1))[:, None, None] * correlation
    return np.linalg.inv(trends + estimate.variances[..., None] * np.eye(active.shape[1])) * both


def _with_learned_priors(
    task: Task, estimate: Estimate, active: np.ndarray, covariance: np.ndarray
) -> Estimate:
    """MacKay's update of each kind's width, with a variance of its own for each outlier."""
    usual = first_guess(task)
    precision = _precision(task, estimate, active)
    dual = np.einsum("pij,pj->pi", precision, estimate.table)
    evidence = precision - estimate.dispersion * precision @ covariance @ precision
    squares = (estimate.variances * dual) ** 2
    determined = (estimate.variances * np.einsum("pii->pi", evidence)).clip(0, 1)
    variances = estimate.variances.copy()
    for kind in np.unique(task.unknowns.kinds):
        rows = task.unknowns.kinds == kind
        if not (own := rows[:, None] & active & ~task.free).any():
            continue
        # A tenth of an observation of the starting width decides where the data cannot.
        start, weights = usual.variances[own][0], 1 / estimate.variances[own]
        total = np.sum(weights * squares[own]) / weights.mean() + 0.1 * start
        common = min(total / (determined[own].sum() + 0.1), _WIDEST**2 * start)
        each = (squares[own] + common * (_TAILS + 1 - determined[own])) / (_TAILS + 1)
        variances[own] = np.minimum(each, _WIDEST**2 * start)
    return estimate._replace(variances=variances)
