"""The prediction graph. `predict` and all that builds on it call it, and `export` saves it."""

from collections.abc import Callable
from inspect import unwrap
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, Pairs, offsets_of
from krr_tf.fullband.synthesis import Sound, synthesize
from krr_tf.kernels.base import Kernel, reflected
from krr_tf.kernels.reciprocity import field, field_at_pairs
from krr_tf.model.devices import Devices, device_factors
from krr_tf.model.hoisting import Stages, leaves, unpacked
from krr_tf.model.passband import Passband, from_time_zero
from krr_tf.model.rows import field_by_rows
from krr_tf.posterior.direct import direct_terms
from krr_tf.runtime import Tensor, as_complex, graph, tf
from krr_tf.spatial.listener import Listener, heard
from krr_tf.spatial.sphere import Sphere, near_field_gains, project, radius_at

_AT_ONCE = 16  # frames to which the kernel is applied at a time


class Setting(NamedTuple):
    """What a run of nodes has in common."""

    kernel: Kernel  # the band's, tabulated
    early: Kernel | None  # the tables of the first frames
    tabled: Tensor  # [], how many frames have one
    direct: str  # as in `Settings`
    sound_speed: Tensor  # [], m/s
    latency: Tensor  # [], s
    by_rows: bool  # whether the kernel's own values are the quicker way to its field


class SolvedNode(NamedTuple):
    """A node's solution, and the n bins that are wanted of it."""

    frequency: Tensor  # [], Hz
    support: Grid
    weights: Tensor  # [T, L', M']
    direct: Tensor  # [T, 10]
    frames: Tensor  # [T], their numbers
    length: Tensor  # [], in frames, of the response
    bins: Tensor  # [n, 4]: the number within the node, the gain, the node's share and the frequency


class Query(NamedTuple):
    """Where the field is wanted. On a grid, a `sphere` round each receiver gives its Ambisonics."""

    layout: Layout
    sphere: Sphere | None = None


def node_spectra(node: SolvedNode, setting: Setting, query: Query) -> Tensor:
    """A node's share [n, P C] of the transfer functions between P pairs of typical devices."""
    layout, sphere = query
    numbers, gains, shares, hertz = tf.unstack(node.bins, 4, axis=1)
    k, points = 2 * np.pi * node.frequency / setting.sound_speed, layout
    if sphere:
        radius = radius_at(sphere, k)
        around = layout.receivers[:, None] + radius * sphere.points
        points = Grid(layout.sources, tf.reshape(around, [-1, 3]))

    def channels(values: Tensor, wavenumbers: Tensor, direct: bool) -> Tensor:
        """[T, P C], from `values` [T, ...] at the points, each at one of `wavenumbers` or all."""
        count = tf.shape(values)[0]
        if sphere:
            on_spheres = tf.reshape(values, [count, -1, tf.shape(sphere.points)[0]])
            values = project(sphere, on_spheres, wavenumbers * radius)
        if sphere and setting.direct != "none":
            distances = tf.reshape(tf.norm(offsets_of(layout), axis=2), [-1])
            values *= near_field_gains(sphere, wavenumbers[:, None] * distances, direct)
        return tf.reshape(values, [count, -1])

    frames = channels(_reverberant(node, setting, k, points), k[None], False)
    if setting.direct == "fitted":
        frames += channels(_mean(node, setting.kernel, k, points), k[None], True)
    whole = tf.transpose(tf.math.unsorted_segment_sum(frames, node.frames, node.length))
    spectra = tf.gather(tf.transpose(tf.signal.fft(whole)), tf.cast(numbers, tf.int32))
    spectra *= as_complex(gains[:, None])
    if setting.direct == "free-field":
        distance = tf.norm(offsets_of(points), axis=2)
        delays = distance / setting.sound_speed + setting.latency
        waves = as_complex(shares[:, None, None]) * _spherical(
            distance, hertz[:, None, None] * delays
        )
        spectra += channels(waves, 2 * np.pi * hertz / setting.sound_speed, True)
    return spectra


def _mean(node: SolvedNode, kernel: Kernel, k: Tensor, layout: Layout) -> Tensor:
    """The fitted direct path [T, L, M], or [T, N, 1]. Without a directivity it has one term."""
    offsets = offsets_of(layout)
    distance = tf.norm(offsets, axis=2)
    direct = tf.cond(
        tf.reduce_any(tf.abs(node.direct[:, 1:]) > 0),
        lambda: tf.einsum("tp,lmp->tlm", node.direct, direct_terms(k, offsets)),
        lambda: node.direct[:, :1, None] * _spherical(distance, k * distance / (2 * np.pi)),
    )
    images = reflected(kernel, k, layout)
    return direct if images is None else direct + node.direct[:, :1, None] * images


def _spherical(distance: Tensor, turns: Tensor) -> Tensor:
    return _phasor(turns) * as_complex(1 / (4 * np.pi * distance))


def _phasor(turns: Tensor) -> Tensor:
    return tf.complex(tf.cos(2 * np.pi * turns), -tf.sin(2 * np.pi * turns))


def _reverberant(node: SolvedNode, setting: Setting, k: Tensor, layout: Layout) -> Tensor:
    """The kernel's field [T, L, M], or [T, N, 1], of the node's weights."""
    weights = tf.cast(node.weights, tf.complex128)

    def applied(kernel: Kernel, some: Tensor) -> Tensor:
        if isinstance(layout, Pairs):  # unwrapped, its operations can be hoisted
            return unwrap(field_at_pairs)(kernel, k, Grid(*layout), node.support, some)[..., None]
        return field(kernel, k, layout, node.support, some)

    if setting.by_rows:
        values = field_by_rows(setting.kernel, k, layout, node.support, weights)
    else:
        frames = tf.shape(weights)[0]
        values = in_steps(lambda some: applied(setting.kernel, weights[some]), frames, _AT_ONCE)
        values = tf.ensure_shape(values, [None] * 3)
    if setting.early is None:
        return values
    early = values[: setting.tabled] + applied(setting.early, weights[: setting.tabled])
    return tf.concat([early, values[setting.tabled :]], 0)


@graph
def run_spectra(
    stages: Stages, vectors: tuple[Tensor, ...], setting: Tensor, nodes: Tensor, query: Query
) -> Tensor:
    """`node_spectra` of some nodes, one after another [n, P C].

    `setting` and each row of `nodes` are the places, in the `vectors` of a pool, of what the
    `stages` have prepared.
    """
    begun = stages.begin(*unpacked(vectors, setting, stages.shared), *leaves(query))

    def share(some: slice) -> Tensor:
        return stages.finish(*unpacked(vectors, nodes[some.start], stages.own), *begun)

    return tf.ensure_shape(in_steps(share, tf.shape(nodes)[0], 1), [None, None])


def in_steps(
    function: Callable[[slice], Tensor], count: Tensor, step: int, dtype: Any = tf.complex128
) -> Tensor:
    """The results of `function` for slices of `count` items, one after another."""
    steps = (count + step - 1) // step

    def add(index: Tensor, done: tf.TensorArray) -> tuple[Tensor, tf.TensorArray]:
        return index + 1, done.write(index, function(slice(index * step, (index + 1) * step)))

    start = 0, tf.TensorArray(dtype, steps, infer_shape=False)
    done = tf.while_loop(lambda index, _: index < steps, add, start, parallel_iterations=2)[1]
    return done.concat()


@graph
def impulse_responses(
    passband: Passband,
    sound: Sound | None,
    listener: Listener,
    devices: Devices,
    yaw: Tensor,
    spectra: Tensor,
) -> Tensor:
    """[n, C', T] for n pairs of `devices`, whose listeners have turned by `yaw` [n] radians.

    `spectra` [n, C, F] are those of typical devices in their places, in the room's frame.
    With a `sound` the responses cover the full band.
    """
    gains, first, period, length, sample_rate, _ = passband
    spectra, flaws = heard(listener, spectra, yaw), devices.sources.flaws + devices.receivers.flaws
    padding = [[0, 0], [0, 0], [first, 0]]

    def of_devices(spectra: Tensor) -> Tensor:
        bins = tf.range(tf.shape(spectra)[2], dtype=tf.float64)
        own = device_factors(flaws, bins * sample_rate / tf.cast(period, tf.float64))
        return spectra * own[:, None]

    if sound is None:
        faded = of_devices(tf.pad(spectra * as_complex(gains), padding))
        return tf.signal.irfft(from_time_zero(passband, faded), [period])[..., :length]
    typical = synthesize(sound, listener, Pairs(*devices.grid), yaw, tf.pad(spectra, padding))
    return tf.cond(
        tf.reduce_any(tf.abs(flaws) > 0),
        lambda: tf.signal.irfft(of_devices(tf.signal.rfft(typical, [period])), [period]),
        lambda: typical,
    )[..., :length]
