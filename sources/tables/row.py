"""One row of a table, and the numbers and times in its cells."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.times import DateOrder, parse_time

from .columns import factor_of, plain_unit

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
COMMENT = re.compile(r"#(?!N/[AV]|[A-Z/0]+[!?]|##)")  # but not a spreadsheet's error
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# One way alone to read them: the separator comes twice, is no decimal mark, or is followed by the other mark.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'\u2019 ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_TIMES_TEN = re.compile(r"\s*[x×*·]\s*10\^?\(?([+-]\d+|(?<=\^)\d+)\)?")
_WITH_UNIT = re.compile(r"(.*?\d)\s*([^\d.,eE].*)")
_NO_VALUE = ("n/a", "na", "n.a.", "nan", "null", "none", "-", "\u2013", "—")


@dataclass(frozen=True)
class Row:
    """One line of a table. Its cells go by the name of their column; a missing one is empty."""

    place: str  # file and line, for messages
    cells: Mapping[str, str]
    decimal_marks: str = ".,"  # those that the table gives no reason to doubt
    units: Mapping[str, str] = field(default_factory=dict)  # by column, as the header has them
    date_order: DateOrder | None = None  # as the table's other dates show it
    thousands_mark: str = ""  # as its other numbers show it

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def number(self, column: str) -> float:
        """In our own unit of the column. What can be read in two ways is refused."""
        text = _TIMES_TEN.sub(r"e\1", _plain(self[column]))
        factor = factor_of(column, self.units.get(column, "")) or 1.0
        with_unit = _WITH_UNIT.fullmatch(text)
        if with_unit and column != "sensitivity" and (unit := plain_unit(with_unit[2])) and factor_of(column, unit):
            text = with_unit[1]
            factor = factor_of(column, unit) or 1.0
        if _MAYBE_THOUSANDS.fullmatch(text):
            if text[-4] == self.thousands_mark and text[-4] not in self.decimal_marks:
                text = text.replace(self.thousands_mark, "")
            elif text[-4] == self.thousands_mark or text[-4] not in self.decimal_marks:
                raise UserError(
                    f"{self.place}: {column} is {self[column]!r}; write {text[:-4]}{text[-3:]} without separators, "
                    f"or {text}0 if these are decimals"
                )
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        text = text.replace(",", ".")
        if not NUMBER.fullmatch(text) or not math.isfinite(float(text) * factor):
            raise UserError(
                f"{self.place}: {column} is {self[column][:60]!r}; write a plain number, without units or separators"
            )
        return float(text) * factor

    def time(self, column: str) -> float:
        """Unix seconds. A time without a zone is UTC, unless its heading names one."""
        unit = self.units.get(column, "")
        zone = unit if factor_of(column, unit) and unit not in ("s", "unix") else ""
        try:
            return parse_time(self[column], self.date_order, zone or "utc")
        except ValueError as error:
            raise UserError(f"{self.place}: {column} is {self[column]!r}; {error}") from None

    def optional_number(self, column: str) -> float | None:
        """None for an empty cell, and for one such as n/a."""
        return self.number(column) if self[column] and self[column].casefold() not in _NO_VALUE else None

    def rate_constant(self) -> float | None:
        """In cm3/s. Ionicon's programs and most tables leave out the factor 1e-9, which no one can mistake."""
        value = self.optional_number("rate_constant")
        if value is not None and 0.01 <= value < 100:
            return value * 1e-9
        if value is not None and not 1e-14 < value < 1e-7:
            raise UserError(f"{self.place}: rate_constant is {value:g}; give it in cm3/s, such as 2e-9")
        return value


def _plain(text: str) -> str:
    """With plain digits, spaces and signs. A raised exponent keeps its place behind a caret."""
    text = re.sub(r"10(?=[⁺⁻⁰¹²³⁴-⁹])", "10^", text)
    if re.search(r"\d[⁰¹²³⁴-⁹½¼¾]", text):
        return text
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u2013", "-")


def clean(cell: str) -> str:
    """Without padding, and without the two ways in which spreadsheets mark text."""
    cell = cell.replace("\u200b", "").strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def decimal_marks(cells: Sequence[str]) -> str:
    """Those of the numbers that can be read in one way only."""
    clear = [
        cell for cell in cells if NUMBER.fullmatch(cell.replace(",", ".")) and not _MAYBE_THOUSANDS.fullmatch(cell)
    ]
    # A number with an exponent is often text that was pasted in, and then says little about the others.
    for numbers in ([cell for cell in clear if "e" not in cell.lower()], clear):
        if marks := "".join(mark for mark in ".," if any(mark in cell for cell in numbers)):
            return marks
    return ""


def thousands_mark(cells: Sequence[str]) -> str:
    """As numbers such as 1.250,5 and 1,250,000 show it. Empty if none does, or if they disagree."""
    marks = {found[1] for cell in cells if (found := _GROUPED.fullmatch(cell)) and not _MAYBE_THOUSANDS.fullmatch(cell)}
    return marks.pop() if len(marks) == 1 else ""


def groups_thousands(column: Sequence[str]) -> bool:
    """As in 400, 800, 1.250: beside the whole numbers, the others would be tiny."""
    whole = [float(cell) for cell in column if cell.isdecimal()]
    doubtful = [float(cell.replace(",", ".")) for cell in column if _MAYBE_THOUSANDS.fullmatch(cell)]
    return bool(whole and doubtful) and 30 * min(doubtful) < max(whole) < 1000
