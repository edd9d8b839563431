"""The calibration and the peak model."""

from typing import Any

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QGridLayout, QHeaderView, QTableWidget, QTableWidgetItem, QWidget

from tofstream.analysis.vocabulary.records import AXIS_MZ, SHAPE_OFFSETS_FWHM, CalibrantState, resolving_power_at
from tofstream.monitor.drawing.plot import Legend, Plot, with_gaps
from tofstream.monitor.drawing.theme import faint, series_colour
from tofstream.monitor.drawing.words import number
from tofstream.sinks.feed.wire import Tree

from .panel import Panel, Table, plain_label
from .scene import Scene

_HEADINGS = ("Calibrant", "m/z", "State", "Residual (ppm)", "Resolving power")
_FORMATS = ("{}", "{:.4f}", "{}", "{:+.1f}", "{:.0f}")
_GRID_COLUMNS = 6


class CalibrationPanel(Panel):
    """The drift, the calibrants, the axis curve, the resolving power and the peak shape."""

    needs = frozenset({"about", "drift", "model"})

    def __init__(self) -> None:
        super().__init__("Calibration and peak model")
        self.drift = Plot("Time (UTC)", "ppm", is_time=True)
        self.calibrants = QTableWidget(0, len(_HEADINGS))
        self.axis = Plot("m/z", "ppm")
        self.width_plot = Plot("m/z", "m/Δm")
        self.shape = Plot("Widths at half height from the apex", "relative height")
        self.calibrants.setHorizontalHeaderLabels(_HEADINGS)
        self.calibrants.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.calibrants.horizontalHeader().setStretchLastSection(True)
        self.calibrants.verticalHeader().hide()
        self.calibrants.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 6)
        self.calibrants.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.axis_legend = Legend()
        self._width_legend = Legend()
        self._shape_legend = Legend()
        grid = QGridLayout()
        upper: list[tuple[QWidget, QWidget]] = [
            (self.axis_legend, self.axis),
            (plain_label("Found minus true m/z"), self.calibrants),
        ]
        lower: list[tuple[QWidget, QWidget]] = [
            (plain_label("Drift of m/z at the middle calibrant", shrinks=True), self.drift),
            (self._width_legend, self.width_plot),
            (self._shape_legend, self.shape),
        ]
        for row, parts in ((0, upper), (2, lower)):
            span = _GRID_COLUMNS // len(parts)
            for place, (heading, content) in enumerate(parts):
                grid.addWidget(heading, row, place * span, 1, span)
                grid.addWidget(content, row + 1, place * span, 1, span)
            grid.setRowStretch(row + 1, 1)
        for column in range(_GRID_COLUMNS):
            grid.setColumnStretch(column, 1)
        self.column.addLayout(grid, 1)

    def draw(self, scene: Scene) -> None:
        self._draw_drift(scene)
        self._list_calibrants(scene)
        if scene.model:
            self._draw_axis(scene)
            self._draw_width(scene)
            self._draw_shape(scene)
        else:
            for plot in (self.axis, self.width_plot, self.shape):
                plot.notice("Particles share no peak model" if scene.has_particles else "No peak model yet")

    def _draw_drift(self, scene: Scene) -> None:
        ppm = scene.drift_ppm() if scene.drift else np.empty(0)
        if not np.isfinite(ppm).any():
            self.drift.notice("No calibration yet")
            return
        times = scene.drift["time"]
        self.drift.begin()
        self.drift.zero_line()
        self.drift.line(*with_gaps(times, ppm), series_colour(0))
        self.drift.frame((times.min(), times.max() + 1e-3), [ppm, [-1.0, 1.0]])

    def _list_calibrants(self, scene: Scene) -> None:
        columns = self.table(scene).values()
        self.calibrants.setRowCount(len(scene.about["calibrants"]))
        for column, (values, form) in enumerate(zip(columns, _FORMATS, strict=True)):
            for row, value in enumerate(values):
                is_missing = not isinstance(value, str) and np.isnan(value)
                self.calibrants.setItem(row, column, QTableWidgetItem("-" if is_missing else form.format(value)))

    def _draw_axis(self, scene: Scene) -> None:
        plot = self.axis
        model = scene.model
        mz = scene.about["calibrant_mz"]
        residual = model["calibrant_residual"]
        is_used = model["calibrant_state"] == CalibrantState.USED
        peak_mz = np.concatenate([scene.about["ion_mz"][model["ion_group"] >= 0], mz[is_used], scene.guests.mz])
        if not peak_mz.size:
            peak_mz = mz
        mz_range = 0.8 * peak_mz.min(), 1.05 * peak_mz.max()
        extent = [residual[is_used], [-1.0, 1.0]]
        entries = [(plot.theme.ink, "●", "calibrants"), (series_colour(1), "✕", "not used")]
        plot.begin()
        plot.zero_line()
        if "axis_curve" in model:  # an older daemon or archive has none
            extent += self._draw_axis_curve(model, mz_range)
            entries[:0] = [
                (series_colour(0), "─", "Bend of the axis"),
                (plot.theme.pale_ink, "•", f"{int(model['axis_peaks'])} peaks"),
            ]
        plot.dots(mz[is_used], residual[is_used], plot.theme.ink, 8)
        plot.dots(mz[~is_used], residual[~is_used], series_colour(1), 8, are_crosses=True)
        plot.frame(mz_range, extent, headroom=0.1)
        self.axis_legend.show_entries(entries)

    def _draw_axis_curve(self, model: Tree, mz_range: tuple[float, float]) -> list[Any]:
        """Returns the values that must be in view."""
        plot = self.axis
        edges = np.linspace(*mz_range, 401)
        along = (edges[:-1] + edges[1:]) / 2
        curve = np.interp(along, AXIS_MZ, model["axis_curve"])
        sigma = np.interp(along, AXIS_MZ, model["axis_curve_sigma"])
        plot.bars(edges[:-1], edges[1:], curve - sigma, curve + sigma, faint(series_colour(0), 0.2))
        mz = model["axis_point_mz"]
        ppm = model["axis_point_residual"]
        error = model["axis_point_sigma"]
        error_bars = np.stack([ppm - error, ppm + error, np.full(ppm.size, np.nan)], axis=1)
        is_point = np.isfinite(mz)
        if is_point.any():
            plot.line(np.repeat(mz[is_point], 3), error_bars[is_point].ravel(), faint(plot.theme.pale_ink, 0.35))
        plot.dots(mz[is_point], ppm[is_point], plot.theme.pale_ink, 4)
        plot.line(along, curve, series_colour(0), 2)
        # A few imprecise points must not flatten the curve.
        is_precise = error <= 3 * np.median(error[is_point]) if is_point.any() else is_point
        return [curve - sigma, curve + sigma, ppm[is_precise]]

    def _draw_width(self, scene: Scene) -> None:
        plot = self.width_plot
        model = scene.model
        ion_mz = scene.about["ion_mz"]
        mz = scene.about["calibrant_mz"]
        measured = model["calibrant_resolving_power"]
        is_used = model["calibrant_state"] == CalibrantState.USED
        along = np.linspace(0.8 * min(ion_mz.min(), mz.min()), 1.05 * max(ion_mz.max(), mz.max()), 200)
        law = resolving_power_at(along, model["resolving_power"])
        plot.begin()
        plot.line(along, law, series_colour(0), 2)
        plot.dots(mz[is_used], measured[is_used], plot.theme.ink, 8)
        plot.dots(mz[~is_used], measured[~is_used], series_colour(1), 8, are_crosses=True)
        plot.frame((along[0], along[-1]), [law, measured], headroom=0.15)
        self._width_legend.show_entries(
            [
                (series_colour(0), "─", "Resolving power"),
                (plot.theme.ink, "●", "calibrants"),
                (series_colour(1), "✕", "not used"),
            ]
        )

    def _draw_shape(self, scene: Scene) -> None:
        plot = self.shape
        model = scene.model
        plot.set_log(True)
        plot.begin()
        offsets = SHAPE_OFFSETS_FWHM[::4]
        gaussian = 2.0 ** (-4 * offsets**2)
        shape = model["shape"][::4] / model["shape"].max()
        plot.line(offsets, np.maximum(gaussian, 1e-6), plot.theme.pale_ink, 1, Qt.PenStyle.DashLine)
        plot.line(offsets, np.maximum(shape, 1e-6), series_colour(0), 2)
        plot.frame((-6, 6), [[1e-4, 1.0]])
        words = f"Peak shape, good to {number(100 * float(model['shape_error']), 2)} %"
        if not model["settled"]:
            words += ", still settling"
        self._shape_legend.show_entries([(series_colour(0), "─", words), (plot.theme.pale_ink, "╌", "Gaussian")])

    def table(self, scene: Scene) -> Table:
        about = scene.about
        model = scene.model
        unknown = np.full(len(about["calibrants"]), np.nan)
        residual = model.get("calibrant_residual", scene.row.get("calibrant_residual", unknown))
        states = [CalibrantState(state).name.lower().replace("_", " ") for state in model.get("calibrant_state", ())]
        states = states or ["used" if np.isfinite(value) else "not seen" for value in residual]
        columns = (
            about["calibrants"],
            about["calibrant_mz"],
            states,
            residual,
            model.get("calibrant_resolving_power", unknown),
        )
        return dict(zip(_HEADINGS, columns, strict=True))
