"""All that the window knows, within fixed bounds. It has nothing of Qt."""

from typing import Any

import numpy as np

from tofstream.analysis.vocabulary.records import NO_GUESTS, Check, Flag, GuestRates, Verdict
from tofstream.sinks.common.findings import Finding
from tofstream.sinks.feed.history import DRIFT_COLUMNS, most_intervals
from tofstream.sinks.feed.wire import Tree

_MOST_RATES = 2_000_000
_MOST_ROWS = 6000
_MOST_DRIFT_POINTS = 4000
_CLOCK_SET_BACK_SECONDS = 60.0
PARTS = ("about", "intervals", "rows", "row", "drift", "spectra", "fit", "model", "extras")


def _chosen(table: Tree, rows: Any) -> Tree:
    return {name: column[rows] for name, column in table.items()}


class _Appender:
    """Joins tables without copying all the old rows each time. It never writes where an earlier result looks."""

    def __init__(self) -> None:
        self._room: Tree = {}
        self._stop = 0
        self._last: Tree = {}

    def joined(self, old: Tree, new: Tree, most: int) -> Tree:
        """The last `most` rows of the two."""
        if not old:
            return new
        count = new["time"].size
        kept = old["time"].size
        if old is not self._last or self._stop + count > self._room["time"].size:
            size = kept + count + most // 4
            self._room = {name: np.empty((size, *column.shape[1:]), column.dtype) for name, column in old.items()}
            for name, column in old.items():
                self._room[name][:kept] = column
            self._stop = kept
        for name, column in new.items():
            self._room[name][self._stop : self._stop + count] = column
        self._stop += count
        self._last = _chosen(self._room, slice(self._stop - min(kept + count, most), self._stop))
        return self._last


class Scene:
    """Each part is empty until it is known, and is replaced rather than changed. `take` says which were."""

    def __init__(self) -> None:
        self.session = ""
        self.seen: dict[str, float] = {}
        self.status: Tree = {}
        self.about: Tree = {}
        self._rows = _Appender()
        self._intervals = _Appender()
        self._drift = _Appender()
        self._forget()

    def _forget(self) -> None:
        self.intervals: Tree = {}
        self.rows: Tree = {}
        self.row: Tree = {}
        self.drift: Tree = {}
        self.spectra: dict[str, Tree] = {}
        self.fit: Tree = {}
        self.model: Tree = {}
        self.extras: Tree = {}

    @property
    def is_archive(self) -> bool:
        return self.status.get("state") == "archive"

    @property
    def has_particles(self) -> bool:
        return "particles" in self.about.get("units", ())

    @property
    def rate_unit(self) -> str:
        return "signal" if self.has_particles else str(self.about["rate_unit"])

    @property
    def has_species(self) -> bool:
        tables = self.intervals.get("value", ()), self.rows.get("ppb", ())[-10:]
        return any(np.isfinite(row).any() for table in tables for row in table[::-1])

    @property
    def guests(self) -> GuestRates:
        """Those of the latest model. An older daemon tells of none."""
        return GuestRates(**self.model["guests"]) if "guests" in self.model else NO_GUESTS

    @property
    def findings(self) -> list[Finding]:
        """Those of the last interval's self-checks."""
        return [Finding(Check(**one["check"]), Verdict(**one["verdict"])) for one in self.extras.get("findings", ())]

    def ppb_of_spectra(self, species: list[str]) -> Any:
        """As (spectrum, species). Empty unless the instrument is a PTR-MS."""
        if "ppb" not in self.rows:
            return np.empty((0, len(species)))
        places = {ion: place for place, ion in enumerate(self.about["ions"])}
        return self.rows["ppb"][:, [places[name] for name in species]]

    def take(self, answer: Tree) -> set[str]:
        """Adds a daemon's answer, or what an archive holds. Returns the names of the parts that changed."""
        self.session = answer["session"]
        self.seen = answer.get("seen", {})
        self.status = answer["status"]
        changed = {part for part in PARTS if answer.get(part)}
        if self.fit:
            changed.add("fit")
        if "about" in answer:
            self._forget()
            self.about = answer["about"]
            history = answer["history"]
            changed = set(PARTS)
            self._add_intervals(history.get("intervals"))
            self.drift = history.get("drift", {})
            self.extras = history.get("extras", {})
        self._add_intervals(answer.get("intervals"))
        rows = answer.get("rows")
        if rows:
            self.rows = self._rows.joined(self.rows, rows, min(_MOST_ROWS, _MOST_RATES // len(self.about["ions"])))
            changed |= self._forget_future(rows["time"][-1] + _CLOCK_SET_BACK_SECONDS)
            self._add_drift({name: rows[name] for name in DRIFT_COLUMNS})
            changed.add("drift")
        self.spectra = self.spectra | answer["spectra"]
        self.fit = answer.get("fit", {})
        for part in ("row", "model", "extras"):
            setattr(self, part, answer.get(part) or getattr(self, part))
        return changed

    def _forget_future(self, time: float) -> set[str]:
        """After a clock was set back, what it wrote before would pass for the latest."""
        if self.is_archive:
            return set()
        changed = set()
        for part in ("intervals", "rows", "drift"):
            table = getattr(self, part)
            if not table:
                continue
            is_past = table["time"] < time
            if not is_past.all():
                setattr(self, part, _chosen(table, is_past) if is_past.any() else {})
                changed.add(part)
        return changed

    def _add_intervals(self, new: Tree | None) -> None:
        """Of two with one start, the later counts: it is the same again, or the whole after a part."""
        if not new:
            return
        table = self._intervals.joined(self.intervals, new, most_intervals(self.about))
        times = table["time"]
        if (np.diff(times) <= 0).any():
            _, from_the_end = np.unique(times[::-1], return_index=True)
            table = _chosen(table, times.size - 1 - from_the_end)
        self.intervals = table

    def _add_drift(self, new: Tree) -> None:
        """The points are thinned as they age, so that they reach as far back as the intervals."""
        if self.drift:
            new = _chosen(new, new["time"] > self.drift["time"][-1])
        drift = self._drift.joined(self.drift, new, 10 * _MOST_DRIFT_POINTS)
        times = drift["time"]
        if times.size > _MOST_DRIFT_POINTS:
            start = max(times.min(), self.intervals["time"][0] if self.intervals else times.min())
            step = max(times.max() - start, 1e-6) / (_MOST_DRIFT_POINTS / 2)
            steps, first = np.unique((times - start) // step, return_index=True)
            drift = _chosen(drift, np.sort(first[steps >= 0]))
        self.drift = drift

    def drift_ppm(self) -> Any:
        """How far the middle calibrant has moved from its usual place. NaN where the calibrants were not seen."""
        p1, p2, p3 = self.drift["calibration"].T
        flight = p1 * float(np.median(self.about["calibrant_mz"])) ** p3
        position = np.where(self.drift["flags"] & (Flag.NO_CALIBRATION | Flag.CALIBRATION_HELD), np.nan, flight + p2)
        usual = np.nanmedian(position) if np.isfinite(position).any() else 0.0
        return 1e6 * (position - usual) / (p3 * flight)
