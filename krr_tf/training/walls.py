"""The walls' places and their reflection, by marginal likelihood.

The images in the mean depend on them too, so the search uses the loss alone, with no gradient.
"""

from types import ModuleType

import numpy as np
from scipy.optimize import minimize

from krr_tf.acoustics.subsets import evenly
from krr_tf.kernels.reciprocity import gram_operator
from krr_tf.kernels.walls import Walls
from krr_tf.posterior.direct import direct_basis, inner_products
from krr_tf.solvers.systems import TINY
from krr_tf.training.constraints import REG_RANGE
from krr_tf.training.objectives import Examples

TAPE = 0.15  # m, by which a wall may move from where it was measured
_VALUES = 1200  # that the search looks at
_TRIES = 6  # for each unknown


def learn_walls(
    kernel: Walls, reg: float, examples: Examples, backend: ModuleType, free: tuple[bool, bool]
) -> tuple[Walls, float]:
    """The reflection, and where `free` says so lambda and the box, from these first values."""
    some = evenly(np.arange(len(examples.values)), -(-_VALUES // examples.values[0].size))
    examples = Examples(examples.grid, *(x[some] for x in examples[1:]))
    start = np.r_[kernel.reflection, np.log(reg), kernel.box.ravel()]
    steps = np.r_[0.1, 1.5, np.full(6, TAPE / 2)]
    low = np.r_[0, np.log(REG_RANGE[0]), kernel.box.ravel() - TAPE]
    high = np.r_[0.95, np.log(REG_RANGE[1]), kernel.box.ravel() + TAPE]
    unknown = np.r_[True, free[0], np.full(6, free[1])]

    def at(moves: np.ndarray) -> tuple[Walls, float]:
        values = start.copy()
        values[unknown] += steps[unknown] * moves
        return Walls(values[2:].reshape(3, 2), np.array(values[0])), float(np.exp(values[1]))

    found = minimize(
        lambda moves: _loss(*at(moves), examples, backend),
        np.zeros(unknown.sum()),
        method="COBYQA",
        bounds=np.transpose([low - start, high - start] / steps)[unknown],
        options={"maxfev": _TRIES * unknown.sum(), "final_tr_radius": 0.1},
    )
    return at(found.x)


def _loss(kernel: Walls, reg: float, examples: Examples, backend: ModuleType) -> float:
    """The `likelihood` of `systems.Evaluation`, summed."""
    total = 0.0
    for measured, k, values, direct, noise in zip(*examples[1:], strict=True):
        gram = backend.gram_of(gram_operator(kernel, float(k), examples.grid))
        factor = backend.factor_of(gram, reg + noise, measured)
        basis = direct_basis(k, examples.grid, measured, 0.0 if direct.any() else None, kernel)
        fields = np.concatenate([basis.fields, [values]])
        duals = backend.solve_rows(factor, fields.reshape(len(fields), -1)).reshape(fields.shape)
        # The last pivot of their products is the energy that the mean leaves.
        products = inner_products(fields, duals)
        precision = np.linalg.det(products[:-1, :-1]).real
        energy = max(np.linalg.det(products).real / precision, TINY)
        total += (measured.sum() - len(basis.fields)) * np.log(energy) + np.log(precision)
        total += 2 * np.log(np.diagonal(factor).real).sum()
    return float(total)
