"""The figures of the report."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from tofstream.analysis.vocabulary.records import Floats
from tofstream.reports.figures import label_axes, new_figure, plain

from .comparison import Comparison
from .means import by_overlap
from .review import Review
from .text import one_line

_WIDE_INCHES = 11.0
_DAY_SECONDS = 86400.0
# As the aerosol community draws them.
_COLOURS = {"Org": "#1a9641", "NO3": "#2050d0", "SO4": "#d7191c", "NH4": "#e69500", "Chl": "#c030c0"}
_PLAIN = "#33608c"


def _dates(unix_seconds: Any) -> Any:
    return (1000 * np.asarray(unix_seconds)).astype("datetime64[ms]")


def _time_axis(axes: Axes, review: Review) -> None:
    """Over the whole period, with the logbook's invalid periods in grey."""
    for note in review.selection.notes_within(review.start, review.end):
        if note.invalid:
            span = max(note.start, review.start), min(review.end if note.end is None else note.end, review.end)
            axes.axvspan(*_dates(span), color="0.85", linewidth=0, zorder=0)
    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    # The offset would name the month of the last tick, which is the one after the data.
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))  # type: ignore[no-untyped-call]
    axes.set_xlim(*_dates([review.start, review.end]))


def _hourly(review: Review, name: str) -> Floats:
    return review.hourly.value[:, review.series.names.index(name)]


def coverage(review: Review) -> Figure:
    series = review.series
    is_long = review.end - review.start > 4 * _DAY_SECONDS
    seconds = _DAY_SECONDS if is_long else 3600.0
    edges = seconds * np.arange(np.floor(review.start / seconds), np.ceil(review.end / seconds) + 1)
    edges = np.clip(edges, review.start, review.end)
    slots = by_overlap(series.start, series.end, edges[:-1], edges[1:])
    figure = new_figure(_WIDE_INCHES, 2.3)
    axes = figure.subplots()
    for counted, colour, label in (
        (np.isfinite(series.value[:, review.shown]).any(axis=1), "#e69500", "invalid"),
        (series.is_valid[:, review.shown].any(axis=1), _PLAIN, "valid"),
    ):
        percent = np.minimum(100 * slots.total(counted * series.measured_seconds) / np.diff(edges), 100)
        axes.fill_between(_dates(edges), np.append(percent, 0), step="post", color=colour, linewidth=0, label=label)
    label_axes(axes, f"Coverage of each {'day' if is_long else 'hour'}", "", "%")
    axes.set_ylim(0, 102)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    _time_axis(axes, review)
    return figure


def time_series(review: Review) -> Figure:
    figure = new_figure(_WIDE_INCHES, 0.4 + 1.35 * len(review.shown))
    middles = _dates(np.clip([review.hours.start, review.hours.end], review.start, review.end).mean(axis=0))
    for axes, k in zip(figure.subplots(len(review.shown), sharex=True, squeeze=False)[:, 0], review.shown, strict=True):
        name, unit = review.series.keys[k]
        # With dots, or an hour between two gaps would not show.
        size = 1.2 if middles.size > 200 else 4
        axes.plot(middles, review.hourly.value[:, k], ".-", color=_COLOURS.get(name, _PLAIN), lw=0.7, markersize=size)
        axes.axhline(0, color="0.6", linewidth=0.5)
        label_axes(axes, one_line(name), "", plain(unit))
        _time_axis(axes, review)
    return figure


def daily_cycles(review: Review) -> Figure:
    figure = new_figure(_WIDE_INCHES, 2.6)
    hour_of_day = review.hours.start // 3600 % 24
    for axes, k in zip(figure.subplots(1, len(review.shown), squeeze=False)[0], review.shown, strict=True):
        name, unit = review.series.keys[k]
        values = review.hourly.value[:, k]
        of_hours = [values[(hour_of_day == hour) & np.isfinite(values)] for hour in range(24)]
        low, median, high = np.transpose(
            [np.percentile(one, [25, 50, 75]) if one.size else [np.nan] * 3 for one in of_hours]
        )
        colour = _COLOURS.get(name, _PLAIN)
        axes.fill_between(np.arange(24) + 0.5, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(np.arange(24) + 0.5, median, ".-", color=colour, markersize=3)
        label_axes(axes, f"{one_line(name)} ({unit})", "Hour (UTC)", "")
        axes.set(xlim=(0, 24), xticks=range(0, 25, 6))
    return figure


def _scatter(x: Floats, y: Floats, title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = new_figure(5.4, 4.0)
    axes = figure.subplots()
    axes.plot(x, y, ".", color=_PLAIN, markersize=3 if x.size > 200 else 6, alpha=0.4 if x.size > 200 else 0.9)
    label_axes(axes, title, x_label, y_label)
    if not np.isfinite(x + y).any():
        axes.text(0.5, 0.5, "No valid values", transform=axes.transAxes, ha="center")
    return figure, axes


def _lines(axes: Axes, slope: float, intercept: float) -> None:
    axes.axline((0, 0), slope=1, color="0.4", linestyle="--", linewidth=1, label="1:1")
    if np.isfinite(slope):
        axes.axline((0, intercept), slope=slope, color="#d7191c", linewidth=1, label=f"slope {slope:.2f}")
    axes.legend(frameon=False, loc="upper left")


def ion_balance(review: Review) -> Figure:
    predicted, measured = _hourly(review, "NH4_predicted"), _hourly(review, "NH4")
    title = "Ion balance, with a line through zero"
    figure, axes = _scatter(predicted, measured, title, "NH4 that would neutralise the anions (µg/m³)", "NH4 (µg/m³)")
    both = np.isfinite(predicted + measured)
    square = predicted[both] @ predicted[both]
    _lines(axes, float(predicted[both] @ measured[both] / square) if square else np.nan, 0.0)
    return figure


def oxidation(review: Review) -> Figure:
    figure, axes = _scatter(_hourly(review, "f43"), _hourly(review, "f44"), "f44 against f43", "f43", "f44")
    axes.update_datalim([(0, 0), (0.2, 0.3)])  # so that every station's page has a like scale
    axes.autoscale_view()
    axes.locator_params(nbins=5)
    return figure


def air_beam(review: Review) -> Figure:
    """Of invalid intervals too, since it is often why they are."""
    series = review.series
    figure = new_figure(_WIDE_INCHES, 3.8)
    for axes, name, title in zip(
        figure.subplots(2, sharex=True), ("airbeam", "CE"), ("Air beam", "Collection efficiency"), strict=True
    ):
        k = series.names.index(name)
        for chosen, colour in ((series.is_valid[:, k], _PLAIN), (~series.is_valid[:, k], "#e69500")):
            axes.plot(
                _dates((series.start + series.end)[chosen] / 2),
                series.value[chosen, k],
                ".",
                color=colour,
                markersize=2,
            )
        label_axes(axes, title, "", "ions/s" if name == "airbeam" else "")
        axes.update_datalim([(0, 0)], updatex=False)
        axes.set_ylim(axes.dataLim.y0, 1.08 * axes.dataLim.y1 or 1)
        _time_axis(axes, review)
    return figure


def regression(comparison: Comparison) -> Figure:
    figure, axes = _scatter(comparison.theirs, comparison.ours, "Total mass", "Theirs (µg/m³)", "Ours (µg/m³)")
    _lines(axes, comparison.slope, comparison.intercept)
    return figure


def difference(review: Review, comparison: Comparison) -> Figure:
    figure = new_figure(5.4, 4.0)
    axes = figure.subplots()
    residual = comparison.ours - comparison.slope * comparison.theirs - comparison.intercept
    axes.plot(_dates(comparison.time), residual, ".", color=_PLAIN, markersize=3)
    axes.axhline(0, color="0.4", linewidth=1)
    label_axes(axes, "Ours minus the line: a step is a change in one instrument", "", "µg/m³")
    _time_axis(axes, review)
    return figure
