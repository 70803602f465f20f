"""Cholesky's factorisation: of whole matrices, and of the cells into which some fall apart."""

from typing import Any, NamedTuple

import numpy as np

from krr_tf.runtime import Tensor, by_parts, device_graph, merged, tf
from krr_tf.solvers.operators import Kronecker, TravellingWaves, wave_lags
from krr_tf.solvers.primitives import cholesky, inverse
from krr_tf.solvers.systems import inverse_rows, inverse_times, solved_units

DENSE_PAIRS = 3000
CELL_PAIRS = 400  # at most: a larger cell costs more than the rest of its subband
_DENSE_SIDES = 20_000  # L^2 + M^2, the rows of the Kronecker factors


def fits_densely(sources: int, receivers: int) -> bool:
    return sources * receivers <= DENSE_PAIRS and sources**2 + receivers**2 <= _DENSE_SIDES


def single_will_do(pairs: int, reg: float) -> bool:
    """Whether single precision pays, and moves lambda by no more than 1%."""
    return bool(pairs >= 1000 and reg >= 2e-4)


class Dense(NamedTuple):
    factor: Tensor  # [S, N, N], lower. A pair that was not measured has a row of the identity
    measured: Tensor  # [S, N], 1 or 0


def factorised(matrices: Tensor, regs: Tensor, measured: Tensor) -> Dense:
    """`matrices` [S, N, N] plus `regs` [S] I, on the pairs `measured` [S, N]."""
    mask = tf.cast(tf.cast(measured, tf.float32), matrices.dtype)
    diagonal = (tf.linalg.diag_part(matrices) + tf.cast(regs[:, None], mask.dtype)) * mask
    whole = tf.cond(
        tf.reduce_all(measured),
        lambda: matrices,
        lambda: matrices * mask[:, None] * mask[..., None],
    )
    return Dense(cholesky(tf.linalg.set_diag(whole, diagonal + (1 - mask))), mask)


def log_determinant(factor: Tensor) -> Tensor:
    """[...], of the matrices with this Cholesky `factor` [..., n, n]. NaN where it failed."""
    pivots = tf.cast(tf.math.real(tf.linalg.diag_part(factor)), tf.float64)
    return 2 * tf.reduce_sum(tf.math.log(pivots), -1)


def solve_rows(factor: Tensor, rows: Tensor) -> Tensor:
    """inv(L L*) times each of `rows` [S, R, n], for a `factor` L [S, n, n] in either precision."""
    if rows.dtype.is_complex and not factor.dtype.is_complex:
        return by_parts(lambda x: solve_rows(factor, x), rows, 1)
    half = tf.linalg.triangular_solve(
        factor, tf.cast(tf.linalg.matrix_transpose(rows), factor.dtype)
    )
    whole = tf.linalg.triangular_solve(factor, half, adjoint=True)
    return tf.cast(tf.linalg.matrix_transpose(whole), rows.dtype)


@inverse_times.register
def _(system: Dense, values: Tensor) -> Tensor:
    rows = merged(values, 2) * tf.cast(system.measured[:, None], values.dtype)
    return tf.reshape(solve_rows(system.factor, rows), tf.shape(values))


@inverse_rows.register
def _(system: Dense, pairs: Tensor, measured: Tensor) -> Tensor:
    def from_whole() -> Tensor:
        rows = tf.gather(inverse(system.factor), pairs, axis=1)
        rows *= tf.gather(system.measured, pairs, axis=1)[..., None]
        return tf.cast(rows, tf.complex128 if rows.dtype.is_complex else tf.float64)

    most = 2 * tf.size(pairs) > tf.shape(system.factor)[1]
    return tf.cond(most, from_whole, lambda: solved_units(system, pairs, measured))


class Cells(NamedTuple):
    """Each matrix has C blocks of n pairs, and is zero between them."""

    blocks: Dense  # [S C]
    pairs: Tensor  # [C, n], flat indices. Those of a small cell are padded, as if not measured
    places: Tensor  # [N], of each pair among those


@inverse_times.register
def _(system: Cells, values: Tensor) -> Tensor:
    own = tf.transpose(tf.gather(merged(values, 2), system.pairs, axis=2), [0, 2, 1, 3])
    duals = tf.reshape(inverse_times(system.blocks, merged(own, 0)[:, :, None]), tf.shape(own))
    duals = merged(tf.transpose(duals, [0, 2, 1, 3]), 2)
    return tf.reshape(tf.gather(duals, system.places, axis=2), tf.shape(values))


def packed(groups: list[np.ndarray]) -> np.ndarray:
    """[C, n]: the indices of whole `groups`, in rows as long as the largest and padded with -1."""
    rows, width = [np.zeros(0, int)], max(map(len, groups))
    for group in sorted(groups, key=len, reverse=True):
        rows += [np.r_[rows.pop(), group]] if len(rows[-1]) + len(group) <= width else [group]
    return np.array([np.pad(x, (0, width - len(x)), constant_values=-1) for x in rows])


@device_graph
def factorised_cells(
    kernel: Kronecker,
    patterns: TravellingWaves,
    rows: Tensor,
    columns: Tensor,
    regs: Tensor,
    measured: Tensor,
) -> Dense:
    """[B E Z C]: `kernel` plus each of E `patterns`, whose sources' parts are real.

    The cells are those of the sources `rows` [C, l] with the receivers `columns` [Z, m].
    `regs` are [B E], and `measured` is [B E, Z C, l m].
    """

    def among(matrices: Tensor, some: Tensor) -> Tensor:
        flat = tf.expand_dims(some, -1) * tf.shape(matrices, some.dtype)[1] + tf.expand_dims(
            some, -2
        )
        return tf.cast(tf.gather(merged(matrices, 1), flat, axis=1), patterns.weights.dtype)

    shares = tf.gather(tf.math.real(patterns.sources), rows, axis=1)
    shares = tf.einsum("bcijd,eqd->becijq", wave_lags(shares, shares), patterns.weights)
    sources = among(tf.math.real(kernel.sources), rows)

    def in_zone(own: Tensor) -> Tensor:
        waves = tf.gather(patterns.receivers, own, axis=1)
        heard = tf.where(tf.reduce_any(tf.abs(waves) > 0, (0, 1)))[:, 0]  # no other reaches it
        waves, powers = (tf.gather(x, heard, axis=-1) for x in (waves, shares))
        real, imaginary = (
            tf.einsum("becijq,bmnq->becimjn", powers, part(wave_lags(waves, waves)))
            for part in (tf.math.real, tf.math.imag)
        )

        def stationary(part: Any) -> Tensor:
            return tf.einsum("bcij,bmn->bcimjn", sources, among(part(kernel[1]), own))[:, None]

        real += stationary(tf.math.real)
        if kernel.receivers.dtype.is_complex:
            imaginary += stationary(tf.math.imag)
        return merged(merged(merged(tf.complex(0.5 * real, 0.5 * imaginary), 5), 3), 0)

    found = tf.map_fn(in_zone, columns, fn_output_signature=patterns.receivers.dtype)
    matrices = merged(merged(tf.transpose(found, [1, 0, 2, 3, 4]), 1), 0)
    return factorised(matrices, tf.repeat(regs, tf.shape(measured)[1]), merged(measured, 0))
