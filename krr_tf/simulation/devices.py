"""Image sources as directional devices send and hear them."""

from dataclasses import replace
from math import factorial, perm
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, spiral
from krr_tf.acoustics.harmonics import harmonics, orders_of
from krr_tf.acoustics.microphones import CARDIOID, CHANNELS, MICROPHONES, RIGID
from krr_tf.errors import KrrError
from krr_tf.measurements.microphones import by_position, frames_in, polar_of
from krr_tf.measurements.records import Record, TransferFunctions
from krr_tf.settings import check_choice
from krr_tf.simulation.images import ImageFamily
from krr_tf.simulation.monopoles import monopole_sum

_CAPSULES, _RADIUS = 32, 0.042  # of a rigid sphere, as the best known one has them; m
_NEAR = 3  # powers of 1 / (k d) in a near field; a sphere hears next to nothing of the others


class Devices(NamedTuple):
    """Of one set."""

    microphone: str
    channels: int  # at each position
    directivity: float  # the share of the cosine in the loudspeaker's pattern
    source_angles: np.ndarray | None
    receiver_angles: np.ndarray | None


def check_devices(microphone: str, order: int, directivity: float) -> None:
    check_choice("microphone", microphone, MICROPHONES)
    if (order + 1) ** 2 not in CHANNELS.get(microphone, (4,)) or order < 1:
        raise KrrError(f"--microphone {microphone} has no order {order}.")
    if not 0 <= directivity <= 1:
        raise KrrError(f"--directivity is from 0 to 1, not {directivity:g}.")


def draw_devices(
    microphone: str, order: int, directivity: float, grid: Grid, rng: np.random.Generator
) -> Devices:
    """Each loudspeaker and microphone that has a front faces a random way, in the horizontal."""
    sources, receivers = (
        np.c_[rng.uniform(-180, 180, n), np.zeros((n, 2))] for n in map(len, grid)
    )
    count = (order + 1) ** 2 if microphone in CHANNELS else 1
    turned = count > 1 or microphone == CARDIOID
    angles = sources if directivity else None, receivers if turned else None
    return Devices(microphone, count, directivity, *angles)


def capsules_round(centres: np.ndarray, microphone: str) -> np.ndarray:
    """The positions of the receivers: on a rigid sphere, those of its capsules."""
    if microphone != RIGID:
        return centres
    return (centres[:, None] + _RADIUS * spiral(_CAPSULES)).reshape(-1, 3)


def with_devices(data: Record, devices: Devices) -> Record:
    """The record of a set, from one with a plain receiver for each channel."""
    data = replace(data, source_angles=devices.source_angles)
    if devices.channels > 1:
        channels = np.arange(len(data.receivers)).reshape(-1, devices.channels)
        return by_position(data, channels, devices.microphone, devices.receiver_angles)
    microphone = None if devices.microphone == "omni" else devices.microphone
    return replace(data, microphone=microphone, receiver_angles=devices.receiver_angles)


def heard_field(
    families: list[ImageFamily],
    wavenumbers: np.ndarray,
    sources: np.ndarray,
    receivers: np.ndarray,
    devices: Devices,
) -> np.ndarray:
    """Transfer functions [L, M C, F], as `image_field` has them.

    The near field of either end is exact, and that of both together is their product.
    """
    centres = receivers.repeat(devices.channels, 0)
    amounts, order = np.ones((len(wavenumbers), len(centres), 1)), 0
    if devices.microphone != "omni":
        nothing = np.zeros((1, len(sources), len(centres)))
        empty = with_devices(TransferFunctions(sources, centres, np.zeros(1), nothing), devices)
        polar = polar_of(empty, wavenumbers[-1])
        amounts, order = polar.at(wavenumbers), polar.order
        centres = centres + (devices.microphone == RIGID) * polar.offsets
    centres, owners = np.unique(centres.round(9), axis=0, return_inverse=True)
    axes = devices.directivity * frames_in(devices.source_angles, len(sources))[..., 0]
    result = np.empty((len(sources), owners.size, len(wavenumbers)), np.complex64)
    for row, source, axis in zip(result, sources, axes, strict=True):
        for number, centre in enumerate(centres):
            field = _ambisonics(families, wavenumbers, source, axis, centre, order)
            own = owners.ravel() == number
            row[own] = np.einsum("fnc,cf->nf", amounts[:, own], field)
    return result


def _ambisonics(
    families: list[ImageFamily],
    wavenumbers: np.ndarray,
    source: np.ndarray,
    axis: np.ndarray,
    centre: np.ndarray,
    order: int,
) -> np.ndarray:
    """[C, F] at `centre`, of a source whose pattern is 1 - |`axis`| + `axis` . direction."""
    images = np.vstack([x.mirror @ source + x.shifts for x in families])
    axes = np.vstack([np.tile(x.mirror @ axis, (len(x.shifts), 1)) for x in families])
    distances = np.linalg.norm(images - centre, axis=1)
    ways = (images - centre) / distances[:, None]
    dampings = np.hstack([x.dampings for x in families])
    cosines = -np.sum(ways * axes, 1)
    # The loudspeaker's pattern, and below the microphone's, by power of 1 / (i k d).
    sent = [1 - np.linalg.norm(axis) + cosines, cosines][: 1 + axis.any()]
    field = np.zeros(((order + 1) ** 2, len(wavenumbers)), complex)
    for channel, shape, n in zip(field, harmonics(ways, order), orders_of(order), strict=True):
        near = [perm(n + j, 2 * j) / factorial(j) / 2**j for j in range(min(n, _NEAR) + 1)]
        for power in range(len(near) + len(sent) - 1):
            gains = sum(
                near[power - i] * x for i, x in enumerate(sent) if 0 <= power - i < len(near)
            )
            amplitudes = dampings * shape * gains / distances**power
            channel += (
                monopole_sum(wavenumbers, images, amplitudes, centre[None])[0]
                / (1j * wavenumbers) ** power
            )
    return field
