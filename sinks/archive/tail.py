"""The end of a daemon's archive: where it left off, and what it must not write again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.records import Flag, IntervalResult, Position

from .damage import DamagedFiles
from .growing_file import files_of
from .reader import open_archive, values_of

_MOST_ROWS = 50_000
_MOST_FILES = 100


class _Interval(NamedTuple):
    time: float
    category: str
    run: str
    seq: int
    flags: int


def last_rows(group: Any, names: tuple[str, ...]) -> Iterator[tuple[Any, ...]]:
    """The finished ones among a table's last rows. One of the names is `time`."""
    count = min(len(group[name]) for name in names)
    rows = slice(max(count - _MOST_ROWS, 0), count)
    columns = [values_of(group[name], rows) for name in names]
    finished = np.isfinite(columns[names.index("time")])
    return zip(*(column[finished].tolist() for column in columns), strict=True)


def _end_of_file(path: Path) -> tuple[list[Position], list[_Interval]]:
    with open_archive(path) as file:
        rows = [Position(*row) for row in last_rows(file, Position._fields)]
        return rows, [_Interval(*row) for row in last_rows(file["species"], _Interval._fields)]


def _last_analysed(saved: Position | None, intervals: list[_Interval]) -> tuple[str, int] | None:
    """The run and seq after which the analysis goes on: the saved ones, or else the end of the last whole interval."""
    if saved:
        return saved.run, saved.seq
    # The last interval may be one or more parts, written at a stop or in a silence.
    if intervals and intervals[-1].flags & Flag.PARTIAL_INTERVAL:
        last = intervals[-1]
        intervals = list(intervals)
        while intervals and (intervals[-1].time, intervals[-1].category) == (last.time, last.category):
            intervals.pop()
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
    def read(cls, directory: Path, instrument: str, saved: Position | None, damaged: DamagedFiles) -> "ArchiveTail":
        """`saved` is the last spectrum of the restored analysis. Without one, the open interval is made again."""
        rows: list[Position] = []
        intervals: list[_Interval] = []
        times: dict[tuple[str, int], float] = {}
        end = None
        newest_first = files_of(directory, instrument)[::-1][:_MOST_FILES]
        for its_rows, its_intervals in damaged.read_each(_end_of_file, newest_first):
            intervals[:0] = its_intervals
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
        news = self._unless_written(interval)
        written = self._intervals.pop((interval.time, interval.category), None)
        if written is not None:
            self._times.pop((written.run, written.seq), None)
        return news

    def news_of_part(self, part: IntervalResult, last_time: float) -> IntervalResult | None:
        """The same for a part of the open interval, whose last spectrum began at `last_time`. It is remembered."""
        if self._unless_written(part) is None:
            return None
        news = self.news_of(part)
        self._intervals[part.time, part.category] = _Interval(part.time, part.category, part.run, part.seq, part.flags)
        self._times[part.run, part.seq] = last_time
        return news

    def _unless_written(self, interval: IntervalResult) -> IntervalResult | None:
        written = self._intervals.get((interval.time, interval.category))
        if written is None:
            return interval
        was_part = bool(written.flags & Flag.PARTIAL_INTERVAL)
        # Particles come at random, so a part may turn out to have been the whole.
        proves_whole = was_part and written.seq == interval.seq and Flag.PARTIAL_INTERVAL not in interval.flags
        if written.run == interval.run and written.seq >= interval.seq and not proves_whole:
            return None
        holds_it = interval.first_time <= self._times.get((written.run, written.seq), -math.inf)
        return replace(interval, replaces_part=holds_it and was_part)
