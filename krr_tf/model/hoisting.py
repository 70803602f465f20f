"""Split a graph by how often its work is needed: for a model, a query, or each node in a query.

Most of one prediction is the kernel's waves at the measured positions, which no query changes.
Much of the rest, such as which zone a new position is in, is the same for every node. Which
operations those are can be read off the graph, so a kernel needs no code for it.
"""

from collections.abc import Callable, Sequence
from enum import Flag, auto
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from krr_tf.runtime import Tensor, is_data, run_graph, tf

_ALIGNMENT = 64  # bytes: TensorFlow slices a vector at such places without a copy
_stages: dict[str, "Stages"] = {}


class Stages(NamedTuple):
    """function(node, setting, query), in steps that take and give flat arrays:

    own, shared = prepare(*leaves(node), *leaves(setting))
    result = finish(*own, *begin(*shared, *leaves(query)))
    """

    prepare: Callable[..., tuple[Sequence[Tensor], Sequence[Tensor]]]
    begin: Callable[..., Sequence[Tensor]]
    finish: Callable[..., Tensor]
    own: tuple[tf.TensorSpec, ...]
    shared: tuple[tf.TensorSpec, ...]


class _Needs(Flag):
    """The arguments on which an operation depends."""

    NODE = auto()
    SETTING = auto()
    QUERY = auto()


def leaves(record: Any) -> list[Tensor]:
    """Its arrays and floats. Any other value is part of its structure."""
    return [x for x in tf.nest.flatten(record) if is_data(x)]


def _kind(value: Any) -> Any:
    return (np.ndim(value), np.result_type(value).name) if is_data(value) else value


def stages_of(function: Callable[..., Tensor], arguments: tuple[Any, ...], hoist: bool) -> Stages:
    """For a node, a setting and a query like these. Unless `hoist`, `finish` does all the work."""
    if (key := repr((function, tf.nest.map_structure(_kind, arguments), hoist))) in _stages:
        return _stages[key]

    def flat(*tensors: Tensor) -> Tensor:
        supply = iter(tensors)
        return function(
            *tf.nest.map_structure(lambda x: next(supply) if is_data(x) else x, arguments)
        )

    kinds = map(_kind, leaves(arguments))
    whole = tf.compat.v1.wrap_function(flat, [tf.TensorSpec([None] * n, x) for n, x in kinds])
    inputs = iter(whole.inputs)
    node, setting, query = ([next(inputs) for _ in leaves(x)] for x in arguments)
    if hoist:
        stages = _split(whole, node, setting, query)
    else:
        specs = _specs(node), _specs(setting)
        stages = Stages(lambda *x: (x[: len(node)], x[len(node) :]), lambda *x: x, whole, *specs)
    return _stages.setdefault(key, stages)


def _specs(tensors: list[Tensor]) -> tuple[tf.TensorSpec, ...]:
    return tuple(tf.TensorSpec(x.shape, x.dtype) for x in tensors)


def _split(whole: Any, node: list[Tensor], setting: list[Tensor], query: list[Tensor]) -> Stages:
    needs = {x.op: own for own, xs in zip(_Needs, (node, setting, query), strict=True) for x in xs}
    for op in whole.graph.get_operations():
        needs.setdefault(op, reduce(or_, (needs[x.op] for x in op.inputs), _Needs(0)))

    def passed(to: _Needs, made: Callable[[_Needs], bool]) -> list[Tensor]:
        """What operations that need all of `to` take from those whose needs are so `made`."""
        taken = (x for op, own in needs.items() if to in own for x in op.inputs)
        return list({x.name: x for x in taken if needs[x.op] and made(needs[x.op])}.values())

    own = passed(_Needs.QUERY, lambda x: _Needs.NODE in x and _Needs.QUERY not in x)
    shared = passed(_Needs.QUERY, lambda x: x == _Needs.SETTING)
    begun = passed(_Needs.QUERY | _Needs.NODE, lambda x: _Needs.NODE not in x)
    fixed = whole.prune(node + setting, own + shared)

    def prepare(*arrays: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        prepared = run_graph(fixed, list(map(np.asarray, arrays)))
        return prepared[: len(own)], prepared[len(own) :]

    begin, finish = whole.prune(shared + query, begun), whole.prune(own + begun, whole.outputs[0])
    return Stages(prepare, begin, finish, _specs(own), _specs(shared))


class Pool:
    """Arrays of any shapes, end to end in one vector for each type. Equal ones are stored once."""

    def __init__(self) -> None:
        self._starts: dict[np.dtype, dict[bytes, int]] = {}
        self._sizes: dict[np.dtype, int] = {}

    def add(self, arrays: Sequence[Tensor]) -> np.ndarray:
        """The start, the size and the shape of each, for `unpacked`."""
        return np.array([x for array in arrays for x in self._place(np.asarray(array))], np.int64)

    def _place(self, array: np.ndarray) -> tuple[int, ...]:
        content, kind = array.tobytes() + bytes(-array.nbytes % _ALIGNMENT), array.dtype
        starts, end = self._starts.setdefault(kind, {}), self._sizes.setdefault(kind, 0)
        if content not in starts:
            starts[content], self._sizes[kind] = end, end + len(content) // kind.itemsize
        return starts[content], array.size, *array.shape

    @property
    def nbytes(self) -> int:
        return sum(kind.itemsize * size for kind, size in self._sizes.items())

    def vectors(self) -> tuple[Tensor, ...]:
        return tuple(
            tf.constant(np.frombuffer(b"".join(parts), kind))
            for kind, parts in self._starts.items()
        )


def unpacked(vectors: Sequence[Tensor], places: Tensor, specs: Sequence[Any]) -> list[Tensor]:
    """The arrays, with the types and ranks of `specs`, at `places` that `Pool.add` gave."""
    if not specs:
        return []
    by_type = {vector.dtype: vector for vector in vectors}
    parts = iter(tf.split(places, [size for x in specs for size in (1, 1, x.shape.rank)]))
    return [
        tf.reshape(tf.slice(by_type[x.dtype], next(parts), next(parts)), next(parts)) for x in specs
    ]
