"""A model made ready for the prediction graph, and that graph run in pieces that fit in memory."""

from collections.abc import Iterator, Sequence
from itertools import groupby, product
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, Pairs, shape_of
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.channels import channels_at, derivatives
from krr_tf.kernels.reciprocity import Ordered, Tabulated, tabulated
from krr_tf.kernels.specular import RingWaves
from krr_tf.model.graph import Query, Route, Setting, Solved, subband_spectra, worked_out
from krr_tf.model.record import Model
from krr_tf.runtime import Tensor, choose_device, is_data, slices, tf
from krr_tf.solvers.primitives import batch_values
from krr_tf.spatial.listener import MICROPHONE, Listener

ROWS_AT_ONCE = 64  # of the kernel: more would leave the cache
PAIRS_AT_ONCE = 512  # or positions of each side, to which the kernel is applied
_ELEMENTWISE = 40  # products within a matrix product, in the time that one lag takes
_VALUES = 2**22  # of weights in a run
_KEPT = 2**29  # bytes, that may be kept of a model for one kind of prediction


class Run(NamedTuple):
    """Neighbouring subbands with one kernel."""

    setting: Setting
    solved: Solved
    sizes: Tabulated
    places: list[slice]  # for each subband, of its bins among those that are wanted
    top: float  # the highest wavenumber

    @property
    def bins(self) -> slice:
        return slice(self.places[0].start, self.places[-1].stop)


def prepare(model: Model, wanted: np.ndarray) -> Iterator[Run]:
    """For the padded frequencies with the rising indices `wanted`.

    Where all are wanted and the result is not too large, what no query changes is worked out, and
    the model keeps it.
    """
    key, whole = (len(wanted), choose_device()), len(wanted) >= len(model.frequencies)
    if whole and key in model.prepared:
        yield from model.prepared[key]
        return
    first, solutions = model.early.first if model.early else np.inf, model.solutions
    ends = np.searchsorted(wanted, [(x.start, x.stop) for x in model.subbands])
    numbers: list[int] = np.flatnonzero(ends[:, 0] < ends[:, 1]).tolist()
    sizes = np.cumsum([solution.weights.size for solution in solutions])
    # Bands whose kernel has nothing to learn have the same one.
    names = [i if tf.nest.flatten(x.kernel) else repr(x.kernel) for i, x in enumerate(model.bands)]
    used = {names[solutions[i].band]: model.bands[solutions[i].band].kernel for i in numbers}
    kernels = {name: tabulated(kernel) for name, kernel in used.items()}

    waves = sum(
        kernels[names[solutions[i].band]].waves * sum(solutions[i].weights.shape[1:])
        for i in numbers
    )
    amounts = sum(
        model.early.kernel.kernel.powers.size for i in numbers if model.early and i >= first
    )
    keep = whole and 16 * (sizes[-1] + amounts) + 8 * waves < _KEPT
    runs, latency = [], float(model.timing.latency) if model.timing else 0.0
    grid, (polar, _) = model.solved_on
    turned = (derivatives(grid.sources, polar.order), polar.axes) if polar and polar.order else None
    for (name, patterned, _), group in groupby(
        numbers, lambda i: (names[solutions[i].band], i >= first, sizes[i] // _VALUES)
    ):
        early, own = model.early.kernel if model.early and patterned else None, list(group)
        setting = Setting(
            kernels[name].kernel,
            early,
            model.settings.direct,
            float(model.sound_speed),
            latency,
            turned,
        )
        places = [slice(*ends[i]) for i in own]
        solved = _solved(model, own, [wanted[x] for x in places])
        top = solved.wavenumbers[-1]
        setting, solved = tf.nest.map_structure(
            lambda x: tf.constant(np.asarray(x)) if is_data(x) else x, (setting, solved)
        )
        run = Run(
            setting, worked_out(setting, solved) if keep else solved, kernels[name], places, top
        )
        runs += [run] if keep else []
        yield run
    if keep:
        model.prepared[key] = runs


def _solved(model: Model, numbers: list[int], bins: list[np.ndarray]) -> Solved:
    """Of these subbands, at the padded frequencies that have the indices `bins` for each."""
    solutions, subbands = [model.solutions[i] for i in numbers], model.subbands
    subbands, hertz, tables = [subbands[i] for i in numbers], model.padded_frequencies, []
    for subband, indices in zip(subbands, bins, strict=True):
        own = indices - subband.start
        tables.append(np.c_[own, subband.gains[own], subband.shares[own], hertz[indices]])
    weights = _stacked([x.weights for x in solutions])
    support = (_stacked([x.support[i] for x in solutions]) for i in (0, 1))
    (grid, polars), k = model.solved_on, model.wavenumbers_at(numbers)
    return Solved(
        wavenumbers=k,
        support=grid.take(*support),
        weights=np.concatenate([weights.real, weights.imag], 1),
        direct=_stacked([x.direct for x in solutions]).astype(complex),
        frames=_stacked([x.frames for x in solutions]).astype(np.int32),
        lengths=np.array([x.frames for x in subbands], np.int32),
        bins=_stacked(tables),
        channels=channels_at(grid, polars, k, model.scales_at(numbers)),
        gains=polars.sources and polars.sources.gains_at(k),
    )


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Padded with zeros to one shape."""
    shape, kinds = np.max([x.shape for x in arrays], 0), {x.dtype for x in arrays}
    whole = np.zeros((len(arrays), *shape), np.result_type(*kinds))
    for row, array in zip(whole, arrays, strict=True):
        row[*map(slice, array.shape)] = array
    return whole


def quickest_route(
    run: Run, sources: int, receivers: int, pairs: int, forward: bool = False
) -> Route:
    """By the products that each needs. Those of small matrices take about twice as long.

    Sources can be taken one by one on a grid that a kernel of standing waves reads `forward`.
    """
    (_, parts, rows, columns), (*_, waves, beams) = run.solved.weights.shape, run.sizes
    size, waves = rows * columns, waves if beams else 1
    departures, lags = beams * sources * rows, _ELEMENTWISE * waves * columns
    each = waves * (size + pairs) + beams * (columns + receivers)
    costs = {
        Route.ROWS: pairs * size * (waves + parts) + departures + forward * receivers * lags,
        Route.WAVES: 2 * parts * (each if beams else size * receivers + rows * pairs),
    }
    if forward:
        arrivals = parts * waves * (sources * size + pairs)
        costs[Route.SOURCES] = arrivals + departures + sources * rows * lags
    return min(costs, key=costs.__getitem__)


def _is_forward(kernel: Kernel, layout: Layout) -> bool:
    if not (isinstance(kernel, Ordered) and isinstance(kernel.kernel, RingWaves)):
        return False
    sources, receivers = (x[:, :3] @ np.asarray(kernel.line) for x in layout)
    return isinstance(layout, Grid) and bool(sources.max() <= receivers.min())


def subbands_at_once(run: Run, sources: Any, receivers: Any, pairs: Any, route: Route) -> Tensor:
    """For so many points, which may be tensors, by the numbers that one subband then holds."""
    (_, parts, rows, columns), (*_, waves, beams) = run.solved.weights.shape, run.sizes
    each = max(waves, 16) if route is Route.ROWS and beams else 16
    lags = (sources * rows + receivers * columns) * each
    field = {
        Route.ROWS: pairs * rows * columns,
        Route.SOURCES: 4 * sources * rows * columns * waves,
        Route.WAVES: 32 * (beams + receivers * waves) + parts * receivers * rows,
    }[route]
    frames = (
        pairs * (parts + 2 * run.solved.bins.shape[1] + waves // 32) + (sources + receivers) * waves
    )
    return batch_values() // (lags + field + frames) + 1


def add_spectra(result: np.ndarray, run: Run, layout: Layout, listener: Listener) -> None:
    """Add a run's share to `result` [F, L, M, C] or [F, N, 1, C], which is at `run.bins`."""
    paired = isinstance(layout, Pairs)
    if paired and listener.order:  # the channels are a grid with their source
        for one in slices(len(result[0]), 1):
            add_spectra(result[:, one], run, Grid(*layout).take(one, one), listener)
        return
    points, (rows, columns) = listener.harmonics, shape_of(layout)
    sizes = rows, len(layout.receivers) * points
    route = quickest_route(
        run, *sizes, rows * columns * points, _is_forward(run.setting.kernel, layout)
    )
    if route is Route.SOURCES:
        width, height = max(4 * PAIRS_AT_ONCE // points, 1), 1
    elif route is Route.ROWS:
        width = min(columns, max(4 * ROWS_AT_ONCE // points, 1))
        height = 4 * ROWS_AT_ONCE // (width * points)
    else:
        most = min(
            batch_values() // run.solved.weights.shape[1] // points, PAIRS_AT_ONCE ** (2 - paired)
        )
        width = min(columns, max(int(np.sqrt(most)), most // rows, 1))
        height = most // width
    for place in product(slices(rows, height), slices(columns, width)):
        part = layout.take(place[0]) if isinstance(layout, Pairs) else layout.take(*place)
        target, sizes = result[:, *place], (len(part.sources), len(part.receivers) * points)
        step = subbands_at_once(run, *sizes, target[0, ..., 0].size * points, route)
        for some in slices(len(run.places), step):
            ends = np.int32(some.start), np.int32(some.stop)
            query = Query(part, listener.order, listener.distant, route)
            shares = subband_spectra(run.setting, run.solved, *ends, query)
            for bins, share in zip(run.places[some], shares, strict=True):
                own = target[bins.start - run.bins.start : bins.stop - run.bins.start]
                own += share[: len(own)].reshape(own.shape)


def channels_on(
    model: Model, layout: Layout, indices: np.ndarray, listener: Listener
) -> np.ndarray:
    """Ambisonics [F, L, M, C] or [F, N, 1, C] of typical devices, at these padded frequencies."""
    wanted, places = np.unique(indices, return_inverse=True)
    if shape_of(layout) == (1, 1) and not listener.order:
        layout = Pairs(*layout)  # whose graph has no branches
    result = np.zeros((len(wanted), *shape_of(layout), listener.harmonics), complex)
    for run in prepare(model, wanted):
        add_spectra(result[run.bins], run, layout, listener)
    return result if np.array_equal(wanted, indices) else result[places]


def spectra_on(model: Model, layout: Layout, indices: np.ndarray) -> np.ndarray:
    """Transfer functions [F, L, M] or [F, N, 1] of typical devices, at these of the frequencies."""
    return channels_on(model, layout, model.padding * indices, MICROPHONE)[..., 0]
