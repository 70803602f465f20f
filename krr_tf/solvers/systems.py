"""What the solvers take and give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.runtime import Tensor
from krr_tf.solvers.operators import Factors

TINY = 1e-200  # keeps the logarithm of a perfect fit finite


class FactorisationError(KrrError):
    """K + lambda I is not positive definite in floating point."""

    def __init__(self, reg: float) -> None:
        super().__init__(reg)

    def __str__(self) -> str:
        return (
            f"The Gram matrix could not be factorised with lambda = {self.args[0]:g}: the "
            "positions lie too close together, at this frequency, for so little regularisation. "
            "Give a larger --reg."
        )


class System(NamedTuple):
    """K + lambda I on the measured pairs of a grid, as dense factors."""

    factors: tuple[Factors, ...]
    reg: Tensor  # [], lambda
    measured: Tensor  # [L, M], bool


class Evaluation(NamedTuple):
    """An objective for values y, from which a direct path g of unknown gain is projected out.

    With A = inv(K + lambda I), b = A g / sqrt(g* A g), B = A - b b* and a = B y:

        loo         log mean |a / diag(B)|^2, the gain refitted for each pair left out
        likelihood  log(y* B y / n) + (log det(K + lambda I) + log g* A g) / n, where the
                    kernel's scale is at its optimum and n is one less than the number of pairs

    With g = 0 there is no gain to fit, and B = A.
    """

    loss: Tensor  # []
    dual: Tensor  # [L, M], a
    for_reg: Tensor  # [], d loss / d lambda
    for_factors: tuple[Tensor, ...]  # likewise for each first and second factor, in turn


class Solved(NamedTuple):
    """Solutions for a batch of right-hand sides y."""

    dual: np.ndarray  # [B, L, M], inv(K + lambda I) y
    weights: Callable[[], np.ndarray]  # [B, L', M'] on the support, with the same field as `dual`
    converged: bool = True
    # If modes were left out: the part of `dual` that the estimate uses. The rest is y / lambda.
    used: np.ndarray | None = None


class Factorisation(NamedTuple):
    """K + lambda I, ready to solve with."""

    method: str  # the name of the solver that made it
    solve: Callable[[np.ndarray], Solved]  # for right-hand sides [B, L, M]


Support = tuple[np.ndarray, np.ndarray]  # indices of the sources and receivers that have weights


class Solver(NamedTuple):
    """A Gram matrix K, with all the work done that does not depend on lambda."""

    support: Callable[[], Support]
    factorise: Callable[[float], Factorisation]  # for a lambda
    gram: Callable[[], Tensor]  # [N, N], the lower triangle of K
