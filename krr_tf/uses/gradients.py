"""Gradients of predictions for their positions.

A field holds no wavenumber above k, so a central difference over 1e-3 / k is within 2e-7 of its
slope. Each pair depends on its own two positions alone, so twelve moved copies of a request give
all slopes in one call. TensorFlow's own gradient of the prediction's loops is as slow to run, takes
a minute to trace, and logs warnings.
"""

from collections.abc import Callable
from typing import Any

from krr_tf.runtime import Tensor, tf

_PHASE = 1e-3  # radians
_LONGEST = 1e-4  # m: well within the millimetre in which a position means a measured device

Predictor = Callable[[Tensor, Tensor], Tensor]


def differentiable(predict: Predictor, wavenumber: float) -> Predictor:
    """`predict`, from sources and receivers [n or 1, w] to [n, X], with that gradient."""
    step = _PHASE / max(wavenumber, _PHASE / _LONGEST)

    @tf.custom_gradient
    def attached(values: Tensor, *given: Tensor) -> Any:
        def backward(upstream: Tensor) -> list[Tensor | None]:
            count, widths = tf.shape(upstream)[0], tf.stack([tf.shape(x)[1] for x in given])
            rows = tf.concat([tf.broadcast_to(x, [count, tf.shape(x)[1]]) for x in given], 1)
            steps = step * tf.eye(width := tf.shape(rows)[1], dtype=tf.float64)[:, None]
            moved = tf.reshape(tf.stack([rows + steps, rows - steps]), [-1, width])
            ends = tf.reshape(predict(*tf.split(moved, widths, 1, 2)), [2, width, count, -1])
            change = tf.math.real(tf.math.conj(upstream) * (ends[0] - ends[1]))
            slopes = tf.split(tf.transpose(tf.reduce_sum(change, 2)) / (2 * step), widths, 1, 2)
            return [None, *map(_summed_like, slopes, given)]

        return tf.identity(values), backward

    def predicted(source: Tensor, receiver: Tensor) -> Tensor:
        return attached(tf.stop_gradient(predict(source, receiver)), source, receiver)

    return predicted


def _summed_like(slopes: Tensor, given: Tensor) -> Tensor:
    """A single row was repeated."""
    return tf.reduce_sum(tf.reshape(slopes, tf.concat([[-1], tf.shape(given)], 0)), 0)
