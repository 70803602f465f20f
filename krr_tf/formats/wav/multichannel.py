"""Folders with one file a source, one file a receiver, or one file of all pairs."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.formats.files.folders import folded
from krr_tf.formats.files.guards import check_grid
from krr_tf.formats.gathering import number_repeats
from krr_tf.formats.tables.positions import placed_in
from krr_tf.formats.tables.table import Table
from krr_tf.formats.wav.audio import channels_in
from krr_tf.formats.wav.labels import IN_NAME, label_columns, number_in
from krr_tf.formats.wav.plan import Plan, Take, source_positions

# These leave no doubt. r1, rec1 and m1 may as well count runs, recordings and measurements.
_SURELY = {
    "source": re.compile(r"(?<![a-z])(source|src|(loud)?speaker|spk|ls)[ _-]?\d"),
    "receiver": re.compile(r"(?<![a-z])(receiver|rcv|microphone|mic)[ _-]?\d"),
}


def by_source(paths: list[Path], sources: Table | None, receivers: Table) -> Plan:
    """One file a source, one channel a receiver."""
    positions = placed_in(receivers, "receiver")
    check_grid(receivers.path.parent, len(paths), len(positions))
    columns = _channel_order(receivers, "receiver")
    takes = [Take(path, np.full_like(columns, row), columns) for row, path in enumerate(paths)]
    why = f"{receivers.path.name} lists {len(positions)} receivers, one a channel"
    return Plan(source_positions(sources, len(paths)), positions, takes, why)


def by_receiver(paths: list[Path], sources: Table | None, receivers: Table) -> Plan:
    """One file a receiver, one channel a source."""
    rows = _channel_order(sources, "source") if sources else np.arange(1)
    takes = [Take(path, rows, np.full_like(rows, i)) for i, path in enumerate(paths)]
    why = f"there is one file for each row of {receivers.path.name}, for {len(rows)} source(s)"
    return Plan(source_positions(sources, 1), placed_in(receivers, "receiver"), takes, why)


def by_order(
    sounds: list[Path], sources: Table | None, receivers: Table, each: Sequence[int]
) -> Plan:
    """No table has a column file, so the counts and the names must tell.

    A row of the receivers may stand for any of `each` channels.
    """
    channels, listed = channels_in(sounds[0]), len(receivers.rows)
    count = len(sources.rows) if sources else 1
    usual = {listed} if len(sounds) == count else {count, count * listed}
    channels //= next((x for x in (1, *each) if channels / x in usual), 1)
    if sources and len(sounds) == 1 < len(sources.rows) and channels == len(sources.rows) * listed:
        plan = by_source(sounds, sources, receivers)
        rows = np.repeat(_channel_order(sources, "source"), listed)
        columns = np.tile(plan.takes[0].columns, len(sources.rows))
        return plan._replace(takes=[Take(sounds[0], rows, columns)])
    role = _role_of_files(sounds, channels, sources, receivers)
    table = sources if role == "source" else receivers
    matched = table and _matched_by_name(sounds, table, role)
    if not matched:
        _refuse_stray(sounds, role)
    plan = (by_source if role == "source" else by_receiver)(matched or sounds, sources, receivers)
    if len(sounds) == 1:
        return plan
    span = f"{sounds[0].name} to {sounds[-1].name}"
    note = f"{role.capitalize()}s follow the order of the names: {span}."
    if table and matched and matched != sounds:
        note = f"Each {role} has the file that bears its name in {table.path.name}."
    return plan._replace(notes=(note,))


def _role_of_files(
    sounds: list[Path], channels: int, sources: Table | None, receivers: Table
) -> str:
    """Whether each file is of a source or of a receiver."""
    folder, count = sounds[0].parent, len(sources.rows) if sources else None
    fits = {
        "source": count in (None, len(sounds)) and channels == len(receivers.rows),
        "receiver": len(sounds) == len(receivers.rows) and channels == (count or 1),
    }
    named = [role for role in fits if len(sounds) > 1 and _numbered_as(sounds, role)]
    example = f"{sounds[0].name} to {sounds[-1].name}"
    if len(named) == 1 and any(fits.values()):
        (role,) = named
        sure = all(_SURELY[role].search(folded(path.stem)) for path in sounds)
        if fits[role] and (sure or role == "source" or not fits["source"]):
            return role
        if sure or fits[role]:
            raise KrrError(
                f"{folder}: {example} are named like {role}s, but their channels fit one file a "
                f"{'source' if role == 'receiver' else 'receiver'}. Give receivers.csv a column "
                "file if each is of one receiver, or sources.csv if each is of one source."
            )
    if fits["receiver"] and not fits["source"]:
        return "receiver"
    if (count in (None, len(sounds)) and named != ["receiver"]) or fits["source"]:
        return "source"  # a wrong number of channels is reported file by file
    raise KrrError(
        f"{folder} has {len(sounds)} sound files for {count or 'unknown'} sources and "
        f"{len(receivers.rows)} receivers, and no table says which is which. Give sources.csv a "
        "column file if each is of one source, or receivers.csv if each is of one receiver, or "
        "name the files of pairs as s1_r1.wav."
    )


def _numbered_as(sounds: list[Path], role: str) -> bool:
    numbers = [tuple(IN_NAME[role].findall(folded(path.stem))) for path in sounds]
    return all(numbers) and len(set(numbers)) == len(sounds)


def _matched_by_name(sounds: list[Path], table: Table, role: str) -> list[Path] | None:
    """The file of each row, if a column of `table` holds a part of each file's name."""
    holders: dict[tuple[str | int, ...], set[Path]] = {}
    for path in sounds:
        words = _words(path.stem)
        for start in range(len(words)):
            for stop in range(start + 1, len(words) + 1):
                holders.setdefault(words[start:stop], set()).add(path)
    for cells in label_columns(table, role):
        keys = list(map(_words, cells))
        if not any(key in holders for key in keys) and _numbers_of(cells):
            keys = [key[-1:] for key in keys]  # "Speaker 2" for ls2.wav
        found = [holders.get(key, set()) for key in keys]
        paths = [next(iter(files)) for files in found if len(files) == 1]
        if len(set(paths)) == len(sounds):
            return paths
        for row, cell, key, files, own in zip(table.rows, cells, keys, found, sounds, strict=True):
            # A bare number may be an index that counts from 0 where the files count from 1.
            if len(files) == 1 and own not in files and any(isinstance(word, str) for word in key):
                cause = f"'{cell}' names {files.pop().name}, but this row would get {own.name}"
                raise table.error(f"{cause}. Give the table a column file", row.line)
    _refuse_disorder(table, role, "files", "a column file")
    return None


def _words(name: str) -> tuple[str | int, ...]:
    parts = re.findall(r"\d+|[^\W\d_]+", folded(name))
    return tuple(int(part) if part.isdecimal() else part for part in parts)


def _refuse_stray(sounds: list[Path], role: str) -> None:
    """Among ls1, ls2 and ls4, a sweep.wav must not stand in for the missing one."""
    forms = [re.sub(r"\d+", "#", folded(path.stem)) for path in sounds]
    usual, count = Counter(forms).most_common(1)[0]
    if "#" in usual and 0.6 * len(sounds) < count < len(sounds):
        stray = next(path for path, form in zip(sounds, forms, strict=True) if form != usual)
        raise KrrError(
            f"{stray} is not named like {sounds[forms.index(usual)].name} and the rest, so it is "
            f"unclear which {role} it is of. Give {role}s.csv a column file, or move it away."
        )


def _channel_order(table: Table, role: str) -> np.ndarray:
    """The row of each channel: as listed, or by ascending number in a column channel."""
    if not table.has("channel"):
        _refuse_disorder(table, role, "channels", "a column channel")
        return np.arange(len(table.rows))
    numbers = [number_in(cell) for cell in table.cells("channel")]
    for index, repeat in enumerate(number_repeats(numbers)):
        if numbers[index] is None or repeat:
            cause = f"channel '{table.cells('channel')[index]}' is not a number of its own"
            raise table.error(cause, table.rows[index].line)
    return np.argsort(np.array(numbers))


def _numbers_of(cells: list[str]) -> list[int]:
    """The numbers of labels that differ in nothing else, such as mic2 and mic1."""
    numbers = [number for cell in cells if (number := number_in(cell)) is not None]
    alike = len({re.sub(r"[\W\d_]+", "", folded(cell)) for cell in cells}) == 1
    return numbers if alike and len(numbers) == len(cells) else []


def _refuse_disorder(table: Table, role: str, things: str, remedy: str) -> None:
    """Stop if the rows are numbered in another order than they stand in, which is the one used."""
    for cells in label_columns(table, role):
        # Serial numbers, which are large or far apart, do not count channels.
        if not (numbers := _numbers_of(cells)) or max(numbers) > 2 * len(numbers) + 64:
            continue
        for place in np.flatnonzero(np.diff(numbers) < 0)[:1]:
            raise table.error(
                f"'{cells[place + 1]}' follows '{cells[place]}', so it is unclear whether the "
                f"{things} are in the order of the rows or of these names. Sort the rows, or add "
                f"{remedy}",
                table.rows[place + 1].line,
            )
