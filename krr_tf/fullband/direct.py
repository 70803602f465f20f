"""Where the direct sound comes from.

Loudspeakers whose places are only roughly known, or not at all, do not line up with each other.
Each then gets the place and the delay that its own arrivals show.
"""

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import Pairs, directions_for, radius
from krr_tf.fullband.beams import FEWEST_RECEIVERS, Envelopes, followed, stepped

_LINED_UP = 0.8  # the coherence of the direct sound from which the given places are trusted


def find_direct(
    sound: Envelopes, pairs: Pairs, owners: np.ndarray, speed: float, placed: bool
) -> tuple[np.ndarray, np.ndarray, bool]:
    """`Direct.shift` and `Direct.delay`, and whether the sources line up as they were given."""
    onsets, ways = sound.onsets(), np.linalg.norm(pairs.receivers - pairs.sources, axis=1) / speed
    shift, delay = np.zeros((len(ways), 3)), np.full(len(ways), np.median(onsets - ways))
    if placed:
        delay[:] = followed(sound, lambda x: ways + x / speed, speed * delay[:1], speed) / speed
        if sound.coherence(ways + delay) > _LINED_UP:
            return shift, delay, True
    for owner in np.unique(owners):
        own = np.flatnonzero(owners == owner)
        source, receivers = pairs.sources[own[0]], pairs.receivers[own]
        if len(own) >= FEWEST_RECEIVERS:
            found = _wavefront(sound.take(own), receivers, source if placed else None, speed)
            shift[own], delay[own] = found[:3] - source, found[3] / speed
        elif not placed:
            shift[own] = receivers.mean(0) + 1 - source
            delay[own] = np.median(onsets[own]) - np.sqrt(3) / speed
    return shift, delay, False


def _wavefront(
    sound: Envelopes, receivers: np.ndarray, given: np.ndarray | None, speed: float
) -> np.ndarray:
    """The place [3] of one source, and its delay as a distance, from the first arrivals."""
    onsets, width = sound.onsets(), 0.3 / sound.centre

    def arrivals(x: np.ndarray) -> np.ndarray:
        return (np.linalg.norm(receivers - x[..., None, :3], axis=-1) + x[..., 3:]) / speed

    if given is None:
        ranges = max(radius(receivers), 0.1) * np.geomspace(0.5, 30, 12)[:, None, None]
        around = directions_for(receivers, 4 * np.pi * sound.centre / speed, 1000)
        places = (receivers.mean(0) + ranges * around).reshape(-1, 3)
    else:
        places = given[None]
    misses = onsets - cdist(places, receivers) / speed
    delays = np.median(misses, 1)
    best = np.log1p(((misses - delays[:, None]) / width) ** 2).sum(1).argmin()
    found = np.r_[places[best], speed * delays[best]]
    for _ in range(6):  # some first arrivals are of a reflection
        misses = onsets - arrivals(found)
        found = stepped(arrivals, found, misses, 1 / (1 + (misses / width) ** 2), speed)
    return followed(sound, arrivals, found, speed)
