"""Snapshots arranged for the likelihood: independent of each other, and sorted by loudness."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.geometry import principal_axes, spiral
from krr_tf.calibration.snapshots import Snapshots

_WEAKEST = 0.02  # the least eigenvalue of the partners that is worth its noise
_ROWS, _COLUMNS = 96, 48  # the most of each, about
_DIRECTIONS = 128  # of plane waves: over twice the positions of a patch


class Fields(NamedTuple):
    """R rows of C snapshots over n positions. Those of a row share one covariance.

    A frequency has a row for its loudest snapshots and one for fainter, noisier ones. Where pairs
    are missing, it has a row for each of a few patterns of gaps.
    """

    positions: np.ndarray  # [n, 3], m
    origins: np.ndarray  # [Q, 3], m, of waves: the partners, and points far away on all sides
    frequencies: np.ndarray  # [R], Hz
    wavenumbers: np.ndarray  # [R]
    powers: np.ndarray  # [R, 1 + Q], of the diffuse sound and of the waves; they sum to 1
    seen: np.ndarray  # [R, n]
    times: np.ndarray  # [R, C], s
    late: np.ndarray  # [R, C]: whether it follows the direct sound, or there is just one frame
    values: np.ndarray  # [R, n, C]; a column of zeros counts for nothing

    def at(self, rows: np.ndarray) -> "Fields":
        return Fields(*self[:2], *(values[rows] for values in self[2:]))

    def without(self, positions: np.ndarray) -> "Fields":
        """As if those `positions` [n] had not been measured."""
        return self._replace(seen=self.seen & ~positions, values=self.values * ~positions[:, None])


def fields_of(snapshots: Snapshots) -> Fields:
    """Partners that are close repeat each other, so their principal components take their place."""
    wavenumbers = 2 * np.pi * snapshots.frequencies / snapshots.sound_speed
    (count, size, _, frames), measured = snapshots.values.shape, snapshots.measured
    # Partners take turns over the frequencies, each with all others that have the same gaps.
    full = np.flatnonzero(measured.sum(0) >= min(3, measured.sum(0).max()))
    labels = np.unique(measured.T[full], axis=0, return_inverse=True)[1].ravel()
    turns = np.resize(labels, (count, -(-_ROWS // count)))
    columns = min(_COLUMNS, np.bincount(labels).max() * frames)
    parts = []
    for label in np.unique(turns):
        bins, members = np.flatnonzero((turns == label).any(1)), full[labels == label]
        partners = snapshots.partners[members]
        correlation = diffuse_correlation(wavenumbers[bins], cdist(partners, partners))
        power, vectors = np.linalg.eigh(correlation)
        vectors = vectors.swapaxes(1, 2) * (power > _WEAKEST)[..., None]
        mixed = (vectors[:, None] @ snapshots.values[bins][:, :, members]).reshape(
            len(bins), size, -1
        )
        order = np.argsort(-np.linalg.norm(mixed, axis=1), axis=1)[:, : 2 * columns]
        halved = order.shape[1] > 4 and 2 * len(members) > len(full)
        for some in np.array_split(order, 2, 1) if halved else [order[:, :columns]]:
            spare = [(0, 0), (0, columns - some.shape[1])]
            values = np.pad(np.take_along_axis(mixed, some[:, None], 2), [(0, 0), *spare])
            seen = np.tile(measured[:, members[0]], (len(bins), 1))
            parts.append((bins, seen, np.pad(some % frames, spare), values))
    bins, seen, frame, values = map(np.concatenate, zip(*parts, strict=True))
    # Points at a kilometre. They turn with the array, and are most even along its longest axis.
    far = 1000 * spiral(_DIRECTIONS) @ principal_axes(snapshots.positions)
    origins = np.r_[snapshots.partners[full], snapshots.positions.mean(0) + far]
    powers = np.tile(np.r_[0.2, np.full(len(origins), 0.8 / len(origins))], (len(bins), 1))
    rows = snapshots.frequencies[bins], wavenumbers[bins], powers, seen, snapshots.times[frame]
    return Fields(snapshots.positions, origins, *rows, (frame > 0) | (frames == 1), values)
