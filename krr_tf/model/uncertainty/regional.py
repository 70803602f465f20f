"""How wrong a prediction is likely to be, from the training data alone.

If the field has covariance s K and the noise has variance n, the estimate x* y, with
x = inv(K + lambda I) k, has the expected squared error

    s (kappa - x* k - lambda |x|^2) + n |x|^2,

whether or not lambda is n / s. `variances` finds s and n. `probe` averages the
error over the regions, since the measured positions, which often lie on their surface, differ.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import Grid, Layout, Pairs, sample_hull, sample_region, span
from krr_tf.acoustics.subsets import spread
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import field, field_at_pairs
from krr_tf.solvers.systems import Solver

_NEW, _MEASURED = 32, 8  # probe positions of each kind
_WIDEST = 0.85  # of the largest distance from a measured position


class ErrorParts(NamedTuple):
    """The expected squared error is s `signal` + n `noise`."""

    signal: np.ndarray
    noise: np.ndarray

    def total(self, signal: float | np.ndarray, noise: float) -> np.ndarray:
        return signal * self.signal.clip(0) + noise * self.noise


def error_parts(prior: np.ndarray, columns: np.ndarray, dual: np.ndarray, reg: float) -> ErrorParts:
    """For kappa [B], k [B, L, M] and x [B, L, M]."""
    size = (dual.conj() * dual).real.sum((1, 2))
    return ErrorParts(prior - (dual.conj() * columns).real.sum((1, 2)) - reg * size, size)


class Probes(NamedTuple):
    """Random sums over positions in the regions, whose mean error is that of the positions."""

    grid: Grid  # on each side the new positions come first, then some measured ones
    blocks: tuple[tuple[slice, slice], ...]  # with both new, the receiver, and the source
    draws: np.ndarray  # [B, L, M]
    kinds: np.ndarray  # [B], the block of each


def draw_probes(grid: Grid, seed: int) -> Probes:
    rng = np.random.default_rng(seed)
    new = [_new_positions(side, rng) for side in grid]
    whole = Grid(*(np.r_[x, y[spread(y, _MEASURED)]] for x, y in zip(new, grid, strict=True)))
    (a, b), (c, d) = ((slice(len(x)), slice(len(x), None)) for x in new)
    # A large set has many degrees of freedom in each draw, and a costly solve.
    pairs, blocks = len(grid.sources) * len(grid.receivers), ((a, c), (b, c), (a, d))
    kinds = np.repeat(range(3), (6, 5, 5) if pairs <= 600 else (3, 1, 1) if pairs <= 20_000 else 1)
    draws = np.zeros((len(kinds), *map(len, whole)), complex)
    for draw, kind in zip(draws, kinds, strict=True):
        own = draw[blocks[kind]]
        own[:] = np.exp(2j * np.pi * rng.random(own.shape)) / np.sqrt(own.size)
    return Probes(whole, blocks, draws, kinds)


def _new_positions(positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """All over a solid region. On a line or a plane, where the gaps between positions are widest.

    There the error is next to nothing at a position and all in the gaps, so its mean would flatter.
    """
    if len(span(positions)) in (0, 3):
        return sample_region(positions, _NEW, rng)
    pool = sample_hull(positions, 64 * _NEW, rng)
    distances = KDTree(positions).query(pool)[0]
    return rng.choice(pool[distances >= _WIDEST * distances.max()], _NEW)


def probe(
    kernel: Kernel, wavenumber: float, grid: Layout, reg: float, solver: Solver, probes: Probes
) -> ErrorParts:
    """Mean errors [3] in the blocks of `probes`."""
    own = field(kernel, wavenumber, probes.grid, probes.grid, probes.draws)
    if isinstance(grid, Pairs):
        columns = field_at_pairs(kernel, wavenumber, Grid(*grid), probes.grid, probes.draws)[
            ..., None
        ]
    else:
        columns = field(kernel, wavenumber, grid, probes.grid, probes.draws)
    prior = (probes.draws.conj() * own).real.sum((1, 2))
    # The error is a small difference, of the order of lambda, with the square of this tolerance.
    tolerance = min(0.02 * np.sqrt(reg * 1000 / columns[0].size), 0.01)
    dual = solver.used(columns) if solver.used else solver.solve(columns, tolerance).dual
    parts = error_parts(prior, columns, dual, reg)
    return ErrorParts(
        *(np.bincount(probes.kinds, part) / np.bincount(probes.kinds) for part in parts)
    )
