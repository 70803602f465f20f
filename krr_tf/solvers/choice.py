"""The form in which a kernel is quickest to solve with. docs/method.md says what each is for."""

from collections.abc import Iterable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.groups import members
from krr_tf.runtime import Tensor, device_graph, tf
from krr_tf.solvers import dense
from krr_tf.solvers.components import (
    Components,
    Truncated,
    components_of,
    diagonalised,
    matrix_on,
    on_strongest,
    power_of,
    twin_of,
)
from krr_tf.solvers.iterative import iterative
from krr_tf.solvers.operators import (
    Operator,
    gram_matrix,
    in_single_precision,
    is_real,
    is_separable,
    total,
)
from krr_tf.solvers.skeleton import Skeleton
from krr_tf.solvers.systems import System

SMALL = 600  # pairs, which are factorised in less time than it takes to find a better way
MOST_COMPONENTS = 8000  # of a real kernel. With gaps, three quarters of that take as long
_FAINT = 0.02  # of lambda: the power of a component whose measurement is as good as all noise
_FACTOR_VALUES = 6e7  # at most, in a Kronecker factor
_NEGLIGIBLE = 1e-3  # of the rest of K + lambda I, along one of the twin's fields
_MOST_FIELDS = 700  # of the twin; with more, another solver is quicker


class Matrices(NamedTuple):
    lower: Tensor  # [B, N, N], at least the lower triangles


class Product(NamedTuple):
    """One Kronecker product, as `diagonalised` takes it."""

    components: Components
    twin: tuple[Tensor, ...] | None


Gram = Matrices | Product | Truncated  # with all the work done that does not depend on lambda


def gram_of(
    operator: Operator,
    sides: tuple[Skeleton, ...] | None,
    measured: np.ndarray,
    regs: Iterable[np.ndarray],
    single: bool,
) -> Gram:
    """For the pairs `measured` [B, L, M], and the lambdas `regs` [B][T].

    The `operator` is on the skeletons `sides`, or without those is to be a dense matrix.
    Its matrices may be in `single` precision.
    """
    whole, pairs = measured.all(), measured[0].size
    one, lowest = max(map(np.ptp, regs)) == 0, np.array(list(map(np.min, regs)))
    fits = dense.fits_densely(*measured.shape[1:])
    plain = whole and is_separable(operator) and not operator.swapped
    if sides is None or (fits and not plain and (pairs <= SMALL or not whole)):
        return Matrices(_matrices(operator, single))
    components = components_of(operator, tuple(side[1:] for side in sides))
    if plain:
        return Product(components, None)
    if whole and is_separable(operator):
        twin = twin_of(operator, components, lowest)
        q = twin[2].numpy().max(0)
        fields = np.nonzero(np.outer(q, q) >= min(_NEGLIGIBLE, q[0] ** 2))
        if len(fields[0]) <= _MOST_FIELDS:
            return Product(components, (*twin, *fields))
    ratios = _ratios(components, np.arange(len(lowest)), lowest)
    if fits and one and np.sum(ratios > _FAINT) > pairs / 3:
        return Matrices(_matrices(operator, single))
    least, most = (_FAINT, MOST_COMPONENTS) if whole else (5 * _FAINT, 3 * MOST_COMPONENTS // 4)
    chosen = _strongest(operator, ratios, least, most)
    single = single and bool(whole) and not _too_many(ratios, chosen)
    return Truncated(
        operator, components, chosen, matrix_on(operator, components.maps, chosen, single)
    )


_matrices = device_graph(gram_matrix)


def _ratios(components: Components, owners: np.ndarray, regs: np.ndarray) -> np.ndarray:
    """[a, b]: the most that each component's power is of lambda, in any of these systems."""
    return np.max(power_of(components)[owners] / regs[:, None, None], 0)


def _strongest(
    operator: Operator, ratios: np.ndarray, least: float, most: int
) -> tuple[np.ndarray, ...]:
    """Those above `least`: at most `most` of a real kernel, and two thirds of that otherwise."""
    real, turned = is_real(operator), ratios.shape[0] < ratios.shape[1]
    columns = max(np.prod(block.sources.shape[1:]) for block in operator.straight) / len(ratios)
    side = int(np.sqrt(_FACTOR_VALUES / columns / (2 - real) / (1 + bool(operator.swapped))))
    ratios = ratios.T if turned else ratios
    ranked = np.sort(ratios[:, :side], axis=None)[::-1][: most if real else 2 * most // 3]
    chosen = ratios[:, :side] >= min(max(ranked[-1], least), ranked[0])
    return np.nonzero(chosen)[:: -1 if turned else 1]


def _too_many(ratios: np.ndarray, chosen: tuple[np.ndarray, ...]) -> bool:
    """Whether components that are not faint had to be left out."""
    return bool(np.sum(ratios > 5 * _FAINT) > np.sum(ratios[chosen] > 5 * _FAINT))


class Factorised(NamedTuple):
    method: str  # the solver's name
    system: System
    factor: Tensor | None  # of Cholesky, [S, n, n], if it has one

    @property
    def failed(self) -> bool:
        return self.factor is not None and bool(np.any(np.real(self.factor[:, 0, 0].numpy()) < 0))


@singledispatch
def factorised(
    gram: Any, owners: np.ndarray, regs: np.ndarray, measured: np.ndarray, single: bool
) -> Factorised:
    """K + `regs` [S] I at the frequencies numbered `owners` [S], on the pairs `measured`."""
    raise NotImplementedError(type(gram))


@factorised.register
def _(gram: Matrices, owners: Tensor, regs: Tensor, measured: Tensor, single: bool) -> Factorised:
    return with_added(gram, None, owners, regs, measured, single)


def with_added(
    gram: Matrices,
    added: Operator | None,
    owners: Tensor,
    regs: Tensor,
    measured: Tensor,
    single: bool,
) -> Factorised:
    """`factorised`, where each system has an `added` kernel of its own."""
    mask = measured[owners].reshape(len(owners), -1)
    system = _dense(gram.lower, added, owners, regs, mask, single)
    return Factorised("dense", system, system.factor)


def in_cells(
    kernel: Operator, added: Operator, labels: Sequence[np.ndarray], regs: Tensor, measured: Tensor
) -> Factorised:
    """At each of B frequencies, a Kronecker `kernel` plus each of E patterns, and `regs` [B E].

    Both are zero between the cells that the groups `labels` of each side make.
    """
    rows, columns = (dense.packed(members(x)) for x in labels)
    pairs = rows[:, :, None] * measured.shape[2] + columns[:, None, None]
    real = (rows[:, :, None] >= 0) & (columns[:, None, None] >= 0)
    pairs, real = (x.reshape(len(rows) * len(columns), -1) for x in (pairs * real, real))
    mask = (
        measured.reshape(len(measured), -1)[:, pairs].repeat(len(regs) // len(measured), 0) & real
    )
    sides = rows.clip(0), columns.clip(0)
    blocks = dense.factorised_cells(*kernel.straight, *added.straight, *sides, regs, mask)
    places = np.flatnonzero(real)[pairs[real].argsort()]
    return Factorised("cells", dense.Cells(blocks, pairs, places), blocks.factor)


@device_graph
def _dense(
    lower: Tensor, added: Operator | None, owners: Tensor, regs: Tensor, mask: Tensor, single: bool
) -> dense.Dense:
    own = tf.gather(lower, owners)
    if added is not None and not single:
        own = tf.cast(own, tf.complex128 if own.dtype.is_complex else tf.float64)
    own = in_single_precision(own) if single else own
    if added is not None:
        own = total([own, _matrices(added, own.dtype.real_dtype == tf.float32)])
    return dense.factorised(own, regs, mask)


@factorised.register
def _(gram: Product, owners: Tensor, regs: Tensor, measured: Tensor, single: bool) -> Factorised:
    return Factorised("separable", diagonalised(*gram, owners, regs), None)


@factorised.register
def _(gram: Truncated, owners: Tensor, regs: Tensor, measured: Tensor, single: bool) -> Factorised:
    ratios = _ratios(gram.components, owners, regs)
    own = np.flatnonzero(ratios[gram.chosen] >= min(_FAINT, ratios.max()))
    if measured.all() and not _too_many(ratios, gram.chosen):
        system = on_strongest(gram, own, owners, regs)
        return Factorised("wave-space", system, system.factor)
    iteration = iterative(gram, own, regs, measured[0])
    return Factorised("iterative", iteration, iteration.preconditioner.factor)
