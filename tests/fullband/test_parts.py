import numpy as np
import pytest

from krr_tf import ImpulseResponses
from krr_tf.acoustics.geometry import Grid
from krr_tf.fullband.analysis import analyse
from krr_tf.fullband.cosines import band_edges, between_bands, cosine_basis, to_cosines
from krr_tf.fullband.encoding import Heard
from krr_tf.fullband.energies import cells_of, octave_shares, rest_powers
from krr_tf.fullband.pulses import aligned, subtract
from krr_tf.fullband.reflections import mirror
from krr_tf.fullband.regression import parts
from krr_tf.runtime import tf
from tests.rooms import difference_db


@pytest.mark.parametrize("hop", [4, 44, 192])
def test_the_cosines_are_tensorflows_mdct_and_keep_the_energy(hop):
    signal = np.pad(np.random.default_rng(hop).normal(size=5 * hop), hop)
    frames = to_cosines(signal.reshape(1, -1, hop), cosine_basis(hop))[0]

    def window(length, dtype):
        return tf.signal.kaiser_bessel_derived_window(length, 3 * np.pi, dtype)

    assert difference_db(frames, tf.signal.mdct(signal, 2 * hop, window, norm="ortho")) < -90
    assert np.sum(frames**2) == pytest.approx(np.sum(signal**2))
    np.testing.assert_allclose(between_bands(band_edges(hop)).sum(0), 1)


def test_pulses_are_moved_by_fractions_of_a_sample():
    def pulse(times):
        return np.exp(-(times**2) / 18) * np.cos(1.3 * times)

    times = np.array([20.25, 33.9])
    signals = pulse(np.arange(100) - times[:, None] - 16)
    assert difference_db(aligned(signals, times, 32), pulse(np.arange(32.0) - 16)[None]) < -80
    subtract(signals, pulse(np.arange(32.0) - 16), times, np.ones(2))
    assert np.abs(signals).max() < 1e-4


def test_a_wall_found_from_one_source_mirrors_any_other():
    wall = mirror(np.array([1.0, 2, 3]), np.array([5.0, 2, 3]))
    np.testing.assert_allclose(wall.of(np.array([0.5, -1, 7])), [5.5, -1, 7], atol=1e-9)


def test_each_zone_has_its_own_reflections_and_energy():
    rng, rate, source = np.random.default_rng(0), 16000, np.array([[0, 2.0, 0]])
    centres = np.repeat([[-1.0, 0, 0], [1, 0, 0]], 12, 0)
    receivers, left = centres + rng.uniform(-0.08, 0.08, (24, 3)), centres[:, 0] < 0
    times = np.arange(1600)

    def path(place, gains):
        ways = np.linalg.norm(receivers - place, axis=1, keepdims=True)
        lags = times - ways / 343 * rate
        return gains * np.sinc(0.8 * lags) * np.exp(-((lags / 8) ** 2)) / ways

    # Only the left zone hears the wall, and only the right one much of a tail.
    image, level = np.array([-4.0, 2, 0]), np.where(left, 1e-3, 1e-2)[:, None]
    tail = level * rng.normal(size=(24, 1600)) * np.exp(-times / 400) * (times > 400)
    rir = path(source, 1) + path(image, 0.8 * left[:, None]) + tail
    data = ImpulseResponses(source, receivers, rate, rir[None])
    grid, alive = Grid(source, receivers), np.ones((1, 24), bool)
    found = analyse(Heard(data, grid, alive, None, None), 343.0, 1000.0, slice(0, 1600))
    own, walls = found.pairs.receivers[:, 0] < 0, found.reflections
    clear = np.abs(walls.pulses).max(1) > 0.1
    assert set(walls.owners[clear]) == set(found.owners[own]) != set(found.owners[~own])
    strongest = np.abs(walls.pulses).max(1).argmax()
    assert (
        np.linalg.norm(walls.turns[strongest] @ source[0] + walls.shifts[strongest] - image) < 0.1
    )
    assert np.abs(walls.pulses[strongest]).max() == pytest.approx(0.8, rel=0.2)
    (sample, energies, _), since = found.levels, np.full((24, 1), 10.0)
    cells = cells_of(energies.profile, since, np.float64(0.006))
    octaves = octave_shares(found.edges[1:] + found.edges[:-1] - 1.0)
    late = np.mean(rest_powers(energies, parts(sample, sample.pairs), cells, octaves), (1, 2))
    assert late[~own].mean() / late[own].mean() == pytest.approx(100, rel=0.25)
