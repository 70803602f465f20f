"""Tables of positions, in metres whatever unit the file states."""

import csv
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from krr_tf.acoustics.groups import with_angles
from krr_tf.errors import KrrWarning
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
from krr_tf.formats.tables.table import Row, Table
from krr_tf.formats.tables.text import read_table

ANGLES = ("yaw", "pitch", "roll")
# Columns that name a row or describe its recording, and so ask nothing of a prediction.
LABELS = ("", "name", "source", "receiver", "channel", "file", "sound speed", "sample rate")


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
    if not table.has("time"):
        return None, positions
    times = numbers_in(table, ["time"], SECONDS)[:, 0]
    for late in np.flatnonzero(np.diff(times) <= 0)[:1]:
        cause = f"times must increase, but {times[late + 1]:g} s follows {times[late]:g} s"
        raise table.error(cause, table.rows[late + 1].line)
    return times, positions


def read_yaw(path: Path) -> np.ndarray | None:
    """The yaw [n] in degrees, as written, at each position of `read_path`, if the table has one."""
    return _yaw_in(read_table(Path(path)))


def _yaw_in(table: Table) -> np.ndarray | None:
    given = table.has("yaw") and any(table.cells("yaw"))
    return numbers_in(table, ["yaw"], DEGREES)[:, 0] if given else None


def _positions_beside(table: Table, read: list[str]) -> np.ndarray:
    """Warn of numbers or times of day, other than zeros, that are in none of the columns `read`."""
    positions = positions_in(table)
    unread = {
        heading: column.name
        for heading, (column, cells) in zip(table.headings, table.by_column(), strict=False)
        if not column.is_coordinate
        and column.name not in LABELS
        and column.name.removeprefix("source ") not in read
        and any((x := parse_number(cell.replace(":", ""))) and x.value for cell in cells)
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


def write_positions(path: Path | str, positions: np.ndarray, overwrite: bool = False) -> None:
    """Write positions [n, 3] in metres as CSV that reads back exactly."""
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
    if role is None and not table.has("x"):
        if table.has("source x") and table.has("receiver x"):
            raise table.error("it has both source and receiver coordinates. Keep one set")
        role = next((x for x in ("source", "receiver") if table.has(f"{x} x")), None)
    names = [f"{role} {axis}" if role else axis for axis in AXES]
    if missing := next((name.replace(" ", "_") for name in names if not table.has(name)), None):
        raise table.error(f"there is no column {missing}; x, y and z are all needed. {table.found}")
    return numbers_in(table, names, METRES, blanks)


def angles_in(table: Table, role: str, bare: bool = True) -> np.ndarray | None:
    """Degrees [n, 3] under source_yaw and so on, or if `bare` under yaw. What is left out is 0."""
    angles, given = np.zeros((len(table.rows), 3)), False
    for values, angle in zip(angles.T, ANGLES, strict=True):
        if name := next(filter(table.has, [f"{role} {angle}", angle][: 1 + bare]), None):
            values[:] = np.nan_to_num(numbers_in(table, [name], DEGREES, blanks=True)[:, 0])
            given |= any(table.cells(name))
    return angles if given else None


def placed_in(table: Table, role: str, blanks: bool = False) -> np.ndarray:
    """The rows of the table of one `role`: positions, which go on with any angles."""
    return with_angles(positions_in(table, blanks=blanks), angles_in(table, role))


def numbers_in(
    table: Table, names: list[str], units: Mapping[str, float], blanks: bool = False
) -> np.ndarray:
    """Values [rows, names], scaled by `units`. A value that states no unit is left as it is."""
    columns = [table.place(name) for name in names]
    unit_column = table.place("unit") if units is METRES and table.has("unit") else None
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
                raise table.error(f"{cause}. Use {', '.join(units) or 'none'}", row.line)
            scale = units[unit] if unit else 1.0
            if _is_ambiguous(number, marks, table.delimiter, scale):
                raise table.error(
                    f"'{row.cells[column]}' could be {number.value:g} or {1000 * number.value:g}. "
                    "Save the table with one decimal mark and no thousands separators",
                    row.line,
                )
            values[index, place] = number.value * scale
            if unit is None and number.value != 0:
                bare = bare or (row, column)
            elif scale != 1:
                scaled = unit
    if bare and scaled:
        cause = f"{table.columns[bare[1]].name} has no unit, while other values are in {scaled}"
        raise table.error(f"{cause}. State the unit of each column", bare[0].line)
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
            raise table.error(f"{table.columns[column].name} is {found}", row.line)
        numbers.append(number)
    return numbers


def _is_ambiguous(number: Number, marks: set[str], delimiter: str, scale: float) -> bool:
    """1,250 is a decimal if the other numbers' `marks` say so, or else in metres or seconds."""
    agrees = marks == {number.mark} if marks else scale == 1
    plain_csv = number.mark == "." and delimiter == "," and "," not in marks
    return number.doubtful and not (plain_csv or agrees)
