"""Our total mass against another instrument's."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats
from tofstream.sources.tables.columns import letters, plain_unit
from tofstream.sources.tables.row import Row
from tofstream.sources.tables.sheets import read_sheets
from tofstream.sources.tables.table import Table, find_table, no_header, rows_of

from .calibration import MAIN_SPECIES
from .means import by_interval, by_overlap
from .series import MASS, Series
from .text import minute

log = logging.getLogger(__name__)

_TIME_NAMES = dict.fromkeys(("time utc", "start utc", "datetime", "timestamp", "time", "date"), "start")
_MICROGRAMS_PER_UNIT = {"": 1.0, "ug/m3": 1.0, "ng/m3": 1e-3, "mg/m3": 1e3}
_UNIT_IN_NAME = re.compile(r"(?<![a-z])([unm])g[ _/.]*m[-^]?3")
_NO_READING = re.compile(r"-?9{3,}(\.9*0*)?")
_LEAST_COVERAGE = 0.75
_FEWEST_PAIRS = 3


@dataclass(frozen=True, eq=False)
class Reference:
    """The other instrument's series, in order of time."""

    name: str
    start: Floats  # Unix seconds
    end: Floats
    mass: Floats  # µg/m³; NaN where it has none


@dataclass(frozen=True, eq=False)
class Comparison:
    """Ours against theirs, by least squares."""

    name: str
    time: Floats
    ours: Floats
    theirs: Floats
    slope: float
    intercept: float  # µg/m³
    r_squared: float

    @property
    def summary(self) -> str:
        return (
            f"Ours = {self.slope:.3f} × theirs {self.intercept:+.3f} µg/m³, r² = {self.r_squared:.3f}, from "
            f"{self.ours.size} pairs between {minute(self.time[0])} and {minute(self.time[-1])}; "
            f"the means are {self.ours.mean():.3f} and {self.theirs.mean():.3f} µg/m³"
        )


def read_reference(path: Path, heading: str | None) -> Reference:
    """The mass is in the column `heading`, or in the only one with numbers beside the times."""
    sheets = read_sheets(path)
    times = find_table(sheets, ["start"], ["end"], _TIME_NAMES)
    if times is None:
        raise no_header(path, sheets, ["start"])
    others = [
        cell for cell, known in zip(times.header.cells, times.headings, strict=True) if letters(cell) and not known
    ]
    named = [cell for cell in others if heading is None or letters(heading) in (letters(cell), letters(_name(cell)))]
    if len(named) > 1:
        named = [cell for cell in named if _has_numbers(times, cell)]
    if len(named) != 1:
        cure = f"choose among {', '.join(map(repr, others))} with --compare-column" if others else "add one"
        raise UserError(f"{path}: it is not clear which column holds the mass; {cure}")
    [chosen] = named
    # By place, since the heading may be any text.
    place = times.header.cells.index(chosen)
    headings = list(times.headings)
    headings[place] = times.known["start"]._replace(column="total", unit="", rank=0)
    rows = [row for row in rows_of(times._replace(headings=headings), others) if row["start"] or row["total"]]
    factor = _factor(path, chosen)
    mass = factor * np.array([_mass(row) for row in rows])
    if lacking := int(np.isnan(mass).sum()):
        log.warning(f"{path}: {lacking} of {mass.size} rows have no mass, or only nines, and are left out")
    start = np.array([row.time("start") for row in rows])
    order = np.argsort(start, kind="stable")
    start, rows = start[order], [rows[k] for k in order]
    return Reference(f"{chosen} of {path.name}", start, _ends(path, rows, start, times.has("end")), mass[order])


def _has_numbers(table: Table, heading: str) -> bool:
    """A column of remarks is no rival."""
    place = table.header.cells.index(heading)
    below = (line.cells[place:] for line in table.sheet.lines if line.number > table.header.number)
    return any(cells and re.match(r"[-+.,]*\d", cells[0]) for cells in below)


def _name(heading: str) -> str:
    return re.split(r"[(\[]", heading)[0]


def _factor(path: Path, heading: str) -> float:
    unit = plain_unit(heading.removeprefix(_name(heading)))
    if in_name := _UNIT_IN_NAME.search(heading.casefold().replace("μ", "u").replace("³", "3")):
        unit = f"{in_name[1]}g/m3"
    if unit not in _MICROGRAMS_PER_UNIT:
        raise UserError(f"{path}: the unit of {heading!r} is not known; give a mass in ug/m3, ng/m3 or mg/m3")
    return _MICROGRAMS_PER_UNIT[unit]


def _mass(row: Row) -> float:
    if _NO_READING.fullmatch(row["total"].replace(",", ".")):
        return np.nan
    number = row.optional_number("total")
    return np.nan if number is None else number


def _ends(path: Path, rows: list[Row], start: Floats, are_given: bool) -> Floats:
    """If they are not given, a row lasts the table's usual step."""
    if start.size < _FEWEST_PAIRS:
        raise UserError(f"{path}: has under {_FEWEST_PAIRS} rows, which is too few for a regression")
    if (repeats := np.flatnonzero(np.diff(start) == 0)).size:
        raise UserError(
            f"{rows[repeats[0] + 1].place}: repeats an earlier time; give each row its own date and time, in UTC"
        )
    following = np.append(start[1:], np.inf)
    if not are_given:
        return np.asarray(np.minimum(start + np.quantile(np.diff(start), 0.5, method="lower"), following))
    end = np.array([row.time("end") for row in rows])
    if (odd := np.flatnonzero((end <= start) | (end > following + 1))).size:
        raise UserError(f"{rows[odd[0]].place}: its end is not between its start and the next row's; mend it")
    return np.asarray(np.minimum(end, following))


def total_mass(series: Series) -> Floats:
    """For each interval; NaN unless all five species are valid."""
    places = [series.keys.index((name, MASS)) for name in MAIN_SPECIES]
    return np.asarray(np.where(series.is_valid[:, places], series.value[:, places], np.nan).sum(axis=1))


def compare(series: Series, reference: Reference) -> Comparison:
    """The finer series is averaged over the rows of the coarser. Raises UserError if they hardly meet."""
    if not all((name, MASS) in series.keys for name in MAIN_SPECIES):
        raise UserError("--compare needs the total mass of an aerosol instrument; leave it out")
    own = by_interval(series)
    is_finer = np.median(reference.end - reference.start) < np.median(own.end - own.start)
    start, end = (own.start, own.end) if is_finer else (reference.start, reference.end)

    def averaged(of: Series | Reference, mass: Floats, weights: Floats, seconds: Floats) -> Floats:
        slots = by_overlap(of.start, of.end, start, end)
        is_covered = slots.total(np.isfinite(mass) * seconds) >= _LEAST_COVERAGE * (end - start) - 1e-3
        return np.where(is_covered, slots.mean(mass, weights), np.nan)

    their_seconds = reference.end - reference.start
    ours = averaged(series, total_mass(series), series.sample_seconds, series.measured_seconds)
    theirs = averaged(reference, reference.mass, their_seconds, their_seconds)
    paired = np.isfinite(ours) & np.isfinite(theirs)
    ours, theirs = ours[paired], theirs[paired]
    if ours.size < _FEWEST_PAIRS:
        raise UserError(
            f"{reference.name}, from {minute(reference.start[0])} to {minute(reference.end[-1])}, shares only "
            f"{ours.size} times with our valid values, so there is no regression"
        )
    if min(np.ptp(ours), np.ptp(theirs)) <= 1e-9 * np.abs(theirs).max():
        raise UserError(f"{reference.name} or our total never changes, so there is no regression")
    slope, intercept = np.polyfit(theirs, ours, 1)
    r_squared = float(np.corrcoef(theirs, ours)[0, 1] ** 2)
    return Comparison(reference.name, start[paired], ours, theirs, float(slope), float(intercept), r_squared)
