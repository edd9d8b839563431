"""Species over time."""

from typing import Any

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QComboBox, QListWidget, QListWidgetItem, QMenu, QPushButton, QWidgetAction

from tofstream.analysis.vocabulary.records import Flag, IonFlag
from tofstream.monitor.drawing.plot import Legend, Plot, steps
from tofstream.monitor.drawing.theme import colour_of, faint
from tofstream.monitor.drawing.words import flag_words, moment, with_error

from .panel import Panel, Table
from .scene import Scene

_SPANS = {"10 min": 600, "1 hour": 3600, "6 hours": 6 * 3600, "1 day": 86400, "1 week": 7 * 86400, "All": np.inf}
_AEROSOL = ("Org", "SO4", "NO3", "NH4", "Chl")
SHOWN_AT_FIRST = 5
MOST_SERIES = 10
_USUAL_STYLE = {"ppb": "Log", "ions/s": "Log", "particles": "Stacked"}
_FLAGGED = "#a08a30"


class SpeciesPanel(Panel):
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
        wanted = [name for name in self.chosen if name in names] or [name for name in _AEROSOL if name in names]
        self._shown = [names.index(name) for name in wanted] or earlier
        if not self._shown and scene.intervals:
            size = np.nan_to_num(scene.intervals["value"][-100:]).sum(axis=0)
            self._shown = sorted(k for k in np.argsort(-size)[:SHOWN_AT_FIRST].tolist() if size[k] > 0)
        for k in {*earlier, *self._shown}:
            self.picker.item(k).setCheckState(Qt.CheckState.Checked if k in self._shown else Qt.CheckState.Unchecked)
        self.picker.blockSignals(False)

    def time_range(self, scene: Scene) -> tuple[float, float]:
        tables = [table for table in (scene.intervals, scene.rows) if table]
        end = max((float(table["time"][-1] + table["duration"][-1]) for table in tables), default=0.0)
        start = min((float(table["time"][0]) for table in tables), default=0.0)
        # In steps, so that the plots need not move with every spectrum.
        step = 2.0 ** np.ceil(np.log2(max(min(end - start, _SPANS[self.span.currentText()]), 1.0) / 100))
        end = (end // step + 1) * step
        return max(start, end - step - _SPANS[self.span.currentText()]), end

    def draw(self, scene: Scene) -> None:
        self._choose(scene)
        plot = self.plot
        table = scene.intervals
        x_range = self.time_range(scene)
        self.drawn_range = x_range
        style = self.style_choice.currentText()
        if style == "Auto":
            style = _USUAL_STYLE.get(scene.about["units"][self._shown[0]] if self._shown else "", "Lines")
        plot.set_log(style == "Log")
        if not table or not self._shown:
            self.legend.clear()
            plot.frame(x_range, [])
            plot.notice("The chosen species have no value")
            return
        starts = table["time"]
        lengths = table["duration"]
        unit = scene.about["units"][self._shown[0]]
        values, sigmas, limits = (table[name][:, self._shown].T for name in ("value", "sigma", "detection_limit"))
        names = [scene.about["species"][k] for k in self._shown]
        colours = [colour_of(name, place) for place, name in enumerate(names)]
        plot.begin()
        plot.label_axis("left", "" if unit == "1" else unit)
        plot.describe = lambda time: self._describe(scene, time)
        plot.zero_line()
        is_stacked = style == "Stacked"
        doubts = table["value_flags"][:, self._shown].T
        if is_stacked:
            tops = np.cumsum(np.fmax(values, 0), axis=0)
            for top, value, colour in zip(tops, values, colours, strict=True):
                plot.bars(starts, starts + lengths, top - np.maximum(value, 0), top, colour)
            sigma = np.where(np.isfinite(values).any(axis=0), np.sqrt(np.nansum(sigmas**2, axis=0)), np.nan)
            plot.bars(starts, starts + lengths, tops[-1] - sigma, tops[-1] + sigma, faint(plot.theme.ink, 0.25))
            extent = [tops[-1:] + sigma]
        else:
            for value, sigma, limit, doubt, colour in zip(values, sigmas, limits, doubts, colours, strict=True):
                plot.bars(starts, starts + lengths, value - sigma, value + sigma, faint(colour, 0.25))
                plot.line(*steps(starts, lengths, value), colour, 2)
                if self.limits.isChecked():
                    self._draw_limit(starts, lengths, limit, colour)
                plot.dots(
                    (starts + lengths / 2)[doubt > 0][-300:], value[doubt > 0][-300:], colour, 7, are_crosses=True
                )
            extent = [values, values + np.minimum(np.nan_to_num(sigmas), np.abs(values))]
        in_view = starts + lengths > x_range[0]
        plot.frame(x_range, [part[:, in_view] for part in extent])
        plot.shade(starts[table["flags"] > 0], (starts + lengths)[table["flags"] > 0], faint(_FLAGGED, 0.15))

        entries = [
            (colour, "■", f"{name} {with_error(value[-1], sigma[-1])}")
            for name, colour, value, sigma in zip(names, colours, values, sigmas, strict=True)
        ]
        pale = plot.theme.pale_ink
        entries += [(pale, "▒", "±1 s.d.")] + [(pale, "┄", "detection limit")] * (
            self.limits.isChecked() and not is_stacked and bool(np.isfinite(limits).any())
        )
        entries += [(pale, "✕", "fit in doubt")] * (not is_stacked and bool((doubts[np.isfinite(values)] > 0).any()))
        if (flagged := table["flags"][in_view & (table["flags"] > 0)]).size:
            entries.append((_FLAGGED, "▒", f"flagged: {flag_words(Flag(int(flagged[-1])))}"))
        self.legend.show_entries(entries)

    def _draw_limit(self, starts: Any, lengths: Any, limit: Any, colour: str) -> None:
        # A dotted line is slow to draw, and the limit changes little.
        x, y = steps(starts, lengths, limit)
        is_gap = np.isnan(y)
        kept = is_gap | np.roll(is_gap, 1) | np.roll(is_gap, -1) | (np.arange(x.size)[::-1] % (x.size // 200 + 1) == 0)
        self.plot.line(x[kept], y[kept], colour, 1, Qt.PenStyle.DotLine)

    def _describe(self, scene: Scene, time: float) -> str:
        table = scene.intervals
        if (
            not table
            or (row := np.searchsorted(table["time"], time) - 1) < 0
            or time > table["time"][row] + table["duration"][row]
        ):
            return ""
        value, sigma, doubts = (table[name][row] for name in ("value", "sigma", "value_flags"))
        readings = (
            f"{scene.about['species'][k]} {with_error(value[k], sigma[k])} {flag_words(IonFlag(int(doubts[k])))}"
            for k in self._shown
        )
        return "   ".join([*readings, flag_words(Flag(int(table["flags"][row])))])

    def table(self, scene: Scene) -> Table:
        if not (intervals := scene.intervals):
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
