"""The early reflections, as image sources, by delay-and-sum beamforming and matching pursuit.

A strong beam is taken as the source's mirror image in a flat wall. If the pairs are more coherent
at its arrival times than a diffuse field would be, its pulse is subtracted, and the search goes on
in the residual. A wall mirrors every source alike, so several sources test it together, and two
walls imply a reflection of second order. Sources that are not in phase with each other are searched
one by one, and each image is then a wall of its own.
"""

import math
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from krr_tf.acoustics.geometry import Pairs, radius, span
from krr_tf.acoustics.subsets import spread
from krr_tf.fullband.beams import (
    EARLY,
    FEWEST_RECEIVERS,
    Envelopes,
    effective_count,
    focus,
    strongest_beams,
)

# That a diffuse field passes for a path at one place: six in a million, as a scan tries very many.
_FALSE_ALARM = np.exp(-12.0)
_SAME_IMAGE = 0.3  # m: under 1 ms of travel, so that the two pulses would overlap
_IDENTITY = np.eye(3)

# Empirical.
_SOURCE_COHERENCE = 0.65  # of the sources' beams with each other, for a wall that they share
_RIVAL_COHERENCE = 0.8  # of a new wall's, from which a path of known walls takes its place
_MOST_FAILURES = 8  # beams in a row that fail, after which the fainter ones are not tested

# Bounds on the work.
_MOST_PAIRS, _MOST_RECEIVERS, _FEWEST_SOURCES = 320, 64, 8  # that are searched together
MOST_PATHS, _MOST_WALLS = 120, 12
_SCANS, _BEAMS = 4, 24  # scans of the residual, and the beams of each that are tested
_SCAN_PAIRS, _SCAN_RADIUS = 48, 0.3  # pairs that a scan sums, and m within which their sources lie


class Image(NamedTuple):
    """Reflection in one wall or several: the image of a source s is `matrix` s + `shift`."""

    matrix: np.ndarray  # [..., 3, 3], orthogonal
    shift: np.ndarray  # [..., 3], m
    delay: float = 0.0  # s, beyond the time of travel
    owner: int = -1  # the number of the source that it holds for, or -1 for all

    def of(self, source: np.ndarray) -> np.ndarray:
        """Where [3] the image of `source` [3] lies."""
        return self.matrix @ source + self.shift

    def then(self, wall: "Image") -> "Image":
        """This reflection, followed by one in `wall`."""
        return Image(wall.matrix @ self.matrix, wall.of(self.shift))

    def distances(self, pairs: Pairs) -> np.ndarray:
        """From the image of each source to its receiver: [..., N], in m."""
        ways = self.matrix @ pairs.sources.T + (self.shift[..., None] - pairs.receivers.T)
        return np.sqrt(np.einsum("...in,...in->...n", ways, ways))


def mirror(source: np.ndarray, images: np.ndarray) -> Image:
    """The walls that put `source` [3] at `images` [..., 3]: I - 2 n n' for a wall's normal n."""
    way = (images - source)[..., None, :]
    matrix = _IDENTITY - way.mT * (2 * way / (way @ way.mT + 1e-24))
    return Image(matrix, images - matrix @ source)


def find_reflections(
    sound: Envelopes,
    pairs: Pairs,
    owners: np.ndarray,
    delays: np.ndarray,
    speed: float,
    in_phase: bool,
    share: float,
) -> list[Image]:
    """The images that stand clear in the early `sound` of N `pairs`, at a sound `speed` in m/s.

    `owners` [N] number the pairs' sources, which stand where the direct sound comes from. That
    arrives `delays` [N] seconds later than its distance explains. Sources that are `in_phase`
    with each other share their walls. They may take this `share` of the most paths.
    """
    groups = [np.flatnonzero(owners == x) for x in np.unique(owners)]
    groups = [
        rows[spread(pairs.receivers[rows], _MOST_RECEIVERS)]
        for rows in groups
        if len(rows) >= FEWEST_RECEIVERS
    ]
    wavenumber, room = 2 * np.pi * sound.centre / speed, int(share * MOST_PATHS)

    def search(some: list[np.ndarray], most: int) -> list[Image]:
        rows = np.concatenate(some)
        array = _Beamformer(
            sound.take(rows),
            pairs.take(rows),
            sizes=np.array([len(x) for x in some]),
            delay=delays[rows[0]],
            speed=speed,
            effective_sources=effective_count(pairs.sources[[x[0] for x in some]], wavenumber),
            effective_receivers=effective_count(pairs.receivers[some[0]], wavenumber),
        )
        return [image._replace(delay=array.delay) for image in _find_images(array, most)]

    if in_phase and len(groups) > 1:
        sources = pairs.sources[[rows[0] for rows in groups]]
        chosen = spread(sources, max(_MOST_PAIRS // len(groups[0]), _FEWEST_SOURCES))
        return search([groups[x] for x in chosen], room)
    if not 0 < len(groups) <= room:
        return []
    return [
        image._replace(owner=int(owners[rows[0]]))
        for rows in groups
        for image in search([rows], room // len(groups))
    ]


class _Beamformer(NamedTuple):
    """The early sound at N pairs, which are those of S sources in turn."""

    sound: Envelopes
    pairs: Pairs
    sizes: np.ndarray  # [S], how many pairs each source has
    delay: float  # s, that all arrivals share
    speed: float  # m/s
    effective_sources: float  # how many are independent in a diffuse field
    effective_receivers: float

    @property
    def source(self) -> np.ndarray:
        """The first source [3], by whose image a wall is given."""
        return self.pairs.sources[0]

    def arrivals(self, image: Image) -> np.ndarray:
        """The times [..., N] of its sound, in s."""
        return image.distances(self.pairs) / self.speed + self.delay

    def near(self, number: int) -> tuple["_Beamformer", np.ndarray]:
        """Only the source with this `number`, and a few so close that one scan serves them all.

        Also the rows that they have here.
        """
        starts, receivers = self.sizes.cumsum() - self.sizes, self.pairs.receivers
        sources = self.pairs.sources[starts]
        distances = np.linalg.norm(sources - sources[number], axis=1)
        # On a line or a plane a beam does not fix the wall, so nor the other sources' images.
        reach = min(2 * radius(receivers), _SCAN_RADIUS) if len(span(receivers)) == 3 else 0
        some = distances.argsort()[: max(_SCAN_PAIRS // self.sizes[number], 1)]
        some = some[distances[some] <= reach]
        rows = np.concatenate([starts[x] + np.arange(self.sizes[x]) for x in some])
        sound, pairs = self.sound.take(rows), self.pairs.take(rows)
        return self._replace(sound=sound, pairs=pairs, sizes=self.sizes[some]), rows

    def focused(self, wall: Image) -> Image:
        """The wall near `wall` whose reflection is in phase at all pairs."""

        def arrivals(images: np.ndarray) -> np.ndarray:
            return self.arrivals(mirror(self.source, images))

        return mirror(self.source, focus(self.sound, arrivals, wall.of(self.source), self.speed))

    def detects(self, times: np.ndarray) -> bool:
        """Whether a path arrives at `times` [N], in s, and does so from every source.

        The coherence of values x is |mean x|^2 / mean |x|^2. For n independent Gaussian ones it
        exceeds c with the probability (1 - c)^(n - 1), which sets the threshold.
        """
        values = self.sound.at(times)
        beams = np.add.reduceat(values, self.sizes.cumsum() - self.sizes) / self.sizes
        power = np.vdot(values, values).real / len(values)
        coherent = abs(beams.sum() / len(beams)) ** 2
        independent = self.effective_sources * self.effective_receivers
        threshold = 1 - _FALSE_ALARM ** (1 / max(independent - 1, 1e-3))
        # The power of one source's beam, less the diffuse sound that leaks into it.
        leak = (power - coherent) / self.effective_receivers
        beam_power = np.vdot(beams, beams).real / len(beams) - leak
        return bool(coherent > threshold * power and coherent > _SOURCE_COHERENCE * beam_power)

    def subtract(self, times: np.ndarray) -> np.ndarray:
        """Take the mean pulse at `times` [N] out of the sound, in place, and return it."""
        pulse = self.sound.pulse_at(times)
        self.sound.add(-pulse, times)
        return pulse


class _Path(NamedTuple):
    """A reflection that has been subtracted."""

    image: Image
    pulse: np.ndarray
    first_order: bool


def _find_images(array: _Beamformer, most: int) -> list[Image]:
    """At `most` so many. Each scan is of what the walls that are known so far leave unexplained."""
    walls, sources = list[Image](), len(array.sizes)
    for scan in range(_SCANS if most > _BEAMS else 1):
        residual, paths = _subtract_paths(array, walls, most)
        known = _refocused_walls(residual, paths)
        # Beyond the last path that there was room for, a beam may be a path of the known walls.
        until = array.arrivals(paths[-1].image).mean() if len(paths) >= most else np.inf
        walls = known + _scan_for_walls(residual, scan * sources // _SCANS, until)
        walls = (_distinct_walls(array, walls) if sources > 1 else walls)[:most]
        # Where the first source shows no wall, another still may.
        if len(walls) <= len(known) and (scan or sources == 1):
            break
    walls = _refocused_walls(*_subtract_paths(array, walls, most))
    return [path.image for path in _subtract_paths(array, walls, most)[1]]


def _subtract_paths(
    array: _Beamformer, walls: list[Image], most: int
) -> tuple[_Beamformer, list[_Path]]:
    """A copy of `array` without the direct sound and the paths that it `detects`, and those paths.

    The `walls` come first. With several sources, each path is then reflected in every wall again,
    the nearest image first, until there are `most` paths.
    """
    residual = array._replace(sound=array.sound._replace(values=array.sound.values.copy()))
    direct = array.arrivals(Image(_IDENTITY, np.zeros(3)))
    residual.subtract(direct)
    source, centre = array.source, array.pairs.receivers.mean(0)
    paths, places = list[_Path](), source[None]
    queue, tiebreak = [(0.0, number, wall) for number, wall in enumerate(walls)], count(len(walls))
    while queue and len(paths) < most:
        _, number, image = heappop(queue)
        first_order, place = number < len(walls), image.of(source)
        if not first_order and np.square(places - place).sum(1).min() < _SAME_IMAGE**2:
            continue
        times = array.arrivals(image)
        if times.min() > direct.max() + EARLY or not residual.detects(times):
            continue
        paths.append(_Path(image, residual.subtract(times), first_order))
        places = np.vstack([places, place])
        if len(array.sizes) > 1:
            for higher in map(image.then, walls):
                distance = math.dist(higher.of(source), centre)
                heappush(queue, (distance, next(tiebreak), higher))
    return residual, paths


def _refocused_walls(residual: _Beamformer, paths: list[_Path]) -> list[Image]:
    """The walls among `paths`, each focused with all others out of the way. Updates `residual`."""
    walls = []
    for path in paths:
        if path.first_order:
            residual.sound.add(path.pulse, residual.arrivals(path.image))
            walls.append(residual.focused(path.image))
            residual.subtract(residual.arrivals(walls[-1]))
    return walls


def _scan_for_walls(residual: _Beamformer, number: int, until: float) -> list[Image]:
    """New walls, from the beams of source `number` before `until` seconds. Updates `residual`."""
    (near, rows), walls, failures = residual.near(number), [], 0
    source, axes, centre = near.source, span(near.pairs.receivers), near.pairs.receivers.mean(0)
    for place in strongest_beams(near.sound, near.pairs, near.delay, near.speed, until, _BEAMS):
        wall = near.focused(mirror(source, place))
        if len(residual.sizes) > 1:
            if len(axes) < 3:
                places = _ambiguous_places(wall.of(source), axes, centre)
                beams = residual.sound.at(residual.arrivals(mirror(source, places))).sum(1)
                wall = mirror(source, places[np.abs(beams).argmax()])
            wall = residual.focused(wall)
        if residual.detects(times := residual.arrivals(wall)):
            residual.subtract(times)
            walls.append(wall)
            near, failures = near._replace(sound=residual.sound.take(rows)), 0
        elif (failures := failures + 1) == _MOST_FAILURES:
            break
    return walls


def _ambiguous_places(place: np.ndarray, axes: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The places [n, 3] that an array along `axes` [d, 3] cannot tell from `place` [3].

    For a line they are a circle about it, in steps of a degree. For a plane they are both sides.
    """
    if len(axes) == 1:
        turns = Rotation.from_rotvec(np.arange(360)[:, None] * axes, degrees=True)
        return centre + turns.apply(place - centre)
    projected = centre + axes.T @ axes @ (place - centre)
    return np.array([place, 2 * projected - place])


def _distinct_walls(array: _Beamformer, walls: list[Image]) -> list[Image]:
    """`walls`, the nearest first, without those that are reflections in up to three nearer ones.

    For one source, the image in an edge or a corner looks just like that in a wall.
    """
    source, kept = array.source, list[Image]()
    implied = Image(np.zeros((0, 3, 3)), np.zeros((0, 3)))

    def coherence(image: Image) -> float:
        return array.sound.coherence(array.arrivals(image))

    for wall in sorted(walls, key=lambda x: x.distances(array.pairs).mean()):
        near = np.linalg.norm(implied.of(source) - wall.of(source), axis=1) < _SAME_IMAGE
        rivals = map(Image, implied.matrix[near], implied.shift[near])
        least = _RIVAL_COHERENCE * coherence(wall)
        if len(kept) < _MOST_WALLS and all(coherence(x) < least for x in rivals):
            kept.append(wall)
            first = Image(np.array([x.matrix for x in kept]), np.array([x.shift for x in kept]))
            second = _each_then(first, kept, ~np.eye(len(kept), dtype=bool).ravel())
            third = _each_then(second, kept[:6], slice(None))  # a box has six walls
            parts = zip(first[:2], second[:2], third[:2], strict=True)
            matrices, shifts = map(np.concatenate, parts)
            implied = Image(matrices, shifts)
    return kept


def _each_then(images: Image, walls: list[Image], chosen: np.ndarray | slice) -> Image:
    """The `chosen` [W n] of n `images`, followed by each of W `walls` in turn."""
    matrices = np.concatenate([x.matrix @ images.matrix for x in walls])
    shifts = np.concatenate([images.shift @ x.matrix.T + x.shift for x in walls])
    return Image(matrices[chosen], shifts[chosen])
