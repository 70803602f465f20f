"""Kernels made of other kernels."""

from typing import Any, NamedTuple

from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.base import Kernel, Rule, blocks, densities, describe, rules, tabulate, waves
from krr_tf.runtime import Tensor
from krr_tf.solvers.operators import Block, scaled


class Sum(NamedTuple):
    """The sum of kernels."""

    parts: tuple[Kernel, ...]


class Scaled(NamedTuple):
    """A kernel times a learned gain."""

    kernel: Kernel
    gain: Tensor  # [], > 0


@tabulate.register
def _(kernel: Sum) -> Sum:
    return Sum(tuple(map(tabulate, kernel.parts)))


@waves.register
def _(kernel: Sum, wavenumbers: Tensor, grid: Grid) -> Any:
    return tuple(waves(part, wavenumbers, grid) for part in kernel.parts)


@blocks.register
def _(kernel: Sum, wavenumbers: Tensor, left: Any, right: Any) -> tuple[Block, ...]:
    parts = zip(kernel.parts, left, right, strict=True)
    return tuple(block for part, *sides in parts for block in blocks(part, wavenumbers, *sides))


@rules.register
def _(kernel: Sum) -> Sum:
    return Sum(tuple(map(rules, kernel.parts)))


@densities.register
def _(kernel: Sum, directions: Tensor) -> dict[str, Tensor]:
    return {name: x for part in kernel.parts for name, x in densities(part, directions).items()}


@describe.register
def _(kernel: Sum) -> dict[str, Any]:
    return {name: x for part in kernel.parts for name, x in describe(part).items()}


@tabulate.register
def _(kernel: Scaled) -> Scaled:
    return Scaled(tabulate(kernel.kernel), kernel.gain)


@waves.register
def _(kernel: Scaled, wavenumbers: Tensor, grid: Grid) -> Any:
    return waves(kernel.kernel, wavenumbers, grid)


@blocks.register
def _(kernel: Scaled, wavenumbers: Tensor, left: Any, right: Any) -> tuple[Block, ...]:
    return tuple(scaled(b, kernel.gain) for b in blocks(kernel.kernel, wavenumbers, left, right))


@rules.register
def _(kernel: Scaled) -> Scaled:
    return Scaled(rules(kernel.kernel), Rule.POSITIVE)


@densities.register
def _(kernel: Scaled, directions: Tensor) -> dict[str, Tensor]:
    return {name: kernel.gain * x for name, x in densities(kernel.kernel, directions).items()}


@describe.register
def _(kernel: Scaled) -> dict[str, Any]:
    return describe(kernel.kernel)
