"""Tables and columns that are not read, and may hold what seems to be missing."""

import re
from pathlib import Path

from krr_tf.errors import KrrError
from krr_tf.formats.files.folders import TABLE_SUFFIXES, folded
from krr_tf.formats.tables.cells import is_number
from krr_tf.formats.tables.positions import LABELS
from krr_tf.formats.tables.table import Table
from krr_tf.formats.tables.text import read_table

_SHEETS = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_STORES = (*_SHEETS, ".txt", ".dat", ".xyz", ".json", ".yaml", ".yml", ".xml", ".mat", ".npy", "")
_OF_POSITIONS = re.compile(
    r"source|speaker|emitter|position|coord|geometr|(?<![a-z])(src|spkr?|ls|tx|pos|pair)s?(?![a-z])"
)
_MOST_TRIED, _LARGEST_TRIED = 16, 2**20  # files, and bytes of each, that are opened to see


def other_tables(paths: list[Path]) -> list[Path]:
    """Those of `paths` that are tables, by their kind, their name or their content."""
    texts = [path for path in paths if path.suffix.lower() == ".txt"][:_MOST_TRIED]
    return [
        path
        for path in paths
        if path.suffix.lower() in _SHEETS
        or _is_named_for_positions(path)
        or (path in texts and _holds_positions(path))
    ]


def refuse_overlooked_sources(
    folder: Path, pairs: Table | None, sources: Table | None, others: list[Path]
) -> None:
    """Where no table gives the source positions, stop if something unread may."""
    for table, wanted in ((pairs, "source_x, source_y, source_z"), (sources, "x, y, z")):
        if table and (headings := _unread_coordinates(table)):
            if table is pairs and not any(c.name.startswith("receiver") for c in table.columns):
                wanted += ", receiver_x, receiver_y, receiver_z"
            cause = f"there are no columns {wanted}, and {', '.join(headings)} are not read"
            raise table.error(f"{cause}. Rename them, or delete them if they are no positions")
    suspects = [
        path
        for place, path in enumerate(others)
        if _is_named_for_positions(path)
        or path.suffix.lower() not in TABLE_SUFFIXES
        or (place < _MOST_TRIED and _holds_positions(path))
    ]
    if suspects:
        lack = f"{sources.path} has no x, y, z" if sources else f"{folder} has no sources.csv"
        raise KrrError(
            f"{lack}, and {named(suspects)} is not read. If that holds the source positions, save "
            "it as CSV under the name sources.csv. If they are unknown, move it out of the folder."
        )


def named(paths: list[Path]) -> str:
    return ", ".join(path.name for path in paths[:3]) + ", ..." * (len(paths) > 3)


def _unread_coordinates(table: Table) -> list[str]:
    """The headings of unread columns, if they are named like axes or are three of numbers."""
    axes, numbers = [], []
    for heading, (column, cells) in zip(table.headings, table.by_column(), strict=False):
        if column.name.startswith("receiver") or column.name in LABELS:
            continue
        if re.search(r"(^| )[xyz]($| |\d)|^[xyz]\w$|^\w{1,3}[xyz]$", column.name):
            axes.append(heading)
        if all(map(is_number, filter(None, cells))) and any(re.search("[.,]", c) for c in cells):
            numbers.append(heading)
    return axes if len(axes) >= 2 else numbers * (len(numbers) >= 3)


def _is_named_for_positions(path: Path) -> bool:
    return path.suffix.lower() in _STORES and bool(_OF_POSITIONS.search(folded(path.name)))


def _holds_positions(path: Path) -> bool:
    try:
        return path.stat().st_size <= _LARGEST_TRIED and read_table(path).has_coordinates
    except (KrrError, OSError):
        return False
