"""How much of each frame is sound, and how much is the steady noise of the measurement.

Sound decays, and is a wave field, so neighbouring positions share it. Noise is steady, and they do
not. Along the eigenvectors of a diffuse field's correlation, with eigenvalues e, frame t has the
variance

    s_t (e + m) + n,

where s_t is its sound, m the share of that which is no wave field, and n the noise. All are found
by maximum likelihood, so a response need not reach its noise, nor need the arrays be dense.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import label, uniform_filter1d
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.geometry import Grid, Layout, all_pairs
from krr_tf.measurements.decay import noise_floor

_MOST_POSITIONS = 400  # of a side, or pairs of a list, whose correlation is diagonalised
_UPDATES = 40  # each leaves about half of the distance to the optimum
_CHANCE = 1.0  # the log likelihood by which noise alone beats silence in one frame of twelve
_SOUNDING = 15.0  # and in about one run of frames in a million
_TAIL = 3  # times as long as the sound takes to sink into the noise


class Levels(NamedTuple):
    """Mean squares of one measurement, in each frame of a node."""

    sound: np.ndarray  # [T], 0 in a frame that holds none
    noise: float  # in every frame; 0 if it is not known


def frame_levels(
    frames: np.ndarray, measured: np.ndarray, layout: Layout, wavenumber: float, framed: bool
) -> Levels:
    """Of `frames` [T, L, M], which are 0 at the pairs that are not `measured` [L, M].

    Unless the fit is `framed`, each frequency stands alone, and all of it counts as sound.
    """
    powers = np.sum(np.abs(frames) ** 2, (1, 2)) / max(measured.sum(), 1)
    if not framed or not powers.any():
        return Levels(powers, 0.0)
    eigenvalues, counts, energies = _spectrum(
        frames / np.sqrt(powers.max()), measured, layout, wavenumber
    )
    sound, noise = _most_likely(eigenvalues, counts, energies)

    variances = sound + noise
    evidence = _evidence(counts, energies, variances, noise)
    passed = sound / variances  # Wiener's filter, and with it the expected energy of the sound
    shares = np.sum(passed**2 * energies + counts * passed * noise, 1) / energies.sum(1).clip(
        1e-300
    )
    kept = _in_runs(evidence) & ~_steady_tail(powers)
    return Levels(np.minimum(shares, 1) * powers * kept, float(noise * powers.max()))


def _spectrum(
    frames: np.ndarray, measured: np.ndarray, layout: Layout, wavenumber: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Classes [C] of like eigenvalues, how many each has, and each frame's energy [T, C] in it."""

    def central(positions: np.ndarray) -> np.ndarray:
        distances = np.linalg.norm(positions - positions.mean(0), axis=1).round(9)
        return distances.argsort(kind="stable")[:_MOST_POSITIONS]

    def correlation(positions: np.ndarray) -> np.ndarray:
        return diffuse_correlation(wavenumber, cdist(positions, positions))

    if isinstance(layout, Grid) and measured.all():
        rows, columns = map(central, layout)
        (a, u), (b, v) = (np.linalg.eigh(correlation(x)) for x in layout.take(rows, columns))
        eigenvalues, coordinates = np.outer(a, b).ravel(), u.T @ frames[:, rows][..., columns] @ v
    else:
        pairs = (all_pairs(layout) if isinstance(layout, Grid) else layout).take(measured.ravel())
        some = central(np.hstack(pairs))
        eigenvalues, u = np.linalg.eigh(np.multiply(*map(correlation, pairs.take(some))))
        coordinates = frames[:, measured][:, some] @ u
    eigenvalues = eigenvalues.clip(1e-12)
    _, classes, counts = np.unique(
        np.log2(eigenvalues).round(), return_inverse=True, return_counts=True
    )
    members = classes[:, None] == np.arange(len(counts))
    energies = np.abs(coordinates.reshape(len(frames), -1)) ** 2 @ members
    return eigenvalues @ members / counts, counts, energies


def _most_likely(
    eigenvalues: np.ndarray, counts: np.ndarray, energies: np.ndarray
) -> tuple[np.ndarray, float]:
    """s_t (e + m) [T, C] and n.

    Each unknown is multiplied by the energy that is seen along its part, over the expected one.
    """
    powers = energies.sum(1) / counts.sum()
    noise, misfit = max(float(noise_floor(powers)), 1e-16), 1e-3
    sound = powers[:, None] + 1e-16
    for _ in range(_UPDATES):
        variances = sound * (eigenvalues + misfit) + noise
        seen, expected = energies / variances**2, counts / variances
        misfit = min(misfit * np.sum(sound * seen) / np.sum(sound * expected), 1.0)
        # A frame that shows no sound is all noise, or every frame would explain its own excess.
        silent = _evidence(counts, energies, variances, noise)[:, None] < _CHANCE
        shown = np.where(silent, energies / noise**2, seen).sum()
        noise = max(noise * shown / np.where(silent, counts / noise, expected).sum(), 1e-16)
        growth = (seen @ (eigenvalues + misfit)) / (expected @ (eigenvalues + misfit))
        sound = sound * growth[:, None] + 1e-30
    return sound * (eigenvalues + misfit), noise


def _evidence(
    counts: np.ndarray, energies: np.ndarray, variances: np.ndarray, noise: float
) -> np.ndarray:
    """The log likelihood [T] of each frame with these `variances` [T, C], over that of noise."""
    return np.sum(energies * (1 / noise - 1 / variances) - counts * np.log(variances / noise), 1)


def _in_runs(evidence: np.ndarray) -> np.ndarray:
    """The frames [T] of each unbroken run whose `evidence` [T] for sound is beyond chance."""
    turn = int(evidence.argmin())  # frames go round the end of the response
    evidence = np.roll(evidence, -turn)
    runs, _ = label(uniform_filter1d(evidence, 3, mode="wrap") > _CHANCE)
    return np.roll((runs > 0) & (np.bincount(runs, evidence)[runs] > _SOUNDING), turn)


def _steady_tail(powers: np.ndarray) -> np.ndarray:
    """The frames [T] that lie far beyond the end of the decay, if most are that quiet.

    Noise from the room itself is a wave field, and could be predicted, but is no response.
    """
    count, peak, quiet = len(powers), powers.argmax(), powers <= 2 * noise_floor(powers)
    if quiet.mean() < 0.5 or powers[peak] < 30 * np.median(powers):
        return np.zeros(count, bool)
    since = (np.arange(count) - peak) % count
    late = (since > _TAIL * since[quiet].min()) & (since < count - 4)  # the last precede the sound
    return late & (powers < 4 * np.median(powers))
