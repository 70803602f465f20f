"""The prediction graph. `predict` and all that builds on it call it, and `export` saves it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, Pairs
from krr_tf.fullband.synthesis import Sound, synthesize
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import field, field_at_pairs, field_by_columns
from krr_tf.model.devices import Devices, device_factors
from krr_tf.posterior.direct import direct_terms
from krr_tf.runtime import Tensor, as_complex, graph, tf

FEW_PAIRS = 16  # at which the kernel's own values are computed at a time
_AT_ONCE = 16  # frames to which the kernel is applied at a time


class Setting(NamedTuple):
    """What a run of nodes has in common."""

    kernel: Kernel  # the band's, tabulated
    early: Kernel | None  # the tables of the first frames
    direct: str  # as in `Settings`
    sound_speed: Tensor  # [], m/s
    latency: Tensor  # [], s


class SolvedNode(NamedTuple):
    """A node's solution, and the n bins that are wanted of it."""

    frequency: Tensor  # [], Hz
    support: Grid
    weights: Tensor  # [T, L', M']
    direct: Tensor  # [T, 10]
    times: Tensor  # [T], of the frames, as shares of the response's length
    bins: Tensor  # [n, 4]: the number within the node, the gain, the node's share and the frequency


class Shortcut(NamedTuple):
    """On a path, the field at N pairs follows from that at a few."""

    few: Pairs
    spread: Tensor  # [few, N]


@graph
def node_spectra(
    setting: Setting, node: SolvedNode, layout: Layout, shortcut: Shortcut | None = None
) -> Tensor:
    """A node's share [n, L, M] or [n, N, 1] of the transfer functions between typical devices."""
    k, (numbers, gains, shares, hertz) = (
        2 * np.pi * node.frequency / setting.sound_speed,
        tf.unstack(node.bins, 4, axis=1),
    )
    frames = _reverberant(setting, node, k, shortcut.few if shortcut else layout)
    if shortcut:
        frames = tf.matmul(frames[..., 0], as_complex(shortcut.spread))[..., None]
    sources, receivers = layout
    offsets = (receivers[:, None] if isinstance(layout, Pairs) else receivers) - sources[:, None]
    if setting.direct == "fitted":
        frames += tf.einsum("tp,lmp->tlm", node.direct, direct_terms(k, offsets))
    fourier = as_complex(gains[:, None]) * _phasor(numbers[:, None] * node.times)
    spectra = tf.einsum("nt,tlm->nlm", fourier, frames)
    if setting.direct == "free-field":
        distance = tf.norm(offsets, axis=2)
        delays = distance / setting.sound_speed + setting.latency
        sizes = shares[:, None, None] / (4 * np.pi * distance)
        spectra += as_complex(sizes) * _phasor(hertz[:, None, None] * delays)
    return spectra


def _phasor(turns: Tensor) -> Tensor:
    return tf.complex(tf.cos(2 * np.pi * turns), -tf.sin(2 * np.pi * turns))


def _reverberant(setting: Setting, node: SolvedNode, k: Tensor, layout: Layout) -> Tensor:
    """The kernel's field [T, ...] of the node's weights."""
    support, weights, listed = node.support, node.weights, isinstance(layout, Pairs)
    frames, sources = tf.shape(weights)[0], tf.shape(layout.sources)[0]
    receivers = tf.shape(layout.receivers)[0]

    def applied(kernel: Kernel, some: Tensor) -> Tensor:
        if listed:
            return field_at_pairs(kernel, k, Grid(*layout), support, some)[..., None]
        return field(kernel, k, layout, support, some)

    def by_frames() -> Tensor:
        return in_steps(lambda some: applied(setting.kernel, weights[some]), frames, _AT_ONCE)

    def by_columns() -> Tensor:
        pairs = Pairs(*layout)
        if not listed:
            pairs = Pairs(tf.repeat(layout[0], receivers, 0), tf.tile(layout[1], [sources, 1]))

        def at(some: slice) -> Tensor:
            own = Grid(*pairs.take(some))
            return tf.transpose(field_by_columns(setting.kernel, k, own, support, weights))

        values = in_steps(at, tf.shape(pairs.sources)[0], FEW_PAIRS)
        return tf.reshape(tf.transpose(values), [frames, sources, -1])

    # The kernel's values cost a product for each pair and position of the support. Applying it
    # costs four for each frame and receiver.
    known, pairs = tf.reduce_sum(tf.shape(weights)[1:]), sources * (1 if listed else receivers)
    few = tf.cast(pairs, tf.int64) * tf.cast(known, tf.int64) < tf.cast(
        4 * (frames - 1) * (receivers + known), tf.int64
    )
    values = tf.ensure_shape(tf.cond(few, by_columns, by_frames), [None] * 3)
    if setting.early is None:
        return values
    count = tf.shape(setting.early.kernel.powers)[0]
    return tf.concat([values[:count] + applied(setting.early, weights[:count]), values[count:]], 0)


def in_steps(function: Callable[[slice], Tensor], count: Tensor, step: int) -> Tensor:
    """The complex results of `function` for slices of `count` items, one after another."""
    steps = (count + step - 1) // step

    def add(index: Tensor, done: tf.TensorArray) -> tuple[Tensor, tf.TensorArray]:
        return index + 1, done.write(index, function(slice(index * step, (index + 1) * step)))

    start = 0, tf.TensorArray(tf.complex128, steps, infer_shape=False)
    done = tf.while_loop(lambda index, _: index < steps, add, start, parallel_iterations=2)[1]
    return done.concat()


class Passband(NamedTuple):
    """Where a model's frequencies lie in the spectrum of a response."""

    gains: Tensor  # [F], that fade it out at its ends
    first: Tensor  # [], the bin of the lowest
    length: Tensor  # [], samples
    sample_rate: Tensor  # [], Hz


@graph
def impulse_responses(
    passband: Passband, sound: Sound | None, devices: Devices, spectra: Tensor
) -> Tensor:
    """[n, T] of n pairs of `devices`, from the `spectra` [n, F] of typical ones in their places.

    With a `sound` they cover the full band.
    """
    gains, first, length, sample_rate = passband
    padding = [[0, 0], [first, length // 2 + 1 - first - tf.size(gains)]]
    if sound is None:
        whole = tf.pad(spectra * as_complex(gains), padding)
    else:
        typical = synthesize(sound, Pairs(*devices.grid), tf.pad(spectra, padding))
        whole = tf.signal.rfft(typical, [length])
    hertz = (
        tf.cast(tf.range(length // 2 + 1), tf.float64) * sample_rate / tf.cast(length, tf.float64)
    )
    own = device_factors(devices.sources.flaws + devices.receivers.flaws, hertz)
    return tf.signal.irfft(whole * own, [length])
