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
from krr_tf.formats.tables.positions import numbers_in
from krr_tf.formats.tables.table import Table
from krr_tf.formats.tables.text import read_table
from krr_tf.formats.wav import unread
from krr_tf.formats.wav.audio import audio_header
from krr_tf.formats.wav.labels import labels_in_names, listed_files
from krr_tf.formats.wav.multichannel import by_order, by_receiver, by_source
from krr_tf.formats.wav.pairs import PAIR_HEADINGS, by_names, by_table
from krr_tf.formats.wav.plan import Plan


def plan_folder(
    folder: Path, sweep: Path | None, calibration: Path | None, each: Sequence[int]
) -> Plan:
    """The two files, or copies of them, may lie among the takes. `each` is `by_order`'s."""
    sources, receivers = (_array_table(folder, role) for role in ("source", "receiver"))
    pairs = _table(folder, "pairs", PAIR_HEADINGS)
    tables = [table for table in (pairs, sources, receivers) if table]
    given, exports = [x for x in (sweep, calibration) if x], set(exports_in(folder))
    with reading(folder):
        files = [x for x in files_in(folder) if not any(filecmp.cmp(x, y, False) for y in given)]
    texts = [x for x in files if x in exports]
    every = [x for x in files if x.suffix.lower() in (*SOUND_SUFFIXES, *OTHER_SOUNDS)] + texts
    sounds = [x for x in files if x.suffix.lower() in SOUND_SUFFIXES] or texts
    known = {*every, *(table.path for table in tables)}
    others = unread.other_tables([x for x in files if x not in known])
    placed = (sources and sources.has_coordinates) or (pairs and pairs.has("source x"))
    if (pairs or receivers) and not placed:
        unread.refuse_overlooked_sources(folder, pairs, sources, others)
    if pairs:
        plan = by_table(pairs, sources, receivers, bool(sweep))
    elif receivers is None:
        found = f" Not read, under another name: {unread.named(others)}." * bool(others)
        raise KrrError(
            f"{folder} has no receivers.csv. Add one with the columns x,y,z and a row for each "
            f"channel of the sound files.{found}"
        )
    elif sources and sources.has("file"):
        plan = by_source(listed_files(sources, bool(sweep)), sources, receivers)
    elif receivers.has("file"):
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
    if speed is None and any(table.has("temperature") or table.has("temp") for table in tables):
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
    if table and table.has_coordinates:
        names = {column.name for column in table.columns if column.is_coordinate}
        if not any(name == name[-1] or name.startswith(role) for name in names):
            raise table.error(f"its coordinates are not those of {role}s. {table.found}")
    return table


def _sound_speed(tables: list[Table]) -> float | None:
    """That of the first table that gives one."""
    for table in tables:
        if table.has("sound speed"):
            speeds = numbers_in(table, ["sound speed"], {"m/s": 1.0}, blanks=True)
            if not np.isnan(speeds).all():
                return float(np.nanmean(speeds))
    return None


def _check_rate(table: Table, sound: Path) -> None:
    """A column of sample rates, in hertz or kilohertz, must agree with the files."""
    if not table.has("sample rate") or is_text(sound):
        return
    rate = audio_header(sound).rate
    spellings = {str(rate), f"{rate / 1000:g}".replace(".", "")}
    for row, cell in zip(table.rows, table.cells("sample rate"), strict=True):
        digits = "".join(filter(str.isdecimal, cell))
        if digits and digits.rstrip("0") not in {text.rstrip("0") for text in spellings}:
            cause = f"the sample rate is {cell}, but {sound.name} has {rate} Hz"
            raise table.error(f"{cause}. Correct the one that is wrong", row.line)
