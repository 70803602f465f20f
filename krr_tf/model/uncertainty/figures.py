"""The error figures: the kernel's own variance, corrected by the errors at left-out positions.

A left-out position lies in a gap twice as wide as any new one, or outside the others, so its error
cannot stand for theirs. But the kernel predicts that error too. The ratio of what is seen to what
was predicted scales the kernel's figure for new positions, for each kind of `Place` apart.

What looks like white noise to the kernel is an error of the model, unless it can be shown to be
noise: by the quiet frames of a response, or else by positions that predict each other.
"""

from collections.abc import Sequence

import numpy as np

from krr_tf.measurements.calibration.record import ROLES
from krr_tf.model.devices import unlikeness
from krr_tf.model.record import Figures, Model, Place, Solution
from krr_tf.solvers.systems import TINY

_POOLED = 0.25  # octaves: the standard deviation of the window over which ratios are pooled
_PRIOR = 16  # values' worth of trust in the kernel
_LEAST = 0.2  # of a ratio
_STEADY = 1.15  # times the noise of the quiet frames, which is only an estimate
_FINER = 1.4  # times the rough part that shows
_HIDDEN = 0.6  # of the noise, at most, that may be a rough part of the field
_BLIND = (0.6, 0.95)  # shares of the field that the other positions leave unknown
_FEW = (6, 24)  # values, from which one frame's noise cannot, and can, be told
_UNNOTICED = 2  # n-ths of the error at n left-out positions, that could hide in it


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
    hertz, sides = model.frequencies[model.centres], map(model.calibration.of, ROLES)
    unlike = np.transpose([unlikeness(side, hertz, model.sound_speed) for side in sides])
    learned = any(len(band.losses) > 1 for band in model.bands)
    learned_here = learned and len(model.frequencies) <= 2 * len(model.bands)
    figures = _figures(hertz, model.solutions, tuple(map(len, model.grid)), unlike, learned_here)
    if not model.sources_known:
        figures.known[:, [Place.BOTH, Place.SOURCE]] = False
    return model._replace(figures=figures)


def _figures(
    frequencies: np.ndarray,
    solutions: Sequence[Solution],
    sizes: tuple[int, ...],
    unlike: np.ndarray,
    learned_here: bool,
) -> Figures:
    """For nodes at these `frequencies`, on so many sources and receivers.

    `unlike` [B, 2] is the relative error of taking one of each for a typical device.
    `learned_here` if the kernel was learned from most of the values that are left out.
    """
    if all(s.probed is None for s in solutions):
        return as_stated(solutions)
    signal, noise, floor, steady, power = (
        np.array([getattr(s, name) for s in solutions])[:, None]
        for name in ("signal", "noise", "floor", "steady", "power")
    )
    tested = np.array([s.left_out is not None for s in solutions])
    left = np.reshape([s.left_out for s in solutions if s.left_out is not None], (-1, 3, 4))
    seen, field, white, counts = np.moveaxis(left, 2, 0)
    predicted = signal[tested] * field + (noise + floor)[tested] * white + TINY
    octaves = np.log2(frequencies.clip(frequencies[-1] / 64 + TINY))
    window = np.exp(-0.5 * ((octaves[:, None] - octaves[tested]) / _POOLED) ** 2) + 1e-9
    window /= window.max(1, keepdims=True, initial=0)
    values = window @ np.nan_to_num(counts)
    factors = (window @ np.nan_to_num(counts * seen / predicted) + _PRIOR) / (values + _PRIOR)
    factors = factors.clip(1 if learned_here else _LEAST)

    def everywhere(known: np.ndarray, has: np.ndarray) -> np.ndarray:
        """[B, 3], from values at the nodes that `has` marks."""
        if not has.any():
            return np.full(factors.shape, np.nan)
        logs = np.log(known.clip(1e-12)).T
        return np.exp([np.interp(frequencies, frequencies[has], x) for x in logs]).T

    # The kernel of a field has 1/2 on its diagonal.
    blind = np.fmin(*(2 * everywhere(field, tested)[:, 1:].T))[:, None]
    doubt = np.interp(np.nan_to_num(blind, nan=1), _BLIND, [0, 1])
    doubt = np.maximum(doubt, np.interp(values.max(1, keepdims=True), _FEW, [1, 0]))
    whole = factors * (noise + floor)
    credited = np.where(
        np.isnan(steady), (1 - doubt) * np.maximum(factors, 1) * noise, _STEADY * steady
    )
    floors = (whole - credited).clip(0)

    probed = np.array([s.probed is not None for s in solutions])
    parts = np.transpose([s.probed for s in solutions if s.probed is not None], (2, 0, 1))
    missed = factors * signal * everywhere(parts[0], probed)
    errors = missed + whole * everywhere(parts[1], probed)
    # Where left-out positions are predicted far worse than new ones, they cannot vouch for all.
    unseen = (
        np.nan_to_num(factors * signal * everywhere(field, tested))[:, 1:]
        * _UNNOTICED
        / sizes[::-1]
    )
    floors = np.maximum(floors, np.c_[unseen.sum(1), unseen] - errors / 2)
    # What is typical comes from n devices, and no left-out one can show how far that is off.
    unsure = (power * unlike / sizes)[:, ::-1]
    floors += np.c_[unsure.sum(1), unsure]
    measured = (power - np.minimum(credited, 0.9 * power)) + TINY
    inside = measured * everywhere(
        (parts[2] + (missed + floors)[probed]) / measured[probed], probed
    )
    # A poor estimate says nothing of the power in the regions.
    inside += (measured - inside) * np.minimum(3 * (errors + floors) / measured, 1)

    told = np.isfinite(steady) | (doubt < 1)
    left_out = everywhere(seen / (power[tested] + TINY), tested)
    return Figures(
        factors=factors,
        floors=floors,
        errors=errors,
        expected_db=10 * np.log10((errors + floors) / inside + TINY).clip(-20, 20),
        left_out_db=10 * np.log10(left_out),
        known=np.isfinite(left_out) & told,
    )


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
