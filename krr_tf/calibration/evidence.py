"""What a calibration goes by: the direct pulses, and snapshots of the field over each array."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.subsets import spread
from krr_tf.calibration.correction import without_delays
from krr_tf.calibration.findings import GROSS_DELAY
from krr_tf.calibration.pulses import Pulses, find_pulses
from krr_tf.calibration.record import ROLES, Calibration, Role, changes_anything, factors
from krr_tf.calibration.snapshots import Snapshots, Span, take_snapshots
from krr_tf.measurements.checks.onsets import Survey
from krr_tf.measurements.decay import noise_floor
from krr_tf.measurements.records import Data, ImpulseResponses
from krr_tf.measurements.selection import select

_CLEAR = 10.0  # times the power of the noise, down to which a decay is used
_SHALLOWEST, _DEEPEST = 1e-2, 1e-5  # of the loudest power: 20 to 50 dB of the decay are used
_BLOCK = 0.008  # s, over which power is averaged
_LATE = 0.04  # s after the start, from which a room is about equally loud everywhere


class Evidence(NamedTuple):
    """Of L sources and M receivers."""

    measured: np.ndarray  # [L, M], bool
    latency: float  # s
    pulses: Pulses | None  # None for transfer functions
    read: Callable[..., Snapshots | None]  # for a role, and delays [L] and [M] to take out

    def snapshots(self, calibration: Calibration, role: Role) -> Snapshots | None:
        """Of the array of `role`, rid of the flaws in `calibration`. None if they show nothing.

        The data is read again only for gross delays, which move the sound within its frames.
        """
        gross = {x: (y := calibration.of(x).delay) * (np.abs(y) > GROSS_DELAY) for x in ROLES}
        if not (found := self.read(role, *map(tuple, gross.values()))):
            return None
        if not changes_anything(calibration):
            return found
        flaws, hertz = calibration.of(role), found.frequencies
        flaws = flaws._replace(delay=flaws.delay - gross[role]).take(found.indices)
        turns = np.multiply.outer(np.outer(hertz, flaws.stretch), found.times)
        own = factors(flaws, hertz)[..., None] * np.exp(2j * np.pi * turns)
        kept = ~(calibration.sources.left_out[:, None] | calibration.receivers.left_out)
        scale = kept / (1 if calibration.levels is None else calibration.levels)
        scale = (scale if role == "source" else scale.T)[found.indices][:, found.partner_indices]
        values = found.values / own[:, :, None].astype(np.complex64)
        values *= scale[..., None]
        measured = found.measured & (scale != 0)
        return found._replace(positions=flaws.located, measured=measured, values=values)


def evidence_of(
    data: Data, measured: np.ndarray, features: Survey | None, latency: float, sound_speed: float
) -> Evidence:
    """For the `measured` [L, M] pairs of `data`, with the `features` that the checks found."""
    span, pulses = Span(0, 0, 0), None
    if isinstance(data, ImpulseResponses) and features:
        start = float(np.median(features.start[measured])) / data.sample_rate
        span = Span(latency, start - _BLOCK, _end_of_decay(data, measured, start))
        late = np.clip([min(span.start + _LATE, (span.start + span.stop) / 2), span.stop], 0, None)
        samples = slice(*(late * data.sample_rate).astype(int))
        pulses = find_pulses(data, features, measured, samples, sound_speed)
        if np.isfinite(pulses.time).sum() > measured.sum() / 2:
            span = _span_of(pulses, span.stop)
        else:  # where most onsets are lost in noise, the rest are as likely to be reflections
            nothing = np.full(measured.shape, np.nan)
            pulses = pulses._replace(time=nothing, height=nothing, distances=None)

    @lru_cache(maxsize=3)
    def read(role: Role, *delays: tuple[float, ...]) -> Snapshots | None:
        moved = without_delays(data, *map(np.array, delays))
        return take_snapshots(moved, role, measured, sound_speed, span)

    return Evidence(measured, span.latency, pulses, read)


def _span_of(pulses: Pulses, stop: float) -> Span:
    """Where the takes will lie once the late ones have been moved."""
    latency = float(np.nanmedian(pulses.lateness()))
    if pulses.distances is None:
        first = max(np.nanmin(pulses.time), latency - 0.02)
        latency = max(first - 0.01, 0)
    else:
        first = latency + pulses.distances.min() / pulses.sound_speed
    return Span(latency, first - 0.004 - 8 * pulses.width, max(stop, first))


def _end_of_decay(data: ImpulseResponses, measured: np.ndarray, start: float) -> float:
    """When, in seconds, a few of the responses that begin at `start` sink into their noise."""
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
    least = np.clip(_CLEAR * noise_floor(power), _DEEPEST * power.max(), _SHALLOWEST * power.max())
    first = int(start * data.sample_rate / size)
    return (first + np.sum(power[first:] >= least)) * size / data.sample_rate
