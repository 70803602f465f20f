"""How much of each frame is sound, and how much is the steady noise of the measurement.

Sound decays, and is a wave field, so neighbouring positions share it. Noise is steady, and they do
not. Along the eigenvectors of a diffuse field's correlation, with eigenvalues e, frame t has the
variance

    s_t (e + m) + n x_t + c_t,

where s_t is its sound, m the share of that which is no wave field, and n the noise. These are found
by maximum likelihood, so a response need not reach its noise, nor need the arrays be dense. x_t is
the share of the frame that was recorded, and c_t what the cut at the end leaves in it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import circulant
from scipy.ndimage import label, uniform_filter1d
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.geometry import Grid, Layout
from krr_tf.measurements.channel_noise import MUTED
from krr_tf.measurements.decay import noise_floor
from krr_tf.measurements.ends import Exposure

_MOST_POSITIONS = 400  # of a side, or pairs of a list, whose correlation is diagonalised
_UPDATES = 40  # each leaves about half of the distance to the optimum
_SETTLED = 0.003  # the relative change of an update, which is then about all that is left
_CHANCE = 1.0  # the log likelihood by which noise alone beats silence in one frame of twelve
_SOUNDING = 15.0  # and in about one run of frames in a million
_TAIL = 3  # times as long as the sound takes to sink into the noise


class Levels(NamedTuple):
    """Mean squares [T] of one measurement in the frames of a subband; 0 in one without sound."""

    sound: np.ndarray
    noise: np.ndarray  # steady; 0 throughout if it is not known
    cut: np.ndarray  # the part of the sound that the end of the response makes no wave field
    total: np.ndarray  # as it was measured, with or without sound

    @property
    def white(self) -> np.ndarray:
        """All that is taken to differ from position to position."""
        return self.noise + self.cut


def frame_levels(
    frames: np.ndarray,
    measured: np.ndarray,
    layout: Layout,
    wavenumber: float,
    exposure: Exposure | None,
    correlations: Sequence[np.ndarray | None] = (None, None),
) -> Levels:
    """Of `frames` [T, L, M], which are 0 at the pairs that are not `measured` [L, M].

    With no `exposure` each frequency stands alone, and all of it counts as sound. A side of a grid
    that is not of plain positions brings its own of the `correlations` in a diffuse field.
    """
    powers = _squares(frames).sum((1, 2)) / max(measured.sum(), 1)
    if exposure is None or not powers.any():
        return Levels(powers, 0 * powers, 0 * powers, powers)
    eigenvalues, counts, energies = _spectrum(frames, measured, layout, wavenumber, correlations)
    energies /= powers.max()
    # Frames that are mostly padding say nothing of the noise, and must stand out from all of it.
    noisy = exposure.recorded >= exposure.recorded.max() / 2
    recorded, cut = np.where(noisy, exposure.recorded, 1), np.minimum(exposure.cut, powers)
    sound, noise = _most_likely(eigenvalues, counts, energies, noisy, recorded, cut / powers.max())

    steady = (noise * recorded)[:, None]
    variances = sound + steady
    passed = sound / variances  # Wiener's filter, and with it the expected energy of the sound
    found = np.sum(passed**2 * energies + counts * passed * steady, 1)
    shares = np.minimum(found / energies.sum(1).clip(1e-300), 1)
    kept = _in_runs(_evidence(counts, energies, variances, steady))
    kept &= ~_steady_tail(powers, noisy, exposure.spill)
    sound, noise, cut = kept * [shares * powers, noise * powers.max() * exposure.recorded, cut]
    return Levels(sound, noise, cut, powers)


def _squares(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _spectrum(
    frames: np.ndarray,
    measured: np.ndarray,
    layout: Layout,
    wavenumber: float,
    correlations: Sequence[np.ndarray | None],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Classes [C] of like eigenvalues, how many each has, and each frame's energy [T, C] in it."""

    def central(positions: np.ndarray, heard: np.ndarray) -> np.ndarray:
        distances = np.linalg.norm(positions - positions.mean(0), axis=1).round(9)
        order = distances.argsort(kind="stable")
        return order[heard[order]][:_MOST_POSITIONS]

    def correlation(side: int, some: np.ndarray) -> np.ndarray:
        if (given := correlations[side]) is not None:
            return given[np.ix_(some, some)]
        return diffuse_correlation(wavenumber, cdist(*[layout[side][some]] * 2))

    # A channel that has been given no say is silent, which is no sign that there is no noise.
    heard = [
        np.ones(len(x), bool) if y is None else y.diagonal().real > MUTED
        for x, y in zip(layout, correlations, strict=True)
    ]
    if isinstance(layout, Grid) and measured.all():
        rows, columns = map(central, layout, heard)
        (a, u), (b, v) = map(np.linalg.eigh, map(correlation, (0, 1), (rows, columns)))
        eigenvalues, some = np.outer(a, b).ravel(), frames[:, rows[:, None], columns]
        parts = [u.conj().T @ np.tensordot(x, v.conj(), 1) for x in (some.real, some.imag)]
    else:
        rows, columns = np.nonzero(measured)
        columns = columns if isinstance(layout, Grid) else rows
        some = central(np.c_[layout.sources[rows], layout.receivers[columns]], heard[1][columns])
        eigenvalues, u = np.linalg.eigh(correlation(0, rows[some]) * correlation(1, columns[some]))
        parts = [x[:, measured][:, some] @ u.conj() for x in (frames.real, frames.imag)]
    if np.iscomplexobj(parts[0]):
        parts = [parts[0].real - parts[1].imag, parts[0].imag + parts[1].real]
    eigenvalues = eigenvalues.clip(1e-12)
    _, classes, counts = np.unique(
        np.log2(eigenvalues).round(), return_inverse=True, return_counts=True
    )
    members = np.eye(len(counts))[classes]
    energies = (parts[0] ** 2 + parts[1] ** 2).reshape(len(frames), -1) @ members
    return eigenvalues @ members / counts, counts, energies


def _most_likely(
    eigenvalues: np.ndarray,
    counts: np.ndarray,
    energies: np.ndarray,
    noisy: np.ndarray,
    recorded: np.ndarray,
    cut: np.ndarray,
) -> tuple[np.ndarray, float]:
    """s_t (e + m) + c_t [T, C], and n, which the `noisy` frames tell. `recorded` [T] is x_t.

    Each unknown is multiplied by the energy that is seen along its part, over the expected one.
    """
    totals, size = energies.sum(1), counts.sum()
    noise, misfit = max(float(noise_floor(totals[noisy] / size)), 1e-16), 1e-3
    sound = totals / size + 1e-16
    for _ in range(_UPDATES):
        shape, steady = eigenvalues + misfit, noise * recorded
        variances = np.outer(sound, shape) + (steady + cut)[:, None]
        expected = 1 / variances
        seen = energies * expected**2
        along, wanted = seen.sum(1), expected @ counts
        # A frame that shows no sound is all noise, or every frame would explain its own excess.
        silent = _evidence(counts, energies, variances, steady[:, None]) < _CHANCE
        shown = np.where(silent, totals / steady**2, along) @ (noisy * recorded)
        rise = shown / (np.where(silent, size / steady, wanted) @ (noisy * recorded))
        growth = (seen @ shape) / (expected @ (counts * shape))
        spread = (sound @ along) / (sound @ wanted)
        changes = np.abs([rise - 1, *(growth[~silent] - 1), (spread - 1) * (misfit < 1)])
        noise, misfit = max(noise * rise, 1e-16), min(misfit * spread, 1.0)
        sound = sound * growth + 1e-30
        if changes[0] < _SETTLED and changes.max() < 10 * _SETTLED:
            break
    return np.outer(sound, eigenvalues + misfit) + cut[:, None], noise


def _evidence(
    counts: np.ndarray, energies: np.ndarray, variances: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The log likelihood [T] of each frame with these `variances` [T, C], over `noise` [T, 1]."""
    shares = noise / variances
    return np.einsum("tc,tc->t", energies, 1 - shares) / noise[:, 0] + np.log(shares) @ counts


def _in_runs(evidence: np.ndarray) -> np.ndarray:
    """The frames [T] of each unbroken run whose `evidence` [T] for sound is beyond chance."""
    turn = int(evidence.argmin())  # frames go round the end of the response
    evidence = np.roll(evidence, -turn)
    runs, _ = label(uniform_filter1d(evidence, 3, mode="wrap") > _CHANCE)
    return np.roll((runs > 0) & (np.bincount(runs, evidence)[runs] > _SOUNDING), turn)


def _steady_tail(powers: np.ndarray, noisy: np.ndarray, spill: np.ndarray) -> np.ndarray:
    """The frames [T] that lie far beyond the end of the decay, unless they are loud.

    Noise from the room itself is a wave field, and could be predicted, but is no response. The
    decay ends within 1 dB of the median of the `noisy` frames. Their level may drift by 3 dB, or by
    6 dB after a decay so steep that it cannot be the cause. The tail must outlast the decay, since
    a decay of few modes dips to that level long before it ends.

    A frame into which the loud ones `spill` [T] is no tail: it cancels their ringing.
    """
    count, peak, level = len(powers), powers.argmax(), np.median(powers[noisy])
    since = (np.arange(count) - peak) % count
    quiet = since[uniform_filter1d(powers, 3, mode="wrap") <= 1.25 * level]
    end = quiet.min(initial=count)
    drift = 4 if np.median(powers[since <= end]) >= 4 * level else 2
    if powers[peak] < 30 * level or level > drift * noise_floor(powers[noisy]):
        return np.zeros(count, bool)
    late = (since > _TAIL * end) & (since <= quiet.max(initial=0))  # the last rise to the peak
    loud = powers >= 10 * level
    clear = circulant(spill) @ (loud * powers) < powers / 4
    return late & ~loud & clear & ((late & noisy).sum() > end)
