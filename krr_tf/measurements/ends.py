"""Where the responses of a set end, and what that does to their frames.

Beyond a cut nothing was measured, which is not the same as silence. Sound that stops at all
positions at once is no wave field: what follows a pulse across the array is missing. So the last
moment of a response counts as noise in the frames round it, and only there.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import rfft, rfftfreq

from krr_tf.acoustics.subsets import evenly
from krr_tf.measurements.frames import PADDED, Subband, spread_over_frames
from krr_tf.measurements.records import ImpulseResponses, pieces
from krr_tf.measurements.selection import as_column

_PAIRS, _MOMENTS = 24, 4  # whose mean gives a power to about 1 dB
_PERIODS = 2  # in the last moment: about as long as sound takes to pass the positions that count
# Of its amplitude, what counts as noise. Far below the limit, an array follows most of a cut.
_NO_WAVE = 1 / 3, 1.5


class Ends(NamedTuple):
    first: float  # the share of the padded length at which the recording begins
    stop: float  # and at which it stops
    hertz: np.ndarray  # [K]
    cut: np.ndarray  # [K], the power of a bin that the cut makes no wave field


class Exposure(NamedTuple):
    """Of the frames [T] of one subband."""

    recorded: np.ndarray  # the share of each that lies within the recording
    cut: np.ndarray  # the mean square that the cut leaves in each
    spill: np.ndarray  # the share that each has in the sound of the first


def ends_of(
    data: ImpulseResponses, alive: np.ndarray, recorded: tuple[float, float], limit: float
) -> Ends:
    """Of the pairs `alive` [L, M], which have no padding between the `recorded` shares.

    The last moment is measured in periods of the `limit` that the arrays resolve, in hertz.
    """
    stop = max(round(recorded[1] * data.rir.shape[2]), 1)
    size = int(np.clip(_PERIODS * data.sample_rate / limit, 1, stop))
    count = min(_MOMENTS, stop // size)
    last = _some(data, alive)[:, stop - count * size : stop]
    rise = np.sin(np.pi / 2 * (np.arange(size) + 1) / (size + 0.5)) ** 2
    powers = np.abs(rfft(last.reshape(-1, size) * rise, 16 * size)) ** 2
    hertz = rfftfreq(16 * size, 1 / data.sample_rate)
    share = np.clip(3 * hertz / limit, *_NO_WAVE) ** 2
    return Ends(recorded[0] / PADDED, recorded[1] / PADDED, hertz, share * powers.mean(0))


def between_zeros(data: ImpulseResponses, alive: np.ndarray) -> slice:
    """The samples without the zeros that pad the responses of the pairs `alive` [L, M]."""
    held = np.flatnonzero(_some(data, alive).any(0))
    return slice(int(held[0]), int(held[-1]) + 1)


def _some(data: ImpulseResponses, alive: np.ndarray) -> np.ndarray:
    some = np.unravel_index(evenly(np.flatnonzero(alive), _PAIRS), alive.shape)
    return np.concatenate([block[:, 0] for _, block in pieces(as_column(data, *some))])


def exposure_of(ends: Ends | None, subband: Subband, frequency: float) -> Exposure | None:
    """None if there are no `ends`, as in a transfer function."""
    if ends is None:
        return None
    recorded = spread_over_frames(subband, ends.first, ends.stop) * (ends.stop - ends.first)
    cut = np.interp(frequency, ends.hertz, ends.cut) * spread_over_frames(subband, *[ends.stop] * 2)
    spill = spread_over_frames(subband, -0.5 / subband.frames, 0.5 / subband.frames)
    return Exposure(subband.frames * recorded, cut, spill)
