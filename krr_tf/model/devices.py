"""A position that is given as it was measured means that loudspeaker or microphone."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import SAME_POSITION, Grid
from krr_tf.measurements.calibration.findings import GROSS_DELAY
from krr_tf.measurements.calibration.record import Flaws, factors, flawless, has_factors
from krr_tf.measurements.checks.channels import repeats
from krr_tf.model.record import Model


class Devices(NamedTuple):
    """What stands at the positions of a grid."""

    sources: Flaws
    receivers: Flaws

    @property
    def grid(self) -> Grid:
        return Grid(self.sources.located, self.receivers.located)

    def take(self, sources: Any, receivers: Any) -> "Devices":
        return Devices(self.sources.take(sources), self.receivers.take(receivers))

    def of_pairs(self, frequencies: np.ndarray) -> np.ndarray:
        """The factors [F, n] of n sources, each with its own receiver."""
        return factors(self.sources, frequencies) * factors(self.receivers, frequencies)

    def apply(self, values: np.ndarray, frequencies: np.ndarray) -> None:
        """Give `values` [F, L, M] their own gain, delay and polarity; real ones only the gain."""
        for side, other in zip(self, (2, 1), strict=True):
            if has_factors(side):
                own = np.expand_dims(factors(side, frequencies), other)
                values *= own if np.iscomplexobj(values) else np.abs(own)


def known_devices(flaws: Flaws) -> Flaws:
    """Those that took part in the fit, and of any at one place the first."""
    kept = np.flatnonzero(~flaws.left_out)
    return flaws.take(kept[np.unique(repeats(flaws.positions[kept]))])


def devices_at(model: Model, grid: Grid, typical: bool = False) -> Devices:
    """The measured device wherever there is one, unless all are to be `typical`."""

    def side(measured: Flaws, positions: np.ndarray) -> Flaws:
        result = flawless(positions)
        if not typical:
            known = known_devices(measured)
            distance, nearest = KDTree(known.positions).query(positions)
            own = distance < SAME_POSITION
            for values, table in zip(result[1:], known[1:], strict=True):
                values[own] = table[nearest[own]]
        return result

    return Devices(*map(side, (model.calibration.sources, model.calibration.receivers), grid))


def unlikeness(flaws: Flaws, frequencies: np.ndarray, sound_speed: float) -> np.ndarray:
    """The relative error [F] of taking one of these devices for a typical one, but for blunders."""
    sound = flaws.take(~flaws.left_out & (flaws.polarity > 0) & (np.abs(flaws.delay) < GROSS_DELAY))
    if not len(sound.gain):
        return np.zeros(len(frequencies))
    phases = 2 * np.pi * frequencies / sound_speed * np.sqrt(np.mean(sound.offset**2))
    return np.mean(np.abs(factors(sound, frequencies) - 1) ** 2, 1) + np.minimum(phases**2, 2)
