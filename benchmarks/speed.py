"""Print every speed ratio from one run: python -m benchmarks.speed [PART ...].

--help lists the parts. Those on the office, the zones and the study need the reference data, and
those beside the release this repository's history. `uniform` and `broadband` time a peer, aspcol
0.0.2, which is the `benchmark` extra. Run nothing else meanwhile.
"""

import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy.linalg import blas, lapack

import krr_tf
from benchmarks import release, spatial, streaming
from benchmarks.command import run_parts
from benchmarks.commands import commands
from benchmarks.host import gpu, outside_graphs
from benchmarks.layouts import BASS_WALLS
from benchmarks.reference import office_data, room_data
from benchmarks.responses import paper_responses
from benchmarks.solvers import solvers
from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.measurements.records import Data, TransferFunctions

ORDER = 20  # of the images, where only the time matters


def median_times(*functions: Callable[[], Any], repeats: int = 7) -> list[float]:
    """After a first call, in turn, so that a slow spell of the machine falls on all alike."""
    times = [[timed(function)[0] for function in functions] for _ in range(repeats + 1)]
    return list(np.median(times[1:], axis=0))


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


@cache
def paper_room() -> tuple[TransferFunctions, TransferFunctions]:
    return krr_tf.simulate(np.linspace(115, 1600, 100), max_order=ORDER)


def step() -> None:
    from benchmarks.literal import adaptive_step

    train, _ = krr_tf.simulate([1150.0], max_order=ORDER)
    (quick, literal), y = adaptive_step(train), train.atf
    x = np.random.default_rng(0).normal(size=(y.size, 4 * y.size)).view(complex)
    matrix = blas.cherk(1.0, x)  # the step's own precision, at this lambda
    work = np.empty_like(matrix)

    def floor() -> None:
        work[:] = matrix
        factor = lapack.cpotrf(work, overwrite_a=True, clean=False)[0]
        blas.cherk(1.0, lapack.cpotri(factor, overwrite_c=True)[0])

    ours, least, copy = median_times(quick, floor, lambda: np.copyto(work, matrix), repeats=15)
    least -= copy
    losses = np.exp(quick()), float(literal()[0])
    slow = timed(literal)[0]
    print(f"A leave-one-out step of adaptive, N = {y.size}: {ours:.3f} s")
    print(f"  {ours / least:.2f} x cpotrf + cpotri + cherk ({least:.3f} s); target at most 1.6")
    print(f"  {slow / ours:.1f} x faster than the literal one ({slow:.1f} s); target 25")
    print(f"  the two losses differ by {abs(losses[0] / losses[1] - 1):.0e}")


@cache
def peer_times() -> tuple[float, float]:
    """aspcol's uniform kernel: seconds to fit 41 x 41, and to predict 95 x 95."""
    from aspcol.kernelinterpolation import kernel_reciprocal_3d

    train, test = paper_room()
    known, new = ((data.receivers, data.sources) for data in (train, test))
    k, y = np.array([wavenumber_of(train.frequencies[60], 343)]), train.atf[60].ravel()

    def fit() -> np.ndarray:
        gram = kernel_reciprocal_3d(known, known, k)[0]
        return np.linalg.solve(gram + 1e-3 * np.eye(len(y)), y)

    weights = fit()
    fitting, predicting = median_times(
        fit, lambda: kernel_reciprocal_3d(new, known, k)[0] @ weights
    )
    return fitting, predicting


def uniform() -> None:
    train, test = paper_room()

    def ours() -> None:
        krr_tf.predict(krr_tf.fit(train, kernel="uniform"), test.sources, test.receivers)

    first, later = (timed(ours)[0] / 100 for _ in range(2))
    peer = sum(peer_times())
    print(f"Uniform kernel, fit and predict, over 100 frequencies: {later * 1e3:.0f} ms each")
    print(f"  {peer / later:.1f} x faster than aspcol ({peer:.3f} s); target 10")
    print(f"  {peer / first:.1f} x in the first run of a process, which traces the graphs")


def broadband() -> None:
    train, test = paper_responses()
    with tempfile.TemporaryDirectory() as folder:
        seconds, model = timed(lambda: krr_tf.fit(train, max_frequency=1600, out=folder))
    bins, (peer_fit, peer_predict) = len(model.frequencies), peer_times()
    print(f"Default kernel, {bins} bins of 41 x 41, learning and storing included: {seconds:.0f} s")
    print(f"  {peer_fit * bins / seconds:.2f} x faster than aspcol ({peer_fit:.3f} s); target 1")
    each = timed(lambda: krr_tf.predict(model, test.sources, test.receivers))[0] / bins
    print(f"Predicting 95 x 95 with it: {each * 1e3:.1f} ms a bin")
    print(f"  {peer_predict / each:.1f} x faster than aspcol ({peer_predict:.3f} s); target 10")


def moving() -> None:
    data, fit = office_data(), krr_tf.fit
    model = fit(data)
    with tempfile.TemporaryDirectory() as folder:
        krr_tf.save(model, folder, overwrite=True)
        model = krr_tf.load(folder)
    dry, along = np.random.default_rng(0).normal(size=480_000), model.receivers[[0, -1]]
    print("Ten seconds at 48 kHz through the office, full band; target 10 s")
    for name, source in {
        "a listener who walks the line, tracing included": model.sources[4],
        "the same again": model.sources[4],
        "and a source that moves 0.35 m too": model.sources[[3, 4]],
    }.items():
        seconds = timed(partial(krr_tf.auralize, model, dry, 48000, source, along))[0]
        print(f"  {name}: {seconds:.1f} s, {10 / seconds:.1f} x real time", flush=True)


def walls() -> None:
    train = room_data("bass")[0]
    plain, known = median_times(
        lambda: krr_tf.fit(train), lambda: krr_tf.fit(train, walls=BASS_WALLS), repeats=3
    )
    print(f"The bass room with --walls: {known:.1f} s, {known / plain:.2f} x the default; target 2")


def plane(side: int, width: float, centre: list[float]) -> np.ndarray:
    x, y = np.meshgrid(*[np.linspace(-width / 2, width / 2, side)] * 2)
    return np.c_[x.ravel(), y.ravel(), 0 * x.ravel()] + centre


def fit_alone(train: Data, test: Data | None) -> str:
    """For a new process, so that the time includes tracing and the peak memory is its own."""
    warnings.simplefilter("ignore", krr_tf.KrrWarning)
    fit = krr_tf.fit
    calibration = timed(lambda: krr_tf.summarize(train))[0]
    seconds, model = timed(lambda: fit(train))
    # Unlike ru_maxrss, this peak is not inherited from the parent.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    solution = model.solutions[0]
    return (
        f"{len(train.sources)} x {len(train.receivers)}: {seconds:.0f} s, of which checks and "
        f"calibration {calibration:.0f} s, {peak:.2f} GiB, "
        f"{solution.solver}{'' if solution.converged else ' (not converged)'}, NMSE "
        f"{krr_tf.evaluate(model, test).mean_nmse_db:.1f} dB, "
        f"expected {model.figures.expected_db[0, 0]:.1f}"
    )


def large() -> None:
    from krr_tf.acoustics.subsets import spread

    rng = np.random.default_rng(0)
    room = {"frequencies": [1000.0], "room": (6.0, 5.0, 3.0), "max_order": ORDER}
    low, high = [-1.2, -0.8, -0.3], [1.1, 0.9, 0.4]

    def scattered(count: int, width: float, centre: list[float]) -> np.ndarray:
        return np.c_[width * (rng.random((count, 2)) - 0.5), np.zeros(count)] + centre

    cases = {
        "32 sources in a ball of 0.4 m, a 1 m square of receivers": {
            "sources": 32, "layout": "ball", "source_center": high,
            "receivers": plane(21, 1.0, low), "test_receivers": scattered(40, 1.0, low),
        },
        "a 0.63 m square of sources, 64 receivers over a 1 m square": {
            "sources": plane(64, 0.63, high), "test_sources": scattered(40, 0.63, high),
            "receivers": plane(8, 1.0, low), "test_receivers": scattered(40, 1.0, low),
        },
        "two balls of 0.4 m": {"sources": 4096, "receivers": 64, "layout": "ball"},
    }  # fmt: skip
    print("Default kernel at 1 kHz; targets 60 s and 4 GiB")
    for name, arrays in cases.items():
        train, test = krr_tf.simulate(**room, **arrays)
        side = "sources" if len(train.sources) > len(train.receivers) else "receivers"
        positions, smaller = getattr(train, side), []
        print(f"  {name}")
        for count in (len(positions) // 16, len(positions) // 4):
            model = krr_tf.fit(krr_tf.select(train, **{side: spread(positions, count)}))
            smaller.append(
                f"{krr_tf.evaluate(model, test).mean_nmse_db:.1f} dB with {count} {side}"
            )
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(
                f"    {pool.submit(fit_alone, train, test).result()}; {', '.join(smaller)}",
                flush=True,
            )


def time_and_memory(function: Callable[[], Any]) -> tuple[float, float]:
    """Seconds, and the most memory in GiB that the process was seen to hold meanwhile."""
    with ThreadPoolExecutor(1) as pool:
        running, peak = pool.submit(timed, function), 0
        while not running.done():
            peak = max(peak, psutil.Process().memory_info().rss)
            time.sleep(0.02)
    return running.result()[0], peak / 2**30


def scaling() -> None:
    def ratios(name: str, small: Callable[[], Any], big: Callable[[], Any]) -> None:
        times, peaks = zip(*map(time_and_memory, (small, big)), strict=True)
        print(
            f"  {name}: {times[1] / times[0]:.1f} x ({times[0]:.2f} s to {times[1]:.2f} s); "
            f"peak memory from {peaks[0]:.2f} to {peaks[1]:.2f} GiB",
            flush=True,
        )

    print("Default kernel, ten times the work; target at most 12 x the time")
    many, _ = krr_tf.simulate([1000.0], sources=4100, receivers=64, layout="ball", max_order=ORDER)
    fewer = krr_tf.select(many, sources=slice(410))
    krr_tf.fit(fewer, steps=0)  # traces the graphs
    ratios("pairs, from 410 x 64", lambda: krr_tf.fit(fewer), lambda: krr_tf.fit(many))
    dense, _ = krr_tf.simulate(np.linspace(500, 800, 500), sources=20, receivers=20, max_order=4)
    model = krr_tf.fit(dense, frequencies=dense.frequencies[::10])
    ratios(
        "frequencies, from 50",
        lambda: krr_tf.fit(dense, frequencies=dense.frequencies[::10]),
        lambda: krr_tf.fit(dense),
    )
    sources, receivers = (
        np.repeat(dense.sources, 100, axis=0),
        np.repeat(dense.receivers, 10, axis=0),
    )
    krr_tf.predict(model, sources[:1], receivers)
    ratios(
        "prediction points, from 200 x 200",
        lambda: krr_tf.predict(model, sources[:200], receivers),
        lambda: krr_tf.predict(model, sources, receivers),
    )


if __name__ == "__main__":
    responses = release.the_office, release.the_zones, release.the_study, release.mesh_sized
    responses += release.many_zones, release.many_pairs, release.longer, moving, spatial.times
    responses += walls, outside_graphs, streaming.long_sounds, streaming.quick_turn
    run_parts(__doc__, *responses, scaling, large, uniform, broadband, step, solvers, gpu, commands)
