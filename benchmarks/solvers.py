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
from krr_tf.simulation.layouts import uniform_positions
from krr_tf.solvers import iterative, lapack, modes
from krr_tf.solvers.choice import solver_for
from krr_tf.solvers.skeleton import skeleton
from krr_tf.solvers.systems import Factorisation

K, REG, FRAMES = 12.0, 1e-3, 16  # about 650 Hz, at 30 dB SNR


def chosen(kernel: Kernel, grid: Grid, measured: np.ndarray, dense: bool = False) -> Factorisation:
    operator_on = partial(gram_operator, kernel, K)
    return solver_for(operator_on, K, grid, measured, lapack, dense).factorise(REG)


def iterated(kernel: Kernel, grid: Grid, measured: np.ndarray) -> Factorisation:
    sides = tuple(skeleton(side, K) for side in grid)
    operator = gram_operator(kernel, K, grid.take(*(side.indices for side in sides)))
    return iterative.factorise(modes.modes_of(operator, sides), REG, measured)


def seconds(factorise: Callable[[], Factorisation], values: np.ndarray) -> tuple[str, float]:
    """The quicker of two runs, so that tracing does not count."""
    times = []
    for _ in range(2):
        start = time.perf_counter()
        method, solve = factorise()
        solve(values).weights()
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
        kernel = tabulated(specular_kernel(grid, K) if name == "specular" else Uniform())
        measured, values = (
            rng.random(shape) >= missing,
            rng.normal(size=(FRAMES, *shape, 2)) @ [1, 1j],
        )
        (method, ours), (rival, theirs) = (
            seconds(partial(x, kernel, grid, measured), values) for x in (chosen, other)
        )
        print(
            f"  {name}, {shape[0]} x {shape[1]}, {missing:.0%} missing: {method} {ours:.3g} s, "
            f"{theirs / ours:.1f} x faster than {rival}",
            flush=True,
        )
