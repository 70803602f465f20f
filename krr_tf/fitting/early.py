"""Tables of waves for the early frames: which frames, which waves, and which the judge keeps."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import Grid, are_apart, directions_for, line_between, spiral
from krr_tf.acoustics.subsets import evenly
from krr_tf.fitting import judge
from krr_tf.fitting.estimator import Bins, Estimator, Frames, early_reg, frames_of, prior_of
from krr_tf.fitting.examples import Plan
from krr_tf.fitting.problem import Problem
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.early import Arrivals, Paths
from krr_tf.kernels.reciprocity import Anchored, Ordered
from krr_tf.measurements.calibration.snapshots import highest_frequency
from krr_tf.measurements.decay import noise_floor, onset
from krr_tf.model.record import Early
from krr_tf.posterior.folds import Place
from krr_tf.runtime import on_device, side_by_side
from krr_tf.settings import Settings
from krr_tf.solvers.dense import fits_densely
from krr_tf.training.early import EarlyExample, UnfinishedError, early_example, learn_tables

_SPAN = 0.06  # s after the first sound: later, the paths are too many to tell apart
_PERIODS = 20  # in a frame: with fewer, its width in frequency blurs a table's waves
_FEWEST_NODES = 6
_UPDATES = 5
_CABINET = 0.08  # m: the radius of the points that give a loudspeaker its directivity
_MOST_WAVES = 100_000  # in a table

UNFINISHED = "A solve for the early frames did not converge, so they have no weights of their own."


class EarlyPlan(NamedTuple):
    """Numbers of nodes."""

    first: int  # the lowest that may have tables
    learned: np.ndarray
    tried: np.ndarray  # each with the one above it


def early_plan(problem: Problem, settings: Settings, plan: Plan) -> EarlyPlan | None:
    """Tables are for the highest nodes, as far down as they have the same short frames."""
    site, nodes, frames = problem.site, plan.nodes, plan.nodes[-1].frames
    suited = [x.frames == frames > 5 and x.centre >= _PERIODS * (frames + 1) / 2 for x in nodes]
    numbers = np.arange(len(nodes) - np.argmin([*suited[::-1], False]), len(nodes))
    dense = site.pairs is None and fits_densely(*map(len, site.grid))
    if settings.kernel != "specular" or not dense or len(numbers) < _FEWEST_NODES:
        return None
    most = example_count(problem.pairs)
    tried = evenly(numbers[:-1], min(len(numbers), most) // _FEWEST_NODES)
    return EarlyPlan(
        int(numbers[0]), evenly(np.setdiff1d(numbers, [tried, tried + 1]), most), tried
    )


def example_count(pairs: int) -> int:
    """The nodes from which the early frames learn: the fewer the pairs, the more."""
    return int(np.clip(12_000 // pairs, 16, 48))


def find_early(
    plan: EarlyPlan,
    examples: Sequence[tuple[Estimator, Bins]],
    trials: Sequence[tuple[Estimator, judge.Trial]],
    duration: float,
    seed: int,
) -> tuple[Early | None, list[str]]:
    """The tables that the judge keeps, if any, and what to tell of them."""
    site, fits_direct, *_ = first = examples[0][0]
    frames = [frames_of(site, bins) for _, bins in examples]
    wavenumbers = np.array([x.wavenumber for x in frames])
    table = first_table(site.grid, wavenumbers, site.sound_speed, fits_direct)
    if table is None:
        return None, []
    numbers = early_frames(frames, duration)

    def example(estimator: Estimator, own: Frames) -> EarlyExample:
        prior = prior_of(estimator, own)
        reg = early_reg(prior, estimator.band.reg, own.levels, numbers)
        return early_example(prior, reg, table, own.values[numbers])

    with on_device(first.device), side_by_side() as each:
        try:
            ready = list(each(example, (x for x, _ in examples), frames))
            powers, noise = learn_tables(ready, table.kernel.powers[0], _UPDATES, seed, each)
        except UnfinishedError:
            return None, [UNFINISHED]
        del ready
        # An operator halves its blocks.
        kernel = table._replace(kernel=table.kernel._replace(powers=2 * powers.astype(float)))
        early = Early(kernel, numbers, noise, plan.first)
        tried = list(each(partial(_tried, early), *zip(*trials, strict=True)))
    return _kept(early, plan, tried), []


class _Tried(NamedTuple):
    prepared: judge.Prepared
    plain: judge.TrialResiduals
    with_tables: judge.TrialResiduals

    def with_only(self, frames: np.ndarray) -> judge.TrialResiduals:
        """Frames are solved apart, so any choice of tables is a choice among their residuals."""
        chosen = np.isin(range(self.prepared.frames[0].node.frames), frames)[:, None, None]
        return [
            [
                judge.Residuals(*(np.where(chosen, y, x) for x, y in zip(a, b, strict=True)))
                for a, b in zip(plain, with_tables, strict=True)
            ]
            for plain, with_tables in zip(self.plain, self.with_tables, strict=True)
        ]


def _tried(early: Early, estimator: Estimator, trial: judge.Trial) -> _Tried:
    prepared = judge.prepare(estimator.site, trial)
    plain, tables = (judge.residuals(estimator._replace(early=x), prepared) for x in (None, early))
    if isinstance(early.kernel, Anchored):
        # A left-out source would keep the table that was learned from it. A new one has none.
        tables = [
            [(own if place == Place.RECEIVER else other)[place] for place in Place]
            for own, other in zip(tables, plain, strict=True)
        ]
    return _Tried(prepared, plain, tables)


def _kept(early: Early, plan: EarlyPlan, tried: list[_Tried]) -> Early | None:
    """Each table in turn must lower the error. They begin where that leaves the least error."""

    def scores(kept: np.ndarray, trials: list[_Tried]) -> np.ndarray:
        found = [x.with_only(early.frames[kept]) for x in trials]
        return judge.scores([x.prepared for x in trials], found)

    none = kept = np.zeros(len(early.frames), bool)
    for one in np.eye(len(kept), dtype=bool):
        if judge.improves(scores(kept, tried), scores(kept | one, tried), len(kept)):
            kept = kept | one
    if not kept.any():
        return None
    gains = [np.sum(scores(none, [x]) - scores(kept, [x])) for x in tried]
    start = int(np.argmin(np.cumsum([0, *gains[:-1]])))
    first = int(plan.tried[start - 1] + plan.tried[start] + 2) // 2 if start else plan.first
    frames, table = early.frames[kept], early.kernel.kernel
    validations = tuple(judge.validation(x.prepared, x.with_only(frames)) for x in tried[start:])
    kernel = early.kernel._replace(kernel=table._replace(powers=table.powers[kept]))
    return Early(kernel, frames, early.noise[kept], first, validations)


def early_frames(nodes: Sequence[Frames], duration: float) -> np.ndarray:
    """The numbers [E] of those from the first sound on, in responses of this `duration`."""
    powers = np.array([np.sum(np.abs(x.values) ** 2, (1, 2)) for x in nodes])
    power = np.sum(powers / powers.sum(1, keepdims=True).clip(1e-300), 0)
    count = len(power)
    turn = int(power.argmax()) - count // 3  # frames go round the end of the response
    first = turn + onset(np.roll(power, -turn), noise_floor(power))
    return (first + np.arange(min(int(_SPAN * count / duration) + 2, count // 2))) % count


def _far_apart(sources: np.ndarray, frequency: float, sound_speed: float) -> bool:
    return len(sources) == 1 or bool(highest_frequency(sources, sound_speed) < frequency)


def first_table(
    grid: Grid, wavenumbers: np.ndarray, sound_speed: float, placed: bool
) -> Kernel | None:
    """Even powers that sum to 1. Each source has its own where they cannot predict each other."""
    lowest, top = wavenumbers.min() * sound_speed / (2 * np.pi), wavenumbers.max()
    count = len(grid.sources)
    if _far_apart(grid.sources, lowest, sound_speed):
        arrivals = directions_for(grid.receivers, top, 1000)
        powers, points = np.full((len(arrivals), count), 1 / len(arrivals)), np.zeros((0, 3))
        distances = cdist(grid.sources, grid.receivers)
        if placed and distances.min() > 2 * _CABINET:
            offsets = _CABINET * np.r_[np.zeros((1, 3)), spiral(12)]
            points = (grid.sources[:, None] + offsets).reshape(-1, 3)
            own = np.diag(1 / np.mean(distances**-2, 1)) / len(offsets)
            powers = np.r_[powers, np.repeat(own, len(offsets), 0)]
        table = Arrivals(powers[None], arrivals, points, grid.sources)
        return Anchored(table, grid.sources) if len(arrivals) > 1 else None
    if not are_apart(grid):  # a table cannot resolve the swapped twin
        return None
    departures = directions_for(grid.sources, top, 1000 if len(grid.receivers) < 3 else 316)
    arrivals = directions_for(grid.receivers, top, min(_MOST_WAVES // len(departures), 1000))
    powers = np.full((1, len(arrivals), len(departures)), 1 / (len(arrivals) * len(departures)))
    return Ordered(Paths(powers, arrivals, departures), line_between(grid))
