"""What the plots share: their look, the cursor's read-out, and ways to draw that leave gaps as gaps."""

import html
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF, Qt, Signal
from PySide6.QtWidgets import QLabel, QSizePolicy
from scipy.ndimage import median_filter

from . import canvas
from .axes import NumberAxis, TimeAxis
from .theme import Theme, faint
from .words import moment, number

_STILL_SHARE = 2e-4  # of the range: a part of a pixel


def steps(starts: Any, lengths: Any, values: Any) -> tuple[Any, Any]:
    """The x and y of a line with a level over each period, joined only where one ends as the next begins."""
    ends = starts + lengths
    before_gap = np.flatnonzero(starts[1:] - ends[:-1] > 0.01 * lengths[1:])
    x = np.stack([starts, ends], axis=1).ravel()
    y = np.repeat(values.astype(np.float64), 2)
    return np.insert(x, 2 * before_gap + 2, ends[before_gap]), np.insert(y, 2 * before_gap + 2, np.nan)


def with_gaps(times: Any, values: Any) -> tuple[Any, Any]:
    """Breaks the line wherever the points are far wider apart than those around them."""
    spacing = np.diff(times)
    around = median_filter(spacing, 7, mode="mirror")
    breaks = np.flatnonzero((spacing > 5 * around) | (spacing < 0)) + 1
    return np.insert(times, breaks, times[breaks]), np.insert(values.astype(np.float64), breaks, np.nan)


class Plot(pg.PlotWidget):  # type: ignore[misc]
    """Each drawing replaces the last. It follows the data until the operator zooms."""

    pointed = Signal(str)

    def __init__(
        self, x_label: str, y_label: str = "", is_time: bool = False, left: type[NumberAxis] = NumberAxis
    ) -> None:
        axes = {"left": left("left")}
        if is_time:
            axes["bottom"] = TimeAxis(utcOffset=0)
        super().__init__(axisItems=axes, enableMenu=False)
        self._is_time = is_time
        self.labels = {"bottom": x_label, "left": y_label}
        self.is_log = False
        self.is_zoomed = False
        self.describe: Callable[[float], str] = lambda x: ""
        self.x_value: Callable[[float], float] = float
        self.theme: Theme
        self.box = self.getPlotItem().getViewBox()
        self._canvas = canvas.Canvas(self.box)
        self.box.disableAutoRange()
        self.box.sigRangeChangedManually.connect(self.note_zoom)
        self.getPlotItem().hideButtons()
        self.getAxis("left").setWidth(62)
        for side in self.labels:
            self.getAxis(side).enableAutoSIPrefix(False)
        self.scene().sigMouseMoved.connect(self._point_at)
        self.setMinimumSize(160, 70)

    def pixel_size(self) -> tuple[float, float]:
        """Its width and height, in the units of the axes."""
        (left, right), (low, high) = self.box.viewRange()
        return (right - left) / max(self.box.width(), 1), (high - low) / max(self.box.height(), 1)

    def link(self, other: "Plot") -> None:
        """The operator's zoom along one moves both."""
        self.box.sigRangeChangedManually.connect(partial(other._follow, self))
        other.box.sigRangeChangedManually.connect(partial(self._follow, other))

    def _follow(self, other: "Plot", *_: object) -> None:
        self.is_zoomed = True
        self.box.setXRange(*other.box.viewRange()[0], padding=0)

    def note_zoom(self) -> None:
        self.is_zoomed = True

    def set_theme(self, theme: Theme) -> None:
        self.theme = theme
        self.setBackground(theme.paper)
        for side, text in self.labels.items():
            axis = self.getAxis(side)
            axis.setPen(theme.pale_ink)
            axis.setTextPen(theme.ink)
            axis.setLabel(html.escape(text) or None, color=theme.ink)

    def label_axis(self, side: str, text: str) -> None:
        if text != self.labels[side]:
            self.labels[side] = text
            self.set_theme(self.theme)

    def set_log(self, is_log: bool) -> None:
        if is_log != self.is_log:
            self.is_log = is_log
            self.is_zoomed = self.is_zoomed and not self.box.mouseEnabled()[1]
            self.box.setYRange(0, 1)
            self.getAxis("left").setLogMode(is_log)

    def heights(self, values: Any) -> Any:
        """Where values lie on the vertical axis."""
        doubles = np.asarray(values, np.float64)
        return np.log10(np.where(doubles > 0, doubles, np.nan)) if self.is_log else doubles

    def _point_at(self, position: QPointF) -> None:
        if self.box.sceneBoundingRect().contains(position):
            point = self.box.mapSceneToView(position)
            x = self.x_value(point.x())
            y = 10 ** min(point.y(), 300) if self.is_log else point.y()
            x_words = f"{moment(x)} UTC" if self._is_time else f"{self.labels['bottom'] or 'm/z'} {x:.6g}"
            self.pointed.emit(f"{x_words}    {number(y, 4)} {self.labels['left']}    {self.describe(x)}")

    def begin(self) -> None:
        """Clears it for a new drawing."""
        self._canvas.marks = []
        self._canvas.update()

    def line(self, x: Any, y: Any, colour: Any, width: int = 1, style: Qt.PenStyle = Qt.PenStyle.SolidLine) -> None:
        """NaN breaks it. `width` is in pixels."""
        self._canvas.marks.append(canvas.line(np.asarray(x, np.float64), self.heights(y), colour, width, style))

    def dots(self, x: Any, y: Any, colour: Any, size: int = 6, are_crosses: bool = False) -> None:
        if len(x):
            self._canvas.marks.append(
                canvas.dots(np.asarray(x, np.float64), self.heights(y), colour, size, are_crosses)
            )

    def bars(self, left: Any, right: Any, low: Any, high: Any, colour: Any) -> None:
        """Each argument but the colour is one number for all bars, or one for each."""
        if self.is_log:
            low = np.where(np.asarray(low) <= 0, -1e200, self.heights(low))
        self._canvas.marks.append(canvas.bars(left, right, low, self.heights(high), colour))

    def shade(self, left: Any, right: Any, colour: Any) -> None:
        """Over the whole height, behind all else."""
        self._canvas.marks.insert(0, canvas.bars(left, right, -1e200, 1e200, colour))

    def text(
        self, x: float, y: float, words: str, side: Qt.AlignmentFlag = Qt.AlignmentFlag.AlignBottom, colour: str = ""
    ) -> None:
        """`y` is a height on the axis, as `heights` gives it."""
        self._canvas.marks.append(canvas.text(x, y, words, colour or self.theme.ink, side))

    def zero_line(self) -> None:
        if not self.is_log:
            self.line([-1e200, 1e200], [0.0, 0.0], faint(self.theme.pale_ink, 0.5))

    def notice(self, words: str) -> None:
        """In place of data."""
        self.begin()
        self.box.setYRange(0, 1, padding=0)
        self.text(float(np.mean(self.box.viewRange()[0])), 0.5, words, Qt.AlignmentFlag.AlignVCenter)

    def frame(
        self, x_range: tuple[float, float], values: Iterable[Any], headroom: float = 0.06, slack: float = 0.25
    ) -> None:
        """Sets the axes to show each array of `values`. `headroom` and `slack` are shares of their span.

        A range that still suits them stays, so the axes hold still, and need not be laid out again.
        """
        if self.is_zoomed and self.box.mouseEnabled()[1]:
            return
        zero = [] if self.is_log else [0.0]
        heights = np.concatenate([self.heights(np.ravel(part)) for part in (*values, zero)])
        heights = heights[np.isfinite(heights)]
        low = float(heights.min()) if heights.size else 0.0
        high = float(heights.max()) if heights.size else 1.0
        if self.is_log:  # one to seven decades
            low = min(max(low, high - 7), high - 1)
        span = high - low or 1.0
        bottom, top = self.box.viewRange()[1]
        shows_all = bottom <= low and high + headroom * span / 2 <= top
        is_filled = top - bottom < (1 + slack + headroom) * span
        if not (shows_all and is_filled):
            self.box.setYRange(low - 0.03 * span, high + headroom * span, padding=0)
        moved = np.abs(np.subtract(x_range, self.box.viewRange()[0])).max()
        if not self.is_zoomed and moved > _STILL_SHARE * (x_range[1] - x_range[0]):
            self.box.setXRange(*map(float, x_range), padding=0)


class Legend(QLabel):
    """Above its plot, where it hides nothing."""

    def __init__(self) -> None:
        super().__init__(textFormat=Qt.TextFormat.RichText, wordWrap=True)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)

    def show_entries(self, entries: Iterable[tuple[str, str, str]]) -> None:
        """Each is a colour, a mark and words."""
        cells = (
            f'<span style="color:{colour}">{mark}</span>&nbsp;{html.escape(words).replace(" ", "&nbsp;")}'
            for colour, mark, words in entries
        )
        self.setText("&nbsp;&nbsp; ".join(cells))
