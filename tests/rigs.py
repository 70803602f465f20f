"""Responses of a reverberant box as a flawed rig measures them, from its images one by one."""

from functools import cache
from itertools import product

import numpy as np

from krr_tf import ImpulseResponses
from tests.rooms import SIZE, SOUND_SPEED, small_grid

RATE, LENGTH = 4000, 512


@cache
def _images():
    cells = np.array(list(product(range(-2, 3), repeat=3)))
    flips = np.array(list(product([0, 1], repeat=3)))
    flips, cells = np.repeat(flips, len(cells), 0), np.tile(cells, (8, 1))
    return 1 - 2 * flips, 2 * cells * SIZE, 0.85 ** np.abs(2 * cells - flips).sum(1)


def responses(
    sources, receivers, delay=0.0, speed=SOUND_SPEED, latency=0.004, length=LENGTH, facing=None
):
    """[L, M, T], for a `delay` [L, M] in seconds and a `speed` [L] of sound.

    A loudspeaker's gain is 1 plus its vector of `facing` [L, 3] along the way that sound leaves.
    """
    signs, shifts, dampings = _images()
    fine = np.zeros((len(sources), len(receivers), 16 * 2 * length))
    delay, speed = np.broadcast_to(delay, fine.shape[:2]), np.broadcast_to(speed, len(sources))
    for i, j in np.ndindex(fine.shape[:2]):
        ways = receivers[j] - signs * sources[i] - shifts
        distance = np.linalg.norm(ways, axis=1)
        pattern = 1 if facing is None else 1 + signs * ways @ facing[i] / distance
        place = (distance / speed[i] + delay[i, j] + latency) * 16 * RATE
        whole, part = np.divmod(place, 1)
        for step, share in enumerate([1 - part, part]):
            weights = share * pattern * dampings / (4 * np.pi * distance)
            fine[i, j] += np.bincount(whole.astype(int) + step, weights, 2**16)[: fine.shape[2]]
    hertz = np.fft.rfftfreq(2 * length, 1 / RATE)
    gain = np.cos(np.pi / 2 * np.clip(hertz / 500 - 3, 0, 1)) ** 2 * (1 - 1 / (1 + 1j * hertz / 40))
    return np.fft.irfft(np.fft.rfft(fine)[..., : len(hertz)] * gain)[..., :length]


def measure(grid, *, true=None, gain=1.0, snr=45, **flaws):
    """The data at the positions `grid`, for devices that stand at `true`, with a `gain` [L, M]."""
    rir = responses(*(true or grid), **flaws) * np.asarray(gain)[..., None]
    noise = np.random.default_rng(0).normal(size=rir.shape) * rir.std() * 10 ** (-snr / 20)
    return ImpulseResponses(*grid, RATE, rir + noise, SOUND_SPEED)


def rig(sources=10, receivers=16, seed=0):
    return small_grid(sources, receivers, seed, radius=0.12)


def one(count, index, value, rest=0.0):
    return np.where(np.arange(count) == index, value, rest)
