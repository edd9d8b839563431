"""What the report says about a month or a year of an archive."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sinks.archive.reader import labels, open_archive, values_of

from .calibration import MAIN_SPECIES
from .comparison import Comparison, Reference, compare
from .means import Means, Slots, by_clock, means_of
from .selection import Selection
from .series import Series, read_species

_OF_AEROSOL = (*MAIN_SPECIES, "NH4_predicted", "f43", "f44", "airbeam", "CE")
_MOST_SERIES = 6


class RaisedAlert(NamedTuple):
    time: float
    name: str
    subject: str
    severity: str
    message: str


@dataclass
class CheckCount:
    meaning: str
    advice: str
    judged: int = 0  # intervals
    failed_times: list[float] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Review:
    selection: Selection
    start: float  # as it was asked for, or else of the data
    end: float
    series: Series
    is_aerosol: bool
    shown: list[int]  # the main series
    hours: Slots
    hourly: Means
    checks: dict[str, CheckCount]
    interval_notes: Counter[str]
    alerts: list[RaisedAlert]
    comparison: Comparison | None

    def gaps(self) -> list[tuple[float, float]]:
        """The stretches without a valid value of any main series, if they last half an interval or more."""
        series = self.series
        valid = series.is_valid[:, self.shown].any(axis=1)
        starts = np.append(self.start, np.maximum.accumulate(series.end[valid]))
        ends = np.append(series.start[valid], self.end)
        is_gap = ends - starts >= np.median(series.nominal_seconds) / 2
        return list(zip(starts[is_gap].tolist(), ends[is_gap].tolist(), strict=True))


def read_review(selection: Selection, reference: Reference | None, problems: list[str]) -> Review:
    """A comparison that fails is named in `problems`."""
    is_aerosol = selection.archive.settings()["species"]["quantifier"] in ("aerosol", "ams")
    series = read_species(selection, _OF_AEROSOL if is_aerosol else None)
    hours = by_clock(series, 3600.0)
    start = selection.start if math.isfinite(selection.start) else float(series.start[0])
    end = selection.end if math.isfinite(selection.end) else float(series.end.max())
    comparison = None
    if reference:
        try:
            comparison = compare(series, reference)
        except UserError as error:
            problems.append(str(error))
    checks, interval_notes = _checks_and_notes(selection)
    return Review(
        selection=selection,
        start=start,
        end=end,
        series=series,
        is_aerosol=is_aerosol,
        shown=[k for k, name in enumerate(series.names) if name in MAIN_SPECIES] if is_aerosol else _clearest(series),
        hours=hours,
        hourly=means_of(series, hours, series.is_valid),
        checks=checks,
        interval_notes=interval_notes,
        alerts=_alerts(selection),
        comparison=comparison,
    )


def _clearest(series: Series) -> list[int]:
    """Those that stand highest above their errors, since their units may differ."""
    is_usable = series.is_valid & (series.sigma > 0)
    clearness = np.where(is_usable, series.value / np.where(is_usable, series.sigma, 1.0), 0.0).sum(axis=0)
    return sorted(np.argsort(-clearness, kind="stable")[:_MOST_SERIES].tolist())


def _checks_and_notes(selection: Selection) -> tuple[dict[str, CheckCount], Counter[str]]:
    checks: dict[str, CheckCount] = {}
    notes: Counter[str] = Counter()
    for file, block in selection.blocks("species/", [], ["note", "check_value", "check_failed"]):
        notes.update(part for note in block.get("note", ()) for part in note.decode().split("; ") if part)
        if "check_failed" not in block:
            continue
        described = zip(
            *(labels(file[f"species/{name}"]) for name in ("check", "check_meaning", "check_advice")), strict=True
        )
        for k, (name, meaning, advice) in enumerate(described):
            count = checks.setdefault(name, CheckCount(meaning, advice))
            failed = block["check_failed"][:, k] > 0
            count.judged += int((np.isfinite(block["check_value"][:, k]) | failed).sum())
            count.failed_times += block["time"][failed].tolist()
    return checks, notes


def _alerts(selection: Selection) -> list[RaisedAlert]:
    raised = []
    for path in selection.archive.files:
        with open_archive(path) as file:
            if "alerts" not in file or not len(file["alerts/changed"]):
                continue
            names = ("active", "changed", "name", "subject", "severity", "message")
            # A file that still grows may have one column longer than the next.
            for active, *row in zip(*(values_of(file[f"alerts/{name}"]).tolist() for name in names), strict=False):
                if active and selection.start <= row[0] < selection.end:
                    raised.append(RaisedAlert(*row))
    return sorted(raised)
