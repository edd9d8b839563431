"""One group's fit: the data, the baseline, each ion and guest, their sum and what is left."""

from typing import Any

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QComboBox
from scipy.interpolate import CubicSpline

from tofstream.monitor.drawing.axes import ResidualAxis
from tofstream.monitor.drawing.plot import Legend, Plot
from tofstream.monitor.drawing.theme import GUEST_COLOUR, faint, series_colour
from tofstream.monitor.drawing.words import duration, guest_name, moment
from tofstream.sinks.feed.wire import Tree

from .panel import Panel, Table
from .scene import Scene

_MOST_NAMED = 6


def _stored_fit(model: Tree, ion: int) -> Tree:
    """An archive keeps the worst few of each model."""
    for k, ions in enumerate(model.get("fit_component_ion", ())):
        if ion in ions:
            known = np.isfinite(model["fit_mz"][k])
            curves = {name: model[f"fit_{name}"][k][known] for name in ("mz", "data", "baseline", "model")}
            components = model["fit_component"][k][:, known]
            guest_mz = model["fit_component_guest_mz"][k] if "fit_component_guest_mz" in model else ()
            return curves | {
                "ions": ions[ions >= 0].tolist(),
                "components": components[ions >= 0],
                "guests": [(guest_mz[part], components[part]) for part in np.flatnonzero(np.isfinite(guest_mz))],
            }
    return {}


def _smooth(mz: Any, curves: Any) -> tuple[Any, Any]:
    """The model is known for cells a quarter of a width wide. On the scale of square roots a spline does not ring."""
    if mz.size < 4 or not (np.diff(mz) > 0).all() or not np.isfinite(curves).all():
        return mz, curves
    fine = np.interp(np.arange(4 * mz.size - 3) / 4, np.arange(mz.size), mz)
    lowest = curves.min(axis=1, keepdims=True)
    return fine, CubicSpline(mz, np.sqrt(curves - lowest), axis=1)(fine) ** 2 + lowest


class FitPanel(Panel):
    """The group of the `selected` ion, in the last spectrum or in the rolling sum."""

    needs = frozenset({"about", "fit"})

    def __init__(self) -> None:
        self.source = QComboBox()
        super().__init__("Fit", self.source)
        self.source.addItems(["last spectrum", "rolling sum"])
        self.plot = Plot("", "ions/s per Th")
        self.residual = Plot("m/z", "residual", left=ResidualAxis)
        self.legend = Legend()
        self.plot.getAxis("bottom").setStyle(showValues=False)
        self.plot.link(self.residual)
        self.residual.box.setMouseEnabled(y=False)
        self.residual.setMinimumHeight(104)
        self.column.addWidget(self.legend)
        self.column.addWidget(self.plot, 3)
        self.column.addWidget(self.residual, 1)
        self.selected: int | None = None
        self.shown: Tree = {}
        self.source.activated.connect(self.changed)

    @property
    def wants_rolling_sum(self) -> bool:
        return self.source.currentIndex() != 0

    def draw(self, scene: Scene) -> None:
        names = scene.about["ions"]
        ion = self.selected
        fit = _stored_fit(scene.model, ion) if scene.is_archive and ion is not None else scene.fit
        self.shown = fit if ion in fit.get("ions", ()) else {}
        self.source.setVisible(not scene.is_archive)
        self.residual.begin()
        if ion is None:
            self._show_no_fit("Fit", "Click a peak, or type an ion")
        elif not self.shown:
            why = "An archive keeps only\nthe worst fits" if scene.is_archive else "Not fitted"
            self._show_no_fit(names[ion], why)
        else:
            self.title.setText(f"{names[ion]} {self._when(fit, scene.is_archive)}")
            self._draw_curves(fit, names)
            self._draw_residual(fit)

    def _show_no_fit(self, title: str, why: str) -> None:
        self.title.setText(title)
        self.legend.clear()
        self.plot.notice(why)

    def _when(self, fit: Tree, is_archive: bool) -> str:
        if not (is_archive or self.wants_rolling_sum):
            return f"at {moment(fit['time'], '%H:%M:%S')}"
        if "seconds" in fit:
            return f"over {duration(fit['seconds'])}"
        return "in the rolling sum"

    def _draw_curves(self, fit: Tree, names: list[str]) -> None:
        plot = self.plot
        mz = fit["mz"]
        baseline = fit["baseline"]
        ink = plot.theme.ink
        pale = plot.theme.pale_ink
        plot.begin()
        plot.line(mz, baseline, pale, 1, Qt.PenStyle.DashLine)
        entries = [(ink, "●", "data"), (ink, "─", "sum"), (pale, "╌", "baseline")]
        guests = fit.get("guests", ())
        parts = np.array([*fit["components"], *(curve for _, curve in guests)])
        others = fit["model"] - baseline - parts.sum(axis=0)
        fine, curves = _smooth(mz, np.vstack([baseline + parts, baseline + others, fit["model"]]))
        # In order of the list, so that the colours stay as the areas change.
        for place, k in enumerate(np.argsort(fit["ions"]).tolist()):
            ion = fit["ions"][k]
            colour = series_colour(place)
            plot.line(fine, curves[k], colour, 3 if ion == self.selected else 2)
            if k < _MOST_NAMED or ion == self.selected:
                entries.append((colour, "■", names[ion]))
        for place, (guest_mz, _) in enumerate(guests):
            plot.line(fine, curves[len(fit["ions"]) + place], GUEST_COLOUR, 2, Qt.PenStyle.DashLine)
            if place < _MOST_NAMED:
                entries.append((GUEST_COLOUR, "╍", guest_name(guest_mz)))
        if others.max() > 0.02 * fit["model"].max():
            plot.line(fine, curves[-2], pale, 2, Qt.PenStyle.DotLine)
            entries.append((pale, "┄", "isotopes and neighbours"))
        plot.line(fine, curves[-1], ink)
        plot.dots(mz, fit["data"], faint(ink, 0.75), 5)
        plot.frame((mz[0], mz[-1]), [fit["data"], fit["model"]])
        self.legend.show_entries(entries)

    def _draw_residual(self, fit: Tree) -> None:
        mz = fit["mz"]
        residual = fit["data"] - fit["model"]
        self.residual.zero_line()
        self.residual.dots(mz, residual, faint(self.plot.theme.ink, 0.75), 4)
        self.residual.is_zoomed = self.plot.is_zoomed
        self.residual.frame((mz[0], mz[-1]), [1.2 * residual, -1.2 * residual], slack=1.5)

    def table(self, scene: Scene) -> Table:
        fit = self.shown
        if not fit:
            return {}
        curves = {"mz": fit["mz"], "data (ions/s/Th)": fit["data"], "baseline": fit["baseline"], "sum": fit["model"]}
        curves |= {scene.about["ions"][k]: part for k, part in zip(fit["ions"], fit["components"], strict=True)}
        return curves | {guest_name(mz): curve for mz, curve in fit.get("guests", ())}
