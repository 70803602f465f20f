"""The direct path of real loudspeakers and microphones, which depends on direction.

Beside its free gain it gets a quadrupole, the lowest order that is reciprocal. The five amounts
have a Gaussian prior, whose variance is 0 unless the measurements show it.
"""

from collections.abc import Iterable

import numpy as np

from krr_tf.acoustics.free_field import direct_field
from krr_tf.acoustics.geometry import Layout, offsets_of
from krr_tf.solvers.systems import TINY, Solver
from krr_tf.training.objectives import Examples

_EVIDENCE = 8.0  # the gain in log likelihood that a quadrupole must bring
_VARIANCES = np.geomspace(1e-4, 1e4, 49)  # over that of the kernel


def basis(wavenumber: float, grid: Layout, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Five fields [5, L, M] with a total power of 1, and their quadrupoles [5, 3, 3]."""
    tensors = np.zeros((5, 3, 3))
    tensors[0], tensors[1] = np.diag([1, -1, 0]), np.diag([1, 1, -2]) / np.sqrt(3)
    for tensor, (i, j) in zip(tensors[2:], [(0, 1), (0, 2), (1, 2)], strict=True):
        tensor[i, j] = tensor[j, i] = 1
    offsets = offsets_of(grid)
    fields = np.stack([direct_field(wavenumber, offsets, 0, q) * measured for q in tensors])
    size = np.sqrt(np.sum(np.abs(fields) ** 2) / measured.sum())
    return fields / size, tensors / size


def inner_products(fields: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """u* A v [B, C] for `fields` u [B, L, M] and the `duals` A v [C, L, M]."""
    return np.tensordot(fields.conj(), duals, ((1, 2), (1, 2)))


def precision(gram: np.ndarray, variance: float) -> np.ndarray:
    """Of the amounts, from the `inner_products` of the direct path and a `basis`, if any."""
    return gram + np.diag([i and 1 / variance for i in range(len(gram))])


def _amounts(gram: np.ndarray, variance: float) -> np.ndarray:
    """Generalised least squares, where `gram` begins with y."""
    return np.linalg.solve(precision(gram[1:, 1:], variance), gram[1:, 0])


def remove(examples: Examples, systems: Iterable[Solver]) -> tuple[float, Examples]:
    """The most likely variance, and `examples` less the quadrupoles that it implies."""
    shapes, grams = [], []
    for system, measured, wavenumber, values, direct in zip(systems, *examples[1:], strict=True):
        shapes.append(basis(wavenumber, examples.grid, measured)[0])
        fields = np.concatenate([[values, direct], shapes[-1]])
        grams.append(inner_products(fields, system.solve(fields, 0).dual))

    def loss(variance: float, size: int = 7) -> float:
        total = 0.0
        for whole, count in zip(grams, examples.measured.sum((1, 2)), strict=True):
            gram = whole[:size, :size]
            energy = (gram[0, 0] - gram[0, 1:] @ _amounts(gram, variance)).real
            total += (count - 1) * np.log(max(energy, 1e-12 * gram[0, 0].real) + TINY)
            total += np.linalg.slogdet(precision(gram[1:, 1:], variance))[1] + (size - 2) * np.log(
                variance
            )
        return total

    variance = float(min(_VARIANCES, key=loss))
    if loss(1.0, size=2) - loss(variance) < _EVIDENCE:
        return 0.0, examples
    found = [
        np.tensordot(_amounts(g, variance)[1:], s, 1) for g, s in zip(grams, shapes, strict=True)
    ]
    return variance, examples._replace(values=examples.values - np.array(found))
