"""The reflections that stand clear, as images of the source.

A flat wall mirrors every source alike, so its reflection lines up over all pairs, and two walls
imply a third path. Where the sources do not line up with each other, each has its own images.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from krr_tf.acoustics.geometry import Pairs, span
from krr_tf.acoustics.subsets import spread
from krr_tf.fullband.beams import FEWEST_RECEIVERS, SPAN, Envelopes, followed, independent, loudest

_CHANCE = 12.0  # nepers: against a diffuse field lining up so well, at one place of the search
_FAINTEST = 0.03  # of the power at its time, that a path must hold
_AGREED = 0.6  # the coherence over the sources of a path that they share
_MOST_PAIRS, _MOST_RECEIVERS = 320, 64  # that are searched together
_MOST_PATHS = 120
_ROUNDS, _TRIED = 4, 24  # searches on what is left, and the beams that each follows up
_MISSES = 6  # beams in a row that are no wall, after which the fainter ones are not tried
_BEHIND = 0.3  # m: a wall is tried after the paths of other walls that could be mistaken for it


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
        chance = 1 - np.exp(-_CHANCE / max(independent(pairs.receivers[some[0]], k) - 1, 1e-3))
        own = _Search(sound.take(rows), pairs.take(rows), sizes, delays[rows[0]], speed, chance)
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
    chance: float  # the coherence that one source's diffuse sound hardly ever reaches

    def times(self, image: Image) -> np.ndarray:
        return image.distances(self.pairs) / self.speed + self.delay

    def only(self, number: int) -> "_Search":
        """One source, on a view of the same sound."""
        rows = slice(self.sizes[:number].sum(), self.sizes[: number + 1].sum())
        return _Search(
            self.sound.take(rows), self.pairs.take(rows), self.sizes[[number]], *self[3:]
        )

    def refined(self, wall: Image) -> Image:
        source = self.pairs.sources[0]

        def arrivals(places: np.ndarray) -> np.ndarray:
            return self.times(mirror(source, places))

        return mirror(source, followed(self.sound, arrivals, wall.of(source), self.speed))

    def shows(self, times: np.ndarray) -> bool:
        if len(self.sizes) == 1:
            return self.sound.coherence(times) > self.chance
        values = self.sound.at(times)
        beams = np.add.reduceat(values, self.sizes.cumsum() - self.sizes) / self.sizes
        common, each = abs(beams.mean()) ** 2, np.mean(np.abs(beams) ** 2)
        least = max(self.chance / min(len(beams), 4), _FAINTEST) * np.mean(np.abs(values) ** 2)
        return bool(common > max(_AGREED * each, least))

    def remove(self, times: np.ndarray) -> np.ndarray:
        pulse = self.sound.pulse_at(times)
        self.sound.add(-pulse, times)
        return pulse


def _images(search: _Search, most: int) -> list[Image]:
    """Each round takes out what the walls so far explain, refines them, and looks for more."""
    walls = list[Image]()
    for number in range(_ROUNDS if most > _TRIED else 1):
        left, _, walls = _explained(search, walls, most)
        more = _more_walls(left, number * len(search.sizes) // _ROUNDS)
        walls += more[: most - len(walls)]
        if not more and (number or len(search.sizes) == 1):
            break
    return _explained(search, _explained(search, walls, most)[2], most)[1]


def _explained(
    search: _Search, walls: list[Image], most: int
) -> tuple[_Search, list[Image], list[Image]]:
    """The sound without the paths of `walls` that it shows; those paths; and the walls, refined."""
    left = search._replace(sound=search.sound._replace(values=search.sound.values.copy()))
    direct, source = left.times(Image(np.eye(3), np.zeros(3))), left.pairs.sources[0]
    left.remove(direct)
    centre, places, found, heard = left.pairs.receivers.mean(0), source[None], list[Image](), []
    waiting = [(np.linalg.norm(x.of(source) - centre) + _BEHIND, True, x) for x in walls]
    while waiting:
        waiting.sort(key=lambda entry: -entry[0])
        _, is_wall, image = waiting.pop()
        apart = np.linalg.norm(places - image.of(source), axis=1).min()
        if not is_wall and (len(found) >= most or apart < _BEHIND):
            continue
        times = left.times(image)
        if times.min() > direct.max() + SPAN or not left.shows(times):
            continue
        pulse, places = left.remove(times), np.r_[places, [image.of(source)]]
        found.append(image)
        heard += [(image, times, pulse)] * is_wall
        for wall in walls if len(left.sizes) > 1 else ():
            then = Image(wall.turn @ image.turn, wall.of(image.shift))
            waiting.append((np.linalg.norm(then.of(source) - centre), False, then))
    refined = []
    for wall, times, pulse in heard:
        left.sound.add(pulse, times)
        refined.append(left.refined(wall))
        left.remove(left.times(refined[-1]))
    return left, found, refined


def _more_walls(left: _Search, number: int) -> list[Image]:
    """Those that the source with this `number` points to, and that all bear out."""
    one, walls, misses = left.only(number), [], 0
    source, receivers = one.pairs.sources[0], one.pairs.receivers
    for place in loudest(one.sound, source, receivers, one.delay, one.speed, _TRIED):
        wall = mirror(source, place)
        if misses >= _MISSES or one.sound.coherence(one.times(wall)) < one.chance / 2:
            continue
        wall, misses = one.refined(wall), misses + 1
        if len(left.sizes) > 1:
            alike = _alike(wall.of(source), receivers)
            sums = left.sound.at(left.times(mirror(source, alike))).sum(1)
            wall = left.refined(mirror(source, alike[np.abs(sums).argmax()]))
        if left.shows(times := left.times(wall)):
            left.remove(times)
            walls.append(wall)
            misses = 0
    return walls


def _alike(place: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """The places [n, 3] that a line or a plane of `receivers` cannot tell from `place`."""
    axes, centre = span(receivers), receivers.mean(0)
    if len(axes) == 1:
        turns = Rotation.from_rotvec(np.arange(360)[:, None] * axes, degrees=True)
        return centre + turns.apply(place - centre)
    return np.array([place, 2 * (centre + axes.T @ axes @ (place - centre)) - place])
