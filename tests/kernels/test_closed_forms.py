"""Each kernel against its defining integral over the sphere."""

from itertools import product

import numpy as np
import pytest
from scipy.integrate import lebedev_rule
from scipy.special import j0 as bessel_j0
from scipy.stats import vonmises_fisher

from krr_tf.acoustics.geometry import Grid, line_between
from krr_tf.kernels.base import tabulate
from krr_tf.kernels.catalog import initial_kernel, inner, resampled, with_inner
from krr_tf.kernels.directed import Directed
from krr_tf.kernels.lobes import lobe_correlation
from krr_tf.kernels.reciprocity import tabulated, weight_views
from krr_tf.runtime import graph, tf
from tests.rooms import gram_of, random_kernel, small_grid

K = 6.0
GRID = small_grid(3, 4)
SPHERE, AREAS = lebedev_rule(131)


def gram(kernel, grid=GRID):
    return gram_of(tabulated(kernel).kernel, K, grid)


def pairs(grid):
    return np.tile(grid.receivers, (len(grid.sources), 1)), np.repeat(
        grid.sources, len(grid.receivers), 0
    )


def lag(a, b):
    return K * (a[:, None] - b)


def with_twin(k0, grid=GRID):
    r, s = pairs(grid)
    return (k0(lag(r, r), lag(s, s)) + k0(lag(r, s), lag(s, r))) / 2


def separable(density):
    def integral(x):
        return np.exp(1j * x @ SPHERE) @ (AREAS * density)

    return with_twin(lambda x, y: integral(x) * integral(y))


def test_uniform():
    np.testing.assert_allclose(
        gram(random_kernel("uniform", GRID, K)), separable(1 / (4 * np.pi)), atol=1e-12
    )


def test_sunken_sphere():
    kernel = random_kernel("sunken-sphere", GRID, K)
    phi = (
        1
        + kernel.gamma**2
        - np.cosh(kernel.zeta * line_between(GRID) @ SPHERE) / np.cosh(kernel.zeta)
    )
    np.testing.assert_allclose(gram(kernel), separable(phi / (4 * np.pi)), atol=1e-12)
    np.testing.assert_allclose(weight_views(kernel, SPHERE.T)["sunken sphere"], phi)


def test_directed():
    kernel = random_kernel("directed", GRID, K)
    kernel.beta[:2] = 7.0, 200.0  # the first is held at 0 whatever it says
    lobes = zip(kernel.alpha[1:], kernel.directions[1:], kernel.beta[1:], strict=True)
    phi = sum(a * vonmises_fisher(v, b).pdf(SPHERE.T) for a, v, b in lobes)
    phi += kernel.alpha[0] / (4 * np.pi)
    np.testing.assert_allclose(gram(kernel), separable(phi), atol=1e-10)
    np.testing.assert_allclose(
        weight_views(kernel, SPHERE.T)["directed"], 4 * np.pi * phi, rtol=1e-7
    )
    np.testing.assert_allclose(kernel.directions[0], line_between(GRID), atol=1e-12)


@pytest.mark.parametrize("beta", [0.0, 1e-6, 1e-2, 1.0, 30.0, 500.0])
def test_lobe_near_the_points_where_its_root_vanishes(beta):
    heights, weights = np.polynomial.legendre.leggauss(600)
    lags = np.array(
        [[0, 0, 0], [1e-3, 0, 1e-3], [beta, 0, 0], [beta + 1e-7, 0, 1e-8], [3, 0, -4.0]]
    )
    rings = bessel_j0(lags[:, :1] * np.sqrt(1 - heights**2)) * np.exp(1j * lags[:, 2:] * heights)
    expected = rings @ (weights * np.exp(beta * (heights - 1))) / 2
    real, imaginary = lobe_correlation(*map(tf.constant, (lags, np.eye(3)[2:], np.array([beta]))))
    np.testing.assert_allclose(
        real[:, 0].numpy() + 1j * imaginary[:, 0].numpy(), expected, atol=1e-12
    )


def test_residual_is_the_sum_over_110_by_110_directions():
    kernel = random_kernel("residual", GRID, K)
    directions, areas = lebedev_rule(17)
    u, v = np.repeat(directions.T, 110, 0), np.tile(directions.T, (110, 1))
    w1, b1, w2, b2, w3, b3 = kernel.layers
    assert (w1.shape, w2.shape, w3.shape) == ((6, 20), (20, 20), (20, 1))

    def network(x):
        return np.abs(np.tanh(np.tanh(x @ w1 + b1) @ w2 + b2) @ w3 + b3)[:, 0]

    weight = (network(np.c_[u, v]) + network(np.c_[v, u])) / 2 * np.outer(areas, areas).ravel()
    expected = with_twin(lambda x, y: np.exp(1j * (x @ u.T + y @ v.T)) @ weight / (16 * np.pi**2))
    np.testing.assert_allclose(gram(kernel), expected, atol=1e-12)


def test_the_papers_arrays_get_the_papers_quadrature():
    shell = 0.2 * lebedev_rule(7)[0].T
    kernel = initial_kernel(
        ["residual"], Grid(shell, shell + 1), 2 * np.pi * 1600 / 343, np.random.default_rng(0)
    )
    assert len(kernel.directions) == 110


@pytest.mark.parametrize("overlap", [False, True])
def test_specular_with_flat_patterns(overlap):
    grid = small_grid(3, 4, overlap=overlap)
    shaken = random_kernel("specular", grid, K)
    flat = {
        name: np.ones_like(getattr(inner(shaken), name))
        for name in ("mirrors", "turns", "scattered")
    }
    specular = inner(resampled(shaken, grid, 4 * K))._replace(**flat)
    shares, axes = specular.shares / specular.shares.sum(), specular.axes
    heights, weights = np.polynomial.legendre.leggauss(40)

    def j0(x):
        return np.sinc(np.linalg.norm(x, axis=-1) / np.pi)

    def k0(x, y):
        x, y = x @ axes.T, y @ axes.T
        total = shares[12] * j0(x) * j0(y)
        flips = product([1, -1], [(1, 1, 1), (1, -1, 1), (-1, -1, 1), (-1, 1, 1)])
        for share, (sign, flip) in zip(shares[:8], flips, strict=True):
            total += share * j0(x - sign * np.array(flip) * y)
        rings = [
            bessel_j0(np.hypot(z[..., :1], z[..., 1:2]) * np.sqrt(1 - heights**2)) for z in (x, y)
        ]
        for share, sign in zip(shares[8:12].reshape(2, 2).sum(1), (1, -1), strict=True):
            layers = np.cos(heights * (x[..., 2:] - sign * y[..., 2:]))
            total += share * (rings[0] * rings[1] * layers) @ weights / 2
        return total

    r, s = pairs(grid)
    expected = with_twin(k0, grid) if overlap else k0(lag(r, r), lag(s, s)) / 2
    np.testing.assert_allclose(gram(with_inner(shaken, specular), grid), expected, atol=1e-6)


def test_the_lobes_take_their_peaks_and_slopes_from_tfp_at_any_beta():
    beta = np.r_[0, 0, 1e-9, 1e-6, 1e-4, np.geomspace(1e-2, 1e4, 13)]

    @graph
    def peaks(beta):
        with tf.GradientTape() as tape:
            tape.watch(beta)
            found = tabulate(
                Directed(tf.zeros((18, 3), tf.float64), tf.ones_like(beta), beta)
            ).peaks
        return found, tape.gradient(found, beta)

    (values, slopes), b = peaks(beta), beta[5:]
    kept = -np.expm1(-2 * b)
    np.testing.assert_allclose(values, np.r_[1 + beta[:5] + beta[:5] ** 2 / 3, 2 * b / kept], 1e-9)
    exact = np.r_[0, 1 + 2 * beta[1:5] / 3, 2 / kept - 4 * b * np.exp(-2 * b) / kept**2]
    np.testing.assert_allclose(slopes, exact, 1e-5)
