"""Where the direct sound comes from.

Loudspeakers whose places are only roughly known, or not at all, are not in phase with each
other. Each then gets the place and the delay that its own arrivals show.
"""

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import Pairs, directions_for, radius
from krr_tf.fullband.beams import FEWEST_RECEIVERS, Envelopes, focus, gauss_newton_step, linearised

_IN_PHASE = 0.8  # the coherence of the direct sound from which the given places are trusted


def find_direct(
    sound: Envelopes, pairs: Pairs, owners: np.ndarray, speed: float, sources_known: bool
) -> tuple[np.ndarray, np.ndarray, bool]:
    """`Direct.shift` [N, 3] and `Direct.delay` [N], and whether the given sources are in phase."""
    onsets, travel = sound.onsets(), np.linalg.norm(pairs.receivers - pairs.sources, axis=1) / speed
    shift, delay = np.zeros((len(travel), 3)), np.full(len(travel), np.median(onsets - travel))
    if sources_known:
        delay[:] = focus(sound, lambda x: travel + x / speed, speed * delay[:1], speed) / speed
        if sound.coherence(travel + delay) > _IN_PHASE:
            return shift, delay, True
    for owner in np.unique(owners):
        own = np.flatnonzero(owners == owner)
        source, receivers = pairs.sources[own[0]], pairs.receivers[own]
        if len(own) >= FEWEST_RECEIVERS:
            found = _wavefront(sound.take(own), receivers, source if sources_known else None, speed)
            shift[own], delay[own] = found[:3] - source, found[3] / speed
        elif not sources_known:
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
    residuals = onsets - cdist(places, receivers) / speed
    delays = np.median(residuals, 1)
    best = np.log1p(((residuals - delays[:, None]) / width) ** 2).sum(1).argmin()
    found = np.r_[places[best], speed * delays[best]]
    for _ in range(6):  # some first arrivals are of a reflection
        times, slopes = linearised(arrivals, found, speed)
        residuals = onsets - times
        weights = 1 / (1 + (residuals / width) ** 2)  # Cauchy's
        found = found + gauss_newton_step(slopes, residuals, weights, speed)
    return focus(sound, arrivals, found, speed)
