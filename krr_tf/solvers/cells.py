"""A kernel plus a table of waves on a grid that falls apart into cells: many small systems.

Cells of one shape are a batch, which one graph builds and one call solves.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.groups import members
from krr_tf.runtime import Tensor, graph, tf
from krr_tf.solvers.operators import Kronecker, TravellingWaves
from krr_tf.solvers.systems import Factorisation, FactorisationError, Solved

MOST_PAIRS = 400  # of a cell: a larger one costs more than the rest of its node


class Batch(NamedTuple):
    """C cells of n pairs."""

    pairs: np.ndarray  # [C, n], flat indices of the grid
    grams: np.ndarray  # [E, C, n, n], with each table


def batches_of(
    kernel: Kronecker, tables: TravellingWaves, labels: tuple[np.ndarray, np.ndarray], rough: bool
) -> list[Batch]:
    """For the blocks of a grid with itself, of which `tables` has the weights [E, Q, D].

    If `rough`, they are in single precision.
    """
    real, wave = (np.float32, np.complex64) if rough else (np.float64, np.complex128)
    groups, count = members(labels[0]), len(labels[1])
    stacks = [np.array([x for x in groups if len(x) == n]) for n in set(map(len, groups))]
    parts: dict[int, list[Batch]] = {}
    for columns in members(labels[1]):
        waves = np.flatnonzero(tables.receivers[columns].any(0))  # the rest reach other zones
        correlations = _zone_correlations(
            tables.weights[:, waves].astype(real),
            tables.receivers[np.ix_(columns, waves)].astype(wave),
        )
        for rows in stacks:
            own = Kronecker(
                kernel.sources[rows[..., None], rows[:, None]],
                kernel.receivers[np.ix_(columns, columns)],
            )
            pairs = (rows[..., None] * count + columns).reshape(len(rows), -1)
            grams = _grams(own, tables.sources[rows].real.astype(real), correlations)
            parts.setdefault(pairs.shape[1], []).append(Batch(pairs, grams))
    return [
        Batch(np.concatenate([x.pairs for x in some]), np.concatenate([x.grams for x in some], 1))
        for some in parts.values()
    ]


def wave_products(waves: Tensor) -> Tensor:
    """[..., 2 m m, Q]: the real, then the imaginary parts of phi phi* for `waves` [..., m, Q]."""
    c, s = tf.math.real(waves)[..., None, :], tf.math.imag(waves)[..., None, :]
    right_c, right_s = (tf.experimental.numpy.swapaxes(x, -2, -3) for x in (c, s))
    parts = tf.concat([c * right_c + s * right_s, s * right_c - c * right_s], -3)
    return tf.reshape(parts, tf.concat([tf.shape(waves)[:-2], [-1, tf.shape(waves)[-1]]], 0))


@graph
def _zone_correlations(powers: Tensor, waves: Tensor) -> Tensor:
    """[E, 2 m m, D], as `wave_products` has them, for `powers` [E, Q, D] on `waves` [m, Q]."""
    return tf.einsum("pq,eqd->epd", wave_products(waves), powers)


@graph
def _grams(kernel: Kronecker, sources: Tensor, correlations: Tensor) -> Tensor:
    """[E, C, l m, l m], where the sources [C, l] have these shares [C, l, D] in each table."""
    cells, rows, columns = tf.shape(sources)[0], tf.shape(sources)[1], tf.shape(kernel[1])[0]
    shares = tf.reshape(sources[:, :, None] * sources[:, None], [cells * rows * rows, -1])
    parts = tf.split(tf.matmul(shares, correlations, transpose_b=True), 2, -1)
    stationary = tf.reshape(kernel.sources, [-1, 1]) * tf.reshape(kernel.receivers, [-1])
    whole = 0.5 * tf.complex(parts[0] + tf.cast(stationary, shares.dtype), parts[1])
    whole = tf.transpose(tf.reshape(whole, [-1, rows, rows, columns, columns]), [0, 1, 3, 2, 4])
    return tf.reshape(whole, [-1, cells, rows * columns, rows * columns])


def mean_diagonal(batches: list[Batch]) -> np.ndarray:
    """[E], over all pairs."""
    return np.hstack(
        [np.einsum("ecii->eci", x.grams).reshape(len(x.grams), -1) for x in batches]
    ).real.mean(1)


def factorise(
    batches: list[Batch], frame: int, reg: float, measured: np.ndarray, backend: ModuleType
) -> Factorisation:
    """With the table of one `frame`, plus lambda I, on the pairs `measured` [L, M]."""
    systems = []
    for pairs, grams in batches:
        # A pair that was not measured has a row and a column of the identity.
        seen = measured.ravel()[pairs][..., None]
        diagonal = np.where(seen, reg, 1) * np.eye(pairs.shape[1])
        systems.append((pairs, grams[frame] * (seen & seen.swapaxes(1, 2)) + diagonal))

    def solve(values: np.ndarray) -> Solved:
        columns = (values * measured).reshape(len(values), -1).T.astype(complex)
        for pairs, matrices in systems:
            columns[pairs] = backend.solve_batch(matrices, columns[pairs])
        if not np.isfinite(columns).all():
            raise FactorisationError(reg)
        dual = columns.T.reshape(values.shape)
        return Solved(dual, lambda: dual)

    return Factorisation("cells", solve)
