"""TensorFlow, imported quietly on first use, and the boundary between NumPy and its graphs."""

import functools
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.settings import DEVICES, check_choice
from krr_tf.system import machine
from krr_tf.system.keras_backend import import_keras
from krr_tf.system.memory import exhaustion_explained

Tensor = Any  # a tf.Tensor inside a graph, a NumPy array outside
TINY = 1e-200  # keeps the logarithm of a perfect fit finite
_TRACING = threading.RLock()
_device = ContextVar("device", default="auto")
_inline = ContextVar("inline", default=False)


@contextmanager
def _hushed() -> Iterator[None]:
    """Hold back what native code writes to standard error, unless the block fails."""
    sys.stderr.flush()
    terminal = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except Exception:
            held.seek(0)
            os.write(terminal, held.read())
            raise
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)


@functools.cache
def import_tensorflow() -> Any:
    """Its first messages come before it has read its log level, so standard error is held back."""
    level = os.getenv("TF_CPP_MIN_LOG_LEVEL", "3")
    with _TRACING, _hushed(), machine.environment(TF_CPP_MIN_LOG_LEVEL=level):
        import_keras()  # or TensorFlow would, and leave it half loaded if its backend is missing
        import tensorflow as tf

        with suppress(RuntimeError, ValueError):  # the caller has set TensorFlow up already
            # Or a first use within a graph would turn it off for good.
            tf.config.set_soft_device_placement(tf.config.get_soft_device_placement())
            for gpu in tf.config.list_physical_devices("GPU"):
                # Its products would keep ten bits of a single, which is less than lambda.
                tf.config.experimental.enable_tensor_float_32_execution(False)
                tf.config.experimental.set_memory_growth(gpu, True)
            pools = tf.config.threading
            if not (
                pools.get_intra_op_parallelism_threads() or os.getenv("TF_NUM_INTRAOP_THREADS")
            ):
                pools.set_intra_op_parallelism_threads(machine.cores())  # it sees no quota
    # Each structure of arguments has its own tf.function, which TensorFlow takes for retracing.
    tf.get_logger().addFilter(lambda x: "triggered tf.function retracing" not in str(x.msg))
    return tf


class _TensorFlow:
    """The module, which a model that is only read or described does without."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_tensorflow(), name)


tf: Any = _TensorFlow()


def choose_device(name: str | None = None) -> str:
    """`cpu` or `gpu`, for one of those or `auto`. By default, the device that is in use."""
    check_choice("device", name := name or _device.get(), DEVICES)
    has_gpu = name != "cpu" and bool(tf.config.get_visible_devices("GPU"))
    if name == "gpu" and not has_gpu:
        raise KrrError(
            "--device gpu was given, but TensorFlow sees no GPU. Install the `cuda` extra on a "
            "machine with an NVIDIA driver, or use --device cpu."
        )
    return "gpu" if has_gpu else "cpu"


@contextmanager
def on_device(name: str) -> Iterator[None]:
    """Run a block on the device `auto`, `cpu` or `gpu`."""
    outer, chosen = _device.get(), choose_device(name)
    try:
        _device.set(chosen)
        with exhaustion_explained(), tf.device(f"/{chosen.upper()}:0"):
            yield
    finally:
        _device.set(outer)


def run_on(device: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """For another thread or process, which knows nothing of the caller's device."""
    with on_device(device):
        return function(*arguments)


@contextmanager
def side_by_side(threads: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map` over threads, on the caller's device."""
    run = functools.partial(run_on, choose_device())
    with ThreadPoolExecutor(threads) as pool:
        yield lambda function, *items: pool.map(functools.partial(run, function), *items)


def one_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """`items`, of which another thread makes the next while this one is in use."""
    end = object()
    with side_by_side(1) as each:
        coming = each(next, [items], [end])
        while (item := next(coming)) is not end:
            coming = each(next, [items], [end])
            yield item


def graph(function: Callable[..., Any], to_host: bool = True) -> Any:
    """A `tf.function` that is traced once for each structure of its arguments, at any sizes.

    Arrays and floats, also within records, become tensors. Other values are static.
    Called outside a graph it returns NumPy arrays, unless they are not to go `to_host`.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _inline.get():
            return function(*arguments)
        data: list[Any] = []
        key, traces = (_structure(arguments, data), choose_device()), vars(call)["traces"]
        if key not in traces:
            with _TRACING:
                traces[key] = traces.get(key) or _trace(function, arguments, data)
        with exhaustion_explained():
            if not tf.executing_eagerly():
                return traces[key](*map(tf.convert_to_tensor, data))
            outputs = (x.numpy() if to_host else x for x in run_graph(traces[key], data))
            return tf.nest.map_structure(
                lambda x: x if x is None else next(outputs), traces[key].structured_outputs
            )

    vars(call)["traces"] = {}
    return call


device_graph = functools.partial(graph, to_host=False)


@contextmanager
def recording(watched: Any) -> Iterator[Any]:
    """A gradient tape. Graphs are traced in line: it would take each for one opaque operation."""
    token = _inline.set(True)
    try:
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(watched)
            yield tape
    finally:
        _inline.reset(token)


@functools.cache
def _config() -> bytes:
    """Sizes are unknown in a trace, so most of the graph optimiser takes longer than it saves."""
    passes = dict.fromkeys(["constant_folding", "remapping", "layout_optimizer"], "OFF")
    passes |= {"shape_optimization": "OFF", "memory_optimization": "NO_MEM_OPT"}
    rewrites = {"meta_optimizer_iterations": 1, **passes}
    options = {"rewrite_options": rewrites, "optimizer_options": {"opt_level": "L0"}}
    config = tf.compat.v1.ConfigProto(allow_soft_placement=True, graph_options=options)
    return config.SerializeToString()


def run_graph(concrete: Any, inputs: list[Tensor]) -> list[Tensor]:
    """The flat outputs of a concrete function. Its own call takes longer than a small graph."""
    return tf.raw_ops.StatefulPartitionedCall(
        args=[*inputs, *concrete.captured_inputs],
        Tout=[x.dtype for x in concrete.outputs],
        f=concrete,
        config_proto=_config(),
    )


def is_data(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | float | complex | tf.Tensor)


def _structure(value: Any, data: list[Any]) -> Hashable:
    """All of `value` that a trace depends on. Its arrays are appended to `data`."""
    if isinstance(value, tuple):
        return type(value), tuple(_structure(item, data) for item in value)
    if not is_data(value):
        return value
    data.append(value if isinstance(value, tf.Tensor) else np.asarray(value))
    return len(data[-1].shape), tf.as_dtype(data[-1].dtype).as_datatype_enum


def _trace(function: Callable[..., Any], example: tuple[Any, ...], data: list[Any]) -> Any:
    def flat(*tensors: Tensor) -> Any:
        supply = iter(tensors)
        return function(
            *tf.nest.map_structure(lambda x: next(supply) if is_data(x) else x, example)
        )

    flat.__name__ = function.__name__
    signature = [tf.TensorSpec([None] * len(x.shape), x.dtype) for x in data]
    return tf.function(flat, input_signature=signature, autograph=False).get_concrete_function()


def slices(count: int, most: float) -> list[slice]:
    """Even parts of `count` items, each with at most `most` of them and at least one."""
    edges = np.linspace(0, count, -(-count // max(int(most), 1)) + 1).round().astype(int).tolist()
    return list(map(slice, edges, edges[1:]))


def in_steps(
    function: Callable[[slice], Tensor], count: Tensor, step: Tensor, dtype: Any
) -> Tensor:
    """In a graph, the results of `function` for slices of `count` items, end to end."""
    steps = (count + step - 1) // step

    def add(index: Tensor, done: Any) -> tuple[Tensor, Any]:
        return index + 1, done.write(index, function(slice(index * step, (index + 1) * step)))

    start = 0, tf.TensorArray(dtype, steps, infer_shape=False)
    done = tf.while_loop(lambda index, _: index < steps, add, start, parallel_iterations=2)[1]
    return done.concat()


def take(record: Any, indices: Tensor) -> Any:
    """These rows of each of its tensors."""
    return tf.nest.map_structure(lambda x: x if x is None else tf.gather(x, indices), record)


def part_of(record: Any, some: Any) -> Any:
    """Each of its arrays or tensors, indexed by `some`."""
    return tf.nest.map_structure(lambda x: x if x is None else x[some], record)


def end_to_end(records: Iterable[Any]) -> Any:
    """One record of their arrays."""
    return tf.nest.map_structure(lambda *x: x[0] if x[0] is None else np.concatenate(x), *records)


def as_complex(x: Tensor) -> Tensor:
    return x if x.dtype.is_complex else tf.complex(x, tf.zeros_like(x))


def phasor(angle: Tensor) -> Tensor:
    """exp(i `angle`)."""
    return tf.complex(tf.cos(angle), tf.sin(angle))


def squared_magnitude(x: Tensor) -> Tensor:
    return tf.square(tf.math.real(x)) + tf.square(tf.math.imag(x)) if x.dtype.is_complex else x * x


def merged(x: Tensor, axis: int) -> Tensor:
    """With this axis and the next as one."""
    sizes, axis = tf.unstack(tf.shape(x), len(x.shape)), axis % len(x.shape)
    return tf.reshape(x, [*sizes[:axis], sizes[axis] * sizes[axis + 1], *sizes[axis + 2 :]])


def by_parts(linear: Callable[[Tensor], Tensor], x: Tensor, *axes: int) -> Tensor:
    """A real `linear` map of `x`, whose real and imaginary parts go side by side along an axis.

    The second of the `axes`, if any, is where that one lies in the result.
    """
    if not x.dtype.is_complex:
        return linear(x)
    both = linear(tf.concat([tf.math.real(x), tf.math.imag(x)], axes[0]))
    return tf.complex(*tf.split(both, 2, axes[-1]))
