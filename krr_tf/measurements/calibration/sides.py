"""The calibration of one array, that of the sources or that of the receivers.

Gross faults, such as a reversed wire or a late take, are beyond a local search. They are read from
the direct pulses and from the coherence of neighbours. Small flaws are then estimated by maximum
likelihood. The measure throughout is the leave-one-out error: that at a position which the rest of
its array predicts.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.measurements.calibration.alignment import Faults, faults_from_coherence, without
from krr_tf.measurements.calibration.correction import corrected
from krr_tf.measurements.calibration.findings import GROSS_DELAY
from krr_tf.measurements.calibration.pulses import (
    MANY_LATE,
    Pulses,
    gross_faults,
    small_faults,
    timing_scatter,
)
from krr_tf.measurements.calibration.record import Calibration, Errors, Flaws, Role, factors
from krr_tf.measurements.calibration.refinement import (
    MARGIN,
    diffuse_delays,
    error_db,
    mean_errors_db,
    refine,
)
from krr_tf.measurements.calibration.snapshots import (
    Snapshots,
    Span,
    highest_frequency,
    take_snapshots,
)
from krr_tf.measurements.calibration.unknowns import PRIOR_STD, added
from krr_tf.measurements.checks.channels import repeats
from krr_tf.measurements.records import Data

# Hz, the limit of positions 25 cm apart. Below it, 5 mm turn the phase by less than 4 degrees.
_SPARSE_LIMIT = 700.0
# The rest are empirical.
_GROSS_MARGIN = 0.5  # dB, by which a fault that only the coherence shows must lower the error
_TIMING_RATIO, _TIMING_SLACK = 1.5, 20e-6  # factor and s, by which the pulses may scatter more
_DIRECT_RATIO, _DIRECT_SLACK = 1.1, 1e-4  # likewise for the relative error of the direct path


class Evidence(NamedTuple):
    """What a calibration goes by, for L sources and M receivers."""

    data: Data
    measured: np.ndarray  # [L, M], bool
    sound_speed: float  # m/s
    span: Span
    pulses: Pulses | None  # None for transfer functions


class _Candidate(NamedTuple):
    """A guess at an array's flaws, and the sound field over the array once they are taken out."""

    flaws: Flaws
    snapshots: Snapshots | None  # None if the positions are too few to predict each other


class _Array(NamedTuple):
    """The array of `role`. The other one keeps the flaws that `calibration` holds."""

    evidence: Evidence
    calibration: Calibration
    role: Role

    def candidate(self, flaws: Flaws) -> _Candidate:
        data, measured, speed, span, _ = self.evidence
        both = self.calibration.with_flaws(self.role, flaws)
        kept = measured & ~both.sources.left_out[:, None] & ~both.receivers.left_out
        return _Candidate(
            flaws, take_snapshots(corrected(data, both), self.role, kept, speed, span)
        )


def calibrate_array(
    evidence: Evidence, calibration: Calibration, role: Role
) -> tuple[Flaws, Errors]:
    """The flaws of the array of `role`, and its leave-one-out errors with and without them.

    The data is taken as corrected by what `calibration` holds so far.
    """
    array, pulses = _Array(evidence, calibration, role), evidence.pulses
    initial = array.candidate(calibration.of(role))
    current = _without_gross_faults(array, initial)
    gross = Faults(current.flaws.polarity, current.flaws.gain, current.flaws.delay)

    positions = initial.flaws.positions
    if len(positions) >= 3 and highest_frequency(positions, evidence.sound_speed) >= _SPARSE_LIMIT:
        kinds = list(PRIOR_STD)
    elif pulses and pulses.distances is not None:
        kinds, further = [], _beyond(small_faults(pulses, role), current.flaws)
        current = _corrected_unless_worse(array, current, further)
    else:
        kinds = ["delay", "gain"]
    flaws = _with_small_flaws(array, current, gross, kinds)
    flaws = _relative_to_typical(flaws, evidence.measured.sum(1 if role == "source" else 0) > 0)

    if not initial.snapshots:
        return flaws, Errors()
    final = initial.snapshots
    changed = not all(map(np.array_equal, flaws, initial.flaws))
    if changed and (mended := array.candidate(flaws).snapshots):
        final = mended._replace(positions=flaws.located[mended.indices])
    faulty = (gross.found | flaws.left_out)[initial.snapshots.indices]
    return flaws, _compare(initial.snapshots, final, faulty)


def _without_gross_faults(array: _Array, current: _Candidate) -> _Candidate:
    """`current` with the polarities, gains and delays that are too large for a local search."""
    pulses = array.evidence.pulses
    if pulses:
        faults = gross_faults(pulses, array.role, current.flaws.positions)
        current = _corrected_unless_worse(array, current, faults)
    timed_by_distance = pulses and pulses.distances is not None and current.flaws.delay.any()

    flaws, snapshots = current
    if snapshots and (faults := faults_from_coherence(snapshots)).found.any():
        errors = _compare(snapshots, without(snapshots, faults), faults.found)
        if errors.after < errors.before - _GROSS_MARGIN:
            current = array.candidate(_with_faults(flaws, faults, snapshots.indices))

    # Without distances, delays at many positions are known only up to a wave's slope across them.
    flaws, snapshots = current
    if snapshots and not timed_by_distance:
        late = flaws.delay[snapshots.indices] != 0
        if late.mean() > MANY_LATE:
            faults = Faults(np.ones(len(late)), np.zeros(len(late)), diffuse_delays(snapshots))
            current = array.candidate(_with_faults(flaws, faults, snapshots.indices))
    return current


def _corrected_unless_worse(array: _Array, current: _Candidate, faults: Faults) -> _Candidate:
    """`current` with the `faults` of the direct pulses, unless the error rises by `MARGIN`."""
    if not faults.found.any():
        return current
    trial = array.candidate(_with_faults(current.flaws, faults, np.arange(len(faults.gain))))
    if not (current.snapshots and trial.snapshots):
        return trial
    errors = _compare(current.snapshots, trial.snapshots, faults.found[current.snapshots.indices])
    return current if errors.after > errors.before + MARGIN else trial


def _with_small_flaws(array: _Array, current: _Candidate, gross: Faults, kinds: list[str]) -> Flaws:
    """The flaws of `current`, plus the likeliest small ones of those `kinds` that lower the error.

    The gains and delays of the `gross` faults are rough, and are estimated again. The search is
    repeated without any outliers, and without the kinds that the direct sound contradicts.
    """
    flaws, snapshots = current
    while snapshots:
        own = snapshots.indices
        rough = {"gain": gross.gain[own] != 0, "delay": gross.delay[own] != 0}
        unknowns, table, outliers = refine(snapshots, rough if kinds else {}, kinds)
        left_out = flaws.left_out.copy()
        left_out[own[outliers]] = True
        # More than a quarter of an array are no outliers.
        if outliers.any() and 4 * left_out.sum() <= len(left_out) + 1:
            flaws = flaws._replace(left_out=left_out)
            snapshots = snapshots.take(np.flatnonzero(~outliers))
            continue
        refined = added(flaws, unknowns, table, own)
        worse = array.evidence.data.sources_known and _worsens_direct_path(
            snapshots, flaws, refined
        )
        if "delay" in kinds and (worse or _worsens_timing(array, flaws, refined)):
            kinds = [kind for kind in kinds if kind not in ("delay", "offset")]
        elif kinds and worse:
            kinds = []
        else:
            return refined
    return flaws


def _worsens_timing(array: _Array, before: Flaws, after: Flaws) -> bool:
    """Whether the direct pulses follow distance over sound speed clearly less well `after`."""
    pulses = array.evidence.pulses
    if not pulses or pulses.distances is None:
        return False

    def scatter(flaws: Flaws) -> float:
        both = array.calibration.with_flaws(array.role, flaws)
        distances = cdist(both.sources.located, both.receivers.located)
        return timing_scatter(pulses, array.role, flaws.delay, distances)

    return scatter(after) > _TIMING_RATIO * scatter(before) + _TIMING_SLACK


def _worsens_direct_path(snapshots: Snapshots, before: Flaws, after: Flaws) -> bool:
    """Whether the first frame is clearly less like a spherical wave `after` than `before`.

    Plane waves do not fall with distance, so the likelihood takes that fall near a source for
    gains. With p the pressure and g = exp(-ikd) / d, the error is 1 - |g* p|^2 / (|g|^2 |p|^2),
    averaged over frequency. The `snapshots` are already corrected for `before`.
    """
    own, hertz = snapshots.indices, snapshots.frequencies
    wavenumbers = 2 * np.pi * hertz[:, None, None] / snapshots.sound_speed

    def error(flaws: Flaws) -> float:
        change = factors(before, hertz) / factors(flaws, hertz)
        pressure = snapshots.values[..., 0] * change[:, own, None]
        distances = cdist(flaws.located[own], snapshots.partners).clip(1e-3)
        direct = np.exp(-1j * wavenumbers * distances) / distances * snapshots.measured
        cross = np.abs(np.sum(direct.conj() * pressure, (1, 2))) ** 2
        energies = np.sum(np.abs(direct) ** 2, (1, 2)) * np.sum(np.abs(pressure) ** 2, (1, 2))
        return float(np.mean(1 - cross / energies.clip(1e-300)))

    return error(after) > _DIRECT_RATIO * error(before) + _DIRECT_SLACK


def _compare(before: Snapshots, after: Snapshots, near: np.ndarray) -> Errors:
    """The leave-one-out errors of both, around the positions of `before` that are `near` [n]."""
    first = error_db(before, near)
    if after is before:
        return mean_errors_db(first, first)
    second = error_db(after, np.isin(after.indices, before.indices[near]))
    return mean_errors_db(first, np.interp(before.frequencies, after.frequencies, second))


def _with_faults(flaws: Flaws, faults: Faults, indices: np.ndarray) -> Flaws:
    """`flaws` with `faults` [n] added at the positions with these `indices` [n]."""
    polarity, gain, delay = flaws.polarity.copy(), flaws.gain.copy(), flaws.delay.copy()
    polarity[indices] *= faults.polarity
    gain[indices] += faults.gain
    delay[indices] += faults.delay
    return flaws._replace(polarity=polarity, gain=gain, delay=delay)


def _beyond(faults: Faults, flaws: Flaws) -> Faults:
    """The gains and the delays of `faults`, where it has any, less those that `flaws` has."""
    return faults._replace(
        gain=(faults.gain - flaws.gain) * faults.gain.any(),
        delay=(faults.delay - flaws.delay) * faults.delay.any(),
    )


def _relative_to_typical(flaws: Flaws, measured: np.ndarray) -> Flaws:
    """`flaws` less what all `measured` [n] positions share, which cannot be told from the room."""
    kept = measured & ~flaws.left_out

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
    return flaws._replace(
        polarity=np.where(kept, majority * flaws.polarity, 1),
        gain=less_median(flaws.gain),
        response=less_median(flaws.response.real) + 1j * less_median(flaws.response.imag),
        delay=less_trimmed_mean(flaws.delay, GROSS_DELAY),
        stretch=less_trimmed_mean(flaws.stretch, np.inf),
        offset=_mean_over_repeats(flaws.offset, kept, repeats(flaws.positions)),
    )


def _mean_over_repeats(offset: np.ndarray, kept: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The mean `offset` [n, 3] of the `kept` [n] in each of the `groups` [n]: repeats stay so."""
    total = np.zeros_like(offset)
    np.add.at(total, groups[kept], offset[kept])
    return total[groups] / np.bincount(groups, kept)[groups, None].clip(1)
