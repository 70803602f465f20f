"""The whole calibration of a data set, and the checks of what it leaves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import neighbour_gap
from krr_tf.acoustics.groups import share_places
from krr_tf.acoustics.microphones import CARDIOID, RIGID, sphere_centres
from krr_tf.calibration import findings
from krr_tf.calibration.agreement import misfits, unlike_takes
from krr_tf.calibration.correction import without_delays
from krr_tf.calibration.evidence import Evidence, evidence_of
from krr_tf.calibration.kinds import likeliest_microphone, outward_angles
from krr_tf.calibration.left_out import mean_errors_db
from krr_tf.calibration.levels import normalised, with_levels
from krr_tf.calibration.orientation import with_orientation
from krr_tf.calibration.patches import SPARSE, are_dense
from krr_tf.calibration.pulses import find_loopbacks
from krr_tf.calibration.record import ROLES, Calibration, Errors, uncalibrated
from krr_tf.calibration.sides import (
    compared,
    relative_to_typical,
    without_gross_faults,
    without_small_flaws,
)
from krr_tf.measurements.checks.diagnosis import Diagnosis, diagnose
from krr_tf.measurements.microphones import is_plain, pressure_of
from krr_tf.measurements.records import Data, ImpulseResponses, Record, are_scattered
from krr_tf.measurements.tones import without_tones
from krr_tf.system.machine import blas_threads


class Examined(NamedTuple):
    calibration: Calibration
    diagnosis: Diagnosis  # of the corrected data, with the calibration's warnings


def examine(data: Data, sound_speed: float) -> Examined:
    """Check `data`, and find the flaws of its rig."""
    diagnosis = diagnose(data, sound_speed)
    data = without_tones(data, diagnosis.tones)
    calibration = find_flaws(data, diagnosis, sound_speed)
    return Examined(calibration, revised(diagnosis, data, calibration, sound_speed))


def find_flaws(data: Data, diagnosis: Diagnosis, sound_speed: float) -> Calibration:
    """None are sought in data that is not what it is given as: they would only hide that."""
    with blas_threads(1):  # the matrices are small, and NumPy's and SciPy's would compete
        found = _flaws(pressure_of(data), diagnosis, sound_speed)
        return with_orientation(found, data, diagnosis, sound_speed)


def as_found(data: Record, calibration: Calibration) -> Record:
    """With the kind and the angles that its microphones turned out to have."""
    angles = data.receiver_angles if calibration.angles is None else calibration.angles
    return replace(
        data, microphone=calibration.microphone or data.microphone, receiver_angles=angles
    )


def _flaws(data: Data, diagnosis: Diagnosis, sound_speed: float) -> Calibration:
    found, measured = uncalibrated(data.sources, data.receivers), diagnosis.measured
    # Positions that share so few partners cannot be held against their neighbours.
    lone = are_scattered(measured) and measured.mean() < 0.1
    if not measured.any() or diagnosis.mistaken or lone:
        return found
    if features := diagnosis.features:
        loopbacks = find_loopbacks(features, measured)
        found = found._replace(receivers=found.receivers._replace(left_out=loopbacks))
        measured = measured & ~loopbacks
    evidence = evidence_of(data, measured, features, diagnosis.latency, sound_speed)
    found = found._replace(latency=evidence.latency)
    notes, warnings = [], []

    pulses = evidence.pulses
    if features and pulses and (what := normalised(features, pulses, measured)):
        found = with_levels(evidence, found, what)
        warnings.append(findings.normalised_warning(what))
        if found.levels is not None:
            scaled = {"height": pulses.height / found.levels, "late": pulses.late / found.levels}
            evidence = evidence._replace(pulses=pulses._replace(**scaled))

    # A late take moves its responses within the frames, so the sources' gross faults come first.
    # A loose contact in some takes is the microphone's fault, so then the receivers do.
    initial = found
    # Behind a loudspeaker that was turned, the direct sound may well be reversed or missing.
    for role in ROLES[are_turned(data) : 1 + is_plain(data)]:
        found = without_gross_faults(evidence, found, role)
    if kind := _kind(data, evidence, found):
        angles = outward_angles(data.receivers) if kind == CARDIOID else None
        found = found._replace(receivers=initial.receivers, microphone=kind, angles=angles)
        warnings += [findings.recognised_warning(kind)] * (not data.microphone)
    # A pattern would pass for flaws. But at each channel, the sources still sample a wave field.
    roles = ROLES[: 1 + (is_plain(data) and not kind)]
    if "receiver" in roles:
        found = without_small_flaws(evidence, found, "receiver")
    if not are_turned(data):
        gross, found = found, without_small_flaws(evidence, found, "source")
        if are_dense(data.sources) and (share := unlike_takes(evidence, gross, found)):
            found = relative_to_typical(evidence, gross, "source")._replace(unshared=share)
            warnings.append(findings.unlike_takes_warning(share))
    if found.sources.left_out.any() and "receiver" in roles:  # their noise hid the receivers' flaws
        found = without_small_flaws(evidence, found, "receiver")

    rate, errors = data.sample_rate if isinstance(data, ImpulseResponses) else None, []
    for role in roles:
        plain = found.with_flaws(role, initial.of(role)._replace(left_out=found.of(role).left_out))
        errors.append(mean_errors_db(*compared(evidence, role, plain, found)))
        unlike = misfits(evidence, found, role) & (role == "receiver" or not are_turned(data))
        warnings += findings.gross_warnings(role, found.of(role), rate, unlike)
        notes += findings.notes_on(role, found.of(role), errors[-1], rate)
    return found._replace(
        errors=(errors[0], errors[1] if len(errors) > 1 else Errors()),
        notes=tuple(notes),
        warnings=tuple(f"{data.origin}: {warning}" for warning in warnings),
    )


def are_turned(data: Data) -> bool:
    """Whether its sources have angles, and stand so close that they are one loudspeaker."""
    if data.source_angles is None or not data.sources_known or len(data.sources) < 3:
        return False
    return neighbour_gap(data.sources) < SPARSE or share_places(data.sources)


def _kind(data: Data, evidence: Evidence, found: Calibration) -> str:
    """What the receivers are, where the data leaves that or the way they face open."""
    if data.microphone and (data.microphone != CARDIOID or data.receiver_angles is not None):
        return ""
    kind = likeliest_microphone(evidence, found)
    if kind == RIGID and (data.microphone or sphere_centres(data.receivers) is None):
        return ""
    return kind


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
        moved = without_delays(pressure_of(data), sides[0].delay, sides[1].delay)
        scattered, again = diagnosis.scattered, diagnose(moved, sound_speed)
        # Its tones are out of the data by now, and a delay rings on into its padding.
        notes = (*again.notes, *([diagnosis.tones.note] if diagnosis.tones else []))
        diagnosis = replace(again, notes=notes, recorded=diagnosis.recorded)
        warnings = warnings[scattered and not diagnosis.scattered :]
    return replace(diagnosis, measured=measured, warnings=warnings + calibration.warnings)
