"""SciPy's BLAS and LAPACK through its Cython interface, which lets other threads run meanwhile.

The usual wrappers hold the interpreter lock, so frequencies could not be solved side by side.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack


@cache
def _routine(name: str, arguments: int) -> Any:
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    text, pointer, python = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    label = ctypes.PYFUNCTYPE(text, python)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(pointer, python, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.CFUNCTYPE(None, *[pointer] * arguments)(address(capsule, label(capsule)))


def _call(name: str, dtype: np.dtype, *arguments: str | int | float | np.ndarray) -> None:
    """Fortran takes everything by reference."""
    kinds: dict[type, Any] = {str: "S1", int: np.intc, float: dtype}
    held = [x if isinstance(x, np.ndarray) else np.array(x, kinds[type(x)]) for x in arguments]
    prefix = {"float32": "s", "float64": "d", "complex64": "c", "complex128": "z"}[dtype.name]
    _routine(prefix + name, len(held))(*(x.ctypes.data for x in held))


def product(a: np.ndarray, b: np.ndarray, form: str = "a b'") -> np.ndarray:
    """a b', a b or a' b, where ' is the plain transpose."""
    a, b = np.ascontiguousarray(a), np.ascontiguousarray(b, a.dtype)
    turn_a, turn_b = form == "a' b", form == "a b'"
    (rows, inner), (other, columns) = (a.T if turn_a else a).shape, (b.T if turn_b else b).shape
    if inner != other:
        raise ValueError(f"Shapes {a.shape} and {b.shape} do not give {form}.")
    result = np.empty((rows, columns), a.dtype)
    sizes = "NT"[turn_b], "NT"[turn_a], columns, rows, inner
    _call("gemm", a.dtype, *sizes, 1.0, b, b.shape[1], a, a.shape[1], 0.0, result, columns)
    return result


def cholesky(matrix: np.ndarray) -> bool:
    """Overwrite the lower triangle of a C-ordered `matrix` with its factor; say if that worked."""
    failure, size = np.zeros((), np.intc), len(matrix)
    _call("potrf", matrix.dtype, "U", size, matrix, size, failure)
    return bool(failure == 0 and np.isfinite(matrix.diagonal()).all())


def cholesky_invert(factor: np.ndarray) -> None:
    """Overwrite the `factor` that `cholesky` left with the lower triangle of the inverse."""
    _call("potri", factor.dtype, "U", len(factor), factor, len(factor), np.zeros((), np.intc))


def cholesky_solve(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """x [B, N] with x L L* = `rows`, for the `factor` L that `cholesky` left."""
    result, size = np.array(rows, factor.dtype, order="C").reshape(-1, len(factor)), len(factor)
    _call(
        "potrs",
        factor.dtype,
        "U",
        size,
        len(result),
        factor,
        size,
        result,
        size,
        np.zeros((), np.intc),
    )
    return result
