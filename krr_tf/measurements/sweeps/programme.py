"""What a played file holds: one sweep or several, and any timing chirps round them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import correlate

from krr_tf.errors import KrrError
from krr_tf.measurements.sweeps.excitation import Excitation, at_rate, excitation_of, trimmed

_PAUSE = 0.02  # s: the least silence between two events
_SILENT = 3e-3  # of the peak: above dither, and below the quietest chirp


class Chirp(NamedTuple):
    """All that one channel plays between two sweeps, at the sample rate of the recordings."""

    start: int  # samples after the file's first
    signal: np.ndarray


class Programme(NamedTuple):
    sweep: Excitation
    starts: np.ndarray  # [J], samples after the file's first, of each playing of it
    chirps: list[Chirp]


class _Event(NamedTuple):
    start: int
    stop: int
    channel: int


def programme_of(name: str, samples: np.ndarray, rate: float, wanted_rate: float) -> Programme:
    """From the `samples` [T, C] of the file `name`, which has `rate`.

    The longest events are the sweeps. If they differ, or are under half of a channel's sound, all
    of that sound is one excitation.
    """
    if not np.ptp(samples, axis=0).any():
        raise KrrError(f"{name} is silent, so it is not what was played.")
    events, samples = _events(samples, rate), samples.T
    longest = max(x.stop - x.start for x in events)
    sweeps = [x for x in events if x.stop - x.start > 0.8 * longest]
    rest = [x for x in events if x not in sweeps]
    own = [x for x in events if x.channel == sweeps[0].channel]
    durations = np.array([x.stop - x.start for x in own])
    few = 2 * durations[durations > 0.8 * longest].sum() < durations.sum()
    if few or not _are_alike(samples, sweeps):
        channels = sorted({x.channel for x in sweeps})
        sweeps, rest = [_Event(0, samples.shape[1], channel) for channel in channels], []
        if not _are_alike(samples, sweeps):
            raise KrrError(
                f"{name} has {len(samples)} channels that differ, so it is unclear which was "
                "played. Give a file of that channel alone."
            )

    def alone(start: int, stop: int, channel: int) -> np.ndarray:
        return np.pad(samples[channel, start:stop], (start, 0))

    sweep = excitation_of(name, alone(*sweeps[0]), rate, wanted_rate)
    starts = np.unique(
        [x.start + trimmed(samples[x.channel, x.start : x.stop]).start for x in sweeps]
    )
    chirps, channel = [], rest[0].channel if rest else 0  # another loudspeaker has another path
    for first, last in pairwise([-1, *starts, samples.shape[1]]):
        if between := [x for x in rest if x.channel == channel and first <= x.start < last]:
            played = alone(between[0].start, between[-1].stop, channel)
            signal = at_rate(played, rate, wanted_rate)
            if np.mean(signal**2) > 1e-3 * np.mean(played**2):  # or the takes cannot hold it
                chirps.append(Chirp((kept := trimmed(signal)).start, signal[kept]))
    return Programme(sweep, sweep.delay + (starts - starts[0]) * wanted_rate / rate, chirps)


def _events(samples: np.ndarray, rate: float) -> list[_Event]:
    """In order of time. Each takes in half a pause at either end, for its fades."""
    events = []
    for channel, signal in enumerate(np.abs(samples - np.median(samples, 0)).T):
        loud = maximum_filter1d(signal > _SILENT * np.ptp(samples) / 2, int(_PAUSE * rate) + 1)
        spans = np.flatnonzero(np.diff(loud, prepend=False, append=False)).reshape(-1, 2)
        if signal.max() > np.ptp(samples) / 200:  # or it is the crosstalk of another
            events += [_Event(start, stop, channel) for start, stop in spans.tolist()]
    return sorted(events)


def _are_alike(samples: np.ndarray, events: list[_Event]) -> bool:
    first, *others = (samples[channel, start:stop] for start, stop, channel in events)
    return all(correlate(x, first).max() > 0.99 * max(x @ x, first @ first) for x in others)
