"""A table that has been split into cells."""

from collections.abc import Iterator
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

    @property
    def has_coordinates(self) -> bool:
        return any(column.is_coordinate for column in self.columns)

    def has(self, name: str) -> bool:
        return any(column.name == name for column in self.columns)

    def place(self, name: str) -> int:
        """That of the one column `name`."""
        found = [index for index, column in enumerate(self.columns) if column.name == name]
        if len(found) > 1:
            raise self.error(f"{len(found)} columns are called {name}. Keep one")
        if not found:
            raise self.error(f"there is no column {name}. {self.found}")
        return found[0]

    def cells(self, name: str) -> list[str]:
        place = self.place(name)
        return [row.cells[place] for row in self.rows]

    def by_column(self) -> Iterator[tuple[Column, list[str]]]:
        for place, column in enumerate(self.columns):
            yield column, [row.cells[place] for row in self.rows]

    def error(self, cause: str, line: int | None = None) -> KrrError:
        """It points at the `line`, or else at the header."""
        return KrrError(f"{self.path}, line {line or self.header_line}: {cause}.")
