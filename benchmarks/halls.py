"""Simulated sets that span a room, with directional loudspeakers and positions from a tape."""

from typing import NamedTuple

import numpy as np
from scipy.signal import resample_poly

from krr_tf import ImpulseResponses

LAYOUTS = ("one loudspeaker", "several", "several, 3 cm off", "a ring")
RATE, _FINER, _SPEED = 8000, 8, 343.0


class Hall(NamedTuple):
    """A box whose images are each moved a little, as uneven walls would move them."""

    size: np.ndarray  # [3], m
    signs: np.ndarray  # [I, 3]
    shifts: np.ndarray  # [I, 3], m
    dampings: np.ndarray  # [I]
    length: int  # samples

    def responses(
        self, sources: np.ndarray, receivers: np.ndarray, facing: np.ndarray
    ) -> np.ndarray:
        """[L, M, T]. A loudspeaker's gain is 1 plus its `facing` [L, 3] along the sound's way."""
        fine = np.zeros((len(sources), len(receivers), _FINER * self.length))
        for i, j in np.ndindex(fine.shape[:2]):
            ways = receivers[j] - self.signs * sources[i] - self.shifts
            lengths = np.sqrt(np.einsum("ix,ix->i", ways, ways))
            gains = self.dampings * (1 + self.signs * ways @ facing[i] / lengths) / lengths
            places = np.rint((lengths / _SPEED + 0.005) * _FINER * RATE).astype(int)
            fine[i, j] = np.bincount(places, gains, fine.shape[2])[: fine.shape[2]]
        return resample_poly(fine, 1, _FINER, axis=2)


def _hall(rng: np.random.Generator) -> Hall:
    size, t60 = rng.uniform([7, 6, 3], [16, 12, 7]), rng.uniform(0.35, 0.75)
    reach = t60 * _SPEED
    cells = np.mgrid[*(slice(-n, n + 1) for n in (reach / size).astype(int))].reshape(3, -1).T
    cells = cells[np.linalg.norm(cells * size, axis=1) < reach]
    absorption = 0.161 / t60 / (2 * np.sum(1 / size)) * rng.uniform(0.6, 1.4, 3)
    orders = np.abs(cells).sum(1, keepdims=True)
    shifts = (cells + cells % 2) * size + 0.03 * np.sqrt(orders) * rng.normal(size=cells.shape)
    # Half of the later images are turned over, or their sum would swell at low frequencies.
    turned = np.where(orders[:, 0] > 2, rng.choice([-1, 1], len(cells)), 1)
    dampings = turned * np.exp(-np.abs(cells) @ absorption / 2)
    return Hall(size, 1 - 2 * (cells % 2), shifts, dampings, int(0.95 * t60 * RATE))


def _measured(
    sources: np.ndarray, receivers: np.ndarray, rir: np.ndarray, rng: np.random.Generator
) -> ImpulseResponses:
    noise = 5e-4 * rir.std() * rng.normal(size=rir.shape)
    return ImpulseResponses(sources, receivers, RATE, rir + noise, _SPEED)


def _towards(targets: np.ndarray, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    ways = targets - places
    return rng.uniform(0, 0.8) * ways / np.linalg.norm(ways, axis=1, keepdims=True)


def draw_hall(seed: int, number: int) -> tuple[ImpulseResponses, ImpulseResponses]:
    """A training set and a test set. The layouts take turns."""
    rng, layout = np.random.default_rng([seed, number]), LAYOUTS[number % len(LAYOUTS)]
    hall = _hall(rng)

    def scattered(count: int, low: float, high: float, height: float) -> np.ndarray:
        plan = rng.uniform([low, 0.12], [high, 0.88], (count, 2)) * hall.size[:2]
        return np.c_[plan, height + rng.uniform(-0.1, 0.1, count)]

    if layout == "a ring":  # tested at new loudspeakers
        count, seat = int(rng.integers(12, 31)), np.array([[*hall.size[:2] * [0.53, 0.46], 1.3]])
        angles = 2 * np.pi * np.r_[np.arange(count) / count, rng.random(24)]
        radii = rng.uniform(1.4, 2.5, (len(angles), 1))
        sources = seat + radii * np.c_[np.cos(angles), np.sin(angles), 0.1 * np.sin(3 * angles)]
        rir = hall.responses(sources, seat, _towards(seat, sources, rng))
        train, test = (_measured(sources[x], seat, rir[x], rng) for x in np.s_[:count, count:])
        return train, test
    sources = scattered(1 if layout == LAYOUTS[0] else int(rng.integers(2, 6)), 0.08, 0.2, 1.7)
    count = int(rng.integers(8, 31))
    given = scattered(count + 48 // len(sources), 0.3, 0.92, 1.2)
    true = given + 0.03 * ("off" in layout) * rng.normal(size=given.shape)
    levels = 10 ** rng.uniform(-0.15, 0.15, (len(sources), 1, 1))
    rir = levels * hall.responses(sources, true, _towards(given.mean(0), sources, rng))
    train, test = (_measured(sources, given[x], rir[:, x], rng) for x in np.s_[:count, count:])
    return train, test


def two_zones(seed: int) -> tuple[ImpulseResponses, ImpulseResponses]:
    """Eight loudspeakers and two arrays of twelve microphones, and the walk between those."""
    rng = np.random.default_rng([seed, 1000])
    hall = _hall(rng)
    ends = hall.size * [0.6, 0.5, 0] + [[0, -0.75, 1.2], [0, 0.75, 1.2]]
    sources = rng.uniform([0.1, 0.1, 0.3], [0.4, 0.9, 0.6], (8, 3)) * hall.size
    arrays, way = ends.repeat(12, 0) + rng.uniform(-0.1, 0.1, (24, 3)), np.linspace(*ends, 21)
    facing = _towards(ends.mean(0), sources, rng)
    train, test = (
        _measured(sources, x, hall.responses(sources, x, facing), rng) for x in (arrays, way)
    )
    return train, test
