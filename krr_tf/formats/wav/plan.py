"""Which source and receiver each channel of each sound file belongs to."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from krr_tf.formats.tables.positions import positions_in
from krr_tf.formats.tables.table import Table
from krr_tf.measurements.checks.channels import repeats


class Take(NamedTuple):
    path: Path
    rows: np.ndarray  # [n], the source of each channel
    columns: np.ndarray  # [n], the receiver of each
    channels: np.ndarray | None = None  # [n], counted from 0, if not all of the file's in order
    inputs: np.ndarray | None = None  # [n], the recorder's numbers for them, if a table gives those


class Plan(NamedTuple):
    sources: np.ndarray  # [L, 3], NaN where unknown
    receivers: np.ndarray  # [M, 3]
    takes: list[Take]
    channels: str  # why a file must have as many channels as its take
    notes: tuple[str, ...] = ()
    sound_speed: float | None = None


def lowest_channels(plan: Plan) -> Plan:
    """Only the lowest channel at each position, as the first of the receivers that stand there."""
    place = repeats(plan.receivers)
    channels = [np.arange(len(x.rows)) if x.channels is None else x.channels for x in plan.takes]
    ranks = [
        (own if take.inputs is None else take.inputs) * len(place) + take.columns
        for take, own in zip(plan.takes, channels, strict=True)
    ]
    lowest = np.full((len(plan.sources), len(place)), np.inf)
    for take, rank in zip(plan.takes, ranks, strict=True):
        np.minimum.at(lowest, (take.rows, place[take.columns]), rank)
    takes = [
        Take(take.path, take.rows[kept], place[take.columns[kept]], own[kept])
        for take, own, rank in zip(plan.takes, channels, ranks, strict=True)
        if (kept := rank == lowest[take.rows, place[take.columns]]).any()
    ]
    return plan._replace(takes=takes)


def has_coordinates(table: Table | None) -> bool:
    return table is not None and any(column.is_coordinate for column in table.columns)


def source_positions(sources: Table | None, count: int) -> np.ndarray:
    """Positions [n, 3], NaN where unknown; `count` of them if there is no table."""
    if sources and has_coordinates(sources):
        return positions_in(sources, blanks=True)
    return np.full((len(sources.rows) if sources else count, 3), np.nan)
