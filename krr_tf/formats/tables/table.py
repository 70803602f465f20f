"""A table that has been split into cells, and errors that point into it."""

from pathlib import Path
from typing import NamedTuple

from krr_tf.errors import KrrError
from krr_tf.formats.tables.cells import Column


class Row(NamedTuple):
    line: int  # from 1
    cells: list[str]


class Table(NamedTuple):
    path: Path
    columns: list[Column]
    rows: list[Row]  # each with one cell a column
    header_line: int
    delimiter: str
    headings: list[str]  # as written; none if the table has no header

    @property
    def found(self) -> str:
        """What a message says of the header."""
        written = ", ".join(filter(None, self.headings))
        return f"The headings are {written[:300]}" if written else "There is no header"

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]


def row_error(table: Table, row: Row, cause: str) -> KrrError:
    return KrrError(f"{table.path}, line {row.line}: {cause}.")


def header_error(table: Table, cause: str) -> KrrError:
    return row_error(table, Row(table.header_line, []), cause)
