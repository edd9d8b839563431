"""An archive's series as CSV that spreadsheets and Igor read."""

import csv
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import groupby
from typing import Any, Literal, TextIO

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.intervals.intervals import COMPLETE_SHARE
from tofstream.analysis.species.aerosol import quality
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.formats import SECONDS_FROM_1904_TO_1970
from tofstream.analysis.vocabulary.records import Flag, Floats, GuestRates, State
from tofstream.sinks.archive.reader import Archive, labels, open_archive, stored_guests
from tofstream.sinks.archive.units import unit_label

from .spreadsheet import as_text

Content = Literal["species", "ions", "ppb", "organic_spectrum", "size_distribution"]

_LEADING_HEADINGS = ("time_utc", "unix_time", "igor_time", "duration", "flags", "category")
# By kind of column, in the order of the columns. Each takes a series' name and unit.
_HEADINGS = {
    "value": "{} ({})",
    "sigma": "{}_sigma",
    "limit": "{}_detection_limit",
    "flags": "{}_flags",
    "actris": "{}_actris_flag",
}


@dataclass(frozen=True, eq=False)
class _Source:
    """Where an archive keeps one content: the dataset behind each kind of column."""

    table: str
    datasets: dict[str, str]

    @property
    def has_intervals(self) -> bool:
        """Otherwise its rows are single spectra."""
        return self.table == "species/"


def _source(content: Content, averaged: bool) -> _Source:
    match content:
        case "species":
            return _Source(
                "species/",
                {
                    "value": "value",
                    "sigma": "sigma",
                    "systematic": "systematic_sigma",
                    "limit": "detection_limit",
                    "flags": "value_flags",
                },
            )
        case "ions" if averaged:
            # Single spectra are clipped at zero, so their mean would be too high.
            return _Source(
                "species/", {"value": "ion_rate", "sigma": "ion_rate_sigma", "systematic": "ion_rate_systematic_sigma"}
            )
        case "ions":
            return _Source("", {"value": "ion_rate", "sigma": "ion_rate_sigma", "flags": "ion_flags"})
        case "ppb":
            return _Source("", {"value": "ppb", "sigma": "ppb_sigma", "flags": "ppb_value_flags"})
        case "organic_spectrum":
            datasets = {"value": content, "sigma": f"{content}_sigma", "systematic": f"{content}_systematic_sigma"}
            return _Source("species/", datasets)
        case _:
            return _Source("species/", {"value": content, "sigma": f"{content}_sigma"})


def _series_of(file: Any, content: Content) -> list[tuple[str, str]]:
    """The name and unit of each series in a file."""
    if content == "species":
        return list(zip(labels(file["species/name"]), labels(file["species/unit"]), strict=True))
    if content == "ions":
        return [(label, unit_label(file["ion_rate"])) for label in labels(file["ion"])]
    if content == "ppb":
        return [(label, "ppb") for label in labels(file["species/name"])] if "ppb" in file else []
    if f"species/{content}" not in file:
        return []
    if content == "organic_spectrum":
        return [(f"mz{mz}", "µg/m³") for mz in file["unit_mass"][...]]
    return [
        (f"{name}_{d:.4g}nm", "µg/m³")
        for name in labels(file["species/size_species"])
        for d in file["species/diameter"][...]
    ]


@dataclass(frozen=True, eq=False)
class _Row:
    time: float
    duration: float
    weight: float  # seconds of sample
    flags: int
    state: int | None
    category: str
    columns: dict[str, NDArray[Any]]


class Export:
    """One content of an archive from `start` to `end`, in Unix seconds. What cannot be exported is refused at once."""

    def __init__(
        self, archive: Archive, content: Content, start: float, end: float, average_seconds: float | None
    ) -> None:
        self._archive = archive
        self._content = content
        self._period = (start, end)
        self._average_seconds = average_seconds
        self._source = _source(content, average_seconds is not None)
        series: dict[tuple[str, str], None] = {}
        self._datasets = dict(self._source.datasets)
        for path in archive.files:
            with open_archive(path) as file:
                times = file[self._source.table + "time"][...]
                if ((times >= start) & (times < end)).any():
                    series |= dict.fromkeys(_series_of(file, content))
                    if content == "species" and "species/actris_flag" in file:
                        self._datasets["actris"] = "actris_flag"
                    if average_seconds is not None:
                        self._check_average(json.loads(file.attrs["settings"])["species"]["interval"], average_seconds)
        if not series:
            raise UserError(
                f"{archive.path}: holds no {content.replace('_', ' ')} in this period; check --start and --end"
            )
        if average_seconds is not None:
            archive.refuse_doubling(start, end)
        self._places = {key: k for k, key in enumerate(series)}
        self._is_count = np.array([unit == "particles" for _, unit in series])
        self.needs_unicode_mark = not all(as_text(name + unit).isascii() for name, unit in series)

    @staticmethod
    def _check_average(interval: float, average: float) -> None:
        if average < 0.999 * interval or abs(average / interval - round(average / interval)) > 1e-3:
            raise UserError(
                f"--average is {average:g} s, but the archive's intervals last {interval:g} s; give a multiple of that"
            )

    def write(self, file: TextIO, decimal_comma: bool = False) -> int:
        """Returns the number of rows."""
        writer = csv.writer(file, delimiter=";" if decimal_comma else ",", lineterminator="\r\n")
        kinds = [kind for kind in _HEADINGS if kind in self._datasets]
        # A matrix for PMF is easier to cut out when its errors follow as a second block.
        by_kind = self._content in ("organic_spectrum", "size_distribution")
        columns = np.arange(len(kinds) * len(self._places)).reshape(len(kinds), -1)
        order = columns.ravel() if by_kind else columns.T.ravel()
        names = [as_text(_HEADINGS[kind].format(*key)) for kind in kinds for key in self._places]
        headings = list(_LEADING_HEADINGS)
        if not self._source.has_intervals:
            headings.append("state")
        writer.writerow(headings + [names[k] for k in order])

        rows = self._rows()
        if self._average_seconds:
            rows = self._averaged(rows, self._average_seconds)
        count = 0
        for row in rows:
            values = np.concatenate([row.columns[kind] for kind in kinds])[order].tolist()
            writer.writerow(_leading_cells(row, decimal_comma) + [_number(value, decimal_comma) for value in values])
            count += 1
        return count

    def _rows(self) -> Iterator[_Row]:
        source = self._source
        datasets = self._datasets
        needed = ["flags", "category", "sample_duration" if source.has_intervals else "state"]
        needed += [datasets["value"], datasets["sigma"]]
        seen_file = None
        places = []
        for file, block in self._archive.blocks(source.table, needed, *self._period, [*datasets.values(), "ppb_flags"]):
            if file is not seen_file:
                seen_file = file
                places = [self._places[key] for key in _series_of(file, self._content)]
            if self._content == "ppb":
                block = _of_species_only(file, block)
            count = len(block["time"])
            columns = {}
            for kind, name in datasets.items():
                columns[kind] = np.full((count, len(self._places)), np.nan)
                if name in block:
                    columns[kind][:, places] = block[name].reshape(count, -1)
            for k in range(count):
                yield _Row(
                    time=float(block["time"][k]),
                    duration=float(block["duration"][k]),
                    weight=float(block["sample_duration"][k]) if source.has_intervals else 0.0,
                    flags=int(block["flags"][k]),
                    state=None if source.has_intervals else int(block["state"][k]),
                    category=block["category"][k].decode(),
                    columns={kind: column[k] for kind, column in columns.items()},
                )

    def _averaged(self, rows: Iterable[_Row], seconds: float) -> Iterator[_Row]:
        for period, members in groupby(rows, lambda row: math.floor(row.time / seconds + 1e-9)):
            by_category: dict[str, list[_Row]] = {}
            for row in members:
                by_category.setdefault(row.category, []).append(row)
            yield from (_mean(alike, period * seconds, seconds, self._is_count) for alike in by_category.values())


def _of_species_only(file: Any, block: dict[str, Any]) -> dict[str, Any]:
    """A spectrum's ppb are stored for every ion, and have flags of their own beside the spectrum's."""
    is_species = np.isin(labels(file["ion"]), labels(file["species/name"]))
    values = {name: block[name][:, is_species] for name in ("ppb", "ppb_sigma", "ppb_value_flags")}
    return block | values | {"flags": block["flags"] | block["ppb_flags"]}


class GuestExport:
    """A row for each guest of each interval from `start` to `end`, since guests come and go."""

    def __init__(self, archive: Archive, start: float, end: float) -> None:
        self._archive = archive
        self._period = (start, end)
        if next(self._intervals(), None) is None:
            raise UserError(f"{archive.path}: holds no guests in this period; check --start and --end")
        self.needs_unicode_mark = False

    def _intervals(self) -> Iterator[tuple[_Row, GuestRates, str]]:
        """Those that have guests, with the unit of their rates."""
        for file, block in self._archive.blocks("species/", ["flags", "category"], *self._period):
            for k, place in enumerate(block["row"].tolist()):
                guests = stored_guests(file, "interval_guests", place)
                if guests.mz.size:
                    row = _Row(
                        time=float(block["time"][k]),
                        duration=float(block["duration"][k]),
                        weight=0.0,
                        flags=int(block["flags"][k]),
                        state=None,
                        category=block["category"][k].decode(),
                        columns={},
                    )
                    yield row, guests, unit_label(file["interval_guests/rate"])

    def write(self, file: TextIO, decimal_comma: bool = False) -> int:
        """Returns the number of rows."""
        writer = csv.writer(file, delimiter=";" if decimal_comma else ",", lineterminator="\r\n")
        writer.writerow([*_LEADING_HEADINGS, "guest", "mz", "mz_sigma_ppm", "rate", "rate_sigma", "unit"])
        count = 0
        for row, guests, unit in self._intervals():
            leading = _leading_cells(row, decimal_comma)
            for k, number in enumerate(guests.number.tolist()):
                mz = _number(guests.mz[k], decimal_comma, ".6f")
                rest = [_number(one[k], decimal_comma) for one in (guests.mz_sigma_ppm, guests.rate, guests.sigma)]
                writer.writerow([*leading, number, mz, *rest, as_text(unit)])
            count += guests.mz.size
        return count


def _number(value: float, decimal_comma: bool, form: str = ".7g") -> str:
    text = format(value, form) if math.isfinite(value) else ""
    return text.replace(".", ",") if decimal_comma else text


def _leading_cells(row: _Row, decimal_comma: bool) -> list[str]:
    """Those before the values."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=round(1000 * row.time))
    stamp = f"{moment:%Y-%m-%d %H:%M:%S}"
    if moment.microsecond:
        stamp += _number(moment.microsecond / 1e6, decimal_comma, ".3f").removeprefix("0")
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


def _mean(rows: list[_Row], start: float, seconds: float, is_count: NDArray[np.bool_]) -> _Row:
    """Weighted by the time spent on the sample, but counts add up. Flags are inherited from the rows that count."""
    stacked = {kind: np.array([row.columns[kind] for row in rows]) for kind in rows[0].columns}
    present = np.isfinite(stacked["value"])
    weight = np.where(present, np.array([[row.weight] for row in rows]), 0.0)
    weight /= np.where(weight.any(axis=0), weight.sum(axis=0), np.nan)
    weight[is_count & (weight > 0)] = 1.0

    def total(column: Floats, power: int = 1) -> Floats:
        return np.asarray(((weight * np.where(present, column, 0.0)) ** power).sum(axis=0))

    systematic = np.nan_to_num(stacked.get("systematic", np.zeros(present.shape)))
    random = np.sqrt(np.maximum(stacked["sigma"] ** 2 - systematic**2, 0.0))
    columns = {"value": total(stacked["value"]), "sigma": np.sqrt(total(random, 2) + total(systematic) ** 2)}
    if "limit" in stacked:
        columns["limit"] = np.sqrt(total(stacked["limit"], 2))
    if "flags" in stacked:
        counted = present | ~present.any(axis=0)
        value_flags = np.where(counted, np.nan_to_num(stacked["flags"]), 0).astype(np.int64)
        columns["flags"] = np.bitwise_or.reduce(value_flags, axis=0)
    if "actris" in stacked:
        columns["actris"] = np.full(present.shape[1], quality.MISSING)
        for code in quality.BY_GRAVITY:
            columns["actris"][((stacked["actris"] == code) & present).any(axis=0)] = code
    counting = [row for row, has_values in zip(rows, present.any(axis=1), strict=True) if has_values]
    flags = int(np.bitwise_or.reduce([row.flags for row in counting or rows]))
    if sum(row.duration for row in counting) < COMPLETE_SHARE * seconds:
        flags |= Flag.PARTIAL_INTERVAL
    return replace(rows[0], time=start, duration=seconds, flags=int(flags), columns=columns)
