"""`calibrate`: measurements as a flawless rig would have taken them."""

import warnings
from dataclasses import replace
from typing import Any

from krr_tf.acoustics.free_field import choose_sound_speed
from krr_tf.calibration.correction import corrected
from krr_tf.calibration.record import Calibration
from krr_tf.calibration.search import as_found, examine
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.measurements.records import Record


def calibrate(
    data: Record, *, sound_speed: float | None = None, temperature: float | None = None
) -> Record:
    """`data` without the flaws of its rig: gains, delays, polarities, positions and drift.

    The shapes, the order, the sample rate, the common latency and the median level stay. A position
    that fits the rest in no way becomes NaN. Gross faults are `KrrWarning`s, the result's `notes`
    tell of the others, and `summarize(data)["calibration"]` has every value.

    A microphone that is wired the wrong way round gets its sign back, with a warning:

    >>> import numpy as np
    >>> import krr_tf
    >>> sound, _ = krr_tf.simulate([200, 300, 400, 500], sources=16, receivers=16, max_order=3)
    >>> atf = sound.atf.copy()
    >>> atf[:, :, 5] *= -1
    >>> flawed = krr_tf.TransferFunctions(sound.sources, sound.receivers, sound.frequencies, atf)
    >>> mended = krr_tf.calibrate(flawed)
    >>> np.allclose(mended.atf[:, :, 5], sound.atf[:, :, 5], rtol=0.2)
    True
    """
    return calibrated(data, sound_speed, temperature)[0]


def calibrated(
    data: Record, sound_speed: float | None, temperature: float | None
) -> tuple[Record, Calibration]:
    """The result of `calibrate`, and what it took out."""
    speed = choose_sound_speed(data.sound_speed, sound_speed, temperature)
    calibration, diagnosis = examine(data, speed)
    if not diagnosis.measured.any():
        raise KrrError(f"{data.origin} holds no measurement: every pair is missing or silent.")
    if calibration.misread:
        raise KrrError(calibration.misread)
    for doubt in diagnosis.warnings:
        warnings.warn(doubt, KrrWarning, stacklevel=3)
    changes: dict[str, Any] = {
        "sources": data.sources + calibration.sources.offset,
        "receivers": data.receivers + calibration.receivers.offset,
        "notes": data.notes + calibration.notes,
    }
    if sound_speed is not None or temperature is not None:
        changes["sound_speed"] = speed
    return replace(corrected(as_found(data, calibration), calibration), **changes), calibration
