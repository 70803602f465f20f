"""Kernels that users define: what is asked of one, and what it gets without asking."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from krr_tf.acoustics.geometry import Grid
from krr_tf.errors import KrrError
from krr_tf.kernels.base import Kernel, Rule, blocks, densities, describe, rules, tabulate, waves
from krr_tf.kernels.uniform import isotropic_correlation
from krr_tf.runtime import Tensor, as_complex, phasor, tf
from krr_tf.settings import KERNELS
from krr_tf.solvers.operators import Kronecker as Kronecker
from krr_tf.solvers.operators import Operator, matrix, of_one_kind

_LAGS = 2.4 * (np.indices([11] * 3).reshape(3, -1).T - 5)  # k x: under half a period
_TAPER = np.exp(-np.sum(_LAGS**2, 1) / 32)  # which resolves about 15 degrees


def is_own(record: type) -> bool:
    return record.__module__.partition(".")[0] != "krr_tf"


def split_kernel(kernel: Any) -> tuple[str, tuple[Kernel, ...]]:
    """The names of the parts of a sum, joined by "+", and those that are records, as arrays."""
    many = isinstance(kernel, list | tuple) and not hasattr(kernel, "_fields")
    parts: Sequence[Any] = kernel if many else [kernel]
    own = tuple(as_arrays(x) for x in parts if not isinstance(x, str))
    if taken := {type(x).__name__ for x in own} & {*KERNELS}:
        raise KrrError(f"The name {taken.pop()} is that of a kernel of krr-tf. Choose another.")
    return "+".join(x if isinstance(x, str) else type(x).__name__ for x in parts), own


def as_arrays(kernel: Any) -> Kernel:
    """A user's record with its numbers in double precision. Fixed whole numbers stay whole."""
    if isinstance(kernel, type) or not hasattr(kernel, "_fields"):
        raise KrrError(f"A kernel is a name, or a NamedTuple that holds values, not {kernel!r}.")
    if not is_own(type(kernel)):
        return kernel
    name = type(kernel).__name__
    if all(x.dispatch(type(kernel)) is x.dispatch(object) for x in (blocks, tabulate)):
        raise KrrError(f"The kernel {name} has no blocks. Give it some with @blocks.register.")
    kernel = kernel._make(np.asarray(x) if isinstance(x, list) else x for x in kernel)

    def converted(rule: Rule, value: Any) -> Any:
        if not isinstance(rule, Rule):
            raise TypeError(f"{rule!r} is no Rule")
        if rule is Rule.FIXED and isinstance(value, int | str | None):
            return value
        value = np.asarray(value)
        return value.astype(complex if value.dtype.kind == "c" else float)

    try:
        return tf.nest.map_structure(converted, rules(kernel), kernel)
    except (TypeError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise KrrError(f"The kernel {name} needs numbers, and a Rule for each: {cause}") from error


def own_record(name: str, module: str, fields: Sequence[str]) -> type | None:
    """The latest kernel of this name that has been imported: from that module, if it has one."""
    found = [x for x in (*blocks.registry, *tabulate.registry) if is_own(x) and x.__name__ == name]
    found = [x for x in found if getattr(x, "_fields", ()) == tuple(fields)]
    return max(found[::-1], key=lambda x: x.__module__ == module, default=None)


@describe.register
def _(kernel: tuple) -> dict[str, Any]:  # type: ignore[type-arg]
    """Its learned arrays."""
    own: Any = kernel
    learned = zip(own._fields, rules(own), own, strict=True) if is_own(type(own)) else ()
    return {name: x for name, rule, x in learned if isinstance(rule, Rule) and rule != Rule.FIXED}


@densities.register
def _(kernel: tuple, directions: Tensor) -> dict[str, Tensor]:  # type: ignore[type-arg]
    """The arrivals, as a beam over the receivers' correlation shows them."""
    ready, k, origin = tabulate(kernel), tf.ones(1, tf.float64), tf.zeros([1, 1, 3], tf.float64)
    sides = (waves(ready, k, Grid(origin, x)) for x in (tf.constant(_LAGS[None]), origin))
    correlation = 2 * matrix(Operator(tuple(map(of_one_kind, blocks(ready, k, *sides)))))[0]
    beams = phasor(-directions @ _LAGS.T) * _TAPER
    own, uniform = (
        tf.math.real(beams @ as_complex(x))[:, 0]
        for x in (correlation, isotropic_correlation(_LAGS)[:, None])
    )
    return {type(kernel).__name__: own / uniform}
