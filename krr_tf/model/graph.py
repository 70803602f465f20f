"""The prediction graph. `predict` and all that builds on it call it, and `export` saves it."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, Layout, Pairs, offsets_of
from krr_tf.acoustics.harmonics import harmonics, orders_of
from krr_tf.fullband.sound import Sound
from krr_tf.fullband.synthesis import synthesize
from krr_tf.kernels.base import Kernel, reflected
from krr_tf.kernels.channels import Both, Channels, derivatives, places_of, with_channels
from krr_tf.kernels.direct import direct_path, ends_of
from krr_tf.kernels.reciprocity import OneWay, batched, either_way, field, operator, waves_of
from krr_tf.kernels.spherical import near_field_gains
from krr_tf.model.devices import Devices, axes_at, device_factors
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
    part_of,
    phasor,
    tf,
)
from krr_tf.solvers.operators import apply, beams, matrix, radiated
from krr_tf.spatial.listener import Listener, heard

import_tensorflow()  # now, since that holds back what any thread prints


class Setting(NamedTuple):
    """What a run of subbands has in common."""

    kernel: Kernel  # the band's, tabulated
    early: OneWay | None  # the patterns of the first frames
    direct: str  # as in `Settings`
    sound_speed: Tensor  # [], m/s
    latency: Tensor  # [], s
    turned: (
        tuple[Channels, Tensor] | None
    )  # sources with a pattern: where they stood, and their axes


class Solved(NamedTuple):
    """The solutions of B subbands, padded with zeros, and the n bins that are wanted of each."""

    wavenumbers: Tensor  # [B]
    support: Grid  # [B, L', 3] and [B, M', 3]
    weights: Tensor  # [B, 2 T, L', M']: the real parts, and then the imaginary ones
    direct: Tensor  # [B, T, 10]
    frames: Tensor  # [B, T], their numbers
    lengths: Tensor  # [B], of the response, in frames
    bins: Tensor  # [B, n, 4]: the number within the subband, the gain, its share and the frequency
    channels: Both  # of the support
    gains: Tensor | None  # [B, N + 1], of the orders of the sources' pattern
    waves: Any = None  # of the kernel on the support
    amounts: Tensor | None = None  # [B, Q, E, D], of the waves of the early patterns


class Route(Enum):
    """What is summed first, on the way from the weights to the kernel's field."""

    ROWS = "the kernel's own values at each pair"
    SOURCES = "the waves that each source sends to the receivers"
    WAVES = "the waves between the two regions"


class Query(NamedTuple):
    """Where the field is wanted. A source's row may go on with its axis."""

    layout: Layout
    order: int  # of the Ambisonics at each receiver, which needs a grid
    distant: bool  # whether the direct sound is to arrive as a plane wave
    route: Route


@device_graph
def worked_out(setting: Setting, solved: Solved) -> Solved:
    """With all that no query changes. For a few pairs, that is most of the work."""
    k, weights, amounts = solved.wavenumbers, tf.cast(solved.weights, tf.float64), None
    support = with_channels(solved.support, solved.channels)
    if early := setting.early:
        powers = early.kernel.powers
        first = tf.complex(*(x[:, : tf.shape(powers)[0]] for x in tf.split(weights, 2, 1)))
        sources, receivers = waves_of(early, k, support)
        amounts = as_complex(0.5 * powers) * beams(sources, receivers, first)
        amounts = tf.transpose(amounts, [0, 2, 1, 3])
    waves = waves_of(setting.kernel, k, support)
    return solved._replace(weights=weights, waves=waves, amounts=amounts)


@graph
def subband_spectra(
    setting: Setting, run: Solved, start: Tensor, stop: Tensor, query: Query
) -> Tensor:
    """The shares [b, n, P C] of some subbands in the spectra of P pairs of typical devices."""
    solved = part_of(run, slice(start, stop))
    solved = worked_out(setting, solved) if solved.waves is None else solved
    k, points = solved.wavenumbers, _heard(setting, solved, query)
    frames = _reverberant(setting.kernel, k, points, solved.waves, solved.weights, query.route)
    if early := setting.early:
        more = either_way(early, points, lambda x: _early(early, k, x, solved.amounts))
        frames += tf.pad(
            more, [[0, 0], [0, tf.shape(frames)[1] - tf.shape(more)[1]], [0, 0], [0, 0]]
        )
    if query.order and setting.direct != "none":
        distances = tf.norm(offsets_of(ends_of(points)[0]), axis=3)
        frames *= merged(near_field_gains(k[:, None, None] * distances, query.order), 2)[:, None]
    if setting.direct == "fitted":
        frames += _mean(setting.kernel, k, points, solved.direct, query.distant)

    numbers, gains, shares, hertz = tf.unstack(solved.bins, 4, axis=2)
    spectra = _at_bins(merged(frames, 2), solved.frames, solved.lengths, numbers)
    gains, phases = as_complex(gains[..., None]), np.complex128(1)
    if query.order:  # the derivatives become Ambisonics
        phases = tf.tile(
            1j ** -orders_of(query.order), [tf.shape(spectra)[2] // (query.order + 1) ** 2]
        )
    if setting.direct != "free-field":
        return spectra * (gains * phases)
    k = tf.reshape(2 * np.pi * hertz / setting.sound_speed, [-1])
    late = as_complex(shares) * phasor(-2 * np.pi * hertz * setting.latency)
    waves = tf.reshape(direct_path(k, points, query.distant), tf.shape(spectra))
    return (spectra * gains + late[..., None] * waves) * phases


def _heard(setting: Setting, solved: Solved, query: Query) -> Layout:
    """The query's layout as a kernel sees it."""
    sources, receivers = batched(query.layout)
    if setting.turned:
        (known, axes), order = setting.turned, setting.turned[0].order
        shapes = harmonics(axes_at(sources[0], known.centres, axes), order, -1)
        gains = tf.gather(solved.gains, orders_of(order), axis=1) * 1j ** -orders_of(order)
        sources = derivatives(
            sources[..., :3], order, (gains[:, None] * as_complex(shapes))[:, :, None]
        )
    receivers = derivatives(receivers, query.order) if query.order else receivers
    return type(query.layout)(sources, receivers)


@graph
def _reverberant(
    kernel: Kernel, k: Tensor, points: Layout, waves: Any, weights: Tensor, route: Route
) -> Tensor:
    """The kernel's field [B, T, L, M], or [B, T, N, 1]."""
    if route is Route.WAVES:
        return field(kernel, k, points, waves, tf.complex(*tf.split(weights, 2, 1)))

    def on(layout: Layout) -> Tensor:
        found = operator(kernel, k, layout, waves)
        if route is Route.SOURCES:
            return apply(found, weights, few=True)
        rows = matrix(found, isinstance(layout, Pairs))
        both = by_parts(lambda x: tf.matmul(merged(weights, 2), x, transpose_b=True), rows, 1, 2)
        sizes = [tf.shape(both)[0], tf.shape(both)[1], tf.shape(places_of(layout.sources))[1], -1]
        return tf.reshape(both, sizes)

    real, imaginary = tf.split(either_way(kernel, points, on), 2, 1)
    return real + 1j * imaginary if real.dtype.is_complex else tf.complex(real, imaginary)


@graph
def _early(patterns: OneWay, k: Tensor, layout: Layout, amounts: Tensor) -> Tensor:
    """Their field [B, E, L, M], or [B, E, N, 1]."""
    sources, receivers = waves_of(patterns, k, layout)
    paired = isinstance(layout, Pairs)

    def receivers_first() -> Tensor:
        return radiated(sources, tf.einsum("bmq,bqed->bemd", receivers, amounts), paired)

    def sources_first() -> Tensor:
        return tf.einsum("bqel,bmq->belm", tf.einsum("bqed,bld->bqel", amounts, sources), receivers)

    if paired:
        return receivers_first()
    return tf.cond(tf.shape(sources)[1] < tf.shape(receivers)[1], sources_first, receivers_first)


@graph
def _mean(kernel: Kernel, k: Tensor, layout: Layout, direct: Tensor, distant: bool) -> Tensor:
    """The fitted direct path [B, T, L, M], or [B, T, N, 1]. Without directivity it has one term."""
    gains = direct[..., :1, None]
    whole = tf.cond(
        tf.reduce_any(tf.abs(direct[..., 1:]) > 0),
        lambda: tf.einsum("btp,blmp->btlm", direct, direct_terms(k, layout, distant)),
        lambda: gains * direct_path(k, layout, distant)[:, None],
    )
    images = reflected(kernel, k, layout)
    return whole if images is None else whole + gains * images[:, None]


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
    given, axes = Pairs(*devices.grid), devices.sources.axes
    typical = synthesize(sound, listener, given, axes, yaw, tf.pad(spectra, padding))
    return tf.cond(
        tf.reduce_any(tf.abs(flaws) > 0),
        lambda: tf.signal.irfft(of_devices(tf.signal.rfft(typical, [period])), [period]),
        lambda: typical,
    )[..., :length]
