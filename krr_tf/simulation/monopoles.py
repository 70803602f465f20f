"""The field of many point sources, summed term by term."""

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.spatial.distance import cdist

_BLOCK = 1 << 16  # terms at a time: they stay in the processor's cache
# Bins a period of the highest frequency. Linear binning then aliases at about -84 dB.
_BINS_A_PERIOD = 128


def monopole_sum(
    wavenumbers: np.ndarray, positions: np.ndarray, amplitudes: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The sum over j of a_j exp(-ik d_j) / (4 pi d_j), [N, F], in single precision.

    `wavenumbers` [F] rise. The sources have `positions` [J, 3] and real `amplitudes` [J], and
    d_j is their distance from each of `points` [N, 3].
    """
    plain, binned = _costs(wavenumbers, len(positions))
    method = _plain_sum if plain <= binned else _binned_sum
    return method(wavenumbers, positions, amplitudes, points)


def sum_cost(wavenumbers: np.ndarray, sources: int, points: int) -> float:
    """Rough time of `monopole_sum`, in nanoseconds."""
    return points * min(_costs(wavenumbers, sources))


def _costs(wavenumbers: np.ndarray, sources: int) -> tuple[float, float]:
    """Rough times a point, in nanoseconds, of the plain sum and of the binned one."""
    count = len(wavenumbers)
    harmonic = np.allclose(
        wavenumbers, wavenumbers[0] * np.arange(1, count + 1), rtol=1e-12, atol=0
    )
    binned = 25.0 * sources + 15.0 * _BINS_A_PERIOD * count + 3e4 if harmonic else np.inf
    return sources * (8.0 + 6.0 * count), binned


def _plain_sum(
    wavenumbers: np.ndarray, positions: np.ndarray, amplitudes: np.ndarray, points: np.ndarray
) -> np.ndarray:
    field = np.zeros((len(points), len(wavenumbers)), np.complex64)
    turns_a_metre = wavenumbers / (2 * np.pi)
    columns = max(1, min(len(positions), _BLOCK // len(wavenumbers)))
    rows = max(1, _BLOCK // (columns * len(wavenumbers)))
    for first in range(0, len(positions), columns):
        some = slice(first, first + columns)
        for row in range(0, len(points), rows):
            distance = cdist(points[row : row + rows], positions[some])
            weight = (amplitudes[some] / (4 * np.pi * distance)).astype(np.float32)[..., None]
            turns = turns_a_metre[:, None] * distance[:, None, :]
            # Whole turns go first, so that the much faster single-precision sine loses nothing.
            turns -= np.rint(turns)
            phase = turns.astype(np.float32) * np.float32(-2 * np.pi)
            field[row : row + rows].real += (np.cos(phase) @ weight)[..., 0]
            field[row : row + rows].imag += (np.sin(phase) @ weight)[..., 0]
    return field


def _binned_sum(
    wavenumbers: np.ndarray, positions: np.ndarray, amplitudes: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """For wavenumbers k, 2k, 3k, ...: the FFT of a fine histogram of the distances."""
    count = len(wavenumbers)
    size = next_fast_len(_BINS_A_PERIOD * count, real=True)
    bins_a_metre = size * wavenumbers[0] / (2 * np.pi)
    droop = np.sinc(np.arange(1, count + 1) / size) ** 2  # the spectrum of linear binning
    field = np.empty((len(points), count), np.complex64)
    for row, point in enumerate(points):
        distance = cdist(point[None], positions)[0]
        weight = amplitudes / (4 * np.pi * distance)
        place = distance * bins_a_metre
        below = place.astype(np.intp)
        upper_share = weight * (place - below)
        below %= size
        histogram = np.bincount(below, weight - upper_share, size)
        histogram += np.roll(np.bincount(below, upper_share, size), 1)
        field[row] = rfft(histogram)[1 : count + 1] / droop
    return field
