"""Reading by source from files that are compressed, or stored in another order.

Each piece would cost a pass over such a file. It is unpacked once, into a temporary file.
"""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.measurements import records
from krr_tf.measurements.records import LazyResponses

Tile = tuple[tuple[int, int, int], np.ndarray]  # its first source, receiver and sample; its values


class _Stored(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Scratch:
    """Arrays in a nameless temporary file, which stays in memory while it is small."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(records.PIECE_BYTES // 4)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def store(self, values: np.ndarray) -> _Stored:
        with self._lock:
            try:
                offset = self._file.seek(0, 2)
                self._file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
            except OSError as error:
                raise KrrError(
                    f"Cannot unpack the responses in {tempfile.gettempdir()}: {error.strerror}. "
                    "Set TMPDIR to a folder with more room."
                ) from error
        return _Stored(offset, values.shape, values.dtype)

    def reader(self, responses: np.ndarray) -> Callable[[np.ndarray], Iterable[np.ndarray]]:
        """Store `responses` [C, T]. The result gives those with some indices."""
        stored = self.store(responses[:, None])
        return lambda wanted: (self.row(stored, index)[0] for index in wanted)

    def row(self, stored: _Stored, index: int) -> np.ndarray:
        size = stored.shape[1] * stored.shape[2] * stored.dtype.itemsize
        with self._lock:
            self._file.seek(stored.offset + index * size)
            return np.frombuffer(self._file.read(size), stored.dtype).reshape(stored.shape[1:])


def unpacked(
    shape: tuple[int, ...],
    tiles: Callable[[], Iterable[Tile]],
    origin: str,
    scratch: Scratch | None = None,
) -> LazyResponses:
    """Responses [L, M, T] from `tiles` that cover them, which are fetched at the first read."""
    store = scratch or Scratch()

    @cache
    def index() -> list[tuple[tuple[int, int, int], _Stored]]:
        return [(corner, store.store(values)) for corner, values in tiles()]

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = np.empty((len(rows), len(columns), shape[2]))
        for (source, receiver, sample), stored in index():
            sources, receivers, samples = stored.shape
            inside = np.flatnonzero((columns >= receiver) & (columns < receiver + receivers))
            if inside.size == 0:
                continue
            for row in np.flatnonzero((rows >= source) & (rows < source + sources)):
                values = store.row(stored, int(rows[row]) - source)
                block[row, inside, sample : sample + samples] = values[columns[inside] - receiver]
        return block

    return LazyResponses(shape, read, origin)
