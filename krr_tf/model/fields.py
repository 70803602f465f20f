"""Run the prediction graph over a model's nodes, in pieces that fit in memory."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby, product
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.acoustics.geometry import Grid, Layout, Pairs, shape_of
from krr_tf.errors import KrrError
from krr_tf.kernels.base import Kernel, tabulate
from krr_tf.kernels.reciprocity import operator, tabulated
from krr_tf.measurements.frames import Node
from krr_tf.measurements.spectra import band_edge
from krr_tf.model.graph import Query, Setting, SolvedNode, node_spectra, run_spectra
from krr_tf.model.hoisting import Pool, Stages, leaves, stages_of
from krr_tf.model.passband import Passband, weights_of
from krr_tf.model.record import Model, Timing
from krr_tf.runtime import Tensor, graph, tf
from krr_tf.solvers.operators import Kronecker
from krr_tf.spatial.listener import MICROPHONE, Listener

ROWS_AT_ONCE = 64  # of the kernel: more would leave the cache
PAIRS_AT_ONCE = 512  # or positions of each side, to which the kernel is applied
_VALUES = 2**22  # of weights, or of spectra, in one call of the graph
_HOISTED = 2**29  # bytes, that may be kept of a model for one kind of query


def kernels_at(model: Model, nodes: Iterable[int]) -> Iterator[tuple[int, Kernel]]:
    """Each of these rising `nodes`, with its tabulated kernel."""
    for band, numbers in groupby(map(int, nodes), lambda i: model.solutions[i].band):
        table = tabulated(model.bands[band].kernel)
        yield from ((number, table) for number in numbers)


def nodes_over(model: Model, indices: np.ndarray) -> Iterator[tuple[int, Kernel, np.ndarray]]:
    """Each node that has a share in these frequencies, its tabulated kernel, and which they are."""
    order = np.argsort(indices, kind="stable")
    ends = np.searchsorted(model.padding * indices[order], [(x.start, x.stop) for x in model.nodes])
    for number, table in kernels_at(model, np.flatnonzero(ends[:, 0] < ends[:, 1])):
        yield number, table, order[slice(*ends[number])]


def wavenumber_at(model: Model, node: int) -> float:
    return wavenumber_of(model.frequencies[model.centres[node]], model.sound_speed)


class Run(NamedTuple):
    """Neighbouring nodes with one kernel, which one call of the graph works through."""

    numbers: tuple[int, ...]
    kernel: Kernel  # tabulated
    width: int  # of the kernel's tables of waves, or 0 if it has none
    bins: slice  # of the model's padded frequencies, in which they have a share
    frames: int  # the most that any of them has


def runs_of(model: Model) -> list[Run]:
    """Each ends where the kernel changes, where the early frames' tables begin, or at a size."""
    first, solutions = model.early.first if model.early else np.inf, model.solutions
    sizes = np.cumsum([solution.weights.size for solution in solutions]) // _VALUES
    # Bands whose kernel has nothing to learn have the same one.
    kernels = [
        i if leaves(band.kernel) else repr(band.kernel) for i, band in enumerate(model.bands)
    ]
    runs, pair, nodes = [], model.located.take([0], [0]), model.nodes
    for _, run in groupby(
        range(len(solutions)), lambda i: (kernels[solutions[i].band], i >= first, sizes[i])
    ):
        numbers = tuple(run)
        kernel, width = _tabulated(model.bands[solutions[numbers[0]].band].kernel, pair)
        bins = slice(nodes[numbers[0]].start, nodes[numbers[-1]].stop)
        runs.append(Run(numbers, kernel, int(width), bins, max(nodes[i].frames for i in numbers)))
    return runs


@graph
def _tabulated(kernel: Kernel, pair: Grid) -> tuple[Kernel, Tensor]:
    kernel = tabulate(kernel)
    blocks = operator(kernel, tf.constant(1.0, tf.float64), pair, pair).straight
    widths = [tf.shape(x.sources)[-1] for x in blocks if not isinstance(x, Kronecker)]
    return kernel, tf.reduce_max([0, *widths])


def rows_are_quicker(model: Model, run: Run, sources: int, receivers: int, pairs: int) -> bool:
    """By the products that each way needs for one wave. A frame has a real and an imaginary part,
    and its small matrices take about twice as long."""
    frames, rows, columns = np.max([model.solutions[i].weights.shape for i in run.numbers], 0)
    by_rows = pairs * rows * columns + run.width * sources * rows
    by_frames = 4 * frames * (rows * columns + run.width * (columns + receivers) + pairs)
    return bool(by_rows < by_frames)


class Program(NamedTuple):
    """The arguments of `run_spectra` for some nodes, but for the pool's vectors and the query."""

    stages: Stages
    setting: np.ndarray  # [K'], its place in the pool
    nodes: np.ndarray  # [B, K], the place of each
    bins: list[np.ndarray]  # for each node, its places among the frequencies that are wanted
    hoisted: bool


def program_of(
    model: Model, run: Run, wanted: np.ndarray, query: Query, by_rows: bool, pool: Pool
) -> Program:
    """For the padded frequencies with the rising indices `wanted`, and for queries like this one.

    What no query changes is hoisted where it is most of the work, unless it is too large to keep.
    """
    early = model.early if model.early and run.numbers[0] >= model.early.first else None
    setting = Setting(
        kernel=run.kernel,
        early=early and early.kernel,
        tabled=np.int32(len(early.frames) if early else 0),
        direct=model.settings.direct,
        sound_speed=float(model.sound_speed),
        latency=float(model.timing.latency) if model.timing else 0.0,
        by_rows=by_rows,
    )
    nodes = model.nodes
    spans = {i: (nodes[i].start, nodes[i].stop) for i in run.numbers}
    bins = {i: np.arange(*np.searchsorted(wanted, span)) for i, span in spans.items()}
    bins = {number: own for number, own in bins.items() if len(own)}
    solved = [_solved(model, i, nodes[i], wanted[own]) for i, own in bins.items()]

    kind = np.result_type(*(node.weights for node in solved))  # a run has one trace
    solved = [node._replace(weights=node.weights.astype(kind, copy=False)) for node in solved]

    hoist = by_rows and len(nodes) > 1 and len(wanted) >= len(model.frequencies)
    stages = stages_of(node_spectra, (solved[-1], setting, query), hoist)
    own, shared = stages.prepare(*leaves((solved[-1], setting)))
    if hoist and _bytes(own) * len(nodes) > _HOISTED:
        hoist, stages = False, stages_of(node_spectra, (solved[-1], setting, query), False)
        shared = leaves(setting)
    places = [pool.add(stages.prepare(*leaves((node, setting)))[0]) for node in solved]
    return Program(stages, pool.add(shared), np.array(places), list(bins.values()), hoist)


def _bytes(arrays: Sequence[Tensor]) -> int:
    (pool := Pool()).add(arrays)
    return pool.nbytes


def _solved(model: Model, number: int, node: Node, indices: np.ndarray) -> SolvedNode:
    """For those of its padded frequencies that have these `indices` in the model."""
    solution, own = model.solutions[number], indices - node.start
    gains = node.shares / node.window / np.sqrt(node.frames)
    hertz = np.interp(indices / model.padding, np.arange(len(model.frequencies)), model.frequencies)
    return SolvedNode(
        frequency=float(model.frequencies[model.centres[number]]),
        support=model.located.take(*solution.support),
        weights=solution.weights,
        direct=solution.direct.astype(complex, copy=False),
        frames=solution.frames.astype(np.int32),
        length=np.int32(node.frames),
        bins=np.c_[own, gains[own], node.shares[own], hertz],
    )


@dataclass(frozen=True)
class _Same:
    """A model as a key: it is equal only to itself."""

    model: Model = field(compare=False)
    identity: int


@lru_cache(1)
def _runs(key: _Same) -> list[Run]:
    return runs_of(key.model)


@lru_cache(2)
def _kept(key: _Same, *kind: Any) -> dict[int, tuple[Program, tuple[Tensor, ...]]]:
    """The hoisted programs of a model, by their first node, for the last kinds of query."""
    return {}


def runs_in(model: Model) -> list[Run]:
    """`runs_of`, which is kept for the last model."""
    return _runs(_Same(model, id(model)))


def add_spectra(
    result: np.ndarray,
    model: Model,
    run: Run,
    layout: Layout,
    wanted: np.ndarray,
    listener: Listener,
) -> None:
    """Add a run's share to `result` [F, L, M, C] or [F, N, 1, C]. `wanted` [F] must rise."""
    paired, sphere = isinstance(layout, Pairs), listener.sphere
    if paired and sphere:  # a sphere's points are a grid with their source
        for row in range(len(result[0])):
            one = slice(row, row + 1)
            add_spectra(result[:, one], model, run, Grid(*layout).take(one, one), wanted, listener)
        return
    points, (rows, columns) = len(sphere.points) if sphere else 1, shape_of(layout)
    sides = rows, len(layout.receivers) * points
    by_rows = rows_are_quicker(model, run, *sides, rows * columns * points)

    kept = {}
    if by_rows and len(wanted) >= len(model.frequencies):
        kind = paired, bool(sphere), len(wanted), tf.constant(0.0).device
        kept = _kept(_Same(model, id(model)), *kind)
    if not (ready := kept.get(run.numbers[0])):
        pool = Pool()
        ready = program_of(model, run, wanted, Query(layout, sphere), by_rows, pool), pool.vectors()
        if ready[0].hoisted:
            kept[run.numbers[0]] = ready
    program, vectors = ready

    if by_rows:
        width = min(columns, max(4 * ROWS_AT_ONCE // points, 1))
        height = ROWS_AT_ONCE // min(width * points, len(model.receivers))
    else:
        most = min(_VALUES // run.frames // points, PAIRS_AT_ONCE ** (2 - paired))
        width = min(columns, max(int(np.sqrt(most)), most // rows, 1))
        height = most // width
    for place in product(_slices(rows, height), _slices(columns, width)):
        part = layout.take(place[0]) if isinstance(layout, Pairs) else layout.take(*place)
        target = result[:, *place]
        step = max(_VALUES // (run.frames * target[0].size), 1)
        for some in (slice(x, x + step) for x in range(0, len(program.bins), step)):
            places = program.setting, program.nodes[some]
            shares = run_spectra(program.stages, vectors, *places, Query(part, sphere))
            shares = shares.reshape(-1, *target.shape[1:])
            for bins in program.bins[some]:
                target[bins[0] : bins[-1] + 1] += shares[: len(bins)]
                shares = shares[len(bins) :]


def _slices(count: int, most: int) -> list[slice]:
    """Even ones, of at most `most` items and at least one."""
    size = ceil(count / ceil(count / max(most, 1)))
    return [slice(start, start + size) for start in range(0, count, size)]


def channels_on(
    model: Model, layout: Layout, indices: np.ndarray, listener: Listener
) -> np.ndarray:
    """Ambisonics [F, L, M, C] or [F, N, 1, C] of typical devices, at these padded frequencies."""
    wanted, places = np.unique(indices, return_inverse=True)
    if shape_of(layout) == (1, 1) and not listener.sphere:
        layout = Pairs(*layout)  # whose graph has fewer branches at each node
    result = np.zeros((len(wanted), *shape_of(layout), listener.harmonics), complex)
    for run in runs_in(model):
        if np.any((wanted >= run.bins.start) & (wanted < run.bins.stop)):
            add_spectra(result, model, run, layout, wanted, listener)
    return result if np.array_equal(wanted, indices) else result[places]


def spectra_on(model: Model, layout: Layout, indices: np.ndarray) -> np.ndarray:
    """Transfer functions [F, L, M] or [F, N, 1] of typical devices, at these of the frequencies."""
    return channels_on(model, layout, model.padding * indices, MICROPHONE)[..., 0]


def timing_of(model: Model) -> Timing:
    """The timing of the responses that `model` can give, or the reason that it can give none."""
    if model.timing is None:
        raise KrrError(
            "The model was fitted on transfer functions, so it has no impulse responses. "
            "Fit it on impulse responses."
        )
    if model.bins is None:
        raise KrrError(
            "The model was fitted at chosen frequencies, but an impulse response needs every "
            "bin. Fit it without --frequencies; --max-frequency limits the band."
        )
    return model.timing


def band_window(model: Model) -> np.ndarray:
    """The gain [F'] that fades the responses' spectrum out where the padded frequencies end."""
    fade = band_edge(model.frequencies, model.padding)[0]
    return fade * fade[::-1] if model.frequencies[0] > 0 else fade


def passband_of(model: Model) -> Passband:
    timing, bins = timing_of(model), model.bins
    assert bins
    first, period = (np.int32(model.padding * x) for x in (bins.start, timing.length))
    gains, length, rate = band_window(model), np.int32(timing.length), float(timing.sample_rate)
    weights = weights_of(slice(int(first), first + len(gains)), int(period))
    return Passband(gains, first, period, length, rate, weights)
