"""Export as a SavedModel of plain TensorFlow ops, for TensorFlow Serving."""

import json
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Pairs
from krr_tf.errors import KrrError
from krr_tf.formats.files.atomic import atomic_folder, writing
from krr_tf.formats.files.folders import contents
from krr_tf.fullband.synthesis import Sound
from krr_tf.kernels.reciprocity import tabulated
from krr_tf.model.devices import Devices, device_factors, devices_of, measured_devices
from krr_tf.model.fields import passband_of, setting_of, solved_node, timing_of
from krr_tf.model.full_band import sound_of
from krr_tf.model.graph import Setting, SolvedNode, impulse_responses, in_steps, node_spectra
from krr_tf.model.record import Model
from krr_tf.model.summary import summarize
from krr_tf.runtime import Tensor, tf


def export(model: Model, path: str | PathLike[str]) -> Path:
    """Write `model` as the next numbered version in the folder `path`, and return that version.

    Each signature takes `source` and `receiver`, float64 [n, 3], one pair a row.
    `serving_default` gives `real` and `imag` [n, F]. A model of impulse responses also has
    `impulse_response`, which gives `rir` [n, T], and `full_band_impulse_response`, with seed 0.

    TensorFlow alone can then predict:

    >>> import tensorflow as tf
    >>> import krr_tf
    >>> train, _ = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> version = krr_tf.export(krr_tf.fit(train, kernel="uniform"), "served")
    >>> version.as_posix()
    'served/1'
    >>> served = tf.saved_model.load(str(version))
    >>> result = served.signatures["serving_default"](
    ...     source=tf.constant([[0.6, 0.8, 0.5]], tf.float64),
    ...     receiver=tf.constant([[-0.7, -0.8, -0.5]], tf.float64),
    ... )
    >>> result["real"].numpy().shape  # pairs, frequencies
    (1, 1)
    """
    folder = Path(path)
    version = _next_version(folder)
    with tf.device("/CPU:0"), atomic_folder(version) as scratch:
        module, signatures = _module(model)
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        try:
            tf.saved_model.save(module, str(scratch), signatures, options)
        except tf.errors.OpError as error:
            raise KrrError(f"Cannot write {version}: {error.message.splitlines()[0]}") from error
        (scratch / "assets.extra").mkdir()
        (scratch / "assets.extra" / "summary.json").write_text(json.dumps(summarize(model)))
    return version


def _next_version(folder: Path) -> Path:
    """Nothing is replaced, and a user's own numbered folders are not taken for versions."""
    with writing(folder):
        place = folder.resolve()
        held = [x for x in contents(place) if x.name[0] != "."] if place.is_dir() else []
        exports = [
            int(x.name)
            for x in held
            if x.name.isdecimal()
            and x.is_dir()
            and (any(x.glob("saved_model.pb*")) or not contents(x))
        ]
    if place.is_file() or len(exports) < len(held):
        raise KrrError(f"{folder} already exists and holds more than exports. Choose another name.")
    return folder / str(max(exports, default=0) + 1)


def _module(model: Model) -> tuple[Any, dict[str, Any]]:
    """Solved weights are tf.Variables: the server cannot restore Keras ones, and a graph's
    constants are limited to 2 GB."""
    module, runs = tf.Module(), _runs(model)
    sound = sound_of(model, 0) if model.full_band else None
    stored = [run.pools for run in runs], sound or ()
    module.stored = [tf.Variable(np.asarray(x), trainable=False) for x in tf.nest.flatten(stored)]
    bins = np.concatenate([np.arange(node.start, node.stop) for node in model.nodes])
    inputs = [tf.TensorSpec([None, 3], tf.float64, name) for name in ("source", "receiver")]

    def held() -> Any:
        return tf.nest.pack_sequence_as(stored, list(map(tf.convert_to_tensor, module.stored)))

    def typical(source: Tensor, receiver: Tensor) -> Tensor:
        """Transfer functions [n, F]."""
        pairs = Pairs(source, receiver)
        shares = [_shares(run, x, pairs) for run, x in zip(runs, held()[0], strict=True)]
        total = tf.math.unsorted_segment_sum(tf.concat(shares, 0), bins, len(model.frequencies))
        return tf.transpose(total)

    module.typical = tf.function(typical, input_signature=inputs, autograph=False)

    def devices_at(*given: Tensor) -> Devices:
        sides = map(measured_devices, (model.calibration.sources, model.calibration.receivers))
        return Devices(*(devices_of(*x, y) for x, y in zip(sides, given, strict=True)))

    def serving_default(source: Tensor, receiver: Tensor) -> dict[str, Tensor]:
        devices = devices_at(source, receiver)
        own = device_factors(devices.sources.flaws + devices.receivers.flaws, model.frequencies)
        values = tf.ensure_shape(
            module.typical(*devices.grid) * own, [None, len(model.frequencies)]
        )
        return {"real": tf.math.real(values), "imag": tf.math.imag(values)}

    def responses(devices: Devices, sound: Sound | None) -> dict[str, Tensor]:
        rir = impulse_responses(passband_of(model), sound, devices, module.typical(*devices.grid))
        return {"rir": tf.ensure_shape(rir, [None, timing_of(model).length])}

    def impulse_response(source: Tensor, receiver: Tensor) -> dict[str, Tensor]:
        return responses(devices_at(source, receiver), None)

    def full_band_impulse_response(source: Tensor, receiver: Tensor) -> dict[str, Tensor]:
        return responses(devices_at(source, receiver), held()[1])

    signatures = [serving_default]
    signatures += [impulse_response] * bool(model.bins) + [full_band_impulse_response] * bool(sound)
    return module, {
        f.__name__: tf.function(f, input_signature=inputs, autograph=False) for f in signatures
    }


class _Run(NamedTuple):
    """Neighbouring nodes with one `Setting`. Their arrays differ in size, and so lie end to end."""

    setting: Setting
    like: SolvedNode  # the first
    pools: list[np.ndarray]  # one for each array of a node
    shapes: list[np.ndarray]  # [nodes, rank], likewise


def _runs(model: Model) -> list[_Run]:
    runs, nodes = [], model.nodes
    first_early = model.early.first if model.early else len(nodes)
    for (band, _), group in groupby(
        range(len(nodes)), lambda i: (model.solutions[i].band, i >= first_early)
    ):
        numbers = list(group)
        solved = [
            solved_node(model, i, nodes[i], np.arange(nodes[i].start, nodes[i].stop))
            for i in numbers
        ]
        columns = list(zip(*map(tf.nest.flatten, solved), strict=True))
        pools = [np.concatenate([np.ravel(x) for x in column]) for column in columns]
        shapes = [np.array([np.shape(x) for x in column], np.int64) for column in columns]
        setting = setting_of(model, numbers[0], tabulated(model.bands[band].kernel))
        runs.append(_Run(setting, solved[0], pools, shapes))
    return runs


def _shares(run: _Run, pools: list[Tensor], pairs: Pairs) -> Tensor:
    """[bins, n]: each node's share of the transfer functions, one node after another."""

    def array(pool: Tensor, shapes: np.ndarray, number: Tensor) -> Tensor:
        edges = tf.constant(np.r_[0, np.cumsum(shapes.prod(1))], tf.int64)
        return tf.reshape(pool[edges[number] : edges[number + 1]], tf.gather(shapes, number))

    def at(some: slice) -> Tensor:
        arrays = [array(*x, some.start) for x in zip(pools, run.shapes, strict=True)]
        return node_spectra(run.setting, tf.nest.pack_sequence_as(run.like, arrays), pairs, None)[
            ..., 0
        ]

    return tf.ensure_shape(in_steps(at, len(run.shapes[0]), 1), [None, None])
