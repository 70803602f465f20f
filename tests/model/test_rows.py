import numpy as np
import pytest

from krr_tf.acoustics.geometry import Grid, Pairs
from krr_tf.kernels.reciprocity import field, tabulated
from krr_tf.model import hoisting
from krr_tf.model.rows import field_by_rows
from krr_tf.runtime import graph, tf
from tests.rooms import KERNEL_CASES, difference_db, random_kernel, small_grid


@pytest.mark.parametrize("case", ["residual", "specular-overlapping", "specular+adaptive"])
def test_the_kernels_rows_give_its_field_either_way_round(case):
    support = small_grid(3, 4, overlap=KERNEL_CASES[case][1])
    weights = np.random.default_rng(0).normal(size=(2, 3, 4, 2)) @ [1, 1j]
    sources, receivers = small_grid(3, 3, 1)
    fixed, mixed = (
        (tabulated(random_kernel(case, support, 5.0)), 5.0),
        np.r_[sources[:2], receivers],
    )
    grid = Grid(mixed, mixed[::-1] + 0.01)
    true, by_rows = field(*fixed, grid, support, weights), graph(field_by_rows)
    for layout, expected in [
        (grid, true),
        (Grid(grid.sources, grid.receivers[:2]), true[..., :2]),
        (Pairs(*grid), true.diagonal(0, 1, 2)[..., None]),
    ]:
        ours = by_rows(*fixed, layout, support, weights)
        assert difference_db(ours, expected) < -250


def test_what_no_query_changes_is_done_once_and_stored_once():
    def function(fixed, query):
        return tf.sin(fixed[0]) * query + tf.sin(fixed[1] + 1)

    fixed, query = (np.arange(1.0, 4), np.arange(3.0)), np.array(2.0)
    prepare, finish = hoisting.stages_of(function, fixed, query, True)
    assert "Sin" not in {op.type for op in finish.graph.get_operations()}
    pool = hoisting.Pool()
    places = np.concatenate([pool.add(x.numpy()) for x in prepare(*fixed)])
    arrays = hoisting.unpacked(pool.vectors(), places, finish.inputs[:-1])
    np.testing.assert_allclose(finish(*arrays, tf.constant(query)), 3 * np.sin([1, 2, 3]))
    assert pool.nbytes == 64
