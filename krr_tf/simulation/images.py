"""Image sources of a box, and the field that they add up to."""

from typing import NamedTuple

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.simulation.expansion import CLEARANCE, expanded_sum, expansion_cost
from krr_tf.simulation.monopoles import monopole_sum, sum_cost

MAX_ORDER = 200  # 10.7 million images


class ImageFamily(NamedTuple):
    """The images that share a mirror: a source at s has them at `mirror @ s + shifts`."""

    mirror: np.ndarray  # [3, 3], orthogonal
    shifts: np.ndarray  # [J, 3], m
    dampings: np.ndarray  # [J], the product of the reflection coefficients along the path


def sabine(room: np.ndarray, t60: float, sound_speed: float) -> tuple[float, int]:
    """The energy absorption that gives a box [3] its `t60`, and the image order that spans it."""
    import pyroomacoustics  # takes a second, which only a simulation should cost

    try:
        absorption, order = pyroomacoustics.inverse_sabine(t60, room, c=sound_speed)
    except ValueError:
        # Absorption is inversely proportional to the reverberation time.
        shortest = 1e3 * pyroomacoustics.inverse_sabine(1e3, room, c=sound_speed)[0]
        raise KrrError(
            f"a T60 of {t60:g} s is impossible in this room: by Sabine's formula, walls that "
            f"absorb everything give {shortest:.3g} s"
        ) from None
    return float(absorption), max(order, 0)


def box_images(
    room: np.ndarray, absorption: float | np.ndarray, max_order: int, reach: float = np.inf
) -> list[ImageFamily]:
    """The images of a box of size `room` [3] that is centred on the origin, in up to 8 families.

    `absorption` is of energy: one number, or six for the walls at -x, +x, -y, +y, -z and +z.
    Images that are farther than `reach` metres from every point of the room may be left out.
    """
    import pyroomacoustics

    # Along each axis, a path of length d meets at most d / size + 1 walls.
    max_order = int(min(max_order, reach * np.linalg.norm(1 / room) + 3))
    if max_order > MAX_ORDER:
        raise KrrError(
            f"the room needs images up to order {max_order}, and the limit is {MAX_ORDER}: "
            "shorten the T60 or set a lower maximum order"
        )
    walls = ("west", "east", "south", "north", "floor", "ceiling")
    materials = {
        wall: pyroomacoustics.Material(float(share))
        for wall, share in zip(walls, np.broadcast_to(absorption, 6), strict=True)
    }
    box = pyroomacoustics.ShoeBox(room, materials=materials, max_order=max_order)
    box.add_source(room / 2).add_microphone(room / 4)
    box.image_source_model()
    # Its positions are in single precision; the signed counts of reflections are exact.
    cells, dampings = box.sources[0].orders_xyz.T, box.sources[0].damping[0].astype(float)
    audible = np.linalg.norm(np.maximum(np.abs(cells) - 1, 0) * room, axis=1) <= reach
    parities = (cells % 2) @ [1, 2, 4]
    families = []
    for parity in np.unique(parities[audible]):
        members = audible & (parities == parity)
        mirror = np.diag(1.0 - 2 * (cells[members.argmax()] % 2))
        families.append(ImageFamily(mirror, cells[members] * room, dampings[members]))
    return families


def image_field(
    families: list[ImageFamily], wavenumbers: np.ndarray, sources: np.ndarray, receivers: np.ndarray
) -> np.ndarray:
    """Transfer functions [N, F] from each of `sources` [N, 3] to its row of `receivers` [N, 3].

    Each image adds its damping times exp(-ikd) / (4 pi d). `wavenumbers` [F] rise. The result
    is in single precision.
    """
    field = np.zeros((len(sources), len(wavenumbers)), np.complex64)
    for mirror, shifts, dampings in families:
        # A family's field depends on r - P s alone, and all of those lie in one ball.
        points = receivers - sources @ mirror.T
        center = (points.min(axis=0) + points.max(axis=0)) / 2
        points, shifts = points - center, shifts - center
        radius = float(np.linalg.norm(points, axis=1).max())
        distances = np.linalg.norm(shifts, axis=1)
        far = distances > CLEARANCE * radius
        if far.any():
            plain = sum_cost(wavenumbers, len(far), len(points))
            plain -= sum_cost(wavenumbers, int(np.sum(~far)), len(points))
            far &= expansion_cost(wavenumbers, distances[far], len(points), radius) < plain
        for chosen, method in ((far, expanded_sum), (~far, monopole_sum)):
            if chosen.any():
                field += method(wavenumbers, shifts[chosen], dampings[chosen], points)
    return field
