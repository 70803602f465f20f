"""The small flaws of an array that lower its left-out error, and the devices that fit in no way."""

from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from typing import Any

import numpy as np

from krr_tf.calibration.fields import Fields, fields_of
from krr_tf.calibration.left_out import MARGIN, errors_of, lowers, margin_of, unexplained
from krr_tf.calibration.likelihood import mended, next_excess, waves_of, with_learned_powers
from krr_tf.calibration.patches import clusters_of, patches_of, stitched
from krr_tf.calibration.record import Flaws
from krr_tf.calibration.scoring import Estimate, first_guess, likeliest, step
from krr_tf.calibration.snapshots import Snapshots
from krr_tf.calibration.unknowns import USUAL, Unknowns, added, unknowns_of
from krr_tf.system import machine

_FEWEST = 5  # positions, for small flaws
_STEPS = 10  # at most, of Fisher scoring
_NOISY = 10.0  # times the noise of a typical device, from which one is suspect


def refined(flaws: Flaws, snapshots: Snapshots, kinds: Collection[str]) -> Flaws:
    """`flaws`, which the `snapshots` are rid of, and what those still have of these `kinds`."""
    clusters = clusters_of(snapshots.positions)
    by_cluster = [patches_of(snapshots.positions, cluster) for cluster in clusters]
    for cluster, patches in zip(clusters, by_cluster, strict=True):
        unknowns = unknowns_of(snapshots.take(cluster), kinds)
        sought = [kind for kind in kinds if kind in unknowns.kinds and len(cluster) >= _FEWEST]
        tables: list[np.ndarray] = []
        for patch in patches:
            fields = fields_of(snapshots.take(patch.members))
            idle = len(tables) > 1 and not any(table.any() for table in tables)
            tables.append(_table(fields, unknowns, sought, sum(map(len, by_cluster)), idle))
        table = stitched(patches, tables, len(snapshots.indices))
        flaws = added(flaws, unknowns, table, snapshots.indices)
    return flaws


def _table(
    fields: Fields, unknowns: Unknowns, kinds: list[str], tries: int, idle: bool
) -> np.ndarray:
    """The flaws [P, n] of one patch, with NaN for the devices that are set aside.

    The search starts again without those. In an array that is `idle`, with no flaw in its patches
    so far, flaws are sought only where a device stands out.
    """
    aside = np.zeros(len(fields.positions), bool)
    while True:
        learned, excess = with_learned_powers(fields.without(aside), waves_of(fields))
        sought = [] if idle and excess.max() ** 2 < _NOISY else kinds
        with ThreadPoolExecutor(min(machine.cores(), 2)) as pool:  # one for each half
            table, excess = _small_flaws(learned, unknowns, sought, excess, tries, pool.map)
        # A device that lacks part of the spectrum adds no noise: silence would predict it better.
        unlike = np.fmax(excess / _NOISY, unexplained(*mended(learned, unknowns, table)))
        # More than a quarter of the devices are no exceptions.
        worst = np.argsort(-unlike)[: len(aside) // 4 - aside.sum()]
        misfits = _misfits(learned, unknowns, table, worst[unlike[worst] > 1], tries)
        if not misfits.any():
            return np.where(aside, np.nan, table)
        aside |= misfits


def _misfits(
    fields: Fields, unknowns: Unknowns, table: np.ndarray, suspects: np.ndarray, tries: int
) -> np.ndarray:
    """The fewest [n] of the first `suspects` without which the rest predict each other better.

    Only the lower half of the frequencies tells: higher up, even a noisy position is missed.
    """
    out = np.zeros(len(fields.positions), bool)
    for suspect in suspects:
        out[suspect] = True
        rest, waves = mended(fields, unknowns, table)
        errors = (errors_of(x, waves) for x in (rest, rest.without(out)))
        before, after = (np.array_split(x, 2)[0] for x in errors)
        if lowers(before, after, tries * len(out), margin_of(fields)):
            return out
    return np.zeros_like(out)


def _small_flaws(
    fields: Fields,
    unknowns: Unknowns,
    kinds: list[str],
    excess: np.ndarray,
    tries: int,
    each: Callable[..., Iterator[Any]],
) -> tuple[np.ndarray, np.ndarray]:
    """The flaws [P, n] of those `kinds` that hold up, and the `excess` [n] of noise that remains.

    Flaws are learned on each half of the frequencies and judged on the other. Steps are taken for
    as long as they lower the error, so a flawless rig takes one. Then each kind must be needed.
    """
    start, halves = first_guess(unknowns, len(excess)), _halves(fields)
    if not kinds or not all(half.values.any() for half in halves):
        return start.flaws, excess

    def crossed(tables: Iterable[np.ndarray]) -> np.ndarray:
        errors = each(lambda half, x: errors_of(*mended(half, unknowns, x)), halves[::-1], tables)
        return np.concatenate(list(errors))

    estimates, parabolas = [start, start], []
    best = plain = crossed([start.flaws, start.flaws])
    for _ in range(_STEPS):
        steps = each(step, halves, repeat(unknowns), estimates, repeat(excess), repeat(kinds))
        stepped, near, whitened = zip(*steps, strict=True)
        errors, excess = crossed(x.flaws for x in stepped), next_excess(excess, *whitened)
        if not lowers(best, errors, tries):
            break
        best, estimates, parabolas = errors, list(stepped), list(near)
    if not parabolas:
        return start.flaws, excess

    # Every rig has gains and delays, so those need no margin. A response holds only over the
    # snapshots' band, so it cannot stand in for a gain.
    for kind in (sought := kinds):
        if kind != "gain" or "response" not in kinds:
            fewer = [other for other in kinds if other != kind]
            fits = zip(parabolas, estimates, strict=True)
            errors = crossed(likeliest(x, y.variances, fewer).flaws for x, y in fits)
            if not lowers(errors, best, margin=MARGIN * (kind not in USUAL)):
                kinds, best = fewer, errors
    if not lowers(plain, best, tries * len(sought), margin_of(fields)):
        return start.flaws, excess
    table, flaws, variances = np.mean(estimates, 0)
    both = Estimate(table * np.isin(unknowns.kinds, kinds)[:, None], flaws, variances)
    # The powers took up some of the flaws, so they are learned again without those.
    own = flaws * np.isin(unknowns.kinds, kinds)[:, None]
    fields = fields._replace(powers=with_learned_powers(*mended(fields, unknowns, own))[0].powers)
    return step(fields, unknowns, both, excess, kinds)[0].flaws, excess


def _halves(fields: Fields) -> list[Fields]:
    """Every other run of up to three frequencies, since neighbours share their sound's paths.

    Of one frequency alone, every other row.
    """
    ranks = np.unique(fields.frequencies, return_inverse=True)[1]
    ranks = ranks // np.clip(ranks.max() // 6, 1, 3) if ranks.any() else np.arange(len(ranks))
    return [fields.at(ranks % 2 == first) for first in (0, 1)]


def with_diffuse_delays(flaws: Flaws, snapshots: Snapshots) -> Flaws:
    """`flaws`, and the further delays that make the later sound most like a diffuse field.

    Where every position has a latency of its own, nothing else tells a slope of the delays from
    the direction of the sound. So there are no trends here, and no directions are learned.
    """
    unknowns, count = unknowns_of(snapshots, []), len(snapshots.indices)
    for cluster in clusters_of(snapshots.positions):
        patches, tables = patches_of(snapshots.positions, cluster), []
        for patch in patches:
            fields = fields_of(snapshots.take(patch.members))
            fields = fields._replace(values=fields.values * fields.late[:, None])
            estimate = start = first_guess(unknowns, len(patch.members))
            for _ in range(2 * _STEPS):
                near = step(fields, unknowns, estimate, np.ones(len(patch.members)), ["delay"])[1]
                near = near._replace(trends=0 * near.trends)
                estimate = likeliest(near, 1e3 * start.variances, ["delay"])
            tables.append(estimate.table)
        flaws = added(flaws, unknowns, stitched(patches, tables, count), snapshots.indices)
    return flaws
