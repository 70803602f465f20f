"""The covariances of a batch of subbands, factorised in parts that fit in memory.

In frame t the measurements are a direct path plus a field whose covariance is proportional to

    C_t = K + P_t + lambda_t I,

where K is the band's kernel, P_t an early frame's pattern of waves, or nothing, and lambda_t the
frame's noise over its sound. Frames with the same lambda and no pattern share one system.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, Pairs
from krr_tf.acoustics.groups import members
from krr_tf.kernels.channels import Both, with_channels
from krr_tf.kernels.early import Arrivals
from krr_tf.kernels.grouped import cells_of, grouped_of
from krr_tf.kernels.reciprocity import OneWay, Tabulated, gram_operator
from krr_tf.runtime import Tensor, graph, part_of, slices, squared_magnitude, take, tf
from krr_tf.solvers import choice, dense
from krr_tf.solvers.operators import Operator, TravellingWaves, in_single_precision
from krr_tf.solvers.primitives import batch_values
from krr_tf.solvers.skeleton import Skeleton, by_groups, skeleton, whole
from krr_tf.solvers.systems import FactorisationError, System

FEW = 64  # positions, which are not worth a skeleton; or twice as many, of the grouped kernel


class Prior(NamedTuple):
    """What is assumed at B frequencies."""

    kernel: Tabulated
    wavenumbers: np.ndarray  # [B], rising
    layout: Layout
    measured: np.ndarray  # [B, L, M], bool
    patterns: OneWay | None = None  # of the first E frames
    channels: Both = (None, None)

    @property
    def heard(self) -> Layout:
        """The layout as a kernel sees it."""
        return with_channels(self.layout, self.channels)

    def take(self, some: slice | np.ndarray) -> "Prior":
        k, measured, channels = part_of((self.wavenumbers, self.measured, self.channels), some)
        return self._replace(wavenumbers=k, measured=measured, channels=channels)


class Part(NamedTuple):
    """S systems."""

    method: str  # the solver's name
    system: System
    subbands: np.ndarray  # [S], their numbers
    frames: list[np.ndarray]  # the numbers of those that each serves
    regs: np.ndarray  # [S], lambda
    powers: np.ndarray  # [S], the mean of K + P_t at a measured pair
    patterned: bool  # whether each is one early frame
    sides: tuple[Skeleton, ...]  # on which weights may stand


def parts_of(
    prior: Prior,
    regs: Sequence[np.ndarray] | np.ndarray,
    width: int,
    single: bool,
    exact: bool = False,
) -> Iterator[Part]:
    """For frames with the lambdas `regs` [B][T], and for `width` more right-hand sides each.

    With `single`, lambda need only hold to 1%. With patterns, or if it is to be `exact` even far
    outside the regions, no position is left out of the skeletons.
    """
    (count, rows, columns), exact = prior.measured.shape, exact or prior.patterns is not None
    pairs, grouped = rows * columns, grouped_of(prior.kernel.kernel) is not None
    listed, fits = isinstance(prior.layout, Pairs), dense.fits_densely(rows, columns)
    few = [
        len(side) <= FEW * (1 + grouped) or (not listed and (fits or exact))
        for side in prior.layout
    ]
    each = [(x.order + 1) ** 2 if x else 1 for x in prior.channels]
    # The numbers that one system holds, and that its matrix is made from.
    diagonal = grouped and prior.measured.all()
    held = pairs if diagonal else pairs**2
    made = (rows**2 + columns**2) * (prior.kernel.waves if prior.kernel.beams else 16)
    made += sum(
        (x.centres.shape[1] * n) ** 2 for x, n in zip(prior.channels, each, strict=True) if x
    )
    for some in slices(count, batch_values() / (held + made) * (all(few) and (fits or diagonal))):
        own = prior.take(some)
        labels = cells_of(own.kernel.kernel, own.wavenumbers[0], Grid(*own.layout))
        least = min(map(np.min, regs[some])) if listed else 1.0
        sides = tuple(_side(own, i, few[i], labels, least) for i in (0, 1))
        plainly = listed or (exact and not (grouped and _in_cells(prior)))
        for part in _parts(own, regs[some], sides, labels, plainly, single, (width, held)):
            yield part._replace(subbands=part.subbands + some.start)


def _in_cells(prior: Prior) -> bool:
    """Whether its patterns, if any, keep to the cells of a grouped kernel."""
    return prior.patterns is None or isinstance(prior.patterns.kernel, Arrivals)


def _side(
    prior: Prior, index: int, few: bool, labels: Sequence[np.ndarray] | None, reg: float
) -> Skeleton:
    positions, k = prior.layout[index], prior.wavenumbers[0]
    if few or prior.channels[index]:
        return whole(len(positions))
    return by_groups(positions, k, labels[index]) if labels else skeleton(positions, k, reg)


def _parts(
    prior: Prior,
    regs: Sequence[np.ndarray] | np.ndarray,
    sides: tuple[Skeleton, ...],
    labels: Sequence[np.ndarray] | None,
    plainly: bool,
    single: bool,
    sizes: tuple[int, int],
) -> Iterator[Part]:
    """Of one batch. `sizes` are the width and the numbers that a system holds."""
    kernel, k, layout, measured, patterns, channels = prior
    early, pairs = len(patterns.kernel.powers) if patterns else 0, measured[0].size
    support = layout if isinstance(layout, Pairs) else layout.take(*(x.indices for x in sides))
    operator = gram_operator(kernel.kernel, k, with_channels(support, channels))
    least = np.array([x.min() for x in regs])

    def gram_of(single: bool) -> choice.Gram:
        return choice.gram_of(operator, None if plainly else sides, measured, regs, single)

    gram = gram_of(single and dense.single_will_do(pairs, least.min()))
    if patterns:
        yield from _patterned(
            prior, operator, gram, np.array([x[:early] for x in regs]), sides, labels
        )
    groups = [(i, early + own) for i, x in enumerate(regs) for own in members(x[early:])]
    groups.sort(key=lambda x: -len(x[1]))  # so that those in a part need little padding
    while groups:
        most = batch_values() // max(4 * pairs * (len(groups[0][1]) + sizes[0]), sizes[1])
        some, groups = groups[: max(most, 1)], groups[max(most, 1) :]
        owners, own = np.array([i for i, _ in some]), np.array([regs[i][x[0]] for i, x in some])
        found = choice.factorised(
            gram, owners, own, measured, single and dense.single_will_do(pairs, own.min())
        )
        if single and found.failed:
            gram, single = gram_of(False), False
            found = choice.factorised(gram, owners, own, measured, False)
        powers = np.full(len(own), kernel.power)
        yield _part(found, owners, [x for _, x in some], own, powers, False, sides)


def _part(
    found: choice.Factorised, owners: Tensor, frames: Tensor, regs: Tensor, *rest: Tensor
) -> Part:
    if found.failed:
        raise FactorisationError(regs.min())
    return Part(found.method, found.system, owners, frames, regs, *rest)


def _patterned(
    prior: Prior,
    operator: Operator,
    gram: choice.Gram,
    regs: np.ndarray,
    sides: tuple[Skeleton, ...],
    labels: Sequence[np.ndarray] | None,
) -> Iterator[Part]:
    """The early frames, with their lambdas `regs` [B, E]."""
    kernel, k, _, measured, patterns, _ = prior
    (block,), pairs = gram_operator(patterns, k, prior.heard).straight, measured[0].size
    assert isinstance(block, TravellingWaves)
    cells = labels if _in_cells(prior) else None
    size = np.prod([np.bincount(x).max() for x in cells]) if cells else pairs
    means, peaks = _powers(block)
    # In a dry room a pattern can outweigh the kernel thousands of times. Rounding must not move an
    # eigenvalue by a tenth of lambda.
    enough = np.finfo(np.float32).eps * np.sqrt(size) * (kernel.power + peaks) <= 0.1 * regs
    most = batch_values() / (pairs * size) / (4 if cells else 1)
    for rows, columns in product(slices(len(k), most / regs.shape[1]), slices(regs.shape[1], most)):
        owners, numbers = np.mgrid[rows, columns].reshape(2, -1)
        own, single = regs[owners, numbers], bool(enough[rows, columns].all())
        if cells:
            some = np.arange(len(k))[rows]
            waves = TravellingWaves(block.weights[columns], *take(block[1:], some))
            added = Operator((in_single_precision(waves) if single else waves,))
            found = choice.in_cells(take(operator, some), added, cells, own, measured[rows])
        else:
            added = Operator((TravellingWaves(take(block[0], numbers), *take(block[1:], owners)),))
            single &= dense.single_will_do(pairs, own.min())
            assert isinstance(gram, choice.Matrices)
            found = choice.with_added(gram, added, owners, own, measured, single)
        powers = kernel.power + means[owners, numbers]
        yield _part(found, owners, list(numbers[:, None]), own, powers, True, sides)


@graph
def _powers(patterns: TravellingWaves) -> tuple[Tensor, Tensor]:
    """The mean and the largest [B, E] that each has at a pair."""
    sources, receivers = map(squared_magnitude, patterns[1:3])
    powers = 0.5 * tf.einsum("bmq,eqd,bld->belm", receivers, patterns.weights, sources)
    return tf.reduce_mean(powers, (2, 3)), tf.reduce_max(powers, (2, 3))
