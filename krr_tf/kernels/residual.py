"""The residual kernel: a neural weight, integrated by Lebedev quadrature."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, lebedev
from krr_tf.kernels.base import Rule, blocks, densities, plane_waves, rules, tabulate, waves
from krr_tf.runtime import Tensor, tf
from krr_tf.solvers.operators import Block, TravellingWaves
from krr_tf.system.keras_backend import keras_on_tensorflow


class Residual(NamedTuple):
    """16 pi^2 w(u, v) = the mean of |network(u, v)| and |network(v, u)|."""

    directions: Tensor  # [Q, 3]
    quadrature: Tensor  # [Q], sums to 1
    layers: tuple[Tensor, ...]  # the network's matrices and biases, in turn


class PlaneWavePairs(NamedTuple):
    """A weight on every pair of Q directions."""

    directions: Tensor  # [Q, 3]
    weights: Tensor  # [Q, Q], symmetric, quadrature included


@cache
def _network() -> Callable[[list[Tensor], Tensor], Tensor]:
    """The architecture alone, as a graph: each call brings its own parameters."""
    with tf.init_scope(), keras_on_tensorflow() as keras:
        layers = [keras.layers.Dense(20, "tanh", dtype="float64") for _ in range(2)]
        last = keras.layers.Dense(1, tf.abs, dtype="float64")
        network = keras.Sequential([keras.Input([6], dtype="float64"), *layers, last])

        @tf.function(autograph=False)
        def call(parameters: list[Tensor], inputs: Tensor) -> Tensor:
            return network.stateless_call(parameters, [], inputs)[0]

        shapes = [tf.TensorSpec(x.shape, tf.float64) for x in network.trainable_variables]
        return call.get_concrete_function(shapes, tf.TensorSpec([None, 6], tf.float64))


def initial_residual(phase_span: float, level: float, rng: np.random.Generator) -> Residual:
    """A weight near `level` times the uniform one, for regions `phase_span` = k x diameter wide.

    The rule has the paper's 110 points up to a span of 12, and at most 590.
    """
    layers = []
    for inputs, outputs, gain in [(6, 20, 2.0), (20, 20, 1.0), (20, 1, 0.1 * level)]:
        layers += [gain * rng.normal(size=(inputs, outputs)) / np.sqrt(inputs), np.zeros(outputs)]
    layers[-1] += level
    return Residual(*lebedev(phase_span + 5), tuple(layers))


def _one_way(kernel: Residual, arrivals: Tensor, departures: Tensor) -> Tensor:
    """|network| [n] at pairs of directions [n, 3]."""
    layers = [tf.convert_to_tensor(layer) for layer in kernel.layers]
    return _network()(layers, tf.concat([arrivals, departures], 1))[:, 0]


@tabulate.register
def _(kernel: Residual) -> PlaneWavePairs:
    count = tf.shape(kernel.directions)[0]
    arrivals = tf.reshape(tf.tile(kernel.directions, [1, count]), [-1, 3])
    departures = tf.tile(kernel.directions, [count, 1])
    values = tf.reshape(_one_way(kernel, arrivals, departures), [count, count])
    symmetric = 0.5 * (values + tf.transpose(values))  # or the kernel is not Hermitian
    return PlaneWavePairs(
        kernel.directions, symmetric * kernel.quadrature * kernel.quadrature[:, None]
    )


@waves.register
def _(kernel: PlaneWavePairs, wavenumbers: Tensor, grid: Grid) -> tuple[Tensor, ...]:
    return tuple(plane_waves(wavenumbers, x, tf.stop_gradient(kernel.directions)) for x in grid)


@blocks.register
def _(kernel: PlaneWavePairs, wavenumbers: Tensor, left: Any, right: Any) -> tuple[Block, ...]:
    return (TravellingWaves(kernel.weights[None], *left, *right),)


@rules.register
def _(kernel: Residual) -> Residual:
    return Residual(Rule.FIXED, Rule.FIXED, tuple(Rule.FREE for _ in kernel.layers))


@densities.register
def _(kernel: Residual, directions: Tensor) -> dict[str, Tensor]:
    """Arrivals for the paper's departure, (1, 1, 1) / sqrt(3)."""
    departure = tf.ones_like(directions) / np.sqrt(3)
    both = _one_way(kernel, directions, departure) + _one_way(kernel, departure, directions)
    return {"residual": 0.5 * both}
