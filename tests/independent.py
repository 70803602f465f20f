"""Rooms whose truth is pyroomacoustics: its walls, its images and its responses."""

from functools import cache

import numpy as np
import pyroomacoustics as pra
from scipy.spatial.transform import Rotation

import krr_tf
from tests.rooms import ball

RATE, SAMPLES, LATENCY = 4000, 800, 40  # the last is half of its interpolation filter
ROOMS = ["box", "tilted", "pentagon"]


def _room(name):
    if name == "pentagon":
        corners = np.array([[0, 0], [4.1, 0.3], [4.6, 2.9], [2.2, 4.2], [-0.4, 2.7]]).T
        room = pra.Room.from_corners(corners, fs=RATE, max_order=5, materials=pra.Material(0.4))
        room.extrude(2.7, materials=pra.Material(0.4))
        return room
    sides = ["west", "east", "south", "north", "floor", "ceiling"]
    shares = [0.3] * 6 if name == "box" else [0.2, 0.5, 0.3, 0.6, 0.15, 0.45]
    materials = pra.make_materials(**dict(zip(sides, shares, strict=True)))
    return pra.ShoeBox([4.3, 3.6, 2.7], fs=RATE, materials=materials, max_order=12)


def _responses(name, sources, receivers):
    room = _room(name)
    for source in sources:
        room.add_source(source)
    room.add_microphone_array(receivers.T).compute_rir()
    rir = np.array([[np.pad(x, (0, SAMPLES))[:SAMPLES] for x in row] for row in room.rir])
    turn = Rotation.from_euler("zyx", [31, 12, -20], degrees=True) if name == "tilted" else None
    places = (x if turn is None else turn.apply(x) + 7 for x in (sources, receivers))
    return krr_tf.ImpulseResponses(*places, RATE, rir.swapaxes(0, 1) / (4 * np.pi), 343)


@cache
def independent(name):
    """18 x 20 positions at an SNR of 30 dB, and 5 x 6 among them without noise."""
    rng, centres = np.random.default_rng(0), ([3.0, 2.4, 1.6], [1.1, 1.2, 1.0])
    train, test = (
        _responses(name, *(ball(n, x, radius, rng) for n, x in zip(counts, centres, strict=True)))
        for counts, radius in (((18, 20), 0.18), ((5, 6), 0.13))
    )
    train.rir[:] += 0.03 * train.rir.std() * rng.normal(size=train.rir.shape)
    return train, test


def as_spectra(data, frequencies):
    """With no latency."""
    turns = np.exp(-2j * np.pi * np.outer(np.arange(SAMPLES) - LATENCY, frequencies) / RATE)
    atf = np.moveaxis(data.rir @ turns, 2, 0)
    return krr_tf.TransferFunctions(data.sources, data.receivers, frequencies, atf, 343)
