"""Patterns of waves for the early frames: which frames, which waves, and which the judge keeps."""

from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import (
    Grid,
    are_apart,
    directions_for,
    line_between,
    neighbour_gap,
    radius,
    spiral,
)
from krr_tf.acoustics.subsets import evenly
from krr_tf.fitting import judge
from krr_tf.fitting.estimator import Bins, Estimator, Frames, early_reg, frames_of, prior_of
from krr_tf.fitting.examples import Plan
from krr_tf.fitting.problem import Problem
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.early import Arrivals, Paths, with_powers
from krr_tf.kernels.grouped import cells_of, zones_in
from krr_tf.kernels.reciprocity import Anchored, OneWay, Ordered, tabulated
from krr_tf.measurements.decay import noise_floor, onset
from krr_tf.measurements.significance import improves
from krr_tf.model.record import Band, Early
from krr_tf.posterior.folds import Place
from krr_tf.settings import Settings
from krr_tf.solvers.dense import CELL_PAIRS, fits_densely
from krr_tf.training.arrivals import learn_arrivals
from krr_tf.training.patterns import EarlyFrames
from krr_tf.training.reflections import learn_reflections

_SPAN = 0.06  # s after the first sound: later, the paths are too many to tell apart
_PERIODS = 14  # in a frame: with fewer, its width in frequency blurs a pattern's waves
_FEWEST_SUBBANDS = 6
_SPREAD = 0.08  # m: the radius of the points that give a loudspeaker its directivity
_MOST_WAVES = 100_000  # in a pattern

UNFINISHED = "A solve for the early frames did not converge, so they have no weights of their own."


class EarlyPlan(NamedTuple):
    start: OneWay  # with even powers
    first: int  # the number of the lowest subband that may have patterns
    learned: np.ndarray  # numbers of subbands
    tried: np.ndarray  # likewise, each with the one above it


def early_plan(
    problem: Problem, settings: Settings, plan: Plan, bands: Sequence[Band]
) -> EarlyPlan | None:
    """Patterns are for the highest subbands, as far down as they have the same short frames."""
    site, subbands, frames = problem.site, plan.subbands, plan.subbands[-1].frames
    if settings.kernel != "specular" or site.pairs is not None or problem.timing is None:
        return None
    if site.polars.sources:  # a pattern of waves cannot turn with its loudspeaker
        return None
    duration = problem.padding * problem.timing.length / problem.timing.sample_rate
    wavenumbers = 2 * np.pi * problem.frequencies[[x.centre for x in subbands]] / site.sound_speed

    step = subbands[-1].centre - subbands[-2].centre if len(subbands) > 1 else 0
    if step <= 3 * problem.padding:  # a few frames would hold all of the response
        return None

    def suited(number: int) -> bool:
        subband, kernel = subbands[number], bands[plan.band_of(subbands[number])].kernel
        short = (
            subband.frames == frames
            and duration / step < _SPAN
            and subband.centre >= _PERIODS * step
        )
        return short and _affordable(kernel, wavenumbers[number], site.grid)

    numbers = np.array([*takewhile(suited, reversed(range(len(subbands))))][::-1])
    if len(numbers) < _FEWEST_SUBBANDS:
        return None
    alone = not plan.learned[-1] or not fits_densely(*map(len, site.grid))
    placed = settings.direct == "fitted"
    pattern = first_pattern(site.grid, wavenumbers[numbers], placed, plan.grouped, alone)
    most = example_count(problem.pairs)
    tried = evenly(numbers[:-1], min(len(numbers), most) // _FEWEST_SUBBANDS)
    learned = evenly(np.setdiff1d(numbers, [tried, tried + 1]), most)
    return pattern and EarlyPlan(pattern, int(numbers[0]), learned, tried)


def _affordable(kernel: Kernel, wavenumber: float, grid: Grid) -> bool:
    """Whether every system that a pattern adds to can be factorised on its own."""
    if (labels := cells_of(kernel, wavenumber, grid)) is None:
        return fits_densely(*map(len, grid))
    sources, receivers = (np.bincount(x).max() for x in labels)
    return fits_densely(1, receivers) and sources * receivers <= CELL_PAIRS


def example_count(pairs: int) -> int:
    """The subbands from which the early frames learn: the fewer the pairs, the more."""
    return int(np.clip(12_000 // pairs, 16, 48))


def learn_early(
    plan: EarlyPlan, examples: Sequence[tuple[Estimator, Bins]], duration: float, seed: int
) -> Early | None:
    """A pattern for every early frame, or None if they cannot be learned."""
    site, subbands = examples[0][0].site, []
    frames = [frames_of(site, bins) for _, bins in examples]
    numbers = early_frames(frames, duration)
    kernels = {id(x.band): x.band.kernel for x, _ in examples}
    kernels = {key: tabulated(kernel) for key, kernel in kernels.items()}
    for (estimator, _), own in zip(examples, frames, strict=True):
        kernel = kernels[id(estimator.band)]
        reg = early_reg(kernel, estimator.band.reg, own, numbers)
        prior = prior_of(kernel, site, [own])
        subbands.append(EarlyFrames(prior, estimator.directivity, reg, own.values[numbers]))
    alone = isinstance(plan.start.kernel, Arrivals)
    found = (
        learn_arrivals(subbands, plan.start)
        if alone
        else learn_reflections(subbands, plan.start, seed)
    )
    if found is None:
        return None
    # An operator halves its blocks.
    return Early(
        with_powers(plan.start, 2 * found.powers.astype(float)), numbers, found.noise, plan.first
    )


class Tried(NamedTuple):
    """One trial. Any choice of patterns adds its `changes` to the `plain` residuals."""

    sound: judge.Sound
    plain: dict[Place, judge.Residuals]
    changes: dict[Place, judge.Residuals]  # [E, ...]

    def with_only(self, kept: np.ndarray) -> dict[Place, judge.Residuals]:
        return self.plain | {
            place: judge.Residuals(
                *(x + y[kept].sum(0) for x, y in zip(self.plain[place], own, strict=True))
            )
            for place, own in self.changes.items()
        }


def tried(estimator: Estimator, trial: judge.Trial) -> Tried:
    early, prepared = estimator.early, judge.prepare(estimator.site, [trial])
    assert early
    # A left-out source would keep the pattern that was learned from it. A new one has none.
    places = [Place.RECEIVER] if isinstance(early.kernel, Anchored) else list(Place)
    (plain,) = judge.residuals(estimator._replace(early=None), prepared, apart=early.frames)
    (own,) = judge.residuals(estimator, prepared, places, early.frames)
    return Tried(
        judge.sounds_of(prepared)[0],
        {place: judge.Residuals(*(x[0] for x in found)) for place, found in plain.items()},
        {
            x: judge.Residuals(*(a[1:] - b[1:] for a, b in zip(own[x], plain[x], strict=True)))
            for x in places
        },
    )


def kept_of(early: Early, plan: EarlyPlan, trials: Sequence[Tried]) -> Early | None:
    """Each pattern must lower the error, and all together by more than chance.

    They begin where that leaves the least error.
    """

    def scores(kept: np.ndarray, some: Sequence[Tried] = trials) -> np.ndarray:
        return judge.scores([x.with_only(kept) for x in some])

    plain = scores(none := np.zeros(len(early.frames), bool))
    lowered = np.array([plain - scores(one) for one in np.eye(len(none), dtype=bool)])
    # Each half of the folds judges the patterns that the other half would choose.
    crossed = plain.copy()
    for half in (0, 1):
        crossed[half::2] = scores(lowered[:, 1 - half :: 2].sum(1) > 0)[half::2]
    if not (improves(plain, crossed, len(none)) and (kept := lowered.sum(1) > 0).any()):
        return None
    gains = [np.sum(scores(none, [x]) - scores(kept, [x])) for x in trials]
    start = int(np.argmin(np.cumsum([0, *gains[:-1]])))
    first = int(plan.tried[start - 1] + plan.tried[start] + 2) // 2 if start else plan.first
    validations = tuple(judge.validation(x.sound, x.with_only(kept)) for x in trials[start:])
    kernel = with_powers(early.kernel, early.kernel.kernel.powers[kept])
    return Early(kernel, early.frames[kept], early.noise[kept], first, validations)


def early_frames(subbands: Sequence[Frames], duration: float) -> np.ndarray:
    """The numbers [E] of those from the first sound on, in responses of this `duration`."""
    powers = np.array([np.sum(np.abs(x.values) ** 2, (1, 2)) for x in subbands])
    power = np.sum(powers / powers.sum(1, keepdims=True).clip(1e-300), 0)
    count = len(power)
    turn = int(power.argmax()) - count // 3  # frames go round the end of the response
    first = turn + onset(np.roll(power, -turn), noise_floor(power))
    return (first + np.arange(min(int(_SPAN * count / duration) + 2, count // 2))) % count


def first_pattern(
    grid: Grid,
    wavenumbers: np.ndarray,
    placed: bool,
    grouped: Kernel | None = None,
    alone: bool = False,
) -> OneWay | None:
    """Even powers that sum to 1, for sources that are `placed` or not.

    Each source has its own if it is to stand `alone`, or neighbours are half a wavelength apart.
    """
    top, count = wavenumbers.max(), len(grid.sources)
    if alone or wavenumbers.min() * neighbour_gap(grid.sources, np.inf) > np.pi:
        cells = grouped and grouped.kernel
        zones = zones_in(cells, len(grid.receivers))
        local = np.vstack([grid.receivers[own] - grid.receivers[own].mean(0) for own in zones])
        arrivals, nearest = directions_for(local, top, 1000), cdist(*grid).min()
        offsets = np.zeros((int(placed and nearest > 2 * _SPREAD), 3))
        # From afar, all points of a loudspeaker give a zone the same wave.
        if len(offsets) and top * _SPREAD * radius(local) > nearest:
            offsets = np.r_[offsets, _SPREAD * spiral(12)]
        rows = []
        for own in zones:
            near = np.diag(1 / np.mean(cdist(grid.sources, grid.receivers[own]) ** -2, 1))
            rows.append(np.full((len(arrivals), count), 1 / len(arrivals)))
            rows.append(np.repeat(near, len(offsets), 0) / len(offsets))
        points = (grid.sources[:, None] + offsets).reshape(-1, 3)
        pattern = Arrivals(np.vstack(rows)[None], arrivals, points, grid.sources, cells)
        wrapper = grouped or Anchored(None, grid.sources)
        return wrapper._replace(kernel=pattern) if len(arrivals) > 1 else None
    if not are_apart(grid):  # a pattern cannot resolve the swapped twin
        return None
    departures = directions_for(grid.sources, top, 1000 if len(grid.receivers) < 3 else 316)
    arrivals = directions_for(grid.receivers, top, min(_MOST_WAVES // len(departures), 1000))
    powers = np.full((1, len(arrivals), len(departures)), 1 / (len(arrivals) * len(departures)))
    return Ordered(Paths(powers, arrivals, departures), line_between(grid))
