"""`fit`: the shell of files, workers and progress around learning and solving."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from numpy.typing import ArrayLike

from krr_tf.errors import KrrWarning
from krr_tf.fitting.assembly import assemble, stalled_warnings, with_full_band
from krr_tf.fitting.budget import require_memory, size_of
from krr_tf.fitting.examples import plan_of
from krr_tf.fitting.journal import began_in_format_1, check_folder, open_journal
from krr_tf.fitting.problem import (
    Problem,
    identity_of,
    open_problem,
)
from krr_tf.fitting.request import Request, check_machines, request_of
from krr_tf.fitting.stages import Job, Progress, find_calibration, find_early, learn, solve
from krr_tf.fitting.workers import open_runner
from krr_tf.measurements.calibration.record import changes_anything, uncalibrated
from krr_tf.measurements.calibration.search import revised
from krr_tf.measurements.checks.diagnosis import diagnose
from krr_tf.measurements.records import Data, ImpulseResponses
from krr_tf.model.record import Model
from krr_tf.settings import Settings, settle


class Venue(NamedTuple):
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
) -> Model:
    """Learn a kernel from `data` and solve each frequency with it.

    The arguments are the options of `krr-tf fit`; `latency` is in samples and `duration` in
    seconds. With `out`, results are stored in that folder as they come, with TensorBoard logs,
    and `resume` continues from them. `progress` is called with a stage, the work done, and
    the stage's total. Doubts about the data are `KrrWarning`s, and mistakes `KrrError`s.

    Learn a simulated room at 300 Hz, from 16 sources and 16 receivers. At other positions, the
    error is more than 15 dB below the sound:

    >>> import krr_tf
    >>> train, test = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> model = krr_tf.fit(train)
    >>> krr_tf.evaluate(model, test).pooled_nmse_db < -15
    True
    """
    settings = settle(kernel, objective, reg, steps, direct, alpha_update, bands, seed, calibrate)
    check_machines(device, workers, scheduler)
    folder = None if out is None else Path(out)
    check_folder(folder, resume, overwrite)
    framed = frequencies is None and isinstance(data, ImpulseResponses)
    framed &= direct != "free-field" or settings.reg is None  # the paper's estimator stays exact
    if resume and folder and began_in_format_1(folder):
        settings, framed = settings._replace(calibrate="off"), False
    request = request_of(
        data, frequencies, max_frequency, sound_speed, temperature, latency, duration
    )
    venue = Venue(folder, resume, overwrite, device, workers, scheduler)
    return run_fit(request, settings, framed, venue, progress or (lambda *_: None))


def run_fit(
    request: Request, settings: Settings, framed: bool, venue: Venue, tell: Progress
) -> Model:
    """`fit`, once its options have been checked."""
    folder, resume, overwrite, device, workers, scheduler = venue
    worker_bytes = require_memory(request, size_of(request, framed), settings, workers, scheduler)

    data, speed, direct = request.data, request.sound_speed, settings.direct
    diagnosis, calibration = diagnose(data, speed), uncalibrated(data.sources, data.receivers)
    with ExitStack() as stack, ExitStack() as spectra:

        @cache
        def opened() -> Problem:
            spectra.close()
            delay = diagnosis.latency if request.latency is None else request.latency
            problem = open_problem(
                data, request.frequencies, diagnosis.measured, speed, delay, direct, calibration
            )
            return spectra.enter_context(problem)

        # A run is known by its data as given, since calibration's last bits may differ.
        journal = stack.enter_context(
            open_journal(folder, lambda: identity_of(opened(), settings), resume, overwrite)
        )
        if journal.model is not None:
            _warned(journal.model.warnings)
            return journal.model
        if settings.calibrate == "auto":
            calibration = find_calibration(data, diagnosis, speed, journal, tell)
            diagnosis = revised(diagnosis, data, calibration, speed)
            if changes_anything(calibration):
                opened.cache_clear()
        problem = opened()
        notes, doubts = [*data.notes, *diagnosis.notes, *request.notes], _warned(diagnosis.warnings)
        plan = plan_of(problem, settings, framed)
        with open_runner(workers, scheduler, worker_bytes) as run:
            job = Job(problem, settings, plan, device, journal, run, tell)
            axes_shown, learned = learn(job)
            early = find_early(job, learned)
            solutions = solve(job, learned, early)
        doubts += _warned(
            stalled_warnings(problem.frequencies[[x.centre for x in plan.nodes]], solutions)
        )
        model = assemble(
            data,
            problem,
            settings,
            calibration,
            axes_shown,
            learned,
            plan.nodes,
            early,
            solutions,
            notes,
            doubts,
        )
        model = with_full_band(model, data, diagnosis.measured)
        journal.finish(model)
    return model


def _warned(doubts: Sequence[str]) -> list[str]:
    for doubt in doubts:
        warnings.warn(doubt, KrrWarning, stacklevel=4)
    return list(doubts)
