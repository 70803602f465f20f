"""Times after a fit, for `benchmarks.speed` to set beside the last release's.

Each job fits the office in `folder`, unless its model is there already, and gives seconds by name.
The jobs use only names that both versions have.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import krr_tf

REFERENCE = Path(__file__).resolve().parents[2] / "shared"
clock = time.perf_counter


def seconds(function: Callable[[], Any]) -> float:
    """The median of up to nine calls in about two seconds, after one that traces the graphs."""
    function()
    times: list[float] = []
    while len(times) < 9 and sum(times) < 2:
        start = clock()
        function()
        times.append(clock() - start)
    return float(np.median(times))


def office_model(folder: Path) -> "krr_tf.Model":
    if not (folder / "model").exists():
        data = krr_tf.read_data(REFERENCE / "measured" / "office")
        krr_tf.fit(data, sound_speed=340, out=folder / "model")
    return krr_tf.load(folder / "model")


def scattered(model: "krr_tf.Model", count: int) -> dict[str, np.ndarray]:
    """Pairs of which no two share a position, each within 2 cm of a line between measured ones."""
    rng, request = np.random.default_rng(0), {}
    for name, known in {"source": model.sources, "receiver": model.receivers}.items():
        first, second = rng.choice(known, (2, count))
        request[name] = first + rng.random((count, 1)) * (second - first)
        request[name] += rng.uniform(-0.01, 0.01, (count, 3))
    return request


def signatures(model: "krr_tf.Model", folder: Path) -> Any:
    import tensorflow as tf

    return tf.saved_model.load(str(krr_tf.export(model, folder / "served"))).signatures


def requests(folder: Path) -> dict[str, float]:
    model = office_model(folder)
    served, one = signatures(model, folder)["impulse_response"], scattered(model, 1)
    return {
        "one response": seconds(lambda: krr_tf.predict(model, *one.values(), rir=True)),
        "one from the SavedModel": seconds(partial(served, **one)),
        "40 in one request": seconds(partial(served, **scattered(model, 40))),
    }


def first(folder: Path) -> dict[str, float]:
    """With tracing, and with all that is worked out once."""
    model, predict = office_model(folder), krr_tf.predict
    pair, start = scattered(model, 1), clock()
    predict(model, *pair.values(), rir=True)
    return {"response": clock() - start}


def walking(folder: Path) -> dict[str, float]:
    """Ten seconds at 48 kHz, with the full band, for a listener who walks the line."""
    model, dry = office_model(folder), np.random.default_rng(0).normal(size=480_000)
    places = model.sources[4], model.receivers[[0, -1]]
    return {"a walking listener": seconds(lambda: krr_tf.auralize(model, dry, 48000, *places))}


def each_pair(
    folder: Path, counts: tuple[int, ...] = (1, 3, 10, 40, 200, 1000)
) -> dict[str, float]:
    """The time for a pair, by the number that are asked for. The release needs hours for it."""
    model, times = office_model(folder), {}
    served = signatures(model, folder)
    for count in counts:
        pairs = scattered(model, count)
        calls = {name: partial(served[name], **pairs) for name in served}
        sources, receivers = pairs.values()
        calls["predict, one source"] = partial(
            krr_tf.predict, model, sources[:1], receivers, rir=True
        )
        calls["predict, one receiver"] = partial(
            krr_tf.predict, model, sources, receivers[:1], rir=True
        )
        times |= {f"{name}, {count}": seconds(call) / count for name, call in calls.items()}
    return dict(sorted(times.items(), key=lambda item: item[0].rpartition(",")[0]))
