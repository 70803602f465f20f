"""The `patterns` over arrivals and departures, of sources that predict each other.

A frame is one large system. So what the model expects comes from fields that are drawn from it.
A product with P is a few small matrix products, and no update needs a factorisation.
"""

from collections.abc import Sequence
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from krr_tf.kernels.reciprocity import OneWay, gram_operator
from krr_tf.posterior.direct import direct_mean
from krr_tf.runtime import (
    Tensor,
    as_complex,
    by_parts,
    device_graph,
    merged,
    side_by_side,
    squared_magnitude,
    tf,
)
from krr_tf.solvers import choice, dense
from krr_tf.solvers.conjugate_gradients import conjugate_gradients
from krr_tf.solvers.gaussian import Mean, conditioned
from krr_tf.solvers.operators import in_single_precision
from krr_tf.solvers.primitives import inverse, product
from krr_tf.solvers.systems import inner
from krr_tf.system import machine
from krr_tf.training.patterns import MOST_GROWTH, UPDATES, EarlyFrames, Patterns, grown

_TOLERANCE = 0.5  # of a solve: the drawn fields are solved as coarsely as the measured ones
_START = 0.3  # the pattern's first power, over the stationary kernel's
_DRAWN_VALUES, _MOST_DRAWS = 1024, 8  # for each frame of each frequency


class _Example(NamedTuple):
    """The early frames of one subband, in single precision, which is ample for such a solve."""

    frames: Tensor  # [E, L, M]
    measured: Tensor  # [L, M]
    reg: Tensor  # []
    sources: Tensor  # [L, D]: phi is the product of one column with one of the next
    receivers: Tensor  # [M, Q]
    root: Tensor  # [N, N], the Cholesky factor of S
    inverse: Tensor  # [N, N], of S
    spread: Tensor  # [6, N], D of the direct path


def learn_reflections(subbands: Sequence[EarlyFrames], start: OneWay, seed: int) -> Patterns | None:
    """From the even powers of `start`. None if a solve did not converge."""
    count, pairs = len(subbands[0].values), int(subbands[0].prior.measured.sum())
    draws = np.int32(min(-(-_DRAWN_VALUES // pairs), _MOST_DRAWS))
    even = start.kernel.powers.astype(np.float32)
    patterns = Patterns(0 * even.repeat(count, 0), np.zeros(count, np.float32))
    with side_by_side(min(machine.cores(), len(subbands))) as each:  # their products are small
        examples = list(each(partial(_example, start), subbands))
        for update in range(UPDATES + 1):
            seeds = (np.array([1000 * seed + i, 3 * update]) for i in range(len(examples)))
            *found, done = zip(
                *each(_energies, examples, repeat(patterns), repeat(draws), seeds), strict=True
            )
            waves, noise, stationary = map(tf.add_n, found)
            if not all(done):
                return None
            if update:
                powers = grown(patterns.powers, waves, stationary[..., None, None])
                patterns = Patterns(powers, grown(patterns.noise, noise, stationary))
            else:  # without patterns all frames have one model, so their drawn fields are pooled
                ratios = tf.minimum(waves[0] / (tf.reduce_mean(waves[1], 0) + 1e-30), MOST_GROWTH)
                patterns = Patterns(_START * even * tf.square(ratios), patterns.noise + 0.5)
    return Patterns(*map(np.array, patterns))


def _example(start: OneWay, subband: EarlyFrames) -> _Example:
    (kernel, k, _, measured, *_), directivity, reg, frames = subband
    grid = subband.prior.heard
    regs, single = np.array([reg]), dense.single_will_do(measured.size, reg)
    gram = choice.gram_of(gram_operator(kernel.kernel, k, grid), None, measured, regs, single)
    system = choice.factorised(gram, np.zeros(1, int), regs, measured, single).system
    mean = direct_mean(kernel.kernel, k, grid, measured, directivity)[0]
    (waves,) = gram_operator(start, k, grid).straight
    frames = frames / (np.abs(frames).max((1, 2), keepdims=True) + 1e-300)
    return _prepared(system, mean, frames, measured[0].astype(float), reg, *waves[1:3])


@device_graph
def _prepared(system: dense.Dense, mean: Mean, frames: Tensor, *rest: Tensor) -> _Example:
    measured, reg, sources, receivers = rest
    spread = merged(conditioned(system, mean, frames[None, :0]).spread[0], 1)
    spread = tf.pad(spread, [[0, 6 - tf.shape(spread)[0]], [0, 0]])
    root, whole = tf.linalg.band_part(system.factor[0], -1, 0), inverse(system.factor)[0]
    example = _Example(frames, measured, reg, sources[0], receivers[0], root, whole, spread)
    return in_single_precision(example)


@device_graph
def _energies(
    example: _Example, patterns: Patterns, draws: Tensor, seed: Tensor
) -> tuple[Tensor, ...]:
    """[2, E, ...], of the data and of the drawn fields: |phi* a|^2, lambda a* a and a* S a."""
    frames, measured, reg, sources, receivers, root, whole, spread = example
    count, measured = tf.shape(frames)[0], as_complex(measured)
    powers = as_complex(tf.tile(patterns.powers, [1 + draws, 1, 1]))
    noise = as_complex(reg * tf.tile(patterns.noise, [1 + draws]))[:, None, None]
    undone = tf.linalg.adjoint(receivers), tf.linalg.adjoint(sources)

    def both_sides(x: Tensor, last: Tensor, middle: Tensor) -> Tensor:
        """[n, A', B'] of x [n, B, A], by maps [A', A] of its `last` axis and [B', B]."""
        for matrix in (last, middle):
            shape = tf.shape(x)
            x = tf.reshape(product(merged(x, 0), matrix), [shape[0], shape[1], tf.shape(matrix)[0]])
            x = tf.linalg.matrix_transpose(x) if matrix is last else x
        return x

    def times_pattern(x: Tensor, own: Tensor) -> Tensor:
        amounts = tf.gather(powers, own) * both_sides(x, *undone)
        return measured * both_sides(amounts, sources, receivers) + tf.gather(noise, own) * x

    def times(matrix: Tensor, rows: Tensor) -> Tensor:
        linear = partial(product, right=matrix)
        return linear(rows) if matrix.dtype.is_complex else by_parts(linear, rows, 0)

    def times_inverse(x: Tensor) -> Tensor:
        rows = merged(x, 1)
        direct = tf.matmul(rows, spread, adjoint_b=True) @ spread
        return tf.reshape(times(whole, rows) - direct, tf.shape(x))

    def white(shape: Tensor, number: int) -> Tensor:
        """Circular, and of unit power. Only the second moments matter, so signs will do."""
        both = (
            tf.random.stateless_uniform(tf.concat([shape, [2]], 0), seed + np.array([0, number]))
            - 0.5
        )
        return tf.bitcast(np.float32(np.sqrt(0.5)) * tf.sign(both), tf.complex64)

    shape = tf.shape(frames) * [draws, 1, 1]
    drawn = times(root, merged(white(shape, 0), 1))
    amounts = as_complex(tf.sqrt(tf.math.real(powers[count:]))) * white(tf.shape(powers[count:]), 1)
    drawn = tf.reshape(drawn, shape) + both_sides(amounts, sources, receivers)
    drawn += as_complex(tf.sqrt(tf.math.real(noise[count:]))) * white(shape, 2)
    fields = tf.concat([frames, drawn * measured], 0)

    duals, done = conjugate_gradients(
        times_pattern, times_inverse, fields, _TOLERANCE, shifted=True
    )
    # Each field is taken at the scale that makes it likeliest, where a* (S + P) a is 1.
    duals *= as_complex(tf.math.rsqrt(tf.nn.relu(inner(fields, duals)) + 1e-30))[:, None, None]
    beams, size = squared_magnitude(both_sides(duals, *undone)), inner(duals, duals)
    left = (
        1
        - tf.reduce_sum(tf.math.real(powers) * beams, (1, 2))
        - tf.math.real(noise)[:, 0, 0] * size
    )

    def both(values: Tensor) -> Tensor:
        each = tf.reshape(values, tf.concat([[1 + draws, count], tf.shape(values)[1:]], 0))
        return tf.stack([each[0], tf.reduce_mean(each[1:], 0)])

    return both(beams), both(reg * size), both(tf.maximum(left, 1e-6)), done
