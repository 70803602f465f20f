"""TensorFlow, imported quietly, and the boundary between NumPy and its graphs."""

import functools
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from krr_tf import machine
from krr_tf.blas import blas_threads
from krr_tf.errors import KrrError
from krr_tf.keras_backend import import_keras
from krr_tf.memory import exhaustion_explained
from krr_tf.settings import DEVICES, check_choice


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


# The first messages come before TensorFlow has read its log level.
with _hushed(), machine.environment(TF_CPP_MIN_LOG_LEVEL=os.getenv("TF_CPP_MIN_LOG_LEVEL", "3")):
    import_keras()  # or TensorFlow would, and leave it half loaded if its backend is missing
    import tensorflow as tf

    with suppress(RuntimeError, ValueError):  # the caller has set TensorFlow up already
        for _gpu in tf.config.list_physical_devices("GPU"):
            tf.config.experimental.set_memory_growth(_gpu, True)
        _threads = tf.config.threading
        if not (_threads.get_intra_op_parallelism_threads() or os.getenv("TF_NUM_INTRAOP_THREADS")):
            _threads.set_intra_op_parallelism_threads(machine.cores())  # it sees no quota

# Each structure of arguments has its own tf.function, which TensorFlow takes for retracing.
tf.get_logger().addFilter(lambda record: "triggered tf.function retracing" not in str(record.msg))

Tensor = Any  # a tf.Tensor inside a graph, a NumPy array outside
_TRACING = threading.RLock()
MOST_THREADS = 8  # beyond this they wait for the interpreter
# A second pass of the graph optimiser takes longer than it saves.
_CONFIG = tf.compat.v1.ConfigProto(
    allow_soft_placement=True, graph_options={"rewrite_options": {"meta_optimizer_iterations": 1}}
).SerializeToString()


def choose_device(name: str) -> str:
    """TensorFlow's name for the device `auto`, `cpu` or `gpu`."""
    check_choice("device", name, DEVICES)
    has_gpu = bool(tf.config.list_physical_devices("GPU"))
    if name == "gpu" and not has_gpu:
        raise KrrError(
            "--device gpu was given, but TensorFlow sees no GPU. Install the `cuda` extra on a "
            "machine with an NVIDIA driver, or use --device cpu."
        )
    return "/GPU:0" if has_gpu and name != "cpu" else "/CPU:0"


@contextmanager
def on_device(name: str) -> Iterator[None]:
    """Run a block on the device `auto`, `cpu` or `gpu`."""
    with exhaustion_explained(), tf.device(choose_device(name)):
        yield


@contextmanager
def side_by_side(threads: int | None = None) -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map` over threads, by default one a core: small matrices are quicker with a core each."""
    device = tf.constant(0.0).device  # a new thread knows nothing of the caller's

    def run(function: Callable[..., Any], *arguments: Any) -> Any:
        with tf.device(device):
            return function(*arguments)

    threads = threads or min(machine.cores(), MOST_THREADS)
    with blas_threads(1), ThreadPoolExecutor(threads) as pool:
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
    traces: dict[Hashable, Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        data: list[Any] = []
        key = _structure(arguments, data)
        if key not in traces:
            with _TRACING:
                traces[key] = traces.get(key) or _trace(function, arguments, data)
        with exhaustion_explained():
            if not tf.executing_eagerly():
                return traces[key](*map(tf.convert_to_tensor, data))
            outputs = (x.numpy() if to_host else x for x in run_graph(traces[key], data))
            return _filled(traces[key].structured_outputs, outputs)

    call.traces = traces  # type: ignore[attr-defined]
    return call


def run_graph(concrete: Any, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The flat outputs of a concrete function. Its own call takes longer than a small graph."""
    return tf.raw_ops.StatefulPartitionedCall(
        args=[*inputs, *concrete.captured_inputs],
        Tout=[x.dtype for x in concrete.outputs],
        f=concrete,
        config_proto=_CONFIG,
    )


def _filled(structure: Any, values: Iterator[Tensor]) -> Any:
    return tf.nest.map_structure(lambda x: x if x is None else next(values), structure)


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


def as_complex(x: Tensor) -> Tensor:
    return x if x.dtype.is_complex else tf.complex(x, tf.zeros_like(x))


def squared_magnitude(x: Tensor) -> Tensor:
    return tf.math.real(x) ** 2 + tf.math.imag(x) ** 2 if x.dtype.is_complex else x**2
