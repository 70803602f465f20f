"""Snapshots arranged for the likelihood: independent of each other, and sorted by loudness."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.geometry import spiral
from krr_tf.measurements.calibration.snapshots import Snapshots

_WEAKEST = 0.02  # the least eigenvalue of a mode of the partners that is worth its noise
_MOST_PATTERNS = 8  # of gaps
_CLASSES, _COLUMNS = 2, 48  # of snapshots that share a lambda
_DIRECTIONS = 160


class Fields(NamedTuple):
    """Snapshots as columns, in G groups that each lack the same positions.

    A frequency comes once for its loudest snapshots and again for fainter, noisier ones.
    """

    positions: np.ndarray  # [n, 3], m
    seen: np.ndarray  # [G, n]
    directions: np.ndarray  # [Q, 3], of plane waves
    frequencies: np.ndarray  # [F], Hz
    wavenumbers: np.ndarray  # [F]
    powers: np.ndarray  # [F, 1 + Q], of the diffuse sound and of the plane waves; they sum to 1
    times: np.ndarray  # [F, G, C], s
    values: np.ndarray  # [F, G, n, C]; a column of zeros counts for nothing

    def at(self, some: np.ndarray) -> "Fields":
        """At some of the frequencies."""
        return Fields(*self[:3], *(values[some] for values in self[3:]))


def fields_of(snapshots: Snapshots) -> Fields:
    """Partners that are close repeat each other, so their independent modes take their place."""
    wavenumbers = 2 * np.pi * snapshots.frequencies / snapshots.sound_speed
    seen, groups = _groups(snapshots.measured)
    (count, positions, _, frames), size = snapshots.values.shape, max(map(len, groups))
    classes = min(_CLASSES if len(groups) < 3 else 1, -(-size * frames // 4))
    columns = min(max(_COLUMNS // len(groups), 2), -(-size * frames // classes))
    width = max(classes * columns, size * frames)
    values = np.zeros((count, len(groups), positions, width), complex)
    for number, members in enumerate(groups):
        partners = snapshots.partners[members]
        power, modes = np.linalg.eigh(diffuse_correlation(wavenumbers, cdist(partners, partners)))
        modes = modes.swapaxes(1, 2) * (power > _WEAKEST)[..., None]
        mixed = modes[:, None] @ snapshots.values[:, :, members]
        values[:, number, :, : len(members) * frames] = mixed.reshape(count, positions, -1)

    order = np.argsort(-np.linalg.norm(values, axis=2), axis=2)[..., : classes * columns]
    order, rows = np.concatenate(np.split(order, classes, 2)), np.tile(np.arange(count), classes)
    fields = Fields(
        snapshots.positions,
        seen,
        _directions(snapshots.positions),
        snapshots.frequencies[rows],
        wavenumbers[rows],
        np.tile(np.r_[0.2, np.full(_DIRECTIONS, 0.8 / _DIRECTIONS)], (len(rows), 1)),
        snapshots.times[order % frames],
        np.take_along_axis(values[rows], order[:, :, None], 3),
    )
    return fields.at(np.flatnonzero(fields.values.any((1, 2, 3))))


def _directions(positions: np.ndarray) -> np.ndarray:
    """They turn with the array, and are most even along its longest axis."""
    centred = positions - positions.mean(0)
    axes = np.linalg.eigh(centred.T @ centred)[1]
    return spiral(_DIRECTIONS) @ (axes * np.where(centred[0] @ axes < 0, -1, 1)).T


def _groups(measured: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The positions [G, n] that each group has, and its partners, which are about equally many."""
    patterns, labels = np.unique(measured.T, axis=0, return_inverse=True)
    labels = labels.ravel()  # NumPy 2.0.0 gives a column
    worth = np.bincount(labels) * patterns.sum(1) * (patterns.sum(1) > 2)
    ranked = np.argsort(-worth, kind="stable")
    chosen = ranked[: np.clip(np.count_nonzero(worth), 1, _MOST_PATTERNS)]
    size = -(-np.isin(labels, chosen).sum() // len(chosen))
    groups = [
        members[start : start + size]
        for members in (np.flatnonzero(labels == label) for label in chosen)
        for start in range(0, len(members), size)
    ]
    return measured.T[[members[0] for members in groups]], groups
