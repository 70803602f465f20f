"""The parts of `benchmarks.speed` that time responses beside the last release.

Each timing has a process of its own, so that it includes tracing. Imports are left out. The jobs
use only names that both versions have.
"""

import json
import os
import runpy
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

RELEASE = "8062428"
ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT.parent / "shared"


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def office(folder: Path) -> dict[str, float]:
    data, fit = krr_tf.read_data(REFERENCE / "measured" / "office"), krr_tf.fit
    taken = seconds(lambda: fit(data, sound_speed=340, out=folder / "model", overwrite=True))
    return {"fit": taken, "MB": (folder / "model" / "model.npz").stat().st_size / 1e6}


def report(folder: Path) -> dict[str, float]:
    model, write = krr_tf.load(folder / "model"), krr_tf.report
    return {"page": seconds(lambda: write(model, folder / "report.html", overwrite=True))}


def zones(folder: Path) -> dict[str, float]:
    data, fit = krr_tf.read_data(REFERENCE / "rooms" / "zones" / "train.npz"), krr_tf.fit
    return {"fit": seconds(lambda: fit(data, max_frequency=1650))}


def rig(folder: Path, loudspeakers: str, count: str) -> dict[str, float]:
    """So many fixed loudspeakers, and zones of 32 microphones."""
    sizes = {"sources": int(loudspeakers), "zones": int(count), "fixed_sources": True}
    sizes |= {"receivers": 32, "receiver_radius": 0.16, "test_receivers": 1, "room": (9, 8, 3)}
    data, fit = krr_tf.simulate(rir=True, duration=0.4, max_order=8, snr=30, **sizes)[0], krr_tf.fit
    return {"fit": seconds(lambda: fit(data, max_frequency=1650)), "GiB": peak()}


def peak() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20


def study(folder: Path, longer: int = 1, **options: str) -> dict[str, float]:
    data, fit = krr_tf.read_data(REFERENCE / "rooms" / "study" / "train.npz"), krr_tf.fit
    if longer > 1:  # with the noise that precedes the sound
        rir = data.rir[:]
        tail = np.random.default_rng(0).normal(size=(41, 41, (longer - 1) * rir.shape[2]))
        data = replace(data, rir=np.concatenate([rir, tail * rir[..., :6].std()], 2))
    return {"fit": seconds(lambda: fit(data, max_frequency=1650, **options))}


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
    taken = seconds(lambda: fit(data, max_frequency=2000, out=folder / "mesh"))
    return {"fit": taken, "GiB": peak()}


def in_process(job: str, tree: Path = ROOT, folder: Path | None = None) -> dict[str, float]:
    """The result of a job, with its arguments after spaces, from the krr_tf in `tree`."""
    with tempfile.TemporaryDirectory() as scratch:
        line = [sys.executable, "-P", __file__, str(folder or scratch), *job.split()]
        environment = os.environ | {"PYTHONPATH": str(tree)}
        done = subprocess.run(line, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def beside_release(jobs: dict[str, int]) -> None:
    """Each job so many times, in turn with the release. Later jobs find what earlier ones wrote."""
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
        line = ["git", "archive", RELEASE, "krr_tf"]
        archive = subprocess.run(line, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for job, repeats in jobs.items():
            places = (Path(old), Path(old)), (ROOT, Path(new))
            runs = [[in_process(job, *place) for place in places] for _ in range(repeats)]
            for name in runs[0][0]:
                before, now = np.median([[x[name] for x in run] for run in runs], 0)
                print(
                    f"{job}, {name}: {now:.3g}, and {before:.3g} then: {before / now:.2f} x",
                    flush=True,
                )


def _with_reference(jobs: dict[str, int]) -> None:
    from benchmarks.reference import reference  # which the release's own process cannot import

    reference("measured", "office")
    beside_release(jobs)


def the_office() -> None:
    _with_reference({"office": 3, "report": 3, "first": 3, "requests": 3, "walking": 3})


def the_zones() -> None:
    _with_reference({"zones": 3})


def the_study() -> None:
    _with_reference({"study": 3})


def mesh_sized() -> None:
    beside_release({"mesh": 1})


def many_zones() -> None:
    print("Fixed loudspeakers and zones of 32; ten times either may take twelve times as long")
    for job in ("rig 6 1", "rig 60 1", "rig 6 10", "rig 64 8"):
        found = in_process(job)
        print("  {1} x {2}: {fit:.0f} s, {GiB:.2f} GiB".format(*job.split(), **found), flush=True)


def longer() -> None:
    from benchmarks.reference import reference

    reference("rooms", "study")
    usual, tenfold = (in_process(job)["fit"] for job in ("study", "long"))
    print(f"study, ten times as long: {tenfold:.3g} s, {tenfold / usual:.1f} x the time")


def many_pairs() -> None:
    print("Milliseconds for a pair of the office, by the number that are asked for")
    for name, taken in in_process("each_pair").items():
        print(f"  {name}: {1e3 * taken:.3g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", krr_tf.KrrWarning)
    known = runpy.run_path(str(Path(__file__).with_name("serving.py"))) | globals()
    print(json.dumps(known[sys.argv[2]](Path(sys.argv[1]), *sys.argv[3:])))
