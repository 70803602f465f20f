"""The part of `benchmarks.speed` that times each solver beside the next best for its case."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.catalog import specular_kernel
from krr_tf.kernels.reciprocity import gram_operator, tabulated
from krr_tf.kernels.uniform import Uniform
from krr_tf.runtime import graph
from krr_tf.simulation.layouts import uniform_positions
from krr_tf.solvers import choice, systems
from krr_tf.solvers.components import Truncated, components_of, matrix_on
from krr_tf.solvers.iterative import iterative
from krr_tf.solvers.skeleton import skeleton

K, REG, FRAMES = np.array([12.0]), np.array([1e-3]), 16  # about 650 Hz, at 30 dB SNR
solve = graph(systems.solve)


def on_skeletons(kernel: Kernel, grid: Grid) -> tuple:
    sides = tuple(skeleton(side, K[0]) for side in grid)
    return gram_operator(kernel, K, grid.take(*(side.indices for side in sides))), sides


def chosen(
    kernel: Kernel, grid: Grid, measured: np.ndarray, dense: bool = False
) -> choice.Factorised:
    operator, sides = (
        (gram_operator(kernel, K, grid), None) if dense else on_skeletons(kernel, grid)
    )
    gram = choice.gram_of(operator, sides, measured[None], [REG], False)
    return choice.factorised(gram, np.zeros(1, int), REG, measured[None], False)


def iterated(kernel: Kernel, grid: Grid, measured: np.ndarray) -> choice.Factorised:
    """With a preconditioner that is exact on the components whose power is above lambda."""
    operator, sides = on_skeletons(kernel, grid)
    components = components_of(operator, tuple(side[1:] for side in sides))
    some = np.nonzero(choice.power_of(components)[0] > REG)
    whole = Truncated(operator, components, some, matrix_on(operator, components.maps, some, False))
    return choice.Factorised(
        "iterative", iterative(whole, np.arange(len(some[0])), REG, measured), None
    )


def seconds(factorise: Callable[[], choice.Factorised], values: np.ndarray) -> tuple[str, float]:
    """The quicker of two runs, so that tracing does not count."""
    times = []
    for _ in range(2):
        start = time.perf_counter()
        method, system, _ = factorise()
        solve(system, values)
        times.append(time.perf_counter() - start)
    return method, min(times)


def solvers() -> None:
    print(f"factorising and solving {FRAMES} frames between two balls of radius 0.2 m")
    dense, rng = partial(chosen, dense=True), np.random.default_rng(0)
    for name, shape, missing, other in [
        ("specular", (20, 20), 0, iterated),
        ("uniform", (41, 41), 0, dense),
        ("uniform", (41, 41), 0, iterated),
        ("specular", (512, 64), 0, iterated),
        ("specular", (80, 80), 0.1, dense),
    ]:
        balls = (0.2 * uniform_positions("ball", count, rng) for count in shape)
        grid = Grid(*map(np.add, balls, ([1, 1, 0], [-1, 0, 0])))
        kernel = tabulated(specular_kernel(grid, K[0]) if name == "specular" else Uniform()).kernel
        measured = rng.random(shape) >= missing
        values = rng.normal(size=(1, FRAMES, *shape, 2)) @ [1, 1j] * measured
        (method, ours), (rival, theirs) = (
            seconds(partial(x, kernel, grid, measured), values) for x in (chosen, other)
        )
        print(
            f"  {name}, {shape[0]} x {shape[1]}, {missing:.0%} missing: {method} {ours:.3g} s, "
            f"{theirs / ours:.1f} x faster than {rival}",
            flush=True,
        )
