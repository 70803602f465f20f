"""Cholesky's factorisation of the whole matrix, by the algebra that suits the device."""

from types import ModuleType

import numpy as np

from krr_tf.runtime import Tensor
from krr_tf.solvers import lapack, portable
from krr_tf.solvers.systems import Factorisation, Solved

DENSE_PAIRS = 3000
_DENSE_SIDES = 20_000  # L^2 + M^2, the rows of the Kronecker factors


def backend_for(device: str) -> ModuleType:
    """The dense algebra that suits a TensorFlow device."""
    return lapack if "CPU" in device else portable


def fits_densely(sources: int, receivers: int) -> bool:
    return sources * receivers <= DENSE_PAIRS and sources**2 + receivers**2 <= _DENSE_SIDES


def factorise(
    gram: Tensor, reg: float, measured: np.ndarray, backend: ModuleType, rough: bool = False
) -> Factorisation:
    """A backend's `gram_of` plus lambda I, on the pairs `measured` [L, M]."""
    factor = backend.factor_of(gram, reg, measured, rough)

    def solve(values: np.ndarray) -> Solved:
        rows = (values * measured).reshape(len(values), -1)
        dual = backend.solve_rows(factor, rows).reshape(values.shape)
        return Solved(dual, lambda: dual)

    return Factorisation("dense", solve)
