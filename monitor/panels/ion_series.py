"""The ticked ions over time, below the species."""

import numpy as np
from PySide6.QtWidgets import QCheckBox

from tofstream.analysis.vocabulary.records import State
from tofstream.monitor.drawing.plot import Legend, Plot, steps, with_gaps
from tofstream.monitor.drawing.theme import faint, series_colour
from tofstream.monitor.drawing.words import moment, number

from .panel import Panel, Table
from .scene import Scene
from .species import SHOWN_AT_FIRST, SpeciesPanel


class IonSeriesPanel(Panel):
    """The mean of each interval as far back as is known, and the latest spectra one by one."""

    needs = frozenset({"about", "intervals", "rows"})

    def __init__(self, species: SpeciesPanel) -> None:
        self.log = QCheckBox("Log")
        super().__init__("Ticked ions", self.log)
        self._species = species
        self.plot = Plot("Time (UTC)", is_time=True)
        self.legend = Legend()
        self.column.addWidget(self.legend)
        self.column.addWidget(self.plot, 1)
        self.log.setChecked(True)
        self.ions: list[int] = []
        self._strongest: list[int] = []
        self.log.toggled.connect(self.changed)

    def show_ions(self, ions: list[int]) -> None:
        """By their places on the list. With none, the strongest are shown."""
        self.ions = ions
        self._strongest = []

    def draw(self, scene: Scene) -> None:
        plot = self.plot
        intervals = scene.intervals
        rows = scene.rows
        x_range = self._species.time_range(scene)
        plot.begin()
        plot.set_log(self.log.isChecked())
        plot.label_axis("left", scene.rate_unit)
        self.title.setText("Ticked ions" if self.ions else "The strongest ions, until a species has a value")
        if not self.ions and not self._strongest and scene.row:
            rates = np.nan_to_num(scene.row["ion_rate"])
            self._strongest = [k for k in np.argsort(-rates)[:SHOWN_AT_FIRST].tolist() if rates[k]]
        extent = []
        entries = []
        for place, ion in enumerate(self.ions or self._strongest):
            colour = series_colour(place)
            latest = scene.row["ion_rate"][ion] if scene.row else np.nan
            if rows:
                rates = np.where(rows["state"] == State.SAMPLE, rows["ion_rate"][:, ion], np.nan)
                plot.line(*with_gaps(rows["time"] + rows["duration"] / 2, rates), faint(colour, 0.45))
                extent.append(rates[rows["time"] > x_range[0] - 1])
            if intervals:
                plot.line(*steps(intervals["time"], intervals["duration"], intervals["ion_rate"][:, ion]), colour, 2)
                extent.append(intervals["ion_rate"][intervals["time"] + intervals["duration"] > x_range[0], ion])
            entries.append((colour, "■", f"{scene.about['ions'][ion]} {number(latest)}"))
        plot.frame(x_range, extent)
        self.legend.show_entries(
            [*entries, (plot.theme.pale_ink, "", "sample only, background not subtracted; thin: single spectra")]
        )

    def table(self, scene: Scene) -> Table:
        intervals = scene.intervals
        if not intervals:
            return {}
        rates = {
            f"{scene.about['ions'][k]} ({scene.rate_unit})": intervals["ion_rate"][:, k]
            for k in self.ions or self._strongest
        }
        return {"time_utc": list(map(moment, intervals["time"])), "flags": intervals["flags"], **rates}
