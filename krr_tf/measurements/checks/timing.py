"""First arrivals against distance over sound speed: the latency, and what explains a mismatch.

A fault is named only if the geometry as given fails and the mended one fits much better.
Times are held as metres of travel, so that they compare directly with distances.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.spatial.distance import cdist

from krr_tf.acoustics.subsets import some_pairs
from krr_tf.measurements.checks.units import rescalings
from krr_tf.measurements.wording import listed

POSITION_ERROR = 0.01  # m: what careful work with a tape measure leaves

_LEAST_PAIRS = 8  # for any statement about a trend
_MOST_PAIRS = 20_000  # that a trial of units looks at
_MOST_SUSPECTS = 1024  # channels; matching them takes cubic time
_SPEED_RATIOS = (0.7, 1.4)  # beyond these it is not air
_SPEED_ERROR = 0.03  # the least that is reported: 18 degrees Celsius


class Timing(NamedTuple):
    """What the first arrivals show."""

    latency: float  # s
    agrees: bool  # they follow the distances, and not merely by the choice of a latency
    warnings: tuple[str, ...]
    scattered: bool = False  # they fit the distances in no way


class _Finding(NamedTuple):
    offset: float  # m: the latency once the fault is mended
    warnings: tuple[str, ...]


def compare(
    onsets: np.ndarray,
    width: float,
    duration: float,
    sources: np.ndarray,
    receivers: np.ndarray,
    sound_speed: float,
) -> Timing:
    """Judge `onsets` [L, M], NaN where unclear, of pulses `width` wide in responses of `duration`.

    All three are in seconds. Some onset must be clear.
    """
    travel, distances = onsets * sound_speed, cdist(sources, receivers)
    clear = np.isfinite(travel)
    blur = width * sound_speed
    tolerance = max(POSITION_ERROR, 0.15 * blur)
    lateness = (travel - distances)[clear]
    scatter = _spread(lateness)
    enough = clear.sum() >= _LEAST_PAIRS

    found = None
    if enough and scatter > 2 * tolerance:
        found = _wrong_unit(travel, sources, receivers, scatter, tolerance)
    if enough and not found:
        solid = _fills_a_volume(sources) or _fills_a_volume(receivers)
        found = _wrong_speed(travel, distances, blur, solid, sound_speed)
    if not found and np.median(lateness) < -max(duration * sound_speed, 30.0):
        found = _out_of_reach(distances[clear], duration)
    if enough and not found:
        found = _wrong_order(travel, distances, tolerance)
    # A missed direct sound only makes an onset late, so the early ones must scatter as well.
    early_scatter = np.ptp(np.quantile(lateness, [0.05, 0.3]))
    lost = min(scatter, early_scatter) > max(10 * POSITION_ERROR, 2 * blur)
    # Responses that end about when the sound arrives may not hold their onsets at all.
    cut_short = 1 < distances.max() / (0.8 * duration * sound_speed) < 2
    if scattered := bool(enough and not found and lost and not cut_short):
        found = _unexplained(travel[clear], distances[clear], scatter)

    offset, warnings = found or _Finding(float(np.median(lateness)), ())
    if abs(offset) < max(_least_latency(blur), 0 if found else 3 * scatter):
        offset = 0.0
    telling = offset == 0 or (enough and scatter < _spread(distances[clear]) / 2)
    agrees = bool(telling and scatter < 2 * tolerance)
    return Timing(offset / sound_speed, agrees, warnings, scattered)


def _least_latency(blur: float) -> float:
    """Less than this is an error of position, or a reflection that merges with the direct sound."""
    return max(POSITION_ERROR, 0.65 * blur)


def _spread(values: np.ndarray) -> float:
    """The standard deviation of Gaussian `values`, whatever a minority of outliers does."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def _sorted_offset(travel: np.ndarray, distances: np.ndarray) -> float:
    """The latency, whichever onset belongs to whichever distance."""
    return float(np.median(np.sort(travel) - np.sort(distances)))


def _wrong_unit(
    travel: np.ndarray, sources: np.ndarray, receivers: np.ndarray, scatter: float, tolerance: float
) -> _Finding | None:
    rows, columns = some_pairs(np.isfinite(travel), _MOST_PAIRS)
    arrivals = travel[rows, columns]
    trials = []
    for scale in rescalings():
        paths = scale.sources * sources[rows] - scale.receivers * receivers[columns]
        lateness = arrivals - np.linalg.norm(paths, axis=1)
        left, offset = _spread(lateness), float(np.median(lateness))
        # Shrinking a geometry to a point always fits better than a wrong one, but explains nothing.
        if left < min(scatter / 4, _spread(arrivals) / 2, 5 * tolerance):
            # Among equal fits: no latency if that is possible, and one unit for both tables.
            mixed = scale.sources != scale.receivers
            rank = left * (1 + mixed) * (1 + (abs(offset) > 5 * tolerance))
            trials.append((rank, left, offset, scale.finding))
    if not trials:
        return None
    _, left, offset, finding = min(trials)
    message = (
        f"{finding}. As given, the distances miss the first arrivals by {scatter:.3g} m; "
        f"rescaled, by {left:.2g} m."
    )
    return _Finding(offset, (message,))


def _fills_a_volume(positions: np.ndarray) -> bool:
    extents = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    return len(extents) == 3 and bool(extents[2] > extents[0] / 4)


def _wrong_speed(
    travel: np.ndarray, distances: np.ndarray, blur: float, solid: bool, sound_speed: float
) -> _Finding | None:
    clear = np.isfinite(travel)
    arrivals, paths = travel[clear], distances[clear]
    if paths.std() < max(5 * POSITION_ERROR, blur / 2):
        return None
    slope, offset = _robust_line(paths, arrivals)
    left = _spread(arrivals - slope * paths)
    explained = abs(slope - 1) * paths.std()
    # The error in one position, or the pull of one early reflection, tilts the line as well.
    # With positions on both sides such errors average out.
    independent = min(clear.any(axis=0).sum(), clear.any(axis=1).sum())
    doubt = max(2 * POSITION_ERROR, 0.25 * blur) / np.sqrt(min(independent, 16))
    chance = left * max(1.2, 8 / np.sqrt(len(paths)))
    # A line through the origin is a second witness. So is the given speed needing no latency.
    if abs(offset) < 0.3 * abs(slope - 1) * paths.mean():
        doubt, chance = doubt / (2 if independent >= 4 else 1), chance / 2
    elif abs(np.median(arrivals - paths)) < _least_latency(blur):
        doubt, chance = doubt * 2, chance * 2
    # On lines and planes a reflection's pull can depend on distance alone, and leave no scatter.
    doubt = doubt if solid else max(doubt, 0.35 * blur)
    if not _SPEED_RATIOS[0] < slope < _SPEED_RATIOS[1] or left > paths.std() / 3:
        return None
    if abs(slope - 1) < _SPEED_ERROR or explained < max(doubt, chance):
        return None
    # A position with a delay of its own tilts the line too, but not its own part.
    for axis in (0, 1):
        misses = (np.ma.masked_invalid(travel - x * distances) for x in (1, slope))
        given, found = (np.abs(x - np.ma.median(x, axis, keepdims=True)).mean() for x in misses)
        if given < 0.7 * found:
            return None
    message = (
        f"the first arrivals travel at {sound_speed / slope:.0f} m/s, not at {sound_speed:g} m/s. "
        "Set --sound-speed or --temperature, or check the sample rate and the scale of the "
        "positions."
    )
    # The slope's own error grows on the way from the arrays back to zero distance.
    unsure = 2 * left * paths.mean() / paths.std()
    return _Finding(offset if abs(offset) > unsure else 0.0, (message,))


def _robust_line(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Slope and intercept by least absolute deviations, through reweighted least squares."""
    weights = np.ones_like(x)
    for _ in range(20):
        slope, intercept = np.polyfit(x, y, 1, w=weights)
        weights = 1 / np.sqrt(np.maximum(np.abs(y - slope * x - intercept), 1e-3))
    return float(slope), float(intercept)


def _out_of_reach(distances: np.ndarray, duration: float) -> _Finding:
    message = (
        f"sound cannot cross the {np.median(distances):.4g} m between sources and receivers in "
        f"the {duration:.3g} s that the responses last. Give the positions in metres."
    )
    return _Finding(0.0, (message,))


def _wrong_order(travel: np.ndarray, distances: np.ndarray, tolerance: float) -> _Finding | None:
    clear = np.isfinite(travel)
    offset = _sorted_offset(travel[clear], distances[clear])
    trials = []
    for role, arrivals, paths in (
        ("receiver", travel - offset, distances),
        ("source", travel.T - offset, distances.T),
    ):
        order = _matching(arrivals, paths, tolerance)
        moved = np.flatnonzero(order != np.arange(len(order)))
        if len(moved) == 0:
            continue
        given = np.abs(arrivals - paths)[:, moved]
        mended = np.abs(arrivals - paths[:, order])
        before, after = float(np.nanmean(given)), float(np.nanmean(mended[:, moved]))
        overall = float(np.nanmean(mended))
        # Few positions on the other side leave room for a lucky match of two bad onsets.
        margin = 3 if len(arrivals) >= 4 else 5
        # A delay of each channel's own may explain them better.
        late = np.ma.masked_invalid((arrivals - paths)[:, moved])
        delayed = len(late) >= 4 and after > 2 * np.abs(late - np.ma.median(late, 0)).mean() + 1e-3
        if before > margin * max(after, overall) and after < 2 * tolerance and not delayed:
            trials.append((overall, role, order, moved, before, after))
    if not trials:
        return None
    _, role, order, moved, before, after = min(trials, key=lambda trial: trial[0])
    example = moved[len(moved) // 4]
    message = (
        f"the channels or files of {listed(role, moved)} seem to be in the wrong order: the "
        f"responses of {role} {example} fit position {order[example]}, for one. Their first "
        f"arrivals miss the distances by {before:.2g} m; reordered, by {after:.2g} m. List the "
        "positions in the order of the responses."
    )
    return _Finding(offset, (message,))


def _matching(arrivals: np.ndarray, paths: np.ndarray, tolerance: float) -> np.ndarray:
    """For each column of `arrivals`, the column of `paths` that it fits. Most keep their own."""
    clear = np.isfinite(arrivals)
    order = np.arange(arrivals.shape[1])
    misses = np.where(clear, np.abs(arrivals - paths), 0).sum(axis=0)
    misses /= np.maximum(clear.sum(axis=0), 1)
    if np.sum(misses > 2.5 * tolerance) < 2:
        return order
    # The place of a channel that is dead or only slightly off may belong to another.
    suspects = np.flatnonzero((misses > tolerance) | ~clear.any(axis=0))
    if len(suspects) <= _MOST_SUSPECTS:
        seen, expected = np.nan_to_num(arrivals[:, suspects]), paths[:, suspects]
        cost = clear[:, suspects].T @ expected**2 - 2 * seen.T @ expected
        # A move must gain more than the tolerance, or near twins would trade places at random.
        cost[np.diag_indices_from(cost)] -= tolerance**2 * clear[:, suspects].sum(axis=0)
        order[suspects] = suspects[scipy.optimize.linear_sum_assignment(cost)[1]]
    return order


def _unexplained(travel: np.ndarray, distances: np.ndarray, scatter: float) -> _Finding:
    message = (
        f"the first arrivals do not follow the distances: they miss them by {scatter:.3g} m. "
        "Check the unit, axes and order of the positions, the sample rate, and that all responses "
        "share one time origin."
    )
    same_scale = 0.5 * distances.std() < travel.std() < 2 * distances.std()
    return _Finding(_sorted_offset(travel, distances) if same_scale else 0.0, (message,))
