"""The reflections that stand clear, as images of the source.

A flat wall mirrors every source alike, so its reflection lines up over all pairs, and two walls
imply a third path. Where the sources do not line up with each other, each has its own images.
"""

from heapq import heappop, heappush
from itertools import count, permutations, product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from krr_tf.acoustics.geometry import Pairs, radius, span
from krr_tf.acoustics.subsets import spread
from krr_tf.fullband.beams import FEWEST_RECEIVERS, SPAN, Envelopes, followed, independent, loudest

_CHANCE = 12.0  # nepers: against a diffuse field lining up so well, at one place of the search
_FAINTEST = 0.03  # of the power at its time, that a path must hold
_AGREED = 0.65  # the coherence over the sources of a path that they share
_MOST_PAIRS, _MOST_RECEIVERS = 320, 64  # that are searched together
_MOST_PATHS = 120
_ROUNDS, _TRIED = 4, 24  # searches on what is left, and the beams that each follows up
_SCANNED, _NEAR = 48, 0.3  # pairs that one scan sums, whose sources are within so many metres
_MISSES = 8  # beams in a row that are no wall, after which the fainter ones are not tried
_MOST_WALLS = 12
_SAME = 0.3  # m between two images that are one


class Image(NamedTuple):
    turn: np.ndarray  # [3, 3]
    shift: np.ndarray  # [3], m
    delay: float = 0.0  # s
    owner: int = -1

    def of(self, source: np.ndarray) -> np.ndarray:
        return self.turn @ source + self.shift

    def distances(self, pairs: Pairs) -> np.ndarray:
        images = pairs.sources @ self.turn.swapaxes(-1, -2) + self.shift[..., None, :]
        return np.linalg.norm(pairs.receivers - images, axis=-1)


def mirror(source: np.ndarray, images: np.ndarray) -> Image:
    """The walls that put `source` [3] at `images` [..., 3]."""
    normal = (images - source) / (np.linalg.norm(images - source, axis=-1, keepdims=True) + 1e-12)
    turn = np.eye(3) - 2 * normal[..., None] * normal[..., None, :]
    return Image(turn, images - turn @ source)


def find_reflections(
    sound: Envelopes,
    pairs: Pairs,
    owners: np.ndarray,
    delays: np.ndarray,
    speed: float,
    shared: bool,
) -> list[Image]:
    """`pairs` have their sources where the direct sound comes from, after `delays` [N]."""
    groups = [np.flatnonzero(owners == x) for x in np.unique(owners)]
    groups = [
        rows[spread(pairs.receivers[rows], _MOST_RECEIVERS)]
        for rows in groups
        if len(rows) >= FEWEST_RECEIVERS
    ]

    def search(some: list[np.ndarray], most: int) -> list[Image]:
        rows, sizes = np.concatenate(some), np.array(list(map(len, some)))
        k = 2 * np.pi * sound.centre / speed
        sides = pairs.sources[[x[0] for x in some]], pairs.receivers[some[0]]
        counts = independent(sides[0], k), independent(sides[1], k)
        own = _Search(sound.take(rows), pairs.take(rows), sizes, delays[rows[0]], speed, counts)
        return [image._replace(delay=own.delay) for image in _images(own, most)]

    if shared and len(groups) > 1:
        places = pairs.sources[[rows[0] for rows in groups]]
        chosen = spread(places, max(_MOST_PAIRS // len(groups[0]), 8))
        return search([groups[x] for x in chosen], _MOST_PATHS)
    most = _MOST_PATHS // max(len(groups), 1)
    return [x._replace(owner=int(owners[g[0]])) for g in groups if most for x in search([g], most)]


class _Search(NamedTuple):
    """The pairs of one source, or of several that line up, source by source."""

    sound: Envelopes
    pairs: Pairs
    sizes: np.ndarray  # [S], how many each source has
    delay: float
    speed: float
    independent: tuple[float, float]  # sources and receivers, in a diffuse field

    def times(self, image: Image) -> np.ndarray:
        return image.distances(self.pairs) / self.speed + self.delay

    def around(self, number: int) -> "_Search":
        """The source with this `number` and a few that stand near it, on a copy of the sound."""
        starts = self.sizes.cumsum() - self.sizes
        distances = np.linalg.norm(
            self.pairs.sources[starts] - self.pairs.sources[starts[number]], axis=1
        )
        some = distances.argsort()[: max(_SCANNED // self.sizes[number], 1)]
        solid = len(span(self.pairs.receivers)) == 3  # or else a beam does not fix the wall
        some = some[distances[some] <= solid * min(2 * radius(self.pairs.receivers), _NEAR)]
        rows = np.concatenate([starts[x] + np.arange(self.sizes[x]) for x in some])
        return _Search(self.sound.take(rows), self.pairs.take(rows), self.sizes[some], *self[3:])

    def refined(self, wall: Image) -> Image:
        source = self.pairs.sources[0]

        def arrivals(places: np.ndarray) -> np.ndarray:
            return self.times(mirror(source, places))

        return mirror(source, followed(self.sound, arrivals, wall.of(source), self.speed))

    def shows(self, times: np.ndarray) -> bool:
        """Whether the sound lines up there more than by chance, and alike for every source."""
        values, (sources, receivers) = self.sound.at(times), self.independent
        beams = np.add.reduceat(values, self.sizes.cumsum() - self.sizes) / self.sizes
        common, each, power = (np.mean(np.abs(x) ** 2) for x in (beams.mean(), beams, values))
        chance = 1 - np.exp(-_CHANCE / max(sources * receivers - 1, 1e-3))
        agreed = common > _AGREED * (each - (power - common) / receivers)
        return bool(agreed and common > max(chance, _FAINTEST) * power)

    def remove(self, times: np.ndarray) -> np.ndarray:
        pulse = self.sound.pulse_at(times)
        self.sound.add(-pulse, times)
        return pulse


def _images(search: _Search, most: int) -> list[Image]:
    """Each round takes out what the walls so far explain, refines them, and looks for more."""
    walls = list[Image]()
    for number in range(_ROUNDS if most > _TRIED else 1):
        left, found, walls = _explained(search, walls, most)
        # What lies beyond the last path that there was room for is not a new wall for that.
        until = search.times(found[-1]).mean() if len(found) >= most else np.inf
        more = _more_walls(left, number * len(search.sizes) // _ROUNDS, until)
        known, walls = len(walls), _distinct(search, walls + more)[:most]
        if len(walls) <= known and (number or len(search.sizes) == 1):
            break
    return _explained(search, _explained(search, walls, most)[2], most)[1]


def _then(first: Image, second: Image) -> Image:
    return Image(second.turn @ first.turn, second.of(first.shift))


def _distinct(search: _Search, walls: list[Image]) -> list[Image]:
    """The nearest first, without those that nearer ones imply: an edge looks much like a wall."""
    if len(search.sizes) == 1:
        return walls
    source, kept, implied = search.pairs.sources[0], list[Image](), list[Image]()
    for wall in sorted(walls, key=lambda x: x.distances(search.pairs).mean()):
        own = search.sound.coherence(search.times(wall))
        rivals = (x for x in implied if np.linalg.norm(x.of(source) - wall.of(source)) < _SAME)
        if len(kept) < _MOST_WALLS and all(
            search.sound.coherence(search.times(x)) < 0.8 * own for x in rivals
        ):
            kept.append(wall)
            twice = [_then(a, b) for a, b in permutations(kept, 2)]
            implied = [*kept, *twice, *(_then(a, b) for a, b in product(twice, kept[:6]))]
    return kept


def _explained(
    search: _Search, walls: list[Image], most: int
) -> tuple[_Search, list[Image], list[Image]]:
    """The sound without the paths of `walls` that it shows; those paths; and the walls, refined."""
    left = search._replace(sound=search.sound._replace(values=search.sound.values.copy()))
    direct, source = left.times(Image(np.eye(3), np.zeros(3))), left.pairs.sources[0]
    left.remove(direct)
    centre, places, found, heard = left.pairs.receivers.mean(0), source[None], list[Image](), []
    waiting, order = [(0.0, number, x) for number, x in enumerate(walls)], count(len(walls))
    while waiting and len(found) < most:
        distance, _, image = heappop(waiting)
        if distance and np.linalg.norm(places - image.of(source), axis=1).min() < _SAME:
            continue
        times = left.times(image)
        if times.min() > direct.max() + SPAN or not left.shows(times):
            continue
        pulse, places = left.remove(times), np.r_[places, [image.of(source)]]
        found.append(image)
        heard += [(image, times, pulse)] * (not distance)
        for then in (_then(image, wall) for wall in walls if len(left.sizes) > 1):
            heappush(waiting, (float(np.linalg.norm(then.of(source) - centre)), next(order), then))
    refined = []
    for wall, times, pulse in heard:
        left.sound.add(pulse, times)
        refined.append(left.refined(wall))
        left.remove(left.times(refined[-1]))
    return left, found, refined


def _more_walls(left: _Search, number: int, until: float) -> list[Image]:
    """Those that the source with this `number` points to, and that all bear out."""
    few, walls, misses = left.around(number), [], 0
    source, receivers = few.pairs.sources[0], few.pairs.receivers
    for place in loudest(few.sound, few.pairs, few.delay, few.speed, until, _TRIED):
        wall = few.refined(mirror(source, place))
        if len(left.sizes) > 1:
            alike = _alike(wall.of(source), receivers)
            sums = left.sound.at(left.times(mirror(source, alike))).sum(1)
            wall = left.refined(mirror(source, alike[np.abs(sums).argmax()]))
        if left.shows(times := left.times(wall)):
            left.remove(times)
            walls.append(wall)
            few, misses = left.around(number), 0
        elif (misses := misses + 1) == _MISSES:
            break
    return walls


def _alike(place: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """The places [n, 3] that a line or a plane of `receivers` cannot tell from `place`."""
    axes, centre = span(receivers), receivers.mean(0)
    if len(axes) == 1:
        turns = Rotation.from_rotvec(np.arange(360)[:, None] * axes, degrees=True)
        return centre + turns.apply(place - centre)
    return np.array([place, 2 * (centre + axes.T @ axes @ (place - centre)) - place])
