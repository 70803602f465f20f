"""The variances of the field, of white noise, and of a rough part, from a band's residuals."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import Layout, Pairs, radius
from krr_tf.model.record import Variances
from krr_tf.solvers.systems import TINY, Factorisation
from krr_tf.training.constraints import REG_RANGE
from krr_tf.training.objectives import Examples

_EXACT, _DRAWS = 150, 32  # beyond so many pairs, traces come from so many random vectors
_COLUMNS = 48  # of an inverse at a time
_SIGNIFICANT = 3.0  # standard errors, for a rough part of the field


def estimate_variances(
    systems: Iterable[Factorisation],
    examples: Examples,
    reg: float,
    reg_is_noise: bool,
    rng: np.random.Generator,
) -> Variances:
    """By the method of moments. With `reg_is_noise`, lambda is the likeliest noise already."""
    sums = (
        _moments(system, examples.grid, rng, *example)
        for system, *example in zip(systems, *examples[1:5], strict=True)
    )
    expected, observed = (np.sum(x, axis=0) for x in zip(*sums, strict=True))

    # The unknowns multiply K + lambda I, I and R, and are sums of K, I and R. None of those may be
    # negative: R less white noise would mimic a field that is smoother than the kernel's.
    parts = np.array([[1, -reg, 0], [0, 1, 0], [0, 0, 1]])
    rough, plain = (_closest(expected, observed, x) for x in (parts, parts[:2]))
    error = max(1, rough[0] + rough[1] / reg)
    if (rough - plain) @ observed < (_SIGNIFICANT * error) ** 2:
        rough = np.array([1.0, 0, 0]) if reg_is_noise else plain
    whole, white, floor = rough
    ratio = np.clip(reg + white / whole if whole > 0 else np.inf, *REG_RANGE)
    left = max(1 - floor * expected[0, 2] / expected[0, 0], 0.05)
    signal = left / (1 + (ratio - reg) * expected[0, 1] / expected[0, 0])
    return Variances(*map(float, (signal, signal * ratio, floor)))


def _closest(expected: np.ndarray, observed: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The positive sum x [3] of `parts` [n, 3] for which `expected` x is nearest to `observed`.

    Its chi-square lies x . `observed` below that of x = 0.
    """
    parts = parts / np.sqrt(np.abs(np.sum(parts @ expected * parts, 1, keepdims=True)) + TINY)
    powers, modes = np.linalg.eigh(parts @ expected @ parts.T)
    roots = np.sqrt(powers.clip(1e-12))
    return nnls(roots[:, None] * modes.T, modes.T @ parts @ observed / roots)[0] @ parts


def _dual(system: Factorisation, values: np.ndarray, direct: np.ndarray) -> tuple[np.ndarray, ...]:
    """The `values` [L, M] less the fitted `direct` path, their dual, and b of `Evaluation`."""
    dual, b = system.solve(np.array([values, direct])).dual
    precision = np.vdot(direct, b).real + TINY
    gain = np.vdot(b, values) / precision
    return values - gain * direct, dual - gain * b, b / np.sqrt(precision)


def leave_one_out(systems: Iterable[Factorisation], examples: Examples) -> float:
    """The mean squared error at a pair, as the `loo` objective has it."""
    errors = []
    for system, measured, _, values, direct in zip(systems, *examples[1:5], strict=True):
        _, dual, b = _dual(system, values, direct)
        diagonal = _inverse_diagonal(system, b.shape) - np.abs(b) ** 2
        errors.append(np.mean(np.abs(dual / diagonal.clip(1e-100))[measured] ** 2))
    return float(np.mean(errors))


def _inverse_diagonal(system: Factorisation, shape: tuple[int, ...]) -> np.ndarray:
    """Of inv(K + lambda I), on a layout of this `shape`."""
    size, parts = int(np.prod(shape)), []
    for start in range(0, size, _COLUMNS):
        units = np.eye(min(_COLUMNS, size - start), size, start)
        columns = system.solve(units.reshape(-1, *shape)).dual.reshape(units.shape)
        parts.append(columns.diagonal(start).real)
    return np.concatenate(parts).reshape(shape)


def _rough_correlation(positions: np.ndarray, wavenumber: float) -> np.ndarray:
    distance = cdist(positions, positions)
    return np.sinc(wavenumber * distance / np.pi) * np.exp(-distance / max(radius(positions), 1e-9))


def _times_rough(rows: np.ndarray, rough: list[np.ndarray]) -> np.ndarray:
    """Each of `rows` [n, N] times the Kronecker product R."""
    sources, receivers = rough
    inner = rows.reshape(-1, len(receivers)) @ receivers
    return (sources @ inner.reshape(len(rows), len(sources), -1)).reshape(rows.shape)


def _moments(
    system: Factorisation,
    grid: Layout,
    rng: np.random.Generator,
    measured: np.ndarray,
    wavenumber: float,
    values: np.ndarray,
    direct: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """tr(A V_i A V_j) [3, 3] and a* V_i a [3], for V = K + lambda I, I and R."""
    rough = [_rough_correlation(side, wavenumber) for side in grid]
    rough = [rough[0] * rough[1], np.ones((1, 1))] if isinstance(grid, Pairs) else rough
    (rest, dual, _), count = _dual(system, values, direct), measured.sum()
    a = dual.reshape(1, -1) / np.sqrt(max(np.vdot(rest, dual).real / count, 1e-30))
    if measured.size > _EXACT:
        draws = rng.choice([-1, 1], (_DRAWS, measured.size)) / np.sqrt(_DRAWS)
    else:
        draws = np.eye(measured.size)
    both = np.r_[draws, _times_rough(draws, rough)]
    solved = system.solve(both.reshape(-1, *measured.shape)).dual
    plain, turned = np.split(solved.reshape(both.shape), 2)
    product = _times_rough(plain, rough)
    traces, mixed = (np.vdot(draws, plain), np.vdot(draws, product)), np.vdot(plain, turned)
    expected = [
        [count, *traces],
        [traces[0], np.vdot(plain, plain), mixed],
        [traces[1], mixed, np.vdot(product, turned)],
    ]
    return np.real(expected), np.real([count, np.vdot(a, a), np.vdot(a, _times_rough(a, rough))])
