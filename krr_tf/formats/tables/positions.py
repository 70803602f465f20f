"""Tables of positions, in metres whatever unit the file states."""

import csv
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from krr_tf.acoustics.groups import with_angles
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.formats.files.atomic import atomic_file
from krr_tf.formats.files.guards import MAX_POSITIONS, check_limit
from krr_tf.formats.tables.cells import (
    AXES,
    DEGREES,
    METRES,
    SECONDS,
    Number,
    is_blank,
    parse_number,
    unit_of,
)
from krr_tf.formats.tables.table import Row, Table, header_error, row_error
from krr_tf.formats.tables.text import read_table

ANGLES = ("yaw", "pitch", "roll")
# Columns that name a row or describe its recording, and so ask nothing of a prediction.
_LABELS = ("", "name", "source", "receiver", "channel", "file", "sound speed", "sample rate")


def read_positions(path: Path | str) -> np.ndarray:
    r"""Positions [n, 3] in metres. Other columns of numbers, such as `yaw`, get a warning.

    >>> from pathlib import Path
    >>> import krr_tf
    >>> _ = Path("receivers.csv").write_text("x,y,z\n0,0,1.2\n0.5,0,1.2\n")
    >>> krr_tf.read_positions("receivers.csv").tolist()
    [[0.0, 0.0, 1.2], [0.5, 0.0, 1.2]]
    """
    return _positions_beside(read_table(Path(path)), [])


def read_listeners(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Positions [n, 3] and, if the table has one, the yaw [n] in degrees."""
    table = read_table(path)
    return _positions_beside(table, ["yaw"]), _yaw_in(table)


def read_sources(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Positions [n, 3] and, if the table has any, the angles [n, 3] in degrees."""
    table = read_table(path)
    return _positions_beside(table, [*ANGLES]), angles_in(table, "source")


def read_path(
    path: Path | str, angles: Sequence[str] = ("yaw",)
) -> tuple[np.ndarray | None, np.ndarray]:
    """Times [n] in seconds, if the table has a column t or time, and positions [n, 3].

    The columns `angles` are to be read afterwards.
    """
    table = read_table(Path(path))
    positions = _positions_beside(table, ["time", *angles])
    column = find_column(table, "time")
    if column is None:
        return None, positions
    times = numbers_in(table, [column], SECONDS)[:, 0]
    for late in np.flatnonzero(np.diff(times) <= 0)[:1]:
        cause = f"times must increase, but {times[late + 1]:g} s follows {times[late]:g} s"
        raise row_error(table, table.rows[late + 1], cause)
    return times, positions


def read_yaw(path: Path) -> np.ndarray | None:
    """The yaw [n] in degrees, as written, at each position of `read_path`, if the table has one."""
    return _yaw_in(read_table(Path(path)))


def _yaw_in(table: Table) -> np.ndarray | None:
    column = find_column(table, "yaw")
    if column is None or not any(table.cells(column)):
        return None
    return numbers_in(table, [column], DEGREES)[:, 0]


def _positions_beside(table: Table, read: list[str]) -> np.ndarray:
    """Warn of numbers or times of day, other than zeros, that are in none of the columns `read`."""
    positions = positions_in(table)
    unread = {
        heading: column.name
        for index, (heading, column) in enumerate(zip(table.headings, table.columns, strict=False))
        if not column.is_coordinate
        and column.name not in _LABELS
        and column.name.removeprefix("source ") not in read
        and any(_is_nonzero(cell.replace(":", "")) for cell in table.cells(index))
    }
    if unread:
        message = (
            f"{table.path}: the numbers under {', '.join(unread)} are not read, but only "
            f"{', '.join([*AXES, *read])}."
        )
        if "yaw" in unread.values():
            message += " A yaw turns only a listener, with --binaural or --ambisonics."
        warnings.warn(message, KrrWarning, stacklevel=3)
    return positions


def _is_nonzero(cell: str) -> bool:
    return (number := parse_number(cell)) is not None and number.value != 0


def write_positions(path: Path | str, positions: np.ndarray, overwrite: bool = False) -> None:
    """Write positions [n, 3] in metres as CSV that reads back exactly."""
    positions = np.atleast_2d(np.asarray(positions, dtype=float))
    if positions.shape[1:] != (3,) or not positions.size or not np.isfinite(positions).all():
        raise KrrError(f"Cannot write {path}: positions must be finite rows of x, y, z.")
    with atomic_file(Path(path), overwrite) as scratch:
        write_table(scratch, AXES, positions.tolist())


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerows([header, *rows])


def positions_in(table: Table, role: str | None = None, blanks: bool = False) -> np.ndarray:
    """Positions [n, 3] from x, y, z, or from the columns of `role`, such as source_x.

    With `blanks`, a row with no coordinates at all gives NaN.
    """
    check_limit(table.path, len(table.rows), MAX_POSITIONS, "rows")
    roles = [role] if role else ["source", "receiver"]
    prefixes = [f"{name} " for name in roles if find_column(table, f"{name} x") is not None]
    if role is None and find_column(table, "x") is not None:
        prefixes = []
    if len(prefixes) > 1:
        raise header_error(table, "it has both source and receiver coordinates. Keep one set")
    names = [(prefixes[0] if prefixes else f"{role} " if role else "") + axis for axis in AXES]
    found = [find_column(table, name) for name in names]
    if None in found:
        missing = names[found.index(None)].replace(" ", "_")
        raise header_error(
            table, f"there is no column {missing}; x, y and z are all needed. {table.found}"
        )
    return numbers_in(table, [c for c in found if c is not None], METRES, blanks)


def angles_in(table: Table, role: str, bare: bool = True) -> np.ndarray | None:
    """Degrees [n, 3] under source_yaw and so on, or if `bare` under yaw. What is left out is 0."""
    angles, given = np.zeros((len(table.rows), 3)), False
    for values, name in zip(angles.T, ANGLES, strict=True):
        found = (find_column(table, x) for x in [f"{role} {name}", name][: 1 + bare])
        if (column := next((x for x in found if x is not None), None)) is not None:
            values[:] = np.nan_to_num(numbers_in(table, [column], DEGREES, blanks=True)[:, 0])
            given |= any(table.cells(column))
    return angles if given else None


def placed_in(table: Table, role: str, blanks: bool = False) -> np.ndarray:
    """The rows of the table of one `role`: positions, which go on with any angles."""
    return with_angles(positions_in(table, blanks=blanks), angles_in(table, role))


def find_column(table: Table, name: str) -> int | None:
    found = [index for index, column in enumerate(table.columns) if column.name == name]
    if len(found) > 1:
        raise header_error(table, f"{len(found)} columns are called {name}. Keep one")
    return found[0] if found else None


def numbers_in(
    table: Table, columns: list[int], units: Mapping[str, float], blanks: bool = False
) -> np.ndarray:
    """Values [rows, columns], scaled by `units`. A value that states no unit is left as it is."""
    unit_column = find_column(table, "unit") if units is METRES else None
    parsed = [_parse_row(table, row, columns, blanks) for row in table.rows]
    marks = {n.mark for numbers in parsed for n in numbers if n.mark and not n.doubtful}
    values = np.full((len(parsed), len(columns)), np.nan)
    bare, scaled = None, None
    for index, (row, numbers) in enumerate(zip(table.rows, parsed, strict=True)):
        for place, (column, number) in enumerate(zip(columns, numbers, strict=False)):
            stated = "" if unit_column is None else row.cells[unit_column]
            unit = number.unit or unit_of(stated) or stated or table.columns[column].unit
            if unit is not None and unit not in units:
                cause = f"the unit '{unit}' of {table.columns[column].name} is not known"
                raise row_error(table, row, f"{cause}. Use {', '.join(units) or 'none'}")
            scale = units[unit] if unit else 1.0
            _refuse_doubtful(table, row, column, number, marks, scale)
            values[index, place] = number.value * scale
            if unit is None and number.value != 0:
                bare = bare or (row, column)
            elif scale != 1:
                scaled = unit
    if bare and scaled:
        cause = f"{table.columns[bare[1]].name} has no unit, while other values are in {scaled}"
        raise row_error(table, bare[0], f"{cause}. State the unit of each column")
    return values


def _parse_row(table: Table, row: Row, columns: list[int], blanks: bool) -> list[Number]:
    if blanks and all(is_blank(row.cells[column]) for column in columns):
        return []
    numbers = []
    for column in columns:
        cell = row.cells[column]
        number = parse_number(cell)
        if number is None or not np.isfinite(number.value):
            found = f"'{cell[:40]}', not a finite number" if cell else "empty"
            raise row_error(table, row, f"{table.columns[column].name} is {found}")
        numbers.append(number)
    return numbers


def _refuse_doubtful(
    table: Table, row: Row, column: int, number: Number, marks: set[str], scale: float
) -> None:
    """1,250 is a decimal if the other numbers say so, or else if it is in metres or seconds."""
    if not number.doubtful or marks == {number.mark}:
        return
    if (number.mark == "." and table.delimiter == "," and "," not in marks) or (
        not marks and scale == 1
    ):
        return
    raise row_error(
        table,
        row,
        f"'{row.cells[column]}' could be {number.value:g} or {1000 * number.value:g}. Save the "
        "table with one decimal mark and no thousands separators",
    )
