"""Learning and solving as tasks: which are still to do, where they run, and their progress."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from krr_tf import machine
from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.acoustics.subsets import evenly
from krr_tf.fitting.budget import Size, solves_that_fit
from krr_tf.fitting.early import Example, learn_early, lesson_count, nodes_with_early
from krr_tf.fitting.examples import Plan, band_examples, room_examples
from krr_tf.fitting.journal import Journal
from krr_tf.fitting.learning import Room, Step, learn_band, learn_room
from krr_tf.fitting.logs import ROOM, band_name
from krr_tf.fitting.problem import Problem, reverberant
from krr_tf.fitting.solving import solve_node
from krr_tf.fitting.stationary import Shared
from krr_tf.fitting.tasks import Runner, Send, Task
from krr_tf.fitting.workers import run_here, run_in_threads
from krr_tf.kernels.reciprocity import tabulated
from krr_tf.measurements.calibration.record import Calibration
from krr_tf.measurements.calibration.search import find_flaws
from krr_tf.measurements.checks.diagnosis import Diagnosis
from krr_tf.measurements.frames import to_frames
from krr_tf.measurements.records import Data
from krr_tf.memory import exhaustion_explained
from krr_tf.model.record import Band, Early, Solution
from krr_tf.model.uncertainty import regional
from krr_tf.settings import Settings
from krr_tf.solvers.choice import fits_densely

Progress = Callable[[str, float, int], None]
_MOST_PROBED = 200  # frequencies, about, at which the expected error is computed
_STEPS_AHEAD = 15
_MOST_THREADS = 8  # beyond this they wait for the interpreter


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


def learn(job: Job) -> tuple[bool, tuple[Band, ...]]:
    problem, settings, plan, device, journal, run, tell = job
    site, members = problem.site, plan.bands
    room = None
    if "specular" in settings.parts and (room := journal.get("room", 0)) is None:
        room = _learn_room(job)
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
        examples = band_examples(problem, settings, members[index], plan.nodes)
        return index, partial(learn_band, site, examples, top, room, settings, device)

    run = _side_by_side(job, len(members) // 2)
    report()
    for index, band in run((task(i) for i in range(len(members)) if i not in bands), listen):
        journal.logs.write_weights(problem.frequencies[members[index]], band)
        journal.put("band", index, band)
        bands[index] = band
        running.pop(index, None)
        report()
    return bool(room and room.axes_shown), tuple(bands[i] for i in range(len(members)))


def _learn_room(job: Job) -> Room:
    problem, settings, plan, device, journal, run, tell = job
    stage = "Finding the room's axes"

    def listen(index: int, step: Step) -> None:
        journal.logs.write_step(ROOM, step, "likelihood")
        tell(stage, _share_done(step, None), 1)

    tell(stage, 0, 1)
    task = partial(
        learn_room, problem.site, room_examples(problem, settings, plan.nodes), settings, device
    )
    ((_, room),) = run([(0, task)], listen)
    journal.logs.end(ROOM)
    journal.put("room", 0, room)
    tell(stage, 1, 1)
    return room


def _share_done(step: Step, steps: int | None) -> float:
    """Until a kernel has converged, the steps that it still needs are a guess."""
    seen = step.number + 1
    return seen / (seen + _STEPS_AHEAD if steps is None else steps + 2)


def _shared(
    problem: Problem, settings: Settings, bands: tuple[Band, ...], device: str
) -> list[Shared]:
    return [
        Shared(
            problem.site,
            settings.direct,
            number,
            band,
            tabulated(band.kernel),
            device,
            settings.reg is None,
        )
        for number, band in enumerate(bands)
    ]


def find_early(job: Job, bands: tuple[Band, ...]) -> Early | None:
    problem, settings, plan, device, journal, run, tell = job
    site, nodes, suited = (
        problem.site,
        plan.nodes,
        nodes_with_early(problem, settings, plan.nodes, bands[-1].reg),
    )
    if not len(suited) or problem.timing is None:
        return None
    if (stored := journal.get("early", 0)) is not None:
        return stored[0]
    stage, shared, examples = (
        "Learning the early frames",
        _shared(problem, settings, bands, device),
        [],
    )
    tell(stage, 0, 1)
    for number in np.union1d(suited[0], evenly(suited, lesson_count(problem.pairs))):
        node = nodes[number]
        k = wavenumber_of(problem.frequencies[node.centre], site.sound_speed)
        frames = to_frames(node, reverberant(problem, settings.direct, node.bins))
        examples.append(Example(int(number), shared[plan.band_of(node)], k, frames))
    duration = problem.timing.length / problem.timing.sample_rate
    task = partial(learn_early, examples, duration, settings.seed)
    ((_, early),) = run([(0, partial(_without_news, task))], lambda index, news: None)
    journal.logs.write_early(early, duration / nodes[-1].frames)
    journal.put("early", 0, (early,))
    tell(stage, 1, 1)
    return early


def solve(job: Job, bands: tuple[Band, ...], early: Early | None) -> tuple[Solution, ...]:
    problem, settings, plan, device, journal, run, tell = job
    site, nodes, count = problem.site, plan.nodes, len(plan.nodes)
    probes, shared = (
        regional.draw_probes(site.grid, settings.seed),
        _shared(problem, settings, bands, device),
    )
    solutions, numbers = journal.get_all("frequency", count), [plan.band_of(x) for x in nodes]
    stride = -(
        -count // (_MOST_PROBED if count == len(problem.frequencies) else _MOST_PROBED // 16)
    )
    tested = _tested(numbers, problem.pairs, count < len(problem.frequencies))
    kernels = [number if len(bands[number].losses) > 1 else -1 for number in numbers]  # if learned

    def tasks() -> Iterator[Task]:
        for index, node in enumerate(nodes):
            if index in solutions:
                continue
            at_edge = index in (0, count - 1) or kernels[index - 1] != kernels[index + 1]
            raw = values = reverberant(problem, settings.direct, node.bins)
            raw = problem.values(node.bins) if settings.direct == "free-field" else raw
            task = partial(
                solve_node,
                shared[numbers[index]],
                node,
                float(problem.frequencies[node.centre]),
                values,
                float(node.window**2 @ np.nanmean(np.abs(raw) ** 2, (1, 2))),
                early if early and index >= early.first else None,
                probes if at_edge or index % stride == 0 or index in tested else None,
                index in tested,
            )
            yield index, partial(_without_news, task)

    def report() -> None:
        tell(
            "Solving frequencies",
            len(solutions) * len(problem.frequencies) / count,
            len(problem.frequencies),
        )

    run = _side_by_side(job, count // 8)
    report()
    for index, solution in run(tasks(), lambda index, news: None):
        journal.put("frequency", index, solution)
        solutions[index] = solution
        report()
    return tuple(solutions[index] for index in range(count))


def _tested(bands: list[int], pairs: int, framed: bool) -> set[int]:
    """The nodes at which positions are left out: some of each band, whose numbers these are."""
    most = (12 if framed else 24) * (2 if pairs <= 600 else 1)
    own = (np.flatnonzero(np.equal(bands, band)) for band in np.unique(bands))
    some = np.concatenate([evenly(x, -(-most * len(x) // len(bands))) for x in own])
    return set(evenly(some, 2 * most).tolist())


def _without_news(task: Callable[[], Any], send: Send) -> Any:
    with exhaustion_explained():
        return task()


def _side_by_side(job: Job, most: int) -> Runner:
    """On this machine, small tasks are quicker with a core each than with all cores in turn."""
    problem, settings, plan, _, _, run, _ = job
    site, threads = problem.site, min(machine.cores(), most, _MOST_THREADS)
    if run is not run_here or threads < 2 or not fits_densely(*map(len, site.grid)):
        return run
    wavenumbers = 2 * np.pi * problem.frequencies / site.sound_speed
    frames = max(node.frames for node in plan.nodes)
    size = Size(site.grid, wavenumbers, len(site.grid[0]) * len(site.grid[1]), frames)
    threads = min(threads, solves_that_fit(size, settings.parts))
    return partial(run_in_threads, threads) if threads > 1 else run
