"""Takes, each with some pairs of a grid, and the responses that they add up to."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.free_field import DEFAULT_SOUND_SPEED
from krr_tf.errors import KrrError
from krr_tf.formats.files.guards import check_responses
from krr_tf.formats.gathering import as_fields, places, repeats_note
from krr_tf.measurements.lags import advanced
from krr_tf.measurements.records import ImpulseResponses, LazyResponses


class Recording(NamedTuple):
    """Channels that are stored together."""

    name: str
    rows: np.ndarray  # [C], the source of each
    columns: np.ndarray  # [C], the receiver of each
    length: int  # samples, of the longest
    read: Callable[[np.ndarray], Iterable[np.ndarray]]  # rising indices [c] -> their samples


def by_source(data: ImpulseResponses) -> list[Recording]:
    """One take for each source, for a format that does not say what was recorded together."""
    columns, length = np.arange(len(data.receivers)), data.rir.shape[2]

    def take(row: int) -> Recording:
        name, rows = f"{data.origin}, source {row},", np.full_like(columns, row)
        return Recording(name, rows, columns, length, lambda x: data.rir[row : row + 1][0, x])

    return list(map(take, range(len(data.sources))))


def flight_times(sources: np.ndarray, receivers: np.ndarray, speed: float | None) -> np.ndarray:
    """Seconds [L, M], which are all 0 if any source has no position."""
    times = cdist(sources[:, :3], receivers[:, :3]) / (speed or DEFAULT_SOUND_SPEED)
    return np.zeros_like(times) if np.isnan(times).any() else times


def moved(take: Recording, origin: float, length: int, gain: float = 1) -> Recording:
    """With `length` samples on an axis where its first is at the time `origin`."""

    def read(wanted: np.ndarray) -> Iterable[np.ndarray]:
        return (advanced(gain * x[None], -origin, length)[0] for x in take.read(wanted))

    return take._replace(length=length, read=read)


def common_rate(rates: Mapping[Path, float]) -> float:
    """The one sample rate of these files."""
    rate = Counter(rates.values()).most_common(1)[0][0]
    usual = next(path for path in rates if rates[path] == rate)
    for path, own in rates.items():
        if own != rate:
            raise KrrError(
                f"{path} has a sample rate of {own:g} Hz, but {usual.name} has {rate:g} Hz. "
                "Resample the files to one rate, or export them again."
            )
    return rate


def joined(
    origin: Path,
    takes: list[Recording],
    sources: np.ndarray,
    receivers: np.ndarray,
    notes: Iterable[str],
    **fields: Any,
) -> ImpulseResponses:
    """The record of `takes` that are named by their files. Positions are as for `as_fields`."""
    grid, length = (len(sources), len(receivers)), max(take.length for take in takes)
    check_responses(origin, *grid, length, sum(len(take.rows) for take in takes))
    files = tuple(dict.fromkeys(Path(take.name) for take in takes))
    return ImpulseResponses(
        rir=averaged(takes, grid, str(origin), files),
        origin=str(origin),
        notes=(*notes, *repeats_note(pair_counts(takes, grid))),
        **as_fields(sources, receivers),
        **fields,
    )


def padding_note(takes: list[Recording]) -> list[str]:
    least, most = (end(take.length for take in takes) for end in (min, max))
    note = f"The files have {least} to {most} samples; the shorter ones are padded with zeros."
    return [note] * (least < most)


def pair_counts(takes: list[Recording], grid: tuple[int, ...]) -> np.ndarray:
    """How often [L, M] each pair was recorded."""
    counts = np.zeros(grid, dtype=np.int32)
    for take in takes:
        np.add.at(counts, (take.rows, take.columns), 1)
    return counts


def averaged(
    takes: list[Recording], grid: tuple[int, ...], origin: str, files: tuple[Path, ...] = ()
) -> LazyResponses:
    """Responses [L, M, T]: the mean of each pair's takes that are not NaN, or else NaN."""
    length = max(take.length for take in takes)
    sources = np.concatenate([take.rows for take in takes])
    owners = np.repeat(np.arange(len(takes)), [len(take.rows) for take in takes])

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block, counts = (np.zeros((len(rows), len(columns), size)) for size in (length, 1))
        row_places, column_places = places(rows), places(columns)
        has_row, has_column = (
            np.isin(np.arange(grid[0]), rows),
            np.isin(np.arange(grid[1]), columns),
        )
        for take in (takes[index] for index in np.unique(owners[has_row[sources]])):
            wanted = np.flatnonzero(has_row[take.rows] & has_column[take.columns])
            responses = take.read(wanted) if len(wanted) else ()
            for channel, response in zip(wanted, responses, strict=True):
                if np.isnan(response[0]) and np.isnan(response).all():
                    continue
                row, column = take.rows[channel], take.columns[channel]
                for i, j in product(row_places[row], column_places[column]):
                    block[i, j, : len(response)] += response
                    counts[i, j] += 1
        uneven = counts[..., 0] != 1
        block[uneven] /= np.where(counts, counts, np.nan)[uneven]
        return block

    return LazyResponses((*grid, length), read, origin, files, pair_counts(takes, grid) > 0)
