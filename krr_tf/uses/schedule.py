"""When a moving scene needs a new response, and each response's share in the samples round it."""

from bisect import bisect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

REACH = 3  # hops on either side of its own, over which a response counts
_A_HOP = 2 * np.pi / 6  # radians: with six hops in a cycle, a change is followed to -60 dB
_SHORTEST, _LONGEST = 0.002, 0.1  # seconds, of a hop
_GROWTH = 0.15  # from one hop to the next: the interpolation takes them to be nearly even
# Where a phase's speed jumps by v, hops of h seconds leave an error whose energy goes with v^2 h^3.
_AT_A_CORNER = 2e-4  # seconds: less gains little beside the error on the legs
_FINE = 1024  # values a hop, in the table of shares


class Movement(NamedTuple):
    """Straight legs, measured in the radians by which they can shift a wave's phase."""

    times: np.ndarray  # [n], seconds
    phases: np.ndarray  # [n, D]


class Schedule(NamedTuple):
    """Responses on a clock that counts hops, and so runs fast where the scene moves fast."""

    times: np.ndarray  # [n], seconds, of the responses
    edges: np.ndarray  # [n + 1]: response i stands at all whole hops from edge i to before i + 1
    hops_at: Callable[[np.ndarray], np.ndarray]  # seconds to hops

    def shares(self, index: int, hops: np.ndarray) -> np.ndarray:
        """Of one response in the samples at `hops`. Those of all sum to one."""
        begun, ended = (np.interp(hops - x, *_ONSET) for x in self.edges[index : index + 2])
        return begun - ended


STILL = Schedule(np.zeros(1), np.array([-np.inf, np.inf]), np.zeros_like)


def schedule_of(movements: Sequence[Movement], duration: float) -> Schedule:
    """For a sound from 0 to `duration` seconds. While nothing moves, one response serves."""
    hop_at = _hop_lengths(movements)
    knots = [hop_at(0) * x for x in range(1 - REACH, 1)]
    while knots[-REACH] <= duration:
        knots.append(knots[-1] + hop_at(knots[-1]))
    times, moved = np.array(knots), np.zeros(len(knots) - 1, bool)
    for movement in movements:
        for phase in movement.phases.T:
            moved |= np.diff(np.interp(times, movement.times, phase)) != 0
    new = np.flatnonzero(moved) + 1
    clock = CubicSpline(times, np.arange(len(times)))  # a kink in it would be one in the responses
    return Schedule(times[np.r_[0, new]], np.r_[-np.inf, new, np.inf], clock)


def _hop_lengths(movements: Sequence[Movement]) -> Callable[[float], float]:
    """The longest hop at any time that suits the legs and corners there, and those nearby."""
    corners = np.unique(np.concatenate([[-np.inf, np.inf], *(x.times for x in movements)]))
    speeds, jumps = np.full((2, len(corners)), 1e-9)  # after each corner, and at it
    for times, phases in movements:
        legs = np.diff(phases, axis=0) / np.maximum(np.diff(times), 1e-12)[:, None]
        velocities = np.pad(legs, [(1, 1), (0, 0)])[np.searchsorted(times, corners, "right")]
        speeds += np.linalg.norm(velocities, axis=1)
        jumps[1:] += np.linalg.norm(np.diff(velocities, axis=0), axis=1)
    on_legs = np.clip(_A_HOP / speeds, _SHORTEST, _LONGEST)
    # A tracker's jitter makes a corner of every row, which must not more than double the cost.
    sharp = np.maximum(np.cbrt(_AT_A_CORNER / jumps**2), max(on_legs.min() / 2, _SHORTEST))
    at_corners, slope = np.min([sharp, on_legs, np.roll(on_legs, 1)], 0), _GROWTH * corners
    behind = np.minimum.accumulate(at_corners - slope)
    ahead = np.minimum.accumulate((at_corners + slope)[::-1])[::-1]

    def hop_at(time: float) -> float:
        leg = bisect(corners, time) - 1
        rising, falling = behind[leg] + _GROWTH * time, ahead[leg + 1] - _GROWTH * time
        return min(on_legs[leg], rising, falling)

    return hop_at


def _onset() -> tuple[np.ndarray, np.ndarray]:
    """Hops, and the sum there of the windowed sincs round hop 0 and all later ones."""
    hops = np.arange(-REACH * _FINE, REACH * _FINE) / _FINE
    sums = (np.sinc(hops) * np.kaiser(len(hops) + 1, 6)[:-1]).reshape(-1, _FINE).cumsum(0)
    sums[0, 0] = 0
    return hops, (sums / sums[-1]).ravel()


_ONSET = _onset()
