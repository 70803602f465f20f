"""The early reflections that Ambisonic microphones hear, as image sources.

At one microphone, a clear arrival's time and direction put its image somewhere. Arrivals at the
others that fit the same image then fix it far better, however far apart they stand. No phase is
compared until then, so their positions may be some centimetres off.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from krr_tf.acoustics.geometry import Pairs
from krr_tf.acoustics.groups import members
from krr_tf.fullband.beams import EARLY, Envelopes, envelopes
from krr_tf.fullband.reflections import Image, mirror

_TOP = 6000.0  # Hz, up to which first-order microphones keep their directions
_AFTER = 0.001  # s after the direct sound: a loudspeaker's own pulse is as long
_PEAKS, _SEEDS = 48, 400  # of each pair, and those of all that are tried as an image
_SECOND = 0.02  # of an arrival's power, from which it may be two waves; a third must have less
_APART = np.cos(np.radians(25))  # two waves that are closer are one, and a microphone's flaws
_PLANE = 0.3  # by which X, Y and Z together may differ from W, in what counts as one wave
_FAINTEST = 0.05  # of the loudest arrival, as at 1 m
_RANGE, _ANGLE = 0.03, np.radians(5.0)  # the standard deviations of an arrival, in m and radians
_ROUNDS = 3
_FEWEST = 8  # images for each source, however many there are
_UNKNOWN = 2.0  # m, at which a source of unknown position is put
_GATE = 11.0  # chi-square, which holds 99% of them


class Directional(NamedTuple):
    """The early sound of N pairs."""

    sound: Envelopes  # of the pressure
    values: np.ndarray  # [N, T, 4], those of W, X, Y and Z


class _Arrivals(NamedTuple):
    """Up to K at each of n pairs."""

    ranges: np.ndarray  # [n, K], m
    ways: np.ndarray  # [n, K, 3]
    values: np.ndarray  # [n, K], complex, at their peaks; 0 where there is none


def directional(signals: np.ndarray, rate: float) -> Directional:
    """From AmbiX `signals` [N, C, T]."""
    ordered = signals[:, [0, 3, 1, 2]].reshape(-1, signals.shape[2])
    every = envelopes(ordered, rate, min(0.42 * rate, _TOP))
    values = every.values.reshape(len(signals), 4, -1)
    return Directional(every._replace(values=values[:, 0].copy()), values.mT)


def direct_by_direction(
    heard: Directional, pairs: Pairs, speed: float, sources_known: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`Direct.shift` and `Direct.delay`, where each pair's direct sound comes when it likes."""
    times, shift = heard.sound.onsets(), np.zeros_like(pairs.sources)
    times = times + _out_of_phase(heard.sound.at(times), heard.sound.centre)
    if not sources_known:
        places = (times * heard.sound.rate).astype(int).clip(0, heard.values.shape[1] - 1)
        values = heard.values[np.arange(len(times)), places]
        ways = (values[:, 1:] * values[:, :1].conj()).real + 1e-30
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
    images, groups = list[Image](), members(owners)
    lags: list[np.ndarray] = [np.zeros((len(owners), 0))]
    for rows in groups if len(groups) <= most else []:
        own = (
            Directional(heard.sound.take(rows), heard.values[rows]),
            pairs.take(rows),
            delays[rows],
        )
        for image, late in _pursued(*own, speed, max(most // len(groups), _FEWEST)):
            images.append(image._replace(owner=int(owners[rows[0]])))
            lags.append(np.bincount(rows, late, len(owners))[:, None])
    return images, np.hstack(lags)


def _out_of_phase(values: np.ndarray, centre: float) -> np.ndarray:
    """The seconds [n] by which pulses with these peak `values` come after their common phase."""
    return -np.angle(values * values.sum().conj()) / (2 * np.pi * centre)


def _pursued(
    heard: Directional, pairs: Pairs, delays: np.ndarray, speed: float, most: int
) -> list[tuple[Image, np.ndarray]]:
    """Up to `most` images of one source. Each that is taken out of `heard` may uncover others."""
    found, sound = list[tuple[Image, np.ndarray]](), heard.sound
    for _ in range(_ROUNDS):
        known = np.reshape([x.of(pairs.sources[0]) for x, _ in found], (-1, 3))
        for image, late in (more := _images(heard, pairs, delays, speed, most - len(found), known)):
            lengths, ways = (x[0] for x in _seen(image.of(pairs.sources[0])[None], pairs.receivers))
            times, gains = lengths / speed + image.delay + late, np.c_[np.ones(len(ways)), ways]
            beams = np.einsum(
                "ntc,nc->nt", heard.values, gains * lengths[:, None] * [0.25, 0.75, 0.75, 0.75]
            )
            wave = sound._replace(values=np.zeros_like(sound.values))
            wave.add(sound._replace(values=beams).pulse_at(times), times)
            heard.values[:] -= wave.values[..., None] * (gains / lengths[:, None])[:, None]
        found += more
        if not more:
            break
    return found


def _images(
    heard: Directional, pairs: Pairs, delays: np.ndarray, speed: float, most: int, known: np.ndarray
) -> list[tuple[Image, np.ndarray]]:
    """Up to `most` beside the `known` [P, 3], each with the seconds [n] that it is late."""
    sources, receivers = pairs
    direct = np.linalg.norm(receivers - sources, axis=1)
    ranges, ways, values = _arrivals(heard, direct, delays, speed)
    sizes, every = np.abs(values), np.arange(count := len(direct))
    seeds = np.unravel_index(np.argsort(-sizes, None)[:_SEEDS], sizes.shape)
    seeds = tuple(x[sizes[seeds] > 0] for x in seeds)
    images = receivers[seeds[0]] + ranges[seeds][:, None] * ways[seeds]
    chosen = np.full((len(images), count), -1)
    chosen[np.arange(len(images)), seeds[0]] = seeds[1]
    for _ in range(4):
        images, spread = _refined(images, receivers, ranges, ways, chosen)
        misses = np.where(sizes > 0, _misses(images, spread, receivers, ranges, ways), np.inf)
        chosen = np.where(misses.min(2) < _GATE, misses.argmin(2), -1)

    sizes[
        np.any(_misses(known, np.zeros((len(known), 3, 3)), receivers, ranges, ways) < _GATE, 0)
    ] = 0
    found, fits = list[tuple[Image, np.ndarray]](), np.exp(-misses.min(2) / _GATE)
    for seed in np.argsort(-np.sum((chosen >= 0) * fits * sizes[every, chosen], 1)):
        own = (chosen[seed] >= 0) & (sizes[every, chosen[seed]] > 0)
        if own.sum() < max(count / 2, min(count, 2)) or len(found) == most:
            continue
        sizes[misses[seed] < _GATE] = 0
        late = (
            ranges[every, chosen[seed]] - np.linalg.norm(images[seed] - receivers, axis=1)
        ) / speed
        late += _out_of_phase(own * values[every, chosen[seed]], heard.sound.centre)
        image = mirror(sources[0], images[seed])._replace(delay=delays.mean())
        found.append((image, own * late + delays - delays.mean()))
    return found


def _arrivals(
    heard: Directional, direct: np.ndarray, delays: np.ndarray, speed: float
) -> _Arrivals:
    """The waves at the tallest peaks, after the `direct` [n] metres of the first."""
    values, rate = heard.values, heard.sound.rate
    powers, period = np.sum(np.abs(values) ** 2, 2), int(rate / heard.sound.centre)
    ranges = speed * (np.arange(powers.shape[1]) / rate - delays[:, None])
    since = (ranges - direct[:, None]) / speed
    peaks = (powers == maximum_filter1d(powers, period | 1)) & (since > _AFTER) & (since < EARLY)
    every, tallest = np.arange(len(direct))[:, None], np.argsort(-powers * peaks, 1)[:, :_PEAKS]
    places = (tallest[..., None] + np.arange(-period, period + 1)).clip(0, powers.shape[1] - 1)
    round_each = values[every[..., None], places].astype(complex)
    waves = _waves(round_each) * peaks[every, tallest][..., None, None]
    apart = round_each @ np.linalg.pinv(waves)  # [n, K, W, 2], what each of the two brings
    best = np.abs(apart).argmax(2)
    found = np.take_along_axis(apart, best[:, :, None], 2)[:, :, 0] * (best % (2 * period) > 0)
    own = ranges[every[..., None], np.take_along_axis(places, best, 2)].clip(0.1)
    loudest = np.max(np.abs(values[..., 0]) * ranges, 1)[:, None, None]
    found *= np.abs(found) * own > _FAINTEST * loudest
    return _Arrivals(
        *(x.reshape(len(direct), -1, *x.shape[3:]) for x in (own, waves[..., 1:], found))
    )


def _waves(values: np.ndarray) -> np.ndarray:
    """(1, direction) [..., 2, 4] of up to two plane waves in `values` [..., W, 4]; else zeros.

    A plane wave has W^2 = X^2 + Y^2 + Z^2. Two of them span a plane, in which only they have that.
    """
    powers, axes = np.linalg.eigh((values.mT @ values.conj()).real)
    plane, least = axes[..., 2:], _SECOND * powers[..., 3]
    signs, turns = np.linalg.eigh(plane.mT * [1, -1, -1, -1] @ plane)
    both = np.sqrt(np.abs(signs[..., None, ::-1])) * [[1, 1], [-1, 1]] @ (plane @ turns).mT
    waves = np.concatenate([both, axes[..., None, :, 3]], -2)
    waves = waves / np.where(waves[..., :1] == 0, 1e-9, waves[..., :1])
    sizes = np.linalg.norm(waves[..., 1:], axis=-1, keepdims=True)
    waves[..., 1:] /= sizes.clip(1e-9)
    two = (powers[..., 2] > least) & (powers[..., 1] < least) & (signs.prod(-1) < 0)
    two &= np.sum(waves[..., 0, 1:] * waves[..., 1, 1:], -1) < _APART
    one = waves[..., 2:, :] * (np.abs(sizes[..., 2:, :] - 1) < _PLANE) * [[1], [0]]
    return np.where(two[..., None, None], waves[..., :2, :], one)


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


def _misses(
    images: np.ndarray,
    spread: np.ndarray,
    receivers: np.ndarray,
    ranges: np.ndarray,
    ways: np.ndarray,
) -> np.ndarray:
    """The chi-square [S, n, K] between each image and each arrival."""
    lengths, units = _seen(images, receivers)
    doubts = np.einsum("sni,sij,snj->sn", units, spread, units)
    sideways = (np.trace(spread, axis1=1, axis2=2)[:, None] - doubts) / (2 * lengths**2)
    misses = (ranges - lengths[..., None]) ** 2 / (_RANGE**2 + doubts)[..., None]
    return (
        misses
        + (2 - 2 * np.einsum("sni,nki->snk", units, ways)) / (_ANGLE**2 + sideways)[..., None]
    )
