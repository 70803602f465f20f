"""The field of many frames at a few pairs, from the kernel's own values there.

`reciprocity.field` applies the kernel to each frame's weights. Where the frames outnumber the
pairs, it is quicker to form each pair's row of the kernel once, and to take its product with all.
"""

from functools import singledispatch
from typing import Any

from krr_tf.acoustics.geometry import Grid, Layout, Pairs
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import OneWay, in_order, operator, ordered, shared_operator
from krr_tf.runtime import Tensor, as_complex, tf
from krr_tf.solvers.operators import Block, Kronecker, StandingWaves, TravellingWaves


def field_by_rows(
    kernel: Kernel, wavenumber: Tensor, left: Layout, right: Grid, weights: Tensor
) -> Tensor:
    """Fields [T, L, M], or [T, N, 1] at pairs, of `weights` [T, L', M'] on the grid `right`."""
    paired = isinstance(left, Pairs)
    flat = 0.5 * tf.reshape(weights, [tf.shape(weights)[0], -1])
    # Outside the branch below, these can be hoisted.
    parts, size = tf.concat([tf.math.real(flat), tf.math.imag(flat)], 0), tf.shape(flat)[1]

    def field(grid: Grid, reverse: bool) -> Tensor:
        """With `reverse`, of the kernel that reads each pair the other way round."""
        if reverse:
            crossed, direct = shared_operator(kernel, wavenumber, grid.swapped(), right)
        else:
            direct, crossed = operator(kernel, wavenumber, grid, right)
        terms = [_rows(x, paired) for x in direct]
        terms += [tf.linalg.matrix_transpose(_rows(_turned(x), paired)) for x in crossed]
        real = not any(x.dtype.is_complex for x in terms)
        rows = tf.add_n(terms if real else list(map(as_complex, terms)))
        rows = tf.reshape(rows, [-1, size])
        if not real:
            return tf.matmul(flat, rows, transpose_b=True)
        return tf.complex(*tf.split(tf.matmul(parts, rows, transpose_b=True), 2))

    if isinstance(left, Pairs):
        return field(ordered(kernel, Grid(*left)), False)[..., None]
    values = field(left, False)
    if isinstance(kernel, OneWay):
        forward = tf.reshape(in_order(kernel, left.sources[:, None], left.receivers), [-1])
        straight = values
        values = tf.cond(
            tf.reduce_all(forward),
            lambda: straight,
            lambda: tf.where(forward, straight, field(left, True)),
        )
    return tf.reshape(values, [tf.shape(flat)[0], tf.shape(left.sources)[0], -1])


def _turned(block: Block) -> Block:
    """With sources and receivers in each other's roles."""
    if isinstance(block, Kronecker):
        return Kronecker(block.receivers, block.sources)
    weights, sources, receivers, right_sources, right_receivers = block
    transposed = tf.linalg.matrix_transpose(weights)
    return type(block)(transposed, receivers, sources, right_receivers, right_sources)


def _of_waves(
    arriving: Tensor, receivers: Tensor, right: Tensor, paired: bool, real: bool
) -> Tensor:
    """The sums [L, M, L', M'] over J waves of `arriving` [L, L', J] `receivers` [M, J] `right`*.

    `right` is [M', J]. Two factors are multiplied out: those whose product is the smaller.
    """

    def summed(product: Tensor, other: Tensor) -> Tensor:
        shape, flat = tf.shape(product), tf.reshape(product, [-1, tf.shape(other)[1]])
        if real:  # Re(a b*) is the product of the real and imaginary parts of a with those of b
            size = 2 * shape[3]
            flat, other = (tf.reshape(tf.bitcast(x, tf.float64), [-1, size]) for x in (flat, other))
        return tf.reshape(tf.matmul(flat, other, adjoint_b=True), [*tf.unstack(shape[:3], 3), -1])

    def few() -> Tensor:
        own = receivers[:, None] if paired else receivers[None]
        return summed(arriving[:, None] * own[:, :, None], right)

    def many() -> Tensor:
        sums = summed(tf.math.conj(arriving)[:, :, None] * right, receivers)
        return tf.transpose(sums, [0, 3, 1, 2], conjugate=True)

    return few() if paired else tf.cond(tf.shape(receivers)[0] > tf.shape(right)[0], many, few)


@singledispatch
def _rows(block: Any, paired: bool) -> Tensor:
    """The block's values [L, M, L', M'], or [N, 1, L', M'] at pairs."""
    raise NotImplementedError(type(block))


@_rows.register
def _(block: Kronecker, paired: bool) -> Tensor:
    receivers = block.receivers[:, None] if paired else block.receivers[None]
    return block.sources[:, None, :, None] * receivers[:, :, None]


@_rows.register
def _(block: TravellingWaves, paired: bool) -> Tensor:
    lags = block.sources[:, None] * tf.math.conj(block.right_sources)
    flat = tf.reshape(lags, [-1, tf.shape(lags)[2]])
    parts = (
        tf.matmul(f(flat), block.weights, transpose_b=True) for f in (tf.math.real, tf.math.imag)
    )
    arriving = tf.reshape(tf.complex(*parts), [tf.shape(lags)[0], tf.shape(lags)[1], -1])
    return _of_waves(arriving, block.receivers, block.right_receivers, paired, real=False)


@_rows.register
def _(block: StandingWaves, paired: bool) -> Tensor:
    """K = sum over arrivals of E cos(x - x') + O sin(x - x'), for the receivers' phases x and x'.

    E and O sum `even` cos y and `odd` sin y over the departures, for the sources' lags y. So each
    term is the real part of (E - iO) exp(ix) exp(-ix').
    """
    rings, count, n = tf.shape(block.sources)[0], tf.shape(block.sources)[1], tf.shape(block[0])[3]
    sources, receivers, right_sources, right_receivers = (
        tf.complex(*tf.split(waves, 2, -1)) for waves in block[1:]
    )
    lags = tf.reshape(sources[:, :, None] * tf.math.conj(right_sources[:, None]), [rings, -1, n])
    even, odd = tf.unstack(tf.linalg.matrix_transpose(block.weights), 2)
    sums = _side_by_side(tf.complex(tf.math.real(lags) @ even, tf.math.imag(lags) @ -odd))
    arriving, left = tf.reshape(sums, [count, -1, rings * n]), _side_by_side(receivers)
    if not paired:
        return _of_waves(arriving, left, _side_by_side(right_receivers), paired, real=True)
    # One pair takes as long as its tables take to read, and the kernel has this one anyway.
    right = _side_by_side(block.right_receivers)
    waves = tf.reshape(arriving * left[:, None], [-1, n])
    waves = tf.reshape(
        tf.concat([tf.math.real(waves), tf.math.imag(waves)], 1), [-1, 2 * rings * n]
    )
    return tf.reshape(tf.matmul(waves, right, transpose_b=True), [count, 1, -1, tf.shape(right)[0]])


def _side_by_side(rings: Tensor) -> Tensor:
    """[T, P, n] to [P, T n]."""
    return tf.reshape(tf.transpose(rings, [1, 0, 2]), [tf.shape(rings)[1], -1])
