"""Dense algebra on a CPU, where LAPACK is 2 to 5 times faster than TensorFlow.

`portable` is the twin of this module in pure TensorFlow. Matrices are C-ordered and hold only
their lower triangle; LAPACK sees the transpose, which is the conjugate's upper triangle.
Every product goes through SciPy's BLAS: NumPy has its own, whose idle threads would compete.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

from krr_tf.runtime import Tensor, graph, tf
from krr_tf.solvers.fortran import cholesky, cholesky_invert, cholesky_solve, product
from krr_tf.solvers.operators import Factors, Operator, factors
from krr_tf.solvers.systems import TINY, Evaluation, FactorisationError, System

_STRIP = 5  # sources, at least: a thinner product only moves memory
_MOST_STRIPS = 8
_ROUGH_PAIRS, _ROUGH_REG = 1000, 2e-4  # from which single precision pays, and is good to 1%

_factors = graph(factors)


def _rows(x: np.ndarray) -> np.ndarray:
    return x.reshape(x.shape[0] * x.shape[1], x.shape[2])


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[A, B, C, D], of `first` [A, B, J] and `second` [C, D, J]."""
    return product(_rows(first), _rows(second)).reshape(first.shape[:2] + second.shape[:2])


def _edges(sources: int) -> np.ndarray:
    strips = np.clip(sources // _STRIP, 1, _MOST_STRIPS)
    return np.linspace(0, sources, strips + 1).round().astype(int)


def _strips(factors: tuple[Factors, ...]) -> Iterator[tuple[Any, ...]]:
    """Cover the lower triangle in strips of sources, which halves the products.

    Yields the term, its slice of K [L, M, L, M], its slices of the two factors, and the order
    in which the axes of their product lie in K.
    """
    for start, stop in pairwise(_edges(len(factors[0].first))):
        strip = np.s_[start:stop, :, :stop]
        yield 0, strip, np.s_[start:stop, :stop], np.s_[:], (0, 2, 1, 3)
        if len(factors) > 1:
            yield 1, strip, np.s_[:, :stop], np.s_[start:stop], (2, 0, 1, 3)


def gram_of(operator: Operator, rough: bool = False) -> np.ndarray:
    """The `lower_gram` of an operator. If `rough`, a large one is in single precision."""
    block = operator.straight[0]
    if rough and block.sources.shape[-2] * block.receivers.shape[-2] >= _ROUGH_PAIRS:
        operator = tf.nest.map_structure(single, operator)
    return lower_gram(_factors(operator))


def summed(gram: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, float]:
    """The sum, which overwrites `gram`, and the mean of its diagonal."""
    np.add(gram, other, gram, dtype=gram.dtype, casting="same_kind")
    return gram, gram.diagonal().real.mean()


def lower_gram(factors: tuple[Factors, ...]) -> np.ndarray:
    """The lower triangle of K [N, N]."""
    shape = len(factors[0].first), len(factors[0].second)
    matrix = np.zeros(shape * 2, factors[0].first.dtype)
    # The factors of travelling waves are Hermitian. Each is ((1 + i) H + (1 - i) H') / 2 for a real
    # H, which halves the products.
    _, second, moving = factors[0]
    packed = None if moving or np.isrealobj(second) else (second.real + second.imag) / 2
    for term, strip, in_first, in_second, order in _strips(factors):
        first, second = factors[term].first[in_first], factors[term].second[in_second]
        if term:
            matrix[strip] += _products(first, second).transpose(order)
        elif packed is None:
            matrix[strip] = _products(first, second).transpose(order)
        else:
            u, v = (_products(first.real + x, packed) for x in (-first.imag, first.imag))
            np.add(u, v.swapaxes(2, 3), matrix.real[strip].transpose(order))
            np.subtract(v, u.swapaxes(2, 3), matrix.imag[strip].transpose(order))
    matrix = matrix.reshape(shape[0] * shape[1], -1)
    reach = np.diff(_edges(shape[0])).max() * shape[1]  # of a strip beyond the diagonal
    for start in range(0, len(matrix), 128):
        tile = matrix[start : start + 128, start : start + 128 + reach]
        tile[:] = np.tril(tile)
    return matrix


def _pull_back(factors: tuple[Factors, ...], lower: np.ndarray) -> list[np.ndarray]:
    """Gradients for each first and second factor, from that for the lower triangle of K."""
    matrix = lower.reshape((len(factors[0].first), len(factors[0].second)) * 2)
    gradients = [np.zeros_like(side) for term in factors for side in term[:2]]
    conjugates = [(term.first.conj(), term.second[..., : term.moving].conj()) for term in factors]
    for term, strip, in_first, in_second, order in _strips(factors):
        first, second = conjugates[term][0][in_first], conjugates[term][1][in_second]
        block = matrix[strip].transpose(np.argsort(order)).reshape(first[..., 0].size, -1)
        for_second = gradients[2 * term + 1][in_second]
        for_second += product(block, _rows(first), "a' b").reshape(for_second.shape)
        if second.size:
            for_first = gradients[2 * term][in_first][..., : second.shape[-1]]
            for_first += product(block, _rows(second), "a b").reshape(for_first.shape)
    return gradients


def _fill_upper(matrix: np.ndarray) -> np.ndarray:
    for start in range(0, len(matrix), 128):  # in tiles that stay in the cache
        stop = start + 128
        tile = matrix[start:stop, start:stop]
        tile[:] = np.tril(tile) + np.tril(tile, -1).conj().T
        np.conjugate(matrix[stop:, start:stop].T, out=matrix[start:stop, stop:])
    return matrix


def _cholesky(matrix: np.ndarray, reg: float, measured: np.ndarray) -> np.ndarray:
    """In place. A pair that was not measured has a row and column of the identity."""
    missing = np.flatnonzero(~measured)
    np.einsum("ii->i", matrix)[:] += reg
    matrix[missing], matrix[:, missing] = 0, 0
    matrix[missing, missing] = 1
    if not cholesky(matrix):
        raise FactorisationError(float(reg))
    return matrix


def _lower_inverse(factor: np.ndarray, measured: np.ndarray) -> np.ndarray:
    cholesky_invert(factor)
    np.einsum("ii->i", factor)[~measured.ravel()] = 0
    return factor


def _by_parts(linear: Callable[[np.ndarray], np.ndarray], x: np.ndarray, real: bool) -> np.ndarray:
    """A x for rows x [B, N], given the map from rows x to x A, where A is Hermitian."""
    if not real:
        return linear(x.conj()).conj()
    if np.isrealobj(x):
        return linear(x)
    both = linear(np.concatenate([x.real, x.imag]))
    return both[: len(x)] + 1j * both[len(x) :]


def single(x: np.ndarray) -> np.ndarray:
    return x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)


def factor_of(
    gram: np.ndarray, reg: float, measured: np.ndarray, rough: bool = False
) -> np.ndarray:
    """The Cholesky factor [N, N] of K + lambda I on the `measured` pairs, from a `lower_gram`.

    If `rough`, it may be that of a matrix which differs by 1% of lambda, or by as much as the
    rounding of a `gram` that is in single precision already.
    """
    enough = np.finfo(gram.dtype).bits == 32 or reg >= 2 * _ROUGH_REG * gram[0, 0].real
    if rough and len(gram) >= _ROUGH_PAIRS and enough:
        with suppress(FactorisationError):
            return _cholesky(single(gram), reg, measured)
    return _cholesky(gram.astype(np.promote_types(gram.dtype, float)), reg, measured)


def solve_rows(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The solutions [B, N] for right-hand sides [B, N], from a lower Cholesky `factor`."""
    size = np.abs(rows).max(1, keepdims=True) + TINY  # the factor may be in single precision
    return size * _by_parts(partial(cholesky_solve, factor), rows / size, np.isrealobj(factor))


def solve_batch(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The solutions [C, n, B] of many small systems [C, n, n], which are whole and positive."""
    return np.linalg.solve(matrices, columns)


def inverse_of(factor: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """inv(K + lambda I) [N, N], with zeros for the pairs that were not measured."""
    return _fill_upper(_lower_inverse(factor.copy(), measured))


def _evaluate(objective: str, system: System, y: np.ndarray, g: np.ndarray) -> list[np.ndarray]:
    """The loss, A y, and the gradients for lambda and each factor; see `systems.Evaluation`."""
    measured = system.measured.ravel()
    factor = _cholesky(lower_gram(system.factors), system.reg, measured)
    log_det, real = 2 * np.log(factor.diagonal().real, dtype=float).sum(), np.isrealobj(factor)
    lower = _lower_inverse(factor, measured)
    names = ("symv", "syrk", "syr2k") if real else ("hemv", "herk", "her2k")
    hemv, herk, her2k = get_blas_funcs(names, (lower,))

    def times_inverse(x: np.ndarray) -> np.ndarray:
        def linear(rows: np.ndarray) -> np.ndarray:
            return np.stack([hemv(1.0, lower.T, row) for row in rows])

        return _by_parts(linear, x[None], real)[0]

    def inner(u: np.ndarray, v: np.ndarray) -> complex:
        return (u.conj() * v).sum()

    b = times_inverse(g.ravel())
    precision = inner(g.ravel(), b).real
    fitted = precision > 0
    precision = precision if fitted else 1.0
    rest = y.ravel() - g.ravel() * inner(b, y.ravel()) / precision
    a, b = times_inverse(rest), b / np.sqrt(precision)

    if objective == "likelihood":
        count, energy = measured.sum() - fitted, inner(rest, a).real + TINY
        loss = np.log(energy / count) + (log_det + np.log(precision)) / count
        core, scale = lower, 1 / count
        u, v = np.stack([a * count / energy, b]) / 2, np.stack([a, b])
    else:
        diagonal = np.where(measured, lower.diagonal().real - np.abs(b) ** 2, 1)
        errors = a / diagonal
        energy = inner(errors, errors).real + TINY
        loss, scale = np.log(energy / measured.sum()), 1 / energy
        d = 2 * np.abs(errors) ** 2 / diagonal
        c = times_inverse(errors / diagonal) - b * inner(b, errors / diagonal)
        e = times_inverse(d * b) - b * inner(b, d * b) / 2
        _fill_upper(lower).view(float)[:] *= np.sqrt(d)[:, None]
        core, u, v = herk(1.0, lower.T).T, np.stack([c, e]), np.stack([a, b])

    # The gradient is scale (core - u v* - v u*). Its lower triangle stands for both: double it.
    u, v = (np.concatenate([x.real, x.imag]) if real else x.conj() for x in (u, v))
    gradient = her2k(-2 * scale, u.T, v.T, beta=2 * scale, c=core.T, overwrite_c=True).T
    np.einsum("ii->i", gradient)[:] /= 2
    gradients = _pull_back(system.factors, gradient)
    return [np.array(loss), a.reshape(y.shape), np.array(gradient.trace().real), *gradients]


def _evaluate_roughly(
    objective: str, system: System, y: np.ndarray, g: np.ndarray
) -> list[np.ndarray]:
    """In single precision, which is twice as quick, where lambda is large enough for it."""
    if (
        y.size >= _ROUGH_PAIRS
        and system.reg >= _ROUGH_REG
        and np.isrealobj(system.factors[0].first)
    ):
        terms = tuple(Factors(single(a), single(b), n) for a, b, n in system.factors)
        with suppress(FactorisationError):
            found = _evaluate(objective, system._replace(factors=terms), y, g)
            return [x.astype(np.promote_types(x.dtype, float)) for x in found]
    return _evaluate(objective, system, y, g)


def evaluate(
    objective: str, system: System, values: Tensor, direct: Tensor, rough: bool = False
) -> Evaluation:
    """The objective and its gradients, as an op in a graph. The loss is NaN if LAPACK fails.

    If `rough`, they need only be good to about 1%.
    """
    sides = [side for term in system.factors for side in term[:2]]

    def on_host(*arrays: np.ndarray) -> list[np.ndarray]:
        host, y, g = tf.nest.pack_sequence_as((system, values, direct), arrays)
        try:
            return (_evaluate_roughly if rough else _evaluate)(objective, host, y, g)
        except FactorisationError:
            zeros = [np.zeros_like(side) for term in host.factors for side in term[:2]]
            return [np.array(np.nan), np.zeros_like(y), np.array(0.0), *zeros]

    like = [system.reg, values, system.reg, *sides]
    inputs = tf.nest.flatten((system, values, direct))
    outputs = tf.numpy_function(on_host, inputs, [x.dtype for x in like], stateful=False)
    loss, dual, for_reg, *for_factors = (
        tf.ensure_shape(output, x.shape) for output, x in zip(outputs, like, strict=True)
    )
    return Evaluation(loss, dual, for_reg, tuple(for_factors))
