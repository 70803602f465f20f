"""What every kernel owes to physics, and to being a kernel."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from krr_tf.acoustics.geometry import Grid
from krr_tf.errors import KrrError
from krr_tf.kernels.base import Kernel, Rule, rules, tabulate
from krr_tf.kernels.own import as_arrays
from krr_tf.kernels.reciprocity import kernel_rows
from krr_tf.runtime import Tensor, as_complex, graph, recording, tf

_LIMITS = {"helmholtz": 1e-5, "reciprocity": 1e-10, "positivity": 1e-10, "gradients": 1e-5}
_FAULTS = {
    "helmholtz": "does not obey the Helmholtz equation",
    "reciprocity": "is not reciprocal",
    "positivity": "has a matrix that is not Hermitian and positive",
    "gradients": "has gradients that are not those of its values",
}
_STEP = 3e-3  # radians, for a second difference: its error is the square over 12
# Of each parameter, and radians of each position. A kink or rounding may spoil either.
_SLIGHT = 1e-5, 1e-7


def check_kernel(
    kernel: Kernel,
    *,
    sources: ArrayLike | None = None,
    receivers: ArrayLike | None = None,
    wavenumber: float = 12.0,
) -> dict[str, float]:
    """Raise a `KrrError` unless `kernel` is a valid one, or else give its four relative errors.

    It must obey the Helmholtz equation at both ends, be reciprocal, and give a Hermitian and
    positive matrix. Its gradients, for what it learns and for both positions, must agree with
    finite differences. By default the positions [n, 3] are a few in two regions 2 m apart.

    >>> from krr_tf import kernels
    >>> errors = kernels.check_kernel(kernels.Uniform())
    >>> list(errors), max(errors.values()) < 1e-5
    (['helmholtz', 'reciprocity', 'positivity', 'gradients'], True)
    """
    kernel, rng = as_arrays(kernel), np.random.default_rng(0)
    usual = rng.uniform(-0.2, 0.2, (2, 4, 3)) + np.array([[[2.5, 2, 1.5]], [[1, 1, 1]]])
    given = zip((sources, receivers), usual, strict=True)
    grid, k = (
        Grid(*(y if x is None else np.asarray(x, float) for x, y in given)),
        np.array([wavenumber], float),
    )
    new = Grid(*(x[:3] + rng.normal(size=x[:3].shape) / wavenumber / 3 for x in grid))

    def rows(left: Grid) -> np.ndarray:
        return _rows(kernel, k, left, grid).reshape(*map(len, left), -1)

    centre, step = rows(new), _STEP / wavenumber
    laplacians = (
        np.sum(
            [
                rows(new._replace(**{side: x + step * e})) - centre
                for e in np.r_[np.eye(3), -np.eye(3)]
            ],
            0,
        )
        for side, x in new._asdict().items()
    )
    gram = _rows(kernel, k, grid, grid)
    least, *_, most = np.linalg.eigvalsh(np.nan_to_num(gram))
    errors = {
        "helmholtz": max(_apart(-x / _STEP**2, centre) for x in laplacians),
        "reciprocity": _apart(rows(new.swapped()).swapaxes(0, 1), centre),
        "positivity": max(_apart(gram.conj().T, gram), -least / most if most > 0 else np.inf),
        "gradients": _gradient_error(kernel, k, new, grid, rng),
    }
    if faults := [f"{_FAULTS[x]}, by {y:.2g}" for x, y in errors.items() if not y <= _LIMITS[x]]:
        raise KrrError(f"The kernel {type(kernel).__name__} {'; it '.join(faults)}.")
    return {name: float(x) for name, x in errors.items()}


def _apart(values: np.ndarray, reference: np.ndarray) -> float:
    return float(np.abs(values - reference).max() / (np.abs(reference).max() + 1e-300))


@graph
def _rows(kernel: Kernel, k: Tensor, left: Grid, right: Grid) -> Tensor:
    return as_complex(kernel_rows(tabulate(kernel), k, left, right)[1][0])


@graph
def _slopes(kernel: Kernel, left: Grid, k: Tensor, right: Grid, weights: Tensor) -> Any:
    """A weighted sum of `_rows`, and its gradient for each of `_moving`."""
    with recording(moving := _moving(kernel, left)) as tape:
        total = tf.math.real(tf.reduce_sum(_rows(kernel, k, left, right) * weights))
    found = zip(tape.gradient(total, moving), moving, strict=True)
    return total, [tf.zeros_like(x) if g is None else tf.convert_to_tensor(g) for g, x in found]


def _moving(kernel: Kernel, left: Grid) -> list[Any]:
    leaves = zip(tf.nest.flatten(rules(kernel)), tf.nest.flatten(kernel), strict=True)
    return [*(x for rule, x in leaves if rule is not Rule.FIXED), *left]


def _replaced(record: Any, old: Any, new: Any) -> Any:
    return tf.nest.map_structure(lambda x: new if x is old else x, record)


def _gradient_error(kernel: Kernel, k: np.ndarray, left: Grid, right: Grid, rng: Any) -> float:
    """The worst, each along one random direction."""
    weights = rng.normal(size=(*_rows(kernel, k, left, right).shape, 2)) @ [1, 1j]
    total, slopes = _slopes(kernel, left, k, right, weights)

    def error(value: Any, slope: np.ndarray, slight: float) -> float:
        sizes = 1 / k if any(value is x for x in left) else np.abs(value)
        step = slight * sizes * rng.normal(size=np.shape(value))
        moved = (_replaced((kernel, left), value, value + x) for x in (step, -step))
        ahead, behind = (_slopes(*x, k, right, weights)[0] for x in moved)
        scale = np.linalg.norm(slope * step) + 1e-3 * slight * abs(total) + 1e-300
        return float(abs((ahead - behind) / 2 - np.sum(slope * step)) / scale)

    both = zip(_moving(kernel, left), slopes, strict=True)
    return float(np.max([np.min([error(*x, slight) for slight in _SLIGHT]) for x in both]))
