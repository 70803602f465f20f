"""Learning and solving as tasks: which are still to do, where they run, and their progress."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.fitting import early, solving
from krr_tf.fitting.bands import judged
from krr_tf.fitting.devices import with_patterns
from krr_tf.fitting.estimator import Estimator
from krr_tf.fitting.examples import Plan, band_frequencies, examples_at, patch_of, room_frequencies
from krr_tf.fitting.journal import Journal
from krr_tf.fitting.learning import Room, Step, learn_band, learn_grouped, learn_room
from krr_tf.fitting.logs import ROOM, band_name
from krr_tf.fitting.problem import Problem
from krr_tf.fitting.trials import Trials, band_trials, bins_of, intervals, judged_part, trial_at
from krr_tf.fitting.walls import modal_frequencies, with_walls
from krr_tf.fitting.workers import Executor, Send, run_in_threads
from krr_tf.model.record import Band, Early, Solution
from krr_tf.posterior.probes import draw_probes
from krr_tf.runtime import run_on, slices
from krr_tf.settings import Settings
from krr_tf.training.loudspeaker import learn_pattern
from krr_tf.training.objectives import Examples

Progress = Callable[[str, float, int], None]
_MOST_PROBED = 200, 18  # frequencies, or subbands of frames, at which the variance is computed
_BATCH = 2**22, 16  # values and subbands in a task, at most; it is stored when it has finished
_STEPS_AHEAD = 15


class Job(NamedTuple):
    """What every stage is given."""

    problem: Problem
    settings: Settings
    plan: Plan
    device: str
    journal: Journal
    cluster: Executor | None
    threads: int  # of this process, if there is no cluster
    tell: Progress


def stage(
    job: Job,
    title: str,
    kind: str | None,
    task: Callable[[int], Callable[..., Any]],
    sizes: Sequence[float] = (1,),
    names: Sequence[str] | None = None,
) -> list[Any]:
    """The results of one `task` for each of `sizes`, by which the progress is told.

    Each is stored as of this `kind`, and not made again. With the `names` of their logs, tasks
    train, and take a function that watches their steps.
    """
    results = {i: x for i in range(len(sizes)) if (x := job.journal.get(kind, i)) is not None}
    done = np.isin(range(len(sizes)), list(results)).astype(float)

    def report(index: int | slice, share: Any) -> None:
        done[index] = share
        job.tell(
            title, float(done @ sizes) if done.min() < 1 else round(sum(sizes)), round(sum(sizes))
        )

    def listen(index: int, step: Step) -> None:
        assert names
        job.journal.logs.write_step(
            names[index], step, "likelihood" if kind == "room" else job.settings.objective
        )
        # Until a kernel has converged, the steps that it still needs are a guess.
        seen, steps = step.number + 1, None if kind == "room" else job.settings.steps
        report(index, seen / (seen + _STEPS_AHEAD if steps is None else steps + 2))

    waiting = [i for i in range(len(sizes)) if i not in results]
    tasks = ((i, partial(_run, job.device, task(i), names is not None)) for i in waiting)
    run = job.cluster or partial(run_in_threads, max(min(job.threads, len(waiting)), 1))
    report(slice(0), 0)
    for index, result in run(tasks, listen):
        if names:
            job.journal.logs.end(names[index], result)
        job.journal.put(kind, index, result)
        results[index] = result
        report(index, 1)
    return [results[i] for i in range(len(sizes))]


def _run(device: str, task: Callable[..., Any], watched: bool, send: Send) -> Any:
    return run_on(device, task, *[send] * watched)


def with_loudspeaker(job: Job) -> Problem:
    """The problem, with the pattern of a loudspeaker that was turned."""
    problem, settings, plan, *_ = job
    if problem.site.polars.sources is None:
        return problem

    def task(index: int) -> Callable[..., Any]:
        seen = band_frequencies(problem, settings, plan.bands[index])
        site, _ = patch_of(problem.site, settings.parts, problem.frequencies[seen[-1]])
        assert site.polars.sources
        return partial(
            learn_pattern, site.polars.sources, examples_at(problem, settings, plan, seen)
        )

    found = stage(job, "Learning the loudspeaker", "loudspeaker", task, [1] * len(plan.bands))
    return problem._replace(site=with_patterns(problem.site, found))


def find_room(job: Job) -> Room | None:
    """The room's axes and patterns, if the kernel has any."""
    problem, settings, plan, *_ = job
    if "specular" not in settings.parts or not any(plan.learned):
        return None

    def task(_: int) -> Callable[..., Room]:
        examples = examples_at(problem, settings, plan, room_frequencies(problem, settings, plan))
        return partial(learn_room, problem.site, examples, settings)

    return stage(job, "Finding the room's axes", "room", task, names=[ROOM])[0]


def find_bands(job: Job, room: Room | None) -> tuple[Band, ...]:
    """Learn each band's kernel, and put it before the judge."""
    problem, settings, plan, *_ = job

    def task(index: int) -> Callable[..., Band]:
        top = wavenumber_of(problem.frequencies[plan.bands[index][-1]], problem.site.sound_speed)
        trials, examples = _evidence(job, index)
        learn = partial(learn_band, problem.site, examples, top, room, settings)
        if not plan.learned[index]:
            learn = partial(learn_grouped, plan.grouped, examples, settings)
        return partial(_then, learn, partial(judged, trials, settings, plan.grouped, examples))

    names = [band_name(problem.frequencies[x]) for x in plan.bands]
    bands = stage(job, "Learning kernels", "band", task, [1] * len(names), names)

    def walls(_: int) -> Callable[..., tuple[Band, ...]]:
        modal = examples_at(problem, settings, plan, modal_frequencies(problem, settings))
        each = [(band, *_evidence(job, index)) for index, band in enumerate(bands)]
        return partial(with_walls, modal, each, settings)

    return stage(job, "Trying the walls", "walls", walls)[0] if settings.walls else tuple(bands)


def _evidence(job: Job, band: int) -> tuple[Trials, Examples]:
    """What a band is judged on, and what it learns from."""
    problem, settings, plan, *_ = job
    seen = band_frequencies(problem, settings, plan.bands[band])
    return band_trials(problem, plan, band, seen), examples_at(problem, settings, plan, seen)


def _then(learn: Callable[[Send], Band], judge: Callable[[Band], Band], send: Send) -> Band:
    return judge(learn(send))


def find_patterns(job: Job, bands: tuple[Band, ...]) -> tuple[Early | None, list[str]]:
    """The early frames' patterns that the judge keeps, and notes."""
    problem, settings, plan, *_ = job
    if (chosen := early.early_plan(problem, settings, plan, bands)) is None:
        return None, []
    estimators = [Estimator(problem.site, bands[plan.band_of(x)]) for x in plan.subbands]
    duration, bins = 1 / (problem.frequencies[1] - problem.frequencies[0]), intervals(problem, plan)

    def learn(_: int) -> Callable[..., Early | None]:
        examples = [(estimators[i], bins_of(problem, plan.subbands[i])) for i in chosen.learned]
        return partial(early.learn_early, chosen, examples, duration, settings.seed)

    def judge(index: int) -> Callable[..., early.Tried]:
        (site, some), i = judged_part(problem.site, problem.frequencies[-1]), chosen.tried[index]
        estimator = estimators[i]._replace(site=site, early=every)
        return partial(early.tried, estimator, trial_at(problem, plan, bins[i], some))

    (every,) = stage(job, "Learning the early frames", "patterns", learn)
    if every is None:
        return None, [early.UNFINISHED]
    tried = stage(job, "Judging the early frames", None, judge, [1] * len(chosen.tried))
    kept = early.kept_of(every, chosen, tried)
    job.journal.logs.write_early(kept, duration / (count := plan.subbands[-1].frames), count)
    return kept, []


def solve(job: Job, bands: tuple[Band, ...], patterns: Early | None) -> tuple[Solution, ...]:
    problem, settings, plan, *_ = job
    subbands, count, frequencies = plan.subbands, len(plan.subbands), sum(map(len, plan.bands))
    probes, first = (
        draw_probes(problem.site.grid, settings.seed, polars=problem.site.polars),
        patterns.first if patterns else count,
    )
    # The variance is interpolated, but not across a change of estimator.
    numbers = list(map(plan.band_of, subbands))
    kinds = [(type(bands[band].kernel), i >= first) for i, band in enumerate(numbers)]
    edges = {i + x for i in range(count - 1) for x in (0, 1) if kinds[i] != kinds[i + 1]}
    probed = {count - 1, *edges, *range(0, count, -(-count // _MOST_PROBED[count < frequencies]))}

    def key(i: int) -> tuple[int, bool, bool]:
        return numbers[i], i >= first, i in probed

    most = min(_BATCH[0] / problem.pairs / max(x.frames for x in subbands), _BATCH[1])
    alike = (list(own) for _, own in groupby(sorted(range(count), key=key), key))
    batches = [own[some] for own in alike for some in slices(len(own), most)]

    def task(index: int) -> Callable[..., tuple[Solution, ...]]:
        (band, patterned, varied), own = (
            key(batches[index][0]),
            [subbands[i] for i in batches[index]],
        )
        bins = [bins_of(problem, x) for x in own]
        free = settings.direct == "free-field"
        estimator = Estimator(problem.site, bands[band], patterns if patterned else None)
        totals = [solving.mean_power(x, problem.values(x.bins)) if free else None for x in own]
        return partial(solving.solve, estimator, band, bins, totals, probes if varied else None)

    sizes = [len(x) * frequencies / count for x in batches]
    found = [x for own in stage(job, "Solving frequencies", "subbands", task, sizes) for x in own]
    return tuple(found[i] for i in np.concatenate(batches).argsort())
