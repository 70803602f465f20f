"""Checks of transfer functions, which have no onsets: how well the direct path fits them."""

import numpy as np

from krr_tf.acoustics.subsets import some_pairs
from krr_tf.measurements.checks.units import rescalings
from krr_tf.measurements.records import TransferFunctions

_MOST_FREQUENCIES = 24
_MOST_PAIRS = 2048
_LEAST_PAIRS = 8
_INDEPENDENT = 20.0  # Hz: farther apart than this, a room's reverberation is drawn afresh
_INAUDIBLE = 24.0  # Hz; in kilohertz, the top of a 48 kHz recording
_LARGEST_ROOM = 30.0  # m: only longer distances raise doubts about the unit


def direct_path_warnings(
    data: TransferFunctions, measured: np.ndarray, sound_speed: float
) -> tuple[str, ...]:
    """Whether another unit or the other sign fits the `measured` [L, M] pairs better."""
    rows, columns = some_pairs(measured, _MOST_PAIRS)
    if warning := _inaudible(data, rows, columns):
        return (warning,)
    chosen = _spread_out(data.frequencies)
    if not data.sources_known or len(rows) < _LEAST_PAIRS or len(chosen) == 0:
        return ()
    atf = np.nan_to_num(data.atf[chosen[:, None], rows, columns])
    wavenumbers = 2 * np.pi * data.frequencies[chosen] / sound_speed
    distances = np.linalg.norm(data.sources[rows] - data.receivers[columns], axis=1)
    warning = (
        _wrong_unit(atf, wavenumbers, distances)
        or _wrong_sign(atf, _direct(wavenumbers, distances))
        or _angular(atf, wavenumbers, distances)
    )
    return (warning,) if warning else ()


def _inaudible(data: TransferFunctions, rows: np.ndarray, columns: np.ndarray) -> str | None:
    """A warning if the frequencies are all below hearing, though the field is not uniform."""
    top = int(data.frequencies.argmax())
    if not 0 < data.frequencies[top] <= _INAUDIBLE:
        return None
    atf = np.nan_to_num(data.atf[top, rows, columns])[None]
    # In true infrasound every pair is much alike.
    if data.frequencies[top] >= 5 and (not len(rows) or _fit(atf, np.ones_like(atf))[1][0] > 0.5):
        return None
    return (
        f"the frequencies end at {data.frequencies[top]:g} Hz, so they seem to be in kHz, or to be "
        "wavenumbers or the numbers of bins. Give frequencies in hertz."
    )


def _angular(atf: np.ndarray, wavenumbers: np.ndarray, distances: np.ndarray) -> str | None:
    given, mended = (
        _fit(atf, _direct(wavenumbers / factor, distances))[1] for factor in (1, 2 * np.pi)
    )
    # A slower wave fits whatever the pairs have in common, which proves nothing.
    rival = np.maximum(np.maximum(given, _fit(atf, np.ones_like(atf))[1]), 1 / atf.shape[1])
    if len(atf) < 4 or np.mean(np.log(mended / rival)) < np.log(1.5):
        return None
    if mended.mean() < 5 * max(given.mean(), 1 / atf.shape[1]):
        return None
    return (
        "the frequencies seem to be angular, in rad/s: divide them by 2 pi. As given, the direct "
        f"path explains {given.mean():.1%} of the energy; divided, {mended.mean():.1%}."
    )


def _spread_out(frequencies: np.ndarray) -> np.ndarray:
    """Indices of a few frequencies across the band that are independent evidence."""
    gap = max(_INDEPENDENT, np.ptp(frequencies) / _MOST_FREQUENCIES)
    chosen: list[int] = []
    for index in np.argsort(-frequencies):
        if 0 < frequencies[index] <= (frequencies[chosen[-1]] - gap if chosen else np.inf):
            chosen.append(int(index))
    return np.array(chosen, int)


def _direct(wavenumbers: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The direct path [F, N] of N pairs, with a bounded level where the two ends meet."""
    bounded = np.maximum(distances, max(0.1 * float(np.median(distances)), 1e-9))
    return np.exp(-1j * np.outer(wavenumbers, distances)) / (4 * np.pi * bounded)


def _fit(atf: np.ndarray, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain [F] that fits `model` [F, N] to `atf`, and the share [F] of energy it explains."""
    norm = np.sum(np.abs(model) ** 2, axis=1)
    gain = np.sum(model.conj() * atf, axis=1) / norm
    energy = np.maximum(np.sum(np.abs(atf) ** 2, axis=1), 1e-300)
    return gain, np.maximum(np.abs(gain) ** 2 * norm / energy, 1e-12)


def _wrong_sign(atf: np.ndarray, direct: np.ndarray) -> str | None:
    # Where the arrays span little of a wavelength, a free gain makes the two signs alike.
    telling = _fit(direct.conj(), direct)[1] < 0.3
    if not telling.any():
        return None
    gain, share = _fit(atf[telling], direct[telling])
    other_gain, other_share = _fit(atf[telling].conj(), direct[telling])
    # Reverberation alone favours neither sign: the log ratio is then logistic, of deviation 1.8.
    chance = 0.5 / atf.shape[1]  # a share below what noise explains is a lucky null
    ratios = np.log(np.maximum(other_share, chance) / np.maximum(share, chance))
    score = ratios.sum() / (1.8 * np.sqrt(len(ratios)))
    # Calibrated data tells more: with the right sign the gain is one.
    miss, other_miss = np.median(np.abs(gain - 1)), np.median(np.abs(other_gain - 1))
    calibrated = len(ratios) >= 2 and other_miss < 0.35 and miss > 0.7
    if not (ratios.mean() > np.log(4) and score > (1.5 if calibrated else 3.0)):
        return None
    return (
        "the transfer functions seem to have the opposite sign convention, exp(+ikd): the direct "
        f"path explains {share.mean():.1%} of their energy, and {other_share.mean():.1%} of their "
        "conjugate's. Conjugate them, so that the direct path is exp(-ikd) as in an FFT."
    )


def _wrong_unit(atf: np.ndarray, wavenumbers: np.ndarray, distances: np.ndarray) -> str | None:
    typical = np.median(distances)
    if typical < _LARGEST_ROOM:
        return None
    given = _fit(atf, _direct(wavenumbers, distances))[1].mean()
    # A geometry shrunk to a point fits whatever the pairs have in common, which proves nothing.
    common = _fit(atf, np.ones_like(atf))[1]
    trials = []
    for scale in rescalings():
        if scale.sources == scale.receivers < 1:
            share = _fit(atf, _direct(wavenumbers, scale.sources * distances))[1]
            trials.append((np.mean(np.log(share / common)), share.mean(), scale.finding))
    advantage, share, finding = max(trials)
    if advantage < np.log(2) or share < 5 * max(given, 1 / atf.shape[1]):
        return None
    return (
        f"{finding}. As given, sources and receivers are {typical:.4g} m apart and the direct path "
        f"explains {given:.1%} of the energy; rescaled, {share:.1%}."
    )
