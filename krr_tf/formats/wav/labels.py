"""From the names and numbers in a table, or in the name of a file, to what they mean."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from krr_tf.errors import KrrError
from krr_tf.formats.files.folders import SOUND_SUFFIXES, files_in, folded
from krr_tf.formats.gathering import number_repeats
from krr_tf.formats.tables.cells import is_number
from krr_tf.formats.tables.table import Table

IN_NAME = {
    "source": re.compile(
        r"(?<![a-z])(?:source|src|(?:loud)?speaker|sub(?:woofer)?|spk|ls|s)[ _-]?(\d+)"
    ),
    "receiver": re.compile(r"(?<![a-z])(?:receiver|rec|rcv|microphone|mic|seat|r|m)[ _-]?(\d+)"),
}


def listed_files(table: Table, repeats: bool = False) -> list[Path]:
    """The file that each row names. Only with `repeats` may two rows name the same."""
    folder = table.path.parent
    known = {folded(path.name): path for path in files_in(folder)}
    lines: dict[Path, int] = {}
    paths = []
    for row, name in zip(table.rows, table.cells("file"), strict=True):
        if not (path := _locate(folder, name, known)):
            cause = f"there is no file '{name}' in {folder}" if name else "the file is not named"
            advice = ". If that is not its spelling, save the table as UTF-8" * (not name.isascii())
            raise table.error(cause + advice, row.line)
        if path in lines and not repeats:
            cause = f"{path.name} is already listed on line {lines[path]}"
            raise table.error(f"{cause}. Only a take with --sweep can hold several", row.line)
        lines[path] = row.line
        paths.append(path)
    return paths


def _locate(folder: Path, name: str, known: dict[str, Path]) -> Path | None:
    name = name.replace("\\", "/")
    for suffix in ("", *SOUND_SUFFIXES, ".txt", ".frd"):
        if os.path.isfile(folder / (name + suffix)):
            return folder / (name + suffix)
        # A table from another computer may give that computer's full path.
        local = name.rpartition("/")[2] if re.match(r"/|[A-Za-z]:/", name) else name
        if path := known.get(folded(local + suffix)):
            return path
    return None


def labels_in_names(sounds: list[Path]) -> dict[str, list[str]]:
    """Numbers from names such as s1_r2.wav or mic02-src01.wav, if every name has both."""
    labels: dict[str, list[str]] = {role: [] for role in IN_NAME}
    for path in sounds:
        for role, pattern in IN_NAME.items():
            if len(numbers := pattern.findall(folded(path.stem))) != 1:
                return {}
            labels[role].append(str(int(numbers[0])))
    return labels


def number_in(label: str) -> int | None:
    match = re.fullmatch(r"\D*(\d+)(?:[.,]0+)?", label)
    return int(match[1]) if match else None


def rows_of(labels: list[str], paths: list[Path], table: Table, role: str) -> list[int]:
    """The row that each label means: by the table's own labels, or counted from 0 or from 1."""
    numbers = [number_in(label) for label in labels]
    count = len(table.rows)
    heading, names = _own_labels(table, role)
    keys: Sequence[object] = numbers
    if names and set(map(folded, labels)) <= set(map(folded, names)):
        keys, own = [folded(label) for label in labels], list[object](map(folded, names))
    elif names and None not in map(number_in, names):
        own = list(map(number_in, names))
    elif 0 in numbers or count in numbers or not all(n and n < count for n in numbers):
        own = list(range(count) if 0 in numbers else range(1, count + 1))
    else:
        raise KrrError(
            f"{table.path}: no file has {role} 0 or {role} {count}, so it is unclear whether "
            f"they are counted from 0 or from 1. Add a column {role} with each row's number."
        )
    for row, repeat in zip(table.rows, number_repeats(own), strict=True):
        if repeat:
            raise table.error(f"an earlier row has the same {heading}", row.line)
    rows = {key: row for row, key in enumerate(own)}
    for path, label, key in zip(paths, labels, keys, strict=True):
        if key not in rows:
            raise KrrError(
                f"{path} is of {role} '{label}', which is not among the {count} of "
                f"{table.path.name} ({own[0]} to {own[-1]})."
            )
    return [rows[key] for key in keys]


def _own_labels(table: Table, role: str) -> tuple[str, list[str]]:
    """The heading and the cells of the column that names the rows, if there is one."""
    for heading in (role, "name", "channel"):
        if table.has(heading):
            return heading, table.cells(heading)
    for column, cells in table.by_column():
        if all(IN_NAME[role].fullmatch(folded(cell)) for cell in cells):
            return column.name or "name", cells
    return "", []


def label_columns(table: Table, role: str) -> list[list[str]]:
    """The cells of each column that could name the rows: by its heading, or as distinct words."""
    found = []
    for column, cells in table.by_column():
        if column.is_coordinate or column.name == "file" or not all(cells):
            continue
        named = column.name in (role, "name", "channel", "") or not any(map(is_number, cells))
        if named and len(set(cells)) == len(cells):
            found.append(cells)
    return found
