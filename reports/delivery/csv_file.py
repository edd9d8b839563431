"""An archive's series as CSV that spreadsheets and Igor read."""

import csv
import math
from collections.abc import Iterable, Iterator
from functools import cache
from typing import TextIO

import numpy as np

from tofstream.analysis.vocabulary.formats import SECONDS_FROM_1904_TO_1970
from tofstream.analysis.vocabulary.records import Flag, GuestRates, IonFlag, State, flag_names
from tofstream.reports.spreadsheet import as_text
from tofstream.sinks.archive.reader import stored_guests
from tofstream.sinks.archive.units import unit_label

from .csv_rows import Content, Row, Rows
from .selection import Selection
from .text import moment, one_line

_LEADING_HEADINGS = ("time_utc", "unix_time", "igor_time", "duration", "flags", "category")
_CLOSING_HEADINGS = ("flag_names", "note", "invalid", "logbook", "applied")
# By kind of column, in the order of the columns. Each takes a series' name and unit.
_HEADINGS = {
    "value": "{} ({})",
    "sigma": "{}_sigma",
    "limit": "{}_detection_limit",
    "flags": "{}_flags",
    "actris": "{}_actris_flag",
}


class Export:
    """One content of an archive. What cannot be exported is refused at once."""

    def __init__(self, selection: Selection, content: Content, average_seconds: float | None) -> None:
        self._selection = selection
        self._content = content
        self._rows = Rows(selection, content, average_seconds)
        headings = [name + unit for name, unit in self._rows.places]
        self.needs_unicode_mark = _needs_unicode_mark(selection, [*headings, *self._rows.notes])

    def write(self, file: TextIO, decimal_comma: bool = False) -> int:
        """Returns the number of rows."""
        writer = csv.writer(file, delimiter=";" if decimal_comma else ",", lineterminator="\r\n")
        series = self._rows.places
        kinds = [kind for kind in _HEADINGS if kind in self._rows.datasets]
        # A matrix for PMF is easier to cut out when its errors follow as a second block.
        by_kind = self._content in ("organic_spectrum", "size_distribution")
        columns = np.arange(len(kinds) * len(series)).reshape(len(kinds), -1)
        order = columns.ravel() if by_kind else columns.T.ravel()
        names = [as_text(_HEADINGS[kind].format(*key)) for kind in kinds for key in series]
        headings = list(_LEADING_HEADINGS)
        if not self._rows.has_intervals:
            headings.append("state")
        headings += [names[k] for k in order]
        if "flags" in kinds:
            headings += [as_text(f"{name}_flag_names") for name, _ in series]
        writer.writerow([*headings, *_CLOSING_HEADINGS])

        count = 0
        for row in self._rows:
            values = np.concatenate([row.columns[kind] for kind in kinds])[order].tolist()
            cells = _leading_cells(row, decimal_comma) + [_number(value, decimal_comma) for value in values]
            if "flags" in kinds:
                cells += map(_value_flag_names, np.nan_to_num(row.columns["flags"]).astype(int).tolist())
            writer.writerow(cells + _closing_cells(row, self._selection, is_first=not count))
            count += 1
        return count


class GuestExport:
    """A row for each guest of each interval, since guests come and go."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        notes = {row.note for row, _, _ in self._intervals()}
        if not notes:
            raise selection.nothing_of("guests")
        self.needs_unicode_mark = _needs_unicode_mark(selection, notes)

    def _intervals(self) -> Iterator[tuple[Row, GuestRates, str]]:
        """Those that have guests, with the unit of their rates."""
        for file, block in self._selection.blocks("species/", ["flags"], ["note"]):
            for k, place in enumerate(block["row"].tolist()):
                guests = stored_guests(file, "interval_guests", place)
                if guests.mz.size:
                    yield Row.of(block, k, {}), guests, unit_label(file["interval_guests/rate"])

    def write(self, file: TextIO, decimal_comma: bool = False) -> int:
        """Returns the number of rows."""
        writer = csv.writer(file, delimiter=";" if decimal_comma else ",", lineterminator="\r\n")
        own_headings = ("guest", "mz", "mz_sigma_ppm", "rate", "rate_sigma", "unit")
        writer.writerow([*_LEADING_HEADINGS, *own_headings, *_CLOSING_HEADINGS])
        count = 0
        for row, guests, unit in self._intervals():
            leading = _leading_cells(row, decimal_comma)
            for k, number in enumerate(guests.number.tolist()):
                mz = _number(guests.mz[k], decimal_comma, ".6f")
                rest = [_number(one[k], decimal_comma) for one in (guests.mz_sigma_ppm, guests.rate, guests.sigma)]
                closing = _closing_cells(row, self._selection, is_first=not count)
                writer.writerow([*leading, number, mz, *rest, as_text(unit), *closing])
                count += 1
        return count


def _needs_unicode_mark(selection: Selection, texts: Iterable[str]) -> bool:
    of_logbook = [note.text for note in selection.notes_within(selection.start, selection.end)]
    return not all(as_text(text).isascii() for text in (*texts, *of_logbook, *selection.applied))


@cache
def _value_flag_names(flags: int) -> str:
    return " ".join(flag_names(IonFlag(flags)))


def _closing_cells(row: Row, selection: Selection, is_first: bool) -> list[str]:
    """Those after the values. What was applied concerns the whole file, and is said once."""
    names = flag_names(Flag(row.flags)) + ["invalid"] * row.is_invalid
    logbook = "; ".join(note.text for note in selection.notes_within(row.time, row.time + row.duration))
    applied = "; ".join(selection.applied) if is_first else ""
    texts = (" ".join(names), row.note, str(int(row.is_invalid)), logbook, applied)
    return [as_text(one_line(text)) for text in texts]


def _number(value: float, decimal_comma: bool, form: str = ".7g") -> str:
    text = format(value, form) if math.isfinite(value) else ""
    return text.replace(".", ",") if decimal_comma else text


def _leading_cells(row: Row, decimal_comma: bool) -> list[str]:
    """Those before the values."""
    start = moment(row.time)
    stamp = f"{start:%Y-%m-%d %H:%M:%S}"
    if start.microsecond:
        stamp += _number(start.microsecond / 1e6, decimal_comma, ".3f").removeprefix("0")
    cells = [
        stamp,
        _number(row.time, decimal_comma, ".16g"),
        _number(row.time + SECONDS_FROM_1904_TO_1970, decimal_comma, ".16g"),
        _number(row.duration, decimal_comma),
        str(row.flags),
        as_text(row.category),
    ]
    if row.state is not None:
        cells.append(State(row.state).name.lower())
    return cells
