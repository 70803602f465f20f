"""The channels of devices, against plain positions on a sphere round each."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import spherical_jn

from krr_tf.acoustics.geometry import Grid, lebedev, spiral
from krr_tf.acoustics.groups import groups_of
from krr_tf.acoustics.harmonics import harmonics, orders_of
from krr_tf.acoustics.polar import Polar, Polars
from krr_tf.kernels.base import reflected
from krr_tf.kernels.channels import channels_at, with_channels
from krr_tf.kernels.direct import direct_path
from krr_tf.kernels.grouped import grouped_kernel
from krr_tf.kernels.reciprocity import batched
from krr_tf.kernels.spherical import diffuse_waves, near_field_gains, point_waves
from krr_tf.kernels.walls import Walls
from krr_tf.posterior.direct import direct_terms
from krr_tf.runtime import graph
from tests.rooms import KERNEL_CASES, SIZE, difference_db, field_of, gram_of, ready, small_grid

K, RNG = 20.0, np.random.default_rng(0)
CENTRES = small_grid(2, 2)
GRID = CENTRES.take([0, 1], [0, 1, 1])
WALLS = Walls(np.c_[np.zeros(3), SIZE], np.array(0.6))


def random_polar(count, order):
    gains = np.tile(RNG.normal(size=(order + 1, 2)) @ [1, 1j], (2, 1))
    shapes = RNG.normal(size=(count, (order + 1) ** 2))
    return Polar(shapes, np.zeros((count, 3)), np.arange(count), np.array([0, 99.0]), gains)


POLARS = Polars(random_polar(2, 1), random_polar(3, 2))
HEARD = with_channels(GRID, channels_at(GRID, POLARS, np.array([K])))


def on_spheres(positions, polar):
    """Points round each position, and what takes the pressure there to its channel."""
    directions, weights = lebedev(17)
    n = orders_of(polar.order)
    encoder = harmonics(directions, polar.order) * weights / (1j**n * spherical_jn(n, 0.5))[:, None]
    points = positions[:, None] + 0.5 / K * directions
    return points.reshape(-1, 3), block_diag(*polar.at(np.array([K]))[0] @ encoder)


POINTS, (SOURCES, RECEIVERS) = zip(*map(on_spheres, GRID, POLARS), strict=True)
POINTS = Grid(*POINTS)


def kernel_of(case):
    if case == "grouped":
        return grouped_kernel(*(groups_of(x, np.zeros(len(x), int)) for x in GRID))
    return WALLS if case == "walls" else ready(case, GRID, K)


@pytest.mark.parametrize("case", [*KERNEL_CASES, "grouped", "walls"])
def test_every_kernel_gives_the_channels_that_its_pressure_implies(case):
    kernel, weights = kernel_of(case), RNG.normal(size=(1, 2, 3, 2)) @ [1, 1j]
    spread = SOURCES.conj().T @ weights @ RECEIVERS.conj()
    true = SOURCES @ field_of(kernel, K, POINTS, POINTS, spread) @ RECEIVERS.T
    assert difference_db(field_of(kernel, K, HEARD, HEARD, weights), true) < -150
    assert difference_db(gram_of(kernel, K, HEARD) @ weights.ravel(), true.ravel()) < -150


def test_the_direct_sound_and_the_walls_reflections_are_heard_so_too():
    k, plain = np.array([K]), Grid(GRID.sources, HEARD.receivers)
    for field, most in [(graph(direct_path), -55), (graph(lambda *x: reflected(WALLS, *x)), -55)]:
        true = SOURCES @ field(k, batched(POINTS)) @ RECEIVERS.T
        assert difference_db(field(k, HEARD), true) < most
    quadrupole = np.r_[0.3, np.array([[1, 2, 0], [2, 2, 1], [0, 1, -3]]).ravel() / K**2]
    true = direct_terms(k, batched(Grid(GRID.sources, POINTS.receivers))) @ quadrupole @ RECEIVERS.T
    assert difference_db(direct_terms(k, batched(plain)) @ quadrupole, true) < -90


@pytest.mark.parametrize("size", [0.0, 0.4, 1.1, 7.0, 24.9, 25.1, 80.0])
def test_high_orders_are_exact_at_any_distance(size):
    x, (directions, weights) = size * spiral(5)[None, 1:2], np.polynomial.legendre.leggauss(70)
    azimuths, ring = np.arange(140) * np.pi / 70, np.sqrt(1 - directions**2)[:, None]
    u = np.stack(
        np.broadcast_arrays(ring * np.cos(azimuths), ring * np.sin(azimuths), directions[:, None]),
        -1,
    )
    gains = harmonics(u.reshape(-1, 3), 12) * 1j ** orders_of(12)[:, None]
    waves = np.exp(1j * u @ x.ravel()) * weights[:, None] / 280
    ours = _diffuse(np.ones(1), x, (12, 12))[0, 0]
    np.testing.assert_allclose(ours, gains * waves.ravel() @ gains.conj().T, atol=1e-11)


_diffuse = graph(diffuse_waves)


@pytest.mark.parametrize("k", [0.0, 0.3, 2.0, 8.0, 60.0])
def test_a_near_source_is_limited_or_made_a_plane_wave(k):
    way = spiral(40)[:1]
    ours = graph(point_waves)(np.array([k]), -0.5 * way[None], (3, 0))[0, 0, :, 0]
    ours = ours / ours[0] / 1j ** orders_of(3)
    limited, plane = (ours * graph(near_field_gains)(0.5 * k, 3, x) for x in (False, True))
    assert np.sqrt(np.bincount(orders_of(3), np.abs(limited) ** 2)).max() < 4.2
    assert k < 5 or difference_db(limited, ours) < -40
    assert difference_db(plane, harmonics(way, 3)[:, 0]) < -200
