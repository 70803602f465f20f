"""How well the snapshots on an array are wave fields, once its flaws are taken out.

A snapshot z over n positions is taken to be Gaussian, with a scale of its own and the covariance
S = K + lambda diag(w). K is that of a diffuse field, j0(k |p - p'|), and of single waves with
learned powers. The excess w is how much noisier each device is than a typical one, so one that
fits in no way has no say about the others. With A = inv(S), and with exp(a) the factors that were
divided out, the loss is

    n log(z* A z) + log det S + 2 sum(Re a).

A position that is left out is predicted by the others with the error (A z)_i / A_ii.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.calibration.fields import Fields
from krr_tf.calibration.unknowns import Unknowns, amounts_of

_NOISES = np.geomspace(1e-6, 10, 29)  # the values of lambda
_UPDATES = 4  # of the powers; more would fit them to a few snapshots


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


class Waves(NamedTuple):
    """The parts of K, at some positions."""

    positions: np.ndarray  # [n, 3]
    single: np.ndarray  # [R, n, Q], exp(-ikd) / d from each origin, with a mean square of 1
    diffuse: np.ndarray  # [R, n, n]

    def correlation(self, powers: np.ndarray) -> np.ndarray:
        """K [R, n, n]."""
        directed = (self.single * powers[:, None, 1:]) @ _adjoint(self.single)
        return directed + powers[:, 0, None, None] * self.diffuse


def waves_of(fields: Fields, offsets: np.ndarray | float = 0.0) -> Waves:
    positions = fields.positions + offsets
    given, distances = (cdist(x, fields.origins).clip(1e-3) for x in (fields.positions, positions))
    distinct, back = np.unique(fields.wavenumbers, return_inverse=True)
    single = np.exp(-1j * np.multiply.outer(distinct, distances - given[0]))
    single /= distances * np.sqrt(np.mean(given**-2, 0))
    diffuse = diffuse_correlation(distinct, cdist(positions, positions))
    return Waves(positions, single[back], diffuse[back])


def mended(fields: Fields, unknowns: Unknowns, table: np.ndarray) -> tuple[Fields, Waves]:
    """`fields` with the flaws of `table` divided out, and the waves at the true positions."""
    amount = amounts_of(unknowns, fields.frequencies)
    moved, growing = unknowns.kinds == "offset", unknowns.kinds == "stretch"
    exponents, growth = ((amount * x @ table)[..., None] for x in (~(moved | growing), growing))
    if growth.any():
        exponents = exponents + growth * fields.times[:, None]
    waves = waves_of(fields, table[moved].T @ unknowns.directions)
    return fields._replace(values=fields.values * np.exp(-exponents)), waves


class Whitened(NamedTuple):
    """Snapshots under one covariance."""

    losses: np.ndarray  # [R, C], of each snapshot, without the term in a
    covariance: np.ndarray  # [R, n, n], S
    inverse: np.ndarray  # [R, n, n], A, with 0 at what was not measured
    values: np.ndarray  # [R, n, C], z, scaled so that z* A z is the number of its values
    dual: np.ndarray  # [R, n, C], A z
    used: np.ndarray  # [R, C]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The sums [R, n, n] over the snapshots of A z z* A, and of A, which is its mean."""
        return self.dual @ _adjoint(self.dual), self.used.sum(1)[:, None, None] * self.inverse


def whiten(fields: Fields, correlation: np.ndarray, excess: np.ndarray | float = 1.0) -> Whitened:
    """Under K = `correlation` [R, n, n] and w = `excess` [n], with each row's likeliest lambda."""
    seen, rows = fields.seen, np.arange(len(fields.seen))
    scale, sizes = (seen / np.sqrt(excess))[..., None], seen.sum(1).clip(1)[:, None, None]
    power, vectors = np.linalg.eigh(scale * correlation * scale.swapaxes(1, 2))
    vectors, power = scale * vectors, power.clip(0)[:, None] + _NOISES[:, None]
    energy = 1 / power @ np.abs(_adjoint(vectors) @ fields.values) ** 2 / sizes  # [R, lambda, C]
    used = energy[:, 0] > 0
    energy = np.where(used[:, None], energy, 1)
    determinant = np.log(power).sum(2) - np.outer(np.sum(~seen, 1), np.log(_NOISES))
    losses = used[:, None] * (sizes * np.log(energy) + determinant[..., None])
    best = losses.sum(2).argmin(1)
    inverse = (vectors / power[rows, best, None]) @ _adjoint(vectors)
    covariance = correlation + _NOISES[best, None, None] * excess * np.eye(seen.shape[1])
    values = fields.values / np.sqrt(energy[rows, best, None])
    return Whitened(losses[rows, best], covariance, inverse, values, inverse @ values, used)


def next_excess(excess: np.ndarray, *parts: Whitened) -> np.ndarray:
    """A step towards the likeliest w [n], which is 1 for the median device and never less."""
    observed, expected = np.zeros((2, len(excess)))
    for part in parts:
        diagonal = np.einsum("rnn->rn", part.inverse).real
        weights = 1 / diagonal.mean(1).clip(1e-300)
        observed += weights @ np.sum(np.abs(part.dual) ** 2, 2)
        expected += weights * part.used.sum(1) @ diagonal
    grown = excess * observed / expected.clip(1e-300)
    return (grown / np.median(grown[grown > 0])).clip(1) if grown.any() else excess


def with_learned_powers(fields: Fields, waves: Waves) -> tuple[Fields, np.ndarray]:
    """And with w [n]. What the sound's directions explain is no flaw, so these come first."""
    powers, excess = fields.powers, np.ones(len(fields.positions))
    for _ in range(_UPDATES):
        whitened = whiten(fields, waves.correlation(powers), excess)
        observed, expected = (
            np.c_[
                np.sum(moment.real * waves.diffuse, (1, 2)),
                np.einsum("rnq,rnq->rq", waves.single.conj(), moment @ waves.single).real,
            ].clip(1e-300)
            for moment in whitened.moments()
        )
        powers, excess = powers * observed / expected, next_excess(excess, whitened)
        powers /= powers.sum(1, keepdims=True)
    return fields._replace(powers=powers), excess


def _changes(fields: Fields, waves: Waves, directions: np.ndarray) -> list[np.ndarray]:
    """[R, n, n] for each direction: a step of position i adds row i to S, and its adjoint."""
    k, powers, positions = fields.wavenumbers[:, None, None], fields.powers, waves.positions
    gaps, distances = cdist(positions, positions), cdist(positions, fields.origins).clip(1e-3)
    radial = powers[:, :1, None] * (np.cos(k * gaps) - waves.diffuse) / gaps.clip(1e-7) ** 2
    outward = waves.single * (powers[:, None, 1:] / distances) * (-1j * k - 1 / distances)
    back = _adjoint(waves.single)
    return [
        (outward * (along[:, None] - origins)) @ back + radial * (along[:, None] - along)
        for along, origins in zip(
            directions @ positions.T, directions @ fields.origins.T, strict=True
        )
    ]


def derivatives(
    fields: Fields, waves: Waves, whitened: Whitened, unknowns: Unknowns
) -> tuple[np.ndarray, np.ndarray]:
    """The loss's gradient [R, P, n] in each row, and its Fisher information [P, n, P, n]."""
    amount, moved = amounts_of(unknowns, fields.frequencies), unknowns.kinds == "offset"
    part = moved * np.cumsum(moved)  # 0 for the exponent, or 1 + d for a step along direction d
    growing = (unknowns.kinds == "stretch").astype(int)
    changes = np.stack([whitened.covariance, *_changes(fields, waves, unknowns.directions)], 1)
    (observed, expected), inverse = whitened.moments(), whitened.inverse
    clock = np.stack([whitened.used, whitened.used * fields.times], 2)
    slopes = (fields.seen[..., None] - whitened.dual.conj() * whitened.values) @ clock
    by_part = np.einsum("raij,rji->rai", changes, expected - observed)[:, part]
    by_time = slopes.swapaxes(1, 2)[:, growing]
    gradient = np.where(part[:, None] == 0, by_time, by_part) * amount[..., None]

    halves, times = changes @ inverse[:, None], clock.swapaxes(1, 2) @ clock
    information = np.zeros((len(part), len(fields.positions)) * 2)
    for a, b in zip(*np.triu_indices(changes.shape[1]), strict=True):
        rows, columns = np.flatnonzero(part == a), np.flatnonzero(part == b)
        weights = times[:, growing[rows, None], growing[columns]]
        weights = weights * amount[:, rows, None]
        right = amount[:, None, columns]
        across = inverse.conj() * (halves[:, a] @ _adjoint(changes[:, b]))
        along = halves[:, a] * halves[:, b].swapaxes(1, 2)
        block = np.tensordot(weights * right.conj(), across, (0, 0))
        block = 2 * (block + np.tensordot(weights * right, along, (0, 0))).real
        information[rows[:, None], :, columns] = block
        information[columns, :, rows[:, None]] = block.swapaxes(2, 3)
    return 2 * gradient.real, information
