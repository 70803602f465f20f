"""Frames that are drawn with known levels of sound and noise."""

import numpy as np
import pytest

from krr_tf.acoustics.geometry import all_pairs, spiral
from krr_tf.measurements import noise as estimation
from krr_tf.measurements.ends import Exposure
from tests.rooms import small_grid

GRID = small_grid(10, 14)


def frame_levels(frames, measured, layout, k, recorded=slice(None), cut=0.0, spill=0.0):
    within, first = np.zeros(len(frames)), np.eye(1, len(frames))[0]
    within[recorded] = 1
    exposure = Exposure(within, cut + 0 * within, first + spill)
    return estimation.frame_levels(frames, measured, layout, k, exposure)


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
    levels = frame_levels(values, measured, places, k)
    assert levels.noise[0] == pytest.approx(noise, rel=0.15)
    np.testing.assert_allclose(
        levels.sound[:16], np.mean(np.abs(field[:16]) ** 2, (1, 2)), rtol=0.2
    )


@pytest.mark.parametrize("frames", [1, 3, 50])
@pytest.mark.parametrize("k", [0.0, 3.0, 60.0])
def test_noise_alone_is_never_sound(k, frames):
    for seed in range(10):
        values = drawn(np.zeros(frames), 2.0, k, seed)[1]
        assert not frame_levels(values, np.ones((10, 14), bool), GRID, k).sound.any()


def test_sound_is_heard_beneath_the_noise_where_positions_share_it():
    sound = np.r_[np.full(10, 0.2), np.zeros(30)]
    levels = frame_levels(drawn(sound, 1.0, 1.0)[1], np.ones((10, 14), bool), GRID, 1.0)
    assert np.mean(levels.sound[:10] > 0) > 0.8 and not levels.sound[14:-4].any()


@pytest.mark.parametrize("k", [3.0, 60.0])
def test_padding_changes_no_level(k):
    frames, measured = drawn(10 ** (-np.arange(40) / 8), 1e-3, k)[1], np.ones((10, 14), bool)
    plain = frame_levels(frames, measured, GRID, k)
    padded = np.pad(frames, [(40, 80), (0, 0), (0, 0)])
    levels = frame_levels(padded, measured, GRID, k, slice(40, 80))
    assert levels.noise[40] == pytest.approx(plain.noise[0], rel=0.05)
    np.testing.assert_allclose(levels.sound[40:60], plain.sound[:20], rtol=0.02)
    assert not levels.sound[:38].any() and not levels.sound[80:].any()


def test_the_rooms_own_drifting_noise_is_dropped_but_no_slow_decay():
    times, measured = np.arange(120), np.ones((10, 14), bool)
    ambient = 1e-3 * 10 ** (0.25 * np.sin(2 * np.pi * (times - 20) / 120))
    frames = drawn(10 ** (-times / 5) + ambient, 1e-5, 3.0)[1]
    sound = frame_levels(frames, measured, GRID, 3.0).sound
    assert sound[:20].all() and not sound[65:-2].any()
    frames = drawn((times == 0) + 1e-2 * 10 ** (-times / 100), 1e-5, 3.0)[1]
    assert frame_levels(frames, measured, GRID, 3.0).sound.all()


def test_the_frames_that_rise_to_a_late_peak_are_no_tail():
    sound = np.r_[0.1, 0.3, 0.5, 1, 0.1, np.full(34, 1e-3), 6e-3]
    levels = frame_levels(drawn(sound, 1e-5, 3.0)[1], np.ones((10, 14), bool), GRID, 3.0)
    assert levels.sound[-1] == pytest.approx(6e-3, rel=0.5) and not levels.sound[20:-3].any()


def test_a_decay_that_dips_and_swells_again_has_no_tail():
    decibels = [-1, -1, 0, -4, -18, -1, -16, -15, -18, -8, -11, -25, -16, -17, -22, -22, -22, -22]
    sound = 10 ** (np.r_[decibels, -19, -17] / 10)
    field = drawn(np.ones(20), 0, 3.0)[0]
    field *= np.sqrt(sound / np.mean(np.abs(field) ** 2, (1, 2)))[:, None, None]
    frames = field + drawn(np.zeros(20), 1e-6, 3.0, seed=1)[1]
    assert frame_levels(frames, np.ones((10, 14), bool), GRID, 3.0).sound.all()


def test_the_ringing_of_loud_frames_is_no_tail():
    frames, measured = drawn(np.ones(60), 0, 3.0)[0], np.ones((10, 14), bool)
    frames /= np.sqrt(np.mean(np.abs(frames) ** 2, (1, 2), keepdims=True))
    frames[1:] /= 100
    assert not frame_levels(frames, measured, GRID, 3.0).sound[20:-5].any()
    assert frame_levels(frames, measured, GRID, 3.0, spill=1e-4).sound.all()


def test_what_a_cut_leaves_is_not_taken_for_steady_noise():
    cut, measured = 1e-3 * (np.arange(12) >= 10), np.ones((10, 14), bool)
    frames = drawn(10 ** (-np.arange(12) / 8), 1e-6 + cut[:, None, None], 3.0)[1]
    levels = frame_levels(frames, measured, GRID, 3.0, cut=cut)
    np.testing.assert_allclose(levels.white, 1e-6 + cut, rtol=0.2)
