"""`fit`: the shell of files, workers and progress around learning and solving."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from krr_tf.calibration.correction import corrected
from krr_tf.calibration.record import changes_anything, uncalibrated
from krr_tf.calibration.search import as_found, find_flaws, revised
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.fitting import stages
from krr_tf.fitting.assembly import Learned, assemble, full_band_of, stalled_warnings
from krr_tf.fitting.budget import require_memory, size_of, threads_for
from krr_tf.fitting.devices import device_notes, open_problems
from krr_tf.fitting.examples import plan_of
from krr_tf.fitting.journal import check_folder, open_journal
from krr_tf.fitting.problem import (
    Problem,
    identity_of,
)
from krr_tf.fitting.request import Request, check_machines, request_of
from krr_tf.fitting.stages import Progress
from krr_tf.fitting.walls import check_walls, walls_hint, walls_warnings
from krr_tf.fitting.workers import Executor
from krr_tf.kernels.catalog import specular_of
from krr_tf.kernels.own import split_kernel
from krr_tf.measurements.checks.diagnosis import diagnose
from krr_tf.measurements.microphones import is_plain
from krr_tf.measurements.records import Data, ImpulseResponses
from krr_tf.measurements.tones import without_tones
from krr_tf.model.record import Model
from krr_tf.runtime import import_tensorflow, on_device, side_by_side
from krr_tf.settings import Settings, box_of, settle
from krr_tf.system import machine

import_tensorflow()  # now, since that holds back what any thread prints


def fit(
    data: Data,
    *,
    kernel: Any = "specular",
    frequencies: ArrayLike | None = None,
    max_frequency: float | None = None,
    objective: str | None = None,
    reg: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    direct: str = "fitted",
    calibrate: str = "auto",
    alpha_update: str = "projection",
    bands: int | None = None,
    sound_speed: float | None = None,
    temperature: float | None = None,
    latency: float | None = None,
    duration: float | None = None,
    device: str = "auto",
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    walls: str | ArrayLike | None = None,
) -> Model:
    """Learn a kernel from `data` and solve each frequency with it.

    The arguments are the options of `krr-tf fit`; `latency` is in samples and `duration` in
    seconds; `walls` is [3, 2], or text as on the command line. With `out`, results are stored in
    that folder as they come, with TensorBoard logs, and `resume` continues from them. `progress` is
    called with a stage, the work done, and the stage's total. Doubts about the data are
    `KrrWarning`s, and mistakes `KrrError`s. `kernel` may also be a record of your own, or a list of
    such and of names, which are summed.

    Learn a simulated room at 300 Hz, from 16 sources and 16 receivers. At other positions, the
    error is more than 15 dB below the sound:

    >>> import krr_tf
    >>> train, test = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> model = krr_tf.fit(train)
    >>> krr_tf.evaluate(model, test).pooled_nmse_db < -15
    True
    """
    name, own = split_kernel(kernel)
    settings = settle(
        name, objective, reg, steps, direct, alpha_update, bands, seed, calibrate, own
    )
    settings = settings._replace(walls=box_of(walls))
    check_walls(settings, data)
    check_machines(device, workers, scheduler)
    folder = None if out is None else Path(out)
    check_folder(folder, resume, overwrite)
    framed = frequencies is None and isinstance(data, ImpulseResponses)
    framed &= direct != "free-field" or settings.reg is None  # the paper's estimator stays exact
    request = request_of(
        data, frequencies, max_frequency, sound_speed, temperature, latency, duration
    )
    machines = device, workers, scheduler
    return run_fit(request, settings, framed, folder, resume, overwrite, *machines, progress)


def run_fit(
    request: Request,
    settings: Settings,
    framed: bool = False,
    folder: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Model:
    """`fit`, once its options have been checked."""
    size, tell = size_of(request, framed), progress or (lambda *_: None)
    worker_bytes = require_memory(request, size, settings, workers, scheduler)
    data, speed = request.data, request.sound_speed
    with ExitStack() as stack, ExitStack() as spectra, on_device("cpu" if scheduler else device):
        # Read and check.
        diagnosis, calibration = diagnose(data, speed), uncalibrated(data.sources, data.receivers)
        data = without_tones(data, tones := diagnosis.tones)

        @cache
        def opened() -> tuple[Problem, Problem]:
            spectra.close()
            latency = diagnosis.latency if request.latency is None else request.latency
            hertz, heard = request.frequencies, as_found(data, calibration)
            recorded = diagnosis.recorded if framed and len(hertz) > 1 else None
            options = hertz, speed, latency, settings.direct, recorded
            return spectra.enter_context(
                open_problems(heard, diagnosis.measured, calibration, *options)
            )

        # A run is known by its data as given, since calibration's last bits may differ.
        journal = stack.enter_context(
            open_journal(folder, lambda: identity_of(opened()[1], settings), resume, overwrite)
        )
        if journal.model is not None:
            _warned(journal.model.warnings)
            return journal.model

        # Calibrate.
        if settings.calibrate == "auto":
            if (calibration := journal.get("calibration", 0)) is None:
                tell("Calibrating", 0, 1)
                journal.put("calibration", 0, calibration := find_flaws(data, diagnosis, speed))
                tell("Calibrating", 1, 1)
            if calibration.misread:
                raise KrrError(calibration.misread)
            diagnosis = revised(diagnosis, data, calibration, speed)
            if changes_anything(calibration) or not is_plain(as_found(data, calibration)):
                data = corrected(data, calibration)
                opened.cache_clear()
        (plain, problem), doubts = opened(), _warned(diagnosis.warnings)
        data = as_found(data, calibration)
        plan = plan_of(problem, settings)

        # Learn, keep what the judge finds better, and solve.
        threads = threads_for(size, settings, plan)
        stack.enter_context(machine.blas_threads(machine.cores() // threads))
        with executor_for(workers, scheduler, worker_bytes) as cluster, side_by_side(1) as each:
            whole = partial(full_band_of, request.data, data, plain, calibration)
            analysed = each(whole, [diagnosis.measured])  # the rest of the audio band, meanwhile
            job = stages.Job(problem, settings, plan, device, journal, cluster, threads, tell)
            job = job._replace(problem=(problem := stages.with_loudspeaker(job)))
            room = stages.find_room(job)
            bands = stages.find_bands(job, room)
            early, notes = stages.find_patterns(job, bands)
            solutions, (full_band,) = stages.solve(job, bands, early), analysed
        specular = specular_of(room.kernel) if room and room.axes_shown else None
        axes = None if specular is None else specular.axes
        learned = Learned(calibration, axes, bands, early, plan.subbands, solutions)
        notes = [*data.notes, *diagnosis.notes, *request.notes, *notes]
        notes += walls_hint(plain, settings) + device_notes(data, problem.site)
        doubts += _warned([*walls_warnings(settings, bands), *stalled_warnings(problem, learned)])

        # Give the error figures, and store.
        model = assemble(data, plain, problem.site, settings, learned, notes, doubts)
        model = model._replace(full_band=full_band)
        if tones:
            model = model._replace(lost_to_tones=np.interp(model.frequencies, *tones.residue))
        journal.finish(model)
    return model


def executor_for(
    workers: int | None, scheduler: str | None, worker_bytes: float
) -> AbstractContextManager[Executor | None]:
    if workers is None and scheduler is None:
        return nullcontext()
    try:
        from krr_tf.fitting.cluster import open_cluster
    except ImportError:
        raise KrrError(
            "--workers and --scheduler need Dask: install krr-tf with its `cluster` extra."
        ) from None
    return open_cluster(workers or 1, scheduler, worker_bytes)


def _warned(doubts: Sequence[str]) -> list[str]:
    for doubt in doubts:
        warnings.warn(doubt, KrrWarning, stacklevel=4)
    return list(doubts)
