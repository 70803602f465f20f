"""The flaws of one array: its gross faults first, then the small ones."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.measurements.calibration import alignment
from krr_tf.measurements.calibration.alignment import Faults
from krr_tf.measurements.calibration.correction import corrected
from krr_tf.measurements.calibration.findings import GROSS_DELAY
from krr_tf.measurements.calibration.pulses import (
    MOST,
    Pulses,
    gross_faults,
    small_faults,
    timing_scatter,
)
from krr_tf.measurements.calibration.record import Calibration, Errors, Flaws, Role, factors
from krr_tf.measurements.calibration.refinement import (
    MARGIN,
    change_db,
    diffuse_delays,
    error_db,
    refine,
)
from krr_tf.measurements.calibration.snapshots import (
    Snapshots,
    Span,
    highest_frequency,
    take_snapshots,
)
from krr_tf.measurements.calibration.unknowns import WIDTHS, added
from krr_tf.measurements.checks.channels import repeats
from krr_tf.measurements.records import Data

_FAR_APART = 700.0  # Hz: positions that predict each other no higher show no millimetres
_GROSS = 0.5  # dB, that mending a fault must gain


class Evidence(NamedTuple):
    data: Data
    measured: np.ndarray  # [L, M]
    sound_speed: float  # m/s
    span: Span
    pulses: Pulses | None


class Side(NamedTuple):
    flaws: Flaws
    errors: Errors


def calibrate_side(evidence: Evidence, calibration: Calibration, role: Role) -> Side:
    """The flaws of `role`, in the data with what `calibration` holds so far taken out."""
    data, measured, speed, span, pulses = evidence
    flaws, count = calibration.of(role), len(calibration.of(role).positions)

    def snapshots_with(trial: Flaws) -> Snapshots | None:
        whole = calibration.with_flaws(role, trial)
        kept = measured & ~whole.sources.left_out[:, None] & ~whole.receivers.left_out
        return take_snapshots(corrected(data, whole), role, kept, speed, span)

    def harms(trial: Snapshots | None, faults: Faults) -> bool:
        if not (snapshots and trial):
            return False
        before, after = _change(snapshots, trial, faults.found[snapshots.indices])
        return after > before + MARGIN

    snapshots = raw = snapshots_with(flaws)
    if pulses and (faults := gross_faults(pulses, role, flaws.positions)).found.any():
        trial = snapshots_with(_with(flaws, faults))
        flaws, snapshots = (flaws, raw) if harms(trial, faults) else (_with(flaws, faults), trial)
    placed = bool(pulses and pulses.distances is not None and flaws.delay.any())

    if snapshots and (faults := alignment.align(snapshots)).found.any():
        before, after = _change(snapshots, alignment.without(snapshots, faults), faults.found)
        if after < before - _GROSS:
            flaws = _with(flaws, _spread_out(faults, snapshots.indices, count))
            snapshots = snapshots_with(flaws)
    if snapshots and not placed and np.mean(flaws.delay[snapshots.indices] != 0) > MOST:
        zeros = np.zeros(len(snapshots.indices))
        faults = Faults(zeros + 1, zeros, diffuse_delays(snapshots))
        flaws = _with(flaws, _spread_out(faults, snapshots.indices, count))
        snapshots = snapshots_with(flaws)
    gross = Faults(flaws.polarity, flaws.gain, flaws.delay)

    kinds = list(WIDTHS)
    if count < 3 or highest_frequency(flaws.positions, speed) < _FAR_APART:
        kinds = ["delay", "gain"]
        if pulses and pulses.distances is not None:
            kinds, rest = [], _less(small_faults(pulses, role), flaws)
            if rest.found.any() and not harms(trial := snapshots_with(_with(flaws, rest)), rest):
                flaws, snapshots = _with(flaws, rest), trial
    if snapshots:
        flaws = _refined(evidence, calibration, role, flaws, gross, snapshots, kinds)

    flaws = _about_the_typical(flaws, (measured if role == "source" else measured.T).sum(1) > 0)
    if not raw:
        return Side(flaws, Errors())
    unchanged = all(map(np.array_equal, flaws, calibration.of(role)))
    final = raw
    if not unchanged and (mended := snapshots_with(flaws)):
        final = mended._replace(positions=mended.positions + flaws.offset[mended.indices])
    return Side(flaws, Errors(*_change(raw, final, (gross.found | flaws.left_out)[raw.indices])))


def _refined(
    evidence: Evidence,
    calibration: Calibration,
    role: Role,
    flaws: Flaws,
    gross: Faults,
    snapshots: Snapshots,
    kinds: list[str],
) -> Flaws:
    while True:
        own = snapshots.indices
        free = {"gain": gross.gain[own] != 0, "delay": gross.delay[own] != 0}
        unknowns, table, misfits = refine(snapshots, free if kinds else {}, kinds)
        result = added(flaws, unknowns, table, own)
        if misfits.any() and (flaws.left_out.sum() + misfits.sum()) * 4 <= len(flaws.left_out) + 1:
            flaws = flaws._replace(
                left_out=flaws.left_out | np.isin(np.arange(len(flaws.gain)), own[misfits])
            )
            snapshots = snapshots.take(np.flatnonzero(~misfits))
            continue
        spoils = evidence.data.sources_known and _spoils_direct(snapshots, flaws, result)
        if "delay" in kinds and (
            spoils or _spoils_timing(evidence, calibration, role, flaws, result)
        ):
            kinds = [kind for kind in kinds if kind not in ("delay", "offset")]
        elif kinds and spoils:
            kinds = []
        else:
            return result


def _spoils_timing(
    evidence: Evidence, calibration: Calibration, role: Role, before: Flaws, after: Flaws
) -> bool:
    """Whether the direct pulses speak clearly against the delays and the offsets."""
    pulses = evidence.pulses
    if not pulses or pulses.distances is None:
        return False

    def scatter(flaws: Flaws) -> float:
        sides = calibration.with_flaws(role, flaws)[:2]
        distances = cdist(*(side.located for side in sides))
        return timing_scatter(pulses, role, flaws.delay, distances)

    return scatter(after) > 1.5 * scatter(before) + 0.4 * WIDTHS["delay"]


def _spoils_direct(snapshots: Snapshots, before: Flaws, after: Flaws) -> bool:
    """Whether the small flaws would only flatten the direct sound of a source that is near."""
    own, hertz = snapshots.indices, snapshots.frequencies
    first = snapshots.values[..., 0].astype(complex)

    def unexplained(flaws: Flaws) -> float:
        values = first * (factors(before, hertz) / factors(flaws, hertz))[:, own, None]
        distances = cdist(snapshots.positions + flaws.offset[own], snapshots.partners).clip(1e-3)
        phases = 2j * np.pi * hertz[:, None, None] * distances / snapshots.sound_speed
        direct = np.exp(-phases) / distances * snapshots.measured
        shared = np.abs(np.sum(direct.conj() * values, (1, 2))) ** 2
        sizes = np.prod([np.sum(np.abs(x) ** 2, (1, 2)) for x in (direct, values)], 0)
        return float(np.mean(1 - shared / sizes.clip(1e-300)))

    return unexplained(after) > 1.1 * unexplained(before) + 1e-4


def _change(before: Snapshots, after: Snapshots, near: np.ndarray) -> tuple[float, float]:
    """The errors at left-out positions around those `near`, at the frequencies of `before`."""
    first = error_db(before, near)
    if after is before:
        return change_db(first, first)
    second = error_db(after, np.isin(after.indices, before.indices[near]))
    return change_db(first, np.interp(before.frequencies, after.frequencies, second))


def _with(flaws: Flaws, faults: Faults) -> Flaws:
    return flaws._replace(
        polarity=flaws.polarity * faults.polarity,
        gain=flaws.gain + faults.gain,
        delay=flaws.delay + faults.delay,
    )


def _less(faults: Faults, flaws: Flaws) -> Faults:
    """What `faults` hold of each kind, if anything, beyond `flaws`."""
    return faults._replace(
        gain=(faults.gain - flaws.gain) * faults.gain.any(),
        delay=(faults.delay - flaws.delay) * faults.delay.any(),
    )


def _spread_out(faults: Faults, indices: np.ndarray, count: int) -> Faults:
    whole = Faults(np.ones(count), np.zeros(count), np.zeros(count))
    for values, some in zip(whole, faults, strict=True):
        values[indices] = some
    return whole


def _about_the_typical(flaws: Flaws, measured: np.ndarray) -> Flaws:
    """What all positions share cannot be seen, so the one in the middle is the typical one."""
    kept = measured & ~flaws.left_out

    def centred(values: np.ndarray) -> np.ndarray:
        return ((values - np.median(values[kept], 0)).T * kept).T

    def about_the_mean(values: np.ndarray, reach: float) -> np.ndarray:
        """Of two kinds of channel the median is one, and twice as wrong for the other."""
        values = centred(values)
        usual = kept & (np.abs(values) < reach)
        most = min(usual.sum(), np.count_nonzero(values) + 1) > kept.sum() / 2
        return values - kept * (values[usual].mean() if most else 0)

    majority = -1 if flaws.polarity[kept].sum() < 0 else 1
    return flaws._replace(
        polarity=np.where(kept, majority * flaws.polarity, 1),
        gain=centred(flaws.gain),
        response=centred(flaws.response.real) + 1j * centred(flaws.response.imag),
        delay=about_the_mean(flaws.delay, GROSS_DELAY),
        stretch=about_the_mean(flaws.stretch, np.inf),
        offset=_shared(flaws.offset, kept, repeats(flaws.positions)),
    )


def _shared(offset: np.ndarray, kept: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Repeats of a position stay repeats, at the mean of their offsets."""
    total = np.zeros_like(offset)
    np.add.at(total, places[kept], offset[kept])
    return total[places] / np.bincount(places, kept)[places, None].clip(1)
