"""What the posterior says of each frame: its field, its variance, and its left-out errors."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Layout, Pairs
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.channels import channels_at, with_channels
from krr_tf.kernels.early import faded_share, with_powers
from krr_tf.kernels.reciprocity import field, waves_of
from krr_tf.posterior.direct import direct_mean
from krr_tf.posterior.folds import Place
from krr_tf.posterior.prior import Part, Prior, parts_of
from krr_tf.posterior.probes import Probes
from krr_tf.runtime import (
    Tensor,
    as_complex,
    device_graph,
    graph,
    in_steps,
    merged,
    slices,
    take,
    tf,
)
from krr_tf.solvers import gaussian
from krr_tf.solvers.components import reduce
from krr_tf.solvers.gaussian import Folds, LeftOut, Mean, Variance
from krr_tf.solvers.primitives import batch_values
from krr_tf.solvers.systems import System, inner, is_solution, used


class Estimate(NamedTuple):
    """In each frame, the field is the direct terms plus the kernel's field of `weights`."""

    direct: Tensor  # [T, 10], the coefficients of `direct.direct_terms`
    weights: Tensor  # [T, L', M'], on the support
    reverberant: Tensor  # [T, L, M], the measurements less the direct path
    converged: Tensor  # [T]


class Posterior(NamedTuple):
    """Of the T frames of one subband."""

    powers: Tensor  # [T], of each frame's kernel at a measured pair
    energy: Tensor  # [T], y* a
    reverberant: Tensor  # [T], the sum of squares that the direct path leaves
    estimate: Estimate | None
    left_out: tuple[LeftOut, ...]  # [T, G, n], for each of the folds
    variance: Variance | None  # [T, 3 + Z], the mean for each `Place`, and in each zone
    support: tuple[np.ndarray, ...] = ()  # the indices of the sources and receivers with weights
    method: str = ""  # the solver of the frames with the least lambda, which are the hardest


def posteriors(
    prior: Prior,
    directivity: float | None,
    regs: Sequence[np.ndarray],
    values: Sequence[np.ndarray],
    folds: tuple[Folds, ...] | None = None,
    probes: Probes | None = None,
) -> list[Posterior]:
    """Of each subband, from the `values` [T, L, M] of its frames and their lambdas `regs` [T].

    With `folds` they hold the left-out errors in place of the estimate, and with `probes` the
    variance too. `directivity` is the variance that `direct_mean` takes.
    """
    means, terms = direct_mean(
        prior.kernel.kernel, prior.wavenumbers, prior.heard, prior.measured, directivity
    )
    columns = probes and probe_columns(prior, probes)
    left = min(sum(x.pairs.size for x in folds or ()), prior.measured[0].size)
    found, width = defaultdict(list), max(left // 2, len(probes.draws) if probes else 1)
    # Frames share lambdas that are far apart, so theirs need not be exact.
    for part in parts_of(prior, regs, width, single=max(map(len, regs)) > 1):
        counts = np.array(list(map(len, part.frames)))
        given = np.concatenate(
            [values[i][x] for i, x in zip(part.subbands, part.frames, strict=True)]
        )
        spreads = None if folds else _spreads(part, prior.layout)
        known = part.subbands, part.regs, prior.measured[part.subbands], given, counts
        answers = _answers(part.system, means, terms, *known, folds, spreads)
        variance = probes and in_regions(prior, part, probes, columns)
        powers, variance = _mapped(lambda x, n=counts: x.repeat(n, 0), (part.powers, variance))
        whole = powers, *answers, variance
        for i, (subband, stop) in enumerate(zip(part.subbands, counts.cumsum(), strict=True)):
            own = _mapped(lambda x, some=slice(stop - counts[i], stop): x[some], whole)
            found[subband].append((part.regs[i], part.frames[i], own, part.method, part.sides))
    return [_joined(found.pop(i), prior.layout) for i in range(len(regs))]


def _mapped(function: Any, *records: Any) -> Any:
    return tf.nest.map_structure(lambda *x: None if x[0] is None else function(*x), *records)


def _joined(pieces: list[Any], layout: Layout) -> Posterior:
    _, frames, answers, methods, sides = zip(*sorted(pieces, key=lambda x: x[0]), strict=True)
    order = np.concatenate(frames).argsort()
    whole = _mapped(lambda *x: np.concatenate(x)[order], *answers)
    method = "pairs" if isinstance(layout, Pairs) else methods[0]
    return Posterior._make([*whole, tuple(side.indices for side in sides[0]), method])


def _spreads(part: Part, layout: Layout) -> Any:
    """What takes a field from the skeletons to all positions [P, n]; () if nothing need."""
    whole = all(np.array_equal(x.indices, range(len(x.basis))) for x in part.sides)
    if whole and not isinstance(layout, Pairs):
        return ()
    return type(layout)(*(side.basis @ side.lift for side in part.sides))


@graph
def _answers(
    system: System,
    means: Mean,
    terms: Tensor,
    owners: Tensor,
    regs: Tensor,
    measured: Tensor,
    frames: Tensor,
    counts: Tensor,
    folds: tuple[Folds, ...] | None,
    spreads: Any,
) -> tuple[Any, ...]:
    """The middle fields of a `Posterior`, for `frames` [F, L, M], `counts` [S] to a system."""
    places, sizes = tf.where(present := tf.sequence_mask(counts)), tf.shape(frames, tf.int64)

    def unpadded(x: Tensor) -> Tensor:
        return tf.gather(merged(x, 0), tf.where(merged(present, 0))[:, 0])

    values = tf.scatter_nd(
        places, frames, [tf.size(counts, tf.int64), tf.reduce_max(counts), sizes[1], sizes[2]]
    )
    given = gaussian.conditioned(system, take(means, owners), values)
    rest, dual = unpadded(given.rest), unpadded(given.dual)
    energies = inner(rest, dual), inner(rest, rest)
    if folds:
        found = gaussian.left_out(system, regs, measured, given, folds)
        each = (LeftOut(unpadded(x), take(y, places[:, 0])) for x, y in found)
        return *energies, None, tuple(each)
    weights = unpadded(used(system, given.dual))
    if isinstance(spreads, Pairs):
        sources, receivers, listed = *map(as_complex, spreads), weights

        def on_skeletons(some: slice) -> Tensor:
            return tf.matmul(sources, listed[some] * receivers, transpose_a=True)

        weights = in_steps(on_skeletons, tf.shape(listed)[0], 4, tf.complex128)
    elif spreads:
        weights = reduce([x[None] for x in spreads], weights[None])[0]
    direct = unpadded(given.amounts @ take(terms, owners))
    converged = tf.fill(sizes[:1], is_solution(system, given.rest, given.dual))
    return *energies, Estimate(direct, weights, rest, converged), ()


def probe_columns(prior: Prior, probes: Probes) -> tuple[Tensor, ...]:
    """The kernel's kappa [B, n] and k [B, n, L, M] for each of the n draws of the `probes`."""
    most = batch_values() / (min(len(probes.draws), 16) * prior.kernel.beams + 1e4)
    parts = [
        _columns_of(prior.kernel.kernel, prior.take(some), probes)
        for some in slices(len(prior.wavenumbers), most)
    ]
    return tuple(tf.concat(x, 0) for x in zip(*parts, strict=True))


def _columns_of(kernel: Kernel, prior: Prior, probes: Probes) -> tuple[Tensor, Tensor]:
    k, receivers = prior.wavenumbers, probes.polars.receivers
    scales = receivers.powers(k).mean(1, keepdims=True) ** -0.5 if receivers else 1.0
    grid = with_channels(probes.grid, channels_at(probes.grid, probes.polars, k, scales))
    return _columns(kernel, k, prior.heard, grid, probes.draws[None])


@device_graph
def _columns(
    kernel: Kernel, k: Tensor, layout: Layout, grid: Layout, draws: Tensor
) -> tuple[Tensor, Tensor]:
    waves = waves_of(kernel, k, grid)
    own = inner(draws, field(kernel, k, grid, waves, draws))
    return own, field(kernel, k, layout, waves, draws)


def in_regions(prior: Prior, part: Part, probes: Probes, columns: Any) -> Variance:
    """[S, 3 + Z], the mean for each `Place` and each zone, from the kernel's `probe_columns`."""
    own, columns = take(columns, part.subbands)
    if part.patterned and (patterns := prior.patterns):
        k, powers = prior.wavenumbers[part.subbands], patterns.kernel.powers[np.hstack(part.frames)]
        more = [
            _columns_of(
                with_powers(patterns, powers[some]), prior.take(part.subbands[some]), probes
            )
            for some in slices(len(k), batch_values() / (32 * powers[0].size))
        ]
        more = [tf.concat(x, 0) for x in zip(*more, strict=True)]
        # A pattern fades away from the measured sources, but the sound there does not.
        faded = (
            faded_share(patterns, k, probes.grid.sources) @ np.sum(np.abs(probes.draws) ** 2, 2).T
        )
        own += more[0] + faded * (part.powers[:, None] - prior.kernel.power)
        columns += more[1]
    kinds = probes.kinds[:, None] == np.arange(max(len(Place), probes.kinds.max() + 1))
    found = variance_of(part.system, part.regs, own, columns)
    return Variance(*(x @ (kinds / kinds.sum(0).clip(1)) for x in found))


variance_of = graph(gaussian.variance)
