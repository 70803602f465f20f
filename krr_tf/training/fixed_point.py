"""The multiplicative step, for the specular kernel's marginal likelihood.

K is linear in each share, in each pattern's heights and in lambda. For such a parameter x the
gradient splits into what the data shows, x a* (dK/dx) a, and what the model expects,
x tr(A dK/dx). Multiplying x by their ratio converges in a few steps.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from krr_tf.kernels.base import Kernel
from krr_tf.kernels.catalog import inner, with_inner
from krr_tf.kernels.reciprocity import between
from krr_tf.kernels.specular import Specular, normalised, ring_waves
from krr_tf.runtime import TINY, Tensor, graph, recording, tf
from krr_tf.solvers.operators import apply
from krr_tf.solvers.systems import inner as energy_of
from krr_tf.training.constraints import REG_RANGE
from krr_tf.training.gradient import State
from krr_tf.training.objectives import (
    Examples,
    Objective,
    evaluate,
    gradient_of,
    in_enough_precision,
    sum_over,
)

PATTERNS = ("mirrors", "turns", "scattered")
_PRIOR = 1.0  # observations' worth of trust in the height at which a bump started
_FIRST_TURN = np.radians(1.0)


class _Memory(NamedTuple):
    anchor: Specular  # where the patterns started
    turn: np.ndarray | None  # [3], the last turn of the axes, or None if they are held


def start(kernel: Kernel, reg: float, learn_axes: bool) -> State:
    return State(kernel, np.array(reg), _Memory(inner(kernel), np.zeros(3) if learn_axes else None))


def step(state: State, examples: Examples, learn_reg: bool) -> tuple[float, State]:
    """The loss at `state`, and the next state."""
    anchor, turn = state.memory
    update = partial(_step, *state[:2], anchor, examples, learn_reg)
    loss, specular, reg, torque = in_enough_precision(update, examples, state.reg)
    if turn is not None and np.isfinite(torque).all():
        # Resilient propagation: go on a little faster, or back by half.
        factor = np.where(turn * torque < 0, 1.2, 0.45)
        turn = -np.sign(torque) * np.where(turn == 0, _FIRST_TURN, np.abs(turn) * factor)
        specular = specular._replace(axes=Rotation.from_rotvec(turn).as_matrix() @ specular.axes)
    return float(loss), State(with_inner(state.kernel, specular), reg, _Memory(anchor, turn))


@graph
def _step(
    kernel: Kernel, reg: Tensor, anchor: Specular, examples: Examples, learn_reg: bool, single: bool
) -> tuple[Any, ...]:
    old = normalised(inner(kernel))
    with recording([old.axes, old.shares, old.mirrors, old.turns, old.scattered]) as outer:
        waves = ring_waves(old)
    ready = with_inner(kernel, waves)

    def of_some(some: Examples) -> Any:
        found, dual = evaluate(Objective("likelihood", single), ready, reg, some)
        with recording((waves, reg)) as tape:
            field = apply(between(ready, some.wavenumbers, some.heard, None), dual)
            energy = energy_of(dual, field) + (reg + some.noise[:, None]) * energy_of(dual, dual)
            count = tf.reduce_sum(tf.cast(some.measured, tf.float64), (1, 2))
            shown = tf.reduce_sum(count * tf.math.log(energy[:, 0] + TINY))
        slopes = inner(found.slopes[0]), found.slopes[1]
        return found.weight, found.loss, slopes, gradient_of(tape, shown, (waves, reg))

    weight, loss, *slopes = sum_over(examples, of_some, (reg, reg, (waves, reg), (waves, reg)))
    gradient, shown = (gradient_of(outer, list(waves), old, list(slope[0])) for slope in slopes)

    def counts(value: Tensor, gradient: Tensor, shown: Tensor) -> tuple[Tensor, Tensor]:
        return tuple(tf.maximum(value * x, 1e-9) for x in (shown, gradient + shown))

    seen, expected = counts(old.shares, gradient.shares, shown.shares)
    growth = seen / expected
    new = {"shares": tf.maximum(old.shares * growth, 1e-7)}
    for name in PATTERNS:
        heights = getattr(old, name)
        seen, expected = counts(heights, getattr(gradient, name), getattr(shown, name))
        # The growth of a whole pattern goes to its share.
        expected *= tf.reduce_sum(seen, 1, True) / tf.reduce_sum(expected, 1, True)
        new[name] = (seen * heights + _PRIOR * getattr(anchor, name)) / (expected + _PRIOR)
    means = [tf.reduce_mean(new[name], 1) for name in PATTERNS]
    both = means[2][:1] * means[2][1:]
    new["shares"] *= tf.concat([means[0], means[1] * both, both], 0)

    if learn_reg:
        seen, expected = counts(reg, slopes[0][1], slopes[1][1])
        reg = tf.clip_by_value(reg * seen / expected / tf.reduce_sum(new["shares"]), *REG_RANGE)
    spin = tf.matmul(gradient.axes, old.axes, transpose_b=True)
    spin -= tf.transpose(spin)
    torque = tf.stack([spin[2, 1], spin[0, 2], spin[1, 0]])
    return loss / weight, normalised(old._replace(**new)), reg, torque
