"""The parts of `benchmarks.speed` on devices: what a GPU could take over, and what it does."""

import multiprocessing
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import krr_tf
from benchmarks.reference import STUDY_TOP, office_data, reference, room_data
from krr_tf import runtime

FITS = {
    "office": lambda: (office_data(), {}),
    "zones": lambda: (room_data("zones")[0], {"max_frequency": STUDY_TOP}),
    "study": lambda: (room_data("study")[0], {"max_frequency": STUDY_TOP}),
}


def _calls(name: str) -> tuple[float, float, int]:
    """Seconds of a fit once it is traced, those in graphs, and their calls. On one core."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore", krr_tf.KrrWarning)
    call, calls, (data, options) = runtime.run_graph, [], FITS[name]()

    def timed(concrete: Any, inputs: Any) -> Any:
        tensors = list(map(runtime.tf.convert_to_tensor, inputs))  # a copy is the host's work
        start = time.perf_counter()
        result = call(concrete, tensors)
        calls.append(time.perf_counter() - start)
        return result

    krr_tf.fit(data, **options)
    with patch.object(runtime, "run_graph", timed):
        start = time.perf_counter()
        krr_tf.fit(data, **options)
        return time.perf_counter() - start, sum(calls), len(calls)


def outside_graphs() -> None:
    reference("rooms", "study")
    print("A second fit on one core; targets 300 calls, and 2 s outside graphs (the study 4 s)")
    for name in FITS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            whole, inside, calls = pool.submit(_calls, name).result()
        print(f"  {name}: {whole:.1f} s, {calls} calls, {whole - inside:.1f} s outside", flush=True)


def _on_each(name: str, job: Callable[..., Any], outcome: Callable[[Any], float]) -> Any:
    """Print the quicker of two runs on each device, and each one's `outcome` in dB."""
    found = {}
    for device in dict.fromkeys(["cpu", runtime.choose_device("auto")]):
        runs = []
        for _ in range(2):
            start, result = time.perf_counter(), job(device=device)
            runs.append(time.perf_counter() - start)
        found[device] = min(runs), outcome(result)
    line = "; ".join(f"{device} {x:.3g} s, {y:.2f} dB" for device, (x, y) in found.items())
    if "gpu" in found:
        (before, usual), (now, ours) = found.values()
        line += f": {before / now:.1f} x, {abs(ours - usual):.2f} dB apart"
    print(f"  {name}: {line}", flush=True)
    return result


def _level(values: Any) -> float:
    return 10 * np.log10(np.mean(np.abs(values) ** 2))


def gpu() -> None:
    from benchmarks.literal import adaptive_step

    has_one = runtime.choose_device("auto") == "gpu"
    print("On both devices" if has_one else "TensorFlow sees no GPU, so on the CPU alone")
    models = {}
    for name, case in FITS.items():
        data, options = case()
        fit = partial(krr_tf.fit, data, **options)
        models[name] = _on_each(name, fit, lambda x: np.nanmean(x.figures.left_out_db))
    train, test = krr_tf.simulate([1150.0], max_order=20)
    fit = partial(krr_tf.fit, train, kernel="adaptive")
    _on_each("adaptive, 41 x 41", fit, lambda x: krr_tf.evaluate(x, test).mean_nmse_db)
    step = adaptive_step(train)[0]
    _on_each("its step", lambda device: runtime.run_on(device, step), lambda x: 10 / np.log(10) * x)

    model = models["office"]
    sources, receivers = (
        np.linspace(x[0], x[-1], n) for x, n in zip(model.grid, (10, 100), strict=True)
    )
    for name, some in {"1 response": slice(1), "1000 responses": slice(None)}.items():
        ask = partial(krr_tf.predict, model, sources[some], receivers[some], rir=True)
        _on_each(name, ask, lambda x: _level(x.rir))
    with tempfile.TemporaryDirectory() as folder:
        version = str(krr_tf.export(model, folder))
        pairs, loaded = {"source": sources[:1], "receiver": receivers[:1]}, {}

        def served(device: str) -> Any:
            with runtime.on_device(device):
                loaded[device] = loaded.get(device) or runtime.tf.saved_model.load(version)
                return loaded[device].signatures["serving_default"](**pairs)

        _on_each("the export's response", served, lambda x: _level(np.hypot(x["real"], x["imag"])))
