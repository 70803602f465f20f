"""The memory that a fit needs, estimated before it starts."""

from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, radius, span
from krr_tf.fitting.early import example_count
from krr_tf.fitting.examples import Plan
from krr_tf.fitting.problem import MOST_PAIRS
from krr_tf.fitting.request import Request
from krr_tf.fitting.spacing import WIDEST
from krr_tf.fullband.selection import KEPT, MOST_VALUES
from krr_tf.measurements.frames import PADDED, ROUNDING
from krr_tf.measurements.frequencies import describe_frequencies
from krr_tf.measurements.microphones import by_channel, is_plain
from krr_tf.measurements.records import ImpulseResponses, TransferFunctions, are_scattered
from krr_tf.posterior.prior import FEW
from krr_tf.settings import Settings
from krr_tf.solvers.dense import DENSE_PAIRS, fits_densely
from krr_tf.system import machine, memory

_OVERLAP = 2 + 2 * ROUNDING  # steps between subbands, that one subband spans
_MOST_THREADS = 8  # beyond this they wait for the interpreter
_PROCESS = 0.85 * 2**30  # a worker's Python, TensorFlow, Keras and Dask, before any work
_GRAPHS = 0.2 * 2**30  # what tracing, the search for the axes and the pictures add to a process


class Size(NamedTuple):
    grid: Grid
    wavenumbers: np.ndarray  # [F]
    pairs: int  # that are solved: fewer than the grid's if they are listed
    frames: int  # the most of one subband
    plain: bool = True  # whether its receivers are


def size_of(request: Request, framed: bool) -> Size:
    """An upper bound, from before the data has been read."""
    data, hertz = by_channel(request.data), request.frequencies
    plain = is_plain(request.data)
    if isinstance(data, TransferFunctions):
        present = ~np.isnan(data.atf[0])
    else:
        present = getattr(data.rir, "present", None)
    pairs = len(data.sources) * len(data.receivers)
    if present is not None and are_scattered(present) and present.sum() <= MOST_PAIRS and plain:
        pairs = int(present.sum())
    frames = int(_OVERLAP * PADDED * np.sum(hertz < hertz[0] + WIDEST)) if framed else 1
    return Size(
        Grid(data.sources, data.receivers),
        2 * np.pi * hertz / request.sound_speed,
        pairs,
        frames,
        plain,
    )


def require_memory(
    request: Request, size: Size, settings: Settings, workers: int | None, scheduler: str | None
) -> float:
    """Stop if this machine's part of a fit would not fit. Gives the bytes that a worker needs."""
    task = task_bytes(size, settings.parts)
    if size.frames > 1 and settings.kernel == "specular" and size.pairs <= DENSE_PAIRS:
        task += (
            12 * example_count(size.pairs) * size.pairs**2
        )  # an inverse and a root for each, held together
    worker = _PROCESS + _GRAPHS + task
    if isinstance(request.data, ImpulseResponses):  # the full band, while it is analysed
        samples = size.pairs * request.data.rir.shape[-1]
        task += 16.0 * max(2 * min(samples, MOST_VALUES), samples * min(KEPT[0] / size.pairs, 1))
    work = 0 if scheduler else workers * worker if workers else task
    memory.require(
        _GRAPHS + model_bytes(size) + work,
        f"Fitting {request.data.origin} at {describe_frequencies(request.frequencies)}",
        "Lower --max-frequency, give fewer --frequencies, a shorter --duration or fewer "
        "--workers, or select fewer --sources or --receivers.",
    )
    return worker


def threads_for(size: Size, settings: Settings, plan: Plan) -> int:
    """Small tasks are quicker with a core each than with all cores in turn, while memory lasts."""
    if any(plan.learned) and not fits_densely(*map(len, size.grid)):
        return 1
    # A descent takes most of the time, and has one task for each band.
    most = _MOST_THREADS if settings.kernel in ("specular", "uniform") else len(plan.bands)
    room = (machine.available_bytes() - model_bytes(size)) // task_bytes(size, settings.parts)
    return int(np.clip(room, 1, min(machine.cores(), most, _MOST_THREADS)))


def model_bytes(size: Size) -> float:
    """The solved weights, and their copy as they are saved. Padding keeps few frames."""
    whole = [len(side) if len(side) <= 2 * FEW else 0 for side in size.grid]  # has no skeleton
    whole[1] = whole[1] if size.plain else len(size.grid.receivers)
    sources, receivers = map(np.maximum, whole, (_rank(x, size.wavenumbers) for x in size.grid))
    weights = np.sum(np.maximum(sources * receivers, min(size.pairs, DENSE_PAIRS)))
    return float(2 * 16 * min(size.frames, _OVERLAP) * weights)


def task_bytes(size: Size, parts: list[str]) -> float:
    """The work of learning one kernel, or of solving the highest subband."""
    grid, wavenumbers, pairs, frames, _ = size
    s, r = (_rank(side, wavenumbers).max() for side in grid)
    dense = 50 * min(pairs, 6000) ** 2  # a matrix, its copies and its Kronecker factors
    if frames > 1 and pairs <= DENSE_PAIRS:  # a factor for each lambda, and each early frame
        dense += 200 * pairs**2
    per_lag = 25 * 14 if "directed" in parts else 14  # arrays alive while a correlation is made
    lags = 8 * per_lag * (s + r) ** 2
    waves = 8 * 30 * 3200 * (s + r) if {"specular", "residual"} & set(parts) else 0
    bases = 8 * 4 * (len(grid.sources) * s + len(grid.receivers) * r)
    return float(16 * (30 + 10 * (frames - 1)) * pairs + bases + dense + lags + waves)


def _rank(positions: np.ndarray, wavenumbers: np.ndarray) -> np.ndarray:
    """About how many waves an array can tell apart."""
    size = wavenumbers * radius(positions)
    order = size + 3 * np.cbrt(size) + 3
    return np.minimum(
        [order**0, 2 * order, order**2 / 2, order**2][len(span(positions))], len(positions)
    )
