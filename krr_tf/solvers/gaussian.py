"""Values y = F x + a field of covariance C, where the amounts x of a few fields F are fitted too.

An amount has a Gaussian prior of some precision, or a flat one. With R R* = F* inv(C) F plus those
precisions, and D = inv(C) F inv(R)*, everything follows from

    A = inv(C) - D D*    and    a = A y.

The field at new positions is k* a, and y* a is the energy that the mean leaves. All is for a batch
of S systems, with T sets of values each.
"""

from typing import NamedTuple

from krr_tf.runtime import TINY, Tensor, as_complex, graph, merged, squared_magnitude, tf
from krr_tf.solvers.dense import log_determinant
from krr_tf.solvers.systems import System, inner, inverse_rows, solve, used


class Mean(NamedTuple):
    fields: Tensor  # [S, P, L, M], F; 0 where nothing was measured
    precisions: Tensor  # [S, P], 0 for a flat prior


class Gaussian(NamedTuple):
    """Given its values."""

    root: Tensor  # [S, P, P], R
    spread: Tensor  # [S, P, L, M], D
    amounts: Tensor  # [S, T, P], x
    rest: Tensor  # [S, T, L, M], y - F x
    dual: Tensor  # [S, T, L, M], a


def products(fields: Tensor, duals: Tensor) -> Tensor:
    """u* v [S, P, T] of each of `fields` [S, P, L, M] with each of `duals` [S, T, L, M]."""
    return tf.matmul(tf.math.conj(merged(fields, 2)), merged(duals, 2), transpose_b=True)


def combined(amounts: Tensor, fields: Tensor) -> Tensor:
    """[S, T, L, M], of `amounts` [S, T, P] of `fields` [S, P, L, M]."""
    return tf.einsum("stp,splm->stlm", amounts, fields)


def least_squares(among: Tensor, across: Tensor, precisions: Tensor) -> tuple[Tensor, Tensor]:
    """R and D* y [..., P, T], from F* inv(C) F [..., P, P] and F* inv(C) y [..., P, T]."""
    # On a line the quadrupoles are not independent, and rounding may outweigh a wide prior.
    least = 1e-5 * tf.sign(precisions) * tf.math.real(tf.linalg.diag_part(among)) + TINY
    root = tf.linalg.cholesky(among + tf.linalg.diag(as_complex(tf.maximum(precisions, least))))
    return root, tf.linalg.triangular_solve(root, across)


def conditioned(system: System, mean: Mean, values: Tensor) -> Gaussian:
    """Given `values` [S, T, L, M]."""
    # A system may be in single precision, which has too narrow a range for every unit of pressure.
    size = tf.reduce_max(tf.abs(tf.math.real(values)), keepdims=True) + 1e-150
    duals = solve(system, tf.concat([mean.fields, values * as_complex(1 / size)], 1))
    return _conditioned(mean, values, duals, as_complex(size))


@graph
def _conditioned(mean: Mean, values: Tensor, duals: Tensor, size: Tensor) -> Gaussian:
    sizes = tf.stack([tf.shape(mean.fields)[1], -1])
    of_mean, of_values = tf.split(duals, sizes, 1, 2)
    among, across = tf.split(products(mean.fields, duals), sizes, 2, 2)
    root, shown = least_squares(among, across, mean.precisions)
    of_values, shown = of_values * size, shown * size[0]
    undone = tf.linalg.inv(root)
    amounts = tf.matmul(shown, tf.math.conj(undone), transpose_a=True)
    rest, dual = values - combined(amounts, mean.fields), of_values - combined(amounts, of_mean)
    return Gaussian(root, combined(tf.math.conj(undone), of_mean), amounts, rest, dual)


def likelihood_loss(energy: Tensor, root: Tensor, precisions: Tensor, count: Tensor) -> Tensor:
    """The negative log likelihood [...] of `count` values, less log det C and a constant.

    The scale of C is at its optimum. `energy` is y* a.
    """
    flat = tf.cast(precisions == 0, tf.float64)
    free = count - tf.reduce_sum(flat, -1)
    priors = tf.reduce_sum(tf.math.log(precisions + flat), -1)
    return free * tf.math.log(tf.nn.relu(energy) / free + TINY) + log_determinant(root) - priors


def loss_of_products(whole: Tensor, precisions: Tensor, count: Tensor) -> Tensor:
    """`likelihood_loss`, from the `products` [..., P + 1, P + 1] of F and then y under inv(C)."""
    root, shown = least_squares(whole[..., :-1, :-1], whole[..., :-1, -1:], precisions)
    plain = tf.math.real(whole[..., -1, -1])
    energy = tf.maximum(plain - tf.reduce_sum(squared_magnitude(shown), (-2, -1)), 1e-12 * plain)
    return likelihood_loss(energy, root, precisions, count)


class Variance(NamedTuple):
    """A field of covariance s K, measured with white noise n, is estimated with the squared error

        s `missed` + n `passed`,

    whether or not lambda is n / s. For the estimate x* y, with x = inv(C) k, `passed` is |x|^2 and
    `missed` is kappa - x* k - lambda |x|^2.
    """

    missed: Tensor
    passed: Tensor

    def total(self, signal: Tensor, noise: Tensor) -> Tensor:
        return signal * self.missed.clip(0) + noise * self.passed


def variance(system: System, regs: Tensor, own: Tensor, columns: Tensor) -> Variance:
    """[S, n], of n values with the kernel's `own` kappa [S, n] and `columns` k [S, n, L, M]."""
    x = used(system, solve(system, columns))
    passed = inner(x, x)
    return Variance(own - inner(x, tf.cast(columns, x.dtype)) - regs[:, None] * passed, passed)


class Folds(NamedTuple):
    """G sets of pairs, each of which is left out together."""

    pairs: Tensor  # [G, b], flat indices
    scored: Tensor  # [], so many of them, the first, are predicted


class LeftOut(NamedTuple):
    """At the n scored pairs of some `Folds`. All is 0 at a pair that was not measured."""

    errors: Tensor  # [S, T, G, n], measured less predicted
    variance: Variance  # [S, G, n], that the model gives them; `passed` includes their own noise


def left_out(
    system: System, regs: Tensor, measured: Tensor, given: Gaussian, folds: tuple[Folds, ...]
) -> tuple[LeftOut, ...]:
    """What the values would be missed by, had the fit not seen each fold of `measured` [S, L, M].

    The errors at the pairs B are inv(A[B, B]) a[B], and inv(A[B, B]) is their covariance.
    """
    folds = tuple(Folds(tf.cast(x.pairs, tf.int32), x.scored) for x in folds)
    flat = [tf.reshape(x.pairs, [-1]) for x in folds]
    taken, places = tf.unique(tf.concat(flat, 0))
    mask = tf.cast(measured, tf.float64)
    rows = inverse_rows(system, taken, mask)
    places = tf.split(places, tf.stack([tf.size(x) for x in flat]), num=len(flat))
    known = regs, merged(mask, 1), merged(given.spread, 2), merged(given.dual, 2)
    return tuple(_left_out(rows, *x, *known) for x in zip(places, folds, strict=True))


@graph
def _left_out(
    rows: Tensor,
    places: Tensor,
    folds: Folds,
    regs: Tensor,
    mask: Tensor,
    spread: Tensor,
    dual: Tensor,
) -> LeftOut:
    def at_folds(values: Tensor) -> Tensor:
        """[S, G, b, X] of [S, X, N]."""
        return tf.gather(tf.linalg.matrix_transpose(values), pairs, axis=1)

    (pairs, scored), places = folds, tf.reshape(places, tf.shape(folds.pairs))
    seen = tf.cast(tf.gather(mask, pairs, axis=1), rows.dtype)
    index = places[:, :, None] * tf.shape(rows)[2] + pairs[:, None]
    blocks = tf.gather(merged(rows, 1), index, axis=1) + tf.linalg.diag(1 - seen)
    # The scored rows of the inverse of inv(C)[B, B], and by Woodbury's identity of A[B, B].
    own, units = at_folds(spread), tf.linalg.diag(seen)[..., :scored]
    parts = [own] if rows.dtype.is_complex else [tf.math.real(own), tf.math.imag(own)]
    solved = tf.linalg.solve(blocks, tf.concat([units, *parts], 3))
    plain, turned = tf.split(solved, tf.stack([scored, -1]), 3, 2)
    turned = turned if rows.dtype.is_complex else tf.complex(*tf.split(turned, 2, 3))
    plain, unit = tf.linalg.adjoint(plain), tf.eye(tf.shape(own)[3], dtype=own.dtype)
    capacitance = unit - tf.matmul(own, turned, adjoint_a=True)
    inverse = as_complex(plain)
    inverse += inverse @ own @ tf.linalg.solve(capacitance, tf.linalg.adjoint(turned))

    # The weights of all measurements in each error. Folds that cross share their rows.
    weights = tf.cond(
        scored < tf.shape(pairs)[1],
        lambda: tf.einsum(
            "sgnr,srk->sgnk", plain @ tf.one_hot(places, tf.shape(rows)[1], dtype=rows.dtype), rows
        ),
        lambda: plain @ tf.gather(rows, places, axis=1),
    )
    passed = tf.reduce_sum(squared_magnitude(weights), 3)
    missed = tf.math.real(tf.linalg.diag_part(inverse)) - regs[:, None, None] * passed
    return LeftOut(tf.transpose(inverse @ at_folds(dual), [0, 3, 1, 2]), Variance(missed, passed))
