"""From the bytes of a table, as an editor or a spreadsheet saved it, to a header and rows."""

import csv
import json
import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from krr_tf.errors import KrrError
from krr_tf.formats.files.guards import check_file, check_limit, reading
from krr_tf.formats.tables.agreement import ONE_TABLE, refuse_contradictions
from krr_tf.formats.tables.cells import AXES, Column, is_number, parse_heading, unit_of
from krr_tf.formats.tables.table import Row, Table

MAX_BYTES = 2**27
_HEADER_WITHIN = 200  # lines
_DELIMITERS = ("\t", ";", "|", ",", " ")
# A byte that is no Unicode is read as Windows would in the West, and marks of no width are dropped.
_CHARACTERS = {0xDC00 + x: bytes([x]).decode("cp1252", "replace") for x in range(128, 256)}
_CHARACTERS |= dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F], "")
# Between spaces, a quoted cell is one cell, and so is a heading with its unit: x (mm).
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?)')
# A line, or several where a quoted cell holds a line break.
_RECORD = re.compile(r'(?:(?<![^,;\t|\n])"(?!\n)(?:[^"]|"")*+"(?![^,;\t|\n])|[^\n])+')
_EMPTY_OR_RULE = re.compile(r'[\s,;|"]*|[\s|+:]*[-=]{3}[-=\s|+:]*|```\w*')
# Not comments: a heading #, a label such as #1, and a spreadsheet's #REF! or #N/A.
_COMMENT = re.compile(r"\s*(%|#(?!#*[,;\t|]|[A-Za-z]?\d+[\s,;|]|[A-Z/0]+[!?]|N/A))")
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_SOUND_FILE = re.compile(r".+\.(wav|flac|frd|txt)", re.IGNORECASE)


def read_table(path: Path, needed: str = "x, y and z") -> Table:
    """`needed` names the headings that a message asks for."""
    lines = list(_records(text_of(path)))
    table = _find_header(path, lines) or _assume_header(path, lines, needed)
    rows, columns, remarks = table.rows, table.columns, {}
    for (previous, _), (number, line) in pairwise([(0, ""), *lines]):
        if table.headings and number == table.header_line:
            continue
        if number < table.header_line or _COMMENT.match(line):
            remarks[number] = line
        elif (cells := _split(line, table.delimiter)) != table.headings:
            rows.append(_fitted_row(table, number, cells))
        elif rows and previous < number - 1:
            raise table.error(f"a second table begins. {ONE_TABLE}", number)
    if rows and _is_unit_row(rows[0], columns):
        units = map(unit_of, rows.pop(0).cells)
        columns[:] = [c._replace(unit=u or c.unit) for c, u in zip(columns, units, strict=True)]
    if not rows:
        raise KrrError(f"{path} has a header, on line {table.header_line}, and no rows.")
    if summary := next(filter(_SUMMARY.fullmatch, rows[-1].cells), None):
        raise table.error(f"'{summary}' is not a position. Delete it", rows[-1].line)
    # A column of names of sound files is the column file, whatever its heading.
    for place, (_, cells) in enumerate(table.by_column()):
        if not table.has("file") and all(map(_SOUND_FILE.fullmatch, cells)):
            columns[place] = Column("file", None)
    refuse_contradictions(table, remarks)
    return table


def text_of(path: Path) -> str:
    check_file(path)
    with reading(path):
        check_limit(path, path.stat().st_size, MAX_BYTES, "bytes")
        raw = path.read_bytes()
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise KrrError(f"{path} is a workbook or an archive. Save the table as CSV.")
        text = raw.decode(json.detect_encoding(raw), "surrogateescape").rstrip("\x00\x1a")
    if "\x00" in text:
        raise KrrError(f"{path} is not a text file. Save the table as CSV.")
    return unicodedata.normalize("NFC", re.sub("\r\n?", "\n", text.translate(_CHARACTERS)))


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The lines that say something, with their numbers."""
    number, counted = 1, 0
    for match in _RECORD.finditer(text):
        number += text.count("\n", counted, match.start())
        counted = match.start()
        if not _EMPTY_OR_RULE.fullmatch(match[0]):
            yield number, match[0].replace("\n", " ")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or plain for quoted, plain in _SPACED_CELL.findall(line)]
    if '"' not in line or len(line) > csv.field_size_limit():
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _headings(cells: list[str]) -> list[Column] | None:
    columns = [parse_heading(cell) for cell in cells]
    names = {column.name for column in columns}
    files_alone = "file" in names and names <= {"file", "source", "receiver", "name", "channel", ""}
    pairs = names >= {"file", "source", "receiver"}
    return columns if _axes_named(columns) >= 2 or files_alone or pairs else None


def _axes_named(columns: list[Column]) -> int:
    return len({column.name[-1] for column in columns if column.is_coordinate})


def _find_header(path: Path, lines: list[tuple[int, str]]) -> Table | None:
    """The best line of headings before the numbers begin: a title may mention x and y too."""
    found: list[tuple[tuple[int, bool, int], Table]] = []
    numbers: list[tuple[int, str]] = []
    for number, line in lines[:_HEADER_WITHIN]:
        if numeric := _numeric_delimiter(line):
            if found:
                break
            numbers.append((number, line))
            continue
        for delimiter in _DELIMITERS:
            cells = _split(line.lstrip("#% ") if _COMMENT.match(line) else line, delimiter)
            if columns := _headings(cells):
                rank = (_axes_named(columns), not _COMMENT.match(line), number)
                found.append((rank, Table(path, columns, [], number, delimiter, cells)))
                break
    if not found:
        return None
    table = max(found)[1]
    for number, above in numbers:
        pairs = zip(_split(above, table.delimiter), table.columns, strict=False)
        if sum(is_number(cell) and column.is_coordinate for cell, column in pairs) >= 3:
            raise table.error("a row of numbers stands above the header", number)
    width = len(table.columns)
    if numeric and len(_split(line, table.delimiter)) < width == len(_split(line, numeric)):
        return table._replace(delimiter=numeric)  # as from savetxt(header="x y z", delimiter=",")
    return table


def _numeric_delimiter(line: str) -> str | None:
    if _COMMENT.match(line):
        return None
    return next((d for d in _DELIMITERS if sum(map(is_number, _split(line, d))) >= 3), None)


def _assume_header(path: Path, lines: list[tuple[int, str]], needed: str) -> Table:
    """Without a header, three columns of numbers are x, y and z."""
    for index, (number, line) in enumerate(lines[:_HEADER_WITHIN]):
        if delimiter := _numeric_delimiter(line):
            start, cells = index, _split(line, delimiter)
            break
        if not _COMMENT.match(line) and any(
            sum(map(is_number, parts)) == 2 and len(parts) <= 3
            for parts in (_split(line, d) for d in _DELIMITERS)
        ):
            raise KrrError(f"{path}, line {number}: two numbers, where x, y and z are needed.")
    else:
        first = f" It begins with '{lines[0][1][:80]}'." if lines else ""
        raise KrrError(
            f"{path} holds no positions: it has no headings {needed}, and no row of numbers.{first}"
        )
    if cells == ["", "0", "1", "2"]:  # pandas' labels for the index and for unnamed columns
        return Table(path, [Column(x, None) for x in ("", *AXES)], [], number, delimiter, cells)
    numeric = [is_number(cell) for cell in cells]
    if start:
        above = [cell for cell in _split(lines[start - 1][1].lstrip("#% "), delimiter) if cell]
        # A column of row numbers often has no heading.
        if sum(map(bool, cells)) - len(above) in ((0, 1) if sum(numeric) > 3 else (0,)):
            raise KrrError(
                f"{path}, line {lines[start - 1][0]}: the headings {', '.join(above)} do not say "
                f"which columns are {needed}. Name them so."
            )
    if sum(numeric) > 3:
        raise KrrError(
            f"{path}, line {number}: {sum(numeric)} numbers and no header, so it is "
            f"unclear which are {needed}. Add a header; with decimal commas, separate the "
            "columns by semicolons."
        )
    axes = iter(AXES)
    columns = [Column(next(axes) if is_axis else "", None) for is_axis in numeric]
    return Table(path, columns, [], number, delimiter, [])


def _fitted_row(table: Table, line: int, cells: list[str]) -> Row:
    width = len(table.columns)
    extra = [cell for cell in cells[width:] if cell]
    if extra and not extra[0].startswith("#"):
        cause = f"{width + len(extra)} cells, where the table has {width} columns"
        hint = ". With decimal commas, separate the columns by semicolons"
        raise table.error(cause + hint * (table.delimiter == ","), line)
    return Row(line, cells[:width] + [""] * (width - len(cells)))


def _is_unit_row(row: Row, columns: list[Column]) -> bool:
    cells = [cell for cell, c in zip(row.cells, columns, strict=True) if c.is_coordinate]
    given = any(map(unit_of, row.cells))
    return given and bool(cells) and all(unit_of(cell) or cell in ("", "-") for cell in cells)
