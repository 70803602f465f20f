"""Export as a SavedModel of plain TensorFlow ops, for TensorFlow Serving."""

import json
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from krr_tf.acoustics.free_field import COINCIDENT, wavenumber_of
from krr_tf.acoustics.geometry import Grid, Pairs
from krr_tf.errors import KrrError
from krr_tf.formats.files.atomic import atomic_folder, writing
from krr_tf.formats.files.folders import contents
from krr_tf.model.devices import Devices, aimed_along, device_factors, devices_of, rig_of
from krr_tf.model.directions import listener_of, warn_ambiguous
from krr_tf.model.doubts import repeat_doubts
from krr_tf.model.full_band import sound_of
from krr_tf.model.graph import Query, Route, impulse_responses, subband_spectra
from krr_tf.model.passband import passband_of, timing_of
from krr_tf.model.prediction import responses_at_once
from krr_tf.model.record import Model
from krr_tf.model.runs import (
    PAIRS_AT_ONCE,
    ROWS_AT_ONCE,
    Run,
    prepare,
    quickest_route,
    subbands_at_once,
)
from krr_tf.model.summary import summarize
from krr_tf.runtime import Tensor, in_steps, is_data, merged, on_device, tf
from krr_tf.spatial.listener import MICROPHONE, Listener
from krr_tf.uses.gradients import Predictor, differentiable
from krr_tf.uses.warm_up import write_warm_up

_USUAL = 16  # pairs in a request, for which the quicker way to the field is chosen
_LARGE = 4096  # numbers, from which an array is a variable


def export(model: Model, path: str | PathLike[str], *, ambisonics: int | None = None) -> Path:
    """Write `model` as the next numbered version in the folder `path`, and return that version.

    Each signature takes `source` and `receiver`, float64 [n, 3], one pair a row.
    A single row of either is repeated. If the loudspeaker has a pattern, `source` may be [n, 6],
    with its angles.
    `serving_default` gives `real` and `imag` [n, F]. A model of impulse responses also has
    `impulse_response`, which gives `rir` [n, T], and `full_band_impulse_response`, with seed 0.
    `ambisonics` N adds `ambisonic_impulse_response`, whose `rir` is AmbiX [n, (N + 1)^2, T].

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
    listener = None if ambisonics is None else listener_of(model, ambisonics, False, None)
    if listener:
        timing_of(model)
        warn_ambiguous(model, listener, model.grid)
    repeat_doubts(model)
    version = _next_version(Path(path))
    with on_device("cpu"), atomic_folder(version) as scratch:
        module, signatures, _ = _module(model, listener)
        try:
            tf.saved_model.save(module, str(scratch), signatures)
        except tf.errors.OpError as error:
            raise KrrError(f"Cannot write {version}: {error.message.splitlines()[0]}") from error
        (scratch / "assets.extra").mkdir()
        (scratch / "assets.extra" / "summary.json").write_text(json.dumps(summarize(model)))
        source, receiver = model.grid.take(*([x] for x in model.kept.pair))
        write_warm_up(scratch, signatures, {"source": source, "receiver": receiver})
    return version


def as_function(model: Model) -> Predictor:
    """A `tf.function` from `source` and `receiver`, float64 [n, 3], to complex [n, F].

    It gives the transfer function of each pair, as `predict` does, and is differentiable in both
    positions. A single row of either is repeated.

    How the power at a receiver changes as the source moves:

    >>> import tensorflow as tf
    >>> import krr_tf
    >>> train, test = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> function = krr_tf.as_function(krr_tf.fit(train, kernel="uniform"))
    >>> source = tf.Variable(test.sources[:1])
    >>> with tf.GradientTape() as tape:
    ...     power = tf.abs(function(source, test.receivers[:1])) ** 2
    >>> tape.gradient(power, source).numpy().shape
    (1, 3)
    """
    repeat_doubts(model)
    return _module(model._replace(full_band=None), None)[2]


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


def _module(model: Model, ambisonic: Listener | None) -> tuple[Any, dict[str, Any], Any]:
    """The module, its signatures, and the function of its complex spectra.

    What is large is in tf.Variables: the server cannot restore Keras ones, and a graph's constants
    are limited to 2 GB.
    """
    module, sound = tf.Module(), sound_of(model, 0) if model.full_band else None
    polar = model.solved_on.polars.sources
    widths = {"source": None if polar and polar.order else 3, "receiver": 3}
    inputs = [tf.TensorSpec([None, width], tf.float64, name) for name, width in widths.items()]
    traced = partial(tf.function, input_signature=inputs, autograph=False)
    runs = list(prepare(model, np.arange(len(model.padded_frequencies))))
    stored = tf.nest.map_structure(
        lambda x: (
            tf.Variable(x, trainable=False) if is_data(x) and np.prod(np.shape(x)) > _LARGE else x
        ),
        ([run[:2] for run in runs], sound),
    )
    module.stored = [x for x in tf.nest.flatten(stored) if isinstance(x, tf.Variable)]

    def held(index: int) -> Any:
        return tf.nest.map_structure(
            lambda x: x.value() if isinstance(x, tf.Variable) else x, stored[index]
        )

    def field_of(listener: Listener) -> tuple[Any, int]:
        """What gives the Ambisonics [n, C, F] of n typical pairs, and its largest n.

        Signatures that call it hold one copy of its graph.
        """
        order = listener.order
        sizes = (1, listener.harmonics, listener.harmonics) if order else (_USUAL,) * 3
        routes = [quickest_route(run, *sizes) for run in runs]

        def field(*given: Tensor) -> Tensor:
            layout = (Grid if order else Pairs)(*given)  # the channels are a grid with their source
            each = zip(runs, held(0), routes, strict=True)
            parts = [_shares(x, y, Query(layout, order, False, z)) for x, y, z in each]
            shares, bins = (tf.concat(x, 0) for x in zip(*parts, strict=True))
            total = tf.math.unsorted_segment_sum(shares, bins, len(model.padded_frequencies))
            return tf.reshape(tf.transpose(total), [-1, listener.harmonics, tf.shape(total)[0]])

        most = 1 if order else ROWS_AT_ONCE if Route.ROWS in routes else PAIRS_AT_ONCE
        return traced(field), most

    fields = {x: field_of(x) for x in dict.fromkeys([MICROPHONE, ambisonic]) if x}

    def in_pieces(
        finish: Callable[..., Tensor], listener: Listener, dtype: Any, *given: Tensor
    ) -> Tensor:
        """What `finish` makes of the devices and the spectra of a few pairs at a time."""
        axes = None if widths["source"] else _axes(given[0])
        given = _paired(model, given[0] if axes is None else given[0][:, :3], given[1])
        axes = None if axes is None else tf.broadcast_to(axes, tf.shape(given[0]))
        sides = rig_of(model)

        def piece(some: slice) -> Tensor:
            devices = Devices(*(devices_of(*x, y[some]) for x, y in zip(sides, given, strict=True)))
            devices = aimed_along(model, devices, None if axes is None else axes[some])
            return finish(devices, fields[listener][0](*devices.aimed))

        return in_steps(piece, tf.shape(given[0])[0], fields[listener][1], dtype)

    def with_gradient(function: Predictor) -> Predictor:
        top = wavenumber_of(model.frequencies[-1], model.sound_speed)
        return differentiable(traced(function), top)

    @with_gradient
    def spectra(source: Tensor, receiver: Tensor) -> Tensor:
        def finish(devices: Devices, spectra: Tensor) -> Tensor:
            flaws = devices.sources.flaws + devices.receivers.flaws
            return spectra[:, 0, :: model.padding] * device_factors(flaws, model.frequencies)

        values = in_pieces(finish, MICROPHONE, tf.complex128, source, receiver)
        return tf.ensure_shape(values, [None, len(model.frequencies)])

    def serving_default(source: Tensor, receiver: Tensor) -> dict[str, Tensor]:
        values = spectra(source, receiver)
        return {"real": tf.math.real(values), "imag": tf.math.imag(values)}

    def responses(listener: Listener, full_band: bool, *given: Tensor) -> Tensor:
        def finish(devices: Devices, spectra: Tensor) -> Tensor:
            def few(some: slice) -> Tensor:
                own = devices.take(some, some)
                fixed = passband_of(model), held(1) if full_band else None, listener
                yaw = tf.zeros_like(own.sources.located[:, 0])
                return impulse_responses(*fixed, own, yaw, spectra[some])

            step = responses_at_once(model, listener)
            return in_steps(few, tf.shape(spectra)[0], step, tf.float64)

        rir = in_pieces(finish, listener, tf.float64, *given)
        return tf.ensure_shape(rir, [None, listener.channels, timing_of(model).length])

    def at_microphone(full_band: bool) -> Predictor:
        return lambda *given: tf.squeeze(responses(MICROPHONE, full_band, *given), 1)

    def as_signature(function: Predictor) -> Any:
        return traced(lambda source, receiver: {"rir": function(source, receiver)})

    signatures = {"serving_default": traced(serving_default)}
    if model.bins:
        signatures["impulse_response"] = as_signature(with_gradient(at_microphone(False)))
    if sound:
        signatures["full_band_impulse_response"] = as_signature(at_microphone(True))
    if ambisonic:
        channels = partial(responses, ambisonic, False)
        signatures["ambisonic_impulse_response"] = as_signature(channels)
    return module, signatures, traced(spectra)


def _required(condition: Tensor, *cause: str | Tensor) -> Any:
    return tf.control_dependencies([tf.Assert(tf.reduce_all(condition), cause)])


def _axes(source: Tensor) -> Tensor:
    """[n, 3], of rows that go on with yaw, pitch and roll; 0 for rows that do not."""
    width = tf.shape(source)[1]
    fine = ((width == 3) | (width == 6)) & tf.reduce_all(tf.math.is_finite(source))
    with _required(fine, "A source is finite x, y, z, and any 3 angles."):
        yaw, pitch = tf.unstack(tf.pad(source, [[0, 0], [0, 2]])[:, 3:5] * (np.pi / 180), 2, axis=1)
    axes = tf.stack([tf.cos(pitch) * tf.cos(yaw), tf.cos(pitch) * tf.sin(yaw), tf.sin(pitch)], 1)
    return axes * tf.cast(width == 6, tf.float64)


def _paired(model: Model, source: Tensor, receiver: Tensor) -> tuple[Tensor, ...]:
    """A request as two arrays [n, 3]. One that `predict` would refuse is an InvalidArgument."""
    counts = tf.stack([tf.shape(source)[0], tf.shape(receiver)[0]])
    count, given = tf.reduce_max(counts), ("The rows of source and of receiver number", counts)
    with (
        _required(
            tf.stack([tf.size(source), tf.size(receiver)]) == 3 * counts, "A row is x, y, z."
        ),
        _required(counts > 0, "The request is empty.", *given),
        _required((counts == count) | (counts == 1), "Give as many of each, or one.", *given),
    ):
        rows = tf.stack([tf.broadcast_to(x, [count, 3]) for x in (source, receiver)])
    apart = (tf.norm(rows[0] - rows[1], axis=1) >= COINCIDENT) | (model.settings.direct == "none")
    with (
        _required(tf.math.is_finite(rows), "The positions hold NaN or infinite coordinates."),
        _required(apart, "A source is on top of its receiver, where the direct path is infinite."),
    ):
        return tuple(tf.unstack(rows))


def _shares(run: Run, held: Any, query: Query) -> tuple[Tensor, np.ndarray]:
    """`subband_spectra` [B n, P C] of a whole run, and the bin [B n] of each; -1 for padding."""
    count = tf.shape(query.layout.sources, tf.int64)[0]
    points = count * (query.order + 1) ** 2
    step = tf.cast(subbands_at_once(run, count, points, points, query.route), tf.int32)

    def part(some: slice) -> Tensor:
        return merged(subband_spectra(*held, some.start, some.stop, query), 0)

    starts, stops = np.transpose([[(x.start, x.stop) for x in run.places]])
    bins = starts + np.arange(run.solved.bins.shape[1])
    shares = in_steps(part, len(run.places), step, tf.complex128)
    return tf.ensure_shape(shares, [None, None]), np.where(bins < stops, bins, -1).ravel()
