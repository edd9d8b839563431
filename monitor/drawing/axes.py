"""Axes whose labels stay short."""

import math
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


class ResidualAxis(NumberAxis):
    """It is too low for more than zero and one round value on each side, well clear of its ends."""

    def tickValues(self, low: float, high: float, size: float) -> Any:
        reach = 0.75 * min(-low, high)
        if not 0 < reach < math.inf:
            return super().tickValues(low, high, size)
        decade = 10.0 ** math.floor(math.log10(reach))
        step = decade * max(math.floor(reach / decade), 1)
        return [(step, [-step, 0.0, step])]

    def tickStrings(self, values: Any, scale: float, spacing: float) -> Any:
        return [f"{value / 1e3:.3g}k" if 1e3 <= abs(value) < 1e6 else number(value) for value in values]


class TimeAxis(pg.DateAxisItem):  # type: ignore[misc]
    def tickStrings(self, values: Any, scale: float, spacing: float) -> Any:
        if 1 <= spacing < 60:
            return [moment(value, "%H:%M:%S") for value in values]
        return super().tickStrings(values, scale, spacing)

    def setZoomLevelForDensity(self, density: float) -> None:
        # Finer levels count milliseconds, and leave no room for the time of day.
        super().setZoomLevelForDensity(max(density, 0.03))
