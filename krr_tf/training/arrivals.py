"""The `patterns` of sources that cannot predict each other.

One source in one zone is a small system, whose stationary kernel is the uniform one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krr_tf.kernels.channels import Side, some_of, with_channels
from krr_tf.kernels.grouped import zones_in
from krr_tf.kernels.reciprocity import OneWay, gram_operator
from krr_tf.kernels.uniform import diffuse_between
from krr_tf.runtime import Tensor, as_complex, end_to_end, graph, merged, slices, tf
from krr_tf.solvers.operators import in_single_precision
from krr_tf.solvers.primitives import batch_values
from krr_tf.training.patterns import UPDATES, EarlyFrames, Patterns, grown

_START = 0.5  # the first power of the arrivals, and of the near points: the kernel's own
_UNHEARD = 1e15  # the noise of a pair that was not measured; its square fits single precision


class _Zone(NamedTuple):
    """The early frames of B subbands, from l sources at the m receivers of one zone."""

    frames: Tensor  # [B, l, E, m]
    measured: Tensor  # [B, l, m], 1 or 0
    near: Tensor  # [B, l, P, m], the waves from the points round each source
    plane: Tensor  # [B, Q, m], the arrivals
    regs: Tensor  # [B]
    wavenumbers: Tensor  # [B]
    receivers: Side


def learn_arrivals(subbands: Sequence[EarlyFrames], start: OneWay) -> Patterns:
    """From the even powers of `start`."""
    grid, (even, arrivals, _, sources, cells) = subbands[0].prior.layout, start.kernel
    zones, count, plane = zones_in(cells, len(grid.receivers)), len(sources), len(arrivals)
    k, measured, channels = end_to_end(x.prior[1::2] for x in subbands)
    frames, regs = np.stack([x.values for x in subbands], 1).T, np.array([x.reg for x in subbands])
    unzoned = start._replace(kernel=start.kernel._replace(cells=None))
    waves = (
        gram_operator(unzoned, k, with_channels(grid, channels)).straight[0].receivers.numpy().mT
    )
    near = waves[:, plane:].reshape(len(k), count, -1, len(grid.receivers))

    powers = even.reshape(len(zones), -1, count) * np.full((len(frames.T), 1, 1, 1), _START)
    points = plane + np.arange(near[0, ..., 0].size).reshape(count, -1)
    noises = []
    for zone, own in zip(zones, powers.swapaxes(0, 1), strict=True):
        side = some_of(channels[1], zone) if channels[1] else grid.receivers[zone]
        values = frames[zone].transpose(2, 1, 3, 0)
        values /= np.abs(values).max((2, 3), keepdims=True) + 1e-300
        held = max(batch_values(), len(k) * plane * len(zone) ** 2 // 4)  # beside the waves' own
        for some in slices(count, held / (2 * values[:, 0].size * len(zone))):
            columns = np.arange(count)[some, None]
            rows = np.c_[np.tile(range(plane), (len(columns), 1)), points[some]]
            known = values[:, some], 1.0 * measured[:, some][..., zone], near[:, some][..., zone]
            example = _Zone(*known, waves[:, :plane, zone], regs, k, side)
            found, noise = _learned(example, own[:, rows, columns].swapaxes(0, 1))
            own[:, rows, columns] = found.swapaxes(0, 1)
            noises.append(noise)
    return Patterns(powers.reshape(len(powers), -1, count), np.median(np.vstack(noises), 0))


def _flat(matrices: Tensor) -> Tensor:
    """Re A + Im A [..., m m]. For Hermitian matrices, tr(A B) is the inner product of these."""
    return merged(tf.math.real(matrices) + tf.math.imag(matrices), -2)


def _outer(x: Tensor) -> Tensor:
    """`_flat` of x x*."""
    a, b = tf.math.real(x), tf.math.imag(x)
    return merged(tf.stack([a, b], -1) @ tf.stack([a - b, a + b], -2), -2)


@graph
def _learned(zone: _Zone, start: Tensor) -> tuple[Tensor, Tensor]:
    """The powers [l, E, Q + P] from their `start`, and the noise [l, E] over lambda."""
    kernel = 0.5 * diffuse_between(zone.wavenumbers, zone.receivers, zone.receivers)
    kernel = tf.math.real(kernel) + tf.math.imag(kernel)
    white = zone.regs[:, None, None] * tf.eye(tf.shape(kernel)[1], dtype=tf.float64)
    stationary = merged(tf.stack([white, kernel + white], 1), 2)[:, None]
    (frames, measured, near, plane), start, stationary = in_single_precision(
        (zone[:4], start, stationary)
    )
    shape, sizes = tf.shape(frames), tf.stack([tf.shape(plane)[1], -1])
    shared, near = _outer(plane), tf.concat([_outer(near), tf.repeat(stationary, shape[1], 1)], 2)
    absent, counts = as_complex(_UNHEARD * (1 - measured))[:, :, None], tf.reduce_sum(measured, 2)

    def update(on_shared: Tensor, on_near: Tensor) -> list[Tensor]:
        """Of the powers on the waves of all sources, and on their own, of which the last is S."""
        parts = merged(on_shared, 0) @ shared + merged(on_near @ near, 1)
        parts = tf.reshape(0.5 * parts, [*tf.unstack(shape, 4), shape[3]])
        turned = tf.linalg.matrix_transpose(parts)
        whole = tf.complex(parts + turned, parts - turned)
        inverse = tf.linalg.inv(tf.linalg.set_diag(whole, tf.linalg.diag_part(whole) + absent))
        dual = tf.linalg.matvec(inverse, frames)
        # Each frame is taken at the scale that makes it likeliest. A silent one says nothing.
        energy = tf.math.real(tf.reduce_sum(tf.math.conj(frames) * dual, 3))
        scale, found = tf.math.divide_no_nan(counts[..., None], energy)[..., None], []
        for flat, weight in [(_outer(dual), scale), (_flat(inverse), tf.sign(scale))]:
            of_all = tf.matmul(merged(flat, 1), shared, False, True)
            of_all = tf.reshape(of_all, [shape[0], shape[1], shape[2], -1])
            along = of_all, tf.matmul(flat, near, False, True)
            found.append([tf.reduce_sum(tf.nn.relu(x * weight), 0) for x in along])
        energies = [tf.stack(x) for x in zip(*found, strict=True)]
        pairs = zip((on_shared, on_near), energies, strict=True)
        return [tf.ensure_shape(grown(*x, energies[1][..., -1:]), [None] * 3) for x in pairs]

    on_plane, on_near = tf.split(start, sizes, 2, 2)
    first = on_plane, tf.concat([on_near, tf.ones_like(start[..., :1]) * [_START, 1]], 2)
    on_shared, on_near = tf.while_loop(
        lambda *_: True,
        update,
        list(first),
        shape_invariants=[tf.TensorShape([None] * 3)] * 2,
        maximum_iterations=UPDATES,
    )
    return tf.concat([on_shared, on_near[..., :-2]], 2), on_near[..., -2]
