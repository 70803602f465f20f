import numpy as np
import pytest
from scipy.spatial import Delaunay, cKDTree

from krr_tf.acoustics.geometry import (
    distance_outside,
    lebedev,
    radius,
    rings,
    sample_hull,
    sample_region,
)
from krr_tf.acoustics.subsets import patch, spread
from tests.rooms import direct_field

CUBE = np.array([[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1.0)])


@pytest.mark.parametrize("degree", [11, 20, 35])
def test_quadratures_integrate_polynomials_of_their_degree(degree):
    axis, power = np.array([2, -1, 2]) / 3, degree - degree % 2
    directions, weights = rings(degree)
    assert ((directions @ axis) ** power).mean(1) @ weights == pytest.approx(1 / (power + 1))
    directions, weights = lebedev(degree)
    assert (directions @ axis) ** power @ weights == pytest.approx(1 / (power + 1))
    assert weights.min() > 0


@pytest.mark.parametrize("corners", [1, 2, 4, 8])
def test_samples_fill_a_point_a_line_a_square_and_a_cube_evenly(corners):
    points = np.r_[CUBE[:corners], 0.1 * CUBE[:corners]]
    samples = sample_hull(points, 4000, np.random.default_rng(0))
    np.testing.assert_allclose(samples.mean(0), CUBE[:corners].mean(0), atol=0.02)
    np.testing.assert_allclose(samples.var(0), np.ptp(points, axis=0) / 12, atol=0.005)


@pytest.mark.parametrize("count", [2, 3, 4, 30])
def test_a_region_reaches_no_farther_than_its_points(count):
    points = np.random.default_rng(0).normal(size=(count, 3))
    offsets = sample_region(points, 200, np.random.default_rng(0)) - points.mean(0)
    assert np.linalg.norm(offsets, axis=1).max() <= radius(points)
    assert np.linalg.matrix_rank(offsets, 1e-9) == min(count - 1, 3)


def test_distance_outside_a_hull():
    positions = np.random.default_rng(0).uniform(-1, 2, (300, 3))
    true = np.linalg.norm(positions - positions.clip(0, 1), axis=1)
    found = distance_outside(CUBE, positions)
    assert np.all(found <= true + 1e-12) and np.all(found > true - 0.15)
    assert not found[Delaunay(CUBE).find_simplex(positions) >= 0].any()


def test_a_patch_shrinks_until_it_is_dense_enough():
    line = np.c_[np.linspace(0, 10, 1001), np.zeros((1001, 2))]
    assert np.ptp(line[spread(line, 11), 0]) == 10
    chosen = line[patch(line, 11, 0.1)]
    assert np.median(cKDTree(chosen).query(chosen, 2)[0][:, 1]) <= 0.1
    assert 0.5 < np.ptp(chosen[:, 0]) < 1.5


def test_the_direct_field_with_a_quadrupole_is_a_reciprocal_wave():
    k, h, x = 9.0, 1e-4, np.array([[0.3, -0.2, 0.4]])
    quadrupole = np.array([[1, 2j, 0], [2j, -3, 1], [0, 1, 2]]) / 50

    def at(offset):
        return direct_field(k, offset, 0.5 + 1j, quadrupole)

    laplacian = sum(at(x + h * e) + at(x - h * e) - 2 * at(x) for e in np.eye(3)) / h**2
    np.testing.assert_allclose(laplacian, -(k**2) * at(x), rtol=1e-5)
    np.testing.assert_allclose(at(-x), at(x))
