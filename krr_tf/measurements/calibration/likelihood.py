"""How well the snapshots on an array are wave fields, once its flaws are taken out.

A snapshot z over n positions is taken to be Gaussian, with a scale of its own and the covariance
S = K + lambda I. K is that of a diffuse field, j0(k |p - p'|), and of plane waves with learned
powers. With A = inv(S), and with exp(a) the factors that were divided out, the loss is

    n log(z* A z) + log det S + 2 sum(Re a).

A position that is left out is predicted by the others with the error (A z)_i / A_ii.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.measurements.calibration.fields import Fields

_NOISES = np.geomspace(1e-6, 10, 29)  # the values of lambda
_UPDATES = 5  # of the powers; more would fit them to a few snapshots


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


class Waves(NamedTuple):
    """K and its parts, at some positions."""

    positions: np.ndarray  # [n, 3]
    plane: np.ndarray  # [F, n, Q]
    diffuse: np.ndarray  # [F, n, n]
    correlation: np.ndarray  # [F, n, n]


def _waves(fields: Fields, offsets: np.ndarray) -> Waves:
    positions = fields.positions + offsets - fields.positions.mean(0)
    distinct, back = np.unique(fields.wavenumbers, return_inverse=True)
    plane = np.exp(1j * np.multiply.outer(distinct, positions @ fields.directions.T))[back]
    diffuse = diffuse_correlation(distinct, cdist(positions, positions))[back]
    return _weighted(Waves(positions, plane, diffuse, diffuse), fields.powers)


def _weighted(waves: Waves, powers: np.ndarray) -> Waves:
    directed = (waves.plane * powers[:, None, 1:]) @ _adjoint(waves.plane)
    return waves._replace(correlation=powers[:, 0, None, None] * waves.diffuse + directed)


class Whitened(NamedTuple):
    """The fields under one guess at the flaws."""

    loss: float
    noise: np.ndarray  # [F], lambda
    waves: Waves
    inverse: np.ndarray  # [F, G, n, n], A, with 0 at what was not measured
    values: np.ndarray  # [F, G, n, C], z, scaled so that z* A z is the number of its values
    dual: np.ndarray  # [F, G, n, C], A z
    used: np.ndarray  # [F, G, C]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The sums [F, n, n] over the snapshots of A z z* A, and of A, which is its mean."""
        observed = np.sum(self.dual @ _adjoint(self.dual), 1)
        return observed, np.sum(self.used.sum(2)[..., None, None] * self.inverse, 1)


def whiten(
    fields: Fields, exponents: np.ndarray, offsets: np.ndarray, noise: np.ndarray | None = None
) -> Whitened:
    """For `exponents` a [F, 1 or G, n, 1 or C] and `offsets` [n, 3]; lambda is else the best."""
    waves, values = _waves(fields, offsets), fields.values * np.exp(-exponents)
    if noise is None:
        noise = _likeliest_noise(fields.seen, waves.correlation, values)
    found = _whitened(fields.seen, waves, values, noise)
    shrinkage = 2 * np.sum(fields.seen * exponents.real[..., 0], 2)
    return found._replace(loss=found.loss + np.sum(found.used.sum(2) * shrinkage))


def _whitened(seen: np.ndarray, waves: Waves, values: np.ndarray, noise: np.ndarray) -> Whitened:
    both, identity = seen[:, :, None] & seen[:, None], np.eye(seen.shape[1])
    covariance = waves.correlation + noise[:, None, None] * identity
    covariance = np.where(both, covariance[:, None], identity)
    inverse = np.linalg.inv(covariance) * both
    dual = inverse @ values
    energy = np.sum(values.conj() * dual, 2).real
    used, sizes = energy > 0, seen.sum(1)[:, None]
    power = np.where(used, energy / sizes, 1)
    loss = np.sum(used * (sizes * np.log(power) + np.linalg.slogdet(covariance)[1][..., None]))
    scale = 1 / np.sqrt(power)[:, :, None]
    return Whitened(float(loss), noise, waves, inverse, values * scale, dual * scale, used)


def _likeliest_noise(seen: np.ndarray, correlation: np.ndarray, values: np.ndarray) -> np.ndarray:
    losses = np.zeros((len(values), len(_NOISES)))
    for group, own in enumerate(seen[:4]):
        power, modes = np.linalg.eigh(correlation[:, own][:, :, own])
        power = power.clip(0)[:, None] + _NOISES[:, None]
        energy = 1 / power @ np.abs(_adjoint(modes) @ values[:, group, own]) ** 2
        each = own.sum() * np.log(energy.clip(1e-300)) + np.log(power).sum(2, keepdims=True)
        losses += np.sum(each * (energy > 0), 2)
    return _NOISES[losses.argmin(1)]


def with_learned_powers(fields: Fields) -> Fields:
    """Learned before any small flaw is, so that what the sound's directions explain is no flaw."""
    waves, powers = _waves(fields, np.zeros(3)), fields.powers
    noise = _likeliest_noise(fields.seen, waves.correlation, fields.values)
    for _ in range(_UPDATES):
        whitened = _whitened(fields.seen, _weighted(waves, powers), fields.values, noise)
        observed, expected = (
            np.c_[
                np.sum(moment.real * waves.diffuse, (1, 2)),
                np.sum(waves.plane.conj() * (moment @ waves.plane), 1).real,
                np.einsum("fnn->f", moment).real,
            ].clip(1e-300)
            for moment in whitened.moments()
        )
        grown = np.c_[powers, noise] * observed / expected
        grown /= grown[:, :-1].sum(1, keepdims=True)
        powers, noise = grown[:, :-1], grown[:, -1].clip(_NOISES[0], _NOISES[-1])
    return fields._replace(powers=powers)


class LeftOut(NamedTuple):
    """Of each position when the others predict it: [F, n], NaN where it has nothing."""

    error: np.ndarray  # over its own energy
    standardised: np.ndarray  # over the variance that the model predicts for it


def left_out(whitened: Whitened) -> LeftOut:
    diagonal = np.einsum("fgnn->fgn", whitened.inverse).real
    errors = np.sum(np.abs(whitened.dual) ** 2, 3) / np.where(diagonal > 0, diagonal, 1) ** 2
    energy = np.sum(np.abs(whitened.values) ** 2, (1, 3))
    counts = np.sum(whitened.used.sum(2)[..., None] * (diagonal > 0), 1)
    energy, counts = (np.where(energy > 0, x, np.nan) for x in (energy, counts))
    return LeftOut(errors.sum(1) / energy, np.sum(errors * diagonal, 1) / counts)


class Design(NamedTuple):
    """What a unit of each of P unknowns does to a position."""

    part: np.ndarray  # [P]: 0 if it adds to the exponent, or 1 + d for a step along direction d
    amount: np.ndarray  # [F, P], complex
    growing: np.ndarray  # [P]: 1 if the amount is for each second of time, or else 0
    directions: np.ndarray  # [d, 3]


def _changes(fields: Fields, whitened: Whitened, directions: np.ndarray) -> np.ndarray:
    """[F, 1 + d, n, n]: a flaw of position i adds row i of one to S, and its adjoint."""
    waves, k = whitened.waves, fields.wavenumbers[:, None, None]
    distances = cdist(waves.positions, waves.positions)
    radial = (np.cos(k * distances) - waves.diffuse) / np.maximum(distances, 1e-7) ** 2
    changes = [waves.correlation + whitened.noise[:, None, None] * np.eye(len(distances))]
    for direction in directions:
        along = waves.positions @ direction
        powers = fields.powers[:, None, 1:] * (fields.directions @ direction)
        directed = 1j * k * ((waves.plane * powers) @ _adjoint(waves.plane))
        changes.append(
            directed + fields.powers[:, 0, None, None] * radial * (along[:, None] - along)
        )
    return np.stack(changes, 1)


def derivatives(
    fields: Fields, whitened: Whitened, design: Design
) -> tuple[np.ndarray, np.ndarray]:
    """The loss's gradient [F, P, n] at each frequency, and its Fisher information [P, n, P, n]."""
    changes, used = _changes(fields, whitened, design.directions), whitened.used
    observed, expected = whitened.moments()
    clock = np.stack([used, used * fields.times], 3)
    slopes = (fields.seen[..., None] - whitened.dual.conj() * whitened.values) @ clock
    by_part = np.einsum("faij,fji->fai", changes, expected - observed)[:, design.part]
    by_time = slopes.sum(1).swapaxes(1, 2)[:, design.growing]
    gradient = np.where(design.part[:, None] == 0, by_time, by_part) * design.amount[..., None]

    # Gaps lower the information about in proportion.
    share = np.sqrt(used.sum(2) @ fields.seen / used.sum((1, 2))[:, None].clip(1))
    share = share[:, :, None] * share[:, None]
    inverse = np.linalg.inv(changes[:, 0])
    halves = changes @ inverse[:, None]
    times = np.einsum("fgca,fgcb->fab", clock, clock)
    count = len(fields.positions)
    information = np.zeros((len(design.part), count) * 2)
    for a, b in zip(*np.triu_indices(changes.shape[1]), strict=True):
        rows, columns = np.flatnonzero(design.part == a), np.flatnonzero(design.part == b)
        weights = times[:, design.growing[rows, None], design.growing[columns]]
        weights = weights * design.amount[:, rows, None]
        right = design.amount[:, None, columns]
        across = share * inverse.conj() * (halves[:, a] @ _adjoint(changes[:, b]))
        along = share * halves[:, a] * halves[:, b].swapaxes(1, 2)
        block = np.tensordot(weights * right.conj(), across, (0, 0))
        block = 2 * (block + np.tensordot(weights * right, along, (0, 0))).real
        information[rows[:, None], :, columns] = block
        information[columns, :, rows[:, None]] = block.swapaxes(2, 3)
    return 2 * gradient.real, information
