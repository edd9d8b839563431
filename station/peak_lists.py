"""Ion lists: our own, Tofware's, and the peak table of a Tofwerk or Ionicon file."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.ions import is_ion
from tofstream.sources.files.hdf5_file import DAMAGE, open_hdf5, text
from tofstream.sources.tables.row import COMMENT, Row
from tofstream.sources.tables.sheets import Sheet, read_sheets
from tofstream.sources.tables.table import find_table, no_header, rows_of

log = logging.getLogger(__name__)

_OPTIONAL = ("mz", "name", "rate_constant", "sensitivity")
_OF_DISCOVER = ("precision_ppm", "rate", "detections", "candidates")
# Tofware's windows, constraints and book-keeping. Its calFac is not among them, since a user may expect it to count.
_OF_TOFWARE = (
    *("index", "def", "tag", "sumFormula", "x_Lo", "x_Hi", "charge", "ionizFrac", "fragOf", "isotopeOf"),
    *("standards", "families", *(f"d{order}_{side}" for order in range(3) for side in ("Ctr", "Lo", "Hi"))),
)
_WIDEST_PEAK_TH = 1.5
_MOST_EXAMPLES = 3


class PeakList(NamedTuple):
    """Rows with the columns of an ion list. In a vendor's, the m/z counts for more than the label."""

    rows: list[Row]
    is_vendors: bool = False
    mz_may_be_neutral: bool = False  # as under the heading "exact mass"


def some_of(items: Sequence[str]) -> str:
    """The first few, for a warning about many rows."""
    more = f" and {len(items) - _MOST_EXAMPLES} more" if len(items) > _MOST_EXAMPLES else ""
    return ", ".join(items[:_MOST_EXAMPLES]) + more


def read_peak_list(path: Path) -> PeakList:
    """Whichever kind the file's content shows it to be."""
    if path.is_file() and h5py.is_hdf5(path):
        return PeakList(_of_instrument_file(path), is_vendors=True)
    sheets = read_sheets(path)
    table = find_table(sheets, ["ion"], [*_OPTIONAL, "x0", "fit"], None) or find_table(sheets, ["mz"], _OPTIONAL, None)
    if table is None:
        bare = _without_header(sheets)
        if not bare:
            raise no_header(path, sheets, ["ion"])
        return PeakList(bare)
    if table.has("x0"):
        return PeakList(_of_tofware(path, rows_of(table, _OF_TOFWARE)), is_vendors=True)
    # `fit` is Tofware's alone.
    table = table._replace(headings=[None if one and one.column == "fit" else one for one in table.headings])
    rows = rows_of(table, _OF_DISCOVER)
    if not table.has("ion"):
        rows = [replace(row, cells={**row.cells, "ion": f"{row['name'] or 'unknown'} {row['mz']}"}) for row in rows]
    cells = zip(table.header.cells, table.headings, strict=True)
    written = [cell.casefold() for cell, heading in cells if heading and heading.column == "mz"]
    return PeakList(rows, mz_may_be_neutral=all("exact" in cell for cell in written))


def _without_header(sheets: Sequence[Sheet]) -> list[Row]:
    """One ion to a line, and nothing else."""
    lines = [line for line in sheets[0].lines if not COMMENT.match(line.cells[0])] if sheets else []
    if not lines or any(any(line.cells[1:]) for line in lines) or not is_ion(lines[0].cells[0]):
        return []
    return [Row(f"{sheets[0].place} {line.number}", {"ion": line.cells[0]}) for line in lines]


def _of_tofware(path: Path, rows: list[Row]) -> list[Row]:
    is_fitted = [row.optional_number("fit") != 0 for row in rows]
    unused = [repr(row["ion"]) for row, fitted in zip(rows, is_fitted, strict=True) if not fitted]
    if unused:
        log.warning(f"{path}: left out, since their fit is 0: {some_of(unused)}")
    rows = [row for row, fitted in zip(rows, is_fitted, strict=True) if fitted]
    return [replace(row, cells={**row.cells, "mz": row["x0"] or row["mz"]}) for row in rows]


def _peak_table(file: Any) -> list[tuple[str, float, float]] | None:
    """The label, the m/z and the window's width of each peak."""
    if "PeakData/PeakTable" in file:
        return [(text(row[0]), float(row[1]), float(row[3] - row[2])) for row in file["PeakData/PeakTable"][...]]
    if "TRACEdata/TraceInfo" in file:
        columns = [[text(cell) for cell in column] for column in file["TRACEdata/TraceInfo"][...].T]
        numbers = np.array([[cell.replace(",", ".") for cell in column[2:5]] for column in columns], float).tolist()
        return [(column[1], mz, high - low) for column, (mz, low, high) in zip(columns, numbers, strict=True)]
    return None


def _of_instrument_file(path: Path) -> list[Row]:
    with open_hdf5(path) as file:
        try:
            peaks = _peak_table(file)
        except DAMAGE as error:
            raise UserError(f"{path}: its peak table cannot be read ({error}); export it as text") from None
    if not peaks:
        raise UserError(f"{path}: holds no peak table; name another file, or let `discover` write a list")
    # Files from before TofDaq 1.15 give the limits in samples.
    has_windows = np.median([width for *_, width in peaks]) < _WIDEST_PEAK_TH
    rows = []
    windows = []
    for number, (label, mz, width) in enumerate(peaks, 1):
        is_whole_mass = abs(mz - np.round(mz)) < 1e-4 and not is_ion(label)
        if not mz > 0 or is_whole_mass or (has_windows and width > _WIDEST_PEAK_TH):
            windows.append(repr(label))
        else:
            rows.append(Row(f"{path}, peak {number}", {"ion": label, "mz": f"{mz:.5f}"}))
    if not rows:
        raise UserError(f"{path}: its peak table has only windows over whole masses; let `discover` write a list")
    if windows:
        log.warning(f"{path}: left out, since they are windows over whole masses and no peaks: {some_of(windows)}")
    return rows
