"""A lone Kronecker product and its twin, solved in closed form on the host.

The product S x R is diagonal in the eigenvectors of S and R. The twin takes weights W to
Q W' conj(Q), with Q the correlation between sources and receivers. Between regions that are apart,
Q = U diag(q) V* has a low rank. On the fields U X V' the twin is then X -> q X' q, and Woodbury's
identity adds it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from krr_tf.solvers.operators import Operator
from krr_tf.solvers.skeleton import Skeleton, sandwich, weights_on
from krr_tf.solvers.systems import Factorisation, Solved

_NEGLIGIBLE = 1e-3  # of the rest of K + lambda I, along one of the twin's fields
_MOST_FIELDS = 700  # of the twin; with more, another solver is quicker
_AT_ONCE = 48  # fields, which then stay in the cache


class _Inverse(NamedTuple):
    """D - D B inv(C) B* D on coordinates [n_s, n_r]. B's columns are u[:, a] x v[:, b]."""

    diagonal: np.ndarray  # [n_s, n_r], D
    twin: "_Twin | None"


class _Twin(NamedTuple):
    u: np.ndarray  # [n_s, r]
    v: np.ndarray  # [n_r, r]
    fields: tuple[np.ndarray, ...]  # a [J] and b [J]
    factor: tuple[np.ndarray, np.ndarray]  # of C [J, J]


def diagonalised(
    operator: Operator, sides: tuple[Skeleton, Skeleton]
) -> Callable[[float], Factorisation | None]:
    """For the kernel on the skeletons of a whole grid: its factorisation at any lambda.

    That is None where the twin is too strong.
    """
    powers, turned = [], []
    for side, block in zip(sides, operator.straight[0], strict=True):
        power, modes = np.linalg.eigh(side.lift @ block @ side.lift.T)
        powers.append(power.clip(0))
        turned.append(side.turned(modes))
    return partial(_factorise, operator, powers, turned)


def _factorise(
    operator: Operator, powers: list[np.ndarray], turned: list[Skeleton], reg: float
) -> Factorisation | None:
    inverse = _inverse(operator, powers, (turned[0].lift, turned[1].lift), reg)
    if inverse is None:
        return None
    bases = [side.basis for side in turned]
    into = [x.conj().T.copy() for x in bases]

    def linear(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The dual, and its coordinates in the modes."""
        dual = np.empty(values.shape, np.result_type(values, *bases))
        x = np.empty((len(values), *inverse.diagonal.shape), dual.dtype)
        for some in (slice(i, i + _AT_ONCE) for i in range(0, len(values), _AT_ONCE)):
            seen = sandwich(into[0], values[some], into[1])
            x[some] = _times(inverse, seen)
            if x.shape == dual.shape:  # nothing lies outside the modes
                dual[some] = sandwich(bases[0], x[some], bases[1])
            else:
                dual[some] = values[some] / reg + sandwich(bases[0], x[some] - seen / reg, bases[1])
        return dual, x

    def solve(values: np.ndarray) -> Solved:
        if np.isrealobj(values) or np.iscomplexobj(bases[0]):
            dual, x = linear(values)
        else:
            dual, x = map(_joined, linear(np.concatenate([values.real, values.imag])))
        return Solved(dual, lambda: weights_on((turned[0], turned[1]), x))

    return Factorisation("separable", solve)


def _joined(parts: np.ndarray) -> np.ndarray:
    """[B, ...] from real parts followed by imaginary ones [2 B, ...]."""
    values = np.empty((len(parts) // 2, *parts.shape[1:]), complex)
    values.real, values.imag = parts[: len(values)], parts[len(values) :]
    return values


def _inverse(
    operator: Operator, powers: list[np.ndarray], lifts: tuple[np.ndarray, np.ndarray], reg: float
) -> _Inverse | None:
    """inv(K + lambda I) in modes that have these `powers`."""
    diagonal = 1 / (0.5 * np.outer(*powers) + reg)
    if not operator.swapped:
        return _Inverse(diagonal, None)
    twin = operator.swapped[0].receivers
    # Scaled thus, q holds the canonical correlations between the two regions.
    left, right = (
        np.sqrt(a + reg / b.max())[:, None] for a, b in zip(powers, powers[::-1], strict=True)
    )
    across = lifts[0] @ twin @ lifts[1].conj().T / left / right.T
    # LAPACK's quick SVD can fail on symmetric arrays, where most of q is zero.
    squares, u = np.linalg.eigh(across @ across.conj().T)
    q, u = np.sqrt(squares[::-1].clip(0)), u[:, ::-1]
    a, b = np.nonzero(np.outer(q, q) > _NEGLIGIBLE)
    if len(a) > _MOST_FIELDS:
        return None
    if not len(a):
        return _Inverse(diagonal, None)
    rank = a.max() + 1
    u, v = left * u[:, :rank], right * (across.conj().T @ u[:, :rank]) / q[:rank]
    first, second = ((x.conj()[:, :, None] * x[:, None]).reshape(len(x), -1) for x in (u, v))
    capacitance = (first.T @ diagonal @ second)[a[:, None] * rank + a, b[:, None] * rank + b]
    capacitance += (a[:, None] == b) * (b[:, None] == a) * (2 / (q[a] * q[b]))
    return _Inverse(diagonal, _Twin(u, v, (a, b), lu_factor(capacitance, True, False)))


def _times(inverse: _Inverse, x: np.ndarray) -> np.ndarray:
    if inverse.twin is None:
        return inverse.diagonal * x
    diagonal, (u, v, (a, b), factor) = inverse.diagonal, inverse.twin
    shown = sandwich(u.conj().T, diagonal * x, v.conj().T)
    amounts = np.zeros_like(shown)
    amounts[:, a, b] = lu_solve(factor, shown[:, a, b].T, check_finite=False).T
    return diagonal * (x - sandwich(u, amounts, v))
