"""What the calibrations share: their station, the rows of their tables, and the archive during a step."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag
from tofstream.sinks.archive.reader import Archive
from tofstream.sources.tables.row import Row
from tofstream.station.station import Station, load_station, make_station

UNUSABLE = Flag.NO_CALIBRATION | Flag.BAD_SAMPLES | Flag.SATURATED | Flag.UNITS_UNKNOWN | Flag.POLARITY_DOUBTFUL
BACKGROUND_REACH_SECONDS = 1800.0


def station_for(config: Path | None, archive: Archive | None) -> Station:
    """Without a station file, the numbers that the archive was written with serve."""
    if config is not None:
        return load_station(config)
    if archive is None:
        return load_station(None, "ams")
    stored = archive.settings()
    if stored["aerosol"]["fragmentation_table"]:
        raise UserError(f"{archive.path}: written with the station's own fragmentation table; give --config")
    sections = {name: stored[name] for name in ("instrument", "aerosol", "size")}
    return make_station(sections | {"ions": {"unit_masses": stored["ions"]["unit_masses"]}}, origin=str(archive.path))


def number_within(
    row: Row, column: str, lowest: float, highest: float, unit: str, default: float | None = None
) -> float:
    value = row.number(column) if row[column] or default is None else default
    if not lowest <= value <= highest:
        raise UserError(f"{row.place}: {column} is {value:g}; give {lowest:g} to {highest:g} {unit}".strip())
    return value


def period_of(row: Row) -> tuple[float, float]:
    start = row.time("start")
    end = row.time("end")
    if not start < end:
        raise UserError(f"{row.place}: the step ends before it starts; give times to the second")
    return start, end


def trace_during_steps(archive: Archive, rows: Sequence[Row], trace: str | None, otherwise: float) -> float:
    """The mean of a trace that the station names. Its results are later corrected against this very reading."""
    if not trace:
        return otherwise
    means = [archive.trace_mean(trace, *period_of(row)) for row in rows]
    for row, mean in zip(rows, means, strict=True):
        if not mean > 0:
            raise UserError(
                f"{row.place}: the archive has no reading of {trace!r} in this step; check the trace's name"
            )
    return float(np.mean(means))
