"""Run the prediction graph over a model's nodes, in pieces that fit in memory."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from krr_tf import machine
from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.acoustics.geometry import Grid, Layout, Pairs, shape_of, tiles
from krr_tf.errors import KrrError
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import tabulated
from krr_tf.measurements.frames import Node
from krr_tf.measurements.spectra import band_edge
from krr_tf.model.graph import FEW_PAIRS, Passband, Setting, Shortcut, SolvedNode, node_spectra
from krr_tf.model.record import Model, Timing
from krr_tf.runtime import side_by_side
from krr_tf.solvers.skeleton import skeleton

PAIRS_AT_ONCE = 512  # of a path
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


def setting_of(model: Model, number: int, kernel: Kernel) -> Setting:
    """Of one node, whose band has this tabulated `kernel`."""
    early = model.early.kernel if model.early and number >= model.early.first else None
    latency = float(model.timing.latency) if model.timing else 0.0
    return Setting(kernel, early, model.settings.direct, float(model.sound_speed), latency)


def solved_node(model: Model, number: int, node: Node, indices: np.ndarray) -> SolvedNode:
    """For those of its frequencies that have these `indices` in the model."""
    solution, own = model.solutions[number], indices - node.start
    gains = node.shares / node.window / np.sqrt(node.frames)
    return SolvedNode(
        frequency=float(model.frequencies[node.centre]),
        support=model.located.take(*solution.support),
        weights=solution.weights.astype(complex, copy=False),
        direct=solution.direct,
        times=solution.frames / node.frames,
        bins=np.c_[own, gains[own], node.shares[own], model.frequencies[indices]],
    )


def spectra_on(model: Model, layout: Layout, indices: np.ndarray) -> np.ndarray:
    """Transfer functions [F, L, M] or [F, N, 1] of typical devices, at these of the frequencies."""
    result, nodes = np.zeros((len(indices), *shape_of(layout)), complex), model.nodes

    def share(job: tuple[Any, ...]) -> tuple[tuple[Any, ...], np.ndarray]:
        number, kernel, own, tile, part = job
        node = solved_node(model, number, nodes[number], indices[own])
        shortcut = _shortcut(part, wavenumber_at(model, number))
        return (own, *tile), node_spectra(setting_of(model, number, kernel), node, part, shortcut)

    jobs = (
        (number, *wanted, *part)
        for number, *wanted in nodes_over(model, indices)
        for part in _parts(layout, _VALUES // nodes[number].frames)
    )
    few = isinstance(layout, Pairs) or result[:1].size <= FEW_PAIRS
    # For small calls, one thread prepares its own while another's runs.
    with side_by_side(min(machine.cores(), 3) + 1) as each:
        small = few and len(model.sources) * len(model.receivers) <= _SMALL
        for place, spectra in (each if small else map)(share, jobs):
            result[place] += spectra
    return result


def _shortcut(layout: Layout, wavenumber: float) -> Shortcut | None:
    """Many pairs come from a path, along which the field follows from a few of them."""
    if isinstance(layout, Grid) or len(layout.sources) <= FEW_PAIRS:
        return None
    indices, basis, lift = skeleton(np.hstack(layout), wavenumber)
    return Shortcut(layout.take(indices), (basis @ lift).T)


def _parts(layout: Layout, pairs: int) -> Iterable[tuple[tuple[slice, slice], Layout]]:
    if isinstance(layout, Grid):
        return ((x, layout.take(*x)) for x in tiles(layout, min(int(np.sqrt(pairs)) + 1, 512)))
    runs = (
        slice(start, start + PAIRS_AT_ONCE)
        for start in range(0, len(layout.sources), PAIRS_AT_ONCE)
    )
    return (((run, slice(None)), layout.take(run)) for run in runs)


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


def passband_of(model: Model) -> Passband:
    timing, bins = timing_of(model), model.bins
    assert bins
    return Passband(
        band_window(model), np.int32(bins.start), np.int32(timing.length), float(timing.sample_rate)
    )
