"""The training objectives, whose gradients need no pass through the factorisation.

With A and a of `solvers.gaussian`, for a direct path of unknown gain:

    loo         log mean |a / diag(A)|^2, the gain refitted for each pair left out
    likelihood  the negative log likelihood of a value, with the kernel's scale at its optimum
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Layout
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.channels import Both, with_channels
from krr_tf.kernels.reciprocity import between
from krr_tf.runtime import (
    TINY,
    Tensor,
    as_complex,
    merged,
    part_of,
    recording,
    squared_magnitude,
    tf,
)
from krr_tf.solvers import dense
from krr_tf.solvers.gaussian import Mean, conditioned, likelihood_loss
from krr_tf.solvers.operators import gram_matrix
from krr_tf.solvers.primitives import batch_values, inverse, square
from krr_tf.solvers.systems import inner


class Examples(NamedTuple):
    """Measurements at the B frequencies that share one kernel, each scaled to unit power."""

    grid: Layout
    measured: Tensor  # [B, L, M], bool
    wavenumbers: Tensor  # [B]
    values: Tensor  # [B, L, M], 0 where not measured
    directs: Tensor  # [B, L, M], the direct path if its gain is to be fitted, or else 0
    noise: Tensor  # [B], what the known noise of each adds to lambda
    channels: Both = (None, None)

    @property
    def heard(self) -> Layout:
        """The layout as a kernel sees it."""
        return with_channels(self.grid, self.channels)

    def take(self, some: Any) -> "Examples":
        return Examples(self.grid, *part_of(self[1:], some))


class Objective(NamedTuple):
    name: str  # "loo" or "likelihood"
    single: bool = False  # whether its matrices are in single precision


class Evaluation(NamedTuple):
    """Sums over the frequencies."""

    weight: Tensor  # [], by which the rest is to be divided
    loss: Tensor  # [], NaN if a factorisation failed
    slopes: tuple[Kernel, Tensor]  # its gradient for a tabulated kernel and for lambda


def evaluate(
    objective: Objective, kernel: Kernel, reg: Tensor, examples: Examples
) -> tuple[Evaluation, Tensor]:
    """For a tabulated `kernel`; and the duals a [B, 1, L, M]."""
    with recording(kernel) as tape:
        operator = between(kernel, examples.wavenumbers, examples.heard, None)
        gram = gram_matrix(operator, objective.single, whole=True)
    measured = merged(examples.measured, 1)
    system, mask = (
        dense.factorised(gram, reg + examples.noise, measured),
        tf.cast(measured, tf.float64),
    )
    fitted = tf.sign(inner(examples.directs, examples.directs))[:, None]
    mean, count = Mean(examples.directs[:, None], 1 - fitted), tf.reduce_sum(mask, 1)
    given = conditioned(system, mean, examples.values[:, None])
    a, b, whole = merged(given.dual, 2), merged(given.spread, 2), inverse(system.factor)
    whole = tf.linalg.set_diag(whole, tf.linalg.diag_part(whole) * system.measured)

    # The gradient for K is core - u v* - v u*, where v holds a and b.
    if objective.name == "likelihood":
        energy, weights = inner(given.rest, given.dual)[:, 0] + TINY, count - fitted[:, 0]
        losses = likelihood_loss(energy, given.root, mean.precisions, count)
        losses += dense.log_determinant(system.factor)
        core, u = whole, [a * as_complex(weights / energy / 2)[:, None, None], b / 2]
    else:
        diagonal = tf.cast(tf.math.real(tf.linalg.diag_part(whole)), tf.float64) + 1 - mask
        diagonal = diagonal[:, None] - squared_magnitude(b)
        errors = a / as_complex(diagonal)
        energy = tf.reduce_sum(squared_magnitude(errors), 2, keepdims=True) + TINY
        losses, weights = tf.math.log(energy[:, 0, 0] / count), tf.ones_like(count)
        losses += 0 * dense.log_determinant(system.factor)  # which is NaN if that failed
        d = 2 * squared_magnitude(errors) / diagonal / energy
        rows = tf.concat([errors / as_complex(diagonal * energy), as_complex(d) * b], 1)
        shown = tf.matmul(rows, b, adjoint_b=True) * [[1], [0.5]]
        u = [dense.solve_rows(system.factor, rows) - shown * b]
        core = square(whole * tf.cast(tf.linalg.matrix_transpose(tf.sqrt(d)), whole.dtype))
    left, right = tf.concat([*u, a, b], 1), tf.concat([a, b, *u], 1)
    if not gram.dtype.is_complex:
        left, right = (tf.concat([tf.math.real(x), tf.math.imag(x)], 1) for x in (left, right))
    left, right = (tf.cast(x, gram.dtype) for x in (left, tf.math.conj(right)))
    gradient = core - tf.matmul(left, right, transpose_a=True)
    for_reg = tf.cast(tf.reduce_sum(tf.math.real(tf.linalg.diag_part(gradient))), tf.float64)
    slopes = gradient_of(tape, gram, kernel, gradient), for_reg
    return Evaluation(tf.reduce_sum(weights), tf.reduce_sum(losses), slopes), given.dual


def in_enough_precision(step: Callable[[bool], Any], examples: Examples, reg: Tensor) -> Any:
    """The result of a `step`, which begins with its loss: in single precision, if that will do."""
    single = dense.single_will_do(examples.values[0].size, reg + examples.noise.min())
    found = step(single)
    return step(False) if single and not np.isfinite(found[0]) else found


def sum_over(examples: Examples, function: Callable[[Examples], Any], like: Any) -> Any:
    """The sum of `function` of a few frequencies at a time, as many as fit in memory."""
    count, rows, columns = tf.unstack(tf.shape(examples.values, tf.int64), 3)
    step = batch_values() // ((rows * columns) ** 2 + 2400 * (rows**2 + columns**2)) + 1

    def add(start: Tensor, *totals: Tensor) -> list[Tensor]:
        found = function(examples.take(slice(start, start + step)))
        terms = zip(totals, tf.nest.flatten(found), strict=True)
        return [start + step, *(tf.ensure_shape(total + x, total.shape) for total, x in terms)]

    first = [0 * count, *(tf.zeros_like(x) for x in tf.nest.flatten(like))]
    _, *totals = tf.while_loop(lambda start, *_: start < count, add, first, parallel_iterations=2)
    return tf.nest.pack_sequence_as(like, totals)


def gradient_of(tape: Any, target: Any, sources: Any, upstream: Any = None) -> Any:
    """`tape.gradient`, with zeros where `target` does not depend on a source."""
    flat = tf.nest.flatten(sources)
    found = tape.gradient(target, flat, output_gradients=upstream) if flat else []
    pairs = zip(found, flat, strict=True)
    whole = [tf.zeros_like(x) if g is None else tf.convert_to_tensor(g) for g, x in pairs]
    return tf.nest.pack_sequence_as(sources, whole)
