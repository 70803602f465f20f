"""Which source and receiver each channel of each sound file belongs to."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.groups import repeats
from krr_tf.formats.gathering import number_repeats
from krr_tf.formats.tables.positions import placed_in
from krr_tf.formats.tables.table import Table


class Take(NamedTuple):
    path: Path
    rows: np.ndarray  # [n], the source of each channel
    columns: np.ndarray  # [n], the receiver of each
    channels: np.ndarray | None = None  # [n], counted from 0, if not all of the file's in order
    inputs: np.ndarray | None = None  # [n], the recorder's numbers for them, if a table gives those


class Plan(NamedTuple):
    sources: np.ndarray  # [L, 3], NaN where unknown; or [L, 6] with angles
    receivers: np.ndarray  # [M, 3] or [M, 6]
    takes: list[Take]
    channels: str  # why a file must have as many channels as its take
    notes: tuple[str, ...] = ()
    sound_speed: float | None = None


def with_each_channel(plan: Plan, count: int) -> Plan:
    """For files that hold `count` channels in turn for each receiver."""
    takes = [
        Take(x.path, x.rows.repeat(count), (count * x.columns[:, None] + range(count)).ravel())
        for x in plan.takes
    ]
    return plan._replace(receivers=plan.receivers.repeat(count, 0), takes=takes)


def in_channel_order(plan: Plan, lowest: bool) -> Plan:
    """With the channels of each position in rising order, or the `lowest` alone."""
    place = repeats(plan.receivers)
    channels = [np.arange(len(x.rows)) if x.channels is None else x.channels for x in plan.takes]
    keys = [
        np.c_[x.rows, place[x.columns], own if x.inputs is None else x.inputs, x.columns]
        for x, own in zip(plan.takes, channels, strict=True)
    ]
    distinct, back = np.unique(np.vstack(keys), axis=0, return_inverse=True)
    ranks = np.array(number_repeats(map(tuple, distinct[:, :2])))[back.ravel()]
    order, sizes, takes = place.argsort(kind="stable"), np.bincount(place), []
    for take, own, rank in zip(
        plan.takes, channels, np.split(ranks, np.cumsum([*map(len, keys)])), strict=False
    ):
        places = place[take.columns]
        columns = order[np.searchsorted(place[order], places) + rank % sizes[places]]
        if (kept := (rank == 0) | (not lowest)).any():
            takes.append(Take(take.path, take.rows[kept], columns[kept], own[kept]))
    return plan._replace(takes=takes)


def source_positions(sources: Table | None, count: int) -> np.ndarray:
    """Rows as in a `Plan`, NaN where unknown; `count` of them if there is no table."""
    if sources and sources.has_coordinates:
        return placed_in(sources, "source", blanks=True)
    return np.full((len(sources.rows) if sources else count, 3), np.nan)
