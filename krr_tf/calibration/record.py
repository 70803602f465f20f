"""What is wrong with each position of a rig. These fields are part of a model's stored format."""

from typing import Literal, NamedTuple

import numpy as np

Role = Literal["source", "receiver"]
ROLES: tuple[Role, Role] = ("source", "receiver")
KNOTS = 62.5 * 2.0 ** np.arange(9)  # Hz, of a response
DECIBELS = 20 / np.log(10)  # in a neper
KELVIN = 2 * 293.15  # of warming, for each unit of relative change in the speed of sound


class Flaws(NamedTuple):
    """The n sources, or receivers, of a data set, each against a typical one.

    What was measured is the typical response at `located`, played `1 + stretch` times
    as fast, and then multiplied by `factors`.
    """

    positions: np.ndarray  # [n, 3], m, as they were given
    polarity: np.ndarray  # [n], 1 or -1
    gain: np.ndarray  # [n], nepers
    response: np.ndarray  # [n, K], complex: the logarithm of a further gain at each of KNOTS
    delay: np.ndarray  # [n], s
    stretch: np.ndarray  # [n], the relative change in the speed of sound
    offset: np.ndarray  # [n, 3], m
    left_out: np.ndarray  # [n], bool: it fits the others in no way

    @property
    def located(self) -> np.ndarray:
        """Where they truly stand."""
        return self.positions + self.offset

    def take(self, indices: np.ndarray) -> "Flaws":
        return Flaws(*(values[indices] for values in self))


class Errors(NamedTuple):
    """At whole left-out positions of one array, in dB. NaN if they cannot predict each other."""

    before: float = np.nan
    after: float = np.nan


class Calibration(NamedTuple):
    sources: Flaws
    receivers: Flaws
    levels: np.ndarray | None  # [L, M], the gain of each response, if each was normalised alone
    latency: float  # s: the time about which a take is stretched
    errors: tuple[Errors, Errors]  # of the sources and of the receivers
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    unmodelled: str = ""  # before format 6: the kind of an array that was taken for plain ones
    unshared: float = 0.0  # the share of a take's sound that is in no other, if that is large
    microphone: str = ""  # the kind that the receivers turned out to be, where none was given
    angles: np.ndarray | None = None  # [M, 3], degrees: their true ones, if not those given
    capsules: float = 0.0  # m, the radius of A-format, if it showed
    misread: str = ""  # the warning that the channels are not what they were given as

    def of(self, role: Role) -> Flaws:
        return self.sources if role == "source" else self.receivers

    def with_flaws(self, role: Role, flaws: Flaws) -> "Calibration":
        return self._replace(sources=flaws) if role == "source" else self._replace(receivers=flaws)


def flawless(positions: np.ndarray) -> Flaws:
    count = len(positions)
    return Flaws(
        positions,
        polarity=np.ones(count),
        gain=np.zeros(count),
        response=np.zeros((count, len(KNOTS)), complex),
        delay=np.zeros(count),
        stretch=np.zeros(count),
        offset=np.zeros((count, 3)),
        left_out=np.zeros(count, bool),
    )


def uncalibrated(sources: np.ndarray, receivers: np.ndarray) -> Calibration:
    sides = flawless(sources), flawless(receivers)
    return Calibration(*sides, None, 0.0, (Errors(), Errors()), (), ())


def knot_weights(frequencies: np.ndarray) -> np.ndarray:
    """[F, K]: straight lines over octaves, which reach zero an octave beyond the last knots."""
    octaves = np.log2(np.maximum(frequencies, 1e-9)[:, None] / KNOTS)
    return np.maximum(1 - np.abs(octaves), 0)


def factors(flaws: Flaws, frequencies: np.ndarray) -> np.ndarray:
    """Each position's own polarity, gain and delay [F, n], as a factor on a spectrum."""
    exponent = flaws.gain + knot_weights(frequencies) @ flaws.response.T
    return flaws.polarity * np.exp(exponent - 2j * np.pi * np.outer(frequencies, flaws.delay))


def has_factors(flaws: Flaws) -> bool:
    """Whether `factors` are anything but 1."""
    return any(x.any() for x in (flaws.polarity < 0, flaws.gain, flaws.response, flaws.delay))


def changes_anything(calibration: Calibration) -> bool:
    return calibration.levels is not None or any(
        has_factors(side) or side.stretch.any() or side.offset.any() or side.left_out.any()
        for side in (calibration.sources, calibration.receivers)
    )
