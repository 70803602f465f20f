import numpy as np
import pytest

import krr_tf
from krr_tf import KrrError, KrrWarning
from krr_tf.uses import mixing
from tests.rooms import RECEIVER, SOURCE

A, B, C = np.random.default_rng(0).normal(size=(3, 20000))
SECOND_HALF = np.arange(20000) >= 10000
HIGH = np.fft.irfft(np.fft.rfft(A) * (np.arange(10001) > 5000))


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(mixing, "BLOCK", 4096)


def one_channel(dry):
    return mixing.one_channel(mixing.in_blocks(dry)).whole()


@pytest.mark.parametrize(
    "others",
    [
        [-A + 1e-4 * B],
        [-0.5 * A],
        [-A, A],
        [-A, 0.5 * B],
        [-A / 2, -A / 2, 0 * A],
        [np.where(SECOND_HALF, -A, A)],
        [A - 2 * HIGH],
    ],
)
def test_of_channels_that_cancel_the_strongest_is_played(others):
    with pytest.warns(KrrWarning, match=f"cancel.*channel {len(others)} "):
        assert np.array_equal(one_channel(np.stack([*others, 1.1 * A], 1)), 1.1 * A)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "channels",
    [[A], [A, A], [A, B], [A, 0 * A], [A, B, C, A + B], [A, np.roll(A, 9)], [0 * A, 0 * A]],
)
def test_other_channels_are_mixed(channels):
    assert np.allclose(one_channel(np.stack(channels, 1)), np.mean(channels, 0))


@pytest.mark.parametrize("dry", [[], [np.nan], np.ones((2, 100)), np.ones((9, 2, 2)), 1.0])
def test_what_is_no_sound_is_refused(dry):
    with pytest.raises(KrrError, match="The dry signal"):
        one_channel(dry)


def test_auralize_takes_channels(responses_model):
    with pytest.warns(KrrWarning, match="cancel"):
        wet = krr_tf.auralize(responses_model, np.c_[A, -A], 2000, SOURCE, RECEIVER)
    assert np.array_equal(wet, krr_tf.auralize(responses_model, A, 2000, SOURCE, RECEIVER))
