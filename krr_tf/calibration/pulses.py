"""The direct pulse of each impulse response, and what it says of its source and its receiver.

It reaches faults of any size, and it is all that there is to go by where positions are too far
apart to predict each other.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import radius
from krr_tf.acoustics.groups import members, zones_of
from krr_tf.calibration.record import Role
from krr_tf.measurements.checks.onsets import Survey
from krr_tf.measurements.checks.timing import POSITION_ERROR
from krr_tf.measurements.decay import excerpts
from krr_tf.measurements.records import ImpulseResponses, pieces
from krr_tf.measurements.significance import improves

MANY_LATE = 0.35  # of the positions: if so many are late or early, each has a latency of its own

_REACH = 4  # pulse widths, on either side of the onset
_FAR_OFF = 0.1  # m: no position is so wrong that a smaller lateness could not be its fault
_BRIEF = 0.1  # of the usual time that a response takes to die away
_LEAST_GAIN = 0.115  # nepers: a reflection that merges with the pulse can add as much


class Pulses(NamedTuple):
    """[L, M], and NaN where the pulse is unclear."""

    time: np.ndarray  # s
    height: np.ndarray  # against the mean shape of all, so with a sign
    width: float  # s
    energy: np.ndarray  # of the whole response
    late: np.ndarray  # the amplitude of its reverberation
    distances: np.ndarray | None  # m, if they are known
    sound_speed: float

    def lateness(self) -> np.ndarray:
        """The time [L, M] in s, less that of travel if the distances are known."""
        return self.time - (0 if self.distances is None else self.distances / self.sound_speed)


def find_loopbacks(features: Survey, measured: np.ndarray) -> np.ndarray:
    """The receivers [M] whose sound is over before the room's arrives, and has no room in it."""
    fall, onset = (np.where(measured, x, np.nan) for x in (features.fall, features.onset))
    brief = (_median(fall, 0) < _BRIEF * _median(fall)) & measured.any(0)
    if _median(fall) < 10 * np.median(features.width[measured]) or brief.mean() > 0.3:
        return np.zeros(len(brief), bool)
    # A microphone close to one loudspeaker hears little of the room too, but only from that one.
    steady = _median(np.abs(onset - _median(onset, 0)), 0) < 0.1
    return brief & steady & (_median(onset, 0) < _median(onset))


def find_pulses(
    data: ImpulseResponses,
    features: Survey,
    measured: np.ndarray,
    late: slice,
    sound_speed: float,
) -> Pulses:
    """Each is matched to the mean pulse: an onset may fall on either lobe of a loudspeaker's.

    The reverberation is that of the `late` samples.
    """
    width, rate = float(np.median(features.width[measured])), data.sample_rate
    clear = measured & np.isfinite(features.onset)
    onsets = np.where(clear, features.onset, 0)
    around = np.arange(-round(_REACH * width), round(_REACH * width) + 1)
    radians = np.pi / width * np.arange(0.5, 8) / 8
    waves = np.cos(np.pi / 2 * around / (around[-1] + 1))[:, None] ** 2
    waves = waves * np.exp(-1j * np.outer(around, radians))
    spectra, energy = np.zeros((*clear.shape, len(radians)), complex), np.zeros((2, *clear.shape))
    for sources, block in pieces(data):
        starts = onsets[sources].round().astype(int) + around[0]
        spectra[sources] = excerpts(block, starts, len(around)) @ waves
        energy[:, sources] = [np.einsum("lmt,lmt->lm", x, x) for x in (block, block[..., late])]
    spectra *= np.exp(1j * (onsets - onsets.round())[..., None] * radians)
    time, height = np.full((2, *clear.shape), np.nan)
    if clear.any():
        lag, height[clear] = _matched(spectra[clear], radians, width)
        time[clear] = (onsets[clear] + lag) / rate
    distances = cdist(data.sources, data.receivers) if data.sources_known else None
    reverberation = np.where(measured & (energy[1] > 0), np.sqrt(energy[1]), np.nan)
    return Pulses(time, height, width / rate, energy[0], reverberation, distances, sound_speed)


def _matched(
    spectra: np.ndarray, radians: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The lag in samples and the height [N] at which each of `spectra` [N, K] fits their mean."""
    lags = width * np.arange(-24, 25) / 16
    waves, sizes = np.exp(1j * np.outer(radians, lags)), np.linalg.norm(spectra, axis=1)
    lag, height = np.zeros(len(spectra)), spectra.real.sum(1)
    for _ in range(2):
        turned = spectra * np.exp(1j * np.outer(lag, radians))
        shape = (np.sign(height) / sizes.clip(1e-300)) @ turned
        shape *= np.sign(np.sign(height).sum() + 0.5) / max(np.linalg.norm(shape), 1e-300)
        for some in np.array_split(np.arange(len(lag)), len(lag) // 2**14 + 1):
            matches = (spectra[some] * shape.conj() @ waves).real
            best = np.abs(matches).argmax(1)
            lag[some], height[some] = lags[best], matches[np.arange(len(some)), best]
    return lag, np.where(np.abs(height) > 0.7 * sizes, height, np.nan)


def _median(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Of those that are not NaN; 0 if there are none."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nan_to_num(np.nanmedian(values, axis))


def _median_polish(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row effects [n] and the residuals [n, P] of `table` [n, P], as row plus column."""
    rows, columns = np.zeros(len(table)), np.zeros(table.shape[1])
    for _ in range(4):
        columns = _median(table - rows[:, None], 0)
        rows = _median(table - columns, 1)
    seen = ~np.isnan(table).all(1)
    return (rows - _median(rows[seen])) * seen, table - rows[:, None] - columns


def _by_position(role: Role, table: np.ndarray) -> np.ndarray:
    """`table` [L, M] with a row for each position of `role`."""
    return table if role == "source" else table.T


def gross_faults(pulses: Pulses, role: Role, positions: np.ndarray) -> tuple[np.ndarray, ...]:
    """Polarities and delays [n], where all pulses have the wrong sign or are far off in time."""
    signs = np.sign(_by_position(role, pulses.height))
    votes = np.nan_to_num(signs * np.where(np.nansum(signs, 0) < 0, -1, 1))
    polarity = np.where(votes.sum(1) < -0.6 * np.isfinite(signs).any(0).sum(), -1.0, 1.0)
    # What most of a zone shares may be an echo that merges with the pulse, and nothing can test it.
    for own in members(zones_of(positions)) if role == "receiver" else ():
        polarity[own] *= -1 if len(own) > 2 and polarity[own].sum() < 0 else 1

    late, rest = _median_polish(_by_position(role, pulses.lateness()))
    slack = _FAR_OFF / pulses.sound_speed + 2 * pulses.width
    seen = np.flatnonzero(np.isfinite(rest).any(1))
    delay = np.zeros(len(late))
    if len(seen) > 1 and (pulses.distances is not None or role == "receiver"):
        gaps, nearest = KDTree(positions[seen]).query(positions[seen], [2])
        blind = pulses.distances is None  # then a wave may come from any side
        jumps = (
            np.abs(late[seen] - late[seen][nearest[:, 0]]) - blind * gaps[:, 0] / pulses.sound_speed
        )
        if jumps.max() > slack:
            far = np.abs(late) > slack + blind * radius(positions) / pulses.sound_speed
            steady = blind or _median(np.abs(rest), 1) < slack / 2
            delay = late * ((far | (far[seen].mean() > MANY_LATE)) & steady)
    return polarity, delay


def small_faults(pulses: Pulses, role: Role) -> tuple[np.ndarray, np.ndarray]:
    """Gains and delays [n] from the pulses, if what they were not learned on bears them out.

    A gain changes the reverberation as much as the direct sound, and directivity does not. A delay
    is learned with half of the partners, and holds for the others.
    """
    assert pulses.distances is not None
    tables = np.log(np.abs(pulses.height) * pulses.distances), np.log(pulses.late)
    direct, late, times = (_by_position(role, x) for x in (*tables, pulses.lateness()))
    least = max(POSITION_ERROR / pulses.sound_speed, pulses.width / 3)
    delay = _borne_out(times[:, ::2], times[:, 1::2], least) * (times.shape[1] > 3)
    return _borne_out(direct, late, _LEAST_GAIN), delay


def _borne_out(learning: np.ndarray, judging: np.ndarray, least: float) -> np.ndarray:
    """The row effects [n] of one table [n, P] that lower the squared errors of another.

    Together they must do so by more than the square of `least`, or none counts.
    """
    learned, (own, rest) = _median_polish(learning)[0], _median_polish(judging)
    before, after = ((rest + x[:, None])[np.isfinite(rest)] ** 2 for x in (own, own - learned))
    return learned * (np.abs(own - learned) < np.abs(own)) * improves(before - least**2, after)
