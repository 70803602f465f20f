"""Folders in which a row of pairs.csv, or the name of a file, gives a source and a receiver."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.groups import with_angles
from krr_tf.errors import KrrError
from krr_tf.formats.gathering import Side, gather, number_repeats, number_unknown, without_scatter
from krr_tf.formats.tables.positions import angles_in, placed_in, positions_in
from krr_tf.formats.tables.table import Table
from krr_tf.formats.wav.audio import channels_in
from krr_tf.formats.wav.labels import listed_files, number_in, rows_of
from krr_tf.formats.wav.plan import Plan, Take, source_positions
from krr_tf.formats.wav.unread import named

PAIR_HEADINGS = "file, source_x, source_y, source_z, receiver_x, receiver_y and receiver_z"

_ONE_CHANNEL = "the file of one pair must have one. For more, give pairs.csv a column channel"
_AGREEMENT = 0.01  # m, between a measured position and the planned one in another table


def by_names(
    sounds: list[Path], labels: dict[str, list[str]], sources: Table | None, receivers: Table
) -> Plan:
    """One file a pair, which names its source and its receiver."""
    starts, rows = _looked_up(labels["source"], sounds, sources, "source")
    ends, columns = _looked_up(labels["receiver"], sounds, receivers, "receiver")
    return Plan(starts, ends, _takes(sounds, rows, columns, None), _ONE_CHANNEL)


def by_table(pairs: Table, sources: Table | None, receivers: Table | None, turns: bool) -> Plan:
    """One row a pair. Each end has its coordinates on the row, or a label in its own table.

    With `turns`, a channel may be listed again for each loudspeaker that plays in it.
    """
    paths = listed_files(pairs, turns or pairs.has("channel"))
    channels, notes = _channels(pairs, paths, turns)
    # One measurement is what one file holds of one source.
    marks = [i for i, column in enumerate(pairs.columns) if column.name.startswith("source")]
    measurements: dict[object, list[int]] = {}
    for index, (path, row) in enumerate(zip(paths, pairs.rows, strict=True)):
        measurements.setdefault((path, *(row.cells[i] for i in marks)), []).append(index)
    groups = list(measurements.values())
    heard = _side(pairs, paths, receivers, "receiver", groups)
    played = stated = _side(pairs, paths, sources, "source", [group[:1] for group in groups])
    if pairs.has("source x"):
        played, gathered = without_scatter("source", stated, heard)
        notes += gathered
    if pairs.has("receiver x"):
        heard, gathered = without_scatter("receiver", heard, stated)
        notes += gathered
    turned = angles_in(pairs, "source", bare=False) is not None
    if pairs.has("source x") or turned or not pairs.has("source"):
        names = pairs.cells("source") if pairs.has("source") else None
        played = number_unknown(pairs.path, played, heard, names and [names[g[0]] for g in groups])
    rows, columns = np.empty((2, len(paths)), int)
    for group, start, ends in zip(groups, played.indices, heard.indices, strict=True):
        rows[group], columns[group] = start, ends
    _refuse_false_repeats(pairs, rows, columns)
    takes = _takes(paths, rows, columns, channels)
    if channels is None and pairs.has("channel"):
        inputs = (np.array([number_in(cell) or 0]) for cell in pairs.cells("channel"))
        takes = [take._replace(inputs=own) for take, own in zip(takes, inputs, strict=True)]
    return Plan(played.positions, heard.positions, takes, _ONE_CHANNEL, tuple(notes))


def _side(
    pairs: Table, paths: list[Path], own: Table | None, role: str, groups: list[list[int]]
) -> Side:
    """The positions of `role`, and those of each of the `groups` of rows."""
    angles = angles_in(pairs, role, bare=role == "receiver")
    if any(column.is_coordinate and column.name.startswith(role) for column in pairs.columns):
        positions = positions_in(pairs, role, blanks=role == "source")
        if own and own.has_coordinates:
            _check_agreement(pairs, positions, own, role)
        rows = with_angles(positions, angles)
        return gather(rows[group] for group in groups)
    if pairs.has(role) and (own or role == "source"):
        positions, indices = _looked_up(pairs.cells(role), paths, own, role)
    elif role == "source" and (own is None or len(own.rows) == 1):
        positions, indices = source_positions(own, 1), np.zeros(len(paths), int)
    else:
        lack = f"no {role}s.csv for its column {role}" if pairs.has(role) else f"no column {role}"
        raise pairs.error(
            f"there are no columns {role}_x, {role}_y and {role}_z, and there is {lack}"
            f"{f' to name the rows of {own.path.name}' if own else ''}. {pairs.found}"
        )
    if angles is None:
        return Side(positions, [indices[group] for group in groups])
    return gather(np.c_[positions[indices[group], :3], angles[group]] for group in groups)


def _looked_up(
    labels: list[str], paths: list[Path], table: Table | None, role: str
) -> tuple[np.ndarray, np.ndarray]:
    """The positions in `table`, and the one that each label means."""
    if table is None:
        natural = sorted(set(labels), key=lambda label: (len(label), label))
        rows = {label: row for row, label in enumerate(natural)}
        return source_positions(None, len(rows)), np.array([rows[label] for label in labels])
    positions = source_positions(table, 0) if role == "source" else placed_in(table, role)
    return positions, np.array(rows_of(labels, paths, table, role))


def _check_agreement(pairs: Table, positions: np.ndarray, own: Table, role: str) -> None:
    """Where two tables give the positions, the one that is not used must say the same."""
    listed = positions_in(own, blanks=True)
    listed = listed[np.isfinite(listed).all(axis=1)]
    if not len(listed):
        return
    known = np.isfinite(positions).all(axis=1)
    misses = np.full(len(positions), np.inf)
    misses[known] = KDTree(listed).query(positions[known])[0]
    for index in np.flatnonzero(misses > _AGREEMENT)[:1]:
        cause = f"the position of this {role} is not among those of {own.path.name}"
        raise pairs.error(f"{cause}. Keep the positions in one table", pairs.rows[index].line)


def _refuse_false_repeats(pairs: Table, rows: np.ndarray, columns: np.ndarray) -> None:
    """Rows of one pair are averaged, which is wrong if their names say that they differ."""
    for role in ("source", "receiver"):
        if not (pairs.has(role) and pairs.has(f"{role} x")):
            continue
        seen: dict[tuple[int, int], tuple[int, str]] = {}
        pair_of = zip(rows.tolist(), columns.tolist(), strict=True)
        for row, pair, name in zip(pairs.rows, pair_of, pairs.cells(role), strict=True):
            line, first = seen.setdefault(pair, (row.line, name))
            if first.casefold() != name.casefold():
                raise pairs.error(
                    f"{role} '{name}' has the position of '{first}' on line {line}, and would be "
                    "averaged with it. Correct the position, or give repeats one name",
                    row.line,
                )


def _channels(pairs: Table, paths: list[Path], turns: bool) -> tuple[np.ndarray | None, list[str]]:
    """The channel [rows] of each row's file, counted from 0, and a note on those left out."""
    if not pairs.has("channel"):
        return None, []
    held = {path: channels_in(path) for path in dict.fromkeys(paths)}
    if (turns or len(held) == len(paths)) and set(held.values()) == {1}:
        return None, []  # the column tells which input of the recorder each mono file came from
    cells, numbers = pairs.cells("channel"), []
    lines: dict[tuple[Path, int], int] = {}
    for row, path, cell in zip(pairs.rows, paths, cells, strict=True):
        if (number := number_in(cell)) is None or cell.startswith("-"):
            raise pairs.error(f"channel '{cell}' is not a number of 0 or more", row.line)
        if (line := lines.setdefault((path, number), row.line)) != row.line and not turns:
            cause = f"channel {number} of {path.name} is already listed on line {line}"
            raise pairs.error(cause, row.line)
        numbers.append(number)
    remark = pairs.columns[pairs.place("channel")].unit
    stated = re.search(r"\b[01]\b", remark or "")
    first = int(stated[0]) if stated else min(*numbers, 1)
    for row, path, number in zip(pairs.rows, paths, numbers, strict=True):
        if not 0 <= number - first < held[path]:
            cause = (
                f"{path.name} has no channel {number}: it has {held[path]}, counted from {first}"
            )
            raise pairs.error(cause, row.line)
    if first and not stated and not any(number == held[path] for path, number in lines):
        raise pairs.error(
            "no row has channel 0 or the last channel of its file, so it is unclear whether they "
            "are counted from 0 or from 1. Head the column 'channel (from 0)' or "
            "'channel (from 1)'"
        )
    partly = [p for p, n in held.items() if any((p, first + c) not in lines for c in range(n))]
    note = f"Channels that are not in {pairs.path.name} are not read, in {named(partly)}."
    return np.array(numbers) - first, [note] * bool(partly)


def _takes(
    paths: list[Path], rows: np.ndarray, columns: np.ndarray, channels: np.ndarray | None
) -> list[Take]:
    """One for each turn in each file."""
    lines: dict[tuple[Path, int], list[int]] = {}
    numbers = np.zeros(len(paths), int) if channels is None else channels
    for index, turn in enumerate(number_repeats(zip(paths, numbers, strict=True))):
        own = lines.setdefault((paths[index], turn), [])
        own.insert(int(np.searchsorted(numbers[own], numbers[index])), index)
    for (path, _), own in lines.items():
        if len(own) != len(lines[path, 0]):
            raise KrrError(f"{path}: list the same channels for each loudspeaker that plays in it.")
    return [
        Take(path, rows[own], columns[own], None if channels is None else channels[own])
        for (path, _), own in lines.items()
    ]
