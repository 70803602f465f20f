"""Tables of waves for the early frames: which frames, which waves, and which the judge keeps."""

from collections.abc import Sequence
from functools import partial
from itertools import repeat, takewhile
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
from krr_tf.kernels.early import Arrivals, Paths
from krr_tf.kernels.grouped import cells_of, zones_in
from krr_tf.kernels.reciprocity import Anchored, OneWay, Ordered
from krr_tf.measurements.decay import noise_floor, onset
from krr_tf.measurements.significance import improves
from krr_tf.model.record import Band, Early
from krr_tf.posterior.folds import Place
from krr_tf.runtime import on_device, side_by_side
from krr_tf.settings import Settings
from krr_tf.solvers.cells import MOST_PAIRS
from krr_tf.solvers.dense import fits_densely
from krr_tf.training.arrivals import learn_arrivals
from krr_tf.training.early import EarlyNode, UnfinishedError, learn_paths

_SPAN = 0.06  # s after the first sound: later, the paths are too many to tell apart
_PERIODS = 14  # in a frame: with fewer, its width in frequency blurs a table's waves
_FEWEST_NODES = 6
_UPDATES = 5
_CABINET = 0.08  # m: the radius of the points that give a loudspeaker its directivity
_MOST_WAVES = 100_000  # in a table

UNFINISHED = "A solve for the early frames did not converge, so they have no weights of their own."


class EarlyPlan(NamedTuple):
    table: OneWay  # with even powers
    first: int  # the number of the lowest node that may have tables
    learned: np.ndarray  # numbers of nodes
    tried: np.ndarray  # likewise, each with the one above it


def early_plan(
    problem: Problem, settings: Settings, plan: Plan, bands: Sequence[Band]
) -> EarlyPlan | None:
    """Tables are for the highest nodes, as far down as they have the same short frames."""
    site, nodes, frames = problem.site, plan.nodes, plan.nodes[-1].frames
    if settings.kernel != "specular" or site.pairs is not None or problem.timing is None:
        return None
    duration = problem.padding * problem.timing.length / problem.timing.sample_rate
    wavenumbers = 2 * np.pi * problem.frequencies[[x.centre for x in nodes]] / site.sound_speed

    step = nodes[-1].centre - nodes[-2].centre if len(nodes) > 1 else 0
    if step <= 3 * problem.padding:  # a few frames would hold all of the response
        return None

    def suited(number: int) -> bool:
        node, kernel = nodes[number], bands[plan.band_of(nodes[number])].kernel
        short = node.frames == frames and duration / step < _SPAN and node.centre >= _PERIODS * step
        return short and _affordable(kernel, wavenumbers[number], site.grid)

    numbers = np.array([*takewhile(suited, reversed(range(len(nodes))))][::-1])
    if len(numbers) < _FEWEST_NODES:
        return None
    alone = not plan.learned[-1] or not fits_densely(*map(len, site.grid))
    placed = settings.direct == "fitted"
    table = first_table(site.grid, wavenumbers[numbers], placed, plan.grouped, alone)
    most = example_count(problem.pairs)
    tried = evenly(numbers[:-1], min(len(numbers), most) // _FEWEST_NODES)
    learned = evenly(np.setdiff1d(numbers, [tried, tried + 1]), most)
    return table and EarlyPlan(table, int(numbers[0]), learned, tried)


def _affordable(kernel: Kernel, wavenumber: float, grid: Grid) -> bool:
    """Whether every system that a table adds to can be factorised on its own."""
    if (labels := cells_of(kernel, wavenumber, grid)) is None:
        return fits_densely(*map(len, grid))
    sources, receivers = (np.bincount(x).max() for x in labels)
    return fits_densely(1, receivers) and sources * receivers <= MOST_PAIRS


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
    site, *_ = first = examples[0][0]
    with on_device(first.device), side_by_side() as each:
        frames = list(each(frames_of, repeat(site), (bins for _, bins in examples)))
        numbers, nodes = early_frames(frames, duration), []
        for (estimator, _), own in zip(examples, frames, strict=True):
            prior = prior_of(estimator, own)
            reg = early_reg(prior, estimator.band.reg, own.levels, numbers)
            nodes.append(EarlyNode(prior, reg, own.values[numbers]))
        try:
            if isinstance(plan.table.kernel, Arrivals):
                powers, noise = learn_arrivals(nodes, plan.table, _UPDATES, each)
            else:
                powers, noise = learn_paths(nodes, plan.table, _UPDATES, seed, each)
        except UnfinishedError:
            return None, [UNFINISHED]
        # An operator halves its blocks.
        table = plan.table.kernel._replace(powers=2 * powers.astype(float))
        early = Early(plan.table._replace(kernel=table), numbers, noise, plan.first)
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
    """Each table must lower the error, and all together by more than chance.

    They begin where that leaves the least error.
    """

    def scores(kept: np.ndarray, trials: list[_Tried]) -> np.ndarray:
        found = [x.with_only(early.frames[kept]) for x in trials]
        return judge.scores([x.prepared for x in trials], found)

    none = np.zeros(len(early.frames), bool)
    plain = scores(none, tried)
    lowered = np.array([plain - scores(one, tried) for one in np.eye(len(none), dtype=bool)])
    # Each half of the folds judges the tables that the other half would choose.
    crossed = plain.copy()
    for half in (0, 1):
        crossed[half::2] = scores(lowered[:, 1 - half :: 2].sum(1) > 0, tried)[half::2]
    if not (improves(plain, crossed, len(none)) and (kept := lowered.sum(1) > 0).any()):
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


def first_table(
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
        offsets = np.zeros((int(placed and nearest > 2 * _CABINET), 3))
        # From afar, all points of a loudspeaker give a zone the same wave.
        if len(offsets) and top * _CABINET * radius(local) > nearest:
            offsets = np.r_[offsets, _CABINET * spiral(12)]
        rows = []
        for own in zones:
            near = np.diag(1 / np.mean(cdist(grid.sources, grid.receivers[own]) ** -2, 1))
            rows.append(np.full((len(arrivals), count), 1 / len(arrivals)))
            rows.append(np.repeat(near, len(offsets), 0) / len(offsets))
        points = (grid.sources[:, None] + offsets).reshape(-1, 3)
        table = Arrivals(np.vstack(rows)[None], arrivals, points, grid.sources, cells)
        wrapper = grouped or Anchored(None, grid.sources)
        return wrapper._replace(kernel=table) if len(arrivals) > 1 else None
    if not are_apart(grid):  # a table cannot resolve the swapped twin
        return None
    departures = directions_for(grid.sources, top, 1000 if len(grid.receivers) < 3 else 316)
    arrivals = directions_for(grid.receivers, top, min(_MOST_WAVES // len(departures), 1000))
    powers = np.full((1, len(arrivals), len(departures)), 1 / (len(arrivals) * len(departures)))
    return Ordered(Paths(powers, arrivals, departures), line_between(grid))
