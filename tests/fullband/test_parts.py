import numpy as np
import pytest

from krr_tf.fullband.cosines import band_edges, between_bands, cosine_basis, to_cosines
from krr_tf.fullband.pulses import aligned, subtract
from krr_tf.fullband.reflections import mirror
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
