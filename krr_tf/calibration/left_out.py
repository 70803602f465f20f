"""The measure of every correction: the error at a position that the rest of its array predicts.

It is taken after the direct sound, wherever there are frames of time. A flaw shows in the whole
response, but a loudspeaker's directivity and its distance show mostly in the direct sound.
"""

import numpy as np

from krr_tf.calibration.fields import Fields, fields_of
from krr_tf.calibration.likelihood import Waves, waves_of, whiten
from krr_tf.calibration.patches import LARGEST, Patch
from krr_tf.calibration.record import Errors
from krr_tf.calibration.snapshots import Snapshots
from krr_tf.measurements.significance import improves

_PREDICTIVE = -6.0  # dB: a frequency with a larger error shows the field, and not the flaws
_FLOOR = 1e-3  # of the energy: frames of time blur a field by up to this much
_CLOSE = 0.05  # of the energy: what the neighbours of a position may miss of a diffuse field
MARGIN = 0.15  # dB: false flaws gain less than this in the flawless rooms of the benchmarks


def errors_of(fields: Fields, waves: Waves) -> np.ndarray:
    """Over the position's own energy [F, n], at each distinct frequency. NaN where it has none."""
    inverse = whiten(fields, waves.correlation(fields.powers)).inverse
    diagonal = np.where(fields.seen, np.einsum("rnn->rn", inverse).real, 1)
    values = fields.values * fields.late[:, None]
    same = np.unique(fields.frequencies)[:, None] == fields.frequencies
    error, energy = (
        same @ np.sum(np.abs(x) ** 2, 2) for x in (inverse @ values / diagonal[..., None], values)
    )
    return error / np.where(energy > 0, energy, np.nan)


def errors_in(snapshots: Snapshots, patches: list[Patch]) -> np.ndarray:
    """`errors_of` each of the `patches`, one below the other, in a field that is about diffuse."""
    table = np.full((len(patches), len(snapshots.frequencies), LARGEST), np.nan)
    for part, patch in zip(table, patches, strict=True):
        fields = fields_of(snapshots.take(patch.members))
        part[:, : len(patch.members)] = errors_of(fields, waves_of(fields))
    return table.reshape(-1, LARGEST)


def unexplained(fields: Fields, waves: Waves) -> np.ndarray:
    """The share [n] of each position's sound that the others miss, though they stand close enough.

    It is the upper quartile over those frequencies, since a device may be unlike in only some of
    them. NaN where there are too few. A field that is not diffuse may be missed twice as much.
    """
    rows = np.unique(fields.frequencies, return_index=True)[1]
    inverse = np.linalg.inv(waves.diffuse[rows] + _FLOOR * np.eye(len(fields.positions)))
    expected, errors = 1 / np.einsum("fnn->fn", inverse), errors_of(fields, waves)
    shares = (
        x[np.isfinite(x)] for x in np.where(expected < _CLOSE, errors - 2 * expected, np.nan).T
    )
    return np.array([np.quantile(x, 0.75) if len(x) >= 4 else np.nan for x in shares])


def _telling(before: np.ndarray, after: np.ndarray, floor: float) -> np.ndarray:
    """Both errors [2, N] in dB, at the frequencies at which they are low enough to tell."""
    both = np.isfinite(before + after)
    levels = 10 * np.log10(np.where(both, [before + floor, after + floor], 1))
    means = levels.sum(2) / both.sum(1).clip(1)
    return levels[:, both & (means.mean(0) < _PREDICTIVE)[:, None]]


def margin_of(fields: Fields) -> float:
    """In dB. It grows to 1 where one frame, with the direct sound, is all that there is.

    Under 64 such snapshots are a few paths, which a false flaw can suit at every frequency.
    """
    snapshots = fields.values.any(1).sum() / len(np.unique(fields.frequencies))
    return MARGIN if np.ptp(fields.times) else np.clip(MARGIN * 64 / max(snapshots, 1), MARGIN, 1)


def lowers(before: np.ndarray, after: np.ndarray, tries: int = 1, margin: float = MARGIN) -> bool:
    """Whether the errors [F, n] fall by `margin` dB and by more than chance."""
    first, second = _telling(before, after, _FLOOR)
    return improves(first - margin, second, tries)


def mean_errors_db(before: np.ndarray, after: np.ndarray) -> Errors:
    """Of the errors [F, n], or NaN if the positions cannot predict each other."""
    levels = _telling(before, after, 1e-12)
    return Errors(*levels.mean(1).tolist()) if levels.size else Errors()
