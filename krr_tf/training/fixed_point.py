"""The multiplicative step, for the specular kernel's marginal likelihood.

K is linear in each share, in each pattern's heights and in lambda. For such a parameter x the
gradient splits into what the data shows, x a* (dK/dx) a, and what the model expects,
x tr(A dK/dx). Multiplying x by their ratio converges in a few steps.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from krr_tf.kernels.base import Kernel
from krr_tf.kernels.catalog import inner, with_inner
from krr_tf.kernels.reciprocity import operator
from krr_tf.kernels.specular import Specular, normalised, ring_waves
from krr_tf.runtime import Tensor, graph, squared_magnitude, tf
from krr_tf.solvers.operators import apply
from krr_tf.solvers.systems import TINY
from krr_tf.training.constraints import REG_RANGE
from krr_tf.training.gradient import Method, State
from krr_tf.training.objectives import Examples, gradient_of, loss_at, mean_over

PATTERNS = ("mirrors", "turns", "scattered")
_PRIOR = 1.0  # observations' worth of trust in the height at which a bump started
_FIRST_TURN = np.radians(1.0)


class _Memory(NamedTuple):
    anchor: Specular  # where the patterns started
    turn: np.ndarray | None  # [3], the last turn of the axes, or None if they are held


def start(kernel: Kernel, reg: float, learn_axes: bool) -> State:
    return State(kernel, np.array(reg), _Memory(inner(kernel), np.zeros(3) if learn_axes else None))


def step(state: State, examples: Examples, method: Method) -> tuple[float, State]:
    """The loss at `state`, and the next state."""
    anchor, turn = state.memory
    loss, specular, reg, torque = _step(state.kernel, state.reg, anchor, examples, method)
    if turn is not None and np.isfinite(torque).all():
        # Resilient propagation: go on a little faster, or back by half.
        factor = np.where(turn * torque < 0, 1.2, 0.45)
        turn = -np.sign(torque) * np.where(turn == 0, _FIRST_TURN, np.abs(turn) * factor)
        specular = specular._replace(axes=Rotation.from_rotvec(turn).as_matrix() @ specular.axes)
    return float(loss), State(with_inner(state.kernel, specular), reg, _Memory(anchor, turn))


@graph
def _step(
    kernel: Kernel, reg: Tensor, anchor: Specular, examples: Examples, method: Method
) -> tuple[Any, ...]:
    old = normalised(inner(kernel))
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as outer:
        outer.watch([old.axes, old.shares, old.mirrors, old.turns, old.scattered])
        waves = ring_waves(old)

    def at(index: Tensor) -> Any:
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch((waves, reg))
            table = with_inner(kernel, waves)
            loss, dual = loss_at(method.objective, table, reg, examples, index)
            gram = operator(table, examples.wavenumbers[index], examples.grid, examples.grid)
            energy = tf.math.real(tf.reduce_sum(tf.math.conj(dual) * apply(gram, dual[None])[0]))
            energy += (reg + examples.noise[index]) * tf.reduce_sum(squared_magnitude(dual))
            log_energy = tf.math.log(energy + TINY)
        return loss, *(gradient_of(tape, target, (waves, reg)) for target in (loss, log_energy))

    loss, *slopes = mean_over(examples, at, (reg, (waves, reg), (waves, reg)))
    gradient, shown = (gradient_of(outer, list(waves), old, list(slope[0])) for slope in slopes)

    count = tf.reduce_sum(tf.cast(examples.measured, tf.float64))

    def counts(value: Tensor, gradient: Tensor, shown: Tensor) -> tuple[Tensor, Tensor]:
        return tuple(tf.maximum(count * value * x, 1e-9) for x in (shown, gradient + shown))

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

    if method.learn_reg:
        seen, expected = counts(reg, slopes[0][1], slopes[1][1])
        reg = tf.clip_by_value(reg * seen / expected / tf.reduce_sum(new["shares"]), *REG_RANGE)
    spin = tf.matmul(gradient.axes, old.axes, transpose_b=True)
    spin -= tf.transpose(spin)
    torque = tf.stack([spin[2, 1], spin[0, 2], spin[1, 0]])
    return loss, normalised(old._replace(**new)), reg, torque
