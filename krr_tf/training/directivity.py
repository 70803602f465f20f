"""How much directivity the direct path shows: the prior variance of its quadrupoles."""

from collections.abc import Iterable

import numpy as np

from krr_tf.posterior.direct import direct_basis, inner_products
from krr_tf.solvers.systems import TINY, Factorisation
from krr_tf.training.objectives import Examples

EVIDENCE = 8.0  # the gain in log likelihood from which a further parameter is worth judging
_VARIANCES = np.geomspace(1e-4, 1e4, 49)  # over that of the kernel


def _precision(gram: np.ndarray, variance: float) -> np.ndarray:
    """Of the amounts, where `gram` holds the products of y, the direct path and any quadrupoles."""
    return gram[1:, 1:] + np.diag([i and 1 / variance for i in range(len(gram) - 1)])


def _amounts(gram: np.ndarray, variance: float) -> np.ndarray:
    """By generalised least squares."""
    return np.linalg.solve(_precision(gram, variance), gram[1:, 0])


def remove(examples: Examples, systems: Iterable[Factorisation]) -> tuple[float, Examples]:
    """The most likely variance, and `examples` less the quadrupoles that it implies."""
    shapes, grams = [], []
    for system, measured, wavenumber, values in zip(systems, *examples[1:4], strict=True):
        basis = direct_basis(wavenumber, examples.grid, measured, 1.0).fields
        fields = np.concatenate([[values], basis])
        shapes.append(basis[1:])
        grams.append(inner_products(fields, system.solve(fields).dual))

    def loss(variance: float, size: int = 7) -> float:
        total = 0.0
        for whole, count in zip(grams, examples.measured.sum((1, 2)), strict=True):
            gram = whole[:size, :size]
            energy = (gram[0, 0] - gram[0, 1:] @ _amounts(gram, variance)).real
            total += (count - 1) * np.log(max(energy, 1e-12 * gram[0, 0].real) + TINY)
            total += np.linalg.slogdet(_precision(gram, variance))[1]
            total += (size - 2) * np.log(variance)
        return total

    variance = float(min(_VARIANCES, key=loss))
    if loss(1.0, size=2) - loss(variance) < EVIDENCE:
        return 0.0, examples
    found = [
        np.tensordot(_amounts(g, variance)[1:], s, 1) for g, s in zip(grams, shapes, strict=True)
    ]
    return variance, examples._replace(values=examples.values - np.array(found))
