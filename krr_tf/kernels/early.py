"""The weights of early frames, whose sound is a few paths.

Each is a table of powers, one for every frame, that is added to the stationary kernel there. The
frames' weights lie side by side, so these kernels act on one grid of weights for each frame.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.base import blocks, lags, squared_distances
from krr_tf.kernels.grouped import Grouped, clusters, together
from krr_tf.kernels.reciprocity import OneWay
from krr_tf.kernels.uniform import isotropic_correlation
from krr_tf.runtime import Tensor, as_complex, tf
from krr_tf.solvers.operators import Block, TravellingWaves

_NEAREST = 0.05  # m: closer to a point than this, its wave stops growing


class Paths(NamedTuple):
    """w(u, v) over arrivals u and departures v."""

    powers: Tensor  # [E, Q, D]
    arrivals: Tensor  # [Q, 3], unit vectors
    departures: Tensor  # [D, 3]


class Arrivals(NamedTuple):
    """A w(u) for each of a few sources that are far apart. It fades as j0 away from its own.

    The direct sound of a near loudspeaker is no plane wave, so points round each one radiate too.
    With `cells`, each of Z zones has its own powers, and no wave leaves its cell.
    """

    powers: Tensor  # [E, Z (Q + P), D]
    arrivals: Tensor  # [Q, 3]
    points: Tensor  # [P, 3], m
    sources: Tensor  # [D, 3], m
    cells: Grouped | None = None


def tables_of(kernel: OneWay) -> tuple[OneWay, ...]:
    """Each frame's own kernel, from the one that holds them side by side."""
    table = kernel.kernel
    return tuple(kernel._replace(kernel=table._replace(powers=x)) for x in table.powers)


def faded_share(table: OneWay, wavenumber: float, sources: np.ndarray) -> np.ndarray:
    """The share [L] of an early frame's power at these `sources` of which `table` knows nothing."""
    if not isinstance(table.kernel, Arrivals):
        return np.zeros(len(sources))
    own = diffuse_correlation(wavenumber, cdist(sources, table.kernel.sources))
    return (1 - np.sum(own**2, 1)).clip(0)


def _plane_waves(wavenumber: Tensor, positions: Tensor, directions: Tensor) -> Tensor:
    phase = tf.matmul(wavenumber * positions, directions, transpose_b=True)
    return tf.complex(tf.cos(phase), tf.sin(phase))


@blocks.register
def _(kernel: Paths | Arrivals, wavenumber: Tensor, left: Grid, right: Grid) -> tuple[Block, ...]:
    def waves(grid: Grid) -> tuple[Tensor, Tensor]:
        arriving = _plane_waves(wavenumber, grid.receivers, kernel.arrivals)
        if isinstance(kernel, Paths):
            return _plane_waves(wavenumber, grid.sources, kernel.departures), arriving
        own = isotropic_correlation(lags(wavenumber, grid.sources, kernel.sources))
        distance = tf.sqrt(
            tf.maximum(squared_distances(grid.receivers, kernel.points), _NEAREST**2)
        )
        phase = wavenumber * distance
        radiated = tf.complex(tf.cos(phase) / distance, -tf.sin(phase) / distance)
        both = tf.concat([arriving, radiated], 1)
        if kernel.cells is None:
            return as_complex(own), both
        own *= together(kernel.cells.sources, wavenumber, grid.sources, kernel.sources)
        zones, count = kernel.cells.receivers, tf.shape(both)[0]
        inside = tf.one_hot(
            clusters(zones, grid.receivers), tf.shape(zones.steps)[0], dtype=own.dtype
        )
        return as_complex(own), tf.reshape(
            as_complex(inside)[..., None] * both[:, None], [count, -1]
        )

    return (TravellingWaves(kernel.powers, *waves(left), *waves(right)),)
