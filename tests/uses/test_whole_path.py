"""What is checked at a path's rows is checked between them."""

import numpy as np
import pytest

import krr_tf
from krr_tf import KrrError, KrrWarning
from tests.rooms import RECEIVER, SOURCE

DRY = np.ones(100)


@pytest.fixture(scope="module")
def zones():
    """Three fixed loudspeakers, and two zones."""
    train, _ = krr_tf.simulate(
        rir=True, sample_rate=2000, duration=0.064, max_order=2, snr=40, zones=2, receivers=12,
        receiver_radius=0.1, fixed_sources=True, sources=3, test_receivers=2,
    )  # fmt: skip
    return krr_tf.fit(train, kernel="uniform", max_frequency=600, calibrate="off")


@pytest.mark.filterwarnings("error::krr_tf.KrrWarning")
def test_a_walk_from_one_zone_to_another_gets_a_warning(zones):
    krr_tf.auralize(zones, DRY, 2000, zones.sources[0], zones.receivers[[0, 1]])
    with pytest.warns(KrrWarning, match=r"far outside.* receivers, by up to 0\.[3-9].*along"):
        krr_tf.auralize(zones, DRY, 2000, zones.sources[0], zones.receivers[[0, -1]])


def test_a_source_that_moves_between_fixed_loudspeakers_gets_a_warning(zones):
    with pytest.warns(KrrWarning, match="sources were not measured.*along the path"):
        krr_tf.auralize(zones, DRY, 2000, zones.sources[:2], zones.receivers[0])


@pytest.mark.filterwarnings("ignore:Positions lie far outside")
def test_ends_that_meet_between_rows_are_refused_but_not_if_they_pass_in_turn(responses_model):
    def play(source, receiver, **times):
        return krr_tf.auralize(responses_model, DRY, 2000, source, receiver, **times)

    x, y = (np.outer([-0.0317, 0.05], axis) for axis in np.eye(3)[:2])
    for ends in [(SOURCE, SOURCE + x), (RECEIVER + x, RECEIVER), (RECEIVER + x, RECEIVER + y)]:
        with pytest.raises(KrrError, match="through the receiver"):
            play(*ends)
    in_turn = {"source_times": [0, 0.02], "receiver_times": [0.03, 0.05]}
    assert np.isfinite(play(RECEIVER + x, RECEIVER + y, **in_turn)).all()
