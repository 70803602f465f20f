"""The eigenvectors of a kernel's two marginals, whose products are its modes on a grid.

A lone Kronecker product is diagonal in them. Any other kernel is not, but has most of its power in
a few thousand of them, on which it can be factorised however many pairs there are.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from krr_tf.runtime import Tensor, graph, tf
from krr_tf.solvers.fortran import cholesky, product
from krr_tf.solvers.lapack import solve_rows
from krr_tf.solvers.operators import (
    Factors,
    Operator,
    is_real,
    is_separable,
    marginals,
    projected,
    projected_factors,
)
from krr_tf.solvers.skeleton import Skeleton, expand, reduce, weights_on
from krr_tf.solvers.systems import Factorisation, FactorisationError, Solved

MOST_MODES = 8000
_FAINT = 0.02  # of lambda: the power of a mode whose measurement is as good as all noise
_FACTOR_VALUES = 6e7  # at most, in a Kronecker factor
_STRIP = 24  # modes of the longer side at a time

Indices = tuple[np.ndarray, ...]  # [n] of source modes and [n] of receiver modes
Between = Callable[[list[slice], list[slice]], tuple[Factors, ...]]  # from left and right ranges


class Modes(NamedTuple):
    """A kernel on a grid, in its modes."""

    operator: Operator  # on coordinates [n_s, n_r]
    sides: tuple[Skeleton, Skeleton]  # whose bases are each side's modes
    power: np.ndarray  # [n_s, n_r], of each mode, falling along both axes


def modes_of(operator: Operator, sides: tuple[Skeleton, Skeleton]) -> Modes:
    """For the `operator` on the skeletons `sides`."""
    operator, vectors, power = _diagonalised(operator, (sides[0].lift, sides[1].lift))
    return Modes(operator, (sides[0].turned(vectors[0]), sides[1].turned(vectors[1])), power)


def share_strong(modes: Modes, reg: float) -> float:
    """The modes that are not faint, over the pairs of the grid."""
    pairs = len(modes.sides[0].basis) * len(modes.sides[1].basis)
    return np.sum(modes.power > _FAINT * reg) / pairs


def factoriser(modes: Modes) -> Callable[[float], Factorisation | None]:
    """For a whole grid at any lambda: the estimate from all but the faint modes.

    That is None if they are too many. The kernel on the most modes so far is held, as those of a
    larger lambda are among them.
    """
    operator, _, power = modes
    held, matrix = np.zeros(0, int), np.zeros((0, 0))

    def factorise(reg: float) -> Factorisation | None:
        nonlocal held, matrix
        chosen, left_out = strongest(operator, power, _FAINT * reg, MOST_MODES)
        if left_out > 5 * _FAINT * reg:
            return None
        numbers = np.ravel_multi_index(chosen, power.shape)
        if len(numbers) > len(held):
            held, matrix = numbers, kernel_on(operator, power.shape, chosen)
        own = np.flatnonzero(np.isin(held, numbers))
        return _factorised(modes, chosen, matrix[np.ix_(own, own)], reg)

    return factorise


def _factorised(modes: Modes, chosen: Indices, factor: np.ndarray, reg: float) -> Factorisation:
    """From the kernel on the `chosen` modes, which is overwritten by its `factor`."""
    (_, sides, power), (rows, columns) = modes, chosen
    add_and_factorise(factor, reg, reg)

    def solve(values: np.ndarray) -> Solved:
        strong = reduce(sides, values)[:, rows, columns]
        solved = solve_rows(factor, strong)
        seen, x = np.zeros((2, len(values), *power.shape), solved.dtype)
        seen[:, rows, columns], x[:, rows, columns] = strong, solved
        used = expand(sides, x)
        return Solved(
            used + (values - expand(sides, seen)) / reg, lambda: weights_on(sides, x), used=used
        )

    return Factorisation("wave-space", solve)


@graph
def _diagonalised(
    operator: Operator, lifts: tuple[Tensor, Tensor]
) -> tuple[Operator, Tensor, Tensor]:
    """The lifted operator in its modes, each side's modes [n, n], and their powers [n_s, n_r]."""
    sides = marginals(operator)
    if not is_separable(operator):  # standing waves stay real only in real modes
        sides = tf.math.real(sides[0]), tf.math.real(sides[1])
    spectra, modes, maps = [], [], []
    for lift, side in zip(lifts, sides, strict=True):
        lift = tf.cast(lift, side.dtype)
        spectrum, vectors = tf.linalg.eigh(tf.matmul(lift @ side, lift, adjoint_b=True))
        spectra.append(tf.maximum(tf.math.real(spectrum), 0)[::-1])
        modes.append(vectors[:, ::-1])
        maps.append(tf.matmul(modes[-1], lift, adjoint_a=True))
    power = spectra[0][:, None] * spectra[1] / tf.math.real(sides[0][0, 0])
    return projected(operator, maps, maps), tuple(modes), power


def strongest(
    operator: Operator, power: np.ndarray, least: float, most: int
) -> tuple[Indices, float]:
    """The modes whose falling `power` is above `least`, and the largest power that is left out.

    They are at most `most` of a real kernel, and two thirds of that of a complex one.
    """
    real = is_real(operator)
    columns = max(block.sources.size for block in operator.straight) / len(power)
    side = int(np.sqrt(_FACTOR_VALUES / columns / (2 - real) / (1 + bool(operator.swapped))))
    turned = power.shape[0] < power.shape[1]
    table = power.T if turned else power
    ranked = np.sort(table[:, :side], axis=None)[::-1][: most if real else 2 * most // 3]
    chosen = table >= min(max(ranked[-1], least), ranked[0])
    chosen[:, side:] = False
    return np.nonzero(chosen)[:: -1 if turned else 1], float(table[~chosen].max(initial=0))


def kernel_on(operator: Operator, shape: tuple[int, ...], chosen: Indices) -> np.ndarray:
    """The lower triangle of an operator on `shape` modes, at the `strongest`."""

    def between(*ranges: list[slice]) -> tuple[Factors, ...]:
        maps = (tuple(np.eye(n)[x] for n, x in zip(shape, own, strict=True)) for own in ranges)
        return projected_factors(operator, *maps)

    return lower_matrix(between, chosen)


def lower_matrix(between: Between, chosen: Indices) -> np.ndarray:
    """In strips, since the factors on all modes would be far larger than the matrix."""
    major = next(x for x in chosen if (np.diff(x) >= 0).all())
    edges, matrix = np.searchsorted(major, range(0, major[-1] + _STRIP + 1, _STRIP)), np.zeros(0)
    for start, stop in pairwise(edges):
        left, right = ([x[some] for x in chosen] for some in (slice(start, stop), slice(stop)))
        terms = between(*([slice(x.min(), x.max() + 1) for x in own] for own in (left, right)))
        if not start:
            matrix = np.zeros((len(major),) * 2, terms[0].first.dtype)
        rows = [(x - x.min())[:, None] for x in left]
        for (first, second, _), (a, b) in zip(terms, (rows, rows[::-1]), strict=False):
            block = product(*(x.reshape(-1, x.shape[2]) for x in (first, second)))
            block = block.reshape(first.shape[:2] + second.shape[:2])
            matrix[start:stop, :stop] += block[a, right[0], b, right[1]]
    return matrix


def add_and_factorise(matrix: np.ndarray, shift: float, reg: float) -> None:
    np.einsum("ii->i", matrix)[:] += shift
    if not cholesky(matrix):
        raise FactorisationError(reg)
