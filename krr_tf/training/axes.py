"""A first estimate of the room's axes, from beamforming alone."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from krr_tf.acoustics.geometry import Pairs, spiral
from krr_tf.kernels.base import plane_waves
from krr_tf.kernels.channels import Side
from krr_tf.kernels.reciprocity import batched
from krr_tf.kernels.uniform import diffuse_between
from krr_tf.runtime import Tensor, graph, tf
from krr_tf.training.objectives import Examples

_DIRECTIONS = spiral(2000)


def search_axes(examples: Examples, rng: np.random.Generator) -> np.ndarray:
    """Axes [3, 3], one a row, the upright one last.

    A wall with normal n puts power on departures v = -+(I - 2 n n') u for arrivals u. The axes
    are the three perpendicular normals with most of it. The upright one is that along which
    power best keeps the size of its component.
    """
    power = sum(_beam_power(examples, index) for index in range(len(examples.wavenumbers)))
    assert isinstance(power, np.ndarray)
    nearest = cKDTree(_DIRECTIONS)
    power += power[:, nearest.query(-_DIRECTIONS)[1]]

    def wall_scores(normals: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
        u = _DIRECTIONS[arrivals]
        mirrored = u - 2 * (normals @ u.T)[..., None] * normals[:, None]
        return power[arrivals, nearest.query(mirrored)[1]].mean(1)

    normals = spiral(1000, hemisphere=True)
    scores = np.tile(wall_scores(normals, np.arange(0, 2000, 7)), 2)
    frames = Rotation.random(20_000, rng=rng).as_matrix()
    totals = scores[cKDTree(np.r_[normals, -normals]).query(frames)[1]].sum(1)
    candidates = frames[np.argsort(totals)[-24:]]
    for width in (3.0, 2.0, 1.0, 1.0):  # degrees
        totals = wall_scores(candidates.reshape(-1, 3), np.arange(0, 2000, 2)).reshape(-1, 3).sum(1)
        axes = candidates[totals.argmax()]
        turns = Rotation.from_rotvec(np.radians(width) * rng.normal(size=(19, 3)))
        candidates = np.concatenate([axes[None], turns.as_matrix() @ axes])

    def layering(axis: np.ndarray) -> float:
        height = np.abs(_DIRECTIONS @ axis)
        layers = np.eye(16)[np.minimum(16 * height, 15).astype(int)]
        return float(np.trace(layers.T @ power @ layers))

    return np.roll(axes, 2 - int(np.argmax([layering(axis) for axis in axes])), axis=0)


@graph
def _diffuse_and_plane(k: Tensor, side: Side) -> list[Tensor]:
    """The conjugates of a side's correlation [P, P], and of its plane waves [P, Q]."""
    both = diffuse_between(k, side, side), plane_waves(k, side, tf.constant(_DIRECTIONS))
    return [tf.math.conj(x[0]) for x in both]


def _beam_power(examples: Examples, index: int) -> np.ndarray:
    """Whitened power [arrival, departure], with a mean of 1 along each row."""
    wavenumber, values, direct = (x[index] for x in examples[2:5])
    if direct.any():
        values = values - direct * np.vdot(direct, values) / np.vdot(direct, direct)

    heard = batched(examples.take(slice(index, index + 1)).heard)
    sides = [_diffuse_and_plane(np.array([wavenumber]), side) for side in heard]

    def beams(gram: np.ndarray, waves: np.ndarray) -> np.ndarray:
        whitened = np.linalg.solve(gram + 0.1 * np.eye(len(gram)), waves)
        return (whitened / np.sqrt((waves.conj() * whitened).sum(0).real)).astype(np.complex64)

    if isinstance(examples.grid, Pairs):
        dual = np.linalg.solve(sides[0][0] * sides[1][0] + 0.1 * np.eye(len(values)), values)
        sources, receivers = (x.astype(np.complex64) for _, x in sides)
        sources *= dual
    else:
        sources, receivers = (beams(*x) for x in sides)
        sources = values.T.astype(np.complex64) @ sources
    power = np.abs(receivers.T @ sources) ** 2 + 1e-20
    power /= power.mean(0)
    return power / power.mean(1, keepdims=True)
