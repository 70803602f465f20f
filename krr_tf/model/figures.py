"""The error figures. At each subband, and for each `Place`:

    error = c variance + max(c (white + misfit) - noise, unshared sound)
            + (untypical + changing) sound
    expected NMSE = error / sound

`variance` is the posterior's, as a mean over the regions and a sum over the frames. c is the error
that the judge saw at left-out positions over the error that the same posterior gave them. The
second term is what no position shares with another, yet is no steady noise: an error of the model,
which the truth at a new position has too. `unshared` is what the judge saw of that, whatever the
posterior makes of it. docs/method.md gives the reasons.
"""

from typing import Any

import numpy as np

from krr_tf.calibration.findings import blunders
from krr_tf.calibration.record import ROLES
from krr_tf.kernels.grouped import grouped_of
from krr_tf.model.devices import unlikeness
from krr_tf.model.nearness import worst_db
from krr_tf.model.record import Figures, Model, Validation
from krr_tf.model.usable import has_fixed_sources
from krr_tf.posterior.folds import Place
from krr_tf.runtime import TINY

_POOLED = 0.25  # octaves: the standard deviation of the window over which c is pooled
_ROUNDING = 1e-9  # of a variance, over its scale: that of a double, over the least lambda
_PRIOR = 16  # values' worth of trust in the posterior
_CHANCE = 2.0  # times the error that gaps and noise explain, which a trial may show by chance
# Half would end a usable range where a steep rise crosses the limit, and a single loudspeaker is
# often 3 dB off the mean.
_QUORUM = 0.75
_BLIND = 0.95  # of the field: where left-out positions miss more, it looks like noise
# Of n devices, the median misses the typical one by pi / 2n of their variance. The slopes across
# the array, which calibration leaves in, add 3 / n at its edge, and half of that within.
_UNTYPICAL = np.pi / 2 + 3 / 2


def with_figures(model: Model) -> Model:
    """With the figures that its solutions, its validations and its calibration give."""
    model = _with_figures(model, np.zeros((len(model.solutions), 1)))
    kernels = [grouped_of(model.bands[s.band].kernel) for s in model.solutions]
    own = np.array([[x.own if x else 0] for x in kernels])
    # Fixed loudspeakers may each be unlike. What one that was moved shares with none of its other
    # takes is a change in the room, and will not come again.
    return _with_figures(model, own) if own.any() and not has_fixed_sources(model) else model


def _with_figures(model: Model, changing: np.ndarray) -> Model:
    """For a field of which the share `changing` [B, 1] differs from take to take."""
    hertz, trials = model.frequencies[model.centres], _validations(model)
    total, background, signal, white, noise, misfit = (
        np.array([[getattr(s.powers, name)] for s in model.solutions])
        for name in ("total", "background", "signal", "white", "noise", "misfit")
    )
    sound = (total - background).clip(0)
    parts = _variances(model, hertz, np.c_[signal, white])
    variance = parts.sum(0)[:, : len(Place)]

    ratios = trials.seen / (trials.field + trials.white + TINY)
    c = _pooled(_nearness(hertz, trials) + 1e-9, trials, ratios, 1)  # far from any, all count alike
    steady = np.where(np.isnan(noise), c * white, noise)  # one frame cannot tell them apart
    harmless = np.nan_to_num(noise / (white + misfit + TINY), nan=1)
    unshared = _unshared(model, hertz, trials, harmless)
    modelled = (c * (white + misfit) - steady).clip(0)
    unshared = (unshared * sound - modelled).clip(0)
    floors = modelled + unshared + _untypical(model) * sound
    # Left-out sources show how large that share is. A kernel's power is 1/2.
    floors[:, [Place.RECEIVER]] += c[:, [Place.SOURCE]] * changing * signal / 2
    # Each loudspeaker errs in its own way, and n of them have only n - 1 degrees of freedom.
    c[:, [Place.BOTH, Place.SOURCE]] *= 1 + 1 / max(len(model.sources) - 1, 1)
    errors = c * np.nan_to_num(variance)
    expected = np.where(sound > 0, (errors + floors) / (sound + TINY), 1).clip(1e-20, 100)

    # Where nothing was heard, there may be as much sound as the arrays can miss in the noise.
    unheard = (sound == 0) * background / (len(model.sources) * len(model.receivers))

    left_out = _between(hertz, trials.frequency, _over(trials.seen, trials.power[:, None]))
    blind = np.fmin.reduce(_between(hertz, trials.frequency, trials.missed), 1, keepdims=True)
    known = np.isfinite(left_out + variance) & (np.isfinite(noise) | (blind < _BLIND))
    known[:, [Place.BOTH, Place.SOURCE]] &= model.sources_known
    figures = Figures(
        factors=c,
        floors=np.c_[floors, misfit] + unheard,
        errors=errors,
        means=np.nan_to_num(variance),
        expected_db=10 * np.log10(expected) + worst_db(model),
        left_out_db=10 * np.log10(left_out),
        known=known,
        quorum=_QUORUM,
        unshared=unshared,
    )
    levels = np.array([s.powers.zones for s in model.solutions])
    if levels.shape[1] == parts.shape[2] - len(Place) > 0:
        # All but the noise follows a zone's level.
        missed, passed = np.nan_to_num(parts[..., len(Place) :]) * c[:, [Place.RECEIVER]]
        relative = (missed + passed / levels + floors[:, [Place.RECEIVER]]) / (sound + TINY)
        zones_db = 10 * np.log10(np.where(sound > 0, relative, 1).clip(1e-20, 100))
        figures = figures._replace(zones_db=zones_db + worst_db(model)[:, [Place.RECEIVER]])
    return model._replace(figures=figures)


def _variances(model: Model, hertz: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """[2, B, 3 + Z], of the field and of noise. Over their `scales` [B, 2] they change slowly."""
    probed = np.array([s.variance is not None for s in model.solutions])
    parts = np.array([s.variance for s in model.solutions if s.variance is not None])
    ratios = _over(parts, scales[probed, :, None])
    each = [_between(hertz, hertz[probed], x) for x in ratios.swapaxes(0, 1)]
    return scales.T[..., None] * each


def _validations(model: Model) -> Any:
    """Those of the delivered estimator as one `Validation` of [V] and [V, 3], by frequency."""
    found = [x for band in model.bands for x in band.validations or ()]
    if model.early and model.early.validations:
        lowest = model.frequencies[model.centres[model.early.first]]
        found = [*(x for x in found if x.frequency < lowest), *model.early.validations]
    found.sort(key=lambda x: x.frequency)
    return Validation._make(map(np.array, zip(*found, strict=True)))


def _unshared(model: Model, hertz: np.ndarray, trials: Any, steady: np.ndarray) -> np.ndarray:
    """[B, 3]: the share of the sound that left-out positions miss, but not for their gap or noise.

    That does not shrink in a narrower gap, as the variance does. Of each subband's white noise, the
    share `steady` [B, 1] is no error.
    """
    noise = np.interp(trials.frequency, hertz, steady[:, 0])[:, None] * trials.white
    excess = (trials.seen - _CHANCE * (trials.field + noise)).clip(0)
    seen = _pooled(_nearness(hertz, trials), trials, _over(excess, trials.power[:, None]), 0)
    # A kernel has learned from every take, so none of them is quite new to it. Calibration has not.
    return np.maximum(seen, [model.calibration.unshared * (x != Place.RECEIVER) for x in Place])


def _nearness(hertz: np.ndarray, trials: Any) -> np.ndarray:
    """[B, V]: the say that each trial has at these frequencies."""
    lowest = hertz[-1] / 64 + TINY  # keeps 0 Hz finitely many octaves away
    octaves = np.log2((hertz[:, None] + lowest) / (trials.frequency + lowest))
    return np.exp(-0.5 * (octaves / _POOLED) ** 2)


def _pooled(window: np.ndarray, trials: Any, values: np.ndarray, prior: float) -> np.ndarray:
    """[B, 3]: the mean of the trials' `values` [V, 3] under a `window` [B, V]."""
    counts, values = np.nan_to_num([trials.values, values])
    window = window / (window.max(1, keepdims=True) + 1e-300)
    return (window @ (counts * values) + _PRIOR * prior) / (window @ counts + _PRIOR)


def _over(values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Their ratio, or NaN where there was only silence."""
    return values / np.where(scales > 0, scales, np.nan)


def _between(hertz: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """[B, n], from those `values` [b, n] at the frequencies `known` [b] that are not NaN."""
    result = np.full((len(hertz), values.shape[1]), np.nan)
    for column, own in zip(result.T, values.T, strict=True):
        if (has := np.isfinite(own)).any():
            column[:] = np.exp(np.interp(hertz, known[has], np.log(own[has].clip(_ROUNDING))))
    return result


def _untypical(model: Model) -> np.ndarray:
    """[B, 3]: what is typical comes from n devices, and no left-out one shows how far it is off."""
    hertz, sides = model.frequencies[model.centres], map(model.calibration.of, ROLES[::-1])
    # The typical device is the median one, which a blunder does not move.
    unlike = np.transpose(
        [unlikeness(side.take(~blunders(side)), hertz, model.sound_speed) for side in sides]
    )
    shares = _UNTYPICAL * unlike / [len(side) for side in model.grid.swapped()]
    return np.c_[shares.sum(1), shares]
