"""Fits and predictions as a GPU runs them. Where there is none, its graphs run on the CPU."""

import numpy as np
import pytest
from tensorflow.python.eager import context
from tensorflow.python.framework import kernels

import krr_tf
from krr_tf import runtime
from krr_tf.runtime import tf
from tests.rigs import measure, rig
from tests.rooms import SIZE, box_data, difference_db, small_grid

pytestmark = pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")
APART = rig(4, 12)._replace(sources=np.array([[3, 0.6, 1], [3, 2.6, 1], [0.6, 2.8, 2], [2, 2, 2]]))
EARLY = {"max_frequency": 1500, "bands": 2, "calibrate": "off"}
CHANNELS = {"rir": True, "sample_rate": 1000, "duration": 0.064, "max_order": 2, "snr": 50}
CHANNELS |= {
    "sources": 8,
    "receivers": 2,
    "source_radius": 0.1,
    "test_sources": 1,
    "test_receivers": 1,
}
CHANNELS |= {"microphone": "ambix", "directivity": 0.4}
CASES = {
    "reflections": lambda: (measure(rig(9, 10)), EARLY),
    "cells": lambda: (measure(APART), EARLY),
    "adaptive": lambda: (box_data([500.0], 4, 5), {"kernel": "adaptive", "steps": 3}),
    "twin": lambda: (box_data([300.0], 80, 30), {"kernel": "sunken-sphere", "steps": 0}),
    "components": lambda: (box_data([300.0], 120, 30), {"steps": 1, "calibrate": "off"}),
    "channels": lambda: (krr_tf.simulate(**CHANNELS)[0], {"bands": 1, "max_frequency": 400}),
    "walls": lambda: (box_data([60.0, 90.0], radius=0.6), {"walls": np.c_[0 * SIZE, SIZE]}),
}


def has_gpu_kernel(node):
    def allows(kernel):
        return all(
            node.attr[c.name].type in c.allowed_values.list.type
            for c in kernel.constraint
            if node.attr[c.name].WhichOneof("value") == "type"
        )

    registered = kernels.get_registered_kernels_for_op(node.op).kernel
    return any(k.device_type in ("GPU", "DEFAULT") and allows(k) for k in registered)


def ops_without_gpu_kernel(function):
    definition = function.graph.as_graph_def()
    nodes = [*definition.node, *(n for f in definition.library.function for n in f.node_def)]
    numerical = {x.as_datatype_enum for x in (tf.float32, tf.float64, tf.complex64, tf.complex128)}
    nodes = [
        n for n in nodes if any(a.type in numerical for a in n.attr.values()) or "PyFunc" in n.op
    ]
    return {node.op for node in nodes if "PyFunc" in node.op or not has_gpu_kernel(node)}


@pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="this TensorFlow has no GPU kernels")
@pytest.mark.parametrize("case", CASES)
def test_a_gpu_gives_what_a_cpu_does_and_has_a_kernel_for_each_operation(case, monkeypatch):
    root = tf.function(tf.sqrt).get_concrete_function(tf.TensorSpec([], tf.complex128))
    assert ops_without_gpu_kernel(root) == {"Sqrt"}
    if not tf.config.get_visible_devices("GPU"):
        monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: [kind])
    (data, options), new, run = CASES[case](), small_grid(2, 2, 1, 0.05), runtime.run_graph
    new, found = new._replace(sources=data.sources[:2]), []

    def watched(concrete, inputs):
        graphs.add(concrete)
        devices.add(context.context().device_name[-5:])
        return run(concrete, inputs)

    monkeypatch.setattr(runtime, "run_graph", watched)
    for device in ("cpu", "gpu"):
        graphs, devices = set(), set()
        model = krr_tf.fit(data, device=device, **options)
        found.append((model, krr_tf.predict(model, *new, std=True, device=device)))
        if model.full_band:
            krr_tf.predict(model, *new, rir=True, full_band=True, binaural=True, device=device)
        assert devices == {f"{device.upper()}:0"} and bool(model.early) == (options is EARLY)
    (usual, expected), (model, ours) = found
    assert (
        difference_db(ours.atf, expected.atf) < -50 and difference_db(ours.std, expected.std) < -30
    )
    np.testing.assert_allclose(model.figures.expected_db, usual.figures.expected_db, atol=0.1)
    assert set().union(*map(ops_without_gpu_kernel, graphs)) == set()
