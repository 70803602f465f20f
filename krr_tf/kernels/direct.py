"""The sound of a point source, between the channels of a layout."""

from krr_tf.acoustics.geometry import Layout, Pairs, offsets_of
from krr_tf.kernels.channels import Channels, channels_of, mixed
from krr_tf.kernels.spherical import near_field_gains, point_waves
from krr_tf.runtime import Tensor, merged, tf


def ends_of(layout: Layout) -> tuple[Layout, tuple[Channels, ...]]:
    """The centres between which `heard` needs values, and the channels at those.

    In a list of pairs, each channel has a centre of its own.
    """
    sides = tuple(map(channels_of, layout))
    centres = (x.centres[:1] if x.order else x.centres for x in sides)
    return type(layout)(*centres), sides


def bounded_waves(
    wavenumbers: Tensor, offsets: Tensor, orders: tuple[int, int], distant: bool = False
) -> Tensor:
    """`point_waves` [B, ..., C, C'] of receivers and of sources, with their `near_field_gains`."""
    values = point_waves(wavenumbers, offsets, orders)
    phases = tf.reshape(wavenumbers, [-1] + [1] * (len(offsets.shape) - 2))
    phases *= tf.norm(offsets, axis=-1)
    if orders[0]:
        values *= near_field_gains(phases, orders[0], distant)[..., None]
    return values * near_field_gains(phases, orders[1])[..., None, :] if orders[1] else values


def heard(layout: Layout, values: Tensor) -> Tensor:
    """[B, L, M, X] or [B, N, 1, X], from `values` [B, P', P, C, C', X] between its `ends_of`."""
    (sources, receivers), shape = ends_of(layout)[1], tf.shape(values)
    if isinstance(layout, Pairs):
        values = mixed(receivers, merged(values[:, :, 0], 3))
        return mixed(sources, tf.reshape(values, [shape[0], shape[1], shape[4], -1]))[:, :, None]
    values = tf.reshape(
        tf.transpose(values, [0, 2, 3, 1, 4, 5]), [shape[0], shape[2], shape[3], -1]
    )
    values = tf.reshape(mixed(receivers, values), [shape[0], -1, shape[1], shape[4], shape[5]])
    values = mixed(sources, merged(tf.transpose(values, [0, 2, 3, 1, 4]), 3))
    return tf.reshape(values, [shape[0], tf.shape(values)[1], -1, shape[5]])


def direct_path(wavenumbers: Tensor, layout: Layout, distant: bool = False) -> Tensor:
    """exp(-ikd) / (4 pi d) [B, L, M] or [B, N, 1], on the channels of a `batched` layout."""
    centres, (sources, receivers) = ends_of(layout)
    orders = receivers.order, sources.order
    values = bounded_waves(wavenumbers, offsets_of(centres), orders, distant)
    return heard(layout, values[..., None])[..., 0] if any(orders) else values[..., 0, 0]
