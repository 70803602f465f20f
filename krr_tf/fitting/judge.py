"""The one judge: the error of the delivered estimator at whole positions that it has not seen.

A trial is the bins from one subband up to the next. Both are solved without each fold, and their
frames are joined as in a prediction, so the error includes that of the frames themselves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krr_tf.fitting.estimator import Bins, Estimator, Frames, frames_of, solved
from krr_tf.fitting.problem import Site
from krr_tf.measurements.frames import to_bins
from krr_tf.model.record import Validation
from krr_tf.posterior.folds import Place, folds_of
from krr_tf.runtime import TINY
from krr_tf.solvers.gaussian import Folds

# Of its subbands' power. Bins with less, as beyond a filter's edge, err by what leaks into them.
_STOP_BAND = 0.03
SCORED = Place.RECEIVER, Place.SOURCE


class Trial(NamedTuple):
    frequency: float  # Hz, the mean of the bins
    bins: np.ndarray  # [n], the indices of the frequencies that are scored
    subbands: tuple[Bins, ...]  # those with a share in them


class Prepared(NamedTuple):
    """Some trials, with the work done that every estimator shares."""

    trials: Sequence[Trial]
    frames: dict[int, Frames]  # of their subbands, by the rising centres of those
    folds: tuple[Folds, ...]  # for each `Place`


def prepare(site: Site, trials: Sequence[Trial]) -> Prepared:
    every = {bins.subband.centre: bins for trial in trials for bins in trial.subbands}
    frames = {centre: frames_of(site, every[centre]) for centre in sorted(every)}
    measured, bins = (
        np.any([x.measured for x in frames.values()], 0),
        min(len(x.bins) for x in trials),
    )
    stations = site.polars.receivers.stations if site.polars.receivers else None
    return Prepared(trials, frames, folds_of(site.layout, measured, bins, stations))


class Residuals(NamedTuple):
    """Of one trial at the folds of one `Place`. Frames are solved apart, so their parts add up."""

    errors: np.ndarray  # [..., bins, G, n], measured less predicted
    # [..., 4, G, n]: the squared error that the model expects of the field alone, of white noise
    # that grows with the sound, and of steady noise; and the share of the field that it will miss
    expected: np.ndarray


Tried = list[dict[Place, Residuals]]  # for each trial


def residuals(
    estimator: Estimator,
    prepared: Prepared,
    places: Sequence[Place] = tuple(Place),
    apart: np.ndarray | None = None,
) -> Tried:
    """With `apart` [E], they have an axis for all frames and then for each of those alone."""
    folds = tuple(prepared.folds[x] for x in places)
    found = dict(
        zip(prepared.frames, solved(estimator, [*prepared.frames.values()], folds), strict=True)
    )

    def share(trial: Trial, centre: int, number: int) -> Residuals:
        frames, (kept, _, posterior, _, *variances) = prepared.frames[centre], found[centre]
        (signal, white, misfit), (errors, variance) = (
            np.array(variances)[..., None, None],
            posterior.left_out[number],
        )
        steady, sounding = (
            frames.levels.white[kept, None, None],
            np.count_nonzero(frames.levels.sound),
        )
        missed = variance.missed / posterior.powers[:, None, None] / max(sounding, 1)
        noises = (variance.total(0, x) for x in (white + misfit - steady, steady))
        expected = _share(trial, frames) * np.stack([variance.total(signal, 0), *noises, missed], 1)
        chosen = np.ones(len(kept)) if apart is None else np.r_[[kept >= 0], kept == apart[:, None]]
        mixed = chosen[..., None, :] * to_bins(frames.subband, trial.bins, kept)
        return Residuals(np.tensordot(mixed, errors, 1), np.tensordot(chosen, expected, 1))

    def whole(trial: Trial, number: int) -> Residuals:
        shares = (share(trial, x.subband.centre, number) for x in trial.subbands)
        return Residuals._make(map(sum, zip(*shares, strict=True)))

    return [{place: whole(x, i) for i, place in enumerate(places)} for x in prepared.trials]


def _share(trial: Trial, frames: Frames) -> float:
    subband = frames.subband
    return np.interp(trial.bins, range(subband.start, subband.stop), subband.shares, 0, 0).mean()


def _fold_errors(found: Residuals) -> np.ndarray:
    """The squared error [G] of each fold, summed over its pairs, as a mean over the bins."""
    return np.mean(np.abs(found.errors) ** 2, 0).sum(1)


def scores(tried: Tried, places: Sequence[Place] = SCORED) -> np.ndarray:
    """The logarithm of the error at each left-out receiver and source of each trial."""
    errors = [_fold_errors(own[place]) for own in tried for place in places]
    return np.log(np.concatenate([np.zeros(0), *errors]) + TINY)


class Sound(NamedTuple):
    """At the bins of a trial."""

    frequency: float  # Hz
    power: float  # of one measurement
    louder: float  # over the mean of its subbands, to which their variances belong


def sounds_of(prepared: Prepared) -> list[Sound]:
    def sound(trial: Trial) -> Sound:
        subbands = [prepared.frames[x.subband.centre] for x in trial.subbands]
        heard = [(x, np.flatnonzero(x.levels.sound)) for x in subbands]
        spectra = sum(
            np.tensordot(to_bins(x.subband, trial.bins, y), x.values[y], 1) for x, y in heard
        )
        power = np.sum(np.abs(spectra) ** 2) / len(trial.bins) / max(subbands[0].measured.sum(), 1)
        usual = sum(_share(trial, x) * x.levels.total[y].sum() for x, y in heard)
        return Sound(trial.frequency, float(max(power, _STOP_BAND * usual)), power / (usual + TINY))

    return list(map(sound, prepared.trials))


def validation(sound: Sound, found: dict[Place, Residuals]) -> Validation:
    """What a trial says of the error figures.

    Folds count by how well they should be predicted: one at the edge says little of the region.
    """
    table = np.full((len(Place), 5), np.nan)
    for place, own in found.items():
        field, white, steady, missed = own.expected
        if (counts := np.sum(missed != 0, 1)).any():
            parts = sound.louder * field, sound.louder * white + steady, missed
            sums = np.array([_fold_errors(own), *(x.sum(1) for x in parts)])
            weights = counts / (sums[1] + sums[2] + TINY)
            table[place] = *(sums @ weights / (counts @ weights)), len(own.errors) * counts.sum()
    return Validation(sound.frequency, sound.power, *table.T)
