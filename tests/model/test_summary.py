from types import SimpleNamespace

import numpy as np
import pytest

from krr_tf.acoustics.geometry import spiral
from krr_tf.model.record import Place
from krr_tf.model.usable import has_fixed_sources, usable_range


def test_usable_range_ignores_a_narrow_peak_and_ends_at_a_lasting_rise():
    frequencies = np.arange(10.0, 2000, 10)
    errors = np.where((frequencies < 50) | (frequencies == 850) | (frequencies > 1200), 0, -20)
    assert usable_range(frequencies, errors) == [50, 1200]
    assert usable_range(frequencies, errors, 0.75) == [50, 1140]
    assert usable_range(frequencies, 0 * errors) is None


def fixed(frequencies, usable_at_new_sources):
    errors = {Place.BOTH: np.where(usable_at_new_sources, -15.0, -5), Place.RECEIVER: -15.0}
    model = SimpleNamespace(
        sources_known=True,
        has_one_receiver=False,
        sources=0.2 * spiral(41),
        receivers=0.2 * spiral(41) + 2,
        frequencies=frequencies,
        figures=SimpleNamespace(quorum=0.75),
        expected_nmse_db=lambda place: errors[place] + 0 * frequencies,
    )
    return has_fixed_sources(model)


def test_a_dip_at_a_blind_frequency_does_not_make_the_sources_fixed():
    hertz = np.arange(100.0, 1700, 100)
    assert not fixed(hertz, (hertz <= 700) | (hertz >= 1000) & (hertz <= 1300))
    assert fixed(hertz, hertz <= 700)


@pytest.mark.parametrize("hertz", [np.arange(50.0, 2001, 50), 2000 / 2 ** np.arange(6.0)[::-1]])
def test_sources_are_fixed_by_the_width_of_their_band_however_it_is_sampled(hertz):
    assert fixed(hertz, hertz <= 500)
    assert not fixed(hertz, hertz <= 1500)
