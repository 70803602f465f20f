"""Fields that are drawn with known parts, on a line of microphones."""

import numpy as np
import pytest

from krr_tf.acoustics.geometry import Grid
from krr_tf.fitting.learning import with_variances
from krr_tf.kernels.uniform import Uniform
from krr_tf.model.record import Band, Variances
from krr_tf.settings import settle
from krr_tf.training.objectives import Examples

PLACES, REG = 0.08 * np.array([0, 1, 2, 4, 5, 7]), 1e-2
GAPS = np.abs(PLACES[:, None] - PLACES)


def variances_of(correlation, k, count=60):
    """Under the uniform kernel, for 20 sources that are too far apart to share anything."""
    grid = Grid(np.outer(100.0 * np.arange(1, 21), [0, 1, 0]), np.outer(PLACES, [1, 0, 0]))
    rng, measured = np.random.default_rng(0), np.ones((count, 20, 6), bool)
    draws = rng.multivariate_normal(0 * PLACES, correlation, (2, count, 20), method="eigh")
    values = draws[0] + 1j * draws[1]
    examples = Examples(grid, measured, np.full(count, k), values, 0 * values, np.zeros(count))
    band = Band(Uniform(), REG / 2, None, 0.0, np.zeros(0), True)
    signal, noise, floor = with_variances(band, examples, settle(direct="none"), False).variances
    return Variances(signal / 2, noise, floor)  # a kernel's power is 1/2


def test_white_noise_is_told_from_a_misfit():
    diffuse = np.sinc(10 * GAPS / np.pi)
    noisy = variances_of(diffuse + 0.02 * np.eye(6), 10.0)
    assert noisy.floor == 0 and noisy.noise / noisy.signal == pytest.approx(0.02, rel=0.2)
    misfit = variances_of(diffuse * (1 + 0.3 * np.exp(-GAPS / 0.3)), 10.0)
    assert misfit.floor / misfit.signal == pytest.approx(0.3, rel=0.3)


@pytest.mark.parametrize("k", [18.0, 22.0, 26.0])
def test_sound_from_the_front_of_a_line_is_no_misfit(k):
    assert variances_of(np.sinc(0.6 * k * GAPS / np.pi) + 1e-3 * np.eye(6), k).floor == 0
