"""Text files as Excel and Notepad save them. One reader serves every table that a user gives us."""

import codecs
import contextlib
import csv
import io
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats

from .times import parse_time

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ",;\t|"
_USUAL_DECIMAL_MARK = {",": ".", ";": ","}  # by delimiter
_MOST_TITLE_LINES = 50
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMENT = re.compile(r"#(?!N/[AV]|[A-Z/0]+[!?])")  # but not a spreadsheet's error
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _likely_encodings(data: bytes) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    # Without its mark, UTF-16 shows in the zero bytes of Latin letters.
    head = data[:200]
    if head.count(0) > len(head) / 5:
        return ["utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]


def read_text(path: Path) -> str:
    """Unicode by its mark, else UTF-8, else the Western Windows code page. Every line ends in a line feed."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UserError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UserError(f"{path}: this is a workbook or an archive; save it as text (CSV)")
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = re.sub(r"\r+\n|\r", "\n", text)
            return unicodedata.normalize("NFC", text).replace("\ufeff", "").rstrip("\x1a")
    raise UserError(f"{path}: not text in a known encoding; save it as UTF-8")


@dataclass(frozen=True)
class Row:
    """One line of a table. Its cells go by the name of their column; a missing one is empty."""

    place: str  # file and line, for messages
    cells: Mapping[str, str]
    decimal_marks: str = ".,"  # those that the table gives no reason to doubt

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def number(self, column: str) -> float:
        """A comma is a decimal mark. Thousands separators are refused where they can be told."""
        text = self[column].replace("−", "-")
        if _MAYBE_THOUSANDS.fullmatch(text) and text[-4] not in self.decimal_marks:
            raise UserError(
                f"{self.place}: {column} is {self[column]!r}; write {text[:-4]}{text[-3:]} without separators, "
                f"or {text}0 if these are decimals"
            )
        text = text.replace(",", ".")
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise UserError(
                f"{self.place}: {column} is {self[column]!r}; write a plain number, without units or separators"
            )
        return float(text)

    def time(self, column: str) -> float:
        """Unix seconds. A time without a zone is UTC."""
        try:
            return parse_time(self[column])
        except ValueError as error:
            raise UserError(f"{self.place}: {column} is {self[column]!r}; {error}") from None

    def optional_number(self, column: str) -> float | None:
        """None for an empty cell."""
        return self.number(column) if self[column] else None


def _heading(cell: str) -> str:
    """Letter case, spacing, punctuation and a unit in brackets do not matter."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*", "", cell).casefold())


class _Table(NamedTuple):
    """A text as it reads with one delimiter."""

    delimiter: str
    header_line: int  # counted from 1
    header: list[str]
    columns: list[str | None]  # our name for each cell of the header, if we know it
    body: list[tuple[int, list[str]]]  # the number and the cells of each line


def _split(path: Path, text: str, delimiter: str, known: Mapping[str, str], required: Sequence[str]) -> _Table | None:
    """None if no line then names every required column."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise UserError(f"{path}, line {reader.line_num}: {error}; save it as plain CSV") from None
    lines = [(line, cells) for line, cells in lines if any(cells) and not _COMMENT.match(cells[0])]
    for place, (line, cells) in enumerate(lines):
        columns = [known.get(_heading(cell)) for cell in cells]
        if set(required) <= set(columns):
            return _Table(delimiter, line, cells, columns, lines[place + 1 :])
    return None


def read_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), aliases: Mapping[str, str] | None = None
) -> list[Row]:
    """The rows below the first line that names every required column. Blank rows and `#` comments are skipped."""
    text = read_text(path)
    known = {_heading(name): name for name in (*required, *optional)}
    known |= {_heading(alias): name for alias, name in (aliases or {}).items()}
    attempts = [_split(path, text, delimiter, known, required) for delimiter in _DELIMITERS]
    tables = [table for table in attempts if table is not None]
    if not tables:
        noun = "columns" if len(required) > 1 else "column"
        raise UserError(f"{path}: no line names the {noun} {', '.join(required)}; add a header line")
    # The earliest header counts, with the delimiter that gives it the most cells.
    return _rows(path, min(tables, key=lambda table: (table.header_line, -len(table.header))))


def _rows(path: Path, table: _Table) -> list[Row]:
    names = [name for name in table.columns if name]
    for name in names:
        if names.count(name) > 1:
            raise UserError(f"{path}, line {table.header_line}: two columns are named {name}; keep one")
    # What "1,250" means shows in the table's other numbers, or else in a comma being its separator.
    evident_marks = _decimal_marks([cell for _, cells in table.body for cell in cells])
    marks = evident_marks or ".,".replace(table.delimiter, "")
    rows = []
    for line, cells in table.body:
        if any(cells[len(table.header) :]):
            raise UserError(
                f"{path}, line {line}: more cells than the header has; quote a cell that holds the separator"
            )
        if cells != table.header:
            named = {name: cell for name, cell in zip(table.columns, cells, strict=False) if name}
            rows.append(Row(f"{path}, line {line}", named, marks))
    if not rows:
        raise UserError(f"{path}: the table has no rows below its header")
    if any(_groups_thousands([row[name] for row in rows]) for name in names):
        marks = evident_marks or _USUAL_DECIMAL_MARK.get(table.delimiter, "")
        rows = [replace(row, decimal_marks=marks) for row in rows]
    return rows


def _decimal_marks(cells: Sequence[str]) -> str:
    """Those of the numbers that can be read in one way only."""
    clear = [
        cell for cell in cells if _NUMBER.fullmatch(cell.replace(",", ".")) and not _MAYBE_THOUSANDS.fullmatch(cell)
    ]
    return "".join(mark for mark in ".," if any(mark in cell for cell in clear))


def _groups_thousands(column: Sequence[str]) -> bool:
    """As in 400, 800, 1.250: beside the whole numbers, the others would be tiny."""
    whole = [float(cell) for cell in column if cell.isdecimal()]
    doubtful = [float(cell.replace(",", ".")) for cell in column if _MAYBE_THOUSANDS.fullmatch(cell)]
    return bool(whole and doubtful) and 30 * min(doubtful) < max(whole) < 1000


def _clean(cell: str) -> str:
    cell = cell.replace("\u200b", "").strip()
    # Spreadsheets mark text in these two ways.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def read_numbers(path: Path, columns: int) -> Floats:
    """A long table without named columns, as (rows, columns): every line from the first that holds numbers."""
    lines = read_text(path).replace("−", "-").split("\n")
    for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in (";", "\t", "|", ",", None):
            cells = [_clean(cell.strip().strip('"')).replace(",", ".") for cell in line.split(delimiter)]
            numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
            filled = [cell for cell in cells if cell]
            # A first row with one bad cell is a damaged row, not a title.
            if len(numbers) >= columns - 1 and len(filled) <= columns:
                return _numbers(path, lines, start, delimiter, columns)
    raise UserError(f"{path}: no line holds {columns} numbers; is it an exported particle?")


def _numbers(path: Path, lines: list[str], start: int, delimiter: str | None, columns: int) -> Floats:
    text = "\n".join(lines[start:]).replace('"', "")
    if delimiter != ",":
        text = text.replace(",", ".")
    rows = [line.strip(f" \t\xa0{delimiter or ''}") for line in text.split("\n")]
    with contextlib.suppress(ValueError):
        table = np.loadtxt(
            [row for row in rows if row and not _COMMENT.match(row)], comments=None, delimiter=delimiter, ndmin=2
        )
        if table.shape[1] == columns and np.isfinite(table).all():
            return table
    for number, row in enumerate(rows, start + 1):
        cells = [cell.strip() for cell in row.split(delimiter)]
        if row and not _COMMENT.match(row) and (len(cells) != columns or not all(map(_NUMBER.fullmatch, cells))):
            raise UserError(f"{path}, line {number}: {row[:60]!r} is not {columns} numbers; mend or remove it")
    raise UserError(f"{path}: holds a number that is too large")
