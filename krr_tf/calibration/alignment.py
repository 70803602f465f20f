"""Gross faults of an array, from how each position agrees with its neighbours.

They are beyond the reach of a local search. Neighbours at a distance d share sound with the
coherence j0(k d), so its sign and its phase give their relative polarity and delay.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree
from scipy.spatial import KDTree

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.calibration.snapshots import Snapshots

_NEIGHBOURS = 6
_CLEAR, _BETTER = 0.45, 0.25  # a match of 1 is what a diffuse field gives
_LOUD = np.log(2.0)  # nepers from the neighbours' level
_LONGEST = 0.05  # s, of a delay that is searched for


def faults_from_coherence(snapshots: Snapshots) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A polarity, a gain in nepers and a delay in seconds [n] to propose for each position.

    Delays are good to a fraction of the time between neighbours.
    """
    positions, count = snapshots.positions, len(snapshots.positions)
    near = KDTree(positions).query(positions, min(_NEIGHBOURS + 1, count))[1]
    links = np.sort([np.repeat(np.arange(count), near.shape[1]), near.ravel()], axis=0)
    first, second = np.unique(links[:, links[0] < links[1]], axis=1)
    distances = np.linalg.norm(positions[first] - positions[second], axis=1)
    coherence, levels = _coherence(snapshots, first, second)
    steps = _relative_faults(snapshots, coherence, distances)
    polarity, delay = _along_tree(count, first, second, steps)
    # A tree's steps in and out of a faulty position do not quite cancel.
    delay[np.abs(delay) < np.median(distances) / snapshots.sound_speed] = 0
    louder = levels - np.median(levels[near], axis=1)
    return polarity, np.where(np.abs(louder) > _LOUD, louder, 0), delay


def _coherence(
    snapshots: Snapshots, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coherence [E, F] of each link, and each position's level [n] in nepers."""
    coherence, levels, measured = [], [], snapshots.measured
    for values in snapshots.values:
        power = np.abs(values) ** 2
        # The mean would be that of the loudest fault.
        typical = np.quantile(power.sum(1) / measured.sum(1)[:, None], 0.6, axis=0)
        weights = np.divide(1, typical, out=np.zeros_like(typical), where=typical > 1e-30)
        power = power @ weights
        shared = np.sum((values[second] * values[first].conj()) @ weights, 1)
        own = (np.sum(power[a] * measured[b], 1) for a, b in ((first, second), (second, first)))
        coherence.append(shared / np.sqrt(np.prod(list(own), 0)).clip(1e-30))
        levels.append(0.5 * np.log((power.sum(1) / measured.sum(1)).clip(1e-30)))
    return np.transpose(coherence), np.median(levels, 0)


def _relative_faults(
    snapshots: Snapshots, coherence: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """The polarity, the delay and the match [3, E] of each link's second position to its first."""
    hertz, speed = snapshots.frequencies, snapshots.sound_speed
    expected = diffuse_correlation(2 * np.pi * hertz / speed, distances).T
    # Noise lowers the coherence, and above half a wavelength the field itself may turn its sign.
    weights = (expected - 0.3).clip(0) * np.median(np.abs(coherence), 0) ** 2
    weighted = coherence * weights / np.sum(weights * expected, 1, keepdims=True).clip(1e-30)
    reach = min(0.5 / np.diff(hertz).min(), _LONGEST) if len(hertz) > 3 else 0
    steps = int(8 * hertz[-1] * reach)
    lags = np.arange(-steps, steps + 1) / (8 * hertz[-1])
    waves, found = np.exp(2j * np.pi * np.outer(hertz, lags)), []
    for some in np.array_split(np.arange(len(distances)), len(distances) * len(lags) // 2**20 + 1):
        matches = (weighted[some] @ waves).real
        best = np.abs(matches).argmax(1)
        peak = matches[np.arange(len(some)), best]
        # Sound from one side arrives as much later as it takes from one to the other.
        plain = np.where(np.abs(lags) <= distances[some, None] / speed, matches, -1).max(1)
        changed = np.abs(peak) > np.maximum(plain + _BETTER, _CLEAR)
        late = changed & (np.abs(lags[best]) > distances[some] / speed)
        sign = np.where(changed, np.sign(peak), 1)
        found.append(
            [sign, lags[best] * late, np.where(changed, np.abs(peak), plain + _BETTER / 2)]
        )
    return np.concatenate(found, 1)


def _along_tree(
    count: int, first: np.ndarray, second: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Polarities and delays [n] from the best links, with most of each group in the right."""
    signs, lags, match = steps
    polarity, delay = np.ones(count), np.zeros(count)
    good = np.flatnonzero(match > _CLEAR)
    ends = np.array([first[good], second[good]], np.int32)  # SciPy before 1.17 takes no others
    links = coo_array((1 / match[good], tuple(ends)), (count, count))
    tree, numbers = minimum_spanning_tree(links), {(first[i], second[i]): i for i in good}
    for root in np.unique(connected_components(tree, directed=False)[1], return_index=True)[1]:
        order, parents = breadth_first_order(tree, root, directed=False)
        for child in order[1:]:
            parent = parents[child]
            link = numbers[min(parent, child), max(parent, child)]
            polarity[child] = polarity[parent] * signs[link]
            delay[child] = delay[parent] + np.sign(child - parent) * lags[link]
        polarity[order] *= -1 if polarity[order].sum() < 0 else 1
        delay[order] -= np.quantile(delay[order], 0.5, method="lower")
    return polarity, delay
