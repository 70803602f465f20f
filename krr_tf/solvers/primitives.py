"""The dense algebra, on batches of matrices. Nothing else knows which device it runs on.

On a CPU, LAPACK is up to four times as quick as TensorFlow, mostly because it knows that a matrix
is Hermitian. It is called through SciPy's Cython interface, which lets other threads run meanwhile.
It sees the transpose of each matrix, and so calls our lower triangle the upper one.
"""

import ctypes
import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from krr_tf.runtime import Tensor, choose_device, merged, tf

_TILE = 128  # rows of a matrix that stays in the cache


def on_cpu() -> bool:
    return choose_device() == "cpu"


def batch_values() -> int:
    """How many numbers a batch should hold: a CPU slows beyond its caches, and a GPU needs work."""
    return 2**22 if on_cpu() else 2**26


def cholesky(matrices: Tensor) -> Tensor:
    """L [S, n, n] with L L* = `matrices`, from their lower triangles. Its upper one is arbitrary.

    It is -I for a matrix that is not positive definite, with which no later step fails.
    """
    if on_cpu():
        return _on_host(_cholesky, matrices)
    factors = tf.linalg.cholesky(matrices)
    positive = tf.reduce_all(tf.math.real(tf.linalg.diag_part(factors)) > 0, 1)[:, None, None]
    return tf.where(positive, factors, -tf.eye(tf.shape(factors)[1], dtype=factors.dtype))


def inverse(factors: Tensor) -> Tensor:
    """inv(L L*) [S, n, n], from the `factors` L."""
    if on_cpu():
        return _on_host(_inverse, factors)
    units = tf.eye(tf.shape(factors)[1], dtype=factors.dtype)
    return square(tf.linalg.triangular_solve(factors, units))


def square(matrices: Tensor) -> Tensor:
    """X* X [S, n, n], for square `matrices` X."""
    if on_cpu():
        return _on_host(_square, matrices)
    return tf.matmul(matrices, matrices, adjoint_a=True)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Falling eigenvalues [S, n], none below 0, and vectors [S, n, n] of positive `matrices`."""
    if on_cpu():
        kinds = matrices.dtype.real_dtype, matrices.dtype
        values, vectors = tf.numpy_function(np.linalg.eigh, [matrices], kinds, stateful=False)
    else:
        values, vectors = tf.linalg.eigh(matrices)
    values = tf.ensure_shape(tf.nn.relu(tf.math.real(values)), matrices.shape[:-1])
    return tf.reverse(values, [-1]), tf.reverse(tf.ensure_shape(vectors, matrices.shape), [-1])


def product(left: Tensor, right: Tensor) -> Tensor:
    """[..., n, m] of `left` [..., n, J] and the plain transpose of `right` [..., m, J].

    In single precision a CPU is three times as quick on real numbers, so they take the place of
    complex ones. That has no gradient, and copies `right`, which should be the smaller.
    """
    if not (left.dtype == tf.complex64 and on_cpu()):
        return tf.matmul(left, right, transpose_b=True)
    right = tf.math.conj(right)
    right = merged(tf.stack([right, 1j * right], -2), -3)
    both = tf.matmul(*(merged(tf.bitcast(x, tf.float32), -2) for x in (left, right)), False, True)
    sizes = tf.unstack(tf.shape(both), len(both.shape))
    return tf.bitcast(tf.reshape(both, [*sizes[:-1], sizes[-1] // 2, 2]), tf.complex64)


def large_product(left: Tensor, right: Tensor) -> Tensor:
    """`product` of [S, n, J] and [S, m, J], for a fit: an export cannot hold a call of BLAS."""
    if left.dtype == tf.float32 or not on_cpu():  # in single precision, oneDNN is as quick
        return product(left, right)

    @tf.custom_gradient
    def multiplied(left: Tensor, right: Tensor) -> Any:
        def backward(slope: Tensor) -> list[Tensor]:
            both = zip(["NN", "TN"], [right, left], strict=True)
            return [_on_host(partial(_product, x), slope, tf.math.conj(y)) for x, y in both]

        return _on_host(partial(_product, "NT"), left, right), backward

    return multiplied(left, right)


def _on_host(function: Callable[..., np.ndarray], *matrices: Tensor) -> Tensor:
    """Its arguments may be the tensors' own memory, which it must leave as it is."""
    result = tf.numpy_function(function, matrices, matrices[0].dtype, stateful=False)
    return tf.ensure_shape(result, [None] * 3)


def _new(like: np.ndarray, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A copy, or an empty array of this `shape`, so aligned that TensorFlow need not copy it."""
    size = like.itemsize * math.prod(shape or like.shape)
    room = np.empty(size + 64, np.uint8)
    array = room[-room.ctypes.data % 64 :][:size].view(like.dtype).reshape(shape or like.shape)
    if shape is None:
        array[:] = like
    return array


def _product(turns: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`turns` has a T for each factor that is transposed, and else an N."""
    n, j = (left if turns[0] == "N" else left.mT).shape[1:]
    m = (right if turns[1] == "N" else right.mT).shape[2]
    results, one = _new(left, (len(left), n, m)), np.ones(1, left.dtype)
    for a, b, result in zip(left, right, results, strict=True):
        _call("gemm", a, *turns[::-1], m, n, j, one, b, len(b.T), a, len(a.T), 0 * one, result, m)
    return results


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    size, failure = matrices.shape[1], np.zeros((), np.intc)
    if size < _TILE:  # a call for each would wait longer for the interpreter than it works
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrices)
    for matrix in (matrices := _new(matrices)):
        _call("potrf", matrix, "U", size, matrix, size, failure)
        if failure or not np.isfinite(matrix.diagonal()).all():
            matrix[:] = -np.eye(size)
    return matrices


def _inverse(factors: np.ndarray) -> np.ndarray:
    for factor in (factors := _new(factors)):
        _call("potri", factor, "U", len(factor), factor, len(factor), np.zeros((), np.intc))
    return _mirrored(factors)


def _square(matrices: np.ndarray) -> np.ndarray:
    results, size = _new(matrices, matrices.shape), matrices.shape[1]
    name, one = "herk" if np.iscomplexobj(matrices) else "syrk", np.ones(1, matrices.real.dtype)
    for matrix, result in zip(matrices, results, strict=True):
        _call(name, matrix, "U", "N", size, size, one, matrix, size, 0 * one, result, size)
    return _mirrored(results)


def _mirrored(matrices: np.ndarray) -> np.ndarray:
    """With the upper triangles that their lower ones imply."""
    for start in range(0, matrices.shape[1], _TILE):
        own, below = slice(start, start + _TILE), slice(start + _TILE, None)
        tile = matrices[:, own, own]
        tile[:] = np.tril(tile) + np.tril(tile, -1).conj().mT
        np.conjugate(matrices[:, below, own].mT, out=matrices[:, own, below])
    return matrices


def _call(name: str, like: np.ndarray, *arguments: str | int | np.ndarray) -> None:
    """Fortran takes everything by reference."""
    kinds: dict[type, Any] = {str: "S1", int: np.intc}
    held = [x if isinstance(x, np.ndarray) else np.array(x, kinds[type(x)]) for x in arguments]
    _routine("sdcz"["fdFD".index(like.dtype.char)] + name, len(held))(
        *(x.ctypes.data for x in held)
    )


@cache
def _routine(name: str, arguments: int) -> Any:
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    text, pointer, python = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    label = ctypes.PYFUNCTYPE(text, python)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(pointer, python, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.CFUNCTYPE(None, *[pointer] * arguments)(address(capsule, label(capsule)))
