"""The errors of a node's posterior at pairs that it is not shown, without a new fit.

With A = inv(C), less the direct path, and a = A y, the errors at the pairs B of a fold are
inv(A[B, B]) a[B], and inv(A[B, B]) is their covariance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from krr_tf.posterior.direct import inner_products
from krr_tf.posterior.folds import Folds
from krr_tf.posterior.node import Group, Posterior, Variance


class LeftOut(NamedTuple):
    """At the scored pairs of some `Folds`: [T, G, n]. All is 0 at a pair that was not measured."""

    errors: np.ndarray  # measured less predicted
    variance: Variance  # that the model gives them; `passed` includes their own noise


def left_out(
    posterior: Posterior, values: np.ndarray, folds: tuple[Folds, ...]
) -> tuple[LeftOut, ...]:
    """What the frames' `values` [T, L, M] would be missed by, had the fit not seen each fold."""
    shapes = [(len(values), len(x.pairs), x.scored) for x in folds]
    results = [LeftOut(np.zeros(x, complex), Variance(*np.zeros((2, *x)))) for x in shapes]
    for group in posterior.groups if any(len(x.pairs) for x in folds) else ():
        found = _left_out(posterior, group, values[group.frames], folds)
        for (errors, variance), own in zip(results, found, strict=True):
            for whole, part in zip((errors, *variance), own, strict=True):
                whole[group.frames] = part
    return tuple(results)


def _left_out(
    posterior: Posterior, group: Group, values: np.ndarray, folds: tuple[Folds, ...]
) -> Iterator[tuple[np.ndarray, ...]]:
    """The errors [T', G, n], `missed` [G, n] and `passed` [G, n] for each of `folds`."""
    measured, basis, solve = posterior.prior.measured, posterior.basis, group.factorisation().solve
    taken = np.unique(np.concatenate([x.pairs.ravel() for x in folds]))
    units = np.zeros((len(taken), measured.size))
    units[np.arange(len(taken)), taken] = measured.ravel()[taken]
    rows = solve(units.reshape(-1, *measured.shape)).dual.reshape(units.shape).conj()  # of inv(C)
    # The direct path is fitted anew for each fold: A = inv(C) - D D*.
    directs = np.zeros((measured.size, 0))
    if len(basis.fields):
        duals = solve(basis.fields).dual
        root = np.linalg.cholesky(inner_products(basis.fields, duals) + np.diag(basis.precisions))
        directs = np.linalg.solve(root.conj(), duals.reshape(len(duals), -1)).T
    columns = values.reshape(len(values), -1).T
    dual = rows @ columns.real + 1j * (rows @ columns.imag)
    dual -= directs[taken] @ (directs.conj().T @ columns)

    for pairs, scored in folds:
        places, absent = np.searchsorted(taken, pairs), ~measured.ravel()[pairs]
        blocks = rows[places[:, :, None], pairs[:, None]] + absent[:, None] * np.eye(pairs.shape[1])
        # The scored rows of the inverse of inv(C)[B, B], and by Woodbury's identity of A[B, B].
        own = directs[pairs]
        units = np.broadcast_to(np.eye(pairs.shape[1], scored), (*pairs.shape, scored))
        solved = np.linalg.solve(blocks, np.concatenate([units, own.real, own.imag], 2))
        plain, real, imaginary = np.split(solved, [scored, scored + own.shape[2]], 2)
        plain, turned = _adjoint(plain) * ~absent[:, :scored, None], real + 1j * imaginary
        capacitance = np.eye(own.shape[2]) - _adjoint(own) @ turned
        inverse = plain + plain @ own @ np.linalg.solve(capacitance, _adjoint(turned))
        passed = np.zeros(plain.shape[:2])
        for fold, (x, taken_rows) in enumerate(zip(plain, places, strict=True)):
            weights = (x @ rows[taken_rows]).view(float)  # of each measurement in the error
            passed[fold] = np.einsum("nm,nm->n", weights, weights)
        missed = inverse.diagonal(0, 1, 2).real - group.reg * passed
        yield np.moveaxis(inverse @ dual[places], 2, 0), missed, passed


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
