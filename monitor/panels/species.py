"""Species over time."""

from typing import Any

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QComboBox, QListWidget, QListWidgetItem, QMenu, QPushButton, QWidgetAction

from tofstream.analysis.vocabulary.records import Flag, IonFlag, State
from tofstream.monitor.drawing.plot import Legend, Plot, steps, with_gaps
from tofstream.monitor.drawing.theme import faint, species_colour
from tofstream.monitor.drawing.words import flag_words, moment, with_error
from tofstream.sinks.feed.wire import Tree

from .panel import Panel, Table
from .scene import Scene

_SPANS = {"10 min": 600, "1 hour": 3600, "6 hours": 6 * 3600, "1 day": 86400, "1 week": 7 * 86400, "All": np.inf}
_AEROSOL = ("Org", "SO4", "NO3", "NH4", "Chl")
SHOWN_AT_FIRST = 5
MOST_SERIES = 10
_USUAL_STYLE = dict.fromkeys(("ppb", "ppt", "ncps", "molecules/cm³", "ions/s"), "Log") | {"particles": "Stacked"}
_FLAGGED = "#a08a30"


def _last_spectrum_words(scene: Scene, names: list[str]) -> str:
    row = scene.row
    readings = []
    for name in names:
        ion = list(scene.about["ions"]).index(name)
        doubt = " ✕" if row["ppb_value_flags"][ion] else ""
        readings.append(with_error(row["ppb"][ion], row["ppb_sigma"][ion]) + doubt)
    words = f"thin: single spectra, the last {', '.join(readings)}"
    return f"{words} ({flag_words(Flag(int(row['ppb_flags'])))})" if row["ppb_flags"] else words


class SpeciesPanel(Panel):
    """The chosen species of each interval, as lines or stacked, with their errors and flags."""

    needs = frozenset({"about", "intervals"})

    def __init__(self) -> None:
        self.span = QComboBox()
        self.style_choice = QComboBox()
        self.picker = QListWidget()
        self.limits = QCheckBox("Detection limits")
        choose = QPushButton("Species")
        super().__init__("Species", self.limits, choose, self.style_choice, self.span)
        self.limits.setChecked(True)
        self.span.addItems(list(_SPANS))
        self.span.setCurrentText("1 day")
        self.style_choice.addItems(["Auto", "Lines", "Log", "Stacked"])
        menu = QMenu(choose)
        holder = QWidgetAction(menu)
        holder.setDefaultWidget(self.picker)
        menu.addAction(holder)
        choose.setMenu(menu)
        self.plot = Plot("Time (UTC)", is_time=True)
        self.legend = Legend()
        self.column.addWidget(self.legend)
        self.column.addWidget(self.plot, 1)
        self.chosen: list[str] = []  # by the operator
        self.drawn_range = (0.0, 0.0)
        self._shown: list[int] = []
        self._about: object = None
        self._units: dict[str, str] = {}
        self.picker.itemChanged.connect(self._pick)
        for signal in (self.span.currentIndexChanged, self.style_choice.currentIndexChanged, self.limits.toggled):
            signal.connect(self._follow_again)

    def _follow_again(self) -> None:
        self.plot.is_zoomed = False
        self.changed.emit()

    def _pick(self, item: QListWidgetItem) -> None:
        """One axis has one unit, so a species in another replaces the rest."""
        name = item.data(Qt.ItemDataRole.UserRole)
        names = list(self._units)
        shown = [names[k] for k in self._shown if names[k] != name]
        if item.checkState() == Qt.CheckState.Checked:
            shown = [*(other for other in shown if self._units[other] == self._units[name]), name]
        self.chosen = shown[-MOST_SERIES:]
        self._follow_again()

    def _choose(self, scene: Scene) -> None:
        names = list(scene.about["species"])
        self.picker.blockSignals(True)
        if scene.about is not self._about:
            self._about = scene.about
            self._units = dict(zip(names, scene.about["units"], strict=True))
            self._shown = []
            self.picker.clear()
            for name, unit in self._units.items():
                item = QListWidgetItem(name if unit == "1" else f"{name} ({unit})", self.picker)
                item.setData(Qt.ItemDataRole.UserRole, name)
                item.setCheckState(Qt.CheckState.Unchecked)
        earlier = self._shown
        wanted = [name for name in self.chosen if name in names]
        if not wanted:
            wanted = [name for name in _AEROSOL if name in names]
        self._shown = [names.index(name) for name in wanted] or earlier
        values = scene.intervals["value"][-100:] if scene.intervals else scene.ppb_of_spectra(names)[-100:]
        if not self._shown and values.size:
            size = np.nan_to_num(values).sum(axis=0)
            # One axis has one unit.
            size[np.array(scene.about["units"]) != scene.about["units"][size.argmax()]] = 0.0
            self._shown = sorted(k for k in np.argsort(-size)[:SHOWN_AT_FIRST].tolist() if size[k] > 0)
        for k in {*earlier, *self._shown}:
            self.picker.item(k).setCheckState(Qt.CheckState.Checked if k in self._shown else Qt.CheckState.Unchecked)
        self.picker.blockSignals(False)

    def time_range(self, scene: Scene) -> tuple[float, float]:
        """The start and end of the time axis, in Unix seconds."""
        tables = [table for table in (scene.intervals, scene.rows) if table]
        end = max((float(table["time"][-1] + table["duration"][-1]) for table in tables), default=0.0)
        start = min((float(table["time"][0]) for table in tables), default=0.0)
        # In steps, so that the plots need not move with every spectrum.
        span_seconds = _SPANS[self.span.currentText()]
        shown_seconds = max(min(end - start, span_seconds), 1.0)
        step = 2.0 ** np.ceil(np.log2(shown_seconds / 100))
        end = (end // step + 1) * step
        return max(start, end - step - span_seconds), end

    def draw(self, scene: Scene) -> None:
        self._choose(scene)
        plot = self.plot
        table = scene.intervals
        x_range = self.time_range(scene)
        self.drawn_range = x_range
        unit = scene.about["units"][self._shown[0]] if self._shown else ""
        style = self.style_choice.currentText()
        if style == "Auto":
            style = _USUAL_STYLE.get(unit, "Lines")
        plot.set_log(style == "Log")
        has_spectra = "ppb" in scene.rows and style != "Stacked"
        # Spectra come far more often than intervals, so only a panel that shows them is drawn again for them.
        self.needs = SpeciesPanel.needs | ({"rows"} if has_spectra else set())
        if not (table or has_spectra) or not self._shown:
            self.legend.clear()
            plot.frame(x_range, [])
            plot.notice("The chosen species have no value")
            return
        names = [scene.about["species"][k] for k in self._shown]
        colours = [species_colour(name, place) for place, name in enumerate(names)]
        plot.begin()
        plot.label_axis("left", "" if unit == "1" else unit)
        plot.describe = lambda time: self._describe(scene, time)
        plot.zero_line()
        of_spectra = self._draw_spectra(scene, names, colours, x_range[0]) if has_spectra else []
        if table:
            entries = self._draw_intervals(table, names, colours, x_range, of_spectra, style == "Stacked")
        else:
            plot.frame(x_range, of_spectra)
            entries = [(colour, "■", name) for name, colour in zip(names, colours, strict=True)]
        if has_spectra:
            entries.append((plot.theme.pale_ink, "", _last_spectrum_words(scene, names)))
        self.legend.show_entries(entries)

    def _draw_spectra(self, scene: Scene, names: list[str], colours: list[str], start: float) -> list[Any]:
        """Returns what the axis must reach."""
        rows = scene.rows
        values = np.where((rows["state"] == State.SAMPLE)[:, None], scene.ppb_of_spectra(names), np.nan)
        for ppb, colour in zip(values.T, colours, strict=True):
            self.plot.line(*with_gaps(rows["time"] + rows["duration"] / 2, ppb), faint(colour, 0.45))
        return [values[rows["time"] > start - 1].T]

    def _draw_intervals(
        self,
        table: Tree,
        names: list[str],
        colours: list[str],
        x_range: tuple[float, float],
        also_reached: list[Any],
        is_stacked: bool,
    ) -> list[tuple[str, str, str]]:
        """Frames the plot too. Returns the legend's entries."""
        starts = table["time"]
        ends = starts + table["duration"]
        extent = self._draw_stack(table, colours) if is_stacked else self._draw_lines(table, colours)
        in_view = ends > x_range[0]
        is_flagged = table["flags"] > 0
        self.plot.frame(x_range, [*(part[:, in_view] for part in extent), *also_reached])
        self.plot.shade(starts[is_flagged], ends[is_flagged], faint(_FLAGGED, 0.15))

        entries = [
            (colour, "■", f"{name} {with_error(table['value'][-1, k], table['sigma'][-1, k])}")
            for k, name, colour in zip(self._shown, names, colours, strict=True)
        ]
        entries += self._keys_to_marks(table, is_stacked)
        flags_in_view = table["flags"][in_view & is_flagged]
        if flags_in_view.size:
            entries.append((_FLAGGED, "▒", f"flagged: {flag_words(Flag(int(flags_in_view[-1])))}"))
        return entries

    def _draw_stack(self, table: Tree, colours: list[str]) -> list[Any]:
        """Returns what the axis must reach, as arrays of (series, intervals)."""
        starts = table["time"]
        ends = starts + table["duration"]
        values = table["value"][:, self._shown].T
        sigmas = table["sigma"][:, self._shown].T
        tops = np.cumsum(np.fmax(values, 0), axis=0)
        for top, value, colour in zip(tops, values, colours, strict=True):
            self.plot.bars(starts, ends, top - np.maximum(value, 0), top, colour)
        sigma = np.where(np.isfinite(values).any(axis=0), np.sqrt(np.nansum(sigmas**2, axis=0)), np.nan)
        self.plot.bars(starts, ends, tops[-1] - sigma, tops[-1] + sigma, faint(self.plot.theme.ink, 0.25))
        return [tops[-1:] + sigma]

    def _draw_lines(self, table: Tree, colours: list[str]) -> list[Any]:
        """Returns what the axis must reach, as arrays of (series, intervals)."""
        starts = table["time"]
        lengths = table["duration"]
        middles = starts + lengths / 2
        values = table["value"][:, self._shown].T
        sigmas = table["sigma"][:, self._shown].T
        for k, value, sigma, colour in zip(self._shown, values, sigmas, colours, strict=True):
            self.plot.bars(starts, starts + lengths, value - sigma, value + sigma, faint(colour, 0.25))
            self.plot.line(*steps(starts, lengths, value), colour, 2)
            if self.limits.isChecked():
                self._draw_limit(starts, lengths, table["detection_limit"][:, k], colour)
            in_doubt = table["value_flags"][:, k] > 0
            self.plot.dots(middles[in_doubt][-300:], value[in_doubt][-300:], colour, 7, are_crosses=True)
        return [values, values + np.minimum(np.nan_to_num(sigmas), np.abs(values))]

    def _keys_to_marks(self, table: Tree, is_stacked: bool) -> list[tuple[str, str, str]]:
        pale = self.plot.theme.pale_ink
        entries = [(pale, "▒", "±1 s.d.")]
        if is_stacked:
            return entries
        if self.limits.isChecked() and np.isfinite(table["detection_limit"][:, self._shown]).any():
            entries.append((pale, "┄", "detection limit"))
        has_value = np.isfinite(table["value"][:, self._shown])
        if (table["value_flags"][:, self._shown][has_value] > 0).any():
            entries.append((pale, "✕", "fit in doubt"))
        return entries

    def _draw_limit(self, starts: Any, lengths: Any, limit: Any, colour: str) -> None:
        # A dotted line is slow to draw, and the limit changes little.
        x, y = steps(starts, lengths, limit)
        is_gap = np.isnan(y)
        kept = is_gap | np.roll(is_gap, 1) | np.roll(is_gap, -1) | (np.arange(x.size)[::-1] % (x.size // 200 + 1) == 0)
        self.plot.line(x[kept], y[kept], colour, 1, Qt.PenStyle.DotLine)

    def _describe(self, scene: Scene, time: float) -> str:
        table = scene.intervals
        if not table:
            return ""
        row = np.searchsorted(table["time"], time) - 1
        if row < 0 or time > table["time"][row] + table["duration"][row]:
            return ""
        value, sigma, doubts = (table[name][row] for name in ("value", "sigma", "value_flags"))
        readings = (
            f"{scene.about['species'][k]} {with_error(value[k], sigma[k])} {flag_words(IonFlag(int(doubts[k])))}"
            for k in self._shown
        )
        return "   ".join([*readings, flag_words(Flag(int(table["flags"][row])))])

    def table(self, scene: Scene) -> Table:
        intervals = scene.intervals
        if not intervals:
            return {}
        columns = {
            "time_utc": list(map(moment, intervals["time"])),
            "duration": intervals["duration"],
            "flags": intervals["flags"],
        }
        for k in self._shown:
            name = scene.about["species"][k]
            columns[f"{name} ({scene.about['units'][k]})"] = intervals["value"][:, k]
            for kind, source in (("sigma", "sigma"), ("detection_limit", "detection_limit"), ("flags", "value_flags")):
                columns[f"{name}_{kind}"] = intervals[source][:, k]
        return columns
