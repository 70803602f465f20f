"""Which frames are early, on which table of waves, and the task that learns their weights."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from krr_tf import machine
from krr_tf.acoustics.geometry import Grid, are_apart, directions_for, line_between, spiral
from krr_tf.fitting.noise import FEWEST_FRAMES
from krr_tf.fitting.problem import Problem
from krr_tf.fitting.spacing import error_on
from krr_tf.fitting.stationary import Shared, stationary_system
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.early import Arrivals, Paths
from krr_tf.kernels.reciprocity import Anchored, Ordered, gram_operator
from krr_tf.measurements.calibration.snapshots import highest_frequency
from krr_tf.measurements.frames import Node
from krr_tf.model.record import Early
from krr_tf.runtime import on_device
from krr_tf.settings import Settings
from krr_tf.solvers.choice import fits_densely
from krr_tf.training.early import Lesson, learn_weights, waves_of, white

_SPAN = 0.06  # s after the first sound: later, the paths are too many to tell apart
_PERIODS = 20  # in a frame, at least
_POOR = 0.01  # the uniform kernel's relative error, from which they can gain
_FEWEST_NODES = 6
_CABINET = 0.08  # m: the radius of the points that give a loudspeaker its directivity
_MOST_THREADS = 8
_MOST_WAVES = 100_000  # in a table


class Example(NamedTuple):
    node: int
    shared: Shared
    wavenumber: float
    frames: np.ndarray  # [T, L, M], NaN where not measured


def nodes_with_early(
    problem: Problem, settings: Settings, nodes: Sequence[Node], reg: float
) -> np.ndarray:
    """The highest nodes, which have the same frames, if the fit can give those their own weights.

    Where the arrays predict well without, weights that change from frame to frame only add the
    error of the frames' width in frequency.
    """
    site, frames = problem.site, nodes[-1].frames
    small = site.pairs is None and fits_densely(*map(len, site.grid))
    if settings.kernel != "specular" or not small or frames < FEWEST_FRAMES:
        return np.zeros(0, int)
    even = [node for node in nodes if node.frames == frames]
    hertz = problem.frequencies[[node.centre for node in even]]
    sides = site.grid[_far_apart(site.grid.sources, hertz[0], site.sound_speed) :]
    errors = sum(error_on(side, hertz, site.sound_speed, reg) for side in sides)
    poor = {node for node, error in zip(even, np.atleast_1d(errors), strict=True) if error > _POOR}
    suited = [x in poor and x.centre >= _PERIODS * (frames + 1) / 2 for x in nodes]
    first = len(nodes) - np.argmin([*suited[::-1], False])
    return np.arange(first, len(nodes) if len(nodes) - first >= _FEWEST_NODES else first)


def _far_apart(sources: np.ndarray, frequency: float, sound_speed: float) -> bool:
    return len(sources) == 1 or bool(highest_frequency(sources, sound_speed) < frequency)


def lesson_count(pairs: int) -> int:
    """The nodes from which the early frames learn: the fewer the pairs, the more."""
    return int(np.clip(12_000 // pairs, 16, 96))


def early_frames(examples: Sequence[Example], duration: float) -> np.ndarray:
    """The numbers [E] of those from the first sound on, in responses of this `duration`."""
    powers = np.array([np.nansum(np.abs(x.frames) ** 2, (1, 2)) for x in examples])
    power = np.sum(powers / powers.sum(1, keepdims=True).clip(1e-300), 0)
    count, first = len(power), int(power.argmax())
    while power[(first - 1) % count] > 0.05 * power.max() and first > power.argmax() - count // 3:
        first -= 1
    return (first + np.arange(min(int(_SPAN * count / duration) + 2, count // 2))) % count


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


def learn_early(examples: Sequence[Example], duration: float, seed: int) -> Early | None:
    shared, wavenumbers = examples[0].shared, np.array([x.wavenumber for x in examples])
    table = first_table(
        shared.site.grid, wavenumbers, shared.site.sound_speed, shared.direct != "none"
    )
    if table is None:
        return None
    frames, threads = early_frames(examples, duration), min(machine.cores(), _MOST_THREADS)
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        lessons = list(pool.map(partial(_lesson, table, frames), examples))
        (powers, noise), kept, lowest = learn_weights(
            lessons, table.kernel.powers[0], seed, pool.map
        )
    # An operator halves its blocks.
    kernel = table._replace(kernel=table.kernel._replace(powers=2 * powers.astype(float)))
    return Early(kernel, frames[kept], noise, examples[lowest].node) if len(kept) else None


def _lesson(table: Kernel, frames: np.ndarray, example: Example) -> Lesson:
    shared, k, grid = example.shared, example.wavenumber, example.shared.site.grid
    measured = ~np.isnan(example.frames).any(0)
    with on_device(shared.device):
        system = stationary_system(shared, k, measured, "dense")
        waves = waves_of(gram_operator(table, k, grid))[0]
        assert system.solver.factorised
        root = system.solver.factorised.root().astype(np.float32)
        inverse = system.inverse()

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        columns = (root @ white(rng, (len(root), count)).view(np.float32)).view(np.complex64)
        return columns.T.reshape(count, *measured.shape) * measured

    values = np.nan_to_num(example.frames[frames])
    return Lesson(inverse, draw, waves, values, measured, shared.band.reg)
