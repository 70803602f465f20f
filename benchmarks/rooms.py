"""Random rooms, so that a method is judged on rooms that it was not tuned to.

Of every four seeds, two give a box, one a box with point scatterers and one a prism.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyroomacoustics
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from krr_tf.acoustics.free_field import DEFAULT_SOUND_SPEED, direct_path
from krr_tf.acoustics.geometry import Grid, all_pairs
from krr_tf.measurements.records import TransferFunctions
from krr_tf.simulation.images import ImageFamily, box_images, image_field, sabine
from krr_tf.simulation.layouts import uniform_positions
from krr_tf.simulation.noise import noisy_atf

KINDS = ("box", "furnished", "box", "prism")
BOX_ORDER = 20
PRISM_ORDER = 7
SCATTERERS = 150
CLEARANCE = 0.25  # m, between a region and a wall, a scatterer or the other region


@dataclass(frozen=True, eq=False)
class Room:
    """A room with two arrays in it. Its own frame is centred; users see a turned, shifted one."""

    kind: str
    description: str
    size: np.ndarray  # [3], m, of the box, or of the one that a prism stands for
    sources: np.ndarray  # [L, 3], m, in the user's frame
    receivers: np.ndarray  # [M, 3]
    centers: np.ndarray  # [2, 3], of the source region and of the receiver region
    radii: np.ndarray  # [2], m
    snr: float  # dB
    rotation: np.ndarray  # [3, 3]; its columns are the room's axes in the user's frame
    shift: np.ndarray  # [3], the room's centre in the user's frame
    images: list[ImageFamily]  # in the room's frame
    scatterers: np.ndarray  # [Q, 3], in the room's frame
    strengths: np.ndarray  # [Q], m
    sound_speed: float = DEFAULT_SOUND_SPEED

    def field(self, frequencies: ArrayLike, sources: ArrayLike, receivers: ArrayLike) -> np.ndarray:
        """Noise-free transfer functions [F, L, M] between positions in the user's frame.

        A prism keeps the paths that join the centres of its regions, wherever it is asked.
        """
        grid = Grid(np.atleast_2d(sources), np.atleast_2d(receivers))
        return self.field_at_pairs(frequencies, *all_pairs(grid)).reshape(-1, *map(len, grid))

    def field_at_pairs(
        self, frequencies: ArrayLike, sources: ArrayLike, receivers: ArrayLike
    ) -> np.ndarray:
        """Likewise [F, N], from each of N sources to its own receiver."""
        starts, ends = self.local(sources), self.local(receivers)
        rising, back = np.unique(np.atleast_1d(frequencies), return_inverse=True)
        wavenumbers = 2 * np.pi * rising / self.sound_speed
        field = image_field(self.images, wavenumbers, starts, ends).T.astype(complex)
        (starts, rows), (ends, columns) = (
            np.unique(x, axis=0, return_inverse=True) for x in (starts, ends)
        )
        for wavenumber, values in zip(wavenumbers, field, strict=True):
            incident = direct_path(wavenumber, starts, self.scatterers) * self.strengths
            values += (incident @ direct_path(wavenumber, self.scatterers, ends))[
                rows.ravel(), columns.ravel()
            ]
        return field[back]

    def within(self, reach: float) -> "Room":
        """With only the images up to `reach` metres from the room's centre."""
        near = [np.linalg.norm(x.shifts, axis=1) <= reach for x in self.images]
        families = zip(self.images, near, strict=True)
        kept = [ImageFamily(x.mirror, x.shifts[n], x.dampings[n]) for x, n in families if n.any()]
        return replace(self, images=kept)

    def local(self, positions: ArrayLike) -> np.ndarray:
        """`positions` [n, 3] of the user's frame in the room's own."""
        return (np.atleast_2d(positions) - self.shift) @ self.rotation


def random_room(
    seed: int,
    frequencies: ArrayLike,
    receivers: int | None = None,
    *,
    sources: int | None = None,
    test_positions: int = 30,
    snr: float | None = None,
) -> tuple[TransferFunctions, TransferFunctions, str]:
    """A noisy training set, a noise-free test set and a description of `draw_room(seed)`.

    `receivers`, `sources` and `snr` replace the drawn counts and SNR in the same room.
    """
    room = draw_room(seed, receivers, sources=sources, snr=snr)
    hertz = np.atleast_1d(np.asarray(frequencies, float))
    rng = np.random.default_rng([seed, 3])
    starts, ends = (
        center + radius * uniform_positions("ball", test_positions, rng)
        for center, radius in zip(room.centers, room.radii, strict=True)
    )
    measured = noisy_atf(room.field(hertz, room.sources, room.receivers), room.snr, rng)
    exact = room.field(hertz, starts, ends)
    speed, origin = room.sound_speed, f"random room {seed}"
    return (
        TransferFunctions(room.sources, room.receivers, hertz, measured, speed, origin=origin),
        TransferFunctions(starts, ends, hertz, exact, speed, origin=origin),
        room.description,
    )


def draw_room(
    seed: int, receivers: int | None = None, *, sources: int | None = None, snr: float | None = None
) -> Room:
    """The room of a `seed`. `receivers`, `sources` and `snr` replace what was drawn."""
    rng = np.random.default_rng([seed, 0])
    kind = KINDS[seed % len(KINDS)]
    size = rng.uniform([3.0, 3.0, 2.4], [8.0, 6.0, 3.6])
    t60, radii = rng.uniform(0.25, 0.8), rng.uniform(0.12, 0.3, 2)
    counts, drawn_snr = rng.integers(15, 46, 2), rng.uniform(5, 40)
    rotation, shift = Rotation.random(rng=rng).as_matrix(), rng.uniform(-3, 3, 3)

    absorption, order = sabine(size, t60, DEFAULT_SOUND_SPEED)
    corners = _floor_plan(size, kind == "prism", rng)
    centers = _region_centers(corners, size[2], radii, rng)
    if kind == "prism":
        images = _prism_images(corners, size[2], absorption, centers)
    else:
        walls = np.minimum(absorption * rng.uniform(0.5, 1.5, 6), 0.95)
        images = box_images(size, walls, min(order, BOX_ORDER))
    scatterers, strengths = np.empty((0, 3)), np.empty(0)
    if kind == "furnished":
        scatterers, strengths = _furniture(size, images, centers, radii, rng)

    centers = centers @ rotation.T + shift
    counts = np.array([sources or counts[0], receivers or counts[1]])
    starts, ends = (
        centers[i] + radii[i] * _irregular_array(counts[i], np.random.default_rng([seed, 1 + i]))
        for i in range(2)
    )
    snr = drawn_snr if snr is None else snr
    description = (
        f"{kind} of {len(corners)} walls in {size[0]:.1f} x {size[1]:.1f} x {size[2]:.1f} m, "
        f"T60 {t60:.2f} s, {counts[0]} x {counts[1]} positions within {radii[0]:.2f} and "
        f"{radii[1]:.2f} m, SNR {snr:.0f} dB"
    )
    arrays = (starts, ends, centers, radii, snr)
    return Room(kind, description, size, *arrays, rotation, shift, images, scatterers, strengths)


def _floor_plan(size: np.ndarray, slanted: bool, rng: np.random.Generator) -> np.ndarray:
    """Corners [W, 2] of a convex floor, anticlockwise."""
    if not slanted:
        return np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * size[:2] / 2
    count = rng.integers(5, 7)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.25, 0.25, count) + rng.random()) / count
    # An ellipse a fifth larger than the box leaves the polygon about the box's area.
    return 0.6 * size[:2] * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def _region_centers(
    corners: np.ndarray, height: float, radii: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Centres [2, 3] of two balls that keep clear of the walls and of each other."""
    sides = np.roll(corners, -1, axis=0) - corners
    inward = sides[:, ::-1] * [-1, 1] / np.linalg.norm(sides, axis=1, keepdims=True)
    reach = np.append(np.abs(corners).max(axis=0), height / 2)
    while True:
        centers = rng.uniform(-reach, reach, (2, 3))
        to_walls = np.sum((centers[:, None, :2] - corners) * inward, axis=2).min(axis=1)
        gaps = np.minimum(to_walls, height / 2 - np.abs(centers[:, 2])) - radii
        if min(*gaps, np.linalg.norm(centers[0] - centers[1]) - radii.sum()) > CLEARANCE:
            return centers


def _irregular_array(count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions [count, 3] in the unit ball, each the loneliest of three random candidates."""
    positions = uniform_positions("ball", 3, rng)[:1]
    while len(positions) < count:
        candidates = uniform_positions("ball", 3, rng)
        loneliest = cdist(candidates, positions).min(axis=1).argmax()
        positions = np.vstack([positions, candidates[loneliest]])
    return positions


def _furniture(
    size: np.ndarray,
    images: list[ImageFamily],
    centers: np.ndarray,
    radii: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Scatterers [Q, 3] and strengths [Q] whose single scattering is 15 to 45% of the energy."""
    points = rng.uniform(-size / 2, size / 2, (SCATTERERS, 3))
    points = points[np.all(cdist(points, centers) > radii + CLEARANCE, axis=1)]
    legs = np.prod(4 * np.pi * cdist(points, centers), axis=1)
    # Strengths grow with both legs, or the few scatterers next to a region would carry it all.
    arrivals = rng.standard_normal(len(points))
    specular = sum(
        np.sum((dampings / (4 * np.pi * cdist(shifts, [centers[1] - mirror @ centers[0]]).T)) ** 2)
        for mirror, shifts, dampings in images
    )
    share = rng.uniform(0.15, 0.45)
    return points, legs * arrivals * np.sqrt(share / (1 - share) * specular / np.sum(arrivals**2))


def _prism_images(
    corners: np.ndarray, height: float, absorption: float, centers: np.ndarray
) -> list[ImageFamily]:
    """The floor plan's images that join the `centers`, each repeated by floor and ceiling."""
    nudge = 0.005  # m: how each image follows it shows the mirror behind that image
    source, receiver = centers[:, :2]
    plan = pyroomacoustics.Room.from_corners(
        corners.T, max_order=PRISM_ORDER, materials=pyroomacoustics.Material(absorption)
    )
    plan.add_source(source).add_source(source + np.array([nudge, 0])).add_microphone(receiver)
    plan.image_source_model()
    still, nudged = plan.sources
    gaps, partners = KDTree(nudged.images.T).query(still.images.T)
    layers = np.arange(-PRISM_ORDER, PRISM_ORDER + 1)
    families = []
    for index in np.flatnonzero(np.abs(gaps / nudge - 1) < 0.01):
        x, y = (nudged.images[:, partners[index]] - still.images[:, index]).astype(float)
        handedness = (-1.0) ** still.orders[index]
        turn = np.array([[x, -handedness * y], [y, handedness * x]]) / np.hypot(x, y)
        offset = still.images[:, index] - turn @ source
        if still.orders[index] == 0:
            turn, offset = np.eye(2), np.zeros(2)  # free of single-precision rounding
        for flips in range(2):
            levels = layers[layers % 2 == flips]
            mirror = np.diag([0, 0, (-1.0) ** flips])
            mirror[:2, :2] = turn
            shifts = np.column_stack([np.tile(offset, (len(levels), 1)), levels * height])
            dampings = still.damping[0, index] * (1 - absorption) ** (np.abs(levels) / 2)
            families.append(ImageFamily(mirror, shifts, dampings))
    return families
