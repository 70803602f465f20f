"""Data of microphones that have several channels, or a pattern, in the forms that others need."""

from collections.abc import Callable
from dataclasses import replace
from math import isqrt
from typing import Any

import numpy as np

from krr_tf.acoustics import microphones
from krr_tf.acoustics.groups import repeats
from krr_tf.acoustics.microphones import CAPSULE_RADIUS, CARDIOID, CHANNELS, RIGID, encoding
from krr_tf.acoustics.polar import Polar, frames_of
from krr_tf.errors import KrrError
from krr_tf.measurements.records import (
    Data,
    LazyResponses,
    Record,
    TransferFunctions,
    channel_count,
    files_behind,
)
from krr_tf.measurements.selection import select


def is_plain(data: Data) -> bool:
    return data.microphone in (None, "omni")


def mapped(
    data: Any, count: int, shape: tuple[int, ...], read: Callable[..., np.ndarray], **fields: Any
) -> Any:
    """`data` with `count` receivers that each have values of `shape`, and with these `fields`.

    `read` takes the indices [m] of some of those, and a function that gives [..., m', *own shape]
    at any indices of the present ones. Responses are read only when they are used.
    """
    if isinstance(data, TransferFunctions):
        atf = read(np.arange(count), lambda x: data.atf[:, :, x, ..., None])[..., 0]
        return replace(data, atf=atf, std=None, **fields)

    def lazily(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return read(columns, lambda x: select(data, rows, x).rir[:][None])[0]

    whole = len(data.sources), count, *shape, data.rir.shape[-1]
    present = getattr(data.rir, "present", None)
    if present is not None:
        each = present.reshape(*present.shape, *[1] * (len(data.rir.shape) - 2))
        each = np.broadcast_to(np.where(each, 1, np.nan), (*data.rir.shape[:-1], 1))[None]
        present = np.isfinite(read(np.arange(count), lambda x: each[:, :, x]))[0]
        present = present.reshape(*whole[:2], -1).any(2)
    rir = LazyResponses(whole, lazily, data.origin, files_behind(data), present)
    return replace(data, rir=rir, **fields)


def by_channel(data: Record) -> Record:
    """With a plain receiver for each channel, all of one position in turn."""
    if (count := channel_count(data)) == 1:
        return data

    def read(columns: np.ndarray, at: Callable[..., np.ndarray]) -> np.ndarray:
        positions, back = np.unique(columns // count, return_inverse=True)
        return at(positions)[:, :, back, columns % count]

    receivers = data.receivers.repeat(count, 0)
    plain = {"microphone": None, "receiver_angles": None}
    return mapped(data, len(receivers), (), read, receivers=receivers, **plain)


def by_position(data: Record, channels: np.ndarray, microphone: str, angles: Any) -> Record:
    """The inverse, for the indices `channels` [M, C] of each position's."""

    def read(columns: np.ndarray, at: Callable[..., np.ndarray]) -> np.ndarray:
        values = at(channels[columns].ravel())
        return values.reshape(*values.shape[:2], len(columns), channels.shape[1], -1)

    fields = {"microphone": microphone, "receiver_angles": angles}
    receivers = data.receivers[channels[:, 0]]
    return mapped(data, len(channels), channels.shape[1:], read, receivers=receivers, **fields)


def in_each_channel(change: Callable[..., Record], data: Record, *arguments: Any) -> Record:
    """`change`, which is for plain receivers, of any data."""
    if (count := channel_count(data)) == 1:
        return change(data, *arguments)
    assert data.microphone
    channels = np.arange(len(data.receivers) * count).reshape(-1, count)
    changed = change(by_channel(data), *arguments)
    return by_position(changed, channels, data.microphone, data.receiver_angles)


def pressure_of(data: Record) -> Record:
    """That at each position, where several channels give it. Other data stays as it is."""
    if data.microphone not in CHANNELS:
        return data
    weights = np.linalg.inv(encoding(data.microphone, channel_count(data)))[0]
    used = np.flatnonzero(weights)

    def read(columns: np.ndarray, at: Callable[..., np.ndarray]) -> np.ndarray:
        return weights[used] @ at(columns)[..., used, :]

    return mapped(data, len(data.receivers), (), read, microphone="omni", receiver_angles=None)


def frames_in(angles: np.ndarray | None, count: int) -> np.ndarray:
    """[n, 3, 3]. Devices with no angles look along +x."""
    return frames_of(np.zeros((count, 3)) if angles is None else angles)


def axes_in(data: Data) -> np.ndarray | None:
    """Those [L, 3] of its sources, if they have angles."""
    return None if data.source_angles is None else frames_of(data.source_angles)[..., 0]


def centres_in(data: Data) -> np.ndarray:
    """Those [M, 3] of the rigid spheres on which the receivers lie."""
    if (centres := microphones.sphere_centres(data.receivers)) is None:
        raise KrrError(
            f"{data.origin}: the receivers do not lie on spheres of one size, five or more each, "
            f"as --microphone {RIGID} needs. Give the position of each capsule."
        )
    return centres


def polar_of(data: Data, top: float, capsules: float = 0.0) -> Polar:
    """Of its channels `by_channel`, up to the wavenumber `top`, unless it `is_plain`."""
    stations = repeats(data.receivers)
    frames, kind = frames_in(data.receiver_angles, len(data.receivers)), data.microphone
    if kind in CHANNELS:
        radius = capsules or CAPSULE_RADIUS
        return microphones.arrays(kind, channel_count(data), frames, stations, top, radius)
    if kind == CARDIOID:
        return microphones.cardioids(frames[..., 0], stations)
    return microphones.on_rigid_spheres(data.receivers, centres_in(data), top)


def wavenumber_bounds(data: Data) -> tuple[float, float]:
    """The least up to which its microphones resolve their region, and the most that is modelled.

    The order N keeps over half of a diffuse field's power within R up to k R = N + 2.
    """
    if data.microphone == RIGID:
        radius = np.linalg.norm(data.receivers - centres_in(data), axis=1).mean()
        return 0, microphones.LARGEST_SPHERE / radius
    shared = data.microphone == CARDIOID and polar_of(data, 0).offsets.any()
    order = isqrt(channel_count(data)) - 1 + shared
    return float(order and (order + 2) / microphones.REACH), np.inf
