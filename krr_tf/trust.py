"""How wrong a prediction is likely to be, from the training data alone.

If the field has covariance s K and the noise has variance n, the estimate x* y, with
x = inv(K + lambda I) k, has the expected squared error

    s (kappa - x* k - lambda |x|^2) + n |x|^2,

whether or not lambda is n / s. `calibrate` finds s and n. `probe` averages the error over the
regions, where it differs from that at the measured positions, which often lie on their surface.
"""

from typing import NamedTuple

import numpy as np

from krr_tf.geometry import Grid, sample_region, spread
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import field
from krr_tf.model import Calibration
from krr_tf.solvers.systems import TINY, Solver
from krr_tf.training.constraints import REG_RANGE

_NEW, _MEASURED, _HELD_OUT = 32, 8, 160  # probe positions of each kind; pairs to hold out


class ErrorParts(NamedTuple):
    """The expected squared error is s `signal` + n `noise`."""

    signal: np.ndarray
    noise: np.ndarray

    def total(self, signal: float, noise: float) -> np.ndarray:
        return signal * self.signal.clip(0) + noise * self.noise


def error_parts(prior: np.ndarray, columns: np.ndarray, dual: np.ndarray, reg: float) -> ErrorParts:
    """For kappa [B], k [B, L, M] and x [B, L, M]."""
    size = (dual.conj() * dual).real.sum((1, 2))
    return ErrorParts(prior - (dual.conj() * columns).real.sum((1, 2)) - reg * size, size)


class Probes(NamedTuple):
    """Random sums over positions in the regions, whose mean error is that of the positions."""

    grid: Grid  # the new sources come first, then some measured ones
    new: int
    draws: np.ndarray  # [B, L, M]; the last is over the measured sources, the others over the new


def draw_probes(grid: Grid, seed: int) -> Probes:
    rng = np.random.default_rng(seed)
    sources, receivers = (sample_region(side, _NEW, rng) for side in grid)
    known = grid.sources[spread(grid.sources, _MEASURED)]
    # A large set has many degrees of freedom in each draw, and a costly solve.
    count = 4 if len(grid.sources) * len(grid.receivers) <= 20_000 else 2
    count = 16 if len(grid.sources) * len(grid.receivers) <= 600 else count
    draws = np.exp(2j * np.pi * rng.random((count, len(sources) + len(known), len(receivers))))
    draws[:-1, len(sources) :], draws[-1, : len(sources)] = 0, 0
    draws /= np.linalg.norm(draws, axis=(1, 2), keepdims=True)
    return Probes(Grid(np.r_[sources, known], receivers), len(sources), draws)


def probe(
    kernel: Kernel, wavenumber: float, grid: Grid, reg: float, solver: Solver, probes: Probes
) -> ErrorParts:
    """Mean errors [2] at new receivers, with new sources and with measured ones."""
    both = Grid(*(np.r_[a, b] for a, b in zip(grid, probes.grid, strict=True)))
    fields = field(kernel, wavenumber, both, probes.grid, probes.draws)
    sources, receivers = map(len, grid)
    columns, own = fields[:, :sources, :receivers], fields[:, sources:, receivers:]
    prior = (probes.draws.conj() * own).real.sum((1, 2))
    # The error is a small difference, of the order of lambda, with the square of this tolerance.
    dual = solver.solve(columns, min(0.02 * np.sqrt(reg * 1000 / columns[0].size), 0.01)).dual
    parts = error_parts(prior, columns, dual, reg)
    return ErrorParts(*(np.array([part[:-1].mean(), part[-1]]) for part in parts))


class Evidence(NamedTuple):
    """Sums that add up over frequencies, in units of each one's y* A y / N."""

    signal: float  # s, by the method of moments
    noise: float  # n
    seen: float  # the squared error at pairs whose source and receiver were both held out
    from_signal: float  # the two parts of what s and n predict for it
    from_noise: float
    loo: float  # the mean squared leave-one-out error, in the data's own units


def gather_evidence(
    inverse: np.ndarray,
    values: np.ndarray,
    direct: np.ndarray,
    measured: np.ndarray,
    reg: float,
    reg_is_noise: bool,
    rng: np.random.Generator,
) -> Evidence:
    """From `inverse` [N, N] of K + lambda I, for `values` [L, M] and a `direct` path to fit."""

    def times(x: np.ndarray) -> np.ndarray:
        return inverse @ x.real.copy() + 1j * (inverse @ x.imag.copy())

    y, g, count = values.ravel(), direct.ravel(), measured.sum()
    b = times(g)
    b /= np.sqrt(np.vdot(g, b).real + TINY)
    y = y - g * np.vdot(b, y) / (np.vdot(b, g) + TINY)
    dual = times(y)
    diagonal = np.where(measured.ravel(), inverse.diagonal().real - np.abs(b) ** 2, 1)
    loo = float(np.sum(np.abs(dual / diagonal.clip(1e-100)) ** 2) / count)
    dual /= np.sqrt(np.vdot(y, dual).real / count + TINY)

    ratio, trace = reg, inverse.trace().real
    if not reg_is_noise:  # match y* A y and y* A A y with their expectations
        square, size = np.vdot(inverse, inverse).real, np.vdot(dual, dual).real
        excess, room = count * (size - trace), count * square - size * trace
        ratio = np.clip(reg + excess / room if room > 0 else np.inf, *REG_RANGE)
    signal = count / (count + (ratio - reg) * trace)

    index, seen, parts = np.arange(y.size).reshape(values.shape), 0.0, np.zeros(2)
    for pair in rng.permutation(np.flatnonzero(measured))[:_HELD_OUT]:
        source, receiver = np.unravel_index(pair, values.shape)
        lines = [line for line in (index[source], index[:, receiver]) if len(line) < y.size]
        others = np.setdiff1d(np.concatenate([[pair], *lines]), pair)
        out = np.r_[pair, others[measured.ravel()[others]]]
        rows = inverse[out]
        weights = np.linalg.solve(rows[:, out], np.eye(len(out))[0]).conj()
        size = np.sum(np.abs(weights @ rows) ** 2)
        seen += abs(weights @ dual[out]) ** 2
        parts += signal * max(weights[0].real - reg * size, 0), signal * ratio * size
    return Evidence(signal, signal * ratio, seen, parts[0], parts[1], loo)


def calibrate(evidence: list[Evidence]) -> Calibration:
    """Scale s so that it explains the held-out error, as far as that rises above the noise."""
    mean = Evidence(*np.mean(evidence, axis=0))
    doubt = 0.3 * mean.from_noise + TINY
    factor = max(mean.seen - mean.from_noise + doubt, 0.3 * doubt) / (mean.from_signal + doubt)
    return Calibration(float(mean.signal * factor), float(mean.noise))
