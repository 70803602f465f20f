"""What the residuals of a kernel say about its own error figures."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import Layout, Pairs, radius
from krr_tf.model.record import Variances
from krr_tf.solvers.systems import TINY
from krr_tf.training.constraints import REG_RANGE

_HELD_OUT = 128  # pairs, at each frequency
_EXACT, _DRAWS = 600, 48  # beyond so many pairs, traces come from so many random vectors
_SIGNIFICANT = 3.0  # standard errors, for a rough part of the field


class Inverted(NamedTuple):
    """One frequency, scaled so that y* B y is the number of pairs. B is as in `Evaluation`."""

    wavenumber: float
    measured: np.ndarray  # [L, M]
    inverse: np.ndarray  # [N, N], A
    dual: np.ndarray  # [N], B y
    loo: float  # the mean squared leave-one-out error, before scaling


def inverted(
    inverse: np.ndarray,
    measured: np.ndarray,
    wavenumber: float,
    values: np.ndarray,
    direct: np.ndarray,
) -> Inverted:
    """From inv(K + lambda I) [N, N], `values` [L, M] and the `direct` path [L, M] to fit."""

    def times(x: np.ndarray) -> np.ndarray:
        return inverse @ x.real.copy() + 1j * (inverse @ x.imag.copy())

    y, g, count = values.ravel(), direct.ravel(), measured.sum()
    b = times(g)
    b /= np.sqrt(np.vdot(g, b).real + TINY)
    rest = y - g * np.vdot(b, y) / (np.vdot(b, g) + TINY)
    dual = times(rest)
    diagonal = np.where(measured.ravel(), inverse.diagonal().real - np.abs(b) ** 2, 1)
    loo = float(np.sum(np.abs(dual / diagonal.clip(1e-100)) ** 2) / count)
    size = np.sqrt(max(np.vdot(rest, dual).real / count, 1e-30))
    return Inverted(wavenumber, measured, inverse, dual / size, loo)


def estimate_variances(
    systems: Iterable[Inverted],
    grid: Layout,
    reg: float,
    reg_is_noise: bool,
    rng: np.random.Generator,
) -> tuple[Variances, float]:
    """The variances behind the error figures, and the mean leave-one-out error.

    The measurements are taken to have covariance s K + n I + f R, where R is a field that is
    correlated in space but is no wave field, as at the edge of a shadow. No kernel predicts it.
    Three moments give s, n and f. Then s is scaled to explain the error at pairs whose source
    and receiver are both held out. Holding out the pair alone would flatter by several dB.
    """
    sums = []
    for system in systems:
        rough = [_rough_correlation(side, system.wavenumber) for side in grid]
        rough = [rough[0] * rough[1], np.ones((1, 1))] if isinstance(grid, Pairs) else rough
        sums.append((*_moments(system, rough, rng), _held_out(system, rough, reg, rng), system.loo))
    expected, observed, held_out, loo = (np.sum(x, axis=0) for x in zip(*sums, strict=True))

    # The unknowns multiply K + lambda I, I and R.
    scale = 1 / np.sqrt(expected.diagonal())
    covariance = scale * np.linalg.pinv(scale * expected * scale[:, None], 1e-12) * scale[:, None]
    whole, white, floor = covariance @ observed
    if floor < _SIGNIFICANT * np.sqrt(abs(covariance[2, 2])) * max(1, whole + white / reg):
        floor, (whole, white) = 0.0, (1.0, 0.0)
        if not reg_is_noise:
            whole, white = (
                np.linalg.lstsq(expected[:2, :2] * scale[:2], observed[:2], 1e-12)[0] * scale[:2]
            )
    ratio = np.clip(reg + white / whole if whole > 0 else np.inf, *REG_RANGE)
    left = max(1 - floor * expected[0, 2] / expected[0, 0], 0.05)
    signal = left / (1 + (ratio - reg) * expected[0, 1] / expected[0, 0])

    seen, per_signal, per_noise, per_floor = held_out[1:] / held_out[0]
    doubt = 0.3 * signal * ratio * per_noise + TINY  # the noise hides a smaller error than this
    unexplained = seen - signal * ratio * per_noise - floor * per_floor
    factor = (unexplained + doubt) / (signal * per_signal + doubt)
    # The held-out pairs helped to learn the likelihood's many parameters, so they can only flatter.
    factor = max(factor, 1.0 if reg_is_noise else 0.3)
    return Variances(*map(float, (signal * factor, signal * ratio, floor * per_floor))), loo / len(
        sums
    )


def _rough_correlation(positions: np.ndarray, wavenumber: float) -> np.ndarray:
    distance = cdist(positions, positions)
    return np.sinc(wavenumber * distance / np.pi) * np.exp(-distance / max(radius(positions), 1e-9))


def _times_rough(rows: np.ndarray, rough: list[np.ndarray]) -> np.ndarray:
    """Each of `rows` [n, N] times the Kronecker product R."""
    sources, receivers = rough
    inner = rows.reshape(-1, len(receivers)) @ receivers
    return (sources @ inner.reshape(len(rows), len(sources), -1)).reshape(rows.shape)


def _moments(
    system: Inverted, rough: list[np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """tr(A V_i A V_j) [3, 3] and a* V_i a [3], for V = K + lambda I, I and R."""
    a, inverse, count = system.dual[None], system.inverse, system.measured.sum()
    draws = (
        np.eye(len(inverse))
        if len(inverse) <= _EXACT
        else rng.choice([-1, 1], (_DRAWS, len(inverse))) / np.sqrt(_DRAWS)
    )
    plain, turned = np.split(np.r_[draws, _times_rough(draws, rough)] @ inverse, 2)
    product = _times_rough(plain, rough)
    traces, mixed = (np.vdot(draws, plain), np.vdot(draws, product)), np.vdot(plain, turned)
    expected = [
        [count, *traces],
        [traces[0], np.vdot(plain, plain), mixed],
        [traces[1], mixed, np.vdot(product, turned)],
    ]
    return np.real(expected), np.real([count, np.vdot(a, a), np.vdot(a, _times_rough(a, rough))])


def _held_out(
    system: Inverted, rough: list[np.ndarray], reg: float, rng: np.random.Generator
) -> np.ndarray:
    """The number of pairs tried, their squared error, and what a unit s, n and f predict for it."""
    measured, inverse = system.measured.ravel(), system.inverse
    index = np.arange(measured.size).reshape(system.measured.shape)
    pairs = rng.permutation(np.flatnonzero(measured))[:_HELD_OUT]
    weights = np.zeros((len(pairs), measured.size), inverse.dtype)
    for row, pair in zip(weights, pairs, strict=True):
        source, receiver = np.unravel_index(pair, index.shape)
        lines = [line for line in (index[source], index[:, receiver]) if len(line) < index.size]
        out = np.unique(np.concatenate([[pair], *lines]))
        out = out[measured[out]]
        row[out] = np.linalg.solve(inverse[np.ix_(out, out)], out == pair).conj()
    errors = weights @ inverse  # each row takes the measurements to one held-out error
    size = np.vdot(errors, errors).real
    seen = np.sum(np.abs(weights @ system.dual) ** 2)
    own = weights[np.arange(len(pairs)), pairs].real.sum()
    from_rough = np.vdot(errors, _times_rough(errors, rough)).real
    return np.array([len(pairs), seen, max(own - reg * size, 0), size, from_rough])
