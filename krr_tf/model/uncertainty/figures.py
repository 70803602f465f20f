"""The error figures: the kernel's own variance, corrected by the errors at left-out positions.

A left-out position lies in a gap twice as wide as any new one, or outside the others, so its error
cannot stand for theirs. But the kernel predicts that error too. The ratio of what is seen to what
was predicted scales the kernel's figure for new positions, for each kind of `Place` apart.

What looks like white noise to the kernel is an error of the model, unless it can be shown to be
noise: by the quiet frames of a response, or else by positions that predict each other.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from krr_tf.measurements.calibration.record import ROLES
from krr_tf.model.devices import unlikeness
from krr_tf.model.record import Figures, Model, Place, Solution
from krr_tf.model.uncertainty.nearness import mean_growth, worst_db
from krr_tf.model.uncertainty.regional import draw_probes
from krr_tf.solvers.systems import TINY

_POOLED = 0.25  # octaves: the standard deviation of the window over which ratios are pooled
_PRIOR = 16  # values' worth of trust in the kernel
_LEAST = 0.2  # of a ratio
_STEADY = 1.15  # times the noise of the quiet frames, which is only an estimate
_FINER = 1.4  # times the rough part that shows
_HIDDEN = 0.6  # of the noise, at most, that may be a rough part of the field
_BLIND = (0.6, 0.95)  # shares of the field that the other positions leave unknown
_FEW = (6, 24)  # values, from which one frame's noise cannot, and can, be told
_MISJUDGED = 1.5  # the most by which one frame's noise may have been underrated
# So many receivers, and sources, vouch for nothing better than their left-out error. A learned
# kernel takes more, since it passes off each loudspeaker's own pattern as field.
_TOO_FEW, _TOO_FEW_LEARNED = (2, 3), (2, 7)


def with_rough_carried(solutions: Sequence[Solution]) -> tuple[Solution, ...]:
    """In one frame, what the arrays do not resolve of a rough part passes for noise.

    So one that shows is raised. A node that shows none gets the last share that was seen, if a
    third of the nodes below it showed one.
    """
    shares, result = list[float](), list[Solution]()
    for s in solutions:
        if np.isnan(s.steady) and s.stated is None:
            if s.floor:
                shares.append(_FINER * s.floor / (s.noise + TINY))
                s = s._replace(floor=_FINER * s.floor)
            elif 3 * len(shares) > len(result):
                s = s._replace(floor=s.noise * min(shares[-1], _HIDDEN))
        result.append(s)
    return tuple(result)


def assessed(model: Model) -> Model:
    """With the figures that its solutions and its calibration give."""
    if all(s.probed is None for s in model.solutions):
        return model._replace(figures=as_stated(model.solutions))
    figures = _figures(model)
    if not model.sources_known:
        figures.known[:, [Place.BOTH, Place.SOURCE]] = False
    return model._replace(figures=figures)


def _window(frequencies: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Weights [B, b] of the nodes `among` those at `frequencies` [B]; the nearest has 1."""
    octaves = np.log2(frequencies + TINY)
    window = np.exp(-0.5 * ((octaves[:, None] - octaves[among]) / _POOLED) ** 2) + 1e-9
    return window / window.max(1, keepdims=True, initial=0)


def _everywhere(frequencies: np.ndarray, known: np.ndarray, has: np.ndarray) -> np.ndarray:
    """[B, 3], from values at the nodes that `has` marks."""
    if not has.any():
        return np.full((len(frequencies), 3), np.nan)
    logs = np.log(known.clip(1e-12)).T
    return np.exp([np.interp(frequencies, frequencies[has], x) for x in logs]).T


def _is_learned(model: Model) -> bool:
    return any(len(band.losses) > 1 for band in model.bands)


def _figures(model: Model) -> Figures:
    frequencies, solutions = model.frequencies[model.centres], model.solutions
    everywhere = partial(_everywhere, frequencies)
    signal, noise, floor, steady, power, prior, relief = (
        np.array([getattr(s, name) for s in solutions])[:, None]
        for name in ("signal", "noise", "floor", "steady", "power", "prior", "relief")
    )
    tested = np.array([s.left_out is not None for s in solutions])
    left = np.reshape([s.left_out for s in solutions if s.left_out is not None], (-1, 3, 4))
    seen, field, white, counts = np.moveaxis(left, 2, 0)
    predicted = signal[tested] * field + (noise + floor)[tested] * white + TINY
    window = _window(frequencies.clip(frequencies[-1] / 64), tested)
    values = window @ np.nan_to_num(counts)
    factors = _factors(model, window @ np.nan_to_num(counts * seen / predicted), values)

    blind = np.fmin(*everywhere(field, tested)[:, 1:].T)[:, None] / prior
    doubt = np.interp(np.nan_to_num(blind, nan=1), _BLIND, [0, 1])
    doubt = np.maximum(doubt, np.interp(values.max(1, keepdims=True), _FEW, [1, 0]))
    whole = factors * (noise + floor)
    likely = (1 - doubt) * factors.clip(1, _MISJUDGED) * noise
    credited = np.where(np.isnan(steady), likely, _STEADY * steady)

    probed = np.array([s.probed is not None for s in solutions])
    parts = np.transpose([s.probed for s in solutions if s.probed is not None], (2, 0, 1))
    missed = factors * signal * everywhere(parts[0], probed)
    errors = missed + whole * everywhere(parts[1], probed)
    harder = np.nan_to_num(factors * signal * everywhere(field, tested) - errors).clip(0)
    floors = np.maximum(whole - credited, _unseen(model, harder)) + power * _untypical(model)

    measured = (power - np.minimum(credited, 0.9 * power)) + TINY
    louder = (parts[2] + (missed + floors)[probed]) / measured[probed]
    inside = measured * everywhere(_settled(model, louder, probed), probed)
    # A poor estimate says nothing of the power in the regions.
    inside += (measured - inside) * np.minimum(3 * (errors + floors) / measured, 1)

    relief = everywhere(relief[probed], probed)
    expected = 10 * np.log10((relief * errors + floors) / inside + TINY).clip(-20, 20)
    left_out = everywhere(seen / (power[tested] + TINY), tested)
    return Figures(
        factors=relief * factors,
        floors=floors,
        errors=relief * errors,
        expected_db=expected + worst_db(model),
        left_out_db=10 * np.log10(left_out),
        known=np.isfinite(left_out) & (np.isfinite(steady) | (doubt < 1)),
    )


def _factors(model: Model, ratios: np.ndarray, values: np.ndarray) -> np.ndarray:
    """[B, 3], from the sums of the `ratios` of seen to predicted error at so many `values`."""
    learned_on_them = _is_learned(model) and len(model.frequencies) <= 2 * len(model.bands)
    factors = ((ratios + _PRIOR) / (values + _PRIOR)).clip(1 if learned_on_them else _LEAST)
    # Each loudspeaker errs in its own way, and n of them give only n - 1 degrees of freedom.
    factors[:, [Place.BOTH, Place.SOURCE]] *= 1 + 1 / max(len(model.sources) - 1, 1)
    return factors


def _by_place(sides: np.ndarray) -> np.ndarray:
    """[B, 3], from errors [B, 2] that a new receiver and a new source bring."""
    return np.c_[sides.sum(1), sides]


def _unseen(model: Model, harder: np.ndarray) -> np.ndarray:
    """A few positions cannot show that left-out ones are so much `harder` [B, 3] than new ones."""
    few = _TOO_FEW_LEARNED if _is_learned(model) else _TOO_FEW
    shares = np.minimum(np.divide(few, [len(side) for side in model.grid.swapped()]), 1) ** 2
    return _by_place(shares * harder[:, 1:])


def _untypical(model: Model) -> np.ndarray:
    """What is typical comes from n devices, and no left-out one can show how far that is off."""
    hertz, sides = model.frequencies[model.centres], map(model.calibration.of, ROLES[::-1])
    unlike = np.transpose([unlikeness(side, hertz, model.sound_speed) for side in sides])
    return _by_place(unlike / [len(side) for side in model.grid.swapped()])


def _settled(model: Model, louder: np.ndarray, probed: np.ndarray) -> np.ndarray:
    """How much `louder` [b, 3] the regions are, less what is chance and what is distance."""
    probes = draw_probes(model.located, model.settings.seed)
    nearer = [mean_growth(model, probes.grid.take(*x))[1, probed] for x in probes.blocks]
    louder = louder / np.transpose(nearer)
    if len(model.centres) == len(model.frequencies):
        return louder
    # A node gave only one sum of its frames.
    window = _window(model.frequencies[model.centres], probed)[probed]
    return window @ louder / window.sum(1, keepdims=True)


def as_stated(solutions: Sequence[Solution]) -> Figures:
    """Those of a model from before format 3, which left nothing out."""
    stated = np.array([np.full(3, np.nan) if s.stated is None else s.stated for s in solutions])
    has, numbers = ~np.isnan(stated[:, 0]), np.arange(len(stated))
    if has.any():  # an unfinished fit has them at some nodes only
        stated = np.transpose([np.interp(numbers, numbers[has], x) for x in stated[has].T])
    ones, floors = np.ones(stated.shape), np.array([[s.floor] for s in solutions])
    expected = np.where(np.arange(3) == Place.RECEIVER, stated[:, 2:], stated[:, 1:2])
    return Figures(
        ones, ones * floors, ones * stated[:, :1], expected, ones * np.nan, ~np.isnan(expected)
    )
