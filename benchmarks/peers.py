"""Compare with aspcol 0.0.2, the `benchmark` extra: python -m benchmarks.peers [PART ...].

Each of its estimators gets the settings that best predict held-out training microphones, for each
band. The test microphones are used once. All need the reference data.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.signal import resample_poly
from scipy.signal.windows import hann

import krr_tf
from benchmarks.command import run_parts
from benchmarks.reference import (
    OFFICE_BANDS,
    STUDY_BANDS,
    bands_db,
    classroom_split,
    office_split,
    room_data,
    row,
)
from krr_tf.acoustics.groups import members, zones_of
from krr_tf.measurements.records import ImpulseResponses
from krr_tf.measurements.spectra import truncated

REGS, BETAS = 10.0 ** np.arange(-5, 1), (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)
FOLDS = 3
FRAME = 64  # samples: its time-domain system has microphones x samples rows, so it gets frames

Estimator = Callable[..., np.ndarray]  # of training data, places [m, 3] and settings -> [L, m, T]
Bands = list[tuple[int, int]]


def _wavenumbers(data: ImpulseResponses, length: int | None = None) -> np.ndarray:
    hertz = np.fft.rfftfreq(length or data.rir.shape[2], 1 / data.sample_rate)
    return 2 * np.pi * hertz / (data.sound_speed or 343)


def _solved(gram: np.ndarray, rows: np.ndarray, values: np.ndarray, reg: float) -> np.ndarray:
    return rows @ np.linalg.solve(gram + reg * np.eye(gram.shape[-1]), values)


def uniform(data: ImpulseResponses, places: np.ndarray, reg: float) -> np.ndarray:
    """Over the microphones, for each loudspeaker."""
    from aspcol.kernelinterpolation import kernel_helmholtz_3d

    k, values = _wavenumbers(data), np.fft.rfft(data.rir).T
    gram, rows = (kernel_helmholtz_3d(x, data.receivers, k) for x in (data.receivers, places))
    return np.fft.irfft(_solved(gram, rows, values, reg).T, data.rir.shape[2])


def reciprocal(data: ImpulseResponses, places: np.ndarray, reg: float) -> np.ndarray:
    """Region to region: the kernel that is `uniform` in krr-tf."""
    from aspcol.kernelinterpolation import kernel_reciprocal_3d

    k, values, known = _wavenumbers(data), np.fft.rfft(data.rir), (data.receivers, data.sources)
    values, found = values.reshape(-1, len(k)).T[..., None], []
    for some in np.array_split(np.arange(len(k)), len(k) // 16):
        both = (kernel_reciprocal_3d((x, data.sources), known, k[some]) for x in (known[0], places))
        found.append(_solved(*both, values[some], reg)[..., 0])
    spectra = np.concatenate(found).T.reshape(len(data.sources), len(places), -1)
    return np.fft.irfft(spectra, data.rir.shape[2])


def directional(data: ImpulseResponses, places: np.ndarray, reg: float, beta: float) -> np.ndarray:
    """Weighted towards each loudspeaker."""
    from aspcol.kernelinterpolation import kernel_directional_3d

    k, found = _wavenumbers(data), []
    for source, values in zip(data.sources, np.fft.rfft(data.rir), strict=True):
        way = (source - data.receivers.mean(0))[None]
        kernel = partial(kernel_directional_3d, points2=data.receivers, wave_num=k, beta=beta)
        gram, rows = (
            kernel(x, direction_vec=way / np.linalg.norm(way))[:, 0]
            for x in (data.receivers, places)
        )
        found.append(_solved(gram, rows, values.T[..., None], reg * gram[0, 0, 0].real)[..., 0].T)
    return np.fft.irfft(found, data.rir.shape[2])


def time_domain(data: ImpulseResponses, places: np.ndarray, reg: float, slope: float) -> np.ndarray:
    """Its diffuse kernel, with the data weighted by the power `slope` of their mean envelope."""
    from aspcol.kernelinterpolation.kernel import time_domain_diffuse_kernel
    from aspcore.matrices import param2blockmat

    k, hop, length = _wavenumbers(data, FRAME), FRAME // 2, data.rir.shape[2]
    gram, rows = (
        param2blockmat(time_domain_diffuse_kernel(x, data.receivers, k))
        for x in (data.receivers, places)
    )
    padded = np.pad(data.rir, [(0, 0), (0, 0), (hop, FRAME)])
    power, window = np.mean(padded**2, (0, 1)), np.sqrt(hann(FRAME, False))
    power = np.convolve(power, window**2 / hop, "same")
    weights = (power / power.max()).clip(1e-6) ** slope
    found = np.zeros((len(data.sources), len(places), padded.shape[2]))
    for start in range(0, length + hop, hop):
        some = slice(start, start + FRAME)
        system = gram + np.diag(np.tile(reg / weights[some], len(data.receivers)))
        values = (padded[..., some] * window).reshape(len(padded), -1).T
        solved = (rows @ np.linalg.solve(system, values)).T
        found[..., some] += solved.reshape(len(padded), -1, FRAME) * window
    return found[..., hop : hop + length]


ESTIMATORS: dict[Estimator, list[tuple[float, ...]]] = {
    uniform: [*product(REGS)],
    reciprocal: [*product(REGS)],
    directional: [*product(REGS, BETAS)],
    time_domain: [*product(REGS[:-1], (0.0, 0.5, 1.0))],
}


def by_zone(
    estimator: Estimator, data: ImpulseResponses, places: np.ndarray, *settings: Any
) -> Any:
    """Each zone from its own microphones, as its estimators are for one region."""
    zones = members(zones_of(data.receivers))
    nearest = np.argmin(
        [np.linalg.norm(places - data.receivers[x].mean(0), axis=1) for x in zones], 0
    )
    found = np.zeros((len(data.sources), len(places), data.rir.shape[2]))
    for number, own in enumerate(zones):
        some = krr_tf.select(data, receivers=own)
        found[:, nearest == number] = estimator(some, places[nearest == number], *settings)
    return found


def tuned(estimator: Estimator, train: ImpulseResponses, bands: Bands) -> list[tuple[float, ...]]:
    """The best settings for each band. The two ends of a line are never held out."""
    inner, errors = np.arange(1, len(train.receivers) - 1), []
    folds = [inner[fold::FOLDS] for fold in range(FOLDS if len(inner) < 16 else 1)]
    parts = [
        krr_tf.select(train, receivers=np.delete(range(len(train.receivers)), x)) for x in folds
    ]
    for settings in (choices := ESTIMATORS[estimator]):
        found = [
            by_zone(estimator, x, train.receivers[y], *settings)
            for x, y in zip(parts, folds, strict=True)
        ]
        errors.append(
            bands_db(np.hstack(found), train.rir[:, np.hstack(folds)], train.sample_rate, bands)
        )
    return [choices[best] for best in np.argmin(errors, 0)]


def prepared(split: Any, seconds: float, down: int = 1) -> list[ImpulseResponses]:
    """In memory, and with no more bins than the bands need, which spares the peer."""
    sets = [truncated(x, seconds) for x in split]
    return [
        replace(x, rir=resample_poly(x.rir[:], 1, down, axis=2), sample_rate=x.sample_rate / down)
        for x in sets
    ]


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def ours(train: ImpulseResponses, test: ImpulseResponses, **options: Any) -> np.ndarray:
    model = krr_tf.fit(train, max_frequency=train.sample_rate / 2, **options)
    return krr_tf.predict(model, test.sources, test.receivers, rir=True).rir


def errors(name: str, train: ImpulseResponses, test: ImpulseResponses, bands: Bands) -> None:
    print(
        f"{name}: NMSE in dB over",
        *(f"{x}-{y}" for x, y in bands),
        "Hz; seconds with and without tuning",
    )
    score = partial(bands_db, truth=test.rir, sample_rate=test.sample_rate, bands=bands)
    found, seconds = timed(partial(ours, train, test))
    row("krr-tf", [*score(found), seconds])
    for estimator in ESTIMATORS:
        best, tuning = timed(partial(tuned, estimator, train, bands))
        runs = {x: timed(partial(by_zone, estimator, train, test.receivers, *x)) for x in {*best}}
        once = min(x[1] for x in runs.values())
        scores = [score(runs[x][0])[i] for i, x in enumerate(best)]
        row(f"aspcol, {estimator.__name__}", [*scores, tuning + once, once])


def speed(name: str, train: ImpulseResponses, test: ImpulseResponses, _: Bands) -> None:
    """The reciprocal uniform kernel at every bin, with one lambda: fit, and predict."""
    same = partial(ours, train, test, kernel="uniform", calibrate="off", direct="none", reg=1e-2)
    peer = partial(reciprocal, train, test.receivers, 1e-2)
    own, theirs = np.min([[timed(x)[1] for x in (same, peer)] for _ in range(3)], 0)
    print(
        f"{name}: {own:.2f} s once traced, "
        f"{theirs / own:.2f} x faster than aspcol ({theirs:.2f} s); target 2"
    )


def sets() -> list[tuple[Any, ...]]:
    return [
        ("Office", *prepared(office_split(), 0.25, 8), OFFICE_BANDS),
        ("Classroom", *prepared(classroom_split(), 0.5, 2), [(100, 400), (400, 800), (800, 1600)]),
        ("Zones", *prepared(room_data("zones"), 0.4), STUDY_BANDS),
    ]


def accuracy() -> None:
    for own in sets():
        errors(*own)


def same_kernel() -> None:
    for own in sets():
        speed(*own)


if __name__ == "__main__":
    run_parts(__doc__, accuracy, same_kernel)
