"""Axes whose labels stay short."""

from typing import Any

import pyqtgraph as pg

from .words import moment, number


class NumberAxis(pg.AxisItem):  # type: ignore[misc]
    def tickStrings(self, values: Any, scale: float, spacing: float) -> Any:
        if self.logMode or max(map(abs, values), default=0) < 1e5:
            return super().tickStrings(values, scale, spacing)
        return [f"{value / 1e3:.5g}k" if 0 < abs(value) < 1e6 else number(value, 5) for value in values]


class TimeAxis(pg.DateAxisItem):  # type: ignore[misc]
    def tickStrings(self, values: Any, scale: float, spacing: float) -> Any:
        if 1 <= spacing < 60:
            return [moment(value, "%H:%M:%S") for value in values]
        return super().tickStrings(values, scale, spacing)

    def setZoomLevelForDensity(self, density: float) -> None:
        # Finer levels count milliseconds, and leave no room for the time of day.
        super().setZoomLevelForDensity(max(density, 0.03))
