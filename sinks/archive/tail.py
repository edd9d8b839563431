"""The end of a daemon's archive: where it left off, and what it must not write again."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag, IntervalResult, Position

from .growing_file import files_of
from .reader import open_archive, values_of

log = logging.getLogger(__name__)

_MOST_ROWS = 50_000
_MOST_FILES = 100


class _Interval(NamedTuple):
    time: float
    category: str
    run: str
    seq: int
    flags: int


def _last_rows(group: Any, names: tuple[str, ...]) -> Iterator[tuple[Any, ...]]:
    count = min(len(group[name]) for name in names)
    rows = slice(max(count - _MOST_ROWS, 0), count)
    columns = [values_of(group[name], rows) for name in names]
    finished = np.isfinite(columns[names.index("time")])
    return zip(*(column[finished].tolist() for column in columns), strict=True)


def _last_analysed(saved: Position | None, intervals: list[_Interval]) -> tuple[str, int] | None:
    """The run and seq after which the analysis goes on: the saved ones, or else the end of the last whole interval."""
    if saved:
        return saved.run, saved.seq
    # The last interval may be a part that was written at a stop.
    if intervals and intervals[-1].flags & Flag.PARTIAL_INTERVAL:
        intervals = intervals[:-1]
    if not intervals:
        return None
    return intervals[-1].run, intervals[-1].seq


@dataclass
class ArchiveTail:
    """The analysis goes on after `earlier`. The rows in `ahead` are archived, but it has yet to see them."""

    earlier: list[Position] = field(default_factory=list)
    ahead: set[Position] = field(default_factory=set)
    last: Position | None = None
    _intervals: dict[tuple[float, str], _Interval] = field(default_factory=dict)
    _times: dict[tuple[str, int], float] = field(default_factory=dict)  # of the last spectrum of each interval

    @classmethod
    def read(cls, directory: Path, instrument: str, saved: Position | None) -> "ArchiveTail":
        """`saved` is the last spectrum of the restored analysis. Without one, the open interval is made again."""
        rows: list[Position] = []
        intervals: list[_Interval] = []
        times: dict[tuple[str, int], float] = {}
        end = None
        for path in reversed(files_of(directory, instrument)[-_MOST_FILES:]):
            try:
                with open_archive(path) as file:
                    its_rows = [Position(*row) for row in _last_rows(file, Position._fields)]
                    intervals[:0] = [_Interval(*row) for row in _last_rows(file["species"], _Interval._fields)]
            except UserError as error:
                log.warning("%s", error)
                continue
            rows[:0] = its_rows
            end = _last_analysed(saved, intervals)
            times = {(row.run, row.seq): row.time for row in rows}
            has_last_interval = bool(intervals) and (intervals[-1].run, intervals[-1].seq) in times
            if len(rows) >= _MOST_ROWS or (end in times and has_last_interval):
                break
        split = max((k + 1 for k, row in enumerate(rows) if (row.run, row.seq) == end), default=0)
        earlier = rows[:split]
        if saved:
            earlier.append(saved)
        return cls(
            earlier,
            set(rows[split:]),
            rows[-1] if rows else saved,
            {(one.time, one.category): one for one in intervals},
            {(one.run, one.seq): times[one.run, one.seq] for one in intervals if (one.run, one.seq) in times},
        )

    def news_of(self, interval: IntervalResult) -> IntervalResult | None:
        """The interval as it should be written: marked if it replaces a part, and None if the archive has it."""
        written = self._intervals.pop((interval.time, interval.category), None)
        if written is None:
            return interval
        if written.run == interval.run and written.seq >= interval.seq:
            return None
        holds_it = interval.first_time <= self._times.get((written.run, written.seq), -math.inf)
        return replace(interval, replaces_part=holds_it and bool(written.flags & Flag.PARTIAL_INTERVAL))
