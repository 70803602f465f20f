"""A head's responses by direction: a rigid sphere's, or those of a measured set."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import eval_legendre, spherical_jn, spherical_yn

from krr_tf.acoustics.free_field import DEFAULT_SOUND_SPEED
from krr_tf.acoustics.geometry import spiral
from krr_tf.errors import KrrError
from krr_tf.formats.sofa.hrirs import Hrirs, read_hrirs

RADIUS = 0.0875  # m, of an average head
EVEN = spiral(1000)  # directions, 6 degrees apart, for means over the sphere
# Degrees from a direction to the nearest measured one, for half of the sphere and for all of it.
# The usual rigs leave a hole of up to 60 below the listener. A ring or a hemisphere leaves 90.
_GAPS = (20.0, 70.0)
_LONGEST = 0.05  # s: a response that lasts longer holds a room
_CLEAR = 0.5  # a correlation midway between none and that of a head, which is near 1
_UNEQUAL_DB = 10.0  # between the ears, for sound from ahead: a head is all but symmetric
_BASS = 300.0  # Hz, where the way round a head is at most a quarter of a wavelength


class Head(NamedTuple):
    """Responses on the clock of the sound that would pass the head's centre."""

    directions: np.ndarray  # [D, 3]
    samples: np.ndarray  # [D, 2, N]
    starts: np.ndarray  # [D, 2], s, of the first sample
    sample_rate: float  # Hz
    axial: bool = False  # it is the same all round the y axis, and `directions` are one half circle

    @property
    def span(self) -> tuple[float, float]:
        """The times of the earliest sample and of the latest."""
        return self.starts.min(), self.starts.max() + self.samples.shape[2] / self.sample_rate

    def spectra(self, hertz: np.ndarray) -> np.ndarray:
        """[D, 2, K]. Above the set's Nyquist frequency nothing is heard."""
        times = np.arange(self.samples.shape[2]) / self.sample_rate
        fourier = np.exp(-2j * np.pi * np.outer(times, hertz)) * (hertz <= self.sample_rate / 2)
        return self.samples @ fourier * np.exp(-2j * np.pi * self.starts[..., None] * hertz)


@cache
def rigid_sphere(sample_rate: float) -> Head:
    """With ears at the ends of the y axis. For a plane wave from an angle t to the ear,

    p = sum over n of (2n + 1) i^(n - 1) P_n(cos t) / ((ka)^2 h_n'(ka)), with h = j - iy.
    """
    rate = max(sample_rate, 48000.0)
    size = 2 * round(0.004 * rate)
    ka = 2 * np.pi * np.fft.rfftfreq(size, 1 / rate)[1:] * RADIUS / DEFAULT_SOUND_SPEED
    n = np.arange(int(1.2 * ka[-1]) + 16)[:, None]
    converged = n > 1.2 * ka + 16
    x = np.where(converged, ka[-1], ka)
    slopes = spherical_jn(n, x, True) - 1j * spherical_yn(n, x, True)
    modes = np.where(converged, 0, (2 * n + 1) * 1j ** (n - 1) / (x**2 * slopes))
    angles = np.radians(np.linspace(-90, 90, 361))
    directions = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    spectra = eval_legendre(n[:, 0], directions[:, 1, None, None] * [[1], [-1]]) @ modes
    # A fade over the top sixth of the band keeps the responses short.
    spectra *= np.sin(np.pi / 2 * np.minimum(6 * (1 - ka / ka[-1]), 1)) ** 2
    samples = np.fft.irfft(np.pad(spectra, [(0, 0), (0, 0), (1, 0)], constant_values=1), size)
    starts = np.full((len(directions), 2), -size / 2 / rate)
    return _trimmed(Head(directions, np.roll(samples, size // 2, 2), starts, rate, axial=True))


def measured_head(path: Path) -> Head:
    hrirs = read_hrirs(path)
    chords, nearest = KDTree(hrirs.directions).query(EVEN)
    gaps = np.degrees(2 * np.arcsin(np.quantile(chords, [0.5, 1]) / 2))
    if np.any(gaps > _GAPS):
        raise KrrError(
            f"{path} covers too little of the sphere for --hrtf. Half of all directions are over "
            f"{gaps[0]:.0f} degrees from a measured one, and some {gaps[1]:.0f}, where "
            f"{_GAPS[0]:.0f} and {_GAPS[1]:.0f} are the most."
        )
    starts = (hrirs.delays - _onsets(hrirs)[nearest].mean()) / hrirs.sample_rate
    head = _trimmed(Head(hrirs.directions, hrirs.samples, starts, hrirs.sample_rate))
    if (seconds := np.ptp(head.span)) > _LONGEST:
        raise KrrError(
            f"{path} is no SOFA set of HRIRs: its responses last {1e3 * seconds:.0f} ms, so they "
            "hold a room or noise. Give a head that was measured in a free field."
        )
    if fault := _fault_of_ears(hrirs, head):
        raise KrrError(f"{path} is not the two ears of a head: {fault}.")
    return head


def _fault_of_ears(hrirs: Hrirs, head: Head) -> str | None:
    """The ear that faces a source hears it louder and sooner. In the bass, both hear it alike."""
    side, levels = hrirs.directions[:, 1], 10 * np.log10(np.sum(hrirs.samples**2, 2))
    cues = np.c_[levels @ [1, -1], _onsets(hrirs) @ [-1, 1]].round(3)  # in favour of the left
    ahead_db = np.polyfit(side, cues[:, 0], 1)[1]
    if abs(ahead_db) > _UNEQUAL_DB:
        return f"its {'right' if ahead_db > 0 else 'left'} ear is {abs(ahead_db):.0f} dB weaker"
    agreements = [np.corrcoef(side, cue)[0, 1] for cue in cues.T if np.ptp(cue)] or [0]
    if min(agreements) < -_CLEAR:
        return (
            "the ear that faces a source is the weaker or the later one, so the room would be "
            "mirrored. Azimuths must run anticlockwise, and the left ear must come first"
        )
    if max(agreements) < _CLEAR:
        return (
            "the ear that faces a source is neither the louder nor the earlier one. It may hold "
            "one ear twice, or its azimuths may not start from ahead"
        )
    left, right = head.spectra(np.array([_BASS]))[..., 0].T
    if np.vdot(left, right).real < -_CLEAR * np.linalg.norm(left) * np.linalg.norm(right):
        return "one ear has the opposite polarity"
    return None


def _onsets(hrirs: Hrirs) -> np.ndarray:
    """[D, 2], in samples. On a sphere their mean over all directions is the centre's time."""
    sizes = np.abs(hrirs.samples)
    return (sizes >= sizes.max(2, keepdims=True) / 2).argmax(2) + hrirs.delays


def _trimmed(head: Head) -> Head:
    """Without the ends that hold no energy to speak of, with each response counting alike."""
    squares = head.samples**2
    energy = np.cumsum(np.sum(squares / (squares.sum(2, keepdims=True) + 1e-300), (0, 1)))
    # A measured response ends in noise, and what outlasts it are the lowest frequencies.
    first, last = np.searchsorted(energy / energy[-1], [1e-7, 1 - 1e-4])
    last += round(0.001 * head.sample_rate)
    starts = head.starts + first / head.sample_rate
    return head._replace(samples=head.samples[..., first : last + 1], starts=starts)
