"""The early reflections that Ambisonic microphones hear, as image sources.

At one microphone, a clear arrival's time and direction put its image somewhere. Arrivals at the
others that fit the same image then fix it far better, however far apart they stand. No phase is
compared until then, so their positions may be some centimetres off.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from krr_tf.acoustics.geometry import Pairs
from krr_tf.acoustics.groups import members
from krr_tf.fullband.beams import EARLY, Envelopes, envelopes
from krr_tf.fullband.reflections import Image, mirror

_TOP = 6000.0  # Hz, up to which first-order microphones keep their directions
_AFTER = 0.001  # s after the direct sound: a loudspeaker's own pulse is as long
_PEAKS, _SEEDS = 48, 400  # of each pair, and those of all that are tried as an image
_PLANE = 0.3  # by which X, Y and Z together may differ from W, in what counts as one wave
_FAINTEST = 0.05  # of the loudest arrival, as at 1 m
_RANGE, _ANGLE = 0.03, np.radians(5.0)  # the standard deviations of an arrival, in m and radians
_FEWEST = 8  # images for each source, however many there are
_UNKNOWN = 2.0  # m, at which a source of unknown position is put
_GATE = 11.0  # chi-square, which holds 99% of them


class Directional(NamedTuple):
    """The early sound of N pairs."""

    sound: Envelopes  # of the pressure
    vectors: np.ndarray  # [N, T, 3], X, Y and Z over that


def directional(signals: np.ndarray, rate: float) -> Directional:
    """From AmbiX `signals` [N, C, T]."""
    every = envelopes(signals[:, :4].reshape(-1, signals.shape[2]), rate, min(0.42 * rate, _TOP))
    values, width = every.values.reshape(len(signals), 4, -1), int(every.rate / every.centre) | 1
    products = uniform_filter1d((values * values[:, :1].conj()).real, width)
    vectors = products[:, [3, 1, 2]] / products[:, :1].clip(1e-30)
    return Directional(every._replace(values=values[:, 0].copy()), vectors.mT)


def direct_by_direction(
    heard: Directional, pairs: Pairs, speed: float, sources_known: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`Direct.shift` and `Direct.delay`, where each pair's direct sound comes when it likes."""
    times, shift = _in_phase(heard.sound, heard.sound.onsets()), np.zeros_like(pairs.sources)
    if not sources_known:
        places = (times * heard.sound.rate).astype(int).clip(0, heard.vectors.shape[1] - 1)
        ways = heard.vectors[np.arange(len(times)), places] + 1e-9
        ways *= _UNKNOWN / np.linalg.norm(ways, axis=1, keepdims=True)
        shift = pairs.receivers + ways - pairs.sources
    return shift, times - np.linalg.norm(pairs.sources + shift - pairs.receivers, axis=1) / speed


def images_by_direction(
    heard: Directional,
    pairs: Pairs,
    owners: np.ndarray,
    delays: np.ndarray,
    speed: float,
    most: int,
) -> tuple[list[Image], np.ndarray]:
    """About `most` in all, each of one source; and the seconds [N, P] that each is late."""
    images, lags, groups = list[Image](), [np.zeros((len(owners), 0))], members(owners)
    for rows in groups if len(groups) <= most else []:
        for image, late in _images(
            heard, rows, pairs, delays, speed, max(most // len(groups), _FEWEST)
        ):
            images.append(image._replace(owner=int(owners[rows[0]])))
            lags.append(np.bincount(rows, late, len(owners))[:, None])
    return images, np.hstack(lags)


def _in_phase(sound: Envelopes, times: np.ndarray) -> np.ndarray:
    """`times` [N], moved by up to half a period, so that all have one phase there."""
    values = sound.at(times)
    return times - np.angle(values * values.sum().conj()) / (2 * np.pi * sound.centre)


def _images(
    heard: Directional, rows: np.ndarray, pairs: Pairs, delays: np.ndarray, speed: float, most: int
) -> list[tuple[Image, np.ndarray]]:
    """Up to `most` of the source of these `rows`, each with the seconds [n] that it is late."""
    sound, (sources, receivers), delays = heard.sound.take(rows), pairs.take(rows), delays[rows]
    direct = np.linalg.norm(receivers - sources, axis=1)
    ranges, ways, sizes = _peaks(sound, heard.vectors[rows], direct, delays, speed)
    seeds = np.unravel_index(np.argsort(-sizes / ranges, None)[:_SEEDS], sizes.shape)
    seeds = tuple(x[sizes[seeds] > 0] for x in seeds)
    images = receivers[seeds[0]] + ranges[seeds][:, None] * ways[seeds]
    chosen = np.full((len(images), len(rows)), -1)
    chosen[np.arange(len(images)), seeds[0]] = seeds[1]
    for _ in range(4):
        images, spread = _refined(images, receivers, ranges, ways, chosen)
        chosen = _matched(images, spread, receivers, ranges, ways, sizes)

    every, found = np.arange(len(rows)), list[tuple[Image, np.ndarray]]()
    scores = np.sum((chosen >= 0) * (sizes / ranges)[every, chosen], 1)
    for seed in np.argsort(-scores):
        own = (chosen[seed] >= 0) & (sizes[every, chosen[seed]] > 0)
        if own.sum() < max(len(rows) / 2, min(len(rows), 2)) or len(found) == most:
            continue
        sizes[every[own], chosen[seed, own]] = 0
        implied = np.linalg.norm(images[seed] - receivers, axis=1) / speed + delays.mean()
        times = np.where(own, ranges[every, chosen[seed]] / speed + delays, implied)
        times[own] = _in_phase(sound.take(own), times[own])
        image = mirror(sources[0], images[seed])._replace(delay=delays.mean())
        found.append((image, np.where(own, times - implied, delays - delays.mean())))
    return found


def _peaks(
    sound: Envelopes, vectors: np.ndarray, direct: np.ndarray, delays: np.ndarray, speed: float
) -> tuple[np.ndarray, ...]:
    """The ranges [n, K], directions [n, K, 3] and sizes [n, K], as at 1 m, of clear arrivals."""
    sizes, lengths = np.abs(sound.values), np.linalg.norm(vectors, axis=2)
    ranges = speed * (np.arange(sizes.shape[1]) / sound.rate - delays[:, None])
    since = (ranges - direct[:, None]) / speed
    clear = sizes == maximum_filter1d(sizes, 2 * int(sound.rate / sound.centre) + 1)
    clear &= (np.abs(lengths - 1) < _PLANE) & (since > _AFTER) & (since < EARLY)
    clear &= sizes * ranges > _FAINTEST * np.max(sizes * ranges, 1, keepdims=True)
    kept = np.arange(len(sizes))[:, None], np.argsort(-sizes * clear, 1)[:, :_PEAKS]
    ways = vectors[kept] / lengths[kept][..., None].clip(1e-12)
    return ranges[kept].clip(0.1), ways, (clear * sizes * ranges)[kept]


def _seen(images: np.ndarray, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distances [S, n] and directions [S, n, 3] of `images` [S, 3]."""
    lengths = np.linalg.norm(ways := images[:, None] - receivers, axis=2).clip(0.01)
    return lengths, ways / lengths[..., None]


def _refined(
    images: np.ndarray,
    receivers: np.ndarray,
    ranges: np.ndarray,
    ways: np.ndarray,
    chosen: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """After a step towards their `chosen` [S, n] arrivals, and their covariances [S, 3, 3]."""
    (lengths, units), every = _seen(images, receivers), np.arange(len(receivers))
    along = units[..., None] * units[..., None, :]
    across = (np.eye(3) - along) / (_ANGLE * lengths[..., None, None]) ** 2
    used = (chosen >= 0)[..., None]
    spread = np.linalg.inv(
        np.sum(used[..., None] * (along / _RANGE**2 + across), 1) + 1e-3 * np.eye(3)
    )
    pulls = units * ((ranges[every, chosen] - lengths) / _RANGE**2)[..., None]
    pulls += (across @ (lengths[..., None] * ways[every, chosen])[..., None])[..., 0]
    return images + (spread @ np.sum(used * pulls, 1)[..., None])[..., 0], spread


def _matched(
    images: np.ndarray,
    spread: np.ndarray,
    receivers: np.ndarray,
    ranges: np.ndarray,
    ways: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """The arrival [S, n] of each pair that fits each image best, or -1."""
    lengths, units = _seen(images, receivers)
    doubts = np.einsum("sni,sij,snj->sn", units, spread, units)
    sideways = (np.trace(spread, axis1=1, axis2=2)[:, None] - doubts) / (2 * lengths**2)
    misses = (ranges - lengths[..., None]) ** 2 / (_RANGE**2 + doubts)[..., None]
    misses += (2 - 2 * np.einsum("sni,nki->snk", units, ways)) / (_ANGLE**2 + sideways)[..., None]
    misses = np.where(sizes > 0, misses, np.inf)
    return np.where(misses.min(2) < _GATE, misses.argmin(2), -1)
