"""From an archive to a tree."""

import xarray

from tofstream.reports.tree import opening

from .arguments import Config, PathLike, as_path, station_of


def open_archive(
    path: PathLike,
    start: opening.Moment | None = None,
    end: opening.Moment | None = None,
    *,
    config: Config | None = None,
) -> xarray.DataTree:
    """An archive's file or folder as one tree, whose values are read when they are used.

    It has the rows that start from `start` until before `end`: each a text such as "2026-03-14 09:30", a datetime or
    Unix seconds, in UTC unless it has a zone. With `config`, the species have that station's calibration periods.
    """
    if config is None:
        return opening.open_archive(as_path(path), start, end)
    from tofstream.sinks.archive.recalibrated import StationCalibration  # brings the whole analysis

    return opening.open_archive(as_path(path), start, end, StationCalibration(station_of(None, config).method))
