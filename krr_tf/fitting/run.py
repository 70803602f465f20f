"""`fit`: the shell of files, workers and progress around learning and solving."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from krr_tf.errors import KrrWarning
from krr_tf.fitting import stages
from krr_tf.fitting.assembly import Learned, assemble, full_band_of, stalled_warnings
from krr_tf.fitting.budget import require_memory, size_of
from krr_tf.fitting.examples import plan_of
from krr_tf.fitting.journal import check_folder, open_journal
from krr_tf.fitting.problem import (
    Problem,
    identity_of,
    open_problem,
)
from krr_tf.fitting.request import Request, check_machines, request_of
from krr_tf.fitting.stages import Progress
from krr_tf.fitting.walls import check_walls, walls_hint, walls_warnings
from krr_tf.fitting.workers import open_runner
from krr_tf.measurements.calibration.correction import corrected
from krr_tf.measurements.calibration.record import changes_anything, uncalibrated
from krr_tf.measurements.calibration.search import revised
from krr_tf.measurements.checks.diagnosis import diagnose
from krr_tf.measurements.records import Data, ImpulseResponses
from krr_tf.measurements.tones import without_tones
from krr_tf.model.record import Model
from krr_tf.runtime import on_device, side_by_side
from krr_tf.settings import Settings, box_of, settle


class Options(NamedTuple):
    """Where a fit is stored, and where it runs."""

    folder: Path | None
    resume: bool
    overwrite: bool
    device: str
    workers: int | None = None
    scheduler: str | None = None


def fit(
    data: Data,
    *,
    kernel: str = "specular",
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
    `KrrWarning`s, and mistakes `KrrError`s.

    Learn a simulated room at 300 Hz, from 16 sources and 16 receivers. At other positions, the
    error is more than 15 dB below the sound:

    >>> import krr_tf
    >>> train, test = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> model = krr_tf.fit(train)
    >>> krr_tf.evaluate(model, test).pooled_nmse_db < -15
    True
    """
    settings = settle(kernel, objective, reg, steps, direct, alpha_update, bands, seed, calibrate)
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
    options = Options(folder, resume, overwrite, device, workers, scheduler)
    return run_fit(request, settings, framed, options, progress or (lambda *_: None))


def run_fit(
    request: Request, settings: Settings, framed: bool, options: Options, tell: Progress
) -> Model:
    """`fit`, once its options have been checked."""
    folder, resume, overwrite, device, workers, scheduler = options
    worker_bytes = require_memory(request, size_of(request, framed), settings, workers, scheduler)
    data, speed = request.data, request.sound_speed
    with ExitStack() as stack, ExitStack() as spectra, on_device("cpu" if scheduler else device):
        # Read and check.
        diagnosis, calibration = diagnose(data, speed), uncalibrated(data.sources, data.receivers)
        data = without_tones(data, tones := diagnosis.tones)

        @cache
        def opened() -> Problem:
            spectra.close()
            latency = diagnosis.latency if request.latency is None else request.latency
            alive, direct = diagnosis.measured, settings.direct
            hertz = request.frequencies
            recorded = diagnosis.recorded if framed and len(hertz) > 1 else None
            return spectra.enter_context(
                open_problem(data, hertz, alive, speed, latency, direct, calibration, recorded)
            )

        # A run is known by its data as given, since calibration's last bits may differ.
        journal = stack.enter_context(
            open_journal(folder, lambda: identity_of(opened(), settings), resume, overwrite)
        )
        if journal.model is not None:
            _warned(journal.model.warnings)
            return journal.model

        # Calibrate.
        if settings.calibrate == "auto":
            calibration = stages.find_calibration(data, diagnosis, speed, journal, tell)
            diagnosis = revised(diagnosis, data, calibration, speed)
            if changes_anything(calibration):
                data = corrected(data, calibration)
                opened.cache_clear()
        problem, doubts = opened(), _warned(diagnosis.warnings)
        plan = plan_of(problem, settings)

        # Learn, keep what the judge finds better, and solve.
        with open_runner(workers, scheduler, worker_bytes) as run:
            job = stages.Job(problem, settings, plan, device, journal, run, tell)
            room = stages.find_room(job)
            bands = stages.try_walls(job, stages.find_bands(job, room))
            with side_by_side(1) as each:  # the rest of the audio band, meanwhile
                whole = partial(full_band_of, request.data, data, problem, calibration)
                analysed = each(whole, [diagnosis.measured])
                early, notes = stages.find_tables(job, bands)
                (full_band,) = analysed
            solutions = stages.solve(job, bands, early)
        learned = Learned(calibration, stages.axes_of(room), bands, early, plan.nodes, solutions)
        notes = [*data.notes, *diagnosis.notes, *request.notes, *notes]
        notes += walls_hint(problem, settings)
        doubts += _warned([*walls_warnings(settings, bands), *stalled_warnings(problem, learned)])

        # Give the error figures, and store.
        model = assemble(data, problem, settings, learned, notes, doubts)
        model = model._replace(full_band=full_band)
        if tones:
            model = model._replace(lost_to_tones=np.interp(model.frequencies, *tones.residue))
        journal.finish(model)
    return model


def _warned(doubts: Sequence[str]) -> list[str]:
    for doubt in doubts:
        warnings.warn(doubt, KrrWarning, stacklevel=4)
    return list(doubts)
