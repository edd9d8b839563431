"""`open_archive`: the files of an archive as one tree."""

import math
import numbers
import os
from collections import defaultdict
from datetime import UTC, date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas
import xarray
from xarray.core import indexing
from xarray.indexes import PandasIndex

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.times import parse_time

from .joined_array import JoinedArray
from .joining import as_array
from .plan import SPECIES, Plan, plan_tree

if TYPE_CHECKING:  # it brings the whole analysis, which is slow to load
    from tofstream.sinks.archive.recalibrated import StationCalibration

Moment = str | float | date | np.datetime64

# True of one file, but not of several.
_FILE_ATTRIBUTES = ("processed", "compression", "history")


def open_archive(
    path: str | os.PathLike[str],
    start: Moment | None = None,
    end: Moment | None = None,
    calibration: "StationCalibration | None" = None,
) -> xarray.DataTree:
    """One archive file, or all below a folder, joined in order of time.

    It has the rows that start from `start` until before `end`, as far as they are written now. A time is a text such
    as "2026-03-14 09:30", a datetime or Unix seconds, and in UTC unless it has a zone. Values are read when they are
    used. Mistakes, and files that cannot be read, raise UserError.
    """
    if not isinstance(path, str | os.PathLike):
        raise UserError(f"{path!r} is not a path; name one archive file or its folder")
    first = -math.inf if start is None else _unix_seconds(start, "start")
    last = math.inf if end is None else _unix_seconds(end, "end")
    if first >= last:
        raise UserError(f"start ({start}) is not before end ({end}); choose a longer period")
    plan = plan_tree(Path(path).expanduser().absolute(), first, last, calibration)
    groups = _groups(plan)
    if calibration is not None:
        groups["/"].attrs["applied"] = "\n".join(calibration.applied())
    return xarray.DataTree.from_dict(groups)


def _unix_seconds(moment: Any, name: str) -> float:
    seconds = math.nan
    try:
        if isinstance(moment, datetime):
            seconds = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        elif isinstance(moment, str | date):
            seconds = parse_time(str(moment))
        elif isinstance(moment, np.datetime64):
            seconds = float((moment.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s"))
        elif isinstance(moment, numbers.Real):
            seconds = float(moment)
    except ValueError as error:
        raise UserError(f"{name}: {moment!r} is not a time; {error}") from None
    if math.isnan(seconds):
        raise UserError(f"{name}: {moment!r} is not a time; give a text, a datetime or Unix seconds")
    return seconds


def _variable(plan: Plan, name: str) -> xarray.Variable:
    description = plan.datasets[name]
    dimensions = [dimension.rpartition("/")[2] for dimension in description.dimensions]
    attributes = dict(description.attributes)
    encoding = {}
    if description.is_time:
        encoding = {"units": attributes.pop("units"), "calendar": attributes.pop("calendar"), "dtype": "float64"}
    if name in plan.dimensions:
        return xarray.Variable(dimensions, plan.dimensions[name].values, attributes, encoding)
    if name == "species/unit":  # as the plan has them, since a calibration may change them
        units = np.full(len(plan.dimensions[SPECIES].values), "", object)
        for number, placement in plan.dimensions[SPECIES].placements.items():
            units[as_array(placement.joined)] = plan.files[number].values[name][as_array(placement.stored)]
        return xarray.Variable(dimensions, units, attributes)
    lazy: Any = indexing.LazilyIndexedArray(JoinedArray(plan, name))
    # As in xarray's own readers: what was read whole is kept, and may be changed in memory.
    cached = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))  # type: ignore[no-untyped-call]
    return xarray.Variable(dimensions, cached, attributes, encoding)


def _groups(plan: Plan) -> dict[str, xarray.Dataset]:
    """By their names: "/", "/species" and so on."""
    variables: dict[str, dict[str, xarray.Variable]] = defaultdict(dict)
    for path in plan.datasets:
        group, _, name = path.rpartition("/")
        variables[f"/{group}"][name] = _variable(plan, path)
    # xarray would copy the times to make their index, and a year has 250 MB of them.
    time = variables["/"].pop("time")
    index = PandasIndex(pandas.DatetimeIndex(plan.dimensions["time"].values, copy=False), "time")
    coordinates = {"/": xarray.Coordinates(index.create_variables({"time": time}), {"time": index})}
    groups = {group: xarray.Dataset(members, coordinates.get(group)) for group, members in variables.items()}
    newest = plan.files[max(plan.files)]
    groups["/"].attrs = {key: value for key, value in newest.attributes.items() if key not in _FILE_ATTRIBUTES}
    return groups
