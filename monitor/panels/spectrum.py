"""The latest spectrum, with its peaks labelled."""

from typing import Any, NamedTuple

import numpy as np
from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QCheckBox, QComboBox

from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.records import NO_GUESTS
from tofstream.monitor.drawing.plot import Plot
from tofstream.monitor.drawing.theme import GUEST_COLOUR, faint, series_colour
from tofstream.monitor.drawing.words import guest_name, moment
from tofstream.sinks.feed.wire import Tree

from .panel import Panel, Table
from .scene import Scene

_CLICK_PIXELS = 8
_MOST_LABELS = 16
_WHOLE_MASSES = Calibration(1.0, -1.0, 1.0)  # bin 0 is m/z 1
_UNCALIBRATED = Calibration(1.0, 0.0, 1.0)  # the axis shows the bins themselves


class _Trace(NamedTuple):
    """A spectrum as it is plotted."""

    samples: Any
    rate_per_unit: float
    calibration: Calibration

    @classmethod
    def of(cls, spectrum: Tree) -> "_Trace":
        if "unit_masses" in spectrum:
            return cls(spectrum["unit_masses"], 1.0, _WHOLE_MASSES)
        is_calibrated = np.isfinite(spectrum["calibration"]).all()
        calibration = Calibration(*spectrum["calibration"]) if is_calibrated else _UNCALIBRATED
        return cls(spectrum["samples"], spectrum["rate_per_unit"], calibration)

    def bins(self, mz: Any) -> Any:
        """The view may reach below m/z 0."""
        return self.calibration.bin(np.maximum(mz, 0.0))

    def span(self, mz_range: Any) -> tuple[int, int]:
        """The first bin and the stop of a slice that reaches just beyond the range."""
        ends = self.bins(np.array(mz_range)) + np.array([-1, 3])
        first, stop = np.clip(ends, 0, self.samples.size).astype(int).tolist()
        return first, stop

    def minus(self, other: "_Trace") -> "_Trace":
        """The other is first moved by whole bins and a fraction, for the drift between the two."""
        size = self.samples.size
        ends = other.bins(self.calibration.mz(np.array([0.3, 0.9]) * size))
        places = ends[0] + (np.arange(size) - 0.3 * size) * (ends[1] - ends[0]) / (0.6 * size)
        moved = np.interp(places, np.arange(other.samples.size), other.samples, left=np.nan, right=np.nan)
        return _Trace(self.samples * self.rate_per_unit - moved * other.rate_per_unit, 1.0, self.calibration)

    def envelope(self, mz_range: Any, pixels: int) -> tuple[Any, Any]:
        """The lowest and the highest bin of each pixel, so that no peak is lost."""
        first, stop = self.span(mz_range)
        if stop - first <= 2 * pixels:
            return self.calibration.mz(np.arange(first, stop, dtype=np.float64)), self.samples[
                first:stop
            ] * self.rate_per_unit
        borders = np.unique(
            np.clip(self.bins(np.linspace(mz_range[0], mz_range[1], pixels)), first, stop - 1).astype(np.int64)
        )
        extremes = [extreme.reduceat(self.samples[:stop], borders) for extreme in (np.fmin, np.fmax)]
        middles = self.calibration.mz((borders + np.append(borders[1:], stop) - 1) / 2)
        return np.repeat(middles, 2), np.stack(extremes, axis=1).ravel() * self.rate_per_unit


class SpectrumPanel(Panel):
    """Sample, background or their difference; for a particle, either polarity."""

    needs = frozenset({"about", "spectra"})
    clicked = Signal(int)  # an ion

    def __init__(self) -> None:
        self.kind = QComboBox()
        self.log = QCheckBox("Log")
        super().__init__("Spectrum", self.log, self.kind)
        self.log.setChecked(True)
        self.kind.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.plot = Plot("m/z")
        self.plot.box.setMouseEnabled(y=False)
        self.column.addWidget(self.plot, 1)
        self.selected: int | None = None
        self._trace: _Trace | None = None
        self._sources: list[Tree] = []
        self._ion_mz = np.empty(0)
        self._strength = np.empty(0)
        self._guests = NO_GUESTS
        for signal in (
            self.kind.activated,
            self.log.toggled,
            self.plot.box.sigRangeChangedManually,
            self.plot.box.sigResized,
        ):
            signal.connect(self.changed)
        self.plot.scene().sigMouseClicked.connect(self._click)

    def _ion_at(self, mz: float) -> int | None:
        """The strongest within a few pixels."""
        near = np.flatnonzero(np.abs(self._ion_mz - mz) < _CLICK_PIXELS * self.plot.pixel_size()[0])
        return int(near[self._strength[near].argmax()]) if near.size else None

    def _describe(self, about: Tree, mz: float) -> str:
        ion = self._ion_at(mz)
        names = [] if ion is None else [f"{about['ions'][ion]} {about['ion_names'][ion]}"]
        guests = self._guests
        near = np.flatnonzero(np.abs(guests.mz - mz) < _CLICK_PIXELS * self.plot.pixel_size()[0])
        if near.size:
            names.append(guest_name(guests.mz[near[guests.rate[near].argmax()]]))
        return "    ".join(names)

    def _whole_range(self, trace: _Trace) -> tuple[float, float]:
        """The m/z of the spectrum's ends, but not far beyond the listed ions."""
        lowest, highest = trace.calibration.mz(np.array([0.0, trace.samples.size])).tolist()
        if np.isfinite(self._ion_mz).any():
            lowest = max(lowest, np.nanmin(self._ion_mz) - 5)
            highest = min(highest, 1.1 * np.nanmax(self._ion_mz) + 5)
        return lowest, highest

    def _click(self, event: Any) -> None:
        ion = self._ion_at(self.plot.box.mapSceneToView(event.scenePos()).x())
        if ion is not None and event.button() == Qt.MouseButton.LeftButton:
            self.clicked.emit(ion)

    def _choose_trace(self, scene: Scene) -> None:
        kinds: list[str] = [kind for kind in ("sample", "background", "positive", "negative") if kind in scene.spectra]
        if "sample" in kinds and "background" in kinds:
            kinds.append("difference")
        if kinds != [self.kind.itemText(k) for k in range(self.kind.count())]:
            earlier = self.kind.currentText() if self.kind.count() > 1 else ""
            self.kind.clear()
            self.kind.addItems(kinds)
            self.kind.setCurrentText(earlier)
        kind = self.kind.currentText()
        needed = ("sample", "background") if kind == "difference" else (kind,)
        sources = [scene.spectra[one] for one in needed if one]
        if list(map(id, sources)) != list(map(id, self._sources)):
            traces = list(map(_Trace.of, sources))
            self._sources = sources
            self._trace = traces[0].minus(traces[1]) if len(traces) == 2 else next(iter(traces), None)

    def draw(self, scene: Scene) -> None:
        self._choose_trace(scene)
        plot = self.plot
        trace = self._trace
        about = scene.about
        if trace is None:
            plot.notice("No spectrum yet")
            return
        source = self._sources[0]
        kind = self.kind.currentText()
        is_calibrated = np.isfinite(source.get("calibration", 0.0)).all()
        is_whole = "unit_masses" in source
        has_polarity = np.char.endswith(about["ions"], "-") == (kind == "negative") if scene.has_particles else True
        self._ion_mz = np.where(is_calibrated & has_polarity, about["ion_mz"], np.nan)
        self._strength = np.nan_to_num(scene.row["ion_rate"]) if scene.row else np.zeros(self._ion_mz.size)
        self._guests = scene.guests if is_calibrated else NO_GUESTS
        self.title.setText(f"{'Whole masses' if is_whole else 'Spectrum'} at {moment(source['time'], '%H:%M:%S')}")
        plot.label_axis("bottom", "m/z" if is_calibrated else "Bin (no calibration)")
        plot.label_axis("left", scene.rate_unit if is_whole else f"{scene.rate_unit} per bin")
        plot.describe = lambda mz: self._describe(about, mz)
        plot.set_log(self.log.isChecked())
        mz_range = tuple(plot.box.viewRange()[0]) if plot.is_zoomed else self._whole_range(trace)
        mz, rates = trace.envelope(mz_range, max(int(plot.box.width()), 100))
        positive = rates[rates > 0]
        # On a log scale, empty bins lie at the bottom, rather than breaking the line.
        floor = float(np.quantile(positive, 0.1)) / 2 if plot.is_log and positive.size else -np.inf
        rates = np.maximum(rates, floor)
        colour = series_colour(0)
        plot.begin()
        plot.zero_line()
        if is_whole:
            plot.bars(mz - 0.35, mz + 0.35, max(floor, 0.0), rates, colour)
        else:
            plot.line(mz, rates, colour)
        plot.frame(mz_range, [rates], headroom=0.2)
        if self.selected is not None and np.isfinite(self._ion_mz[self.selected]):
            at = self._ion_mz[self.selected]
            half_width = 3 * plot.pixel_size()[0]
            plot.shade([at - half_width], [at + half_width], faint(series_colour(1), 0.3))
        self._label(about["ions"], mz, plot.heights(rates), 0.6 if is_whole else 0.0)

    def _label(self, ions: list[str], mz: Any, heights: Any, reach: float) -> None:
        """The strongest ions and guests in view. A label rises until it is clear of the peaks and the other labels."""
        plot = self.plot
        metrics = self.fontMetrics()
        (left, right), (_, ceiling) = plot.box.viewRange()
        pixel_width, pixel_height = plot.pixel_size()
        reach = max(reach, 1.5 * pixel_width)
        line_height = 0.9 * metrics.height() * pixel_height
        taken: list[tuple[float, float, float]] = []
        leaders: list[tuple[float, float]] = []

        def highest(centre: float, half_width: float) -> float:
            first, stop = mz.searchsorted((centre - half_width, centre + half_width))
            return float(np.fmax.reduce(heights[max(first - 1, 0) : stop + 1], initial=-np.inf))

        peak_mz = np.concatenate([self._ion_mz, self._guests.mz])
        strength = np.concatenate([self._strength, self._guests.rate])
        in_view = np.flatnonzero((peak_mz > left) & (peak_mz < right) & (strength > 0))
        for peak in in_view[np.argsort(-strength[in_view])][:50].tolist():
            at = float(peak_mz[peak])
            is_guest = peak >= len(ions)
            name = guest_name(at) if is_guest else ions[peak]
            half_width = (metrics.horizontalAdvance(name) / 2 + 2) * pixel_width
            x = min(max(at, left + half_width), right - half_width)
            top = highest(at, reach)
            y = max(top, highest(x, half_width))
            beside = [at_y for one, at_y, width in taken if abs(x - one) < half_width + width]
            for other_y in sorted(beside):
                if abs(y - other_y) < line_height:
                    y = other_y + line_height
            is_crossed = any(abs(at - one) < width and top - line_height < at_y < y for one, at_y, width in taken)
            if np.isfinite(top) and y - top < 3 * line_height and y + line_height < ceiling and not is_crossed:
                taken.append((x, y, half_width))
                leaders += [(at, top), (at, y + 4 * pixel_height), (at, np.nan)]
                plot.text(x, y, name, colour=GUEST_COLOUR if is_guest else plot.theme.ink)
            if len(taken) == _MOST_LABELS:
                break
        if leaders:
            along, up = np.transpose(leaders)
            plot.line(along, 10**up if plot.is_log else up, faint(plot.theme.pale_ink, 0.6))

    def table(self, scene: Scene) -> Table:
        trace = self._trace
        if trace is None:
            return {}
        first, stop = trace.span(self.plot.box.viewRange()[0])
        return {
            self.plot.labels["bottom"]: trace.calibration.mz(np.arange(first, stop, dtype=np.float64)),
            self.plot.labels["left"]: trace.samples[first:stop] * trace.rate_per_unit,
        }
