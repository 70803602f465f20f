import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage

from krr_tf.acoustics.groups import groups_of, labels_at, linked, regions_of, zones_of
from krr_tf.simulation.layouts import array_positions


def same(a, b):
    return np.array_equal(a[:, None] == a, b[:, None] == b)


@pytest.mark.parametrize("seed", range(4))
def test_groups_are_those_of_single_linkage_at_a_wavelength(seed):
    rng = np.random.default_rng(seed)
    positions = (rng.uniform(0, 3, (6, 1, 3)) + rng.normal(0, 0.08, (6, 12, 3))).reshape(-1, 3)
    groups = groups_of(positions, linked(positions, 0.1))
    for wavelength in (0.1, 0.2, 0.6, 1.2, 9.0):
        truth = fcluster(linkage(positions, "single"), wavelength, "distance")
        assert same(linked(positions, wavelength), truth)
        assert same(labels_at(groups, 2 * np.pi / wavelength, positions + 1e-4), truth)


@pytest.mark.parametrize("layout", ["shells", "ball", "line", "plane"])
@pytest.mark.parametrize("count", [1, 2, 9, 41, 300])
def test_an_even_array_is_one_zone(layout, count):
    assert not zones_of(array_positions(layout, count, np.random.default_rng(count))).any()


def test_clusters_are_zones_and_a_lone_position_has_no_region():
    rng = np.random.default_rng(0)
    balls = [0.15 * array_positions("ball", 20, rng) + [x, 0, 0] for x in (0, 0.8, 1.9)]
    positions = np.vstack([*balls, [[0, 2, 0]]])
    assert zones_of(positions).tolist() == [0] * 20 + [1] * 20 + [2] * 20 + [3]
    assert [len(own) for own in regions_of(positions)] == [20, 20, 20]


def test_a_line_with_a_few_microphones_missing_is_one_zone():
    line = np.outer(np.delete(np.arange(32), [14, 15, 16, 17, 18]), [0.03, 0, 0])
    assert not zones_of(line).any()
