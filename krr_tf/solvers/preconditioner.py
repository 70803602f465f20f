"""An approximate inverse of K + lambda I, in the kernel's `modes`.

The strongest get an exact Cholesky factor, and the weak ones the diagonal.

With missing pairs, let F be the strong modes on the measured pairs and G = F* F. The inverse of
F K F* + lambda I is (I - F inv(G + lambda inv(K)) F*) / lambda, whatever the gaps.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from krr_tf.runtime import Tensor, tf
from krr_tf.solvers.modes import add_and_factorise, kernel_on, lower_matrix, strongest
from krr_tf.solvers.operators import (
    Factors,
    Operator,
    is_separable,
)
from krr_tf.solvers.skeleton import Skeleton, overlap

STRONG_MODES = 6000


class Strong(NamedTuple):
    indices: Tensor  # [n], flat, of the strong modes
    factor: Tensor  # [n, n], lower, of K + lambda I on them


class Preconditioner(NamedTuple):
    diagonal: Tensor  # [n_s, n_r], of K + lambda I, roughly
    strong: Strong | None
    around_gaps: bool  # whether `strong` factors G + lambda inv(K) instead, and stands alone


def preconditioner(
    operator: Operator,
    power: np.ndarray,
    reg: float,
    sides: tuple[Skeleton, Skeleton],
    measured: np.ndarray,
) -> Preconditioner:
    """For an operator in its modes, which are the bases of `sides` and whose `power` falls."""
    chosen, cut = strongest(operator, power, 0.1 * reg, STRONG_MODES)
    # Gaps leak their share of the strongest mode into the others. Is that the larger error?
    around_gaps = bool((1 - measured.mean()) * power.max() > 10 * max(cut, 0.1 * reg))
    if is_separable(operator) and not around_gaps:
        return Preconditioner(power + reg, None, False)

    matrix = kernel_on(operator, power.shape, chosen)
    if around_gaps:
        add_and_factorise(matrix, 0.05 * reg, reg)
        matrix = get_lapack_funcs("potri", (matrix,))(matrix.T, overwrite_c=True)[0].T
        matrix *= reg
        bases = (side.basis[:, : x.max() + 1] for side, x in zip(sides, chosen, strict=True))
        first, second, moving = overlap(measured, *bases)
        matrix += lower_matrix(
            lambda a, b: (Factors(first[a[0], b[0]], second[a[1], b[1]], moving),), chosen
        )
    add_and_factorise(matrix, 0 if around_gaps else reg, reg)
    indices = np.ravel_multi_index(chosen, power.shape)
    return Preconditioner(power + reg, Strong(indices, tf.constant(matrix)), around_gaps)


def precondition(preconditioner: Preconditioner, x: Tensor) -> Tensor:
    """The approximate inverse times x [B, n_s, n_r]."""
    result = x / tf.cast(preconditioner.diagonal, x.dtype)
    result = tf.zeros_like(x) if preconditioner.around_gaps else result
    if preconditioner.strong is None:
        return result
    indices, factor = preconditioner.strong
    columns, rest = (tf.transpose(tf.reshape(y, [tf.shape(x)[0], -1])) for y in (x, result))
    exact = tf.linalg.cholesky_solve(factor, tf.gather(columns, indices))
    return tf.reshape(
        tf.transpose(tf.tensor_scatter_nd_update(rest, indices[:, None], exact)), tf.shape(x)
    )
