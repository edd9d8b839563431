"""One graphics item that paints all of a plot's marks, in pixels. An item for each would take three times as long."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt.internals import PrimitiveArray
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPen

_FAR_PIXELS = 1e5
_FEW_POINTS = 400

ToPixels = Callable[[Any, Any], tuple[Any, Any]]
Mark = Callable[[QPainter, ToPixels], None]


def _primitives(kind: type, *columns: Any) -> Any:
    array = PrimitiveArray(kind, len(columns))
    array.resize(len(columns[0]))
    array.ndarray()[:] = np.stack(columns, axis=1)
    return array


def line(x: Any, y: Any, colour: Any, width: int, style: Qt.PenStyle) -> Mark:
    """NaN breaks it."""

    def paint(painter: QPainter, to_pixels: ToPixels) -> None:
        across, up = to_pixels(x, y)
        in_view = (across > -10) & (across < painter.device().width() + 10)
        if np.count_nonzero(in_view) < _FEW_POINTS or style != Qt.PenStyle.SolidLine:
            wanted = np.convolve(in_view, [1, 1, 1])[1:-1] > 0 if in_view.any() else ~in_view
            painter.setRenderHint(QPainter.RenderHint.Antialiasing, style == Qt.PenStyle.SolidLine)
            painter.setPen(QPen(QColor(colour), width, style, Qt.PenCapStyle.FlatCap))
            painter.drawPath(pg.arrayToQPath(across, np.where(wanted, up, np.nan), connect="finite"))
            return
        # Only a plain line one pixel wide is quick, and one that is this dense looks wider anyway.
        known = np.isfinite(up[1:] + up[:-1]) & (in_view[1:] | in_view[:-1])
        lines = _primitives(QLineF, across[:-1][known], up[:-1][known], across[1:][known], up[1:][known])
        painter.setPen(QPen(QColor(colour), 0))
        for _ in range(width if np.count_nonzero(in_view) < painter.device().width() else 1):
            painter.drawLines(*lines.drawargs())
            painter.translate(0, 1)

    return paint


def bars(left: Any, right: Any, low: Any, high: Any, colour: Any) -> Mark:
    """On whole pixels, so that neighbours neither overlap nor leave a seam."""
    left, right, low, high = np.array(np.broadcast_arrays(left, right, low, high), np.float64)

    def paint(painter: QPainter, to_pixels: ToPixels) -> None:
        x0, bottom = np.round(to_pixels(left, low))
        x1, top = np.round(to_pixels(right, high))
        x1 = np.maximum(x1, x0 + 1)
        shown = np.isfinite(bottom + top) & (x1 > 0) & (x0 < painter.device().width()) & (bottom > top)
        x0, x1, top, bottom = (ends[shown] for ends in (x0, x1, top, bottom))
        if x0.size:
            first = np.flatnonzero(np.diff(x0, prepend=np.nan) != 0)
            x0 = x0[first]
            x1 = np.maximum.reduceat(x1, first)
            top = np.minimum.reduceat(top, first)
            bottom = np.maximum.reduceat(bottom, first)
            rectangles = _primitives(QRectF, x0, top, x1 - x0, bottom - top)
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(QColor(colour))
            painter.drawRects(*rectangles.drawargs())

    return paint


def dots(x: Any, y: Any, colour: Any, size: int, are_crosses: bool) -> Mark:
    def paint(painter: QPainter, to_pixels: ToPixels) -> None:
        across, up = (pixels[np.isfinite(y)] for pixels in to_pixels(x, y))
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        if are_crosses:
            painter.setPen(QPen(QColor(colour), 1))
            for slope in (size / 2, -size / 2):
                strokes = _primitives(QLineF, across - size / 2, up - slope, across + size / 2, up + slope)
                painter.drawLines(*strokes.drawargs())
        else:
            painter.setPen(QPen(QColor(colour), size, Qt.PenStyle.SolidLine, Qt.PenCapStyle.RoundCap))
            painter.drawPoints([QPointF(*point) for point in zip(across.tolist(), up.tolist(), strict=True)])

    return paint


def text(x: float, y: float, words: str, colour: Any, alignment: Qt.AlignmentFlag) -> Mark:
    def paint(painter: QPainter, to_pixels: ToPixels) -> None:
        painter.setPen(QColor(colour))
        flags = int(alignment | Qt.AlignmentFlag.AlignHCenter) | Qt.TextFlag.TextDontClip.value
        across, up = to_pixels(x, y)
        painter.drawText(QRectF(across, up, 0.01, 0.01), flags, words)

    return paint


class Canvas(pg.GraphicsObject):  # type: ignore[misc]
    """It covers its view box, and paints `marks` in their order."""

    def __init__(self, box: Any) -> None:
        super().__init__()
        self._box = box
        self.marks: list[Mark] = []
        self.setParentItem(box)
        box.sigResized.connect(lambda _: self.prepareGeometryChange())
        box.sigRangeChanged.connect(lambda *_: self.update())

    def boundingRect(self) -> Any:
        return self._box.rect()

    def paint(self, painter: QPainter, *_: object) -> None:
        (left, right), (low, high) = self._box.viewRange()
        width = self._box.width()
        height = self._box.height()

        def to_pixels(x: Any, y: Any) -> tuple[Any, Any]:
            across = (x - left) * (width / (right - left))
            up = (high - y) * (height / (high - low))
            return np.clip(across, -_FAR_PIXELS, _FAR_PIXELS), np.clip(up, -_FAR_PIXELS, _FAR_PIXELS)

        for mark in self.marks:
            painter.save()
            painter.setRenderHint(QPainter.RenderHint.Antialiasing, False)
            mark(painter, to_pixels)
            painter.restore()
