import numpy as np
import pytest
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import Grid, all_pairs
from krr_tf.simulation import monopoles
from krr_tf.simulation.expansion import CLEARANCE, expanded_sum, expansion_cost
from krr_tf.simulation.images import box_images, image_field

ROOM = np.array([3.2, 4.0, 2.7])


def term_by_term(wavenumbers, positions, amplitudes, points):
    distance = cdist(points, positions)
    return np.stack(
        [np.exp(-1j * k * distance) / (4 * np.pi * distance) @ amplitudes for k in wavenumbers], 1
    )


def worst_error_db(field, truth):
    """Over pairs, at the worst frequency."""
    error = np.sum(np.abs(field - truth) ** 2, axis=0) / np.sum(np.abs(truth) ** 2, axis=0)
    return 10 * np.log10(error.max())


def mirrored_by_hand(source, reflections, order):
    """Images and dampings, by reflecting in one wall after another."""
    found = {tuple(source.round(9)): 1.0}
    frontier = found
    for _ in range(order):
        fresh = {}
        for image, damping in frontier.items():
            for wall, reflection in enumerate(reflections):
                axis, side = wall // 2, 2 * (wall % 2) - 1
                if side * image[axis] < ROOM[axis] / 2:
                    mirrored = np.array(image)
                    mirrored[axis] = side * ROOM[axis] - image[axis]
                    fresh[tuple(mirrored.round(9))] = damping * reflection
        found, frontier = found | fresh, fresh
    return np.array(list(found)), np.array(list(found.values()))


@pytest.mark.parametrize(
    ("radius", "wavenumbers"),
    [
        (0.4, [1e-4, 0.05, 1.8, 10, 30]),
        (1.0, [2.0, 70]),
        (0.0, [5.0]),
        (0.2, np.arange(1, 151) / 9),
    ],
)
def test_spherical_waves_match_the_sum_with_sources_as_near_as_allowed(radius, wavenumbers):
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((360, 3))
    directions[0] = 0, 0, 1
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = directions[:60] * radius * np.linspace(1, 0, 60)[:, None]
    positions = directions[60:] * np.geomspace(CLEARANCE * max(radius, 0.1), 60, 300)[:, None]
    problem = (np.array(wavenumbers), positions, rng.standard_normal(300), points)
    assert worst_error_db(expanded_sum(*problem), term_by_term(*problem)) < -90


@pytest.mark.parametrize(
    ("method", "limit"), [(monopoles._plain_sum, -110), (monopoles._binned_sum, -80)]
)
def test_direct_sums_match_double_precision(method, limit):
    rng = np.random.default_rng(1)
    positions, points = rng.uniform(-100, 100, (3000, 3)), rng.uniform(-1, 1, (9, 3))
    problem = (0.7 * np.arange(1, 41), positions, rng.random(3000), points)
    assert worst_error_db(method(*problem), term_by_term(*problem)) < limit


def test_a_series_too_long_to_hold_is_never_chosen():
    assert expansion_cost(np.array([400.0]), np.array([50.0]), 10**6, radius=1.0) == np.inf


@pytest.mark.parametrize(
    ("centers", "half_width", "frequencies"),
    [
        ([[0.65, 0.8, 0.48], [-0.65, -0.8, -0.48]], 0.15, [30, 700, 1600]),
        ([[0.1, 0, 0], [0, 0.1, 0]], 0.2, [100, 900]),
        ([[1.45, 1.85, 1.2], [1.45, -1.85, -1.2]], 0.15, [250, 1100]),
        ([[0, 0, 0], [0, 0, 0]], 1.3, [50, 12000]),
        ([[0.5, 0, 0], [-1, 1, 0]], 1.0 / 3, np.arange(1, 41) * 300.0),
    ],
    ids=["apart", "overlapping", "in corners", "filling the room", "many high frequencies"],
)
def test_the_field_matches_images_mirrored_by_hand(centers, half_width, frequencies):
    rng = np.random.default_rng(2)
    sources, receivers = np.array(centers)[:, None] + rng.uniform(-1, 1, (2, 40, 3)) * half_width
    absorption = np.array([0.1, 0.2, 0.05, 0.3, 0.15, 0.25])
    wavenumbers = 2 * np.pi * np.array(frequencies) / 343
    field = image_field(
        box_images(ROOM, absorption, 9), wavenumbers, *all_pairs(Grid(sources, receivers))
    )
    images, dampings = mirrored_by_hand(sources[7], np.sqrt(1 - absorption), 9)
    truth = term_by_term(wavenumbers, images, dampings, receivers)
    assert worst_error_db(field.reshape(40, 40, -1)[7], truth) < -75


def test_near_and_far_images_add_up_in_a_room_of_high_order():
    rng = np.random.default_rng(3)
    sources, receivers = rng.uniform(-0.15, 0.15, (2, 45, 3))
    families, wavenumbers = box_images(ROOM, 0.1, 30), np.array([1.0, 12.0, 25.0])
    field = image_field(families, wavenumbers, *all_pairs(Grid(sources, receivers)))
    truth = sum(
        term_by_term(wavenumbers, mirror @ sources[0] + shifts, dampings, receivers)
        for mirror, shifts, dampings in families
    )
    assert worst_error_db(field[:45], truth) < -90


def test_a_reach_keeps_every_image_within_it():
    corner = ROOM / 2

    def within(families):
        paths = [cdist(shifts, [corner + mirror @ corner]) for mirror, shifts, _ in families]
        return np.sum(np.concatenate(paths) <= 20)

    assert within(box_images(ROOM, 0.2, 100, reach=20)) == within(box_images(ROOM, 0.2, 20))
