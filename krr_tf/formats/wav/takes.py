"""The layout of a folder of sound files, chosen by its tables."""

import filecmp
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.formats.files.folders import (
    OTHER_SOUNDS,
    SOUND_SUFFIXES,
    TABLE_SUFFIXES,
    exports_in,
    files_in,
    folded,
    is_text,
)
from krr_tf.formats.files.guards import reading
from krr_tf.formats.tables.positions import find_column, numbers_in
from krr_tf.formats.tables.table import Table, header_error, row_error
from krr_tf.formats.tables.text import read_table
from krr_tf.formats.wav import unread
from krr_tf.formats.wav.audio import audio_header
from krr_tf.formats.wav.labels import labels_in_names, listed_files
from krr_tf.formats.wav.multichannel import by_order, by_receiver, by_source
from krr_tf.formats.wav.pairs import PAIR_HEADINGS, by_names, by_table
from krr_tf.formats.wav.plan import Plan, has_coordinates


def plan_folder(
    folder: Path, sweep: Path | None, calibration: Path | None, each: Sequence[int]
) -> Plan:
    """The two files, or copies of them, may lie among the takes. `each` is `by_order`'s."""
    sources, receivers = (_array_table(folder, role) for role in ("source", "receiver"))
    pairs = _table(folder, "pairs", PAIR_HEADINGS)
    tables = [table for table in (pairs, sources, receivers) if table]
    with reading(folder):
        beside = [
            x
            for x in files_in(folder)
            for y in (sweep, calibration)
            if y and filecmp.cmp(x, y, False)
        ]
    texts = exports_in(folder)
    others = [x for x in unread.other_tables(folder, tables) if x not in {*texts, *beside}]
    placed = has_coordinates(sources) or (pairs and find_column(pairs, "source x") is not None)
    if (pairs or receivers) and not placed:
        unread.refuse_overlooked_sources(folder, pairs, sources, others)
    every = [
        x for x in (*files_in(folder, *SOUND_SUFFIXES, *OTHER_SOUNDS), *texts) if x not in beside
    ]
    sounds = [x for x in every if x.suffix.lower() in SOUND_SUFFIXES] or [
        x for x in every if x in texts
    ]
    if pairs:
        plan = by_table(pairs, sources, receivers, bool(sweep))
    elif receivers is None:
        found = f" Not read, under another name: {unread.named(others)}." * bool(others)
        raise KrrError(
            f"{folder} has no receivers.csv. Add one with the columns x,y,z and a row for each "
            f"channel of the sound files.{found}"
        )
    elif sources and find_column(sources, "file") is not None:
        plan = by_source(listed_files(sources, bool(sweep)), sources, receivers)
    elif find_column(receivers, "file") is not None:
        plan = by_receiver(listed_files(receivers, bool(sweep)), sources, receivers)
    elif not sounds:
        advice = f" Convert {unread.named(every)} to one of those." * bool(every)
        raise KrrError(f"{folder} has tables of positions, but no WAV or FLAC files.{advice}")
    elif labels := labels_in_names(sounds):
        plan = by_names(sounds, labels, sources, receivers)
    else:
        plan = by_order(sounds, sources, receivers, each)
    for table in tables:
        _check_rate(table, plan.takes[0].path)
    notes = list(plan.notes)
    used = {take.path for take in plan.takes}
    if unused := [path for path in every if path not in used]:
        notes.append(f"Not in a table, and so not read: {unread.named(unused)}.")
    if others := [path for path in others if path not in used]:
        notes.append(f"Other tables, which are not read: {unread.named(others)}.")
    speed = _sound_speed(tables)
    if speed is None and any(c.name in ("temperature", "temp") for t in tables for c in t.columns):
        notes.append("The column of temperatures is not read. Give --temperature to use it.")
    return plan._replace(notes=tuple(notes), sound_speed=speed)


def _table(folder: Path, stem: str, needed: str = "x, y and z") -> Table | None:
    found = [path for path in files_in(folder, *TABLE_SUFFIXES) if folded(path.stem) == stem]
    if len(found) > 1:
        raise KrrError(f"{folder} has both {found[0].name} and {found[1].name}. Keep one.")
    return read_table(found[0], needed) if found else None


def _array_table(folder: Path, role: str) -> Table | None:
    """The table of sources or of receivers, whose headings must not be the other's."""
    table = _table(folder, f"{role}s")
    if table and has_coordinates(table):
        names = {column.name for column in table.columns if column.is_coordinate}
        if not any(name == name[-1] or name.startswith(role) for name in names):
            raise header_error(table, f"its coordinates are not those of {role}s. {table.found}")
    return table


def _sound_speed(tables: list[Table]) -> float | None:
    """That of the first table that gives one."""
    for table in tables:
        if (column := find_column(table, "sound speed")) is not None:
            speeds = numbers_in(table, [column], {"m/s": 1.0}, blanks=True)
            if not np.isnan(speeds).all():
                return float(np.nanmean(speeds))
    return None


def _check_rate(table: Table, sound: Path) -> None:
    """A column of sample rates, in hertz or kilohertz, must agree with the files."""
    if (column := find_column(table, "sample rate")) is None or is_text(sound):
        return
    rate = audio_header(sound).rate
    spellings = {str(rate), f"{rate / 1000:g}".replace(".", "")}
    for row in table.rows:
        digits = "".join(filter(str.isdecimal, row.cells[column]))
        if digits and digits.rstrip("0") not in {text.rstrip("0") for text in spellings}:
            cause = f"the sample rate is {row.cells[column]}, but {sound.name} has {rate} Hz"
            raise row_error(table, row, f"{cause}. Correct the one that is wrong")
