"""EBAS NASA-Ames files of an aerosol instrument, one for each calendar year."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION
from tofstream.station.ebas_settings import EbasSettings
from tofstream.station.station import Station

from .ebas_metadata import Metadata, complete_metadata
from .ebas_table import STANDARD_PRESSURE_HPA, STANDARD_TEMPERATURE_K, Table, make_table, read_for_ebas
from .selection import Selection
from .text import minute, moment, one_line

log = logging.getLogger(__name__)

_INSTRUMENT_TYPE = "aerosol_mass_spectrometer"
_COMPONENT = "chemistry_ACSM"
_DAY_SECONDS = 86400
_UNQUESTIONED = (-3.0, 200.0)  # µg/m³, for hourly values
# The conditions that EBAS lets a header name.
_NAMEABLE_K = (263.15, 298.15)
_NAMEABLE_HPA = (540.0, 1020.0)
_UNCERTAINTY = "Precision as one standard deviation; without the errors of the ionisation and collection efficiencies"


@dataclass(frozen=True, eq=False)
class _Column:
    heading: str
    description: str
    missing: str
    cells: list[str]


@dataclass(frozen=True, eq=False)
class EbasFile:
    table: Table
    metadata: Metadata
    settings: EbasSettings
    level: int
    interval_seconds: float  # of the archive
    revised: datetime
    applied: Sequence[str]

    @property
    def name(self) -> str:
        given = self.metadata.lines
        return ".".join(
            [
                given["Station code"],
                f"{self._first:%Y%m%d%H%M%S}",
                f"{self.revised:%Y%m%d%H%M%S}",
                _INSTRUMENT_TYPE,
                _COMPONENT,
                given["Matrix"],
                self._period_code,
                self._resolution_code,
                f"{given['Laboratory code']}_{given['Instrument name']}",
                given["Method ref"],
                f"lev{self.level}.nas",
            ]
        )

    @property
    def _first(self) -> datetime:
        return moment(self.table.start[0])

    @property
    def _period_code(self) -> str:
        first, last = self._first, moment(self.table.end[-1])
        months = 12 * (last.year - first.year) + last.month - first.month
        if months and f"{first:%d %T}" == f"{last:%d %T}":
            return "1y" if months == 12 else f"{months}mo"
        return _time_code((last - first).total_seconds())

    @property
    def _resolution_code(self) -> str:
        table = self.table
        return _time_code(float(np.median(np.diff(table.start) if table.start.size > 1 else table.end - table.start)))

    @property
    def _step_days(self) -> float:
        """0 if the rows are uneven."""
        steps = np.unique(np.diff(self.table.start))
        return float(steps[0]) / _DAY_SECONDS if steps.size == 1 else 0.0

    def write(self, file: TextIO) -> int:
        """Returns the number of rows."""
        year = datetime(self._first.year, 1, 1, tzinfo=UTC)
        start, end = (
            [f"{day:.6f}" for day in (times - year.timestamp()) / _DAY_SECONDS]
            for times in (self.table.start, self.table.end)
        )
        columns = [
            _Column("endtime", "end_time of measurement, days from the file reference point", "9999.999999", end),
            *self._columns(),
        ]
        comments = [f"{tag + ':':31} {_quoted(text, ':')}" for tag, text in self._tagged_lines()]
        comments.append(" ".join(["starttime", *(column.heading for column in columns)]))
        metadata = self.metadata
        header = [
            _names(metadata.originators),
            _listed([metadata.lines["Laboratory code"], *metadata.organisation]),
            _names(metadata.submitters),
            " ".join(metadata.projects),
            "1 1",
            f"{year:%Y %m %d} {self.revised:%Y %m %d}",
            f"{self._step_days:.6f}" if self._step_days else "0",
            "days from file reference point",
            str(len(columns)),
            " ".join("1" for _ in columns),
            " ".join(column.missing for column in columns),
            *(column.description for column in columns),
            "0",
            str(len(comments)),
            *comments,
        ]
        file.writelines(f"{line}\n" for line in [f"{len(header) + 1} 1001", *header])
        widths = [10, *(len(column.missing) for column in columns)]
        for row in zip(start, *(column.cells for column in columns), strict=True):
            file.write(" ".join(map(str.rjust, row, widths)) + "\n")
        return len(start)

    def _columns(self) -> Iterator[_Column]:
        for variable in self.table.variables:
            description = variable.description
            if variable.detection_limit is not None and np.isfinite(variable.detection_limit).any():
                limit = np.format_float_positional(
                    np.nanmedian(variable.detection_limit), 2, fractional=False, trim="-"
                )
                description += f", Detection limit={limit} ug/m3"
            yield _numbers(variable.heading, description, variable.value, 4)
            if variable.sigma is not None:
                description = f"{variable.description}, Statistics=uncertainty"
                yield _numbers(f"err_{variable.heading}", description, variable.sigma, 6)
            # The flags of a single column are named after it.
            flags = f"numflag {variable.description.split(',')[0]}" if variable.sigma is None else "numflag"
            yield _flags(f"flag_{variable.heading}", f"{flags}, no unit", variable.codes)

    def _tagged_lines(self) -> Iterator[tuple[str, str]]:
        ebas = self.settings
        pressure, temperature = (
            (STANDARD_PRESSURE_HPA, STANDARD_TEMPERATURE_K) if self.level else (ebas.pressure, ebas.temperature)
        )
        yield from {
            "Data definition": "EBAS_1.1",
            "Set type code": "TU" if self._step_days or self.table.start.size == 1 else "TI",
            "Timezone": "UTC",
            "File name": self.name,
            "Startdate": f"{self._first:%Y%m%d%H%M%S}",
            "Revision date": f"{self.revised:%Y%m%d%H%M%S}",
            "Version": str(ebas.version),
            "Version description": one_line(ebas.version_description or "initial revision"),
            "Data level": str(self.level),
            "Period code": self._period_code,
            "Resolution code": self._resolution_code,
            "Sample duration": _time_code(float(np.median(self.table.end - self.table.start))),
            "Orig. time res.": _time_code(self.interval_seconds),
            "Statistics": "arithmetic mean",
            "Component": _COMPONENT,
            "Unit": "ug/m3",
            "Instrument type": _INSTRUMENT_TYPE,
            **self.metadata.lines,
            "Volume std. temperature": _condition(temperature, _NAMEABLE_K, "K"),
            "Volume std. pressure": _condition(pressure, _NAMEABLE_HPA, "hPa"),
            "Detection limit expl.": "Three standard deviations of a blank; the median over this file's rows",
            "Measurement uncertainty expl.": _UNCERTAINTY,
            "Zero/negative values code": "Zero/negative possible",
            "Zero/negative values": "Each value is sample minus background, so noise can take it to zero or below",
            "Comment": "; ".join(map(one_line, self._comments())),
        }.items()
        yield from (("Originator", _listed(person)) for person in self.metadata.originators)
        yield from (("Submitter", _listed(person)) for person in self.metadata.submitters)

    def _comments(self) -> Iterator[str]:
        yield f"Written by tofstream {SOFTWARE_VERSION}"
        if self.level:
            pressure, temperature = (
                f"{given:g} {unit}" if isinstance(given, float) else f"the trace {given}"
                for given, unit in ((self.settings.pressure, "hPa"), (self.settings.temperature, "K"))
            )
            yield f"converted from {pressure} and {temperature}"
        yield from self.applied
        if self.settings.comment:
            yield self.settings.comment


def ebas_files(selection: Selection, station: Station, level: int, now: float, problems: list[str]) -> list[EbasFile]:
    """A year that has values, but none to write, is named in `problems`. `now` is in Unix seconds."""
    metadata = complete_metadata(station)
    ebas = station.settings.ebas
    series = read_for_ebas(selection)
    for remark in series.remarks():
        log.warning(remark)
    altitude = metadata.lines.get("Measurement altitude") or metadata.lines.get("Station altitude", "")
    table = make_table(selection, series, ebas, level, altitude)
    # EBAS keeps times to the second.
    table = replace(table, start=np.round(table.start), end=np.round(table.end))
    table = _writable(table[table.start < selection.end], math.floor(now))
    years, years_of_intervals = _years(table.start), _years(series.start)
    files = []
    for year in np.union1d(years[_has_values(table)], years_of_intervals[np.isfinite(series.value).any(axis=1)]):
        rows = np.flatnonzero((years == year) & _has_values(table))
        if not rows.size:
            problems.append(f"{year} has no valid value, so it gets no file at level {level}")
            continue
        of_year = _without_empty_columns(table[rows[0] : rows[-1] + 1], year)
        if level == 2:
            _warn_of_extremes(of_year)
        within = (series.end > of_year.start[0]) & (series.start < of_year.end[-1])
        interval_seconds = float(np.median(series.nominal_seconds[within]))
        files.append(
            EbasFile(of_year, metadata, ebas, level, interval_seconds, moment(math.floor(now)), selection.applied)
        )
    if not files and not problems:
        raise UserError(
            f"{selection.archive.path}: every value of this period is missing; `export --csv` shows the flags"
        )
    return files


def _years(unix_seconds: Floats) -> NDArray[Any]:
    return np.asarray(unix_seconds.astype("datetime64[s]").astype("datetime64[Y]").astype(int) + 1970)


def _has_values(table: Table) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite([variable.value for variable in table.species]).any(axis=0))


def _writable(table: Table, now: float) -> Table:
    for is_refused, why in ((table.end > now, "end in the future"), (table.end <= table.start, "last under a second")):
        if count := int((is_refused & _has_values(table)).sum()):
            log.warning(f"{count} rows {why}, which EBAS refuses, and are left out")
    return table[(table.end <= now) & (table.end > table.start)]


def _without_empty_columns(table: Table, year: int) -> Table:
    """EBAS refuses them."""
    if empty := [variable.heading for variable in table.variables if np.isnan(variable.value).all()]:
        log.warning(f"{year} has no value of {', '.join(empty)}, so its file lacks that column")
    return replace(table, variables=[variable for variable in table.variables if variable.heading not in empty])


def _warn_of_extremes(table: Table) -> None:
    low, high = _UNQUESTIONED
    for variable in table.species:
        starts = table.start[(variable.value < low) | (variable.value > high)]
        if starts.size:
            log.warning(
                f"{variable.heading} is not from {low:g} to {high:g} µg/m³ in {starts.size} hours, first at "
                f"{minute(starts[0])}; EBAS may want those confirmed with its flag 100"
            )


def _condition(given: float | str | None, limits: tuple[float, float], unit: str) -> str:
    """Level 0 has the numbers in its columns too."""
    return f"{given:g} {unit}" if isinstance(given, float) and limits[0] <= given <= limits[1] else "ambient"


def _time_code(seconds: float) -> str:
    """Such as 10mn or 33h: in the largest unit that is exact, or of which there are enough to round."""
    for unit, length, enough in (
        ("mo", 2_629_746, 3),
        ("w", 604_800, 3),
        ("d", 86400, 4),
        ("h", 3600, 10),
        ("mn", 60, 10),
    ):
        if round(seconds) % length == 0 or seconds >= enough * length:
            count = round(seconds / length)
            return "1y" if (count, unit) == (12, "mo") else f"{count}{unit}"
    return f"{round(seconds)}s"


def _numbers(heading: str, description: str, values: Floats, decimals: int) -> _Column:
    """The nines of a missing value have a digit more than any value."""
    digits = len(f"{np.nanmax(np.abs(values)):.0f}") + 1
    missing = f"{'9' * max(digits, 4)}.{'9' * decimals}"
    cells = [f"{value:.{decimals}f}" if math.isfinite(value) else missing for value in values.tolist()]
    return _Column(heading, description, missing, cells)


def _flags(heading: str, description: str, codes: NDArray[Any]) -> _Column:
    joined = ["".join(map(str, sorted(set(row) - {0}))) for row in codes.tolist()]
    digits = max(3, *map(len, joined))
    return _Column(heading, description, f"9.{'9' * digits}", [f"0.{one:0<{digits}}" for one in joined])


def _quoted(text: str, separator: str) -> str:
    """As in CSV, if it holds the separator or a quote."""
    return '"' + text.replace('"', '""') + '"' if separator in text or '"' in text else text


def _listed(cells: Iterable[str], separator: str = ",") -> str:
    return f"{separator} ".join(_quoted(cell, separator) for cell in cells).strip()


def _names(people: Iterable[Sequence[str]]) -> str:
    return _listed((_listed(person[:2]) for person in people), ";")
