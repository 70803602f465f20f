"""Frames that are drawn with known levels of sound and noise."""

import numpy as np
import pytest

from krr_tf.acoustics.geometry import all_pairs, spiral
from krr_tf.measurements.noise import frame_levels
from tests.rooms import small_grid

GRID = small_grid(10, 14)


def drawn(sound, noise, k, seed=0):
    rng = np.random.default_rng(seed)
    s, r = (np.exp(1j * k * x @ spiral(60).T) / np.sqrt(60) for x in GRID)

    def white(*shape):
        return rng.normal(size=(len(sound), *shape, 2)) @ [1, 1j] / np.sqrt(2)

    field = np.sqrt(sound)[:, None, None] * (s @ white(60, 60) @ r.T)
    return field, field + np.sqrt(noise) * white(10, 14)


@pytest.mark.parametrize("layout", ["grid", "gaps", "pairs"])
@pytest.mark.parametrize(
    ("k", "noise"), [(3.0, 1e-3), (3.0, 1e-7), (60.0, 1e-3)], ids=["dense", "cut short", "sparse"]
)
def test_the_noise_and_the_sound_are_found(k, noise, layout):
    field, frames = drawn(10 ** (-np.arange(40) / 8), noise, k)
    measured = np.random.default_rng(0).random((10, 14)) > 0.2 * (layout == "gaps")
    values, places = frames * measured, GRID
    if layout == "pairs":
        values, measured, places = (
            values.reshape(40, -1, 1),
            measured.reshape(-1, 1),
            all_pairs(GRID),
        )
    levels = frame_levels(values, measured, places, k, True)
    assert levels.noise == pytest.approx(noise, rel=0.15)
    np.testing.assert_allclose(
        levels.sound[:16], np.mean(np.abs(field[:16]) ** 2, (1, 2)), rtol=0.2
    )


@pytest.mark.parametrize("frames", [1, 3, 50])
@pytest.mark.parametrize("k", [0.0, 3.0, 60.0])
def test_noise_alone_is_never_sound(k, frames):
    for seed in range(10):
        values = drawn(np.zeros(frames), 2.0, k, seed)[1]
        assert not frame_levels(values, np.ones((10, 14), bool), GRID, k, True).sound.any()


def test_sound_is_heard_beneath_the_noise_where_positions_share_it():
    sound = np.r_[np.full(10, 0.2), np.zeros(30)]
    levels = frame_levels(drawn(sound, 1.0, 1.0)[1], np.ones((10, 14), bool), GRID, 1.0, True)
    assert np.mean(levels.sound[:10] > 0) > 0.8 and not levels.sound[14:-4].any()
