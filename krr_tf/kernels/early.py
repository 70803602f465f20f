"""The weights of early frames, whose sound is a few reflections.

Each is a *pattern* of power over waves, which is added to the stationary kernel in its frame.
As a kernel, E patterns are a batch of E, or of any size if there is one.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.base import blocks, lags, plane_waves, waves
from krr_tf.kernels.channels import channels_of, mixed, places_of
from krr_tf.kernels.direct import bounded_waves
from krr_tf.kernels.grouped import Grouped, clusters, together
from krr_tf.kernels.reciprocity import OneWay
from krr_tf.kernels.uniform import isotropic_correlation
from krr_tf.runtime import Tensor, as_complex, merged, tf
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


def with_powers(patterns: OneWay, powers: Tensor) -> OneWay:
    return patterns._replace(kernel=patterns.kernel._replace(powers=powers))


def faded_share(patterns: OneWay, wavenumbers: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The share [B, L] of an early frame's power at `sources` that its pattern does not know."""
    if not isinstance(patterns.kernel, Arrivals):
        return np.zeros((len(wavenumbers), len(sources)))
    own = diffuse_correlation(wavenumbers, cdist(sources, patterns.kernel.sources))
    return (1 - np.sum(own**2, 2)).clip(0)


@waves.register
def _(kernel: Paths, wavenumbers: Tensor, grid: Grid) -> tuple[Tensor, ...]:
    ways = kernel.departures, kernel.arrivals
    return tuple(plane_waves(wavenumbers, *x) for x in zip(grid, ways, strict=True))


@waves.register
def _(kernel: Arrivals, wavenumbers: Tensor, grid: Grid) -> tuple[Tensor, ...]:
    places, side = tuple(map(places_of, grid)), channels_of(grid.receivers)
    own = isotropic_correlation(lags(wavenumbers, places[0], kernel.sources))
    ways = tf.expand_dims(side.centres, -2) - kernel.points + 1e-12
    ways *= tf.maximum(_NEAREST / tf.norm(ways, axis=-1, keepdims=True), 1)
    radiated = 4 * np.pi * bounded_waves(wavenumbers, ways, (side.order, 0))[..., 0]
    radiated = mixed(side, tf.linalg.matrix_transpose(radiated))
    both = tf.concat([plane_waves(wavenumbers, grid.receivers, kernel.arrivals), radiated], 2)
    if kernel.cells is None:
        return as_complex(own), both
    sources, zones, _ = kernel.cells
    own *= together(
        sources, wavenumbers, *(clusters(sources, x) for x in (places[0], kernel.sources))
    )
    inside = tf.one_hot(clusters(zones, places[1]), tf.shape(zones.steps)[0], dtype=own.dtype)
    return as_complex(own), merged(as_complex(inside)[..., None] * both[:, :, None], 2)


@blocks.register
def _(kernel: Paths | Arrivals, wavenumbers: Tensor, left: Any, right: Any) -> tuple[Block, ...]:
    return (TravellingWaves(kernel.powers, *left, *right),)
