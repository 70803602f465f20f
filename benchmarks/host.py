"""The part of `benchmarks.speed` that shows how much of a fit a GPU could not take over."""

import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest.mock import patch

import krr_tf
from benchmarks.reference import STUDY_TOP, reference, room_data


def _seconds() -> tuple[float, float]:
    """Of the study's fit with the GPU's solvers, and of its graphs. On one core no two overlap."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore", krr_tf.KrrWarning)
    from krr_tf import runtime
    from krr_tf.fitting import estimator, learning
    from krr_tf.solvers import portable

    call, calls = runtime.run_graph, []

    def timed(concrete: Any, inputs: Any) -> Any:
        tensors = list(map(runtime.tf.convert_to_tensor, inputs))  # a copy is the host's work
        start = time.perf_counter()
        result = call(concrete, tensors)
        calls.append(time.perf_counter() - start)
        return result

    train, fit = room_data("study")[0], krr_tf.fit
    with (
        patch.object(runtime, "run_graph", timed),
        patch.object(estimator, "backend_for", lambda device: portable),
        patch.object(learning, "backend_for", lambda device: portable),
    ):
        start = time.perf_counter()
        fit(train, max_frequency=STUDY_TOP)
        return time.perf_counter() - start, sum(calls)


def outside_graphs() -> None:
    reference("rooms", "study")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        whole, inside = pool.submit(_seconds).result()
    print(f"The study with the GPU's solvers, on one core: {whole:.0f} s")
    print(f"  {1 - inside / whole:.0%} of it outside TensorFlow's graphs; target under 15%")
