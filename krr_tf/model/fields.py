"""A model's field at any positions: node by node, and within a node frame by frame."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from krr_tf.acoustics.free_field import direct_field, wavenumber_of
from krr_tf.acoustics.geometry import Grid, Layout, Pairs, all_pairs, offsets_of, shape_of, tiles
from krr_tf.errors import KrrError
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import field, field_at_pairs, field_by_columns, tabulated
from krr_tf.measurements.frames import from_frames
from krr_tf.measurements.spectra import band_edge
from krr_tf.model.record import Model, Timing
from krr_tf.runtime import overlapped
from krr_tf.solvers.skeleton import skeleton

FEW_PAIRS = 16  # at which the kernel's own values are computed at a time
PAIRS_AT_ONCE = 512  # of a path
_AT_ONCE = 16  # frames
_VALUES = 2**22  # of a node's frames at a time
_SMALL = 2**13  # measured pairs, up to which a few predicted ones cannot keep the cores busy


def nodes_over(model: Model, indices: np.ndarray) -> Iterator[tuple[int, Kernel, np.ndarray]]:
    """Each node that has a share in these frequencies, its tabulated kernel, and which they are."""
    band, table, order = None, None, np.argsort(indices, kind="stable")
    nodes = model.nodes
    ends = np.searchsorted(indices[order], [(node.start, node.stop) for node in nodes])
    for number in map(int, np.flatnonzero(ends[:, 0] < ends[:, 1])):
        if model.solutions[number].band != band:
            band = model.solutions[number].band
            table = tabulated(model.bands[band].kernel)
        yield number, table, order[slice(*ends[number])]


def wavenumber_at(model: Model, node: int) -> float:
    return wavenumber_of(model.frequencies[model.centres[node]], model.sound_speed)


def spectra_on(model: Model, layout: Layout, indices: np.ndarray) -> np.ndarray:
    """Transfer functions [F, L, M] or [F, N, 1] of typical devices, at these of the frequencies."""
    result, nodes = np.zeros((len(indices), *shape_of(layout)), complex), model.nodes

    def solved(job: tuple[Any, ...]) -> tuple[tuple[Any, ...], np.ndarray]:
        number, table, own, tile, part = job
        node, kept = nodes[number], model.solutions[number].frames
        spectra = from_frames(node, frames_on(model, number, table, part), kept)
        return (own, *tile), spectra[indices[own] - node.start]

    jobs = (
        (number, *share, *part)
        for number, *share in nodes_over(model, indices)
        for part in _parts(layout, _VALUES // nodes[number].frames)
    )
    few = isinstance(layout, Pairs) or result[:1].size <= FEW_PAIRS
    small = few and len(model.sources) * len(model.receivers) <= _SMALL
    for place, spectra in (overlapped if small else map)(solved, jobs):
        result[place] += spectra
    if model.settings.direct == "free-field":
        distances = np.linalg.norm(offsets_of(layout), axis=-1)
        delays = distances / model.sound_speed + (model.timing.latency if model.timing else 0)
        for values, frequency in zip(result, model.frequencies[indices], strict=True):
            values += np.exp(-2j * np.pi * frequency * delays) / (4 * np.pi * distances)
    return result


def _parts(layout: Layout, pairs: int) -> Iterable[tuple[tuple[slice, slice], Layout]]:
    if isinstance(layout, Grid):
        return ((x, layout.take(*x)) for x in tiles(layout, min(int(np.sqrt(pairs)) + 1, 512)))
    runs = (
        slice(start, start + PAIRS_AT_ONCE)
        for start in range(0, len(layout.sources), PAIRS_AT_ONCE)
    )
    return (((run, slice(None)), layout.take(run)) for run in runs)


def frames_on(model: Model, number: int, table: Kernel, layout: Layout) -> np.ndarray:
    """The frames [T, ...] of one node that hold sound, but for a free-field direct path."""
    solution, k = model.solutions[number], wavenumber_at(model, number)
    if isinstance(layout, Pairs) and len(layout.sources) > FEW_PAIRS:
        # Pairs come from a path, along which the field follows from a few of them.
        few = skeleton(np.hstack(layout), k)
        values = _reverberant(model, number, table, layout.take(few.indices))[..., 0]
        values = (values @ (few.basis @ few.lift).T)[..., None]
    else:
        values = _reverberant(model, number, table, layout)
    if model.settings.direct == "fitted":
        values += direct_field(k, offsets_of(layout), solution.gain, solution.quadrupole)
    return values


def _reverberant(model: Model, number: int, table: Kernel, layout: Layout) -> np.ndarray:
    solution, k = model.solutions[number], wavenumber_at(model, number)
    support, weights = model.located.take(*solution.support), solution.weights
    values = np.zeros((len(weights), *shape_of(layout)), complex)
    # The kernel's values cost a product for each pair and position of the support. Applying it
    # costs four for each frame and receiver.
    known = sum(weights.shape[1:])
    if values[0].size * known < 4 * (len(weights) - 1) * (len(layout.receivers) + known):
        pairs = layout if isinstance(layout, Pairs) else all_pairs(layout)
        flat = values.reshape(len(values), -1)
        for some in (slice(x, x + FEW_PAIRS) for x in range(0, flat.shape[1], FEW_PAIRS)):
            flat[:, some] = field_by_columns(table, k, Grid(*pairs.take(some)), support, weights)
    else:
        for some in (slice(x, x + _AT_ONCE) for x in range(0, len(weights), _AT_ONCE)):
            values[some] = _field(table, k, layout, support, weights[some])
    if model.early and number >= model.early.first:
        early = slice(len(model.early.frames))
        values[early] += _field(model.early.kernel, k, layout, support, weights[early])
    return values


def _field(
    kernel: Kernel, k: float, layout: Layout, support: Grid, weights: np.ndarray
) -> np.ndarray:
    if isinstance(layout, Grid):
        return field(kernel, k, layout, support, weights)
    return field_at_pairs(kernel, k, Grid(*layout), support, weights)[..., None]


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
    """The gain [F] that fades the responses' spectrum out where the model's frequencies end."""
    fade = band_edge(model.frequencies)[0]
    return fade * fade[::-1] if model.frequencies[0] > 0 else fade
