"""A kernel between two grids as a linear operator: all that the solvers know of it.

At each of B frequencies, an operator maps weights [B, T, L', M'] on a right-hand grid to fields
[B, T, L, M] on a left-hand one. It is a sum of blocks, each built from matrices of sources alone
and of receivers alone.
"""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any, NamedTuple

from krr_tf.runtime import Tensor, as_complex, by_parts, merged, tf
from krr_tf.solvers.primitives import large_product, product


class Kronecker(NamedTuple):
    """K[l, m, l', m'] = sources[l, l'] receivers[m, m'], real or complex."""

    sources: Tensor  # [B, L, L']
    receivers: Tensor  # [B, M, M']


class TravellingWaves(NamedTuple):
    """K = sum over directions a and d of weights[a, d] R[m, a] R'[m', a]* S[l, d] S'[l', d]*."""

    weights: Tensor  # [1 or B, Q, D], real
    sources: Tensor  # [B, L, D], plane waves
    receivers: Tensor  # [B, M, Q]
    right_sources: Tensor  # [B, L', D]
    right_receivers: Tensor  # [B, M', Q]


class StandingWaves(NamedTuple):
    """K = sum over rings, and a and d on each, of even cos(x_a) cos(y_d) + odd sin(x_a) sin(y_d).

    x_a is the phase lag between two receivers along direction a; y_d that between two sources.
    The channels of devices may make the waves complex.
    """

    weights: Tensor  # [2, R, n, n]: even, odd
    sources: Tensor  # [B, R, L, 2 n]: cosines, then sines, of the phases
    receivers: Tensor  # [B, R, M, 2 n]
    right_sources: Tensor  # [B, R, L', 2 n]
    right_receivers: Tensor  # [B, R, M', 2 n]


Block = Kronecker | TravellingWaves | StandingWaves


class Operator(NamedTuple):
    """Half the sum of a kernel's blocks and of those with source and receiver swapped."""

    straight: tuple[Block, ...]
    swapped: tuple[Block, ...] = ()  # their left-hand grid is receivers by sources


def is_real(record: Any) -> bool:
    return not any(
        tf.as_dtype(x.dtype).is_complex for x in tf.nest.flatten(record) if x is not None
    )


def is_separable(operator: Operator) -> bool:
    """Whether, but for its twin, the operator is one Kronecker product."""
    return [type(block) for block in operator.straight] == [Kronecker]


def in_single_precision(record: Any) -> Any:
    return tf.nest.map_structure(
        lambda x: tf.cast(x, tf.complex64 if x.dtype.is_complex else tf.float32), record
    )


def alike(terms: Sequence[Tensor]) -> list[Tensor]:
    """All complex, if any is."""
    return list(terms if is_real(terms) else map(as_complex, terms))


def of_one_kind(block: Block) -> Block:
    """With factors that are `alike`, as all that follows needs them."""
    weights = block[: not isinstance(block, Kronecker)]
    return type(block)(*weights, *alike(block[len(weights) :]))


def total(terms: Sequence[Tensor]) -> Tensor:
    return tf.add_n(alike(terms))


def scaled(block: Block, gain: Tensor) -> Block:
    """`block` times a real scalar."""
    first, *rest = block
    return type(block)(first * tf.cast(gain, first.dtype), *rest)


def projected(operator: Operator, left: Sequence[Tensor], right: Sequence[Tensor]) -> Operator:
    """P K Q*, where P and Q are each a map [B, n, n'] of the sources times one of the receivers."""

    def project(block: Block, own: Sequence[Tensor]) -> Block:
        maps = [tf.cast(x, block.sources.dtype) for x in (*own, *right)]
        if isinstance(block, Kronecker):
            return Kronecker(
                *(tf.matmul(maps[i] @ block[i], maps[i + 2], adjoint_b=True) for i in (0, 1))
            )
        maps = [x[:, None] for x in maps] if isinstance(block, StandingWaves) else maps
        return type(block)(block.weights, *map(tf.matmul, maps, block[1:]))

    return Operator(
        tuple(project(block, left) for block in operator.straight),
        tuple(project(block, left[::-1]) for block in operator.swapped),
    )


def apply(operator: Operator, weights: Tensor, paired: bool = False, few: bool = False) -> Tensor:
    """Fields [B, T, L, M] of `weights` [B, T, L', M']; if `paired`, [B, T, n, 1] at n pairs.

    For a `few` sources, standing waves are summed for each source on its own.
    """

    def of_block(block: Block) -> Tensor:
        def linear(x: Tensor) -> Tensor:
            if few and isinstance(block, StandingWaves):
                return _by_source(block, x)
            return radiated(*_outer_factors(block, x), paired)

        return by_parts(linear, weights, 1) if is_real(block) else linear(as_complex(weights))

    twins = list(map(of_block, operator.swapped))
    twins = twins if paired else list(map(tf.linalg.matrix_transpose, twins))
    return 0.5 * total([*map(of_block, operator.straight), *twins])


def radiated(sources: Tensor, receivers: Tensor, paired: bool) -> Tensor:
    """U V' [B, T, L, M] of U [B, L, J] and V [B, T, M, J]; if `paired`, its diagonal."""
    if paired:
        return tf.reduce_sum(sources[:, None] * receivers, -1, keepdims=True)
    return tf.matmul(sources[:, None], receivers, transpose_b=True)


@singledispatch
def _outer_factors(block: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
    """U [B, L, J] and V [B, T, M, J] such that the field of `weights` is U V'."""
    raise NotImplementedError(type(block))


@_outer_factors.register
def _(block: Kronecker, weights: Tensor) -> tuple[Tensor, Tensor]:
    return block.sources, tf.matmul(block.receivers[:, None], weights, transpose_b=True)


@_outer_factors.register
def _(block: TravellingWaves, weights: Tensor) -> tuple[Tensor, Tensor]:
    amounts = as_complex(block.weights[:, None]) * beams(*block[3:], weights)
    return block.sources, block.receivers[:, None] @ amounts


def beams(sources: Tensor, receivers: Tensor, weights: Tensor) -> Tensor:
    """[B, T, Q, D]: the `weights` along each pair of the waves [B, L, D] and [B, M, Q]."""
    departing = tf.matmul(weights, tf.math.conj(sources)[:, None], transpose_a=True)
    return tf.matmul(receivers[:, None], departing, adjoint_a=True)


@_outer_factors.register
def _(block: StandingWaves, weights: Tensor) -> tuple[Tensor, Tensor]:
    sources, receivers = (tf.math.conj(x)[:, None] for x in block[3:])
    departing = tf.matmul(weights[:, :, None], sources, transpose_a=True)
    both = tf.matmul(receivers, departing, transpose_a=True)
    arriving = block.receivers[:, None] @ tied_waves(block.weights, both)
    return side_by_side(block.sources), side_by_side(arriving)


def _by_source(block: StandingWaves, weights: Tensor) -> Tensor:
    """With its source fixed, a field is one sum of waves over the arrivals."""
    even, odd = (x[:, :, :, None] for x in _departures(block))
    c, s = (x[:, None, None] for x in _halves(tf.math.conj(block.right_receivers)))
    parts = (merged(x, 2) for x in (even * c - odd * s, even * s + odd * c))
    amounts = (merged(weights, 2)[:, None] @ x for x in parts)
    each = zip(amounts, _halves(block.receivers), strict=True)
    fields = total([tf.matmul(x, y[:, None], transpose_b=True) for x, y in each])
    return tf.transpose(fields, [0, 2, 1, 3])


def tied_waves(weights: Tensor, beams: Tensor) -> Tensor:
    """The `weights` [2, ..., n, n] of standing waves on their `beams` [..., 2 n, 2 n]."""
    (cc, cs), (sc, ss) = (tf.split(half, 2, -1) for half in tf.split(beams, 2, -2))
    even, odd = tf.unstack(alike([weights, beams])[0], 2)
    cosines = tf.concat([even * cc + odd * ss, even * cs - odd * sc], -1)
    sines = tf.concat([even * sc - odd * cs, even * ss + odd * cc], -1)
    return tf.concat([cosines, sines], -2)


def side_by_side(rings: Tensor) -> Tensor:
    """[..., R, P, n] to [..., P, R n]."""
    *others, ring, position, wave = range(len(rings.shape))
    return merged(tf.transpose(rings, [*others, position, ring, wave]), -2)


def matrix(operator: Operator, paired: bool = False, times: Any = product) -> Tensor:
    """K [B, L M, L' M']; if `paired`, [B, n, L' M'] for n pairs on the left."""

    def summed(blocks: tuple[Block, ...], order: list[int]) -> Tensor:
        terms = [x for block in blocks for x in _columns(block)]
        if paired:
            return total([product(*x) for x in terms])
        sizes = tf.concat([tf.shape(terms[0][0])[:3], tf.shape(terms[0][1])[1:3]], 0)
        whole = total([times(merged(first, 1), merged(second, 1)) for first, second in terms])
        return merged(tf.transpose(tf.reshape(whole, sizes), order), 1)

    orders = [0, 1, 3, 2, 4], [0, 3, 1, 2, 4]
    return merged(total([summed(*x) for x in zip(operator, orders, strict=True) if x[0]]), 2)


def gram_matrix(operator: Operator, single: bool, whole: bool = False) -> Tensor:
    """`matrix` from a grid to itself, perhaps in `single` precision.

    Exchanging two sources gives the adjoint, so only half of the products of waves are needed.
    Unless it is to be `whole`, only its lower triangle is right.
    """
    operator = in_single_precision(operator) if single else operator
    if is_separable(operator):
        return matrix(operator)
    terms = [x for block in operator.straight for x in _columns(block)]
    (count, rows), columns = tf.unstack(tf.shape(terms[0][0])[:2]), tf.shape(terms[0][1])[1]
    i, j = tf.meshgrid(tf.range(rows), tf.range(rows), indexing="ij")
    lower = tf.where(merged(i >= j, 0))[:, 0]
    half = [large_product(tf.gather(merged(x, 1), lower, axis=1), merged(y, 1)) for x, y in terms]
    half = tf.reshape(total(half), [count, -1, columns, columns])
    high, low = tf.maximum(i, j), tf.minimum(i, j)
    places = high * (high + 1) // 2 + low
    if whole:
        half = tf.concat([half, tf.linalg.adjoint(half)], 1)
        places += tf.size(lower) * tf.cast(i < j, tf.int32)
    lines = places[:, None] * columns + tf.range(columns)[:, None]
    gram = merged(tf.gather(merged(half, 1), merged(lines, 0), axis=1), 2)
    twin = [matrix(operator._replace(straight=()), times=large_product)] if operator.swapped else []
    return total([gram, *twin])


def diagonal(operator: Operator) -> Tensor:
    """[B, L, M], of an operator from a grid to itself."""
    terms = [
        tf.einsum(formula, *x)
        for blocks, formula in zip(operator, ["bllj,bmmj->blm", "bmlj,blmj->blm"], strict=True)
        for block in blocks
        for x in _columns(block)
    ]
    return tf.math.real(total(terms))


@singledispatch
def _columns(block: Any) -> list[tuple[Tensor, Tensor]]:
    """Half the block as sums over j of Kronecker products, of [B, L, L', J] and [B, M, M', J]."""
    raise NotImplementedError(type(block))


@_columns.register
def _(block: Kronecker) -> list[tuple[Tensor, Tensor]]:
    return [(0.5 * block.sources[..., None], block.receivers[..., None])]


@_columns.register
def _(block: TravellingWaves) -> list[tuple[Tensor, Tensor]]:
    def mixed(lags: Tensor) -> Tensor:
        return tf.einsum("...lkd,...qd->...lkq", lags, 0.5 * block.weights)

    sources, receivers = map(wave_lags, block[1:3], block[3:])
    return [(by_parts(mixed, sources, 1), receivers)]


def wave_lags(left: Tensor, right: Tensor) -> Tensor:
    """[..., P, P', Q]: each of the waves [..., P, Q] times the conjugates of those [..., P', Q]."""
    return tf.expand_dims(left, -2) * tf.expand_dims(tf.math.conj(right), -3)


@_columns.register
def _(block: StandingWaves) -> list[tuple[Tensor, Tensor]]:
    sources = _departures(block._replace(weights=0.5 * block.weights))
    return [*zip(sources, _lags(block.receivers, block.right_receivers), strict=True)]


def _halves(waves: Tensor) -> list[Tensor]:
    """The cosines and the sines [B, P, R n] of standing `waves` [B, R, P, 2 n]."""
    return [side_by_side(x) for x in tf.split(waves, 2, -1)]


def _lags(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Cosines and sines [B, P, P', R n] of the differences of their phases."""
    c, s = (x[:, :, None] for x in _halves(left))
    right_c, right_s = (x[:, None] for x in _halves(tf.math.conj(right)))
    return c * right_c + s * right_s, s * right_c - c * right_s


def _departures(block: StandingWaves) -> list[Tensor]:
    """The even and the odd sum [B, L, L', R n] over the departures, for each arrival."""

    def mixed(lags: Tensor, weights: Tensor) -> Tensor:
        if lags.dtype.is_complex:
            return by_parts(lambda x: mixed(x, weights), lags, 0)
        rings = tf.reshape(lags, [-1, tf.shape(weights)[0], tf.shape(weights)[2]])
        return tf.reshape(tf.einsum("prd,rad->pra", rings, weights), tf.shape(lags))

    return [*map(mixed, _lags(block.sources, block.right_sources), tf.unstack(block.weights, 2))]


def marginals(operator: Operator) -> tuple[Tensor, Tensor]:
    """From a grid to itself, and without the twin: [B, L, L] at one receiver, and [B, M, M]."""
    sides = zip(*map(_marginals, operator.straight), strict=True)
    sources, receivers = (0.5 * total(side) for side in sides)
    return sources, receivers


@singledispatch
def _marginals(block: Any) -> tuple[Tensor, ...]:
    raise NotImplementedError(type(block))


@_marginals.register
def _(block: Kronecker) -> tuple[Tensor, ...]:
    return tuple(own * other[:, :1, :1] for own, other in (block, block[::-1]))


@_marginals.register
def _(block: TravellingWaves) -> tuple[Tensor, ...]:
    powers = (as_complex(tf.reduce_sum(block.weights, axis))[:, None] for axis in (1, 2))
    return tuple(
        tf.matmul(x * y, x, adjoint_b=True) for x, y in zip(block[1:3], powers, strict=True)
    )


@_marginals.register
def _(block: StandingWaves) -> tuple[Tensor, ...]:
    powers = (tf.reduce_sum(block.weights[0], axis) for axis in (1, 2))
    return tuple(map(ring_correlation, block[1:3], powers, block[1:3]))


def ring_correlation(left: Tensor, power: Tensor, right: Tensor) -> Tensor:
    """The sum [B, P, P'] of `power` [R, n] times cos(phase lag), from waves [B, R, P, 2 n]."""
    left, power, right = alike([left, tf.tile(power, [1, 2])[:, None], right])
    return tf.reduce_sum(tf.matmul(left * power, right, adjoint_b=True), 1)
