"""A kernel on a grid in its *components*: products of the eigenvectors of its two marginals.

A lone Kronecker product is diagonal in them. Its twin takes weights W to Q W' conj(Q), with Q the
correlation between sources and receivers. Between regions that are apart, Q = U diag(q) V* has a
low rank. On the fields U X V' the twin is then X -> q X' q, and Woodbury's identity adds it.

Any other kernel has most of its power in a few thousand components, on which it can be factorised
however many pairs there are.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from krr_tf.runtime import Tensor, by_parts, device_graph, merged, take, tf
from krr_tf.solvers.dense import solve_rows
from krr_tf.solvers.operators import (
    Operator,
    in_single_precision,
    is_real,
    is_separable,
    marginals,
    matrix,
    projected,
    wave_lags,
)
from krr_tf.solvers.primitives import cholesky, eigh, large_product
from krr_tf.solvers.systems import inverse_rows, inverse_times, solved_units, used

_STRIP = 24  # components of the longer side at a time


class Components(NamedTuple):
    """Each field has one entry for the sources and one for the receivers."""

    bases: tuple[Tensor, ...]  # [B, P, n], orthonormal on all positions
    maps: tuple[Tensor, ...]  # [B, n, n], from the skeleton to those
    spectra: tuple[Tensor, ...]  # [B, n], falling. A component has the product of its two


@device_graph
def components_of(operator: Operator, sides: Sequence[tuple[Tensor, Tensor]]) -> Components:
    """Of the `operator` on two skeletons, each given by its basis and its lift."""
    both, found = marginals(operator), []
    if not is_separable(operator):  # standing waves stay real only in real components
        both = tf.math.real(both[0]), tf.math.real(both[1])
    for side, marginal in zip(sides, both, strict=True):
        basis, lift = (tf.cast(x, marginal.dtype) for x in side)
        spectrum, vectors = eigh(tf.matmul(lift @ marginal, lift, adjoint_b=True))
        spectrum /= tf.sqrt(tf.math.real(both[0][:, :1, 0]))
        found.append((basis @ vectors, tf.matmul(vectors, lift, adjoint_a=True), spectrum))
    return Components(*zip(*found, strict=True))


def reduce(bases: Sequence[Tensor], values: Tensor) -> Tensor:
    """The coordinates [S, R, a, b] of `values` [S, R, L, M] in `bases` [S, L, a] and [S, M, b]."""
    return expand([tf.linalg.adjoint(x) for x in bases], values)


def expand(bases: Sequence[Tensor], x: Tensor) -> Tensor:
    """The values [S, R, L, M] that have these coordinates."""

    def linear(x: Tensor) -> Tensor:
        return tf.matmul(bases[0][:, None] @ x, bases[1][:, None], transpose_b=True)

    return by_parts(linear, x, 1) if is_real(bases) else linear(x)


class Twin(NamedTuple):
    """Less G B inv(C) B* G, for the gains G. B's columns are u[:, a] x v[:, b]."""

    vectors: tuple[Tensor, ...]  # u and v, [S, n, r]
    indices: Tensor  # [J], of (a, b) among r x r
    inverse: Tensor  # [S, J, J], of C


class Strongest(NamedTuple):
    """Plus `scale` times the inverse of a matrix on some components."""

    indices: Tensor  # [n], flat
    factor: Tensor  # [S, n, n], its Cholesky factor
    scale: Tensor  # [S]


class Spectral(NamedTuple):
    """inv(C) is 1 / lambda outside the bases, and within them `gains` with a correction."""

    bases: tuple[Tensor, ...]
    reg: Tensor  # [S]
    gains: Tensor  # [S, a, b]
    correction: Twin | Strongest | None

    @property
    def factor(self) -> Tensor | None:
        return self.correction.factor if isinstance(self.correction, Strongest) else None


def _at(x: Tensor, indices: Tensor) -> Tensor:
    return tf.gather(merged(x, 2), indices, axis=2)


def _placed(values: Tensor, indices: Tensor, like: Tensor) -> Tensor:
    """The inverse of `_at`, with zeros elsewhere."""
    size = tf.shape(like)[2] * tf.shape(like)[3]
    whole = tf.math.unsorted_segment_sum(tf.transpose(values, [2, 0, 1]), indices, size)
    return tf.reshape(tf.transpose(whole, [1, 2, 0]), tf.shape(like))


@inverse_times.register
def _(system: Spectral, values: Tensor) -> Tensor:
    bases, reg, gains, correction = system
    outside, gains = (tf.cast(x, values.dtype)[:, None] for x in (1 / reg[:, None, None], gains))
    x = seen = reduce(bases, values)
    if isinstance(correction, Twin):
        shown = reduce(correction.vectors, gains * seen)
        amounts = tf.matmul(_at(shown, correction.indices), correction.inverse, transpose_b=True)
        x -= expand(correction.vectors, _placed(amounts, correction.indices, shown))
    x = gains * x - outside * seen
    if isinstance(correction, Strongest):
        solved = solve_rows(correction.factor, _at(seen, correction.indices))
        solved *= tf.cast(correction.scale, values.dtype)[:, None, None]
        x += _placed(solved, correction.indices, seen)
    return outside * values + expand(bases, x)


@inverse_rows.register
def _(system: Spectral, pairs: Tensor, measured: Tensor) -> Tensor:
    bases, regs, gains, correction = system
    few = partial(solved_units, system, pairs, measured)

    def many() -> Tensor:
        (u, v), width = bases, tf.shape(measured)[2]
        within = tf.cast(gains - 1 / regs[:, None, None], u.dtype)
        sources = tf.gather(wave_lags(u, u) @ within[:, None], pairs // width, axis=1)
        sources *= tf.gather(v, pairs % width, axis=1)[:, :, None]
        rows = tf.matmul(merged(sources, 1), v, adjoint_b=True)
        rows = tf.reshape(rows, [tf.size(regs), tf.size(pairs), tf.size(measured[0])])
        system, row = tf.meshgrid(tf.range(tf.size(regs)), tf.range(tf.size(pairs)), indexing="ij")
        diagonal = tf.stack([system, row, tf.gather(pairs, row)], -1)
        rows = tf.tensor_scatter_nd_add(
            rows, diagonal, tf.gather(tf.cast(1 / regs, u.dtype), system)
        )
        if not isinstance(correction, Twin):
            return rows
        (u, v), indices, inverse = correction
        rank = tf.shape(u, indices.dtype)[2]
        u, v = (tf.linalg.matrix_transpose(x) for x in (u, v))
        u, v = tf.gather(u, indices // rank, axis=1), tf.gather(v, indices % rank, axis=1)
        fields = tf.cast(gains, u.dtype)[:, None] * u[..., None] * v[:, :, None]
        fields = merged(expand(bases, fields), 2)
        amounts = tf.matmul(tf.gather(fields, pairs, axis=2), inverse, transpose_a=True)
        return rows - amounts @ tf.math.conj(fields)

    if isinstance(correction, Twin):
        return tf.cond(2 * tf.size(pairs) > tf.size(measured[0]), many, few)
    return few() if correction else many()


@used.register
def _(system: Spectral, duals: Tensor) -> Tensor:
    if not isinstance(system.correction, Strongest):
        return duals
    seen, indices = reduce(system.bases, duals), system.correction.indices
    return expand(system.bases, _placed(_at(seen, indices), indices, seen))


@device_graph
def twin_of(operator: Operator, components: Components, regs: Tensor) -> tuple[Tensor, ...]:
    """U, V and q [B, r], scaled so that q holds the canonical correlations at these lambdas."""
    (_, maps, (a, b)), twin = components, operator.swapped[0].receivers / np.sqrt(2)
    left, right = (
        tf.cast(tf.sqrt(x + regs[:, None] / y[:, :1]), twin.dtype)[..., None]
        for x, y in [(a, b), (b, a)]
    )
    across = tf.matmul(maps[0] / left @ twin, maps[1] / right, adjoint_b=True)
    # LAPACK's quick SVD can fail on symmetric arrays, where most of q is zero.
    squares, u = eigh(tf.matmul(across, across, adjoint_b=True))
    q = tf.sqrt(squares + 1e-16)
    return left * u, right * tf.matmul(across, u, adjoint_a=True) / tf.cast(q, u.dtype)[:, None], q


@device_graph
def diagonalised(
    components: Components, twin: tuple[Tensor, ...] | None, owners: Tensor, regs: Tensor
) -> Spectral:
    """A lone product, at the frequencies numbered `owners` [S].

    `twin` is the result of `twin_of`, and then the indices a [J] and b [J] of its fields.
    """
    bases, _, (a, b) = take(components, owners)
    gains = 1 / (a[:, :, None] * b[:, None] + regs[:, None, None])
    if twin is None:
        return Spectral(bases, regs, gains, None)
    (a, b), rank = twin[3:], tf.reduce_max(twin[3]) + 1
    u, v, q = (tf.gather(x[..., :rank], owners) for x in twin[:3])
    first, second = (merged(tf.math.conj(x)[..., None] * x[:, :, None], 2) for x in (u, v))
    whole = tf.matmul(first, tf.cast(gains, u.dtype), transpose_a=True) @ second
    places = (a[:, None] * rank + a) * rank**2 + b[:, None] * rank + b
    swap = tf.cast((a[:, None] == b) & (b[:, None] == a), q.dtype)
    swap /= (tf.gather(q, a, axis=1) * tf.gather(q, b, axis=1))[:, None]
    capacitance = tf.gather(merged(whole, 1), places, axis=1) + tf.cast(swap, u.dtype)
    return Spectral(bases, regs, gains, Twin((u, v), a * rank + b, tf.linalg.inv(capacitance)))


def matrix_on(
    operator: Operator, maps: Sequence[Tensor], chosen: Sequence[np.ndarray], single: bool
) -> Tensor:
    """The lower triangle [B, n, n] on the `chosen` [n] components, which rise on one side.

    In strips, since the factors on all components would be far larger than the matrix.
    """
    major, strips = next(x for x in chosen if (np.diff(x) >= 0).all()), []
    for start, stop in pairwise(np.searchsorted(major, range(0, major[-1] + _STRIP + 1, _STRIP))):
        sides = [tuple(x[some] for x in chosen) for some in (slice(start, stop), slice(stop))]
        strips.append(_strip(operator, tuple(maps), *sides, np.int32(len(major)), single))
    return tf.concat(strips, 1)


@device_graph
def _strip(
    operator: Operator, maps: Tensor, left: Tensor, right: Tensor, width: Tensor, single: bool
) -> Tensor:
    def box(chosen: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """The maps to all components up to the last, and the places of the `chosen` among those."""
        low, high = ([f(x) for x in chosen] for f in (tf.reduce_min, tf.reduce_max))
        places = (chosen[0] - low[0]) * (high[1] + 1 - low[1]) + chosen[1] - low[1]
        return [x[:, a : b + 1] for x, a, b in zip(maps, low, high, strict=True)], places

    (left_maps, rows), (right_maps, columns) = box(left), box(right)
    operator = projected(operator, left_maps, right_maps)
    whole = matrix(in_single_precision(operator) if single else operator, times=large_product)
    strip = tf.gather(tf.gather(whole, rows, axis=1), columns, axis=2)
    return tf.pad(strip, [[0, 0], [0, 0], [0, width - tf.size(columns)]])


class Truncated(NamedTuple):
    """A kernel, and its matrix on the strongest components."""

    operator: Operator  # on the skeletons
    components: Components
    chosen: tuple[np.ndarray, ...]  # [n], the indices of those on each side
    matrices: Tensor  # [B, n, n], lower triangles


def power_of(components: Components) -> np.ndarray:
    """[B, a, b], falling along both sides."""
    return np.einsum("sa,sb->sab", *components.spectra)


def on_strongest(kernel: Truncated, own: np.ndarray, owners: np.ndarray, regs: Tensor) -> Spectral:
    """Exact on the `own` [n'] of its components. What is measured of the rest counts as noise."""
    indices = kernel.chosen[0][own] * kernel.components.spectra[1].shape[1] + kernel.chosen[1][own]
    return _on_strongest(kernel.components, kernel.matrices, own, indices, owners, regs)


@device_graph
def _on_strongest(
    components: Components,
    matrices: Tensor,
    own: Tensor,
    indices: Tensor,
    owners: Tensor,
    regs: Tensor,
) -> Spectral:
    bases, _, (a, b) = take(components, owners)
    part = tf.gather(tf.gather(tf.gather(matrices, own, axis=1), own, axis=2), owners)
    diagonal = tf.linalg.diag_part(part) + tf.cast(regs[:, None], part.dtype)
    exact = Strongest(indices, cholesky(tf.linalg.set_diag(part, diagonal)), tf.ones_like(regs))
    gains = tf.ones_like(a[:, :, None] * b[:, None])[None] / regs[:, None, None]
    return Spectral(bases, regs, (gains - _placed(_at(gains, indices), indices, gains))[0], exact)
