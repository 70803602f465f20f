"""Split a graph into the work that a model needs once, and the work that each query needs.

Most of one prediction is the kernel's waves at the measured positions, which no query changes.
Which operations those are can be read off the graph, so a kernel needs no code for it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from krr_tf.runtime import Tensor, run_graph, tf

_ALIGNMENT = 64  # bytes: TensorFlow slices a vector at such places without a copy
_stages: dict[str, "Stages"] = {}


class Stages(NamedTuple):
    """function(fixed, query) = finish(*prepare(*leaves(fixed)), *leaves(query))."""

    prepare: Callable[..., Sequence[Tensor]]
    finish: Callable[..., Tensor]


def leaves(record: Any) -> list[Tensor]:
    """Its arrays and floats. Any other value is part of its structure."""
    return [x for x in tf.nest.flatten(record) if _is_data(x)]


def _is_data(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | float | tf.Tensor)


def _kind(value: Any) -> Any:
    return (np.ndim(value), np.result_type(value).name) if _is_data(value) else value


def stages_of(function: Callable[..., Tensor], fixed: Any, query: Any, hoist: bool) -> Stages:
    """For arguments of this structure. Unless `hoist`, all the work is left to `finish`."""
    if (key := repr((function, tf.nest.map_structure(_kind, (fixed, query)), hoist))) in _stages:
        return _stages[key]

    def flat(*tensors: Tensor) -> Tensor:
        supply = iter(tensors)
        return function(
            *tf.nest.map_structure(lambda x: next(supply) if _is_data(x) else x, (fixed, query))
        )

    kinds = map(_kind, leaves((fixed, query)))
    whole = tf.compat.v1.wrap_function(flat, [tf.TensorSpec([None] * n, x) for n, x in kinds])
    stages = _split(whole, len(leaves(fixed))) if hoist else Stages(lambda *x: x, whole)
    return _stages.setdefault(key, stages)


def _split(whole: Any, count: int) -> Stages:
    """The first `count` inputs are fixed."""
    fixed, query = whole.inputs[:count], whole.inputs[count:]
    known, asked = ({x.op for x in inputs} for inputs in (fixed, query))
    passed: dict[str, Tensor] = {}  # from the operations that are known to those that are asked
    for op in whole.graph.get_operations():
        if any(x.op in asked for x in op.inputs):
            asked.add(op)
            passed |= {x.name: x for x in op.inputs if x.op in known}
        elif any(x.op in known for x in op.inputs):
            known.add(op)
    border = list(passed.values())
    prepare, finish = whole.prune(fixed, border), whole.prune(border + query, whole.outputs[0])
    return Stages(lambda *x: run_graph(prepare, list(map(np.asarray, x))), finish)


class Pool:
    """Arrays of any shapes, end to end in one vector for each type. Equal ones are stored once."""

    def __init__(self) -> None:
        self._starts: dict[np.dtype, dict[bytes, int]] = {}
        self._sizes: dict[np.dtype, int] = {}

    def add(self, array: np.ndarray) -> np.ndarray:
        """Its start, its size and its shape, for `unpacked`."""
        content, kind = array.tobytes() + bytes(-array.nbytes % _ALIGNMENT), array.dtype
        starts, end = self._starts.setdefault(kind, {}), self._sizes.setdefault(kind, 0)
        if content not in starts:
            starts[content], self._sizes[kind] = end, end + len(content) // kind.itemsize
        return np.array([starts[content], array.size, *array.shape], np.int64)

    @property
    def nbytes(self) -> int:
        return sum(kind.itemsize * size for kind, size in self._sizes.items())

    def vectors(self) -> tuple[Tensor, ...]:
        return tuple(
            tf.constant(np.frombuffer(b"".join(parts), kind))
            for kind, parts in self._starts.items()
        )


def unpacked(vectors: Sequence[Tensor], places: Tensor, specs: Sequence[Tensor]) -> list[Tensor]:
    """The arrays, with the types and ranks of `specs`, at `places` that `Pool.add` gave."""
    by_type = {vector.dtype: vector for vector in vectors}
    parts = iter(tf.split(places, [size for x in specs for size in (1, 1, x.shape.rank)]))
    return [
        tf.reshape(tf.slice(by_type[x.dtype], next(parts), next(parts)), next(parts)) for x in specs
    ]
