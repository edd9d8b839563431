"""The cells of a text file or an Excel workbook, before any of them has a meaning."""

import csv
import io
import warnings
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from tofstream.analysis.vocabulary.errors import UserError

from .row import clean
from .text import read_bytes, read_text

DELIMITERS = ",;\t|"
_MOST_CELLS = 5_000_000  # of a workbook; a sheet may claim a million empty rows


class Line(NamedTuple):
    """One row of cells. A quoted cell may run over several lines of the file."""

    number: int  # counted from 1
    cells: list[str]
    text: str = ""  # as it stands in a text file


class Sheet(NamedTuple):
    """A workbook's sheet, or a text as it reads with one delimiter."""

    place: str  # for messages, such as "ions.csv, line"
    delimiter: str  # empty for a workbook
    lines: list[Line]


def read_sheets(path: Path) -> list[Sheet]:
    """Blank lines are left out."""
    head = read_bytes(path, 4)
    if head == b"\xd0\xcf\x11\xe0":
        raise UserError(f"{path}: this is an old or a protected workbook; save it as .xlsx or as CSV")
    if head == b"PK\x03\x04":
        return _workbook(path)
    text = read_text(path)
    return [_split(path, text, delimiter) for delimiter in DELIMITERS]


def _split(path: Path, text: str, delimiter: str) -> Sheet:
    texts = text.split("\n")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines = []
    done = 0
    try:
        for cells in reader:
            lines.append(Line(done + 1, [clean(cell) for cell in cells], "\n".join(texts[done : reader.line_num])))
            done = reader.line_num
    except csv.Error as error:
        raise UserError(f"{path}, line {done + 1}: {error}; close its quotes, and save it as plain CSV") from None
    return Sheet(f"{path}, line", delimiter, [line for line in lines if any(line.cells)])


def has_open_quote(line: Line, delimiter: str) -> bool:
    """Whether a quote in it is never closed, or only by the next one that was meant to open."""
    if "\n" not in line.text.strip():
        return False
    try:
        list(csv.reader(io.StringIO(line.text.rstrip()), delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False


def _workbook(path: Path) -> list[Sheet]:
    import openpyxl  # slow to load, and seldom needed

    data = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it does not keep
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
            )
            pairs = zip(values.worksheets, formulas.worksheets, strict=True)
            return [_worksheet(path, *pair) for pair in pairs if pair[0].sheet_state == "visible"]
    except UserError:
        raise
    except Exception as error:  # the reader lets through whatever zip and XML raise
        raise UserError(f"{path}: cannot be read as an Excel workbook ({error}); save it as .xlsx or as CSV") from None


def _worksheet(path: Path, values: Any, formulas: Any) -> Sheet:
    place = f"{path}, sheet {values.title!r}, row"
    # Some programs state a size that is too small.
    values.reset_dimensions()
    formulas.reset_dimensions()
    lines = []
    count = 0
    for number, (cells, written) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        count += len(cells) + 1
        if count > _MOST_CELLS:
            raise UserError(f"{place} {number}: the sheet is too large; copy the table into a new workbook")
        lines.append(Line(number, [_cell_text(*pair) for pair in zip(cells, written, strict=True)]))
    return Sheet(place, "", [line for line in lines if any(line.cells)])


def _cell_text(cell: Any, written: Any) -> str:
    value = cell.value
    if value is None:
        # A formula that no spreadsheet has calculated must not pass for an empty cell.
        return str(written.value) if written.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, datetime):
        return value.isoformat(" ")
    if cell.data_type == "n" and "%" in cell.number_format:
        return f"{100 * value:.15g}%"
    return clean(str(value))
