"""`predict` at a list of pairs as one graph of plain ops: the twin of `model.fields`."""

from collections.abc import Callable
from functools import partial
from itertools import groupby

import numpy as np

from krr_tf.acoustics.geometry import SAME_POSITION, Grid, Pairs
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import field_at_pairs, field_by_columns
from krr_tf.measurements.calibration.record import Flaws, has_factors, knot_weights
from krr_tf.model.devices import known_devices
from krr_tf.model.fields import FEW_PAIRS
from krr_tf.model.record import Model
from krr_tf.runtime import Tensor, as_complex, tf

Arrays = dict[str, Tensor]


def pools_of(model: Model) -> tuple[Arrays, Arrays]:
    """What differs in size from node to node, end to end, and where each node's part begins."""
    solutions, nodes = model.solutions, model.nodes
    parts = {
        "weights": [s.weights.ravel() for s in solutions],
        "sources": [model.located.sources[s.support[0]] for s in solutions],
        "receivers": [model.located.receivers[s.support[1]] for s in solutions],
        "frames": [s.frames.astype(np.int64) for s in solutions],
        "direct": [np.c_[s.gain, s.quadrupole.reshape(-1, 9)].astype(complex) for s in solutions],
        "window": [(x.shares / x.window / np.sqrt(x.frames)).astype(complex) for x in nodes],
    }
    pools = {name: np.concatenate(pieces) for name, pieces in parts.items()}
    return pools, {name: np.cumsum([0, *map(len, pieces)]) for name, pieces in parts.items()}


def transfer_graph(
    model: Model,
    tables: list[Kernel],
    pools: Arrays,
    edges: Arrays,
    source: Tensor,
    receiver: Tensor,
) -> Tensor:
    """Transfer functions [n, F] from each typical `source` [n, 3] to its own `receiver`."""
    first_early, pieces = model.early.first if model.early else len(model.solutions), []
    for (band, is_early), numbers in groupby(
        range(len(model.solutions)), lambda i: (model.solutions[i].band, i >= first_early)
    ):
        at = partial(_node, model, tables[band], is_early, pools, edges, Grid(source, receiver))
        pieces.append(_joined(at, list(numbers)))
    bins = np.concatenate([np.arange(node.start, node.stop) for node in model.nodes])
    values = tf.math.unsorted_segment_sum(tf.concat(pieces, 0), bins, len(model.frequencies))
    values = tf.transpose(values)
    if model.settings.direct == "free-field":
        distance = tf.norm(receiver - source, axis=1, keepdims=True)
        delay = distance / model.sound_speed + (model.timing.latency if model.timing else 0)
        values += _wave(2 * np.pi * model.frequencies * delay, distance)
    return tf.ensure_shape(values, [None, len(model.frequencies)])


def _joined(at: Callable[[Tensor], Tensor], numbers: list[int]) -> Tensor:
    """The results [., n] for a run of nodes, end to end."""
    shape = tf.TensorShape([None, None])
    empty = tf.TensorArray(tf.complex128, len(numbers), infer_shape=False, element_shape=shape)
    return tf.while_loop(
        lambda index, _: index < len(numbers),
        lambda index, done: (index + 1, done.write(index, at(index + numbers[0]))),
        (0, empty),
        parallel_iterations=4,
    )[1].concat()


def _node(
    model: Model,
    table: Kernel,
    is_early: bool,
    pools: Arrays,
    edges: Arrays,
    pairs: Grid,
    number: Tensor,
) -> Tensor:
    """A node's part [bins, n] of the spectra."""
    own = {
        name: pool[tf.gather(edges[name], number) : tf.gather(edges[name], number + 1)]
        for name, pool in pools.items()
    }
    k = tf.gather(2 * np.pi * model.frequencies[model.centres] / model.sound_speed, number)
    support, kept = Grid(own["sources"], own["receivers"]), tf.shape(own["frames"])[0]
    weights = tf.reshape(own["weights"], [kept, *(tf.shape(side)[0] for side in support)])
    arguments = table, k, pairs, support, weights
    frames = tf.cond(
        tf.shape(pairs.sources)[0] <= tf.minimum(FEW_PAIRS, kept - 1),
        lambda: field_by_columns(*arguments),
        lambda: field_at_pairs(*arguments),
    )
    if is_early and model.early:
        count = len(model.early.frames)
        early = field_at_pairs(model.early.kernel, k, pairs, support, weights[:count])
        frames += tf.pad(early, [[0, kept - count], [0, 0]])
    if model.settings.direct == "fitted":
        frames += tf.matmul(own["direct"], _direct_shapes(k, pairs), transpose_b=True)
    length = tf.gather([node.frames for node in model.nodes], number)
    whole = tf.math.unsorted_segment_sum(frames, own["frames"], length)
    spectra = tf.transpose(tf.signal.fft(tf.transpose(whole)))
    return spectra[: tf.shape(own["window"])[0]] * own["window"][:, None]


def _wave(phase: Tensor, distance: Tensor) -> Tensor:
    return tf.complex(tf.cos(phase), -tf.sin(phase)) / as_complex(4 * np.pi * distance)


def _direct_shapes(wavenumber: Tensor, pairs: Grid) -> Tensor:
    """`free_field.direct_field` [n, 10] for a unit gain, and for each entry of a quadrupole."""
    offsets = pairs.receivers - pairs.sources
    distance = tf.norm(offsets, axis=1, keepdims=True)
    phase = distance * wavenumber
    outer = tf.reshape(offsets[:, None] * offsets[..., None], [-1, 9]) / distance**4
    lobes = as_complex(outer) * tf.complex(phase**2 - 3, -3 * phase)
    return _wave(phase, distance) * tf.concat([tf.ones_like(lobes[:, :1]), lobes], 1)


def own_devices(model: Model, frequencies: np.ndarray, given: Pairs) -> tuple[Pairs, Tensor]:
    """Where the devices at the `given` positions truly stand, and their factors [n, F]."""
    sides = model.calibration.sources, model.calibration.receivers
    places, factors = zip(*map(_own_device, sides, [frequencies] * 2, given), strict=True)
    return Pairs(*places), factors[0] * factors[1]


def _own_device(measured: Flaws, frequencies: np.ndarray, given: Tensor) -> tuple[Tensor, Tensor]:
    """`devices.devices_at`: the true positions [n, 3], and the factors [n, F]."""
    if not (has_factors(measured) or measured.offset.any()):
        return given, 1
    known = known_devices(measured)
    distances = tf.norm(given[:, None] - known.positions, axis=2)
    own = tf.cast(tf.reduce_min(distances, 1, keepdims=True) < SAME_POSITION, tf.float64)
    logarithms = np.c_[known.gain + 1j * np.pi * (known.polarity < 0), known.delay, known.response]
    shapes = np.c_[frequencies**0, -2j * np.pi * frequencies, knot_weights(frequencies)]
    nearest = tf.argmin(distances, 1)
    exponents = tf.matmul(as_complex(own) * tf.gather(logarithms, nearest), shapes.T)
    return given + own * tf.gather(known.offset, nearest), tf.exp(exponents)
