"""Learn the tables of early frames: a power for each wave, shared by the frame's frequencies.

An early frame has the covariance S + P, up to a scale. S = K + lambda I is the stationary one.
P = sum of w phi phi* is that of the table's waves phi, with some more white noise. With
a = inv(S + P) y, the likelihood is greatest where each |phi* a|^2 is as large as the model expects,
so each update multiplies w by their ratio. What the model expects comes from fields that are drawn
from it, and a product with P is a few small matrix products, so no update needs a factorisation.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import gram_operator
from krr_tf.posterior.direct import direct_basis
from krr_tf.posterior.node import Prior
from krr_tf.solvers import lapack
from krr_tf.solvers.conjugate_gradients import conjugate_gradients, inner
from krr_tf.solvers.systems import TINY

Map = Callable[..., Iterable[Any]]

_TOLERANCE = 0.5  # of a solve: the drawn fields are solved as roughly as the measured ones
_START = 0.3  # the table's first power, over the stationary kernel's
_STEP = 1.5  # the exponent of an update; 1 is safe and slow
_MOST_GROWTH = 30.0  # of a power in one update
_DRAWN_VALUES, _MOST_DRAWS = 1024, 8  # for each frame of each frequency
_STRIP = 16  # rows: with a few columns BLAS is three times as quick on strips


class UnfinishedError(Exception):
    """A solve did not reach its tolerance."""


class EarlyNode(NamedTuple):
    """What tables are learned from."""

    prior: Prior
    reg: float
    frames: np.ndarray  # [E, L, M]


class Waves(NamedTuple):
    """phi is the product of a column of each. Single precision is ample for a rough solve."""

    sources: np.ndarray  # [L, D]
    receivers: np.ndarray  # [M, Q]

    def beams(self, fields: np.ndarray) -> np.ndarray:
        """phi* x [B, Q, D] for `fields` x [B, L, M]."""
        rows = fields.astype(np.complex64).swapaxes(1, 2)
        return self.receivers.conj().T @ (rows @ self.sources.conj())

    def fields(self, amounts: np.ndarray) -> np.ndarray:
        """[B, L, M] of `amounts` [B, Q, D]."""
        return self.sources @ (self.receivers @ amounts).swapaxes(1, 2)


class EarlyExample(NamedTuple):
    """The early frames of one node, with what an update needs of S."""

    frames: np.ndarray  # [E, L, M]
    measured: np.ndarray  # [L, M]
    reg: float
    waves: Waves
    inverse: Callable[[np.ndarray], np.ndarray]  # inv(S), less the direct path, times [B, L, M]
    root: np.ndarray  # [N, N], the Cholesky factor of S


def _example(table: Kernel, node: EarlyNode) -> EarlyExample:
    """For a node whose kernel is real."""
    (kernel, _, k, grid, measured, directivity), reg, frames = node
    gram = lapack.gram_of(gram_operator(kernel, k, grid), rough=True)
    root = lapack.factor_of(gram, reg, measured, rough=True)
    matrix = lapack.inverse_of(root, measured)
    basis = direct_basis(k, grid, measured, directivity, kernel)
    directs = basis.fields.reshape(-1, measured.size)
    duals = lapack.solve_rows(root, directs)
    amounts = np.linalg.solve(directs.conj() @ duals.T + np.diag(basis.precisions), duals.conj())
    strips = np.pad(matrix.astype(np.float32), [(0, -len(matrix) % _STRIP), (0, 0)])
    strips = strips.reshape(-1, _STRIP, measured.size)

    def inverse(fields: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(fields.reshape(len(fields), -1).T, np.complex64)
        solved = (strips @ columns.view(np.float32)).view(np.complex64).reshape(-1, len(fields))
        return (solved[: len(columns)] - duals.T @ (amounts @ columns)).T.reshape(fields.shape)

    (block,) = gram_operator(table, k, grid).straight
    waves = Waves(*(x.astype(np.complex64) for x in (block.sources, block.receivers)))
    return EarlyExample(frames, measured, reg, waves, inverse, root.astype(np.float32))


class Tables(NamedTuple):
    powers: np.ndarray  # [E, Q, D]
    noise: np.ndarray  # [E], that each frame adds to lambda, over lambda


class _Energies(NamedTuple):
    """Along each part of the covariance: [2, E, ...], of the data and of the drawn fields."""

    waves: np.ndarray  # |phi* a|^2
    stationary: np.ndarray  # a* S a
    noise: np.ndarray  # lambda a* a


def _energies(example: EarlyExample, tables: Tables, seed: int) -> _Energies:
    frames, measured, reg, waves, inverse, root = example
    rng, count = np.random.default_rng(seed), len(frames)
    draws = min(-(-_DRAWN_VALUES // measured.sum()), _MOST_DRAWS)
    powers = np.tile(tables.powers, (1 + draws, 1, 1))
    noise = reg * np.tile(tables.noise, 1 + draws)[:, None, None]

    drawn = (root @ _white(rng, (len(root), draws * count)).view(np.float32)).view(np.complex64)
    drawn = drawn.T.reshape(-1, *measured.shape)
    drawn = drawn + waves.fields(np.sqrt(powers[count:]) * _white(rng, powers[count:].shape))
    drawn = drawn + np.sqrt(noise[count:]) * _white(rng, drawn.shape)
    fields = np.concatenate([frames, drawn * measured])

    def times_table(x: np.ndarray, own: np.ndarray) -> np.ndarray:
        # One field at a time, whose beams then stay in the cache.
        parts = [
            waves.fields(powers[i] * waves.beams(y[None])) for i, y in zip(own, x, strict=True)
        ]
        return np.concatenate(parts) + noise[own] * x

    duals, converged = conjugate_gradients(times_table, inverse, fields, _TOLERANCE, shifted=True)
    if not converged:
        raise UnfinishedError
    # Each field is taken at the scale that makes it likeliest, where a* (S + P) a is 1.
    duals /= np.sqrt(inner(fields, duals).clip(0) + TINY)
    beams, size = np.abs(waves.beams(duals)) ** 2, inner(duals, duals)
    stationary = 1 - np.sum(powers * beams, (1, 2), keepdims=True) - noise * size

    def both(values: np.ndarray) -> np.ndarray:
        expected = values[count:].reshape(draws, count, *values.shape[1:]).mean(0)
        return np.stack([values[:count], expected])

    return _Energies(both(beams), both(stationary.clip(1e-6)), both(reg * size))


def _white(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Circular Gaussian noise of unit power."""
    parts = rng.standard_normal((*shape, 2), np.float32) / np.float32(np.sqrt(2))
    return parts.view(np.complex64)[..., 0]


def learn_paths(
    nodes: Sequence[EarlyNode], table: Kernel, updates: int, seed: int, each: Map = map
) -> Tables:
    """From a `table` of even powers. `each` maps a function over the nodes."""
    examples, start = list(each(_example, itertools.repeat(table), nodes)), table.kernel.powers[0]
    seeds, count = itertools.count(1000 * seed), len(examples[0].frames)

    def energies(tables: Tables) -> _Energies:
        found = each(_energies, examples, itertools.repeat(tables), [next(seeds) for _ in examples])
        return _Energies(*(np.sum(x, 0) + 1e-30 for x in zip(*found, strict=True)))

    # Without tables all frames have one model, so their drawn fields are pooled.
    seen, expected = energies(
        Tables(np.zeros((count, *start.shape), np.float32), np.zeros(count))
    ).waves
    powers = _START * start * (seen / expected.mean(0)).clip(0, _MOST_GROWTH) ** 2
    tables = Tables(powers.astype(np.float32), np.full(count, 0.5))
    for _ in range(updates):
        waves, stationary, noise = (np.divide(*x) for x in energies(tables))
        powers = tables.powers * growth(waves / stationary)
        tables = Tables(
            powers.astype(np.float32), tables.noise * growth(noise / stationary).ravel()
        )
    return tables


def growth(ratios: np.ndarray) -> np.ndarray:
    """The factor on a power whose seen over expected energy is so many times the kernel's."""
    return ratios.clip(1 / _MOST_GROWTH, _MOST_GROWTH) ** _STEP
