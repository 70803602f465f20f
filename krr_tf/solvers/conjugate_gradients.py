"""Preconditioned conjugate gradients, for a batch of systems."""

from collections.abc import Callable

from krr_tf.runtime import Tensor, tf
from krr_tf.solvers.systems import inner

MOST_STEPS = 5000


def conjugate_gradients(
    times: Callable[[Tensor, Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    values: Tensor,
    tolerance: float,
    shifted: bool = False,
) -> tuple[Tensor, Tensor]:
    """x with C x = `values` [n, L, M], where each may have its own C; and whether all converged.

    `times` takes fields and the numbers of their systems, and gives C times each. `precondition`
    applies inv(S), for an S that is like C. If `shifted`, `times` applies only C - S: the
    iteration knows S times its own directions, so S itself is never needed.

    A system is done when r* inv(S) r of its residual r is below `tolerance`^2 times x* C x.
    """

    def scaled(factors: Tensor, fields: Tensor) -> Tensor:
        return tf.cast(factors, fields.dtype)[:, None, None] * fields

    def step(solution: Tensor, *state: Tensor) -> list[Tensor]:
        going, residual, direction, lifted, energy, explained = state  # `lifted` is S `direction`
        image = times(direction, going) + (lifted if shifted else 0)
        length = tf.math.divide_no_nan(energy, inner(direction, image))
        solution += tf.math.unsorted_segment_sum(scaled(length, direction), going, count)
        explained, residual = explained + length * energy, residual - scaled(length, image)
        steepest = precondition(residual)
        left = inner(residual, steepest)
        turn = tf.math.divide_no_nan(left, energy)
        direction, lifted = steepest + scaled(turn, direction), residual + scaled(turn, lifted)
        unfinished = tf.where(left > tolerance**2 * explained)[:, 0]
        state = going, residual, direction, lifted, left, explained
        return [solution, *(tf.gather(x, unfinished) for x in state)]

    count, first = tf.shape(values)[0], precondition(values)
    energy = inner(values, first)
    start = [0 * values, tf.range(count), values, first, values, energy, 0 * energy]
    solution, going, *_ = tf.while_loop(
        lambda _, going, *rest: tf.size(going) > 0,
        step,
        start,
        shape_invariants=[tf.TensorShape([None] * len(x.shape)) for x in start],
        maximum_iterations=MOST_STEPS,
    )
    return solution, tf.size(going) == 0
