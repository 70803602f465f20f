"""Takes, each with some pairs of a grid, and the responses that they add up to."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from krr_tf.acoustics.free_field import DEFAULT_SOUND_SPEED
from krr_tf.formats.gathering import places
from krr_tf.measurements.lags import advanced
from krr_tf.measurements.placement import Arrivals, Timed
from krr_tf.measurements.records import Data, ImpulseResponses, LazyResponses


class Channels(Protocol):
    @property
    def rows(self) -> np.ndarray: ...
    @property
    def columns(self) -> np.ndarray: ...


class Recording(NamedTuple):
    """Channels that were recorded together."""

    name: str
    rows: np.ndarray  # [C], the source of each
    columns: np.ndarray  # [C], the receiver of each
    read: Callable[[np.ndarray], Iterable[np.ndarray]]  # indices [c] -> their samples [T]


def by_source(data: ImpulseResponses) -> list[Recording]:
    """One take for each source, for a format that does not say what was recorded together."""
    columns = np.arange(len(data.receivers))

    def take(row: int) -> Recording:
        name, rows = f"{data.origin}, source {row},", np.full_like(columns, row)
        return Recording(name, rows, columns, lambda wanted: data.rir[row : row + 1][0, wanted])

    return list(map(take, range(len(data.sources))))


def timed(data: Data, take: Channels, origin: float, arrivals: Arrivals, rate: float) -> Timed:
    """`take`, whose first sample is at the time `origin` of its own recorder."""
    paths = data.sources[take.rows] - data.receivers[take.columns]
    flights = np.linalg.norm(paths, axis=1) / (data.sound_speed or DEFAULT_SOUND_SPEED) * rate
    return Timed(origin, arrivals, flights * data.sources_known, (take.rows[0], take.columns[0]))


def moved(take: Recording, origin: float, length: int) -> Recording:
    """With `length` samples on an axis where its first is at the time `origin`."""
    return take._replace(
        read=lambda wanted: (advanced(x[None], -origin, length)[0] for x in take.read(wanted))
    )


def pair_counts(takes: Sequence[Channels], grid: tuple[int, ...]) -> np.ndarray:
    """How often [L, M] each pair was recorded."""
    counts = np.zeros(grid, dtype=np.int32)
    for take in takes:
        np.add.at(counts, (take.rows, take.columns), 1)
    return counts


def averaged(
    takes: list[Recording], shape: tuple[int, ...], origin: str, files: tuple[Path, ...]
) -> LazyResponses:
    """Responses of `shape` [L, M, T]: the mean of each pair's takes, or NaN if it has none."""
    counts = pair_counts(takes, shape[:2])
    holders: dict[int, list[int]] = defaultdict(list)
    for index, take in enumerate(takes):
        for row in set(take.rows.tolist()):
            holders[row].append(index)

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = np.zeros((len(rows), len(columns), shape[2]))
        row_places, column_places = places(rows), places(columns)
        for index in sorted({index for row in row_places for index in holders[row]}):
            take = takes[index]
            wanted = {
                channel: product(row_places[row], column_places[column])
                for channel, (row, column) in enumerate(zip(take.rows, take.columns, strict=True))
                if row in row_places and column in column_places
            }
            responses = take.read(np.array(list(wanted))) if wanted else ()
            for response, pairs in zip(responses, wanted.values(), strict=True):
                for i, j in pairs:
                    block[i, j, : len(response)] += response
        heard = counts[np.ix_(rows, columns)]
        block /= np.where(heard, heard, np.nan)[..., None]
        return block

    return LazyResponses(shape, read, origin, files, counts > 0)
