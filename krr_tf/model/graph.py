"""The prediction graph. `predict` and all that builds on it call it, and `export` saves it."""

from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, Pairs, offsets_of
from krr_tf.fullband.synthesis import Sound, synthesize
from krr_tf.kernels.base import Kernel, reflected
from krr_tf.kernels.reciprocity import OneWay, batched, either_way, field, operator, waves_of
from krr_tf.model.devices import Devices, device_factors
from krr_tf.model.passband import Passband, from_time_zero
from krr_tf.posterior.direct import direct_terms
from krr_tf.runtime import (
    Tensor,
    as_complex,
    by_parts,
    device_graph,
    graph,
    import_tensorflow,
    in_steps,
    merged,
    phasor,
    tf,
)
from krr_tf.solvers.operators import beams, matrix, radiated
from krr_tf.spatial.listener import Listener, heard
from krr_tf.spatial.sphere import Sphere, near_field_gains, project, radius_at

import_tensorflow()  # now, since that holds back what any thread prints


class Setting(NamedTuple):
    """What a run of subbands has in common."""

    kernel: Kernel  # the band's, tabulated
    early: OneWay | None  # the patterns of the first frames
    direct: str  # as in `Settings`
    sound_speed: Tensor  # [], m/s
    latency: Tensor  # [], s


class Solved(NamedTuple):
    """The solutions of B subbands, padded with zeros, and the n bins that are wanted of each."""

    wavenumbers: Tensor  # [B]
    support: Grid  # [B, L', 3] and [B, M', 3]
    weights: Tensor  # [B, 2 T, L', M']: the real parts, and then the imaginary ones
    direct: Tensor  # [B, T, 10]
    frames: Tensor  # [B, T], their numbers
    lengths: Tensor  # [B], of the response, in frames
    bins: Tensor  # [B, n, 4]: the number within the subband, the gain, its share and the frequency
    waves: Any = None  # of the kernel on the support
    amounts: Tensor | None = None  # [B, Q, E, D], of the waves of the early patterns


class Query(NamedTuple):
    """Where the field is wanted. On a grid, a `sphere` round each receiver gives its Ambisonics."""

    layout: Layout
    sphere: Sphere | None
    by_rows: bool  # whether the kernel's own values are the quicker way to its field


@device_graph
def worked_out(setting: Setting, solved: Solved) -> Solved:
    """With all that no query changes. For a few pairs, that is most of the work."""
    k, weights, amounts = solved.wavenumbers, tf.cast(solved.weights, tf.float64), None
    if early := setting.early:
        powers = early.kernel.powers
        first = tf.complex(*(x[:, : tf.shape(powers)[0]] for x in tf.split(weights, 2, 1)))
        sources, receivers = waves_of(early, k, solved.support)
        amounts = as_complex(0.5 * powers) * beams(sources, receivers, first)
        amounts = tf.transpose(amounts, [0, 2, 1, 3])
    waves = waves_of(setting.kernel, k, solved.support)
    return solved._replace(weights=weights, waves=waves, amounts=amounts)


@graph
def subband_spectra(
    setting: Setting, run: Solved, start: Tensor, stop: Tensor, query: Query
) -> Tensor:
    """The shares [b, n, P C] of some subbands in the spectra of P pairs of typical devices."""
    solved = tf.nest.map_structure(lambda x: x if x is None else x[start:stop], run)
    solved = worked_out(setting, solved) if solved.waves is None else solved
    k, points = solved.wavenumbers, _points(solved.wavenumbers, query)
    frames = _reverberant(setting.kernel, k, points, solved.waves, solved.weights, query.by_rows)
    if early := setting.early:
        more = either_way(early, points, lambda x: _early(early, k, x, solved.amounts))
        frames += tf.pad(
            more, [[0, 0], [0, tf.shape(frames)[1] - tf.shape(more)[1]], [0, 0], [0, 0]]
        )
    frames = _channels(frames, k, query, setting.direct != "none", False)
    if setting.direct == "fitted":
        frames += _channels(_mean(setting.kernel, k, points, solved.direct), k, query, True, True)

    numbers, gains, shares, hertz = tf.unstack(solved.bins, 4, axis=2)
    spectra = _at_bins(frames, solved.frames, solved.lengths, numbers)
    spectra *= as_complex(gains[..., None])
    if setting.direct != "free-field":
        return spectra
    k = tf.reshape(2 * np.pi * hertz / setting.sound_speed, [-1])
    late = as_complex(shares) * phasor(-2 * np.pi * hertz * setting.latency)
    waves = _channels(_spherical(k, offsets_of(_points(k, query)))[:, None], k, query, True, True)
    return spectra + late[..., None] * tf.reshape(waves, tf.shape(spectra))


def _points(k: Tensor, query: Query) -> Layout:
    """At which the pressure is needed, as a batch."""
    layout, sphere = batched(query.layout), query.sphere
    if not sphere:
        return layout
    around = (
        layout.receivers[:, :, None] + radius_at(sphere, k)[:, None, None, None] * sphere.points
    )
    return Grid(layout.sources, merged(around, 1))


def _channels(values: Tensor, k: Tensor, query: Query, located: bool, direct: bool) -> Tensor:
    """[B, T, P C], from `values` [B, T, L, M] at the `_points` of sources that may be `located`."""
    values, sphere = merged(values, 2), query.sphere
    if not sphere:
        return values
    shape = tf.concat([tf.shape(values)[:2], [-1, tf.shape(sphere.points)[0]]], 0)
    values = project(sphere, tf.reshape(values, shape), k * radius_at(sphere, k))
    if located:
        distances = tf.reshape(tf.norm(offsets_of(query.layout), axis=2), [-1])
        values *= near_field_gains(sphere, k[:, None] * distances, direct)[:, None]
    return merged(values, 2)


@graph
def _reverberant(
    kernel: Kernel, k: Tensor, points: Layout, waves: Any, weights: Tensor, by_rows: bool
) -> Tensor:
    """The kernel's field [B, T, L, M], or [B, T, N, 1]."""
    if not by_rows:
        return field(kernel, k, points, waves, tf.complex(*tf.split(weights, 2, 1)))

    def on(layout: Layout) -> Tensor:
        paired = isinstance(layout, Pairs)
        rows = matrix(operator(kernel, k, layout, waves), paired)
        both = by_parts(lambda x: tf.matmul(merged(weights, 2), x, transpose_b=True), rows, 1, 2)
        sizes = [tf.shape(both)[0], tf.shape(both)[1], tf.shape(layout.sources)[1], -1]
        return tf.reshape(both, sizes)

    real, imaginary = tf.split(either_way(kernel, points, on), 2, 1)
    return real + 1j * imaginary if real.dtype.is_complex else tf.complex(real, imaginary)


@graph
def _early(patterns: OneWay, k: Tensor, layout: Layout, amounts: Tensor) -> Tensor:
    """Their field [B, E, L, M], or [B, E, N, 1]."""
    sources, receivers = waves_of(patterns, k, layout)
    arriving = tf.einsum("bmq,bqed->bemd", receivers, amounts)
    return radiated(sources, arriving, isinstance(layout, Pairs))


@graph
def _mean(kernel: Kernel, k: Tensor, layout: Layout, direct: Tensor) -> Tensor:
    """The fitted direct path [B, T, L, M], or [B, T, N, 1]. Without directivity it has one term."""
    offsets, gains = offsets_of(layout), direct[..., :1, None]
    whole = tf.cond(
        tf.reduce_any(tf.abs(direct[..., 1:]) > 0),
        lambda: tf.einsum("btp,blmp->btlm", direct, direct_terms(k, offsets)),
        lambda: gains * _spherical(k, offsets)[:, None],
    )
    images = reflected(kernel, k, layout)
    return whole if images is None else whole + gains * images[:, None]


def _spherical(k: Tensor, offsets: Tensor) -> Tensor:
    distance = tf.norm(offsets, axis=3)
    return phasor(-k[:, None, None] * distance) * as_complex(1 / (4 * np.pi * distance))


@graph
def _at_bins(values: Tensor, frames: Tensor, lengths: Tensor, numbers: Tensor) -> Tensor:
    """The FFT [B, n, X] of the `values` [B, T, X] of these `frames`, at the bins `numbers`.

    Each subband has a length of its own, so this alone goes through them one by one.
    """
    numbers = tf.cast(numbers, tf.int32)

    def transformed(some: slice) -> Tensor:
        *whole, wanted = (tf.gather(x, some.start) for x in (values, frames, lengths, numbers))
        spectra = tf.signal.fft(tf.transpose(tf.math.unsorted_segment_sum(*whole)))
        return tf.gather(tf.transpose(spectra), wanted)

    spectra = in_steps(transformed, tf.size(lengths), 1, tf.complex128)
    return tf.reshape(spectra, tf.concat([tf.shape(numbers), tf.shape(values)[2:]], 0))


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
