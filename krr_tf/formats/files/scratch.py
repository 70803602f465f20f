"""Reading by source from files that are compressed, or stored in another order.

Each piece would cost a pass over such a file. It is unpacked once, into a temporary file.
"""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.measurements import records
from krr_tf.measurements.records import LazyResponses

Tile = tuple[tuple[int, int, int], np.ndarray]  # its first source, receiver and sample; its values


class Scratch:
    """Arrays in a nameless temporary file, which stays in memory while it is small."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(records.PIECE_BYTES // 4)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def store(self, values: np.ndarray) -> Callable[[int], np.ndarray]:
        """The result gives `values` back, one index of their first axis at a time."""
        shape, dtype, size = values.shape[1:], values.dtype, values[0].nbytes
        with self._lock:
            try:
                offset = self._file.seek(0, 2)
                self._file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
            except OSError as error:
                raise KrrError(
                    f"Cannot unpack the responses in {tempfile.gettempdir()}: {error.strerror}. "
                    "Set TMPDIR to a folder with more room."
                ) from error

        def row(index: int) -> np.ndarray:
            with self._lock:
                self._file.seek(offset + int(index) * size)
                return np.frombuffer(self._file.read(size), dtype).reshape(shape)

        return row

    def reader(
        self, load: Callable[[], np.ndarray]
    ) -> Callable[[np.ndarray], Iterable[np.ndarray]]:
        """From indices to those of the responses [C, T] that `load` gives, at the first read."""
        stored = cache(lambda: self.store(load()))
        return lambda wanted: map(stored(), wanted)


def unpacked(
    shape: tuple[int, ...],
    tiles: Callable[[], Iterable[Tile]],
    origin: str,
    scratch: Scratch | None = None,
) -> LazyResponses:
    """Responses [L, M, T] from `tiles` that cover them, which are fetched at the first read."""
    store = scratch or Scratch()
    index = cache(lambda: [(corner, x.shape, store.store(x)) for corner, x in tiles()])

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = np.empty((len(rows), len(columns), shape[2]))
        for (source, receiver, sample), (sources, receivers, samples), stored in index():
            inside = np.flatnonzero((columns >= receiver) & (columns < receiver + receivers))
            if inside.size == 0:
                continue
            for row in np.flatnonzero((rows >= source) & (rows < source + sources)):
                values = stored(rows[row] - source)
                block[row, inside, sample : sample + samples] = values[columns[inside] - receiver]
        return block

    return LazyResponses(shape, read, origin)
