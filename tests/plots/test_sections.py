from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from krr_tf.plots.sections import section_of

BOX = np.array(list(product([1, 2], [3, 3.5], [0, 0.4])), float)
TURN = Rotation.from_euler("xyz", [20, 30, 40], degrees=True).as_matrix()


def test_a_solid_is_cut_level_through_its_centre():
    section = section_of(BOX, wavelength=0.2)
    assert section.labels == ["x (m)", "y (m)"]
    assert np.allclose(section.positions[:, 2], 0.2)
    assert np.allclose([section.outline.min(0), section.outline.max(0)], [[1, 3], [2, 3.5]])


def test_an_upright_plane_keeps_the_coordinates_of_the_data():
    section = section_of(BOX[:4], wavelength=0.2)
    assert section.labels == ["y (m)", "z (m)"]
    assert section.height is None
    assert np.allclose(section.positions[:, 0], 1)


def test_a_tilted_plane_is_sampled_in_itself():
    local = section_of(BOX[:4] @ TURN, wavelength=0.2).positions @ TURN.T
    assert np.allclose([local.min(0), local.max(0)], [[1, 3, 0], [1, 3.5, 0.4]], atol=1e-6)


def test_a_line_is_sampled_from_end_to_end():
    ends = BOX[[0, -1]]
    section = section_of(np.linspace(*ends, 5), wavelength=0.2)
    assert section.outline is None
    assert np.allclose(np.sort(section.positions[[0, -1]], axis=0), ends)


def test_the_grid_stays_modest_for_short_waves():
    assert len(section_of(BOX, wavelength=1e-3).positions) < 2500
