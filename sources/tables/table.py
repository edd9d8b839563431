"""One reader serves every table with named columns."""

import difflib
import logging
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.times import evident_date_order

from .columns import Heading, factor_of, known_names, letters, own_unit, plain_unit, read_heading
from .row import COMMENT, Row, decimal_marks, groups_thousands, thousands_mark
from .sheets import Line, Sheet, has_open_quote, read_sheets

log = logging.getLogger(__name__)

_USUAL_DECIMAL_MARK = {",": ".", ";": ",", "": "."}  # by delimiter
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")
_TOTALS = ("total", "totals", "sum", "grand total")


class Table(NamedTuple):
    """A sheet, and the line of it that names the columns."""

    sheet: Sheet
    header: Line
    headings: list[Heading | None]  # for each cell of the header
    known: Mapping[str, Heading]

    def has(self, column: str) -> bool:
        return any(heading and heading.column == column for heading in self.headings)


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Mapping[str, str] | None = None,
    unused: Collection[str] = (),
) -> list[Row]:
    """The rows below the first line that names every required column. Blank rows and `#` comments are skipped.

    `unused` are columns that belong to this kind of table, and need no warning.
    """
    sheets = read_sheets(path)
    table = find_table(sheets, required, optional, aliases)
    if table is None:
        raise no_header(path, sheets, required)
    return rows_of(table, unused)


def no_header(path: Path, sheets: Sequence[Sheet], required: Sequence[str]) -> UserError:
    """The error for a file in which `find_table` has found none."""
    for sheet in sheets[:1]:
        _refuse_open_quotes(sheet)
    noun = "columns" if len(required) > 1 else "column"
    return UserError(f"{path}: no line names the {noun} {', '.join(required)}; add a header line")


def find_table(
    sheets: Sequence[Sheet], required: Sequence[str], optional: Sequence[str], aliases: Mapping[str, str] | None
) -> Table | None:
    """Of a workbook, the first sheet that has the required columns."""
    known = known_names([*required, *optional], aliases or {})
    tables = [table for sheet in sheets if (table := _table_in(sheet, required, known))]
    if not tables:
        return None
    if tables[0].sheet.delimiter:
        # The earliest header counts, with the delimiter that gives it the most cells.
        return min(tables, key=lambda table: (_is_loose(table), table.header.number, -len(table.header.cells)))
    for sheet in sheets:
        if sheet.lines and sheet is not tables[0].sheet:
            log.warning(f"{sheet.place.removesuffix(', row')}: not read, since only the first sheet with the table is")
    return tables[0]


def _is_loose(table: Table) -> bool:
    """A title such as "Peak" may pass for a header, but must not win over a line with a column's own name."""
    return not any(heading and heading.rank == 0 for heading in table.headings)


def _table_in(sheet: Sheet, required: Sequence[str], known: Mapping[str, Heading]) -> Table | None:
    loose = None
    for line in sheet.lines:
        if COMMENT.match(line.cells[0]):
            continue
        table = Table(sheet, line, [read_heading(cell, known) for cell in line.cells], known)
        if all(map(table.has, required)):
            if not _is_loose(table):
                return table
            loose = loose or table
    return loose


def rows_of(table: Table, unused: Collection[str] = ()) -> list[Row]:
    """With a warning for whatever is left out."""
    sheet = table.sheet
    _refuse_open_quotes(sheet)
    headings = _chosen_headings(table)
    body = _body(table)
    if body and _is_row_of_units(body[0], headings):
        below = dict(enumerate(body.pop(0).cells))
        headings = {
            k: one._replace(unit=one.unit or plain_unit(below.get(k, "").strip("-"))) for k, one in headings.items()
        }
    _warn_of_columns(table, headings, body, unused)
    cells = [cell for line in body for cell in line.cells]
    # What "1,250" means shows in the table's other numbers, or else in a comma being its separator.
    evident_marks = decimal_marks(cells) if sheet.delimiter else "."
    grouping = thousands_mark(cells)
    if grouping in (".", ",") and not evident_marks:
        evident_marks = ".,".replace(grouping, "")
    marks = evident_marks or ".,".replace(sheet.delimiter, "")
    units = {heading.column: heading.unit for heading in headings.values()}
    date_order = evident_date_order(cells)
    rows = []
    for line in body:
        named = {heading.column: line.cells[k] for k, heading in headings.items() if k < len(line.cells)}
        rows.append(Row(f"{sheet.place} {line.number}", named, marks, units, date_order, grouping))
    if not rows:
        raise UserError(f"{sheet.place} {table.header.number}: the table has no rows below its header")
    if any(groups_thousands([row[column] for row in rows]) for column in units):
        marks = evident_marks or _USUAL_DECIMAL_MARK.get(sheet.delimiter, "")
        rows = [replace(row, decimal_marks=marks) for row in rows]
    return rows


def _refuse_open_quotes(sheet: Sheet) -> None:
    for line in sheet.lines:
        if has_open_quote(line, sheet.delimiter):
            raise UserError(f"{sheet.place} {line.number}: an open quote swallows the lines below it; close it")


def _chosen_headings(table: Table) -> dict[int, Heading]:
    """By place in the header. Of two spellings of one column, our own name counts."""
    chosen: dict[str, tuple[int, Heading]] = {}
    found = [(place, heading) for place, heading in enumerate(table.headings) if heading]
    for place, heading in sorted(found, key=lambda one: one[1].rank):
        first = chosen.setdefault(heading.column, (place, heading))
        if first[0] != place and first[1].rank == heading.rank == 0:
            raise UserError(
                f"{table.sheet.place} {table.header.number}: two columns are named {heading.column}; keep one"
            )
    return dict(chosen.values())


def _body(table: Table) -> list[Line]:
    sheet = table.sheet
    header = table.header
    body = []
    above = []
    for line in sheet.lines:
        place = f"{sheet.place} {line.number}"
        if COMMENT.match(line.cells[0]) or line.cells == header.cells or re.match(r"sep=.?\W*$", line.text):
            continue
        if line.number < header.number:
            above.append(line)
        elif any(line.cells[len(header.cells) :]) and sheet.delimiter:
            raise UserError(f"{place}: more cells than the header has; quote a cell that holds the separator")
        elif line.cells[0].casefold() in _TOTALS and line is sheet.lines[-1]:
            log.warning(f"{place}: left out, as a row of totals")
        else:
            body.append(line)
            _warn_of_swallowed_rows(place, line, table)
    if above:
        more = f" and {len(above) - 1} more" if len(above) > 1 else ""
        first = next(filter(None, above[0].cells))[:40]
        log.warning(f"{sheet.place} {header.number}: above this header, {first!r}{more} is left out as a title")
    return body


def _is_row_of_units(line: Line, headings: Mapping[int, Heading]) -> bool:
    """Each of our columns has a unit of its own there, a dash, or nothing."""
    cells = [(headings[k].column, cell) for k, cell in enumerate(line.cells) if k in headings and cell]
    return bool(cells) and all(cell != "1" and factor_of(column, plain_unit(cell.strip("-"))) for column, cell in cells)


def _warn_of_swallowed_rows(place: str, line: Line, table: Table) -> None:
    """Two stray quotes make one cell of all that lies between them."""
    texts = line.text.strip().split("\n")
    if len(texts) > 1 and all(text.count(table.sheet.delimiter) >= len(table.header.cells) - 1 for text in texts):
        log.warning(f"{place}: a quoted cell runs over {len(texts)} lines; if they are rows, take the quotes away")


def _warn_of_columns(
    table: Table, headings: Mapping[int, Heading], body: Sequence[Line], unused: Collection[str]
) -> None:
    place = f"{table.sheet.place} {table.header.number}"
    used = {heading.column for heading in headings.values()}
    names = [name for name, heading in table.known.items() if heading.column not in used] or list(table.known)
    quiet = {letters(name) for name in (*unused, *_REMARKS)}
    for k in range(max((len(line.cells) for line in body), default=0)):
        cell = table.header.cells[k] if k < len(table.header.cells) else ""
        if k in headings:
            column, unit, _ = headings[k]
            if not factor_of(column, unit) and own_unit(column):
                log.warning(
                    f"{place}: the unit of {cell!r} is not known, so its numbers are taken as {own_unit(column)}"
                )
        elif letters(cell) not in quiet and any(any(line.cells[k : k + 1]) for line in body):
            nearest = table.known[difflib.get_close_matches(letters(cell), names, n=1, cutoff=0.0)[0]].column
            if not cell:
                log.warning(f"{place}: column {k + 1} has no heading, and is not used")
            elif twin := table.headings[k]:
                log.warning(f"{place}: the column {cell!r} is not used, since another gives {twin.column}")
            else:
                log.warning(f"{place}: the column {cell!r} is not used; the nearest known one is {nearest}")
