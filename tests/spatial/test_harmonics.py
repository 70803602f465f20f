import numpy as np
import pyfar
import pytest
from scipy.spatial.transform import Rotation
from spharpy.spherical import spherical_harmonic_basis_real

from krr_tf.acoustics.geometry import spiral
from krr_tf.runtime import tf
from krr_tf.spatial.harmonics import harmonics, orders_of, turned
from krr_tf.spatial.sphere import near_field_gains, project, radius_at, sphere_for
from tests.rooms import difference_db

DIRECTIONS = spiral(40)
RNG = np.random.default_rng(0)
AMOUNTS = RNG.normal(size=(40, 2)) @ [1, 1j]


def ambix(directions, order):
    """spharpy's order 0 is 1 / sqrt(4 pi)."""
    basis = spherical_harmonic_basis_real(
        order, pyfar.Coordinates(*directions.T), "SN3D", "ACN", False
    )
    return np.sqrt(4 * np.pi) * basis.T


def channels(field, order, k):
    sphere = tf.nest.map_structure(lambda x: tf.constant(np.array(x)), sphere_for(order, False))
    radius = radius_at(sphere, tf.constant(k, tf.float64))
    values = tf.constant(field((radius * sphere.points).numpy())[None, None, None])
    return sphere, project(sphere, values, k * radius[None]).numpy()[0, 0, 0]


def test_signs_order_and_normalisation_are_those_of_spharpy():
    np.testing.assert_allclose(harmonics(DIRECTIONS, 7), ambix(DIRECTIONS, 7), atol=1e-12)
    np.testing.assert_allclose(
        harmonics(np.eye(3), 1).T, [[1, 0, 0, 1], [1, 1, 0, 0], [1, 0, 1, 0]]
    )


def test_turning_the_listener_is_turning_the_room_the_other_way():
    ours = turned(tf.constant(ambix(DIRECTIONS, 7)[None]), 7, tf.constant([0.7], tf.float64))
    room = Rotation.from_euler("z", -0.7).apply(DIRECTIONS)
    np.testing.assert_allclose(ours[0], ambix(room, 7), atol=1e-12)


@pytest.mark.parametrize(("order", "most_db"), [(1, -140), (2, -110), (3, -90), (7, -55)])
def test_a_small_sphere_gives_the_channels_of_plane_waves(order, most_db):
    _, ours = channels(lambda r: np.exp(20j * r @ DIRECTIONS.T) @ AMOUNTS, order, 20.0)
    assert difference_db(ours, ambix(DIRECTIONS, order) @ AMOUNTS) < most_db


@pytest.mark.parametrize("order", [1, 3, 7])
def test_the_edge_of_a_zone_gives_no_loud_channel(order):
    def field(r):
        return np.exp(20j * r @ DIRECTIONS.T) @ AMOUNTS * (r[:, 0] <= 0)

    _, ours = channels(field, order, 20.0)
    assert ours[0] == pytest.approx(AMOUNTS.sum()) and np.abs(ours).max() < 2 * abs(ours[0])


@pytest.mark.parametrize("k", [0.0, 0.3, 2.0, 8.0, 60.0])
def test_a_near_source_is_limited_or_made_a_plane_wave(k):
    source = 0.5 * DIRECTIONS[:1]

    def field(r):
        distances = np.linalg.norm(r - source, axis=1)
        return np.exp(-1j * k * (distances - 0.5)) * 0.5 / distances

    (sphere, ours), phase = channels(field, 3, k), tf.constant(0.5 * k, tf.float64)
    limited = ours * near_field_gains(sphere, phase, True).numpy()
    assert np.sqrt(np.bincount(orders_of(3), np.abs(limited) ** 2)).max() < 4.2
    if k > 5:
        assert difference_db(limited, ours) < -40
        plane = ours * near_field_gains(sphere._replace(distant=True), phase, True).numpy()
        assert difference_db(plane, ambix(2 * source, 3)[:, 0]) < -70
