"""A kernel between two grids as a linear operator: all that the solvers know of it.

An operator maps weights [B, L', M'] on a right-hand grid to fields [B, L, M] on a left-hand one.
It is a sum of blocks, each built from matrices of sources alone and of receivers alone.
"""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any, NamedTuple

from krr_tf.runtime import Tensor, as_complex, graph, tf


class Kronecker(NamedTuple):
    """K[l, m, l', m'] = sources[l, l'] receivers[m, m'], real or complex."""

    sources: Tensor  # [L, L']
    receivers: Tensor  # [M, M']


class TravellingWaves(NamedTuple):
    """K = sum over directions a and d of weights[a, d] R[m, a] R'[m', a]* S[l, d] S'[l', d]*.

    The directions are a fixed quadrature: gradients reach the weights alone.
    """

    weights: Tensor  # [Q, Q], real
    sources: Tensor  # [L, Q], complex plane waves
    receivers: Tensor  # [M, Q]
    right_sources: Tensor  # [L', Q]
    right_receivers: Tensor  # [M', Q]


class StandingWaves(NamedTuple):
    """K = sum over rings t, and a and d on each, of even cos(x_a) cos(y_d) + odd sin(x_a) sin(y_d).

    x_a is the phase lag between two receivers along direction a; y_d that between two sources.
    """

    weights: Tensor  # [2, T, n, n]: even, odd
    sources: Tensor  # [T, L, 2 n]: cosines, then sines, of the phases
    receivers: Tensor  # [T, M, 2 n]
    right_sources: Tensor  # [T, L', 2 n]
    right_receivers: Tensor  # [T, M', 2 n]


Block = Kronecker | TravellingWaves | StandingWaves


class Operator(NamedTuple):
    """Half the sum of a kernel's blocks and of those with source and receiver swapped."""

    straight: tuple[Block, ...]
    swapped: tuple[Block, ...]  # their left-hand grid is receivers by sources


class Factors(NamedTuple):
    """A sum of J Kronecker products, first[:, :, j] with second[:, :, j].

    Columns from `moving` on are travelling waves. They need no gradient for `first`, and between a
    grid and itself each of their two matrices is Hermitian.
    """

    first: Tensor  # [L, L', J]
    second: Tensor  # [M, M', J]
    moving: Tensor  # []


def is_real(operator: Operator) -> bool:
    return not any(tf.as_dtype(block.sources.dtype).is_complex for block in operator.straight)


def is_separable(operator: Operator) -> bool:
    """Whether, but for its twin, the operator is one Kronecker product."""
    return [type(block) for block in operator.straight] == [Kronecker]


def projected(operator: Operator, left: Sequence[Tensor], right: Sequence[Tensor]) -> Operator:
    """P K Q*, where P and Q are each the product of a map of sources and one of receivers."""

    def project(block: Block, own: Sequence[Tensor]) -> Block:
        maps = [tf.cast(x, block.sources.dtype) for x in (*own, *right)]
        if isinstance(block, Kronecker):
            return Kronecker(
                *(tf.matmul(maps[i] @ block[i], maps[i + 2], adjoint_b=True) for i in (0, 1))
            )
        return type(block)(block.weights, *map(tf.matmul, maps, block[1:]))

    return Operator(
        tuple(project(block, left) for block in operator.straight),
        tuple(project(block, left[::-1]) for block in operator.swapped),
    )


def scaled(block: Block, gain: Tensor) -> Block:
    """`block` times a real scalar."""
    first, *rest = block
    return type(block)(first * (as_complex(gain) if first.dtype.is_complex else gain), *rest)


def apply(operator: Operator, weights: Tensor, paired: bool = False) -> Tensor:
    """Fields [B, L, M] of `weights` [B, L', M']; if `paired`, [B, n] for n pairs."""
    fields = [_apply_any(block, weights, paired) for block in operator.straight]
    for block in operator.swapped:
        twin = _apply_any(block, weights, paired)
        fields.append(twin if paired else tf.linalg.matrix_transpose(twin))
    return 0.5 * sum(fields[1:], fields[0])


def _apply_any(block: Block, weights: Tensor, paired: bool) -> Tensor:
    split = weights.dtype.is_complex and not block.sources.dtype.is_complex
    if split:
        weights = tf.concat([tf.math.real(weights), tf.math.imag(weights)], 0)
    sources, receivers = _outer_factors(block, weights)
    if paired:
        field = tf.reduce_sum(sources * receivers, -1)
    else:
        field = tf.matmul(sources, receivers, transpose_b=True)
    return tf.complex(*tf.split(field, 2)) if split else field


@singledispatch
def _outer_factors(block: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
    """U [L, J] and V [B, M, J] such that the field of `weights` is U V'."""
    raise NotImplementedError(type(block))


@_outer_factors.register
def _(block: Kronecker, weights: Tensor) -> tuple[Tensor, Tensor]:
    return block.sources, tf.matmul(block.receivers, weights, transpose_b=True)


@_outer_factors.register
def _(block: TravellingWaves, weights: Tensor) -> tuple[Tensor, Tensor]:
    departing = tf.matmul(weights, tf.math.conj(block.right_sources), transpose_a=True)
    beams = tf.matmul(block.right_receivers, departing, adjoint_a=True)
    return block.sources, tf.matmul(block.receivers, as_complex(block.weights) * beams)


@_outer_factors.register
def _(block: StandingWaves, weights: Tensor) -> tuple[Tensor, Tensor]:
    departing = tf.matmul(weights[:, None], block.right_sources, transpose_a=True)
    beams = tf.matmul(block.right_receivers, departing, transpose_a=True)  # [B, T, 2 n, 2 n]
    arriving = tf.matmul(block.receivers, tied_waves(block.weights, beams))
    return _join_rings(block.sources[None])[0], _join_rings(arriving)


def tied_waves(weights: Tensor, beams: Tensor) -> Tensor:
    """The `weights` [2, ..., n, n] of standing waves on their `beams` [..., 2 n, 2 n]."""
    (cc, cs), (sc, ss) = (tf.split(half, 2, -1) for half in tf.split(beams, 2, -2))
    even, odd = weights[0], weights[1]
    cosines = tf.concat([even * cc + odd * ss, even * cs - odd * sc], -1)
    sines = tf.concat([even * sc - odd * cs, even * ss + odd * cc], -1)
    return tf.concat([cosines, sines], -2)


def _join_rings(x: Tensor) -> Tensor:
    """[B, T, P, n] to [B, P, T n]."""
    return tf.reshape(tf.transpose(x, [0, 2, 1, 3]), [tf.shape(x)[0], tf.shape(x)[2], -1])


def factors(operator: Operator) -> tuple[Factors, ...]:
    """The operator's matrix as Kronecker factors: the straight ones and, if any, the swapped.

    K[l, m, l', m'] = straight.first[l, l'] . straight.second[m, m']
                    + swapped.first[m, l'] . swapped.second[l, m']
    """
    promote = tf.identity if is_real(operator) else as_complex
    result = []
    for blocks in filter(None, operator):
        ordered = sorted(blocks, key=lambda block: isinstance(block, TravellingWaves))
        firsts, seconds = zip(*map(_columns, ordered), strict=True)
        moving = [
            tf.shape(first)[-1]
            for first, block in zip(firsts, ordered, strict=True)
            if not isinstance(block, TravellingWaves)
        ]
        first, second = (tf.concat([promote(x) for x in side], -1) for side in (firsts, seconds))
        result.append(Factors(first, second, sum(moving, tf.constant(0))))
    return tuple(result)


@graph
def projected_factors(
    operator: Operator, left: Sequence[Tensor], right: Sequence[Tensor]
) -> tuple[Factors, ...]:
    """The `factors` of the `projected` operator."""
    return factors(projected(operator, left, right))


@singledispatch
def _columns(block: Any) -> tuple[Tensor, Tensor]:
    """Factors [L, L', J] and [M, M', J] of half the block."""
    raise NotImplementedError(type(block))


@_columns.register
def _(block: Kronecker) -> tuple[Tensor, Tensor]:
    return block.sources[..., None], 0.5 * block.receivers[..., None]


@_columns.register
def _(block: TravellingWaves) -> tuple[Tensor, Tensor]:
    sources = block.sources[:, None] * tf.math.conj(block.right_sources)
    receivers = block.receivers[:, None] * tf.math.conj(block.right_receivers)
    # Two real products cost half of a complex one.
    rows = tf.reshape(receivers, [-1, tf.shape(receivers)[-1]])
    parts = (tf.matmul(part(rows), 0.5 * block.weights) for part in (tf.math.real, tf.math.imag))
    return sources, tf.reshape(tf.complex(*parts), [*tf.unstack(tf.shape(receivers)[:2], 2), -1])


@_columns.register
def _(block: StandingWaves) -> tuple[Tensor, Tensor]:
    def joined(waves: Tensor) -> list[Tensor]:
        return [_join_rings(half[None])[0] for half in tf.split(waves, 2, -1)]

    def times_weights(left: Tensor, right: Tensor) -> Tensor:
        """[2, T, M, n] by [2, T, M', n], summed over arrivals with the weights: [M, M', 2 T n]."""
        lags = _lags(left, right)
        size = tf.shape(lags)
        rows = tf.reshape(lags, [2 * size[1], -1, size[-1]])
        mixed = tf.matmul(rows, 0.5 * tf.reshape(block.weights, [-1, size[-1], size[-1]]))
        return tf.reshape(tf.transpose(mixed, [1, 0, 2]), [size[2], size[3], -1])

    (c, s), (right_c, right_s) = joined(block.sources), joined(block.right_sources)
    # cos(x - x') = c c' + s s' and sin(x - x') = s c' - c s', side by side
    sources = tf.concat([c, s], -1)[:, None] * tf.concat([right_c, right_c], -1)
    sources += tf.concat([s, -c], -1)[:, None] * tf.concat([right_s, right_s], -1)
    return sources, times_weights(block.receivers, block.right_receivers)


def _lags(left: Tensor, right: Tensor) -> Tensor:
    """Cosines and sines [2, T, M, M', n] of the differences of phases [T, M, 2 n], [T, M', 2 n]."""
    c, s = tf.split(left[:, :, None], 2, -1)
    right_c, right_s = tf.split(right[:, None], 2, -1)
    return tf.stack([c * right_c + s * right_s, s * right_c - c * right_s])


def marginals(operator: Operator) -> tuple[Tensor, Tensor]:
    """For an operator from a grid to itself: its mean over receivers [L, L], and over sources."""
    promote = tf.identity if is_real(operator) else as_complex
    sides = zip(*map(_marginals, operator.straight), strict=True)
    sources, receivers = (0.5 * tf.add_n([promote(x) for x in side]) for side in sides)
    return sources, receivers


@singledispatch
def _marginals(block: Any) -> tuple[Tensor, Tensor]:
    raise NotImplementedError(type(block))


@_marginals.register
def _(block: Kronecker) -> tuple[Tensor, Tensor]:
    return block.sources * block.receivers[0, 0], block.receivers * block.sources[0, 0]


@_marginals.register
def _(block: TravellingWaves) -> tuple[Tensor, Tensor]:
    def side(waves: Tensor, axis: int) -> Tensor:
        power = as_complex(tf.reduce_sum(block.weights, axis))
        return tf.matmul(waves * power, waves, adjoint_b=True)

    return side(block.sources, 0), side(block.receivers, 1)


@_marginals.register
def _(block: StandingWaves) -> tuple[Tensor, Tensor]:
    def side(waves: Tensor, axis: int) -> Tensor:
        return ring_correlation(waves, tf.reduce_sum(block.weights[0], axis), waves)

    return side(block.sources, 1), side(block.receivers, 2)


def ring_correlation(left: Tensor, power: Tensor, right: Tensor) -> Tensor:
    """Sum [P, P'] of `power` [T, n] times cos(phase lag), from waves [T, P, 2 n], [T, P', 2 n]."""
    weighted = left * tf.tile(power, [1, 2])[:, None]
    return tf.matmul(_join_rings(weighted[None]), _join_rings(right[None]), transpose_b=True)[0]
