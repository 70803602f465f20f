"""The kernel of a box, against sums over its images."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import Grid, Pairs, shape_of
from krr_tf.kernels.reciprocity import gram_operator, tabulated
from krr_tf.kernels.uniform import Uniform
from krr_tf.kernels.walls import Walls
from krr_tf.posterior.direct import direct_mean
from tests.rooms import difference_db, gram_of

BOX, K = np.array([[1.0, 4.6], [-2.0, 0.9], [0.0, 2.4]]), 2.1
GRID = Grid(*(np.random.default_rng(n).uniform(*BOX.T, (n, 3)) for n in (3, 4)))


def image_sum(wave, left, right, reflection, order):
    total = 0
    for cell in map(np.array, product(range(-order, order + 1), repeat=3)):
        if np.abs(cell).sum() <= order:
            inside = np.where(cell % 2, BOX[:, 1] - left, left - BOX[:, 0])
            images = BOX[:, 0] + cell * np.ptp(BOX, axis=1) + inside
            total = total + reflection ** np.abs(cell).sum() * wave(cdist(images, right))
    return total


def test_the_correlation_is_the_sum_over_the_images():
    (block,) = gram_operator(Walls(BOX, np.array(0.45)), np.array([K]), GRID).straight
    sums = [image_sum(lambda d: np.sinc(K * d / np.pi), x, x, 0.45, 13) for x in GRID]
    scale = block.sources[0, 0, 0].numpy() / sums[0][0, 0]
    for ours, theirs in zip(block, sums, strict=True):
        assert difference_db(ours[0].numpy(), scale * theirs) < -60


def test_without_reflection_it_is_the_uniform_kernel():
    ours = gram_of(Walls(BOX, np.array(0.0)), K, GRID)
    np.testing.assert_allclose(ours, gram_of(Uniform(), K, GRID), atol=1e-9)


def test_its_mean_power_over_the_box_is_that_of_every_kernel():
    kernel, inside = Walls(BOX, np.array(0.8)), np.random.default_rng(0).uniform(*BOX.T, (600, 3))
    (block,) = gram_operator(kernel, np.array([K]), Grid(inside, inside[:1])).straight
    assert block.sources[0].numpy().diagonal().mean() == pytest.approx(1, rel=0.1)
    assert tabulated(kernel).power == 0.5


def test_the_mean_is_the_sound_of_the_images():
    kernel, (sources, receivers) = Walls(BOX, np.array(0.7)), GRID

    def mean_on(layout):
        measured = np.ones((1, *shape_of(layout)), bool)
        return direct_mean(kernel, np.array([K]), layout, measured, 0.0)[0].fields[0, 0].numpy()

    expected = image_sum(lambda d: np.exp(-1j * K * d) / (4 * np.pi * d), *GRID, 0.7, 10)
    assert difference_db(mean_on(GRID), expected) < -110
    swapped = mean_on(Pairs(receivers[:3], sources))[:, 0]
    assert difference_db(swapped, expected.diagonal()) < -110
