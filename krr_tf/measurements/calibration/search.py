"""The whole calibration of a data set, and the checks of what it leaves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.subsets import spread
from krr_tf.measurements.calibration import findings
from krr_tf.measurements.calibration.correction import corrected
from krr_tf.measurements.calibration.levels import normalised, restored_levels
from krr_tf.measurements.calibration.pulses import find_loopbacks, find_pulses
from krr_tf.measurements.calibration.record import (
    ROLES,
    Calibration,
    flawless,
    uncalibrated,
)
from krr_tf.measurements.calibration.sides import Evidence, calibrate_array
from krr_tf.measurements.calibration.snapshots import Span
from krr_tf.measurements.checks.diagnosis import Diagnosis, diagnose
from krr_tf.measurements.decay import noise_floor, onset
from krr_tf.measurements.records import Data, ImpulseResponses, are_scattered, select

_CLEAR = 10.0  # times the power of the noise, down to which a decay is used
_SHALLOWEST, _DEEPEST = 1e-2, 1e-5  # of the loudest power: 20 to 50 dB of the decay are used
_BLOCK = 0.008  # s, over which power is averaged


class Examined(NamedTuple):
    calibration: Calibration
    diagnosis: Diagnosis  # of the corrected data, with the calibration's warnings


def examine(data: Data, sound_speed: float) -> Examined:
    """Check `data`, and find the flaws of its rig."""
    diagnosis = diagnose(data, sound_speed)
    calibration = find_flaws(data, diagnosis, sound_speed)
    return Examined(calibration, revised(diagnosis, data, calibration, sound_speed))


def find_flaws(data: Data, diagnosis: Diagnosis, sound_speed: float) -> Calibration:
    """None are sought in data that is not what it is given as: they would only hide that."""
    calibration = uncalibrated(data.sources, data.receivers)
    if not diagnosis.measured.any() or diagnosis.mistaken or _too_sparse(diagnosis.measured):
        return calibration
    if diagnosis.features:
        loopbacks = find_loopbacks(diagnosis.features, diagnosis.measured)
        calibration = calibration._replace(
            receivers=calibration.receivers._replace(left_out=loopbacks)
        )
        diagnosis = replace(diagnosis, measured=diagnosis.measured & ~loopbacks)
    evidence = _evidence(data, diagnosis, sound_speed)
    calibration = calibration._replace(latency=evidence.span.latency)
    rate, errors, notes, warnings = None, [], [], list[str]()
    if isinstance(data, ImpulseResponses):
        rate = data.sample_rate
        calibration, evidence, warnings = _with_levels(data, calibration, evidence, diagnosis)
    # A late take moves its responses within the frames, so the sources come first.
    for role in ROLES:
        flaws, error = calibrate_array(evidence, calibration, role)
        calibration = calibration.with_flaws(role, flaws)
        errors.append(error)
        warnings += findings.gross_warnings(role, flaws, rate)
        notes += findings.notes_on(role, flaws, error, rate)
    return calibration._replace(
        errors=(errors[0], errors[1]),
        notes=tuple(notes),
        warnings=tuple(f"{data.origin}: {warning}" for warning in warnings),
    )


def _too_sparse(measured: np.ndarray) -> bool:
    """Whether positions share so few partners that none can be held against its neighbours."""
    return are_scattered(measured) and bool(measured.mean() < 0.1)


def revised(
    diagnosis: Diagnosis, data: Data, calibration: Calibration, sound_speed: float
) -> Diagnosis:
    """What holds of the corrected data. Takes with latencies of their own hid the common one."""
    sides, warnings = (calibration.sources, calibration.receivers), diagnosis.warnings
    measured = diagnosis.measured & ~sides[0].left_out[:, None] & ~sides[1].left_out
    if (
        diagnosis.features
        and max(np.abs(side.delay).max() for side in sides) > findings.GROSS_DELAY
    ):
        sources, receivers = (flawless(x.positions)._replace(delay=x.delay) for x in sides)
        moved = corrected(data, calibration._replace(sources=sources, receivers=receivers))
        scattered, diagnosis = diagnosis.scattered, diagnose(moved, sound_speed)
        warnings = warnings[scattered and not diagnosis.scattered :]
    return replace(diagnosis, measured=measured, warnings=warnings + calibration.warnings)


def _evidence(data: Data, diagnosis: Diagnosis, sound_speed: float) -> Evidence:
    measured, features = diagnosis.measured, diagnosis.features
    if not isinstance(data, ImpulseResponses) or features is None:
        return Evidence(data, measured, sound_speed, Span(0, 0, 0), None)
    pulses = find_pulses(data, features, measured, data.sources_known, sound_speed)
    start, stop = _start_and_end(data, measured)
    if np.isfinite(pulses.time).sum() <= measured.sum() / 2:
        span = Span(diagnosis.latency, start, stop)
        return Evidence(data, measured, sound_speed, span, pulses.unclear())
    # Where the takes will lie once the late ones have been moved.
    latency = float(np.nanmedian(pulses.lateness()))
    first = latency + (0 if pulses.distances is None else pulses.distances.min() / sound_speed)
    if pulses.distances is None:
        first = max(np.nanmin(pulses.time), latency - 0.02)
        latency = max(first - 0.01, 0)
    span = Span(latency, first - 0.004 - 8 * pulses.width, max(stop, first))
    return Evidence(data, measured, sound_speed, span, pulses)


def _start_and_end(data: ImpulseResponses, measured: np.ndarray) -> tuple[float, float]:
    """When, in seconds, a few of the responses rise from their noise and sink back into it."""
    chosen = [np.flatnonzero(measured.any(axis)) for axis in (1, 0)]
    rows = chosen[0][spread(data.sources[chosen[0]], 5)]
    size = min(max(round(_BLOCK * data.sample_rate), 1), data.rir.shape[2])
    powers = []
    for row in rows:
        columns = np.flatnonzero(measured[row])
        responses = select(data, [row], columns[spread(data.receivers[columns], 5)]).rir[:][0]
        blocks = responses[:, : responses.shape[1] // size * size].reshape(len(responses), -1, size)
        powers.append(blocks.var(2))
    power = np.median(np.concatenate(powers), 0)
    floor = noise_floor(power)
    least = np.clip(_CLEAR * floor, _DEEPEST * power.max(), _SHALLOWEST * power.max())
    first = int(onset(power, floor))
    count = np.sum(power[first:] >= least)
    return (first - 1) * size / data.sample_rate, (first + count) * size / data.sample_rate


def _with_levels(
    data: ImpulseResponses, calibration: Calibration, evidence: Evidence, diagnosis: Diagnosis
) -> tuple[Calibration, Evidence, list[str]]:
    """Undo a normalisation. That of a whole file becomes its position's gain."""
    assert evidence.pulses and diagnosis.features
    what = normalised(diagnosis.features, evidence.pulses, evidence.measured)
    if what is None:
        return calibration, evidence, []
    warning = (
        f"every {what} has the same peak or energy, so they seem normalised one by one, and the "
        "levels between positions are lost. Calibration estimates them as far as it can; better, "
        "export again without normalising."
    )
    shared = {"source": 1, "receiver": 0}.get(what)
    pulses, measured = evidence.pulses, evidence.measured
    levels = restored_levels(data, pulses, measured, evidence.span, shared)
    if levels is None:
        return calibration, evidence, [warning]
    if shared is None:
        evidence = evidence._replace(pulses=pulses._replace(height=pulses.height / levels))
        return calibration._replace(levels=levels), evidence, [warning]
    role = ROLES[1 - shared]
    gain = np.ma.log(np.ma.array(levels, mask=~measured)).mean(shared).filled(0)
    calibration = calibration.with_flaws(role, calibration.of(role)._replace(gain=gain))
    return calibration, evidence, [warning]
