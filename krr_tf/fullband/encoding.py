"""What was measured, as the pressure in open air and any Ambisonics, in the room's frame."""

from collections.abc import Callable
from math import isqrt
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from krr_tf.acoustics.geometry import Grid
from krr_tf.acoustics.groups import members, repeats
from krr_tf.acoustics.harmonics import harmonics, orders_of
from krr_tf.acoustics.microphones import (
    CAPSULES,
    CARDIOID,
    CHANNELS,
    RIGID,
    encoding,
    sphere_gains,
    sphere_order,
)
from krr_tf.acoustics.polar import in_room
from krr_tf.measurements.microphones import axes_in, centres_in, frames_in, mapped
from krr_tf.measurements.records import ImpulseResponses, channel_count

_BOOST = 10.0  # the most by which an order of a sphere is raised, over its pressure
_MOST_ORDER = 3  # of a sphere
_RINGING = 0.05  # s, of its filters
_KNOTS = 256


class Heard(NamedTuple):
    data: ImpulseResponses  # plain, or AmbiX
    located: Grid
    alive: np.ndarray  # [L, M]
    cardioids: np.ndarray | None  # [M, 3], the axes of such receivers, whose diffuse gain is 1
    axes: np.ndarray | None  # [L, 3], of a loudspeaker that was turned


def in_open_air(
    data: ImpulseResponses,
    located: Grid,
    alive: np.ndarray,
    speed: float,
    turned: bool,
    capsules: float,
) -> Heard:
    """`capsules` is the radius of A-format, in m."""
    frames, count = frames_in(data.receiver_angles, len(data.receivers)), len(data.receivers)
    axes = axes_in(data) if turned else None
    heard, kind = Heard(data, located, alive, None, axes), data.microphone
    plain = {"microphone": "omni", "receiver_angles": None}
    if kind == CARDIOID:
        scaled = mapped(data, count, (), lambda some, at: np.sqrt(3) * at(some), **plain)
        return heard._replace(data=scaled, cardioids=frames[..., 0])
    if kind == RIGID:
        return _from_spheres(heard, speed)
    if kind not in CHANNELS:
        return heard
    size = channel_count(data)
    decoders = np.linalg.inv(encoding(kind, size) @ in_room(isqrt(size) - 1, frames))

    def read(some: np.ndarray, at: Callable[..., np.ndarray]) -> np.ndarray:
        if kind != "a-format":
            return decoders[some] @ at(some)
        own = _encoded(at(some), CAPSULES, capsules / speed, data.sample_rate, 1, False)
        return decoders[some] @ encoding(kind, size) @ own

    return heard._replace(
        data=mapped(data, count, (size,), read, **plain | {"microphone": "ambix"})
    )


def _from_spheres(heard: Heard, speed: float) -> Heard:
    data, centres = heard.data, centres_in(heard.data)
    groups = [x[heard.alive[:, x].any(0)] for x in members(repeats(centres))]
    groups = [x for x in groups if len(x) > 3]
    order = min(max(isqrt(min(map(len, groups)) // 2) - 1, 1), _MOST_ORDER)

    def read(some: np.ndarray, at: Callable[..., np.ndarray]) -> np.ndarray:
        def of_sphere(own: np.ndarray) -> np.ndarray:
            radii = np.linalg.norm(ways := data.receivers[own] - centres[own], axis=1)
            signals, delay = np.nan_to_num(at(own)), radii.mean() / speed
            return _encoded(signals, ways / radii[:, None], delay, data.sample_rate, order, True)

        return np.stack([of_sphere(groups[x]) for x in some], 2)

    places = centres[[x[0] for x in groups]]
    fields = {"receivers": places, "microphone": "ambix", "receiver_angles": None}
    encoded = mapped(data, len(groups), ((order + 1) ** 2,), read, **fields)
    alive = np.transpose([heard.alive[:, x].mean(1) > 0.75 for x in groups])
    return heard._replace(data=encoded, located=Grid(heard.located.sources, places), alive=alive)


def _encoded(
    signals: np.ndarray, axes: np.ndarray, delay: float, rate: float, order: int, rigid: bool
) -> np.ndarray:
    """AmbiX [..., C, T] from the `signals` [..., K, T] of capsules along `axes` [K, 3].

    Sound takes `delay` seconds for their sphere's radius. Where higher orders alias into one, it is
    held to its level in a diffuse field.
    """
    n, shares = orders_of(order), np.linalg.pinv(harmonics(axes, order).T)
    knots = rate / 2 * np.linspace(0, 1, _KNOTS) ** 2
    highest = max(sphere_order(np.pi * rate * delay), order)
    gains = sphere_gains(2 * np.pi * knots * delay, highest, rigid)
    leaks = np.einsum("ck,kln,cl->nc", shares, legvander(axes @ axes.T, highest), shares)
    powers = np.abs(gains) ** 2 / (2 * np.arange(highest + 1) + 1) @ leaks.clip(0)
    heard = np.add.reduceat(powers, np.arange(order + 1) ** 2, 1)  # 1 for each order of AmbiX
    powers = heard + (np.arange(order + 1) > 0) * heard[:, :1] / (2 * _BOOST) ** 2
    own = gains[:, : order + 1]
    filters = np.exp(-1j * np.angle(own)) * np.sqrt(heard) / powers
    size = next_fast_len(signals.shape[-1] + int(_RINGING * rate), real=True)
    filters = np.array([np.interp(rfftfreq(size, 1 / rate), knots, x) for x in filters.T])
    return irfft(rfft(shares @ signals, size) * filters[n], size)[..., : signals.shape[-1]]
