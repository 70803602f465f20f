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


def test_work_is_done_once_for_a_model_or_a_query_if_it_can_be_and_stored_once():
    def function(node, setting, query):
        return tf.sin(node[0]) * tf.exp(query * tf.sqrt(setting)) + tf.sin(node[1] + 1)

    def done_by(stage):
        found, waiting = set(), list(stage.outputs)
        while waiting:
            found.add((op := waiting.pop().op).type)
            waiting += op.inputs
        return found & {"Sin", "Exp", "Sqrt"}

    node, setting, query = (np.arange(1.0, 4), np.arange(3.0)), np.array(4.0), np.array(0.5)
    stages, pool = hoisting.stages_of(function, (node, setting, query), True), hoisting.Pool()
    assert (done_by(stages.begin), done_by(stages.finish)) == ({"Exp"}, set())
    places = [pool.add(x) for x in stages.prepare(*node, setting)]
    own, shared = (
        hoisting.unpacked(pool.vectors(), *x)
        for x in zip(places, (stages.own, stages.shared), strict=True)
    )
    result = stages.finish(*own, *stages.begin(*shared, tf.constant(query)))
    np.testing.assert_allclose(result, (np.e + 1) * np.sin([1, 2, 3]))
    assert pool.nbytes == 2 * 64
