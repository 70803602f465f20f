"""From measured responses to a `FullBand`."""

from math import isqrt
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.fft import next_fast_len
from scipy.linalg import block_diag

from krr_tf.acoustics.geometry import Pairs, directions_for, neighbour_gap, span
from krr_tf.acoustics.groups import members, zones_of
from krr_tf.acoustics.harmonics import harmonics
from krr_tf.calibration.patches import are_dense
from krr_tf.fullband.arrivals import direct_by_direction, directional, images_by_direction
from krr_tf.fullband.beams import EARLY, FEWEST_RECEIVERS, envelopes
from krr_tf.fullband.cosines import band_edges, cosine_basis, to_cosines
from krr_tf.fullband.direct import find_direct
from krr_tf.fullband.encoding import Heard
from krr_tf.fullband.levels import paths_of, with_levels
from krr_tf.fullband.pulses import remove_common, remove_direct, subtract
from krr_tf.fullband.record import GUARD, Direct, FullBand, Levels, Reflections
from krr_tf.fullband.reflections import MOST_PATHS, find_reflections
from krr_tf.fullband.selection import select_sound
from krr_tf.system.precision import rounded

_HOP = (0.004, 0.016)  # s: six periods of the fitted band's top, in whole milliseconds
_BEFORE, _REFLECTED, _DIRECT = 0.0006, 0.0014, 0.004  # s of a pulse, before and after its arrival
_TOP = 8000.0  # Hz, up to which paths are searched for
_FAINT = 0.1  # the power gain of a cardioid, below which it says little of the direct sound
_DIRECTIONS = 1000  # at most, that the receivers tell apart in the band of the search


class _Paths(NamedTuple):
    """Of the n pairs of one zone. Delays count from the first sample of their signals."""

    direct: Direct
    reflections: Reflections
    onset: float  # as in `FullBand`
    lags: np.ndarray  # [n, P], likewise


def analyse(given: Heard, speed: float, top: float, recorded: slice) -> FullBand:
    """What is `given` is calibrated, and has been fitted up to `top` hertz.

    Outside the `recorded` samples, its responses are padding.
    """
    (data, located, alive, cardioids, axes), rate = given, given.data.sample_rate
    hop = max(2 * round(np.clip(round(6 / top, 3), *_HOP) * rate / 2), 4)
    rows, columns, start, signals = select_sound(data, located, alive, speed, hop, recorded)
    pairs, owners = Pairs(*located.take(rows, columns)), rows
    swapped = data.sources_known and len(set(columns)) < min(FEWEST_RECEIVERS, len(set(rows)))
    if swapped := swapped and signals.shape[1] == 1:
        pairs, owners = pairs.swapped(), columns
    zones, lead = _zones(pairs.receivers), GUARD + max(round(_BEFORE * rate), 8)

    # A reflection reaches each zone with a pulse of its own, and a beam across the gap is no beam.
    found, heard = list[_Paths](), np.zeros(len(rows), int)
    for own in zones:
        numbers, sound = np.unique(owners[own], return_inverse=True)[1], signals[own]
        share, known = 1 / len(zones), data.sources_known
        paths = _remove_paths(sound, pairs.take(own), numbers, lead, rate, speed, known, share)
        signals[own], whose = sound, paths.reflections.owners
        if len(zones) > 1:  # what all its sources share is then the zone's own
            first = heard.max() + bool(found)
            numbers, whose = first + numbers * (whose >= 0).any(), first + whose.clip(0)
        heard[own] = numbers
        found.append(paths._replace(reflections=paths.reflections._replace(owners=whose)))
    order = np.argsort(np.concatenate(zones))
    direct = Direct(
        *(np.concatenate(x)[order] for x in zip(*(x.direct for x in found), strict=True))
    )
    reflections = Reflections(
        *map(np.concatenate, zip(*(x.reflections for x in found), strict=True))
    )
    direct = direct._replace(delay=direct.delay + start / rate)
    if cardioids is not None:
        ways = np.subtract(*located.take(rows, columns))
        gains = 1 + np.sum(ways * cardioids[columns], 1) / np.linalg.norm(ways, axis=1)
        direct = direct._replace(pulses=_as_pressure(direct.pulses, gains * np.sqrt(3) / 2, rows))
    reflections = reflections._replace(delays=reflections.delays + start / rate)

    basis, edges = cosine_basis(hop).astype(np.float32), band_edges(hop)
    rest = to_cosines(signals[:, 0].reshape(len(signals), -1, hop), basis)
    gaps, onset = np.array([neighbour_gap(side) for side in pairs]), max(x.onset for x in found)
    parts = pairs, swapped, heard, gaps, direct, reflections, lead, onset, start, rounded(rest)
    lags = block_diag(*(x.lags for x in found))[order]
    more: dict[str, Any] = {
        "lags": lags if lags.any() else None,
        "axes": None if axes is None else axes[rows],
    }
    stored = FullBand(*parts, edges, cast(Levels, None), **more)
    if signals.shape[1] > 1:
        stored = stored._replace(directed=_directed(stored, signals[:, 1:], basis, rate, speed))
    return with_levels(stored, rate, speed)


def _as_pressure(pulses: np.ndarray, gains: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Direct `pulses` [N, W] less these `gains` [N]. Their source's mean helps a faint one."""
    weights = (sources[:, None] == sources) * gains
    usual = weights @ pulses / (weights @ gains + 1e-3)[:, None]
    return (gains[:, None] * pulses + _FAINT * usual) / (gains[:, None] ** 2 + _FAINT)


def _directed(
    stored: FullBand, signals: np.ndarray, basis: np.ndarray, rate: float, speed: float
) -> np.ndarray:
    """The cosines of the channels after W, `signals` [N, C - 1, T], less the paths."""
    for pulses, begins, gains, ways in paths_of(stored, np.arange(len(signals)), rate, speed):
        for number, own in enumerate(harmonics(ways, isqrt(signals.shape[1] + 1) - 1)[1:]):
            subtract(signals[:, number], pulses, begins, gains * own)
    blocks = signals.reshape(-1, stored.rest.shape[1] + 1, len(basis[0]))
    return rounded(to_cosines(blocks, basis).reshape(len(signals), -1, *stored.rest.shape[1:]))


def _zones(receivers: np.ndarray) -> list[np.ndarray]:
    """The pairs of each cluster of `receivers` [N, 3]. Those too small for a beam count as one."""
    places, numbers = np.unique(receivers, axis=0, return_inverse=True)
    labels = zones_of(places)
    return members(
        np.where(np.bincount(labels)[labels] < FEWEST_RECEIVERS, -1, labels)[numbers.ravel()]
    )


def _remove_paths(
    signals: np.ndarray,
    pairs: Pairs,
    owners: np.ndarray,
    lead: int,
    rate: float,
    speed: float,
    sources_known: bool,
    share: float,
) -> _Paths:
    """Take the direct sound and the reflections out of the pressure of `signals` [N, C, T].

    `owners` [N] number the sources. The reflections may take this `share` of the most paths.
    """
    top, receivers = min(0.42 * rate, _TOP), np.unique(pairs.receivers, axis=0)
    begun = signals[
        ..., : int(np.quantile(np.abs(signals[:, 0]).argmax(1), 0.9) + 1.3 * EARLY * rate)
    ]
    sharp = sound = envelopes(begun[:, 0], rate, highest := top)
    shift, delay, in_phase = find_direct(sharp, pairs, owners, speed, sources_known)
    # Ambisonic microphones tell directions by themselves. Only dense arrays tell them better.
    dense = are_dense(receivers) and are_dense(pairs.sources) and len(span(receivers)) == 3
    if signals.shape[1] > 1 and not (dense and in_phase):
        heard, most = directional(begun, rate), int(share * MOST_PATHS) * sources_known
        if not in_phase:
            shift, delay = direct_by_direction(heard, pairs, speed, sources_known)
        apparent = Pairs(pairs.sources + shift, pairs.receivers)
        images, lags = images_by_direction(heard, apparent, owners, delay, speed, most)
    else:
        # A wide array has too many beams there. But in a lower band the floor blurs the onsets.
        while len(directions_for(receivers, 1.5 * np.pi * top / speed, _DIRECTIONS)) == _DIRECTIONS:
            top *= 0.9
        sound = sound if top == highest else envelopes(begun[:, 0], rate, top)
        apparent = Pairs(pairs.sources + shift, pairs.receivers)
        images = find_reflections(sound, apparent, owners, delay, speed, in_phase, share)
        lags = np.zeros((len(owners), len(images)))
    distances = np.linalg.norm(apparent.receivers - apparent.sources, axis=1)
    earliest = np.quantile(delay + distances / speed - sharp.onsets(), 0.9)

    short, long = (
        next_fast_len(lead + max(round(x * rate), least) + GUARD, real=True)
        for x, least in ((_REFLECTED, 10), (_DIRECT, 20))
    )
    all_rows, begins = np.arange(len(owners)), (delay + distances / speed) * rate - lead
    together = in_phase or len(owners) < FEWEST_RECEIVERS * (owners.max() + 1)
    groups = (
        [all_rows]
        if together and sources_known
        else [np.flatnonzero(owners == x) for x in np.unique(owners)]
    )
    paths = [(rows, begins[rows], distances[rows]) for rows in groups]
    for image, late in zip(images, lags.T, strict=True):
        rows = all_rows if image.owner < 0 else np.flatnonzero(owners == image.owner)
        lengths = image.distances(apparent.take(rows))
        paths.append((rows, (image.delay + late[rows] + lengths / speed) * rate - lead, lengths))
    early = signals[:, 0, : int(max(x[1].max() for x in paths)) + 4 * long]
    pulses = remove_common(early, paths, short, lead)
    common = np.zeros((len(owners), long))
    for rows, pulse in zip(groups, pulses, strict=False):
        common[rows, :short] = pulse
    direct = Direct(shift, delay, remove_direct(early, common, begins, distances, owners, lead))
    reflections = Reflections(
        turns=np.reshape([x.matrix for x in images], (-1, 3, 3)),
        shifts=np.reshape([x.shift for x in images], (-1, 3)),
        delays=np.array([x.delay for x in images], float),
        owners=np.array([x.owner for x in images], int),
        pulses=pulses[len(groups) :],
    )
    return _Paths(direct, reflections, float(max(earliest, 0) + (lead - GUARD) / rate), lags)
