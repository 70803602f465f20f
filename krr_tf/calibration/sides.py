"""The calibration of one array, that of the sources or that of the receivers.

Gross faults, such as a reversed wire or a late take, are beyond a local search. The direct pulses
and the coherence of neighbours propose them. Small flaws are then estimated by maximum likelihood.
"""

from copy import deepcopy
from typing import Any

import numpy as np

from krr_tf.acoustics.groups import repeats
from krr_tf.calibration.alignment import faults_from_coherence
from krr_tf.calibration.evidence import Evidence
from krr_tf.calibration.findings import GROSS_DELAY
from krr_tf.calibration.left_out import errors_in, lowers
from krr_tf.calibration.patches import LARGEST, are_dense, clusters_of, patches_of
from krr_tf.calibration.pulses import MANY_LATE, gross_faults, small_faults
from krr_tf.calibration.record import Calibration, Flaws, Role
from krr_tf.calibration.refinement import refined, with_diffuse_delays
from krr_tf.calibration.unknowns import PRIOR_STD, USUAL


def _share_a_field(flaws: Flaws, role: Role) -> bool:
    """Loudspeakers far apart do not: each has its own make, and faces its own way."""
    return role == "receiver" or are_dense(flaws.positions)


def without_gross_faults(evidence: Evidence, calibration: Calibration, role: Role) -> Calibration:
    """`calibration` with the polarities, delays and gains of `role` that no local search finds."""
    pulses, flaws = evidence.pulses, calibration.of(role)
    everywhere, located = np.arange(len(flaws.gain)), pulses and pulses.distances is not None

    def tried(
        indices: np.ndarray, polarity: Any = 1, gain: Any = 0, delay: Any = 0, proven: bool = False
    ) -> Flaws:
        """What the pulses have `proven` stays unless it raises the error. Else it must lower it."""
        if not len(faulty := indices[(polarity < 0) | (gain != 0) | (delay != 0)]):
            return flaws
        trial = deepcopy(flaws)
        trial.polarity[indices] *= polarity
        trial.gain[indices] += gain
        trial.delay[indices] += delay
        old, new = (calibration.with_flaws(role, x) for x in (flaws, trial))
        before, after = compared(evidence, role, old, new, faulty)
        better = not lowers(after, before) if proven else lowers(before, after, len(indices))
        return trial if better else flaws

    if pulses:
        polarity, delay = gross_faults(pulses, role, flaws.positions)
        flaws = tried(everywhere, polarity, delay=delay, proven=True)
    timed = located and flaws.delay.any()
    if snapshots := evidence.snapshots(calibration.with_flaws(role, flaws), role):
        for cluster in clusters_of(snapshots.positions):
            polarity, gain, delay = faults_from_coherence(snapshots.take(cluster))
            flaws = tried(snapshots.indices[cluster], polarity, delay=delay)
            if _share_a_field(flaws, role):
                flaws = tried(snapshots.indices[cluster], gain=gain)
    # Without distances, delays at many positions are known only up to a wave's slope across them.
    if not timed and np.mean(flaws.delay != 0) > MANY_LATE:
        snapshots = evidence.snapshots(calibration.with_flaws(role, flaws), role)
        flaws = with_diffuse_delays(flaws, snapshots) if snapshots else flaws
    if pulses and located and not are_dense(flaws.positions):
        gain, delay = small_faults(pulses, role)
        gain, delay = (gain - flaws.gain) * gain.any(), (delay - flaws.delay) * delay.any()
        flaws = tried(everywhere, gain=gain, delay=delay, proven=True)
    return calibration.with_flaws(role, flaws)


def without_small_flaws(evidence: Evidence, calibration: Calibration, role: Role) -> Calibration:
    """`calibration` with the remaining flaws of `role`, and the devices that it sets aside."""
    flaws = calibration.of(role)
    if _share_a_field(flaws, role) and (snapshots := evidence.snapshots(calibration, role)):
        flaws = refined(flaws, snapshots, PRIOR_STD if are_dense(flaws.positions) else USUAL)
    return relative_to_typical(evidence, calibration.with_flaws(role, flaws), role)


def compared(
    evidence: Evidence,
    role: Role,
    before: Calibration,
    after: Calibration,
    near: np.ndarray | None = None,
) -> np.ndarray:
    """The left-out errors [2, F, n] under both, in a few patches, with the positions `near`."""
    first, second = (evidence.snapshots(x, role) for x in (before, after))
    if not (first and second):
        return np.zeros((2, 0, LARGEST))
    places, own = first.positions, np.isin(first.indices, first.indices if near is None else near)
    patches = [x for cluster in clusters_of(places) for x in patches_of(places, cluster)]
    patches = [x for x in patches if own[x.members[x.core]].any()]
    patches = patches[:: 1 + len(patches) // 4]
    errors = errors_in(first, patches)
    same = np.array_equal(first.values, second.values) and np.array_equal(places, second.positions)
    return np.array([errors, errors if same else errors_in(second, patches)])


def relative_to_typical(evidence: Evidence, calibration: Calibration, role: Role) -> Calibration:
    """Less what all measured positions of `role` share, which cannot be told from the room."""
    flaws = calibration.of(role)
    kept = evidence.measured.any(1 if role == "source" else 0) & ~flaws.left_out

    def less_median(values: np.ndarray) -> np.ndarray:
        return ((values - np.median(values[kept], 0)).T * kept).T

    def less_trimmed_mean(values: np.ndarray, limit: float) -> np.ndarray:
        """Of those within `limit` of the median, if most are, and most differ from it.

        With two kinds of channel, the median would leave one of them the whole difference.
        """
        values = less_median(values)
        usual = kept & (np.abs(values) < limit)
        most = min(usual.sum(), np.count_nonzero(values) + 1) > kept.sum() / 2
        return values - kept * (values[usual].mean() if most else 0)

    majority = -1 if flaws.polarity[kept].sum() < 0 else 1
    flaws = flaws._replace(
        polarity=np.where(kept, majority * flaws.polarity, 1),
        gain=less_median(flaws.gain),
        response=less_median(flaws.response.real) + 1j * less_median(flaws.response.imag),
        delay=less_trimmed_mean(flaws.delay, GROSS_DELAY),
        stretch=less_trimmed_mean(flaws.stretch, np.inf),
        offset=_mean_over_repeats(flaws.offset, kept, repeats(flaws.positions)),
    )
    return calibration.with_flaws(role, flaws)


def _mean_over_repeats(offset: np.ndarray, kept: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The mean `offset` [n, 3] of the `kept` [n] in each of the `groups` [n]: repeats stay so."""
    total = np.zeros_like(offset)
    np.add.at(total, groups[kept], offset[kept])
    return total[groups] / np.bincount(groups, kept)[groups, None].clip(1)
