"""The calibration and the peak model."""

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QGridLayout, QHeaderView, QTableWidget, QTableWidgetItem, QWidget

from tofstream.analysis.vocabulary.records import SHAPE_OFFSETS_FWHM, CalibrantState, resolving_power_at
from tofstream.monitor.drawing.plot import Legend, Plot, with_gaps
from tofstream.monitor.drawing.theme import series_colour
from tofstream.monitor.drawing.words import number

from .panel import Panel, Table, plain_label
from .scene import Scene

_HEADINGS = ("Calibrant", "m/z", "State", "Residual (ppm)", "Resolving power")
_FORMATS = ("{}", "{:.4f}", "{}", "{:+.1f}", "{:.0f}")


class CalibrationPanel(Panel):
    """The drift, the calibrants, the resolving power and the peak shape."""

    needs = frozenset({"about", "drift", "model"})

    def __init__(self) -> None:
        super().__init__("Calibration and peak model")
        self.drift = Plot("Time (UTC)", "ppm", is_time=True)
        self.calibrants = QTableWidget(0, len(_HEADINGS))
        self.width_plot = Plot("m/z", "m/Δm")
        self.shape = Plot("Widths at half height from the apex", "relative height")
        self.calibrants.setHorizontalHeaderLabels(_HEADINGS)
        self.calibrants.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.calibrants.horizontalHeader().setStretchLastSection(True)
        self.calibrants.verticalHeader().hide()
        self.calibrants.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 6)
        self.calibrants.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self._width_legend = Legend()
        self._shape_legend = Legend()
        grid = QGridLayout()
        headings = plain_label("Drift of m/z at the middle calibrant"), plain_label("Found minus true m/z")
        cells: tuple[QWidget, ...] = (
            *headings,
            self.drift,
            self.calibrants,
            self._width_legend,
            self._shape_legend,
            self.width_plot,
            self.shape,
        )
        for place, widget in enumerate(cells):
            row, column = divmod(place, 2)
            grid.addWidget(widget, row, column)
            grid.setRowStretch(row, row % 2)
            grid.setColumnStretch(column, 1)
        self.column.addLayout(grid, 1)

    def draw(self, scene: Scene) -> None:
        self._draw_drift(scene)
        self._list_calibrants(scene)
        if scene.model:
            self._draw_width(scene)
            self._draw_shape(scene)
        else:
            for plot in (self.width_plot, self.shape):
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
                (series_colour(0), "─", "Resolving power of the model"),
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
