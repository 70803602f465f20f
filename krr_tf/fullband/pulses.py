"""The pulse that each path carries, and what is left without them."""

from collections.abc import Sequence

import numpy as np
from scipy.fft import irfft, rfft
from scipy.ndimage import uniform_filter1d

from krr_tf.fullband.record import GUARD, NEAREST

_SWEEPS = 3  # over the paths, which overlap
_ABOVE = 2.0  # times the power of what follows, from which sound counts as direct
_SAMPLE = 256  # pairs, from which a reflection's pulse is taken


def _around(times: np.ndarray, size: int, length: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The indices of `size` samples from each of `times` [N] on, and the rest of its delay."""
    whole = np.floor(times).astype(int)
    columns = (whole[:, None] + np.arange(size)).clip(0, length - 1)
    turns = np.ones((len(times), size // 2 + 1), complex)
    turns[:, 1:] = np.exp(-2j * np.pi / size * (times - whole))[:, None]
    return (np.arange(len(times))[:, None], columns), turns.cumprod(1)


def aligned(signals: np.ndarray, times: np.ndarray, size: int) -> np.ndarray:
    """[N, size] from `times` [N] on, in samples."""
    index, turns = _around(times, size, signals.shape[1])
    return irfft(rfft(signals[index]) * turns.conj(), size)


def subtract(signals: np.ndarray, pulses: np.ndarray, times: np.ndarray, gains: np.ndarray) -> None:
    """Take `pulses` [N, W] or [W], which begin at `times` [N], out of `signals` [N, T]."""
    index, turns = _around(times, pulses.shape[-1], signals.shape[1])
    signals[index] -= irfft(rfft(pulses) * turns * gains[:, None], pulses.shape[-1])


def _taper(size: int, lead: int) -> np.ndarray:
    rise = (np.arange(size) - GUARD + 1) / (0.5 * (lead - GUARD))
    fall = (size - GUARD - np.arange(size)) / (0.4 * (size - GUARD - lead))
    return np.sin(np.pi / 2 * np.minimum(rise, fall).clip(0, 1)) ** 2


def remove_common(
    signals: np.ndarray,
    paths: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]],
    size: int,
    lead: int,
) -> np.ndarray:
    """Take the paths out of `signals` [N, T], and give their pulses [P, `size`].

    A path is the rows that have it, when its pulse begins in each, and its lengths in m.
    """
    pulses, taper = np.zeros((len(paths), size)), _taper(size, lead)
    sample = np.zeros(len(signals), bool)
    sample[np.random.default_rng(0).permutation(len(signals))[:_SAMPLE]] = True
    sample |= any(len(rows) < len(signals) for rows, _, _ in paths)
    some, numbers = signals[sample], np.cumsum(sample) - 1
    for _ in range(_SWEEPS):
        for pulse, (rows, times, distances) in zip(pulses, paths, strict=True):
            own, gains = numbers[rows[sample[rows]]], 1 / distances[sample[rows]].clip(NEAREST)
            part, begins = some if len(own) == len(some) else some[own], times[sample[rows]]
            change = taper * (gains @ aligned(part, begins, size) / (gains @ gains) + pulse) - pulse
            subtract(part, change, begins, gains)
            if part is not some:
                some[own] = part
            pulse += change
    for pulse, (rows, times, distances) in zip(pulses, paths, strict=True):
        part = signals if len(rows) == len(signals) else signals[rows]
        subtract(part, pulse, times, 1 / distances.clip(NEAREST))
        if part is not signals:
            signals[rows] = part
    return pulses


def remove_direct(
    signals: np.ndarray,
    common: np.ndarray,
    times: np.ndarray,
    distances: np.ndarray,
    owners: np.ndarray,
    lead: int,
) -> np.ndarray:
    """Each pair's direct pulse [N, W], of which the `common` part [N, W] is out of `signals`.

    What is left at its time is taken out too, as far as it stands above the sound that follows:
    first what each source has of its own, and then each pair. That is directivity, and what
    differs between devices.
    """
    size, distances = common.shape[1], distances.clip(NEAREST)
    residual = aligned(signals, times, 3 * size) * distances[:, None]
    members = owners == np.arange(owners.max() + 1)[:, None]
    own = _above_reverberation(members @ residual / members.sum(1, keepdims=True), lead)[owners]
    residual[:, :size] -= own
    own += _above_reverberation(residual, lead)
    subtract(signals, own, times, 1 / distances)
    return common + own


def _above_reverberation(signals: np.ndarray, lead: int) -> np.ndarray:
    """The first third [n, W] of `signals` [n, 3 W], less what the second holds, by octaves."""
    size = signals.shape[1] // 3
    spectra, cycles, own = rfft(signals), np.fft.rfftfreq(3 * size), np.zeros((len(signals), size))
    knots = 0.5 / 2.0 ** np.arange(int(np.log2(size / 8)) + 1)[::-1]
    for knot, unit in zip(knots, np.eye(len(knots)), strict=True):
        part = irfft(spectra * np.interp(cycles, knots, unit), 3 * size)
        power = uniform_filter1d(np.mean(part**2, 0), int(1 / knot) + 1)
        floor = _ABOVE * np.mean(power[size : 2 * size]).clip(0)
        own += part[:, :size] * (1 - floor / power[:size].clip(floor + 1e-300))
    return own * _taper(size, lead)
