"""Learn the early frames' tables of sources that cannot predict each other.

One source in one zone is a small system. In an early frame it has the covariance
K + P + lambda I, up to a scale, with the uniform kernel K and P = sum of w phi phi* over the
table's waves phi. With its inverse A and a = A y, each update multiplies a power w by the sum over
the frame's frequencies of |phi* a|^2, over that of phi* A phi.
"""

from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.grouped import zones_in
from krr_tf.kernels.reciprocity import gram_operator
from krr_tf.runtime import Tensor, as_complex, graph, tf
from krr_tf.solvers.cells import wave_products
from krr_tf.solvers.systems import TINY
from krr_tf.training.early import EarlyNode, Map, Tables, growth

_START = 0.5  # the first power of the arrivals, and of the near points: the kernel's own
_VALUES = 2**21  # of the matrices that are inverted at a time
_UNHEARD = 1e15  # the noise of a pair that was not measured; its square fits single precision


class ZoneExample(NamedTuple):
    """The early frames of one node, at the m receivers of one zone."""

    frames: Tensor  # [L, E, m]
    measured: Tensor  # [L, m], 1 or 0
    near: Tensor  # [L, m, P], the waves from the points round each source
    plane: Tensor  # [m, Q], the arrivals
    kernel: Tensor  # [m, m]
    reg: Tensor  # []


class ZoneTables(NamedTuple):
    """Of each source and frame."""

    plane: Tensor  # [L, E, Q]
    near: Tensor  # [L, E, P]
    noise: Tensor  # [L, E, 1], that is added to lambda, over lambda


def learn_arrivals(
    nodes: Sequence[EarlyNode], table: Kernel, updates: int, each: Map = map
) -> Tables:
    """From a `table` of even powers. `each` maps a function over the nodes."""
    grid, (start, arrivals, _, sources, cells) = nodes[0].prior.layout, table.kernel
    zones = zones_in(cells, len(grid.receivers))
    count, frames, plane = len(sources), len(nodes[0].frames), len(arrivals)
    own, unzoned = np.arange(count), table._replace(kernel=table.kernel._replace(cells=None))
    waves = [gram_operator(unzoned, x.prior.wavenumber, grid).straight[0].receivers for x in nodes]

    def example(node: EarlyNode, waves: np.ndarray, zone: np.ndarray) -> ZoneExample:
        (*_, k, _, measured, _), reg, values = node
        values = values[..., zone].swapaxes(0, 1)
        return ZoneExample(
            (values / (np.abs(values).max((1, 2), keepdims=True) + TINY)).astype(np.complex64),
            measured[:, zone].astype(np.float32),
            waves[zone, plane:].reshape(len(zone), count, -1).swapaxes(0, 1).astype(np.complex64),
            waves[zone, :plane].astype(np.complex64),
            0.5 * diffuse_correlation(k, cdist(*[grid.receivers[zone]] * 2)),
            float(reg),
        )

    powers, noises = np.zeros((frames, len(zones), start.shape[1] // len(zones), count)), []
    for zone, even, result in zip(
        zones, np.split(start[0], len(zones)), powers.swapaxes(0, 1), strict=True
    ):
        first = (
            even[:plane].T,
            even[plane:].reshape(count, -1, count)[own, :, own],
            np.ones((count, 1)),
        )
        tables = ZoneTables(
            *(np.repeat(_START * x[:, None], frames, 1).astype("f4") for x in first)
        )
        found = _learn_zone(
            [example(*x, zone) for x in zip(nodes, waves, strict=True)], tables, updates, each
        )
        result[:, :plane] = found.plane.transpose(1, 2, 0)
        result[:, plane:] = np.einsum("lep,ld->elpd", found.near, np.eye(count)).reshape(
            frames, -1, count
        )
        noises.append(found.noise[..., 0])
    return Tables(powers.reshape(frames, -1, count), np.median(np.vstack(noises), 0))


def _learn_zone(
    examples: Sequence[ZoneExample], start: ZoneTables, updates: int, each: Map
) -> ZoneTables:
    count, frames, receivers = examples[0].frames.shape
    step, found = max(_VALUES // (frames * receivers**2), 1), []
    for some in (slice(x, x + step) for x in range(0, count, step)):
        own = [ZoneExample._make([*(x[some] for x in whole[:3]), *whole[3:]]) for whole in examples]
        tables = ZoneTables(*(x[some] for x in start))
        for _ in range(updates):
            sums = (np.sum(x, 0) for x in zip(*each(_energies, own, repeat(tables)), strict=True))
            *parts, stationary = (np.divide(*(x + 1e-30)) for x in sums)
            tables = ZoneTables(
                *(x * growth(y / stationary) for x, y in zip(tables, parts, strict=True))
            )
        found.append(tables)
    return ZoneTables(*map(np.concatenate, zip(*found, strict=True)))


@graph
def _energies(example: ZoneExample, tables: ZoneTables) -> tuple[Tensor, ...]:
    """What the data shows and the model expects [2, L, E, ...], along each of `tables` and K."""
    frames, measured, near, plane, kernel, reg = example
    shape, count = tf.shape(frames), tf.shape(kernel)[0]
    # Each part of the covariance is a column of 2 m m real numbers, as `wave_products` has them.
    plane, near, reg = wave_products(plane), wave_products(near), tf.cast(reg, tf.float32)
    kernel, unit = (
        tf.pad(tf.reshape(x, [-1, 1]), [[0, count**2], [0, 0]])
        for x in (tf.cast(kernel, tf.float32), tf.eye(count))
    )
    shared = tf.concat([plane, unit, kernel + reg * unit], 1)
    powers = tf.concat([tables.plane, reg * tables.noise, tf.ones_like(tables.noise)], 2)
    parts = tf.einsum("leq,pq->lep", powers, shared)
    parts += tf.matmul(tables.near, near, transpose_b=True)
    whole = tf.reshape(tf.complex(*tf.split(parts, 2, -1)), [shape[0], shape[1], count, count])
    absent = as_complex(_UNHEARD * (1 - measured[:, None]))
    inverse = tf.linalg.inv(tf.linalg.set_diag(whole, tf.linalg.diag_part(whole) + absent))

    dual = tf.matmul(inverse, frames[..., None])
    both = tf.stack([tf.matmul(dual, dual, adjoint_b=True), inverse])
    flat = tf.reshape(both, [2, shape[0], shape[1], -1])
    flat = tf.concat([tf.math.real(flat), tf.math.imag(flat)], -1)
    # Each frame is taken at the scale that makes it likeliest. A silent one says nothing.
    energy = tf.math.real(tf.reduce_sum(tf.math.conj(frames[..., None]) * dual, 2))
    scale = tf.math.divide_no_nan(tf.reduce_sum(measured, 1)[:, None, None], energy)
    along = tf.einsum("blep,pq->bleq", flat, shared)
    found = along[..., :-2], tf.matmul(flat, near), along[..., -2:-1], along[..., -1:]
    return tuple(tf.maximum(x * tf.stack([scale, tf.sign(scale)]), 0) for x in found)
