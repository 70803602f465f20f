"""At which frequencies the judge tries an estimator: those that its learning did not see."""

from bisect import bisect_left, bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import shape_of
from krr_tf.acoustics.subsets import evenly
from krr_tf.fitting.estimator import Bins
from krr_tf.fitting.examples import Plan, Selection, patch_of
from krr_tf.fitting.judge import Trial
from krr_tf.fitting.problem import Problem, Site, reverberant
from krr_tf.measurements.frames import Subband
from krr_tf.solvers.dense import fits_densely

_VALUES = 2400  # in a band's trials together, which give a mean square to 2%
_MOST = 6  # trials of a band


class Trials(NamedTuple):
    site: Site  # a large set gives way to its central patch
    within: tuple[Trial, ...]  # in the band, for its error figures
    seen: bool  # whether learning saw all of those
    unseen: tuple[Trial, ...] | None  # beside it, if it did


def band_trials(problem: Problem, plan: Plan, band: int, seen: np.ndarray) -> Trials:
    """For a band whose kernel was learned at the frequencies numbered `seen`."""
    site, chosen = judged_part(problem.site, problem.frequencies[plan.bands[band][-1]])
    everywhere, own = intervals(problem, plan), [plan.band_of(x) == band for x in plan.subbands]
    within = [bins for bins, inside in zip(everywhere, own, strict=True) if inside]
    size = np.prod(shape_of(site.layout)) * np.mean([len(x) for x in within])
    count = int(np.clip(np.ceil(_VALUES / size), 1, _MOST))

    def trials(some: list[np.ndarray]) -> tuple[Trial, ...]:
        return tuple(trial_at(problem, plan, bins, chosen) for bins in some)

    def spread(some: list[np.ndarray]) -> list[np.ndarray]:
        return [some[i] for i in evenly(np.arange(len(some)), count)]

    if fresh := [x for x in (np.setdiff1d(bins, seen) for bins in within) if len(x)]:
        return Trials(site, trials(spread(fresh)), False, None)
    outside = [bins for bins, inside in zip(everywhere, own, strict=True) if not inside]
    middle = problem.frequencies[plan.bands[band]].mean()
    outside.sort(key=lambda bins: abs(problem.frequencies[bins].mean() - middle))
    return Trials(site, trials(spread(within)), True, trials(outside[:count]) or None)


def intervals(problem: Problem, plan: Plan) -> list[np.ndarray]:
    """For each subband, the indices of those asked for, from its centre to before the next."""
    centres = [*(subband.centre for subband in plan.subbands), len(problem.frequencies)]
    return [np.arange(*ends, problem.padding) for ends in pairwise(centres)]


def trial_at(problem: Problem, plan: Plan, bins: np.ndarray, chosen: Selection = ()) -> Trial:
    """At the frequencies numbered `bins`, which lie in one interval, on the pairs `chosen`.

    The subbands beyond its own two have under 1% of it, and are left out.
    """
    centres = [subband.centre for subband in plan.subbands]
    subbands = plan.subbands[
        bisect_right(centres, bins[0]) - 1 : bisect_left(centres, bins[-1]) + 1
    ]
    parts = tuple(bins_of(problem, x, chosen) for x in subbands)
    return Trial(float(problem.frequencies[bins].mean()), bins, parts)


def bins_of(problem: Problem, subband: Subband, chosen: Selection = ()) -> Bins:
    values = reverberant(problem, subband.bins)[:, *chosen]
    return Bins(subband, float(problem.frequencies[subband.centre]), values)


def judged_part(site: Site, top: float) -> tuple[Site, Selection]:
    """All of a small set, and a patch of a large one, for frequencies up to `top`."""
    if site.pairs is not None or fits_densely(*map(len, site.grid)):
        return site, ()
    return patch_of(site, [], top)
