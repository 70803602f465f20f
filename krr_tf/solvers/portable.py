"""Dense algebra in pure TensorFlow, for a GPU: the twin of `lapack`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from krr_tf.runtime import Tensor, as_complex, graph, squared_magnitude, tf
from krr_tf.solvers.operators import Factors, Operator, factors
from krr_tf.solvers.systems import TINY, Evaluation, FactorisationError, System


def matrix(factors: tuple[Factors, ...]) -> Tensor:
    """K [L M, L' M'] between two grids."""
    terms = []
    for (first, second, _), order in zip(factors, [(0, 2, 1, 3), (2, 0, 1, 3)], strict=False):
        rows = (tf.reshape(x, [-1, tf.shape(x)[2]]) for x in (first, second))
        shape = tf.concat([tf.shape(first)[:2], tf.shape(second)[:2]], 0)
        terms.append(tf.transpose(tf.reshape(tf.matmul(*rows, transpose_b=True), shape), order))
    total = sum(terms[1:], terms[0])
    return tf.reshape(total, [tf.shape(total)[0] * tf.shape(total)[1], -1])


_on_device = partial(graph, to_host=False)


@_on_device
def gram_of(operator: Operator, rough: bool = False) -> Tensor:
    """The lower triangle of K [N, N], for an operator from a layout to itself."""
    return tf.linalg.band_part(matrix(factors(operator)), -1, 0)


@_on_device
def summed(gram: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """The sum, and the mean of its diagonal."""
    gram += tf.cast(other, gram.dtype)
    return gram, tf.reduce_mean(tf.math.real(tf.linalg.diag_part(gram)))


def _mask(measured: Tensor, dtype: tf.DType) -> Tensor:
    return tf.cast(tf.cast(tf.reshape(measured, [-1]), tf.float64), dtype)


def _factor(gram: Tensor, reg: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor, and whether it is one: a complex failure can give finite numbers."""
    mask = _mask(measured, gram.dtype)
    diagonal = (tf.linalg.diag_part(gram) + tf.cast(reg, gram.dtype)) * mask + 1 - mask
    whole = tf.linalg.set_diag(gram * mask * mask[:, None], diagonal)
    factor = tf.linalg.cholesky(whole)
    rebuilt = tf.reduce_sum(squared_magnitude(factor), 1) / tf.math.real(diagonal)
    pivots = tf.math.real(tf.linalg.diag_part(factor))
    return factor, tf.reduce_all((tf.abs(rebuilt - 1) < 1e-8) & (pivots > 0))


_factor_graph = _on_device(_factor)


def factor_of(gram: Tensor, reg: float, measured: np.ndarray, rough: bool = False) -> Tensor:
    """The Cholesky factor [N, N] of K + lambda I on the `measured` pairs, kept on the device."""
    factor, succeeded = _factor_graph(gram, float(reg), measured)
    if not succeeded:
        raise FactorisationError(float(reg))
    return factor


def inverse_of(factor: Tensor, measured: Tensor) -> Tensor:
    """inv(K + lambda I) [N, N], with zeros for the pairs that were not measured."""
    half = tf.linalg.triangular_solve(factor, tf.linalg.diag(_mask(measured, factor.dtype)))
    return tf.matmul(half, half, adjoint_a=True)


def _by_parts(linear: Callable[[Tensor], Tensor], columns: Tensor, dtype: tf.DType) -> Tensor:
    """Apply a map of this dtype to complex `columns` [N, B]."""
    if dtype.is_complex:
        return linear(columns)
    return tf.complex(linear(tf.math.real(columns)), linear(tf.math.imag(columns)))


@graph
def solve_rows(factor: Tensor, rows: Tensor) -> Tensor:
    """The solutions [B, N] for right-hand sides [B, N], from a lower Cholesky `factor`."""
    columns = as_complex(tf.transpose(rows))
    solved = _by_parts(lambda b: tf.linalg.cholesky_solve(factor, b), columns, factor.dtype)
    return tf.transpose(solved)


@graph
def solve_batch(matrices: Tensor, columns: Tensor) -> Tensor:
    """The solutions [C, n, B] of many small systems [C, n, n], which are whole and positive."""
    return tf.linalg.cholesky_solve(tf.linalg.cholesky(matrices), columns)


def evaluate(
    objective: str, system: System, values: Tensor, direct: Tensor, rough: bool = False
) -> Evaluation:
    """The objective and its gradients. The loss is NaN if the factorisation fails."""
    sides = [side for term in system.factors for side in term[:2]]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(sides)
        gram = matrix(system.factors)
    factor, succeeded = _factor(gram, system.reg, system.measured)
    whole, mask = inverse_of(factor, system.measured), _mask(system.measured, tf.float64)[:, None]
    y, g = tf.reshape(values, [-1, 1]), tf.reshape(direct, [-1, 1])

    def times_inverse(x: Tensor) -> Tensor:
        return _by_parts(lambda columns: tf.matmul(whole, columns), x, whole.dtype)

    def inner(u: Tensor, v: Tensor) -> Tensor:
        return tf.reduce_sum(tf.math.conj(u) * v)

    b = times_inverse(g)
    precision = tf.math.real(inner(g, b))
    fitted = tf.cast(precision > 0, tf.float64)
    precision += 1 - fitted
    rest = y - g * inner(b, y) / as_complex(precision)
    a, b = times_inverse(rest), b / as_complex(tf.sqrt(precision))

    if objective == "likelihood":
        count, energy = tf.reduce_sum(mask) - fitted, tf.math.real(inner(rest, a)) + TINY
        log_det = 2 * tf.reduce_sum(tf.math.log(tf.math.real(tf.linalg.diag_part(factor))))
        loss = tf.math.log(energy / count) + (log_det + tf.math.log(precision)) / count
        core, scale, u = whole, 1 / count, [a * as_complex(count / energy) / 2, b / 2]
    else:
        diagonal = tf.math.real(tf.linalg.diag_part(whole))[:, None] - squared_magnitude(b)
        diagonal = as_complex(diagonal + 1 - mask)
        errors = a / diagonal
        energy = tf.reduce_sum(squared_magnitude(errors)) + TINY
        loss, scale = tf.math.log(energy / tf.reduce_sum(mask)), 1 / energy
        d = 2 * as_complex(squared_magnitude(errors)) / diagonal
        c = times_inverse(errors / diagonal) - b * inner(b, errors / diagonal)
        e = times_inverse(d * b) - b * inner(b, d * b) / 2
        weighted = whole * (d if whole.dtype.is_complex else tf.math.real(d))
        core, u = tf.matmul(whole, weighted), [c, e]

    low_rank = tf.matmul(tf.concat([*u, a, b], 1), tf.concat([a, b, *u], 1), adjoint_b=True)
    low_rank = low_rank if whole.dtype.is_complex else tf.math.real(low_rank)
    gradient = tf.cast(scale, whole.dtype) * (core - low_rank)
    return Evaluation(
        loss=tf.where(succeeded, loss, tf.constant(np.nan, tf.float64)),
        dual=tf.reshape(a, tf.shape(values)),
        for_reg=tf.reduce_sum(tf.math.real(tf.linalg.diag_part(gradient))),
        for_factors=tuple(tape.gradient(gram, sides, output_gradients=gradient)),
    )
