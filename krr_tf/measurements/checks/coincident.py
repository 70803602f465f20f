"""Channels at one position that differ, as those of an ambisonic microphone do.

A fit averages repeated positions. The mean of W, X, Y and Z is no sound pressure.
"""

from collections.abc import Iterator

import numpy as np

from krr_tf.acoustics.groups import repeats, with_angles
from krr_tf.errors import KrrError
from krr_tf.measurements.records import MICROPHONE_ADVICE, Data, Record, TransferFunctions
from krr_tf.measurements.selection import select
from krr_tf.measurements.wording import listed

# |a - b|^2 / (|a|^2 + |b|^2) is 0 for equal channels and 1 for unrelated ones. For one plane wave
# from any direction it is at least 0.13 between W and one of X, Y and Z.
SIMULTANEOUS = 0.12
_ANY_REPEATS = 0.3  # takes at different times also differ by drift
_MOST_PLACES, _MOST_CHANNELS, _ENOUGH_SOURCES = 8, 16, 4
_STEADY_BAND = 2000.0  # Hz: above it, a little drift makes true repeats differ
_MARGIN = 0.005  # s, around the strong part of a response


def pressure_channels(data: Record) -> Record:
    """The first of the receivers at each position."""
    first = np.unique(repeats(data.receivers))
    return data if len(first) == len(data.receivers) else select(data, receivers=first)


def refuse_unlike_channels(data: Data, limit: float = _ANY_REPEATS) -> None:
    if finding := unlike_channels(data, limit):
        raise KrrError(f"{data.origin}: {finding}")


def unlike_channels(data: Data, limit: float = _ANY_REPEATS) -> str | None:
    """What to tell if receivers at one place differ by over `limit`. It reads only a few."""
    first = repeats(with_angles(data.receivers, data.receiver_angles if data.microphone else None))
    for place in np.flatnonzero(np.bincount(first) > 1)[:_MOST_PLACES]:
        members = np.flatnonzero(first == place)
        misfits = []
        for channels in _by_source(select(data, receivers=members[:_MOST_CHANNELS])):
            power = np.sum(np.abs(channels) ** 2, axis=1)
            live = power > 1e-3 * power.max(initial=0)
            if live.sum() > 1:
                channels, power = channels[live], power[live]
                apart = np.sum(np.abs(channels - channels[0]) ** 2, axis=1)
                misfits.append(np.max(apart / (power + power[0])))
            if len(misfits) == _ENOUGH_SOURCES:
                break
        if misfits and np.median(misfits) > limit:
            where = ", ".join(f"{x + 0:g}" for x in data.receivers[place].round(4))
            return (
                f"{listed('receiver', members)} are all at ({where}) m, but their responses "
                "differ, so they are not repeats. They may be the channels of an ambisonic "
                f"microphone, or lack their own positions. {MICROPHONE_ADVICE}."
            )
    return None


def _by_source(data: Data) -> Iterator[np.ndarray]:
    """For each source, the spectra [n, F] of its measured channels, where repeats would agree."""
    for source in range(len(data.sources)):
        if isinstance(data, TransferFunctions):
            order = np.argsort(data.frequencies)
            hertz, spectra = data.frequencies[order], np.nan_to_num(data.atf[order, source].T)
        else:
            responses = np.nan_to_num(data.rir[source : source + 1][0])
            # A long tail of noise differs between any two takes.
            level = np.abs(responses).max(axis=0)
            strong = np.flatnonzero(level >= 0.3 * level.max())
            margin = round(_MARGIN * data.sample_rate)
            part = responses[:, max(strong[0] - margin, 0) : strong[-1] + margin + 1]
            hertz, spectra = np.fft.rfftfreq(part.shape[1], 1 / data.sample_rate), np.fft.rfft(part)
        energy = np.cumsum(np.sum(np.abs(spectra) ** 2, axis=0))
        top = max(_STEADY_BAND, hertz[np.searchsorted(energy, energy[-1] / 10)])
        yield spectra[:, hertz <= top]
