"""Spectra in short frames of time.

The bins of a response are shared out among subbands, along straight lines from one centre to the
next. The inverse FFT of one subband's bins, under the root of its shares, is the response around
its centre, in as many frames as it has bins. So narrow subbands give long frames, and one at every
bin gives one frame: the transfer function itself.

What is done to every frame of a subband alike is interpolated linearly between the subbands.

Frames go round in a circle, but a response has ends. So it is *padded* with silence, into which
the sound rings on either side, and the corners of the shares are rounded: a sharp one would spread
each frame over the whole circle.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import fft, ifft

PADDED = 2  # times as long: every other bin is then one of the response as it was measured
ROUNDING = 1 / 6  # of the step between subbands, on each side of a corner
_FINER = 8  # times in a frame, at which its share of a pulse is computed


class Subband(NamedTuple):
    """The bins from `start` on, as `frames` frames that span the padded response."""

    start: int
    centre: int
    frames: int
    shares: np.ndarray  # [n], of each bin. Those of all subbands sum to 1

    @property
    def stop(self) -> int:
        return self.start + len(self.shares)

    @property
    def bins(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def window(self) -> np.ndarray:
        """[n]: with it the energy of all frames is the mean power of the bins."""
        return np.sqrt(self.shares / self.shares.sum())

    @property
    def gains(self) -> np.ndarray:
        """[n], from the FFT of its frames to its part of the spectra."""
        return self.shares / self.window / np.sqrt(self.frames)


def padded_bins(frequencies: np.ndarray, padding: int) -> np.ndarray:
    """The bins of responses that are `padding` times as long, over the run of `frequencies`."""
    count = len(frequencies)
    return np.interp(np.arange(padding * (count - 1) + 1) / padding, np.arange(count), frequencies)


def subbands_at(centres: np.ndarray, rounded: bool = False) -> list[Subband]:
    """For rising `centres` [B], from the first bin to the last.

    With R(x) = max(x - c, 0) at each centre c, a share is the change in the slope of R from centre
    to centre. So whatever rounds R, the shares sum to 1 and interpolate a straight line exactly.
    """
    corners = np.r_[centres[0] - 1, centres, centres[-1] + 1]
    steps = np.diff(corners)
    reach = np.r_[0, rounded * ROUNDING * np.minimum(steps[:-1], steps[1:]), 0].astype(int)
    subbands = []
    for j, centre in enumerate(centres):
        own = slice(j, j + 3)
        bins = np.arange(corners[j] + 1 - reach[j], corners[j + 2] + reach[j + 2])
        ramps = _ramp(bins - corners[own, None], reach[own, None])
        shares = np.diff(np.diff(ramps, axis=0) / steps[j : j + 2, None], axis=0)[0].clip(1e-15)
        # At the top, corners stay sharp and bins end, but frames are as short as those below.
        frames = len(bins) if j < len(centres) - 1 - rounded else 2 * (centre - bins[0]) + 1
        subbands.append(Subband(int(bins[0]), int(centre), max(int(frames), len(bins)), shares))
    return subbands


def _ramp(x: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """max(x, 0), smoothed by a raised cosine that ends `reach` bins to either side."""
    u = np.minimum(np.abs(x) / np.maximum(reach, 1), 1)
    bend = (1 - u) ** 2 / 4 - (1 + np.cos(np.pi * u)) / (2 * np.pi**2)
    return np.maximum(x, 0) + reach * bend


def to_frames(subband: Subband, spectra: np.ndarray) -> np.ndarray:
    """Frames [T, ...] from the subband's bins [n, ...]."""
    return ifft((spectra.T * subband.window).T, subband.frames, axis=0, norm="ortho")


def from_frames(subband: Subband, frames: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Its part [n, ...] of the spectra, from the `frames` [T', ...] numbered `kept` [T']."""
    whole = np.zeros((subband.frames, *frames.shape[1:]), complex)
    whole[kept] = frames
    return (fft(whole, axis=0, overwrite_x=True)[: len(subband.shares)].T * subband.gains).T


def to_bins(subband: Subband, bins: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """`from_frames` as a matrix [n, T'], for a few `bins` [n], which may lie outside it."""
    gains = np.interp(own := bins - subband.start, range(len(subband.shares)), subband.gains, 0, 0)
    return gains[:, None] * np.exp(-2j * np.pi / subband.frames * np.outer(own, kept))


def spread_over_frames(subband: Subband, first: float, last: float) -> np.ndarray:
    """The share [T] of each frame in steady sound between two times, given as shares of the circle.

    If they are the same, it is that of a pulse.
    """
    count = _FINER * subband.frames
    pulse = np.abs(ifft(subband.window, count)) ** 2
    sound = np.zeros(count)
    sound[np.arange(round(first * count), round(last * count) + (first == last)) % count] = 1
    shares = ifft(fft(pulse) * fft(sound)).real[::_FINER].clip(0)
    return shares / shares.sum()
