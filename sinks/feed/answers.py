"""What the daemon tells a window. Until one asks, it only holds on to its latest results."""

import logging
import uuid
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from tofstream.analysis.model.latest import LatestSpectrum
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import IntervalResult, Layout, ModelReport, Result, SpectrumResult, State
from tofstream.sinks.archive.damage import DamagedFiles
from tofstream.sinks.archive.growing_file import files_of
from tofstream.sinks.archive.layout import MODEL_COLUMNS, Column, interval_columns, spectrum_columns
from tofstream.sinks.archive.logbook import Note
from tofstream.sinks.common.findings import findings_of
from tofstream.sinks.common.status import Status

from .history import AXES, EXTRAS, INTERVAL_COLUMNS, LAST_ROW_COLUMNS, ROW_COLUMNS, latest_notes, read_history
from .wire import Question, Tree

log = logging.getLogger(__name__)

_ROWS_KEPT = 300
_INTERVALS_KEPT = 120
_FILES_OF_HISTORY = 30


def _table(results: Sequence[Any], columns: Sequence[Column], names: Sequence[str]) -> Tree:
    """Named as in the archive."""
    return {
        one.name: np.array([one.value_of(result) for result in results], one.dtype)
        for one in columns
        if one.name in names
    }


class Answers:
    """Keeps the latest results, and tells each window those that it lacks."""

    def __init__(
        self,
        about: Mapping[str, str],
        layout: Layout,
        directory: Path,
        status: Callable[[], Status],
        latest_spectra: Callable[[], Mapping[str, LatestSpectrum]],
        damaged: DamagedFiles | None = None,
        notes: Callable[[], tuple[Note, ...]] = tuple,
    ) -> None:
        self._damaged = damaged or DamagedFiles()
        self._notes = notes
        self._known_notes: tuple[Note, ...] = ()
        self._notes_version = 0
        self._layout = layout
        self._directory = directory
        self._status = status
        self._latest_spectra = latest_spectra
        names = ("ions", "ion_mz", "ion_names", "calibrants", "calibrant_mz", "species", "rate_unit")
        self._about = {**about, "units": layout.species_units, **{name: getattr(layout, name) for name in names}}
        self._about |= {axis.name: axis.values for axis in layout.axes if axis.name in AXES}
        self._session = uuid.uuid4().hex
        self._numbers = count(1)
        self._rows: deque[tuple[int, SpectrumResult]] = deque(maxlen=_ROWS_KEPT)
        self._intervals: deque[tuple[int, IntervalResult]] = deque(maxlen=_INTERVALS_KEPT)
        self._model: ModelReport | None = None
        self._last_sample: SpectrumResult | None = None

    def offer(self, result: Result) -> None:
        """Called on the analysis thread; it only keeps a reference."""
        if isinstance(result, SpectrumResult):
            if result.state == State.SAMPLE:
                self._last_sample = result
            self._rows.append((next(self._numbers), result))
        elif isinstance(result, IntervalResult):
            self._intervals.append((next(self._numbers), result))
        elif isinstance(result, ModelReport):
            self._model = result

    def answer(self, question: Question) -> Tree:
        """The status, and all that is new to the window that asks."""
        intervals = self._intervals.copy()
        # A window that has missed more than is kept here starts afresh too.
        has_missed_some = len(intervals) == _INTERVALS_KEPT and question.seen.get("intervals", 0) < intervals[0][0]
        is_known = question.session == self._session and not has_missed_some
        seen = dict(question.seen) if is_known else {}
        status = self._status()
        tree: Tree = {"session": self._session, "seen": seen, "status": status.summary(), "spectra": {}}
        if not is_known:
            tree |= {"about": self._about, "history": self.history()}
        new = [one for number, one in intervals if number > seen.get("intervals", 0)]
        if new:
            seen["intervals"] = intervals[-1][0]
            tree["intervals"] = _table(new, interval_columns(self._layout), INTERVAL_COLUMNS)
            tree["extras"] = {name: new[-1].extras[name] for name in EXTRAS if name in new[-1].extras}
            tree["extras"]["time"] = new[-1].time
            tree["extras"]["findings"] = [asdict(finding) for finding in findings_of(self._layout, new[-1])]
        model = self._model
        if model is not None and model.version != seen.get("model"):
            seen["model"] = model.version
            tree["model"] = {
                one.name: np.asarray(one.value_of(model)) for one in MODEL_COLUMNS if not one.name.startswith("fit_")
            }
            tree["model"]["guests"] = vars(model.guests)
        self._add_notes(tree, seen)
        self._add_rows(tree, seen)
        self._add_spectra(tree, seen, question)
        return tree

    def history(self) -> Tree:
        """What the latest files hold. Any thread may ask, and waits for the disk."""
        try:
            newest_first = files_of(self._directory, self._about["instrument"])[::-1]
            return read_history(newest_first[:_FILES_OF_HISTORY], self._about, self._damaged)
        except (UserError, OSError) as error:
            log.warning("the archive's history cannot be shown: %s", error)
            return {}

    def _add_notes(self, tree: Tree, seen: dict[str, float]) -> None:
        notes = self._notes()
        if notes is not self._known_notes:
            self._known_notes = notes
            self._notes_version += 1
        if seen.get("notes") != self._notes_version:
            seen["notes"] = self._notes_version
            tree["notes"] = latest_notes(notes)

    def _add_rows(self, tree: Tree, seen: dict[str, float]) -> None:
        rows = self._rows.copy()
        new = [one for number, one in rows if number > seen.get("rows", 0)]
        if new:
            seen["rows"] = rows[-1][0]
            columns = spectrum_columns(self._layout)
            tree["rows"] = _table(new, columns, ROW_COLUMNS)
            shown = self._last_sample or new[-1]
            tree["row"] = {one.name: one.value_of(shown) for one in columns if one.name in LAST_ROW_COLUMNS}

    def _add_spectra(self, tree: Tree, seen: dict[str, float], question: Question) -> None:
        latest_spectra = dict(self._latest_spectra())
        for kind, latest in latest_spectra.items():
            if latest.time != seen.get(kind):
                seen[kind] = latest.time
                tree["spectra"][kind] = {name: getattr(latest, name) for name in LatestSpectrum._fields[:4]}
        if question.ion is None or not latest_spectra:
            return
        newest = max(latest_spectra.values(), key=lambda one: one.time)
        shown = latest_spectra.get(question.fit_of, newest)
        fitted = shown.rolling if question.fit_of == "rolling" else shown.own
        if not fitted:
            return
        picture = fitted.picture(question.ion, len(self._layout.ions))
        if picture:
            parts = {"ions": list(picture.components), "components": np.array(list(picture.components.values()))}
            guests = {"guests": list(picture.guests.items())}
            tree["fit"] = vars(picture) | parts | guests | {"time": shown.time, "seconds": fitted.seconds}
