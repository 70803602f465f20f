"""The one judge: the error of the delivered estimator at whole positions that it has not seen.

A trial is the bins from one node up to the next. Both nodes are solved without each fold, and their
frames are joined as in a prediction, so the error includes that of the frames themselves.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from krr_tf.fitting.estimator import (
    Bins,
    Estimator,
    Frames,
    frame_posterior,
    frame_variances,
    frames_of,
    sound_values,
)
from krr_tf.fitting.problem import Site
from krr_tf.measurements.frames import from_frames
from krr_tf.model.record import Validation
from krr_tf.posterior.folds import Folds, Place, folds_of
from krr_tf.posterior.left_out import left_out
from krr_tf.posterior.node import estimate
from krr_tf.solvers.systems import TINY


class Trial(NamedTuple):
    frequency: float  # Hz, the mean of the bins
    bins: np.ndarray  # [n], the indices of the frequencies that are scored
    nodes: tuple[Bins, ...]  # those with a share in them


class Prepared(NamedTuple):
    """A trial, with the work done that every estimator shares."""

    trial: Trial
    frames: tuple[Frames, ...]
    folds: tuple[Folds, ...]


def prepare(site: Site, trial: Trial) -> Prepared:
    frames = tuple(frames_of(site, bins) for bins in trial.nodes)
    measured = np.all([x.measured for x in frames], 0)
    return Prepared(trial, frames, folds_of(site.layout, measured, len(trial.bins)))


class Residuals(NamedTuple):
    """At the folds of one `Place`, in every frame of one node: [T, G, n]."""

    errors: np.ndarray  # measured less predicted
    field: np.ndarray  # the squared error that the model expects of the field alone
    white: np.ndarray  # of white noise that grows with the sound
    steady: np.ndarray  # and of that which is alike at all bins
    missed: np.ndarray  # the share of the field that it expects to miss, over the number of frames


TrialResiduals = Sequence[Sequence[Residuals]]  # for each node and each `Place`


def residuals(estimator: Estimator, prepared: Prepared) -> TrialResiduals:
    result = []
    for frames in prepared.frames:
        kept, posterior = frame_posterior(estimator, frames)
        values = sound_values(frames, kept)
        signal, white, rough = (
            x[:, None, None]
            for x in frame_variances(
                estimator, frames, kept, posterior, estimate(posterior, values)
            )
        )
        own, steady = [], frames.levels.white[kept, None, None]
        for errors, variance in left_out(posterior, values, prepared.folds):
            missed = variance.missed / posterior.powers[:, None, None] / len(kept)
            noises = (variance.total(0, x) for x in (white + rough - steady, steady))
            parts = errors, variance.total(signal, 0), *noises, missed
            own.append(Residuals(*(_in_all(len(frames.values), kept, x) for x in parts)))
        result.append(own)
    return result


def _in_all(count: int, kept: np.ndarray, values: np.ndarray) -> np.ndarray:
    whole = np.zeros((count, *values.shape[1:]), values.dtype)
    whole[kept] = values
    return whole


def _joined(prepared: Prepared, parts: Iterable[np.ndarray]) -> np.ndarray:
    """The spectra [n, ...] at a trial's bins, from the frames [T, ...] of each of its nodes."""
    bins, total = prepared.trial.bins, 0
    for frames, part in zip(prepared.frames, parts, strict=True):
        node = frames.node
        spectra = from_frames(node, part, np.arange(node.frames))
        total = total + np.tensordot(bins[:, None] == np.arange(node.start, node.stop), spectra, 1)
    return np.asarray(total)


def fold_errors(prepared: Prepared, found: TrialResiduals, place: Place) -> np.ndarray:
    """The squared error [G] of each fold, summed over its pairs, as a mean over the bins."""
    return np.mean(np.abs(_joined(prepared, (x[place].errors for x in found))) ** 2, 0).sum(1)


def scores(prepared_trials: Iterable[Prepared], found: Iterable[TrialResiduals]) -> np.ndarray:
    """The logarithm of the error at each left-out receiver and source of each trial."""
    errors = [
        fold_errors(prepared, own, place)
        for prepared, own in zip(prepared_trials, found, strict=True)
        for place in (Place.RECEIVER, Place.SOURCE)
    ]
    return np.log(np.concatenate([np.zeros(0), *errors]) + TINY)


def validation(prepared: Prepared, found: TrialResiduals) -> Validation:
    """What a trial says of the error figures.

    Folds count by how well they should be predicted: one at the edge says little of the region.
    """
    bins, frames = prepared.trial.bins, prepared.frames
    shares = np.array(
        [
            np.interp(bins, range(x.node.start, x.node.stop), x.node.shares, 0, 0).mean()
            for x in frames
        ]
    )
    sounds = [x.values * (x.levels.sound[:, None, None] > 0) for x in frames]
    pairs = max(frames[0].measured.sum(), 1)
    power = np.mean(np.abs(_joined(prepared, sounds)) ** 2, 0).sum() / pairs
    # A node's variances are means over all its bins, which may be louder or quieter than these.
    louder = power / (shares @ [np.sum(np.abs(x) ** 2) / pairs for x in sounds] + TINY)
    table = np.full((len(Place), 5), np.nan)
    for place in Place:
        by_node = [[part.sum(0) for part in own[place][1:]] for own in found]
        field, white, steady, missed = np.tensordot(shares, by_node, 1)
        if (counts := np.sum(missed != 0, 1)).any():
            seen = fold_errors(prepared, found, place)
            parts = louder * field, louder * white + steady, missed
            sums = np.array([seen, *(x.sum(1) for x in parts)])
            weights = counts / (sums[1] + sums[2] + TINY)
            table[place] = *(sums @ weights / (counts @ weights)), len(bins) * counts.sum()
    return Validation(prepared.trial.frequency, float(power), *table.T)
