"""Responses that were normalised one by one, and the levels that they had before."""

import numpy as np

from krr_tf.measurements.calibration.pulses import Pulses
from krr_tf.measurements.calibration.record import ROLES, Role
from krr_tf.measurements.calibration.refinement import error_db, mean_errors_db, refine
from krr_tf.measurements.calibration.snapshots import Snapshots, Span, take_snapshots
from krr_tf.measurements.checks.onsets import Survey
from krr_tf.measurements.records import ImpulseResponses, pieces

_SAME = 2e-4  # relative: a few steps of a 16-bit file
_LEAST = 4  # equal values that cannot be chance
_MOST_REFINED = 2**14  # pairs
_LATE = 0.015  # s after the first sound, from which a room is about equally loud everywhere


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


def restored_levels(
    data: ImpulseResponses,
    pulses: Pulses,
    measured: np.ndarray,
    span: Span,
    shared: int | None,
) -> np.ndarray | None:
    """The gain [L, M] that each response was given, if left-out positions bear a guess out.

    The direct sound should fall with distance, and the late sound be alike everywhere. If the
    gain is `shared` along an axis, it is that of a whole file.
    """
    speed = pulses.sound_speed
    arrays = {role: take_snapshots(data, role, measured, speed, span) for role in ROLES}

    def error_with(levels: np.ndarray) -> np.ndarray:
        errors = (error_db(_divided(x, role, levels)) for role, x in arrays.items() if x)
        return np.concatenate([[], *errors])

    guesses = [_late_levels(data, span)]
    if pulses.distances is not None and np.isfinite(pulses.height[measured]).mean() > 0.9:
        direct = np.abs(pulses.height) * pulses.distances
        guesses.insert(
            0, np.where(np.isnan(direct), guesses[0] * np.nanmedian(direct / guesses[0]), direct)
        )
    if shared is not None:
        files = (
            np.ma.median(np.ma.array(x, mask=~measured), shared, keepdims=True) for x in guesses
        )
        guesses = [np.broadcast_to(x.filled(1), measured.shape) for x in files]
    guesses = [_centred(guess, measured) for guess in guesses]
    plain = error_with(np.ones(measured.shape))
    errors = [mean_errors_db(plain, error_with(guess)) for guess in guesses]
    changes = np.array([x.after - x.before for x in errors])
    if np.isnan(changes).all():  # the positions are too far apart to tell
        return guesses[0]
    levels = guesses[np.nanargmin(changes)] if np.nanmin(changes) < 0 else np.ones(measured.shape)

    # Then each take on the longer array is calibrated as if it were the only one.
    role: Role = "receiver" if measured.shape[1] >= measured.shape[0] else "source"
    gains = np.zeros(measured.shape)
    by_take = gains if role == "receiver" else gains.T
    for take in range(len(by_take) if measured.size <= _MOST_REFINED and shared is None else 0):
        alone = np.arange(len(by_take)) == take
        pairs = measured & (alone[:, None] if role == "receiver" else alone)
        if snapshots := take_snapshots(data, role, pairs, speed, span):
            half = _divided(snapshots, role, levels).at(np.arange(len(snapshots.frequencies))[::2])
            by_take[take, half.indices] = refine(half, {}, ["gain"]).table[0]
    levels = _centred(levels * np.exp(gains), measured)
    return None if np.all(levels == 1) else levels


def _divided(snapshots: Snapshots, role: Role, levels: np.ndarray) -> Snapshots:
    """The `snapshots` of `role`, with each pair divided by its gain in `levels` [L, M]."""
    own = (levels if role == "source" else levels.T)[snapshots.indices]
    return snapshots._replace(values=snapshots.values / own[:, snapshots.partner_indices, None])


def _late_levels(data: ImpulseResponses, span: Span) -> np.ndarray:
    start = max(min(span.start + _LATE, (span.start + span.stop) / 2), 0)
    late = slice(int(start * data.sample_rate), int(span.stop * data.sample_rate) + 1)
    return np.concatenate([np.linalg.norm(x[..., late], axis=2) for _, x in pieces(data)]) + 1e-300


def _centred(levels: np.ndarray, measured: np.ndarray) -> np.ndarray:
    return np.where(measured, levels / np.median(levels[measured]), 1)
