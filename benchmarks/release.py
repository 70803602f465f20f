"""The part of `benchmarks.speed` that times responses beside the last release.

Each timing has a process of its own, so that it includes tracing. Imports are left out. The jobs
use only names that both versions have.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import krr_tf

RELEASE = "148600b"
ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT.parent / "shared"


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def office(folder: Path) -> dict[str, float]:
    import tensorflow as tf

    data, fit = krr_tf.read_data(REFERENCE / "measured" / "office"), krr_tf.fit
    times = {"fit": seconds(lambda: fit(data, sound_speed=340, out=folder / "model"))}
    model, pair = krr_tf.load(folder / "model"), ([[0.6, 0.4, 0.0]], [[0.0, 0.4, 0.0]])
    served = tf.saved_model.load(str(krr_tf.export(model, folder / "served")))
    request = dict(zip(("source", "receiver"), map(np.array, pair), strict=True))
    for name, call in {
        "one response": lambda: krr_tf.predict(model, *pair, rir=True),
        "one from the SavedModel": lambda: served.signatures["impulse_response"](**request),
    }.items():
        calls = 1 if seconds(call) > 10 else 9
        times[name] = float(np.median([seconds(call) for _ in range(calls)]))
    return times


def study(folder: Path, longer: int = 1, **options: str) -> dict[str, float]:
    data, fit = krr_tf.read_data(REFERENCE / "rooms" / "study" / "train.npz"), krr_tf.fit
    if longer > 1:  # with the noise that precedes the sound
        rir = data.rir[:]
        tail = np.random.default_rng(0).normal(size=(41, 41, (longer - 1) * rir.shape[2]))
        data = replace(data, rir=np.concatenate([rir, tail * rir[..., :6].std()], 2))
    return {"fit": seconds(lambda: fit(data, max_frequency=1650, **options))}


def uniform(folder: Path) -> dict[str, float]:
    return study(folder, kernel="uniform", calibrate="off")


def long(folder: Path) -> dict[str, float]:
    return study(folder, longer=10)


def mesh(folder: Path) -> dict[str, float]:
    """MeshRIR's sizes and layout: sources on two rings, and a 1 m square of receivers."""
    size, rate, rng = np.array([7.0, 6.4, 2.7]), 48000, np.random.default_rng(0)
    turns, steps = np.arange(32) * np.pi / 8, np.linspace(-0.5, 0.5, 21)
    sources = np.c_[1.2 * np.cos(turns), 1.2 * np.sin(turns), np.repeat([-0.1, 0.1], 16)]
    receivers = np.array(list(product(steps, steps, [0.0])))
    cells = np.array(list(product(range(-6, 7), range(-6, 7), range(-12, 13))))
    images = (-1.0) ** cells * (sources[:, None] + [0.3, 0.2, 0.1]) + cells * size - [0.3, 0.2, 0.1]
    dampings = 0.8 ** np.abs(cells).sum(1)
    for number, receiver in enumerate(receivers):
        distances = np.linalg.norm(images - receiver, axis=2)
        places, parts = np.divmod(distances / 343 * rate, 1)
        rir = rng.normal(0, 1e-5, (32, 32768))
        for step, share in enumerate([1 - parts, parts]):
            cell = np.arange(32)[:, None], places.astype(int) + step
            np.add.at(rir, cell, share * dampings / (4 * np.pi * distances))
        np.save(folder / f"ir_{number}.npy", rir.astype(np.float32))
    np.save(folder / "pos_src.npy", sources)
    np.save(folder / "pos_mic.npy", receivers)
    (folder / "data.json").write_text(json.dumps({"samplerate": rate}))
    data, fit = krr_tf.read_data(folder), krr_tf.fit
    times = {"fit": seconds(lambda: fit(data, max_frequency=2000, out=folder / "model"))}
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return times | {"GiB": int(peak) / 2**20}


def in_process(job: str, tree: Path) -> dict[str, float]:
    """The result of a job with the krr_tf in `tree`."""
    environment = os.environ | {"PYTHONPATH": str(tree)}
    line = [sys.executable, "-P", __file__, job]
    return json.loads(
        subprocess.run(line, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def frames() -> None:
    from benchmarks.reference import reference  # which the release's own process cannot import

    reference("measured", "office")
    with tempfile.TemporaryDirectory() as old:
        line = ["git", "archive", RELEASE, "krr_tf"]
        archive = subprocess.run(line, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for job in ("office", "uniform", "study"):
            before, now = in_process(job, Path(old)), in_process(job, ROOT)
            for name in now:
                ratio = before[name] / now[name]
                print(f"{job}, {name}: {now[name]:.3g} s, {ratio:.2f} x as fast", flush=True)


def longer() -> None:
    from benchmarks.reference import reference

    reference("rooms", "study")
    usual, tenfold = (in_process(job, ROOT)["fit"] for job in ("study", "long"))
    print(f"study, ten times as long: {tenfold:.3g} s, {tenfold / usual:.1f} x the time")


def mesh_sized() -> None:
    print(
        "32 x 441 x 32768 up to 2 kHz: {fit:.0f} s, {GiB:.2f} GiB".format(
            **in_process("mesh", ROOT)
        )
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", krr_tf.KrrWarning)
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(globals()[sys.argv[1]](Path(scratch))))
