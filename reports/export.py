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
from tofstream.analysis.vocabulary.records import Flag, Floats, State
from tofstream.sinks.archive.reader import Archive, labels, open_archive

from .spreadsheet import as_text

Content = Literal["species", "ions", "organic_spectrum", "size_distribution"]


@dataclass(frozen=True, eq=False)
class _Source:
    """Where an archive keeps one content: the dataset behind each kind of column."""

    table: str
    datasets: dict[str, str]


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
        return [(label, file["ion_rate"].attrs["units"]) for label in labels(file["ion"])]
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
    def __init__(
        self, archive: Archive, content: Content, start: float, end: float, average_seconds: float | None
    ) -> None:
        self._archive, self._content, self._period, self._average_seconds = (
            archive,
            content,
            (start, end),
            average_seconds,
        )
        self._source = _source(content, average_seconds is not None)
        series: dict[tuple[str, str], None] = {}
        self._has_actris = False
        for path in archive.files:
            with open_archive(path) as file:
                times = file[self._source.table + "time"][...]
                if ((times >= start) & (times < end)).any():
                    series |= dict.fromkeys(_series_of(file, content))
                    self._has_actris |= content == "species" and "species/actris_flag" in file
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
        kinds = [kind for kind in ("value", "sigma", "limit", "flags") if kind in self._source.datasets] + [
            "actris"
        ] * self._has_actris
        headings = {
            "value": "{} ({})",
            "sigma": "{}_sigma",
            "limit": "{}_detection_limit",
            "flags": "{}_flags",
            "actris": "{}_actris_flag",
        }
        # A matrix for PMF is easier to cut out when its errors follow as a second block.
        by_kind = self._content in ("organic_spectrum", "size_distribution")
        order = np.arange(len(kinds) * len(self._places)).reshape(len(kinds), -1).ravel("C" if by_kind else "F")
        names = [as_text(headings[kind].format(*key)) for kind in kinds for key in self._places]
        state = ["category"] + ["state"] * (not self._source.table)
        writer.writerow(["time_utc", "unix_time", "igor_time", "duration", "flags", *state, *(names[k] for k in order)])

        def number(value: float, form: str = ".7g") -> str:
            text = format(value, form) if math.isfinite(value) else ""
            return text.replace(".", ",") if decimal_comma else text

        count = 0
        for row in self._averaged(self._rows(), self._average_seconds) if self._average_seconds else self._rows():
            moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=round(1000 * row.time))
            stamp = f"{moment:%Y-%m-%d %H:%M:%S}" + (
                number(moment.microsecond / 1e6, ".3f")[1:] if moment.microsecond else ""
            )
            times = [number(time, ".16g") for time in (row.time, row.time + SECONDS_FROM_1904_TO_1970)]
            values = np.concatenate([row.columns[kind] for kind in kinds])[order].tolist()
            label = [as_text(row.category)] + ([] if row.state is None else [State(row.state).name.lower()])
            writer.writerow([stamp, *times, number(row.duration), row.flags, *label, *map(number, values)])
            count += 1
        return count

    def _rows(self) -> Iterator[_Row]:
        source, seen_file, places = self._source, None, []
        datasets = source.datasets | ({"actris": "actris_flag"} if self._has_actris else {})
        about = ["flags", "category", "sample_duration" if source.table else "state"]
        needed = [*about, datasets["value"], datasets["sigma"]]
        for file, block in self._archive.blocks(source.table, needed, *self._period, list(datasets.values())):
            if file is not seen_file:
                seen_file, places = file, [self._places[key] for key in _series_of(file, self._content)]
            count, columns = len(block["time"]), {}
            for kind, name in datasets.items():
                columns[kind] = np.full((count, len(self._places)), np.nan)
                columns[kind][:, places] = block[name].reshape(count, -1) if name in block else np.nan
            for k in range(count):
                weight, state = (
                    (float(block["sample_duration"][k]), None) if source.table else (0.0, int(block["state"][k]))
                )
                row = {kind: column[k] for kind, column in columns.items()}
                yield _Row(
                    float(block["time"][k]),
                    float(block["duration"][k]),
                    weight,
                    int(block["flags"][k]),
                    state,
                    block["category"][k].decode(),
                    row,
                )

    def _averaged(self, rows: Iterable[_Row], seconds: float) -> Iterator[_Row]:
        for period, members in groupby(rows, lambda row: math.floor(row.time / seconds + 1e-9)):
            by_category: dict[str, list[_Row]] = {}
            for row in members:
                by_category.setdefault(row.category, []).append(row)
            yield from (_mean(alike, period * seconds, seconds, self._is_count) for alike in by_category.values())


def _mean(rows: list[_Row], start: float, seconds: float, is_count: NDArray[np.bool_]) -> _Row:
    """Weighted by the time spent on the sample, but counts add up. Flags are inherited from the rows that count."""
    stacked = {kind: np.array([row.columns[kind] for row in rows]) for kind in rows[0].columns}
    present = np.isfinite(stacked["value"])
    weight = present * np.array([[row.weight] for row in rows])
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
        columns["flags"] = np.bitwise_or.reduce(np.nan_to_num(stacked["flags"] * counted).astype(np.int64), axis=0)
    if "actris" in stacked:
        columns["actris"] = np.full(present.shape[1], quality.MISSING)
        for code in quality.BY_GRAVITY:
            columns["actris"][((stacked["actris"] == code) & present).any(axis=0)] = code
    counting = [row for row, has_values in zip(rows, present.any(axis=1), strict=True) if has_values]
    flags = int(np.bitwise_or.reduce([row.flags for row in counting or rows]))
    if sum(row.duration for row in counting) < COMPLETE_SHARE * seconds:
        flags |= Flag.PARTIAL_INTERVAL
    return replace(rows[0], time=start, duration=seconds, flags=int(flags), columns=columns)
