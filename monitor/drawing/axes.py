"""Axes whose labels stay short."""

from typing import Any

import pyqtgraph as pg

from .words import moment, number


class NumberAxis(pg.AxisItem):  # type: ignore[misc]
    def tickStrings(self, values: Any, scale: float, spacing: float) -> Any:
        if self.logMode or max(map(abs, values), default=0) < 1e5:
            return super().tickStrings(values, scale, spacing)
        return [f"{value / 1e3:.5g}k" if 0 < abs(value) < 1e6 else number(value, 5) for value in values]

    def logTickStrings(self, values: Any, scale: float, spacing: float) -> Any:
        """Labels at every digit would overlap, unless zoomed far in."""
        labels = super().logTickStrings(values, scale, spacing)
        digits = range(11) if self.range[1] - self.range[0] < 0.7 else (1, 2, 5, 10)
        return [
            label if round(10 ** (value % 1)) in digits else "" for value, label in zip(values, labels, strict=True)
        ]


class TimeAxis(pg.DateAxisItem):  # type: ignore[misc]
    def tickStrings(self, values: Any, scale: float, spacing: float) -> Any:
        if 1 <= spacing < 60:
            return [moment(value, "%H:%M:%S") for value in values]
        return super().tickStrings(values, scale, spacing)

    def setZoomLevelForDensity(self, density: float) -> None:
        # Finer levels count milliseconds, and leave no room for the time of day.
        super().setZoomLevelForDensity(max(density, 0.03))
