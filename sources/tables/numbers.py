"""Long tables of numbers alone, such as a particle's spectrum."""

import contextlib
from pathlib import Path

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats

from .row import COMMENT, NUMBER, clean
from .text import read_text

_MOST_TITLE_LINES = 50


def read_numbers(path: Path, columns: int) -> Floats:
    """A long table without named columns, as (rows, columns): every line from the first that holds numbers."""
    lines = read_text(path).replace("−", "-").split("\n")
    for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in (";", "\t", "|", ",", None):
            cells = [clean(cell.strip().strip('"')).replace(",", ".") for cell in line.split(delimiter)]
            numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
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
            [row for row in rows if row and not COMMENT.match(row)], comments=None, delimiter=delimiter, ndmin=2
        )
        if table.shape[1] == columns and np.isfinite(table).all():
            return table
    for number, row in enumerate(rows, start + 1):
        cells = [cell.strip() for cell in row.split(delimiter)]
        if row and not COMMENT.match(row) and (len(cells) != columns or not all(map(NUMBER.fullmatch, cells))):
            raise UserError(f"{path}, line {number}: {row[:60]!r} is not {columns} numbers; mend or remove it")
    raise UserError(f"{path}: holds a number that is too large")
