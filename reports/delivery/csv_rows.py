"""The rows of a CSV export: one content of an archive, as it is stored or averaged."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.species.aerosol import quality
from tofstream.analysis.vocabulary.records import Flag, Floats
from tofstream.sinks.archive.reader import labels
from tofstream.sinks.archive.units import unit_label

from .selection import Block, Selection, check_average, settings_of

Content = Literal["species", "ions", "ppb", "organic_spectrum", "size_distribution"]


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


def _series_of(selection: Selection, file: Any, content: Content) -> list[tuple[str, str]]:
    """The name and unit of each series in a file."""
    if content == "species":
        return selection.species_of(file)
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
class Row:
    time: float
    duration: float
    weight: float  # seconds of sample
    flags: int
    state: int | None
    category: str
    note: str
    is_invalid: bool  # by the logbook
    columns: dict[str, NDArray[Any]]

    @classmethod
    def of(cls, block: Block, k: int, columns: dict[str, NDArray[Any]]) -> "Row":
        return cls(
            time=float(block["time"][k]),
            duration=float(block["duration"][k]),
            weight=float(block["sample_duration"][k]) if "sample_duration" in block else 0.0,
            flags=int(block["flags"][k]),
            state=int(block["state"][k]) if "state" in block else None,
            category=block["category"][k].decode(),
            note=block["note"][k].decode() if "note" in block else "",
            is_invalid=bool(block["invalid"][k]),
            columns=columns,
        )


class Rows:
    """What cannot be exported is refused at once."""

    def __init__(self, selection: Selection, content: Content, average_seconds: float | None) -> None:
        self._selection = selection
        self._content = content
        self._average_seconds = average_seconds
        self._source = _source(content, average_seconds is not None)
        self.has_intervals = self._source.has_intervals
        self.datasets = dict(self._source.datasets)  # by kind of column
        self.notes: set[str] = set()
        series: dict[tuple[str, str], None] = {}
        seen_file = None
        for file, block in selection.blocks(self._source.table, [], ["note"]):
            self.notes.update(note.decode() for note in block.get("note", ()))
            if file is seen_file:
                continue
            seen_file = file
            series |= dict.fromkeys(_series_of(selection, file, content))
            if content == "species" and "species/actris_flag" in file:
                self.datasets["actris"] = "actris_flag"
            if average_seconds is not None:
                check_average(settings_of(file)["species"]["interval"], average_seconds)
        if not series:
            raise selection.nothing_of(content)
        if average_seconds is not None:
            selection.archive.refuse_doubling(selection.start, selection.end)
        self.places = {key: k for k, key in enumerate(series)}  # by name and unit
        self._is_count = np.array([unit == "particles" for _, unit in series])

    def __iter__(self) -> Iterator[Row]:
        return self._averaged(self._stored(), self._average_seconds) if self._average_seconds else self._stored()

    def _stored(self) -> Iterator[Row]:
        datasets = self.datasets
        needed = ["flags", "sample_duration" if self.has_intervals else "state", datasets["value"], datasets["sigma"]]
        seen_file = None
        places = []
        for file, block in self._selection.blocks(
            self._source.table, needed, [*datasets.values(), "ppb_flags", "note"]
        ):
            if file is not seen_file:
                seen_file = file
                places = [self.places[key] for key in _series_of(self._selection, file, self._content)]
            if self._content == "ppb":
                block = _of_species_only(file, block)
            count = len(block["time"])
            columns = {}
            for kind, name in datasets.items():
                columns[kind] = np.full((count, len(self.places)), np.nan)
                if name in block:
                    columns[kind][:, places] = block[name].reshape(count, -1)
            for k in range(count):
                yield Row.of(block, k, {kind: column[k] for kind, column in columns.items()})

    def _averaged(self, rows: Iterable[Row], seconds: float) -> Iterator[Row]:
        for period, members in groupby(rows, lambda row: math.floor(row.time / seconds + 1e-9)):
            by_category: dict[str, list[Row]] = {}
            for row in members:
                by_category.setdefault(row.category, []).append(row)
            yield from (_valid_mean(alike, period * seconds, seconds, self._is_count) for alike in by_category.values())


def _of_species_only(file: Any, block: dict[str, Any]) -> dict[str, Any]:
    """A spectrum's ppb are stored for every ion, and have flags of their own beside the spectrum's."""
    is_species = np.isin(labels(file["ion"]), labels(file["species/name"]))
    values = {name: block[name][:, is_species] for name in ("ppb", "ppb_sigma", "ppb_value_flags")}
    return block | values | {"flags": block["flags"] | block["ppb_flags"]}


def _valid_mean(rows: list[Row], start: float, seconds: float, is_count: NDArray[np.bool_]) -> Row:
    """Without the rows that the logbook marks invalid. If those are all, the mean is empty and invalid too."""
    valid = [row for row in rows if not row.is_invalid]
    notes = list(dict.fromkeys(note for row in valid or rows for note in row.note.split("; ") if note))
    if len(valid) < len(rows):
        notes.append(f"{len(rows) - len(valid)} of {len(rows)} intervals are invalid, and left out")
    emptied = (replace(row, columns=row.columns | {"value": np.full(is_count.size, np.nan)}) for row in rows)
    return replace(_mean(valid or list(emptied), start, seconds, is_count), note="; ".join(notes))


def _mean(rows: list[Row], start: float, seconds: float, is_count: NDArray[np.bool_]) -> Row:
    """Weighted by the time spent on the sample, but counts add up. Flags are inherited from the rows that count."""
    from tofstream.analysis.intervals.intervals import COMPLETE_SHARE  # brings the whole analysis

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
