import numpy as np
import pytest

from krr_tf.system.precision import as_halves, from_halves, rounded


@pytest.mark.parametrize("scale", [1e-34, 1.0, 1e37])
def test_only_rounded_values_are_halves_at_any_scale(scale):
    values = (scale * np.random.default_rng(0).normal(size=200)).astype(np.float32)
    assert as_halves(values) is None
    coarse = rounded(values)
    assert np.abs(coarse - values).max() <= 2.0**-11 * np.abs(values).max()
    assert np.array_equal(from_halves(*as_halves(coarse), np.float32), coarse)
