"""Export as a SavedModel of plain TensorFlow ops, for TensorFlow Serving."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from krr_tf.acoustics.geometry import Pairs
from krr_tf.errors import KrrError
from krr_tf.formats.files.atomic import atomic_folder, writing
from krr_tf.formats.files.folders import contents
from krr_tf.fullband.synthesis import synthesize
from krr_tf.kernels.reciprocity import tabulated
from krr_tf.model.fields import band_window
from krr_tf.model.full_band import sound_of
from krr_tf.model.record import Model
from krr_tf.model.summary import summarize
from krr_tf.runtime import Tensor, tf
from krr_tf.uses.served_field import own_devices, pools_of, transfer_graph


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
    module, (pools, edges) = tf.Module(), pools_of(model)
    module.pools = {name: tf.Variable(pool, trainable=False) for name, pool in pools.items()}

    def typical(source: Tensor, receiver: Tensor) -> Tensor:
        held = {name: tf.convert_to_tensor(pool) for name, pool in module.pools.items()}
        return transfer_graph(model, tables, held, edges, source, receiver)

    tables = [tabulated(band.kernel) for band in model.bands]
    inputs = [tf.TensorSpec([None, 3], tf.float64, name) for name in ("source", "receiver")]
    module.typical = tf.function(typical, input_signature=inputs, autograph=False)

    def transfer(source: Tensor, receiver: Tensor) -> Tensor:
        pairs, factors = own_devices(model, model.frequencies, Pairs(source, receiver))
        return module.typical(*pairs) * factors

    def serving_default(source: Tensor, receiver: Tensor) -> dict[str, Tensor]:
        values = transfer(source, receiver)
        return {"real": tf.math.real(values), "imag": tf.math.imag(values)}

    signatures = [serving_default]
    if (timing := model.timing) and (bins := model.bins):
        length = timing.length
        hertz = np.fft.rfftfreq(length, 1 / timing.sample_rate)
        padding = [[0, 0], [bins.start, len(hertz) - bins.stop]]

        def impulse_response(source: Tensor, receiver: Tensor) -> dict[str, Tensor]:
            values = transfer(source, receiver) * band_window(model).astype(complex)
            return {"rir": tf.signal.irfft(tf.pad(values, padding), [length])}

        def full_band_impulse_response(source: Tensor, receiver: Tensor) -> dict[str, Tensor]:
            pairs, factors = own_devices(model, hertz, Pairs(source, receiver))
            held = tf.nest.pack_sequence_as(sound, list(map(tf.convert_to_tensor, module.sound)))
            whole = synthesize(held, pairs, tf.pad(module.typical(*pairs), padding))
            return {"rir": tf.signal.irfft(tf.signal.rfft(whole, [length]) * factors, [length])}

        signatures.append(impulse_response)
        if model.full_band:
            sound = sound_of(model, 0)
            parts = (np.asarray(x) for x in tf.nest.flatten(sound))
            module.sound = [tf.Variable(x, trainable=False) for x in parts]
            signatures.append(full_band_impulse_response)
    return module, {
        f.__name__: tf.function(f, input_signature=inputs, autograph=False) for f in signatures
    }
