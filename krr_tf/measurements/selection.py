"""Some of the sources, receivers or pairs of a data set. Responses on disk stay there."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.measurements.records import ImpulseResponses, LazyResponses, Record, TransferFunctions

Selection = Sequence[int] | np.ndarray | slice | None


def select(data: Record, sources: Selection = None, receivers: Selection = None) -> Record:
    """The given sources and receivers, counted from 0. Responses on disk stay there.

    Keep every source and every other receiver:

    >>> import krr_tf
    >>> data, _ = krr_tf.simulate([300], sources=4, receivers=10, max_order=3)
    >>> krr_tf.select(data, receivers=range(0, 10, 2)).atf.shape  # frequencies, sources, receivers
    (1, 4, 5)
    """
    rows = _indices(sources, len(data.sources), "source", data.origin)
    columns = _indices(receivers, len(data.receivers), "receiver", data.origin)
    kept: dict[str, Any] = {"sources": data.sources[rows], "receivers": data.receivers[columns]}
    for name, some in (("source_angles", rows), ("receiver_angles", columns)):
        kept[name] = None if (angles := getattr(data, name)) is None else angles[some]
    if isinstance(data, TransferFunctions):
        kept["atf"] = data.atf[:, rows[:, None], columns]
        kept["std"] = None if data.std is None else data.std[:, rows[:, None], columns]
    elif isinstance(data.rir, LazyResponses):
        whole = data.rir
        shape = (len(rows), len(columns), *whole.shape[2:])
        present = None if whole.present is None else whole.present[np.ix_(rows, columns)]
        kept["rir"] = replace(
            whole, shape=shape, read=lambda i, j: whole.read(rows[i], columns[j]), present=present
        )
    else:
        kept["rir"] = data.rir[:][np.ix_(rows, columns)]
    return replace(data, **kept)


def as_column(data: Record, rows: np.ndarray, columns: np.ndarray) -> Record:
    """The N pairs with these indices as N sources by one receiver, whose position means nothing."""
    kept: dict[str, Any] = {"sources": data.sources[rows], "receivers": data.receivers[:1]}
    kept |= {"source_angles": None, "receiver_angles": None}
    if isinstance(data, TransferFunctions):
        kept |= {"atf": data.atf[:, rows, columns, None], "std": None}
    elif isinstance(whole := data.rir, LazyResponses):

        def read(some: np.ndarray, _: np.ndarray) -> np.ndarray:
            block = np.empty((len(some), 1, *whole.shape[2:]))
            for row in np.unique(rows[some]):
                own = rows[some] == row
                block[own, 0] = whole.read(np.array([row]), columns[some][own])[0]
            return block

        kept["rir"] = replace(
            whole, shape=(len(rows), 1, *whole.shape[2:]), read=read, present=None
        )
    else:
        kept["rir"] = whole[:][rows, columns, None]
    return replace(data, **kept)


def changed_as_read(data: ImpulseResponses, change: Callable[..., np.ndarray]) -> LazyResponses:
    """Its responses, through a `change` of a block [l, m, T] with its indices [l] and [m]."""

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return change(select(data, rows, columns).rir[:], rows, columns)

    if isinstance(data.rir, LazyResponses):
        return replace(data.rir, read=read)
    return LazyResponses(data.rir.shape, read, data.origin)


def _indices(selection: Selection, count: int, role: str, origin: str) -> np.ndarray:
    if selection is None or isinstance(selection, slice):
        indices = np.arange(count)[selection or slice(None)]
    else:
        indices = np.atleast_1d(selection)
    if indices.size == 0:
        raise KrrError(f"{origin}: the selection leaves none of its {count} {role}s.")
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise KrrError(f"{origin}: select {role}s by a slice or a list of whole numbers.")
    outside = indices[(indices < -count) | (indices >= count)]
    if outside.size:
        raise KrrError(
            f"{origin} has no {role} {outside[0]}: its {role}s are numbered 0 to {count - 1}."
        )
    return indices.astype(int) % count
