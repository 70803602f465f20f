"""The gradient step, for any kernel and either objective."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from krr_tf.kernels.base import Kernel, Rule, rules, tabulate
from krr_tf.runtime import Tensor, graph, recording, tf
from krr_tf.training.constraints import (
    REG_RANGE,
    moved,
    natural_gradient,
    reduced_gradient_update,
)
from krr_tf.training.objectives import (
    Evaluation,
    Examples,
    Objective,
    evaluate,
    gradient_of,
    in_enough_precision,
    sum_over,
)


class State(NamedTuple):
    kernel: Kernel
    reg: Tensor  # [], lambda
    memory: Any  # what the step keeps from one call to the next


class Method(NamedTuple):
    """The static choices of a step."""

    objective: Objective
    learn_reg: bool
    alpha_update: str = "projection"  # or "reduced-gradient"


class _Moments(NamedTuple):
    """Adam's state. Keras optimisers have no stateless call on TensorFlow."""

    count: Tensor  # []
    mean: Tensor  # [n], of the gradients
    square: Tensor  # [n]


def _adam(moments: _Moments, gradient: Tensor) -> tuple[Tensor, _Moments]:
    """A step [n] downhill, whose entries are of order 1, and the next state."""
    count = moments.count + 1
    mean = 0.8 * moments.mean + 0.2 * gradient
    square = 0.99 * moments.square + 0.01 * gradient**2
    step = -mean / (1 - 0.8**count) / (tf.sqrt(square / (1 - 0.99**count)) + 1e-9)
    return step, _Moments(count, mean, square)


def _leaves(kernel: Kernel, reg: Tensor, learn_reg: bool) -> list[tuple[Rule, Tensor]]:
    kinds = [*tf.nest.flatten(rules(kernel)), Rule.POSITIVE if learn_reg else Rule.FIXED]
    return list(zip(kinds, tf.nest.flatten((kernel, reg)), strict=True))


def learned_size(kernel: Kernel, learn_reg: bool) -> int:
    """How many numbers a step moves."""
    return sum(np.size(x) for rule, x in _leaves(kernel, 1.0, learn_reg) if rule is not Rule.FIXED)


def start(kernel: Kernel, reg: float, method: Method) -> State:
    size = learned_size(kernel, method.learn_reg)
    return State(kernel, np.array(reg), _Moments(np.zeros(()), np.zeros(size), np.zeros(size)))


def loss_and_gradient(
    objective: Objective, kernel: Kernel, reg: Tensor, examples: Examples
) -> tuple[Tensor, tuple[Kernel, Tensor]]:
    """The mean loss, and its gradient as a (kernel, lambda) of the same structure."""
    learned = [x for rule, x in _leaves(kernel, reg, False) if rule is not Rule.FIXED]
    with recording(learned) as tape:
        ready = tabulate(kernel)
    like = Evaluation(reg, reg, (ready, reg))
    weight, loss, slopes = sum_over(examples, lambda x: evaluate(objective, ready, reg, x)[0], like)
    for_ready, for_reg = tf.nest.map_structure(lambda x: x / weight, slopes)
    if not learned:
        return loss / weight, (tf.nest.map_structure(tf.zeros_like, kernel), for_reg)
    for_kernel = gradient_of(tape, tf.nest.flatten(ready), kernel, tf.nest.flatten(for_ready))
    return loss / weight, (for_kernel, for_reg)


def step(state: State, examples: Examples, method: Method) -> tuple[Tensor, State]:
    """The loss at `state`, and the state after one step of Adam, kept within the constraints."""
    return in_enough_precision(partial(_step, state, examples, method), examples, state.reg)


@graph
def _step(state: State, examples: Examples, method: Method, single: bool) -> tuple[Tensor, State]:
    (kernel, reg, moments), objective = state, method.objective._replace(single=single)
    loss, gradients = loss_and_gradient(objective, kernel, reg, examples)
    leaves = list(
        zip(_leaves(kernel, reg, method.learn_reg), tf.nest.flatten(gradients), strict=True)
    )
    slopes = [
        tf.reshape(natural_gradient(rule, value, gradient), [-1])
        for (rule, value), gradient in leaves
        if rule is not Rule.FIXED
    ]
    direction, moments = _adam(moments, tf.concat(slopes, 0))
    pace = tf.math.rsqrt(1 + moments.count / 30)
    steps = iter(
        tf.split(pace * direction, tf.stack([tf.size(x) for x in slopes]), num=len(slopes))
    )

    def update(rule: Rule, value: Tensor, gradient: Tensor) -> Tensor:
        if rule is Rule.FIXED:
            return value
        change = tf.reshape(next(steps), tf.shape(value))
        if rule is Rule.SIMPLEX and method.alpha_update == "reduced-gradient":
            return reduced_gradient_update(value, gradient, 0.03 * pace)
        return moved(rule, value, change)

    updated = [update(rule, value, gradient) for (rule, value), gradient in leaves]
    kernel, reg = tf.nest.pack_sequence_as((kernel, reg), updated)
    return loss, State(
        kernel, tf.clip_by_value(reg, *REG_RANGE) if method.learn_reg else reg, moments
    )
