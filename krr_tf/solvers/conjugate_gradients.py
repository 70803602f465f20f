"""Preconditioned conjugate gradients, for a batch of systems."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krr_tf.solvers.systems import TINY

MOST_STEPS = 5000


class Iterated(NamedTuple):
    solution: np.ndarray  # [B, L, M]
    converged: bool  # whether every system reached the tolerance


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Re u* v [B, 1, 1] of fields [B, L, M]."""
    return np.sum(left.conj() * right, (1, 2), keepdims=True).real


def conjugate_gradients(
    times: Callable[[np.ndarray, np.ndarray], np.ndarray],
    precondition: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    tolerance: float,
    shifted: bool = False,
) -> Iterated:
    """x with C x = `values` [B, L, M], where each of the B systems may have its own C.

    `times` takes fields and the numbers of their systems, and gives C times each. `precondition`
    applies inv(S), for an S that is like C. If `shifted`, `times` applies only C - S: the
    iteration knows S times its own directions, so S itself is never needed.

    A system is done when r* inv(S) r of its residual r is below `tolerance`^2 times x* C x.
    """
    size = np.abs(values).max((1, 2), keepdims=True) + TINY  # the maps may use single precision
    solution, going = np.zeros(values.shape, complex), np.arange(len(values))
    residual = (values / size).astype(complex)
    direction, lifted = precondition(residual), residual  # `lifted` is S `direction`
    energy, explained = inner(residual, direction), np.zeros(size.shape)
    for _ in range(MOST_STEPS):
        image = times(direction, going) + (lifted if shifted else 0)
        length = energy / (inner(direction, image) + TINY)
        solution[going] += length * direction
        explained = explained + length * energy
        residual = residual - length * image
        steepest = precondition(residual)
        before, energy = energy, inner(residual, steepest)
        turn = energy / (before + TINY)
        direction, lifted = steepest + turn * direction, residual + turn * lifted
        unfinished = ~(energy <= tolerance**2 * explained).ravel()
        state = going, residual, direction, lifted, energy, explained
        going, residual, direction, lifted, energy, explained = (x[unfinished] for x in state)
        if not len(going):
            break
    return Iterated(solution * size, not len(going))
