import numpy as np
import pyfar
from scipy.spatial.transform import Rotation
from spharpy.spherical import spherical_harmonic_basis_real

from krr_tf.acoustics.geometry import spiral
from krr_tf.acoustics.harmonics import harmonics, turned
from krr_tf.acoustics.polar import angles_of, frames_of, in_room
from krr_tf.runtime import tf

DIRECTIONS = spiral(40)


def ambix(directions, order):
    """spharpy's order 0 is 1 / sqrt(4 pi)."""
    basis = spherical_harmonic_basis_real(
        order, pyfar.Coordinates(*directions.T), "SN3D", "ACN", False
    )
    return np.sqrt(4 * np.pi) * basis.T


def test_signs_order_and_normalisation_are_those_of_spharpy():
    np.testing.assert_allclose(harmonics(DIRECTIONS, 7), ambix(DIRECTIONS, 7), atol=1e-12)
    np.testing.assert_allclose(
        harmonics(np.eye(3), 1).T, [[1, 0, 0, 1], [1, 1, 0, 0], [1, 0, 1, 0]]
    )


def test_turning_the_listener_is_turning_the_room_the_other_way():
    ours = turned(tf.constant(ambix(DIRECTIONS, 7)[None]), 7, tf.constant([0.7], tf.float64))
    room = Rotation.from_euler("z", -0.7).apply(DIRECTIONS)
    np.testing.assert_allclose(ours[0], ambix(room, 7), atol=1e-12)


def test_a_turned_device_has_its_harmonics_turned():
    angles = np.array([[30.0, 20.0, -50.0], [90.0, 0.0, 0.0], [10.0, 90.0, 0.0]])
    frames = frames_of(angles)
    np.testing.assert_allclose(frames[1:, :, 0], [[0, 1, 0], [0, 0, 1]], atol=1e-12)
    assert frames[0, 2, 0] > 0 > frames[0, 2, 1]  # the front is lifted, and the left side lowered
    np.testing.assert_allclose(angles_of(frames), angles, atol=1e-9)
    shapes = in_room(3, frames)[0]
    np.testing.assert_allclose(
        shapes @ ambix(DIRECTIONS, 3), ambix(DIRECTIONS @ frames[0], 3), atol=1e-12
    )
