"""Learning and solving as tasks: which are still to do, where they run, and their progress."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from krr_tf import machine
from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.fitting.bands import judged
from krr_tf.fitting.budget import Size, solves_that_fit
from krr_tf.fitting.early import early_plan, find_early
from krr_tf.fitting.estimator import Bins, Estimator, estimator_of
from krr_tf.fitting.examples import Plan, band_frequencies, examples_at, room_frequencies
from krr_tf.fitting.journal import Journal
from krr_tf.fitting.learning import Room, Step, learn_band, learn_grouped, learn_room
from krr_tf.fitting.logs import ROOM, band_name
from krr_tf.fitting.problem import Problem
from krr_tf.fitting.solving import mean_power, solve_node
from krr_tf.fitting.tasks import Runner, Send, Task
from krr_tf.fitting.trials import Trials, band_trials, bins_of, intervals, judged_part, trial_at
from krr_tf.fitting.walls import modal_frequencies, with_walls
from krr_tf.fitting.workers import run_here, run_in_threads
from krr_tf.kernels.catalog import specular_of
from krr_tf.measurements.calibration.record import Calibration
from krr_tf.measurements.calibration.search import find_flaws
from krr_tf.measurements.checks.diagnosis import Diagnosis
from krr_tf.measurements.records import Data
from krr_tf.memory import exhaustion_explained
from krr_tf.model.record import Band, Early, Solution
from krr_tf.posterior.probes import draw_probes
from krr_tf.runtime import MOST_THREADS
from krr_tf.settings import Settings
from krr_tf.solvers.dense import fits_densely
from krr_tf.training.objectives import Examples

Progress = Callable[[str, float, int], None]
_MOST_PROBED = 200, 18  # frequencies, or nodes of frames, at which the variance is computed
_STEPS_AHEAD = 15


class Job(NamedTuple):
    """What every stage is given."""

    problem: Problem
    settings: Settings
    plan: Plan
    device: str
    journal: Journal
    run: Runner
    tell: Progress


def find_calibration(
    data: Data, diagnosis: Diagnosis, sound_speed: float, journal: Journal, tell: Progress
) -> Calibration:
    if (calibration := journal.get("calibration", 0)) is None:
        tell("Calibrating", 0, 1)
        calibration = find_flaws(data, diagnosis, sound_speed)
        journal.put("calibration", 0, calibration)
        tell("Calibrating", 1, 1)
    return calibration


def find_room(job: Job) -> Room | None:
    """The room's axes and patterns, if the kernel has any."""
    problem, settings, plan, device, journal, run, tell = job
    stage = "Finding the room's axes"
    if "specular" not in settings.parts or not any(plan.learned):
        return None
    if (room := journal.get("room", 0)) is not None:
        return room

    def listen(index: int, step: Step) -> None:
        journal.logs.write_step(ROOM, step, "likelihood")
        tell(stage, _share_done(step, None), 1)

    tell(stage, 0, 1)
    examples = examples_at(problem, settings, plan, room_frequencies(problem, settings, plan))
    ((_, room),) = run([(0, partial(learn_room, problem.site, examples, settings, device))], listen)
    journal.logs.end(ROOM)
    journal.put("room", 0, room)
    tell(stage, 1, 1)
    return room


def axes_of(room: Room | None) -> np.ndarray | None:
    specular = specular_of(room.kernel) if room and room.axes_shown else None
    return None if specular is None else specular.axes


def find_bands(job: Job, room: Room | None) -> tuple[Band, ...]:
    """Learn each band's kernel, and put it before the judge."""
    problem, settings, plan, device, journal, run, tell = job
    site, members = problem.site, plan.bands
    bands, running = journal.get_all("band", len(members)), dict[int, float]()

    def report() -> None:
        tell("Learning kernels", len(bands) + sum(running.values()), len(members))

    def listen(index: int, step: Step) -> None:
        name = band_name(problem.frequencies[members[index]])
        journal.logs.write_step(name, step, settings.objective)
        running[index] = _share_done(step, settings.steps)
        report()

    def task(index: int) -> Task:
        top = wavenumber_of(problem.frequencies[members[index][-1]], site.sound_speed)
        trials, examples = _evidence(job, index)
        judge = partial(judged, trials, settings, device, plan.grouped)
        learn = partial(learn_band, site, examples, top, room, settings, device)
        if not plan.learned[index]:
            learn = partial(learn_grouped, plan.grouped, examples, settings, device)
        return index, partial(_then, learn, partial(judge, examples=examples))

    run = _side_by_side(job, len(members) // 2)
    report()
    waiting = [i for i in range(len(members)) if i not in bands]
    for index, band in run(map(task, waiting), listen):
        if plan.learned[index]:
            journal.logs.write_weights(problem.frequencies[members[index]], band)
        journal.logs.end(band_name(problem.frequencies[members[index]]))
        journal.put("band", index, band)
        bands[index] = band
        running.pop(index, None)
        report()
    return tuple(bands[i] for i in range(len(members)))


def _evidence(job: Job, band: int) -> tuple[Trials, Examples]:
    """What a band is judged on, and what it learns from."""
    problem, settings, plan, *_ = job
    seen = band_frequencies(problem, settings, plan.bands[band])
    trials = band_trials(problem, plan, settings.direct, band, seen)
    return trials, examples_at(problem, settings, plan, seen)


def try_walls(job: Job, bands: tuple[Band, ...]) -> tuple[Band, ...]:
    """The `bands`, with the box of `--walls` where that is better."""
    problem, settings, plan, device, journal, run, tell = job
    if settings.walls is None:
        return bands
    if (found := journal.get("walls", 0)) is None:
        tell("Trying the walls", 0, 1)
        modal = examples_at(problem, settings, plan, modal_frequencies(problem, settings))
        each = [(band, *_evidence(job, index)) for index, band in enumerate(bands)]
        task = partial(_without_news, partial(with_walls, modal, each, settings, device))
        ((_, found),) = run([(0, task)], lambda index, news: None)
        journal.put("walls", 0, found)
        tell("Trying the walls", 1, 1)
    return found


def _then(learn: Callable[[Send], Band], judge: Callable[[Band], Band], send: Send) -> Band:
    return judge(learn(send))


def _share_done(step: Step, steps: int | None) -> float:
    """Until a kernel has converged, the steps that it still needs are a guess."""
    seen = step.number + 1
    return seen / (seen + _STEPS_AHEAD if steps is None else steps + 2)


def _estimators(job: Job, bands: tuple[Band, ...]) -> list[Estimator]:
    """One for each node."""
    own = [estimator_of(job.problem.site, job.settings.direct, x, job.device) for x in bands]
    return [own[job.plan.band_of(node)] for node in job.plan.nodes]


def _bins(job: Job, number: int) -> Bins:
    return bins_of(job.problem, job.settings.direct, job.plan.nodes[number])


def find_tables(job: Job, bands: tuple[Band, ...]) -> tuple[Early | None, list[str]]:
    """The early frames' tables that the judge keeps, and notes."""
    problem, settings, plan, _, journal, run, tell = job
    stage, nodes = "Learning the early frames", early_plan(problem, settings, plan, bands)
    if (stored := journal.get("early", 0)) is not None:
        return stored[0], list(stored[1:])
    if nodes is None or problem.timing is None:
        return None, []
    tell(stage, 0, 1)
    estimators, bins = _estimators(job, bands), intervals(problem, plan)
    examples = [(estimators[i], _bins(job, i)) for i in nodes.learned]
    site, chosen = judged_part(problem.site, problem.frequencies[-1])
    trials = [
        (
            estimators[i]._replace(site=site),
            trial_at(problem, plan, settings.direct, bins[i], chosen),
        )
        for i in nodes.tried
    ]
    duration = problem.padding * problem.timing.length / problem.timing.sample_rate
    task = partial(find_early, nodes, examples, trials, duration, settings.seed)
    ((_, (early, notes)),) = run([(0, partial(_without_news, task))], lambda index, news: None)
    journal.logs.write_early(early, duration / plan.nodes[-1].frames)
    journal.put("early", 0, (early, *notes))
    tell(stage, 1, 1)
    return early, notes


def solve(job: Job, bands: tuple[Band, ...], early: Early | None) -> tuple[Solution, ...]:
    problem, settings, plan, _, journal, run, tell = job
    nodes, count, frequencies = plan.nodes, len(plan.nodes), sum(map(len, plan.bands))
    probes, estimators = draw_probes(problem.site.grid, settings.seed), _estimators(job, bands)
    solutions, first = journal.get_all("frequency", count), early.first if early else count
    # The variance is interpolated, but not across a change of estimator.
    kinds = [
        (plan.band_of(node), type(estimators[i].kernel), i >= first) for i, node in enumerate(nodes)
    ]
    edges = {i + x for i in range(count - 1) for x in (0, 1) if kinds[i][1:] != kinds[i + 1][1:]}
    stride = -(-count // _MOST_PROBED[count < frequencies])
    probed = {count - 1, *edges, *range(0, count, stride)}

    def task(index: int) -> Task:
        node, bins = nodes[index], _bins(job, index)
        whole = problem.values(node.bins) if settings.direct == "free-field" else bins.values
        power = mean_power(node, whole)
        estimator = estimators[index]._replace(early=early if index >= first else None)
        own = probes if index in probed else None
        return index, partial(
            _without_news, partial(solve_node, estimator, kinds[index][0], bins, power, own)
        )

    def report() -> None:
        tell("Solving frequencies", len(solutions) * frequencies / count, frequencies)

    run = _side_by_side(job, count // 8)
    report()
    waiting = [index for index in range(count) if index not in solutions]
    for index, solution in run(map(task, waiting), lambda index, news: None):
        journal.put("frequency", index, solution)
        solutions[index] = solution
        report()
    return tuple(solutions[index] for index in range(count))


def _without_news(task: Callable[[], Any], send: Send) -> Any:
    with exhaustion_explained():
        return task()


def _side_by_side(job: Job, most: int) -> Runner:
    """On this machine, small tasks are quicker with a core each than with all cores in turn."""
    problem, settings, plan, _, _, run, _ = job
    site, threads = problem.site, min(machine.cores(), most, MOST_THREADS)
    small = fits_densely(*map(len, site.grid)) or not any(plan.learned)
    if run is not run_here or threads < 2 or not small:
        return run
    wavenumbers = 2 * np.pi * problem.frequencies / site.sound_speed
    frames = max(node.frames for node in plan.nodes)
    size = Size(site.grid, wavenumbers, len(site.grid[0]) * len(site.grid[1]), frames)
    threads = min(threads, solves_that_fit(size, settings.parts))
    return partial(run_in_threads, threads) if threads > 1 else run
