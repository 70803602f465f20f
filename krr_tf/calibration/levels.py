"""Responses that were normalised one by one, and the levels that they had before."""

import numpy as np

from krr_tf.calibration.evidence import Evidence
from krr_tf.calibration.left_out import lowers
from krr_tf.calibration.pulses import Pulses
from krr_tf.calibration.record import ROLES, Calibration, Role, flawless
from krr_tf.calibration.refinement import refined
from krr_tf.calibration.sides import compared
from krr_tf.measurements.checks.onsets import Survey

_SAME = 2e-4  # relative: a few steps of a 16-bit file
_LEAST = 4  # equal values that cannot be chance


def _all_equal(values: np.ndarray) -> bool:
    return len(values) >= _LEAST and bool(np.ptp(values) <= _SAME * values.max())


def normalised(features: Survey, pulses: Pulses, measured: np.ndarray) -> Role | str | None:
    """What all have one peak or one energy: each "response", "source" or "receiver", or none."""
    if np.median(features.at_ceiling[measured]) > 2:  # clipped
        return None
    if pulses.distances is not None and _all_equal(pulses.distances[measured]):
        return None
    if _all_equal(features.ceiling[measured]) or _all_equal(pulses.energy[measured]):
        return "response"
    for role, axis in zip(ROLES, (1, 0), strict=True):
        if _all_equal(np.where(measured, features.ceiling, 0).max(axis)[measured.any(axis)]):
            return role
    return None


def with_levels(evidence: Evidence, calibration: Calibration, what: str) -> Calibration:
    """With the gain that `what` was normalised by. That of a whole file is its position's gain.

    The direct sound should fall with distance, and the late sound be alike everywhere. The first
    of these guesses is taken, unless the second or none at all has a lower left-out error.
    """
    pulses, measured = evidence.pulses, evidence.measured
    assert pulses
    guesses = [pulses.late, np.ones(measured.shape)]
    if pulses.distances is not None and np.isfinite(pulses.height[measured]).mean() > 0.9:
        direct = np.abs(pulses.height) * pulses.distances
        scale = np.ma.median(np.ma.masked_invalid(direct / pulses.late))
        guesses.insert(0, np.where(np.isnan(direct), scale * pulses.late, direct))

    def assuming(levels: np.ndarray) -> Calibration:
        logs = np.ma.masked_invalid(np.log(np.where(measured, levels, np.nan)))
        logs -= np.ma.median(logs)
        if what == "response":
            return calibration._replace(levels=np.exp(logs.filled(0)) if logs.any() else None)
        role = ROLES[what == "receiver"]
        gain = np.ma.median(logs, int(role == "source")).filled(0)
        return calibration.with_flaws(role, calibration.of(role)._replace(gain=gain))

    best, *others = map(assuming, guesses)
    for other in others:
        errors = [compared(evidence, role, best, other) for role in ROLES]
        best = other if lowers(*np.concatenate(errors, 1)) else best
    return _with_each_take_refined(evidence, best) if what == "response" else best


def _with_each_take_refined(evidence: Evidence, calibration: Calibration) -> Calibration:
    """Each take on the longer array is calibrated as if it were the only one."""
    gains = np.zeros(evidence.measured.shape)
    role, by_take = (ROLES[1], gains) if len(gains) <= len(gains.T) else (ROLES[0], gains.T)
    if not (snapshots := evidence.snapshots(calibration, role)):
        return calibration
    plain = flawless(calibration.of(role).positions)
    for take in snapshots.partner_indices:
        alone = snapshots._replace(
            measured=snapshots.measured & (snapshots.partner_indices == take)
        )
        by_take[take] = refined(plain, alone, ["gain"]).gain
    levels = np.exp(gains) * (1 if calibration.levels is None else calibration.levels)
    levels /= np.median(levels[evidence.measured])
    return calibration._replace(levels=None if np.all(levels == 1) else levels)
