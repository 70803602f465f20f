"""The flaws of a real rig, drawn at random."""

from typing import NamedTuple

import numpy as np

from krr_tf.calibration.correction import corrected
from krr_tf.calibration.record import DECIBELS, KELVIN, uncalibrated
from krr_tf.errors import KrrError
from krr_tf.measurements.records import Record


class Tolerances(NamedTuple):
    """Standard deviations among the sources, and likewise among the receivers."""

    position_error: float  # m, along each axis
    gain_error: float  # dB
    delay_error: float  # s
    warming: float  # K, steadily from the first source to the last


_LARGEST = Tolerances(0.1, 20.0, 0.1, 30.0)
_UNITS = ("m", "dB", "s", "K")


def check_tolerances(tolerances: Tolerances, rir: bool) -> None:
    for name, value, most, unit in zip(
        tolerances._fields, tolerances, _LARGEST, _UNITS, strict=True
    ):
        if not (least := -most if name == "warming" else 0) <= value <= most:
            raise KrrError(
                f"the {name.replace('_', ' ')} must be from {least:g} to {most:g} {unit}, "
                f"not {value:g}"
            )
    if tolerances.warming and not rir:
        raise KrrError("warming stretches responses in time, so it needs --rir")


def with_flaws(data: Record, tolerances: Tolerances, rng: np.random.Generator) -> Record:
    """`data` as unlike devices would measure it in warming air: corrected for their opposite."""
    flawless = uncalibrated(data.sources, data.receivers)
    sources, receivers = (
        side._replace(
            gain=rng.normal(0, tolerances.gain_error / DECIBELS, len(side.gain)),
            delay=rng.normal(0, tolerances.delay_error, len(side.gain)),
        )
        for side in (flawless.sources, flawless.receivers)
    )
    progress = np.linspace(0, 1, len(data.sources))
    speeds = 1 + tolerances.warming / KELVIN * (progress - progress.mean())
    sources = sources._replace(stretch=1 / speeds - 1)
    return corrected(data, flawless._replace(sources=sources, receivers=receivers))
