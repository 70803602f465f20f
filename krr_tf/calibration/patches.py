"""An array in parts: clusters that are too far apart to predict each other, and their patches."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import lsqr
from scipy.spatial import KDTree

from krr_tf.acoustics import groups
from krr_tf.acoustics.geometry import neighbour_gap

SPARSE = 0.25  # m: at half of this wavelength, 5 mm turn the phase by less than 4 degrees
LARGEST = 56  # positions of a patch, a third of them its rim; the cost grows with their cube


class Patch(NamedTuple):
    members: np.ndarray  # indices into the array
    core: np.ndarray  # whether each is this patch's own; the rest is a rim of neighbours


def are_dense(positions: np.ndarray) -> bool:
    return len(positions) >= 3 and neighbour_gap(positions) < SPARSE


def clusters_of(positions: np.ndarray) -> list[np.ndarray]:
    """The indices of each cluster of three or more, such as a zone.

    A step within one is at most `SPARSE`, or three times the usual gap.
    """
    labels = groups.linked(positions, max(3 * neighbour_gap(positions), SPARSE))
    return [own for own in groups.members(labels) if len(own) > 2]


def patches_of(positions: np.ndarray, cluster: np.ndarray) -> list[Patch]:
    """The `cluster` of these `positions` whole, or halved until each part and its rim are small."""
    cells, patches = [cluster], []
    while len(cluster) > LARGEST and 1.5 * len(cells[0]) > LARGEST:
        ranked = (x[positions[x, np.ptp(positions[x], axis=0).argmax()].argsort()] for x in cells)
        cells = [half for cell in ranked for half in np.array_split(cell, 2)]
    for cell in cells:
        distances = KDTree(positions[cell]).query(positions[cluster])[0] - np.isin(cluster, cell)
        members = np.sort(cluster[distances.argsort(kind="stable")[: int(1.5 * len(cell))]])
        patches.append(Patch(members, np.isin(members, cell)))
    return patches


def stitched(patches: list[Patch], tables: list[np.ndarray], count: int) -> np.ndarray:
    """One table [P, count] from those of the `patches`, with NaN at what they set aside.

    A patch cannot see what its positions share, but its rim shows that.
    """
    whole, owner = np.zeros((len(tables[0]), count)), np.zeros(count, int)
    for number, (patch, table) in enumerate(zip(patches, tables, strict=True)):
        own = patch.members[patch.core]
        whole[:, own], owner[own] = table[:, patch.core], number
    members = np.concatenate([patch.members for patch in patches])
    guest = np.repeat(np.arange(len(patches)), [len(patch.members) for patch in patches])
    rows, ones = np.arange(len(members)), np.ones(len(members))
    steps = coo_array((np.r_[ones, -ones], (np.r_[rows, rows], np.r_[owner[members], guest])))
    differences = np.nan_to_num(np.concatenate(tables, 1) - whole[:, members])
    for row in np.flatnonzero(differences.any(1)):
        whole[row, members] += lsqr(steps.tocsr(), differences[row], damp=1.0)[0][owner[members]]
    return whole
