"""The training objectives, with a custom gradient that needs no pass through the factorisation."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from krr_tf.acoustics.geometry import Layout
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import operator
from krr_tf.runtime import Tensor, tf
from krr_tf.solvers.operators import Factors, factors
from krr_tf.solvers.systems import System

SIDE_BY_SIDE = 2  # frequencies in a step: each holds several matrices of pairs by pairs


class Examples(NamedTuple):
    """Measurements at the P frequencies that share one kernel, each scaled to unit power."""

    grid: Layout
    measured: Tensor  # [P, L, M], bool
    wavenumbers: Tensor  # [P]
    values: Tensor  # [P, L, M], 0 where not measured
    directs: Tensor  # [P, L, M], the direct path if its gain is to be fitted, or else 0
    noise: Tensor  # [P], what the known noise of each adds to lambda


class Objective(NamedTuple):
    """A loss of `solvers.systems.Evaluation`, and the module that does its algebra."""

    name: str  # "loo" or "likelihood"
    backend: ModuleType
    rough: bool = False  # whether the step can do with gradients that are good to 1%


def loss_at(
    objective: Objective, kernel: Kernel, reg: Tensor, examples: Examples, index: Tensor
) -> tuple[Tensor, Tensor]:
    """The differentiable loss of a tabulated kernel at one frequency, and the dual [L, M]."""
    terms = factors(operator(kernel, examples.wavenumbers[index], examples.grid, examples.grid))

    @tf.custom_gradient
    def loss(reg: Tensor, *sides: Tensor) -> Any:
        parts = zip(sides[::2], sides[1::2], terms, strict=True)
        joined = tuple(Factors(first, second, term.moving) for first, second, term in parts)
        result = objective.backend.evaluate(
            objective.name,
            System(joined, reg + examples.noise[index], examples.measured[index]),
            examples.values[index],
            examples.directs[index],
            objective.rough,
        )

        def backward(upstream: Tensor, _: Tensor) -> list[Tensor]:
            return [tf.cast(upstream, x.dtype) * x for x in (result.for_reg, *result.for_factors)]

        return (result.loss, result.dual), backward

    value, dual = loss(reg, *(side for term in terms for side in term[:2]))
    return value, tf.stop_gradient(dual)


def mean_over(examples: Examples, function: Callable[[Tensor], Any], like: Any) -> Any:
    """The mean of `function`(index) over the frequencies, a few at a time to bound the memory."""
    count = tf.shape(examples.wavenumbers)[0]

    def add(index: Tensor, *totals: Tensor) -> list[Tensor]:
        terms = zip(totals, tf.nest.flatten(function(index)), strict=True)
        return [index + 1, *(tf.ensure_shape(total + x, total.shape) for total, x in terms)]

    start = [tf.constant(0), *(tf.zeros_like(x) for x in tf.nest.flatten(like))]
    _, *totals = tf.while_loop(
        lambda index, *_: index < count, add, start, parallel_iterations=SIDE_BY_SIDE
    )
    return tf.nest.pack_sequence_as(like, [x / tf.cast(count, tf.float64) for x in totals])


def gradient_of(tape: tf.GradientTape, target: Any, sources: Any, upstream: Any = None) -> Any:
    """`tape.gradient`, with zeros where `target` does not depend on a source."""
    found = tape.gradient(target, tf.nest.flatten(sources), output_gradients=upstream)
    pairs = zip(found, tf.nest.flatten(sources), strict=True)
    dense = [tf.zeros_like(x) if g is None else tf.convert_to_tensor(g) for g, x in pairs]
    return tf.nest.pack_sequence_as(sources, dense)
