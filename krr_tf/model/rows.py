"""The field of many frames at a few pairs, from the kernel's own values there.

`reciprocity.field` applies the kernel to each frame's weights. Where the frames outnumber the
pairs, it is quicker to form each pair's row of the kernel once, and to take its product with all.
"""

from functools import singledispatch
from typing import Any

from krr_tf.acoustics.geometry import Grid, Layout, Pairs
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import OneWay, in_order, operator, ordered
from krr_tf.runtime import Tensor, as_complex, tf
from krr_tf.solvers.operators import Block, Kronecker, StandingWaves, TravellingWaves


def field_by_rows(
    kernel: Kernel, wavenumber: Tensor, left: Layout, right: Grid, weights: Tensor
) -> Tensor:
    """Fields [T, L, M], or [T, N, 1] at pairs, of `weights` [T, L', M'] on the grid `right`."""
    paired = isinstance(left, Pairs)
    flat = tf.reshape(weights, [tf.shape(weights)[0], -1])
    parts = tf.concat([tf.math.real(flat), tf.math.imag(flat)], 0)

    def field(grid: Grid, reverse: bool) -> Tensor:
        """With `reverse`, of the kernel that reads each pair the other way round."""
        blocks = operator(kernel, wavenumber, grid.swapped() if reverse else grid, right)
        direct, crossed = blocks[::-1] if reverse else blocks
        terms = [_rows(x, paired) for x in direct]
        terms += [tf.linalg.matrix_transpose(_rows(_turned(x), paired)) for x in crossed]
        real = not any(x.dtype.is_complex for x in terms)
        rows = tf.add_n(terms if real else list(map(as_complex, terms)))
        rows = tf.reshape(rows, [-1, tf.shape(flat)[1]])
        if not real:
            return tf.matmul(0.5 * flat, rows, transpose_b=True)
        return tf.complex(*tf.split(tf.matmul(0.5 * parts, rows, transpose_b=True), 2))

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


def _beside(receivers: Tensor, paired: bool) -> Tensor:
    """[M, ...] as [1, M, 1, ...], or for pairs [N, 1, 1, ...]: to meet [L, 1, L', ...]."""
    return receivers[:, None, None] if paired else receivers[None, :, None]


def _summed(waves: Tensor, right: Tensor) -> Tensor:
    """[L, M, L', M'], from `waves` [L, M, L', ...] and `right` [M', J]."""
    rows = tf.matmul(tf.reshape(waves, [-1, tf.shape(right)[1]]), right, transpose_b=True)
    return tf.reshape(rows, tf.concat([tf.shape(waves)[:3], [-1]], 0))


@singledispatch
def _rows(block: Any, paired: bool) -> Tensor:
    """The block's values [L, M, L', M'], or [N, 1, L', M'] at pairs."""
    raise NotImplementedError(type(block))


@_rows.register
def _(block: Kronecker, paired: bool) -> Tensor:
    return block.sources[:, None, :, None] * _beside(block.receivers, paired)


@_rows.register
def _(block: TravellingWaves, paired: bool) -> Tensor:
    lags = block.sources[:, None] * tf.math.conj(block.right_sources)
    flat = tf.reshape(lags, [-1, tf.shape(lags)[2]])
    parts = (
        tf.matmul(f(flat), block.weights, transpose_b=True) for f in (tf.math.real, tf.math.imag)
    )
    arriving = tf.reshape(tf.complex(*parts), [tf.shape(lags)[0], 1, tf.shape(lags)[1], -1])
    return _summed(arriving * _beside(block.receivers, paired), tf.math.conj(block.right_receivers))


@_rows.register
def _(block: StandingWaves, paired: bool) -> Tensor:
    """K = sum over arrivals of E cos(x - x') + O sin(x - x'), for the receivers' phases x and x'.

    E and O sum `even` cos y and `odd` sin y over the departures, for the sources' lags y.
    """
    rings, count, n = tf.shape(block.sources)[0], tf.shape(block.sources)[1], tf.shape(block[0])[3]
    c, s = tf.split(block.sources[:, :, None], 2, -1)
    right_c, right_s = tf.split(block.right_sources[:, None], 2, -1)
    lags = tf.stack([c * right_c + s * right_s, s * right_c - c * right_s])
    sums = tf.reshape(lags, [2, rings, -1, n]) @ tf.linalg.matrix_transpose(block.weights)
    even, odd = (
        tf.reshape(_side_by_side(tf.tile(x, [1, 1, 2])), [count, 1, -1, 2 * rings * n])
        for x in tf.unstack(sums, 2)
    )
    c, s = tf.split(block.receivers, 2, -1)
    waves, ahead = (
        _beside(_side_by_side(x), paired) for x in (block.receivers, tf.concat([s, -c], -1))
    )
    return _summed(even * waves + odd * ahead, _side_by_side(block.right_receivers))


def _side_by_side(rings: Tensor) -> Tensor:
    """[T, P, n] to [P, T n]."""
    return tf.reshape(tf.transpose(rings, [1, 0, 2]), [tf.shape(rings)[1], -1])
