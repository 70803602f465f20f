"""Kernels by name, set up for a geometry."""

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, are_apart, line_between, radius, rings, shape_of
from krr_tf.acoustics.groups import Groups, largest_zone
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.directed import Directed, initial_directed
from krr_tf.kernels.early import Arrivals, Paths
from krr_tf.kernels.grouped import Grouped
from krr_tf.kernels.reciprocity import Anchored, Ordered
from krr_tf.kernels.residual import Residual, initial_residual
from krr_tf.kernels.specular import Specular, initial_specular
from krr_tf.kernels.sums import Scaled, Sum
from krr_tf.kernels.sunken_sphere import SunkenSphere, initial_sunken_sphere
from krr_tf.kernels.uniform import Uniform
from krr_tf.kernels.walls import Walls

RECORDS: tuple[type, ...] = (
    Uniform,
    SunkenSphere,
    Directed,
    Residual,
    Specular,
    Sum,
    Scaled,
    Ordered,
)
RECORDS += (Paths, Arrivals, Anchored, Grouped, Groups, Walls)


def initial_kernel(
    parts: list[str],
    grid: Grid,
    wavenumber: float,
    rng: np.random.Generator,
    specular: Kernel | None = None,
    own: tuple[Kernel, ...] = (),
) -> Kernel:
    """The sum of the named kernels, for frequencies up to `wavenumber`.

    `specular` is that part as `specular_kernel` gives it, if it has been learned already. The
    user's `own` go by the names of their types.
    """
    line = line_between(grid)
    phase_span = 2 * wavenumber * max(map(radius, grid))
    if max(map(len, grid)) <= 64:  # 302 directions are ample, and a step costs their square
        phase_span = min(phase_span, 24)
    builders = {
        "uniform": Uniform,
        "sunken-sphere": lambda: initial_sunken_sphere(line),
        "directed": lambda: initial_directed(line),
        "residual": lambda: initial_residual(phase_span, 1.0 if len(parts) == 1 else 0.2, rng),
    }
    given = {type(x).__name__: x for x in own}
    others = tuple(given[x] if x in given else builders[x]() for x in parts if x != "specular")
    if "specular" not in parts:
        return others[0] if len(others) == 1 else Sum(others)
    base = specular_kernel(grid, wavenumber) if specular is None else specular
    if not others:
        return base
    total = Sum((specular_of(base), *(Scaled(other, np.array(0.03)) for other in others)))
    return with_inner(base, total)


def specular_kernel(grid: Grid, wavenumber: float) -> Kernel:
    """The untrained specular kernel, `Ordered` if the regions are apart."""
    apart = are_apart(grid)
    kernel = initial_specular(np.eye(3), _degree(grid, wavenumber, apart), symmetric=not apart)
    return Ordered(kernel, line_between(grid)) if apart else kernel


def resampled(kernel: Kernel, grid: Layout, wavenumber: float) -> Kernel:
    """`kernel` with its specular part, if any, on the quadrature that this grid needs."""

    def visit(part: Kernel) -> Kernel:
        if isinstance(part, Sum):
            return Sum(tuple(map(visit, part.parts)))
        if not isinstance(part, Specular):
            return part
        directions, quadrature = rings(_degree(grid, wavenumber, isinstance(kernel, Ordered)))
        return part._replace(directions=directions, quadrature=quadrature)

    return with_inner(kernel, visit(inner(kernel)))


def _degree(grid: Layout, wavenumber: float, apart: bool) -> float:
    """What resolves the largest phase lag, within a bound on the cost.

    At the bound there are still many more waves than pairs, and the kernel is still valid.
    """
    return min(max(wavenumber * _reach(grid, apart) + 4, 11), _most_degree(grid))


def resolved_up_to(grid: Grid) -> float:
    """The wavenumber up to which the specular kernel's quadrature resolves the largest zones."""
    zones = Grid(*map(largest_zone, grid))
    return (_most_degree(grid) - 4) / max(_reach(zones, are_apart(zones)), 1e-9)


def _reach(grid: Layout, apart: bool) -> float:
    between = np.linalg.norm(grid.sources.mean(0) - grid.receivers.mean(0))
    return 2 * float(sum(map(radius, grid)) + (0 if apart else between))


def _most_degree(grid: Layout) -> float:
    return float(np.clip(np.sqrt(np.prod(shape_of(grid))), 47, 79))


def inner(kernel: Kernel) -> Kernel:
    """`kernel` without its `Ordered` wrapper."""
    return kernel.kernel if isinstance(kernel, Ordered) else kernel


def with_inner(kernel: Kernel, replacement: Kernel) -> Kernel:
    return kernel._replace(kernel=replacement) if isinstance(kernel, Ordered) else replacement


def specular_of(kernel: Kernel) -> Specular | None:
    """The specular part of a kernel, if it has one."""
    kernel = inner(kernel)
    kernel = kernel.parts[0] if isinstance(kernel, Sum) else kernel
    return kernel if isinstance(kernel, Specular) else None
