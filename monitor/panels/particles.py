"""Size distributions of an AMS, and the classes of a single-particle instrument."""

from typing import Any

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QListWidget, QSplitter

from tofstream.analysis.vocabulary.records import Flag
from tofstream.monitor.drawing.plot import Legend, Plot
from tofstream.monitor.drawing.theme import faint, series_colour, species_colour
from tofstream.monitor.drawing.words import moment

from .panel import Panel, Table
from .scene import Scene

_DIAMETER_TICKS_NM = (10, 20, 30, 50, 100, 200, 300, 500, 1000, 2000, 3000)


class SizePanel(Panel):
    """The last interval's mass over diameter, for each species."""

    needs = frozenset({"about", "extras"})

    def __init__(self) -> None:
        super().__init__("Size distributions")
        self.plot = Plot("Vacuum aerodynamic diameter (nm)", "dM/dlog₁₀d (µg/m³)")
        self.legend = Legend()
        self.plot.getAxis("bottom").setTicks([[(np.log10(tick), str(tick)) for tick in _DIAMETER_TICKS_NM]])
        self.plot.x_value = lambda x: 10 ** min(x, 300)
        self.column.addWidget(self.legend)
        self.column.addWidget(self.plot, 1)

    def draw(self, scene: Scene) -> None:
        plot = self.plot
        values = scene.extras.get("size_distribution", np.nan)
        if not np.isfinite(values).any():
            self.legend.clear()
            plot.notice("The last interval has no size distribution")
            return
        sigmas = scene.extras["size_distribution_sigma"]
        x = np.log10(scene.about["diameter"])
        self.title.setText(f"Size distributions, from {moment(scene.extras['time'])}")
        half_step = (x[1] - x[0]) / 2
        entries = []
        plot.begin()
        plot.zero_line()
        for place, (name, value, sigma) in enumerate(zip(scene.about["size_species"], values, sigmas, strict=True)):
            colour = species_colour(name, place)
            plot.bars(x - half_step, x + half_step, value - sigma, value + sigma, faint(colour, 0.25))
            plot.line(x, value, colour, 2)
            entries.append((colour, "■", name if np.isfinite(value).any() else f"{name} (too weak)"))
        known = x[np.isfinite(values).any(axis=0)]
        plot.frame((known[0] - half_step, known[-1] + half_step), [values + sigmas, values])
        entries.append((plot.theme.pale_ink, "▒", "±1 s.d. from counting"))
        if scene.intervals and scene.intervals["flags"][-1] & Flag.SIZE_UNCALIBRATED:
            entries.append(("", "", "The diameters rest on another instrument's calibration."))
        self.legend.show_entries(entries)

    def table(self, scene: Scene) -> Table:
        columns = {"diameter (nm)": scene.about["diameter"]}
        for suffix, source in ((" (µg/m³)", "size_distribution"), ("_sigma", "size_distribution_sigma")):
            columns |= {
                name + suffix: row
                for name, row in zip(scene.about["size_species"], scene.extras.get(source, ()), strict=False)
            }
        return columns


class ClassPanel(Panel):
    """The count of each class, and the spectrum of the chosen one."""

    needs = frozenset({"about", "extras"})

    def __init__(self) -> None:
        super().__init__("Particle classes")
        self.classes = QListWidget()
        self.plot = Plot("m/z", "weight: positive ions up, negative ions down")
        splitter = QSplitter()
        splitter.addWidget(self.classes)
        splitter.addWidget(self.plot)
        splitter.setSizes([260, 800])
        self.column.addWidget(splitter, 1)
        self._listed: list[int] = []
        self.classes.currentRowChanged.connect(self.changed)

    def _spectrum(self, scene: Scene) -> Any:
        spectra = scene.extras.get("class_spectrum", ())
        row = self.classes.currentRow()
        return spectra[self._listed[row]] if self._listed and self._listed[row] < len(spectra) else None

    def draw(self, scene: Scene) -> None:
        counts = np.nansum(scene.intervals["value"], axis=0) if scene.intervals else np.zeros(0)
        chosen = self._listed[self.classes.currentRow()] if self._listed else None
        self._listed = [k for k in np.argsort(-counts, kind="stable").tolist() if counts[k]]
        self.classes.blockSignals(True)
        self.classes.clear()
        self.classes.addItems(
            [f"{scene.about['species'][k]}: {counts[k]:.0f} ({counts[k] / counts.sum():.0%})" for k in self._listed]
        )
        first_class = next((row for row, k in enumerate(self._listed) if k < counts.size - 2), 0)
        self.classes.setCurrentRow(self._listed.index(chosen) if chosen in self._listed else first_class)
        self.classes.blockSignals(False)
        if scene.intervals:
            self.title.setText(f"Particle classes, counted since {moment(scene.intervals['time'][0])}")
        spectrum = self._spectrum(scene)
        if spectrum is None:
            self.plot.notice(
                "These particles have no common spectrum" if self._listed else "The first interval has not ended yet"
            )
            return
        self._draw_spectrum(spectrum)

    def _draw_spectrum(self, spectrum: Any) -> None:
        """Weights at whole masses from 1, as (2, masses): positive ions, then negative."""
        plot = self.plot
        mz = np.arange(1, spectrum.shape[1] + 1)
        plot.begin()
        plot.zero_line()
        for sign, weights, colour in ((1, spectrum[0], series_colour(3)), (-1, spectrum[1], series_colour(0))):
            plot.bars(mz - 0.4, mz + 0.4, np.minimum(sign * weights, 0), np.maximum(sign * weights, 0), colour)
            for k in np.argsort(-weights)[:8].tolist():
                if weights[k] > 0.05 * spectrum.max() and weights[k] == weights[max(k - 1, 0) : k + 2].max():
                    plot.text(
                        mz[k],
                        sign * weights[k],
                        str(mz[k]),
                        Qt.AlignmentFlag.AlignBottom if sign > 0 else Qt.AlignmentFlag.AlignTop,
                    )
        heaviest = np.flatnonzero(spectrum.max(axis=0) > 0.02 * spectrum.max()).max(initial=80)
        plot.frame((0, heaviest + 20), [1.1 * spectrum[0], -1.15 * spectrum[1]])

    def table(self, scene: Scene) -> Table:
        spectrum = self._spectrum(scene)
        if spectrum is None:
            return {}
        return {"mz": np.arange(1, spectrum.shape[1] + 1), "positive": spectrum[0], "negative": spectrum[1]}
