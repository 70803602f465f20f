"""What a table says beside its numbers must agree with how they are read."""

import re

from krr_tf.formats.tables.cells import AXES, METRES, parse_heading, parse_number, unit_of
from krr_tf.formats.tables.table import Table

# A word that follows no number: "30 mm apart" and "1/2-inch capsule" say nothing of the columns.
_BARE_WORD = re.compile(r"(?<![a-z\d])(?<!\d[\s-])[a-z]+(?![a-z\d])")
_INCHES = re.compile(r"\bunits?\W+in\W*$|[(\[]in[)\]]")
_ANGLES = re.compile(
    r"\b(az(imuth)?|elev(ation)?|theta|phi|(co)?latitude|polar"
    r"|(spherical|cylindrical)(?=\W*$|\s+coord))(?![a-z])|[\u03b8\u03c6]"
)
_AXIS_ORDER = re.compile(r"(?<![a-z])([xyz])[\W_]*([xyz])[\W_]*([xyz])(?![a-z])")
_BRACKETS = re.compile(r"[(\[]\s*[a-z]{1,2}m?\s*[)\]]")
_SHORT_LABELS = {"s": "source", "tx": "source", "r": "receiver", "m": "receiver", "rx": "receiver"}
ONE_TABLE = "Keep one table in a file, or delete this line if the rows belong together"


def refuse_contradictions(table: Table, remarks: dict[int, str]) -> None:
    """`remarks` are the titles and comments, by their lines."""
    if not table.headings:
        _refuse_numbered_header(table)
    _refuse_second_table(table, remarks)
    if table.has_coordinates:
        stated = _stated_units(table)
        for line, remark in remarks.items():
            _refuse_other_unit(table, line, remark, stated)
            _refuse_other_axes(table, line, remark)
    if table.has("x"):
        _refuse_mixed_rows(table)


def _refuse_numbered_header(table: Table) -> None:
    """pandas heads unnamed columns 0, 1, 2, and people head them 1, 2, 3."""
    axes = [index for index, column in enumerate(table.columns) if column.is_coordinate]
    first, others = [table.rows[0].cells[index] for index in axes], table.rows[1:]
    counted = first == ["1", "2", "3"] and len(others) > 1
    counted = counted and all(re.search("[.,]", row.cells[i]) for row in others for i in axes)
    if counted or (first == ["0", "1", "2"] and others):
        raise table.error(
            f"{','.join(first)} could be a position, or a header that numbers the columns, as "
            "pandas writes. Put x,y,z in its place, or above it if it is a position",
            table.rows[0].line,
        )


def _refuse_second_table(table: Table, remarks: dict[int, str]) -> None:
    roles: set[str] = set()
    for line, text in remarks.items():
        named = _roles_in(text)
        inside = table.rows[0].line < line < table.rows[-1].line
        # "# microphone 3" or "# mics, upper ring" among a table's rows begins no other.
        if inside and len(named) == 1 and roles and not named & roles:
            raise table.error(f"'{text[:60]}' begins a second table. {ONE_TABLE}", line)
        roles = named if len(named) == 1 else roles


def _roles_in(text: str) -> set[str]:
    words = re.findall(r"[a-z]+", text.lower())
    names = {parse_heading(form).name for word in words for form in (word, word.removesuffix("s"))}
    return names & {"source", "receiver"}


def _stated_units(table: Table) -> set[str | None]:
    stated: set[str | None] = set()
    for column, cells in table.by_column():
        if column.name == "unit":
            stated |= set(map(unit_of, set(cells)))
        elif column.is_coordinate:
            stated |= {column.unit, *(n.unit for n in map(parse_number, cells[:8]) if n)}
    return stated - {None}


def _refuse_other_unit(table: Table, line: int, remark: str, stated: set[str | None]) -> None:
    text = remark.lower()
    words = [word for word in _BARE_WORD.findall(text) if word != "in" or _INCHES.search(text)]
    units = {unit: word for word in words if (unit := unit_of(word)) in METRES}
    if stated & set(units):
        return
    for unit, word in units.items():
        if unit != "m":
            kind = "title" if line < table.header_line else "comment"
            now = f"are in {', '.join(sorted(map(str, stated)))}" if stated else "have no unit"
            raise table.error(
                f"the {kind} mentions {word}, but the columns {now}. State the unit only in the "
                f"header, as x ({unit}) or x (m)",
                line,
            )


def _refuse_other_axes(table: Table, line: int, remark: str) -> None:
    """A header outranks what stands above it, but not a comment that heads later rows."""
    if table.headings and line < table.rows[0].line:
        return
    text = remark.lower()
    order = [column.name[-1] for column in table.columns if column.is_coordinate][:3]
    named = _AXIS_ORDER.search(_BRACKETS.sub("", text))
    reordered = named and sorted(named.groups()) == list(AXES) and list(named.groups()) != order
    if reordered or (not table.headings and _ANGLES.search(text)):
        raise table.error(
            f"'{remark[:60]}' suggests other columns than {', '.join(order)}. Give Cartesian "
            "coordinates under one header that names them",
            line,
        )


def _refuse_mixed_rows(table: Table) -> None:
    """A column of names can show that the rows are not positions of one kind."""
    for cells in (cells for column, cells in table.by_column() if not column.is_coordinate):
        if len(cells) == 3 and sorted(parse_heading(cell).name for cell in cells) == list(AXES):
            cause = f"the rows are named {', '.join(cells)}. Transpose the table: a position a row"
            raise table.error(cause, table.rows[0].line)
        if not all(map(_role_of, set(cells))):
            continue
        first = _role_of(cells[0])
        for row, cell in zip(table.rows, cells, strict=True):
            if (role := _role_of(cell)) != first:
                cause = f"'{cell}' is a {role}, but '{cells[0]}' is a {first}"
                raise table.error(f"{cause}. Give each kind a table of its own", row.line)


def _role_of(label: str) -> str | None:
    """The role in a label such as mic, Speaker 2 or S1."""
    if not (match := re.fullmatch(r"([a-z]+)[\s_#-]*(\d*)", label.lower())):
        return None
    if match[2] and match[1] in _SHORT_LABELS:
        return _SHORT_LABELS[match[1]]
    return next(iter(_roles_in(match[1])), None)
