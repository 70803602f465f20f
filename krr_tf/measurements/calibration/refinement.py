"""Which kinds of small flaw an array has, by cross-validation, and which positions are outliers.

The error is that at a position which the rest of the array predicts, over that position's energy.
"""

import warnings
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import lsqr
from scipy.spatial import KDTree

from krr_tf.acoustics.subsets import evenly
from krr_tf.measurements.calibration.fields import fields_of
from krr_tf.measurements.calibration.likelihood import LeftOut, left_out, with_learned_powers
from krr_tf.measurements.calibration.record import Errors
from krr_tf.measurements.calibration.scoring import (
    FREE,
    Estimate,
    Task,
    first_guess,
    flaws_in,
    newton_estimator,
    score,
    whitened_by,
)
from krr_tf.measurements.calibration.snapshots import Snapshots
from krr_tf.measurements.calibration.unknowns import Unknowns, unknowns_of

MARGIN = 0.15  # dB, by which a correction must lower the error at left-out positions
_PREDICTIVE = -6.0  # dB: a frequency with a larger error shows the field, and not the flaws
_FEWEST = 5  # positions
_WHOLE, _CELL, _PATCH = 64, 40, 56  # positions: a larger array is worked through in patches
_TRIED = 2  # patches, on which the kinds are chosen
_OUTLIER_RATIO = 8.0  # of an outlier's standardised error to the median one
_OUTLIER_ERROR = 0.1  # of its energy, that an outlier's error must exceed too
_GROSS_ERROR = 0.7  # of its energy, before any small flaw is corrected
_MANY = 64  # snapshots at a frequency, below which the margin grows
_RUN = 3  # neighbouring frequencies, which share their sound's paths, and so their half

Trial = Callable[[list[str]], np.ndarray]  # kinds -> the errors [F] in dB with their flaws


class Patch(NamedTuple):
    members: np.ndarray  # indices into the array
    core: np.ndarray  # whether each is this patch's own; the rest is a rim of neighbours


def patches_of(positions: np.ndarray) -> list[Patch]:
    whole = np.arange(len(positions))
    if len(whole) <= _WHOLE:
        return [Patch(whole, whole >= 0)]
    cells, patches = [whole], []
    while max(map(len, cells)) > _CELL:
        ranked = (x[positions[x, np.ptp(positions[x], axis=0).argmax()].argsort()] for x in cells)
        cells = [half for cell in ranked for half in np.array_split(cell, 2)]
    for cell in cells:
        distances = KDTree(positions[cell]).query(positions)[0]
        distances[cell] = -1
        members = np.sort(distances.argsort(kind="stable")[:_PATCH])
        patches.append(Patch(members, np.isin(members, cell)))
    return patches


def error_db(snapshots: Snapshots, near: np.ndarray | None = None) -> np.ndarray:
    """The error [F] at left-out positions, in the patches that hold most of those `near` [n]."""
    patches, unknowns = patches_of(snapshots.positions), unknowns_of(snapshots, [])
    if near is not None:
        patches.sort(key=lambda patch: -near[patch.members[patch.core]].sum())
    tasks = [_task(snapshots, unknowns, patch, {}) for patch in patches[:_TRIED]]
    errors = np.concatenate([_error_db(task, np.zeros(task.free.shape)) for task in tasks])
    same = snapshots.frequencies[:, None] == np.concatenate([x.fields.frequencies for x in tasks])
    return same @ errors / same.sum(1).clip(1)


def mean_errors_db(before: np.ndarray, after: np.ndarray) -> Errors:
    """The means of two errors [F] in dB where either is low enough to tell, or else NaN."""
    predictive = np.minimum(before, after) < _PREDICTIVE
    if not predictive.any():
        return Errors()
    return Errors(float(before[predictive].mean()), float(after[predictive].mean()))


class Refined(NamedTuple):
    unknowns: Unknowns
    table: np.ndarray  # [P, n]
    outliers: np.ndarray  # [n], bool


def refine(snapshots: Snapshots, free: dict[str, np.ndarray], kinds: Collection[str]) -> Refined:
    """The flaws of those `kinds` that `select_kinds` keeps, and the positions that are outliers.

    `free` marks, by kind, the positions [n] that are known to have such a flaw.
    """
    unknowns, patches = unknowns_of(snapshots, kinds), patches_of(snapshots.positions)
    count = len(snapshots.positions)
    kinds = [kind for kind in kinds if kind in unknowns.kinds and count >= _FEWEST]
    kinds += [FREE] * any(x.any() for x in free.values())
    tried = {
        number: _task(snapshots, unknowns, patches[number], free)
        for number in evenly(np.arange(len(patches)), _TRIED)
    }
    if count >= _FEWEST and (outliers := _gross_outliers(patches, tried)).any():
        return Refined(unknowns, np.zeros((len(unknowns.kinds), count)), outliers)
    kinds, starts = select_kinds(list(tried.values()), kinds)
    estimates = dict(zip(tried, starts, strict=True))

    tables, outliers = [], np.zeros(count, bool)
    for number, patch in enumerate(patches):
        task = tried.get(number) or _task(snapshots, unknowns, patch, free)
        steps = range(1 if number in tried else 3, 6)
        estimate = score(task, estimates.get(number) or first_guess(task), kinds, steps)
        tables.append(flaws_in(task, estimate, kinds))
        if count >= _FEWEST:
            outliers[patch.members[_outliers(task, tables[-1], _OUTLIER_ERROR) & patch.core]] = True
    return Refined(unknowns, _stitched(patches, tables, np.isin(unknowns.kinds, kinds)), outliers)


def select_kinds(tasks: list[Task], kinds: list[str]) -> tuple[list[str], list[Estimate]]:
    """Those of the `kinds` of flaw that are kept, and an estimate for each of the patches `tasks`.

    Flaws are learned on half of the frequencies, and must lower the leave-one-out error on the
    other half significantly. A cheap screening comes first, then backward elimination of the kinds,
    and then a test of the rest together.
    """
    estimates = [first_guess(task) for task in tasks]
    if not _passes_screening(_cross_validation(tasks, estimates), kinds):
        return [], estimates
    estimates = [score(task, first_guess(task), kinds, range(3, 12)) for task in tasks]
    kinds = _backward_elimination(_cross_validation(tasks, estimates), kinds)
    return (kinds if kinds and _passes_refit(tasks, estimates, kinds) else []), estimates


def diffuse_delays(snapshots: Snapshots) -> np.ndarray:
    """The delays [n] that make the later sound most like a diffuse field.

    Where every position has a latency of its own, nothing else tells a slope of the delays from
    the direction of the sound, so the directions cannot be learned before them.
    """
    later = slice(len(snapshots.times) > 2, None)
    snapshots = snapshots._replace(
        times=snapshots.times[later], values=snapshots.values[..., later]
    )
    unknowns, patches, tables = unknowns_of(snapshots, []), patches_of(snapshots.positions), []
    delays = unknowns.kinds == "delay"
    for patch in patches:
        free = np.outer(delays, patch.members >= 0)
        task = Task(fields_of(snapshots.take(patch.members)), unknowns, free)
        tables.append(score(task, first_guess(task), [FREE], range(1, 20)).table)
    return _stitched(patches, tables, delays)[delays][0]


def _task(
    snapshots: Snapshots, unknowns: Unknowns, patch: Patch, free: dict[str, np.ndarray]
) -> Task:
    none = np.zeros(len(snapshots.positions), bool)
    rows = np.array([free.get(kind, none)[patch.members] for kind in unknowns.kinds])
    return Task(with_learned_powers(fields_of(snapshots.take(patch.members))), unknowns, rows)


def _left_out(task: Task, table: np.ndarray) -> LeftOut:
    return left_out(whitened_by(task, table))


def _error_db(task: Task, table: np.ndarray) -> np.ndarray:
    errors = np.ma.masked_invalid(_left_out(task, table).error)
    return 10 * np.ma.log10(errors + 1e-12).mean(1).filled(0)


def _halves(task: Task) -> list[Task]:
    """Every other run of frequencies or, if there is one alone, every other snapshot."""
    fields = task.fields
    ranks = np.unique(fields.frequencies, return_inverse=True)[1]
    ranks //= np.clip(ranks.max() // 6, 1, _RUN)
    if ranks.any():
        halves = [fields.at(ranks % 2 == first) for first in (0, 1)]
    else:
        _, groups, _, columns = fields.values.shape
        odd = (np.arange(groups)[:, None, None] + np.arange(columns)) % 2
        halves = [fields._replace(values=fields.values * (odd == first)) for first in (0, 1)]
    return [task._replace(fields=half) for half in halves]


def _cross_validation(tasks: Iterable[Task], estimates: Iterable[Estimate]) -> Trial:
    """Flaws are learned on one half of the snapshots, and judged on the other."""
    trials = [
        (newton_estimator(learning, estimate), judging)
        for halves, estimate in zip(map(_halves, tasks), estimates, strict=True)
        for learning, judging in (halves, halves[::-1])
    ]
    return lambda kinds: np.concatenate([_error_db(task, flaws(kinds)) for flaws, task in trials])


def _is_significant(without: np.ndarray, with_it: np.ndarray, margin: float = MARGIN) -> bool:
    """Whether errors [F] in dB fall, on average, by `margin` and by two standard errors."""
    gains = (without - with_it)[np.minimum(without, with_it) < _PREDICTIVE]
    return len(gains) > 0 and gains.mean() > max(margin, 2 * gains.std() / np.sqrt(len(gains)))


def _passes_screening(trial: Trial, kinds: list[str]) -> bool:
    """Whether one step from no flaws gains half the margin, counting no frequency as a loss."""
    plain = trial([])
    return bool(kinds) and _is_significant(plain, np.minimum(trial(kinds), plain), MARGIN / 2)


def _backward_elimination(trial: Trial, kinds: list[str]) -> list[str]:
    """The kinds without which the error at left-out positions would be higher."""
    best, plain = trial(kinds), trial([])
    for kind in list(kinds):
        if kind == "gain" and "response" in kinds:  # which holds only over the snapshots' band
            continue
        fewer = [other for other in kinds if other != kind]
        without = trial(fewer) if fewer else plain
        if not _is_significant(without, best):
            kinds, best = fewer, without
    return kinds if _is_significant(plain, best) else []


def _passes_refit(tasks: Iterable[Task], estimates: Iterable[Estimate], kinds: list[str]) -> bool:
    """Whether the `kinds` also help when refitted from zero: the `estimates` saw both halves."""
    errors = []
    for halves, estimate in zip(map(_halves, tasks), estimates, strict=True):
        start = estimate._replace(table=np.zeros_like(estimate.table))
        for learning, judging in (halves, halves[::-1]):
            flaws = flaws_in(learning, score(learning, start, kinds, range(1, 3)), kinds)
            errors.append([_error_db(judging, table) for table in (start.table, flaws)])
    # A few snapshots are a few paths, which a false flaw can suit at every frequency.
    columns = np.count_nonzero(learning.fields.values.any(2)) / len(
        set(learning.fields.frequencies)
    )
    before, after = np.concatenate(errors, 1)
    return _is_significant(before, after, np.clip(MARGIN * _MANY / columns, MARGIN, 1.0))


def _gross_outliers(patches: list[Patch], tasks: dict[int, Task]) -> np.ndarray:
    """The positions [n] that no small flaw explains, and that would lead a search astray."""
    found = np.zeros(sum(patch.core.sum() for patch in patches), bool)
    for number, task in tasks.items():
        own = _outliers(task, np.zeros(task.free.shape), _GROSS_ERROR)
        found[patches[number].members[own]] = True
    return found


def _outliers(task: Task, table: np.ndarray, least: float) -> np.ndarray:
    """The positions [n] that the rest cannot predict. The worst goes first: it spoils others."""
    found = np.zeros(table.shape[1], bool)
    while found.sum() < max(len(found) // 5, 1):
        fields = task.fields
        fields = fields._replace(seen=fields.seen & ~found, values=fields.values * ~found[:, None])
        error, standardised = _left_out(task._replace(fields=fields), table)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all NaN
            predictive = 10 * np.log10(np.nanmedian(error, 1)) < _PREDICTIVE
            standardised = standardised / np.nanmedian(standardised, 1, keepdims=True)
            error, standardised = (np.nanmedian(x[predictive], 0) for x in (error, standardised))
        worst = np.nan_to_num(standardised).argmax()
        if not (standardised[worst] > _OUTLIER_RATIO and error[worst] > least):
            break
        found[worst] = True
    return found


def _stitched(patches: list[Patch], tables: list[np.ndarray], kept: np.ndarray) -> np.ndarray:
    """One table [P, n]. A patch cannot see what its positions share, but its rim shows that."""
    count = sum(patch.core.sum() for patch in patches)
    whole, owner = np.zeros((len(kept), count)), np.zeros(count, int)
    for number, (patch, table) in enumerate(zip(patches, tables, strict=True)):
        own = patch.members[patch.core]
        whole[:, own], owner[own] = table[:, patch.core], number
    if len(patches) == 1:
        return whole
    members = np.concatenate([patch.members for patch in patches])
    guest = np.repeat(np.arange(len(patches)), [len(patch.members) for patch in patches])
    rows, ones = np.arange(len(members)), np.ones(len(members))
    steps = coo_array((np.r_[ones, -ones], (np.r_[rows, rows], np.r_[owner[members], guest])))
    differences = np.concatenate(tables, 1) - whole[:, members]
    for row in np.flatnonzero(kept):
        whole[row] += lsqr(steps.tocsr(), differences[row], damp=1.0)[0][owner]
    return whole
