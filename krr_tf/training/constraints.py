"""Moving a parameter without leaving its set."""

from krr_tf.kernels.base import Rule
from krr_tf.runtime import Tensor, tf

REG_RANGE = (1e-8, 1e4)  # of a learned lambda: below it the factorisation loses its digits
_RATES = {Rule.FREE: 0.02, Rule.POSITIVE: 0.2, Rule.NON_NEGATIVE: 0.2, Rule.SIMPLEX: 0.008}


def project_to_simplex(x: Tensor) -> Tensor:
    """The nearest point [D] with no negative entry and a sum of 1."""
    # The threshold is the largest of (sum of the j largest - 1) / j, found without a sort.
    at_least = tf.cast(x[:, None] <= x, x.dtype)
    threshold = (tf.linalg.matvec(at_least, x) - 1) / tf.reduce_sum(at_least, 1)
    return tf.maximum(x - tf.reduce_max(threshold), 0)


def reduced_gradient_update(alpha: Tensor, gradient: Tensor, length: Tensor) -> Tensor:
    """The paper's update: descend with the largest entry as the dependent one, up to the edge."""
    basic = tf.one_hot(tf.argmax(alpha), tf.size(alpha), dtype=alpha.dtype)
    direction = tf.reduce_sum(basic * gradient) - gradient
    direction *= tf.cast((alpha > 0) | (direction > 0), alpha.dtype)
    direction -= basic * tf.reduce_sum(direction)
    direction = tf.math.divide_no_nan(direction, tf.reduce_max(tf.abs(direction)))
    room = tf.where(direction < 0, tf.math.divide_no_nan(alpha, -direction), length)
    moved = alpha + tf.minimum(tf.reduce_min(room), length) * direction
    moved *= tf.cast(moved > 1e-12, alpha.dtype)
    return moved / tf.reduce_sum(moved)


def natural_gradient(rule: Rule, value: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in the coordinates in which `moved` steps."""
    if rule is Rule.POSITIVE:
        return value * gradient
    if rule is Rule.NON_NEGATIVE:
        return (1 + value) * gradient
    if rule is Rule.SIMPLEX:
        return gradient - tf.reduce_sum(value * gradient)
    return gradient


def moved(rule: Rule, value: Tensor, step: Tensor) -> Tensor:
    """`value` after a `step` whose entries are of order 1."""
    step = _RATES[rule] * step
    if rule is Rule.POSITIVE:
        return tf.clip_by_value(value * tf.exp(step), 1e-12, 1e6)
    if rule is Rule.NON_NEGATIVE:  # in log(1 + x), to reach both 0 and several hundred
        return tf.clip_by_value((1 + value) * tf.exp(step) - 1, 0, 1e4)
    if rule is Rule.SIMPLEX:
        return project_to_simplex(value + step)
    return value + step
