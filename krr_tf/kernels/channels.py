"""One side of a layout, as kernels see it: positions, or the channels of devices that stand there.

A kernel knows no kind of device. It gives the *derivatives* Y_nm(grad / k) of its field, up to some
order, which weight the plane wave from u by i^n Y_nm(u) and keep a real kernel real. A channel is a
sum of those.
"""

from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Layout
from krr_tf.acoustics.harmonics import orders_of
from krr_tf.acoustics.polar import Polar, Polars
from krr_tf.runtime import Tensor, as_complex, merged, tf


class Channels(NamedTuple):
    """M channels at P centres, or with no `weights` the C derivatives at each centre in turn."""

    centres: Tensor  # [1 or B, P, 3]
    orders: tuple[tuple[()], ...] = ()  # as long as the order, which so stays no tensor in a graph
    weights: Tensor | None = None  # [B, P, K, C], complex
    rows: Tensor | None = None  # [B, M] and the same for each, among the P K; None for all

    @property
    def order(self) -> int:
        return len(self.orders)


Side = Any  # positions [1 or B, P, 3], or `Channels`
Both = tuple[Channels | None, Channels | None]  # of the sources and the receivers; None if plain


def derivatives(centres: Tensor, order: int, weights: Tensor | None = None) -> Channels:
    return Channels(centres, ((),) * order, weights)


def channels_of(side: Side) -> Channels:
    return side if isinstance(side, Channels) else Channels(side)


def are_plain(*sides: Side) -> bool:
    return not any(isinstance(side, Channels) for side in sides)


def with_channels(layout: Layout, channels: Both) -> Any:
    return type(layout)(*(x if y is None else y for x, y in zip(layout, channels, strict=True)))


def channels_at(layout: Layout, polars: Polars, wavenumbers: np.ndarray, scales: Any = 1.0) -> Both:
    """Those of a grid's `polars`. The receivers are multiplied by `scales` [B, M]."""
    sides = zip(layout, polars, (1.0, scales), strict=True)
    sources, receivers = (y and _gathered(x, y, wavenumbers, z) for x, y, z in sides)
    return sources, receivers


def _gathered(
    positions: np.ndarray, polar: Polar, wavenumbers: np.ndarray, scales: Any
) -> Channels | None:
    if not polar.order:
        return None
    centres = positions + polar.offsets
    _, first, owners = np.unique(centres.round(9), True, True, axis=0)
    order = (owners := owners.ravel()).argsort(kind="stable")
    ranks = (np.arange(len(order)) - np.searchsorted(owners[order], owners[order]))[order.argsort()]
    amounts = polar.at(wavenumbers) * np.asarray(scales)[..., None] / 1j ** orders_of(polar.order)
    weights = np.zeros((len(amounts), len(first), ranks.max() + 1, amounts.shape[2]), complex)
    weights[:, owners, ranks] = amounts
    centres, rows = (
        np.repeat(x[None], len(amounts), 0)
        for x in (centres[first], owners * weights.shape[2] + ranks)
    )
    return derivatives(centres, polar.order, weights)._replace(rows=rows)


def some_of(side: Channels, indices: np.ndarray) -> Channels:
    """Of those from `channels_at`."""
    assert side.rows is not None
    return side._replace(rows=side.rows[:, indices])


def mixed(side: Channels, values: Tensor) -> Tensor:
    """[B, M, X], from the `values` [B, P, C, X] of its derivatives."""
    if side.weights is None:
        return merged(values, 1)
    return _chosen(side, side.weights @ as_complex(values))


def _chosen(side: Channels, values: Tensor) -> Tensor:
    """[B, M, X] of [B, P, K, X]."""
    values = merged(values, 1)
    return values if side.rows is None else tf.gather(values, side.rows[0], axis=1)


def places_of(side: Side) -> Tensor:
    """The centre [1 or B, M, 3] of each channel."""
    if not isinstance(side, Channels):
        return side
    each = (side.order + 1) ** 2 if side.weights is None else tf.shape(side.weights)[2]
    return _chosen(side, tf.tile(side.centres[:1, :, None], [1, 1, each, 1]))


def mixed_both(left: Channels, right: Channels, values: Tensor) -> Tensor:
    """A kernel [B, M, M'] between two sides, from its `values` [B, P, P', C, C']."""
    shape = tf.shape(values)
    half = tf.linalg.adjoint(mixed(left, merged(tf.transpose(values, [0, 1, 3, 2, 4]), 3)))
    half = tf.reshape(half, [tf.shape(half)[0], shape[2], shape[4], -1])
    return tf.linalg.adjoint(mixed(right, half))
