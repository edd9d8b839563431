"""The report as one HTML page that needs nothing else."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from html import escape

import numpy as np

from tofstream.analysis.vocabulary.records import Flag, flag_names
from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION
from tofstream.reports.figures import as_html

from . import review_figures as figures
from .calibration import COLLECTION
from .review import RaisedAlert, Review
from .text import minute
from .validity import UNSCALED

_ROWS_AT_FIRST_SIGHT = 12
_MOST_CALIBRATIONS = 100
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 1.5em auto; max-width: 1100px; padding: 0 1em; color: #1a1a1a }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
img { width: 100% }
.pair img { width: 540px; max-width: 100% }
.table { overflow-x: auto }
table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums }
th, td { padding: .15em .8em; border-bottom: 1px solid #e4e4e4; text-align: left; vertical-align: top }
td.short { white-space: nowrap }
summary { cursor: pointer }
.problem { color: #b3261e; font-weight: 600 }
"""


def review_page(review: Review, problems: Sequence[str]) -> str:
    instrument = review.selection.archive.settings()["instrument"]["name"]
    category = "" if review.selection.category is None else f" ({review.selection.category})"
    title = escape(f"{instrument}{category}: {minute(review.start)} to {minute(review.end)} UTC")
    body = [
        f"<h1>{title}</h1>",
        *(f'<p class="problem">{escape(line)}</p>' for line in [*problems, *_warnings(review)]),
    ]
    for heading, parts in _sections(review):
        body += [f"<h2>{heading}</h2>", *parts]
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style>\n'
        + "\n".join(body)
        + f"\n<p>Made by tofstream {SOFTWARE_VERSION}.</p></html>\n"
    )


def _warnings(review: Review) -> Iterator[str]:
    series = review.series
    if unscaled := int(((series.flags & UNSCALED.value > 0) & series.is_valid.any(axis=1)).sum()):
        yield f"{unscaled} intervals are uncalibrated or in unknown units. They count here, but are invalid for EBAS."
    for note in review.selection.notes_within(review.start, review.end):
        if note.invalid and note.end is None:
            yield f"A period of the logbook is still open, so everything from {minute(note.start)} on is invalid."


def _sections(review: Review) -> Iterator[tuple[str, list[str]]]:
    yield "Coverage and gaps", [as_html(figures.coverage(review), "Coverage"), _summary(review), *_losses(review)]
    choice = (
        "" if review.is_aerosol else f" These are the {len(review.shown)} clearest of {len(review.series.keys)} series."
    )
    yield (
        "Series and daily cycles",
        [
            "<p>Hourly means of the valid values, not converted to standard conditions. Grey marks the logbook's "
            f"invalid periods. The cycles show the median and the quartiles.{choice}</p>",
            as_html(figures.time_series(review), "Hourly means"),
            as_html(figures.daily_cycles(review), "Daily cycles"),
        ],
    )
    if review.is_aerosol:
        pair = (
            as_html(figures.ion_balance(review), "Ion balance"),
            as_html(figures.oxidation(review), "f44 against f43"),
        )
        yield "Ion balance, and f44 against f43", ['<div class="pair">', *pair, "</div>"]
        caption = "<p>Each interval; the invalid ones are orange.</p>"
        yield "Air beam", [caption, as_html(figures.air_beam(review), "Air beam and collection efficiency")]
    if comparison := review.comparison:
        pair = (
            as_html(figures.regression(comparison), "Regression"),
            as_html(figures.difference(review, comparison), "Residuals"),
        )
        words = f"The sum of our five species against {comparison.name}. {comparison.summary}."
        yield "Comparison", [f"<p>{escape(words)}</p>", '<div class="pair">', *pair, "</div>"]
    yield "Calibrations", list(_calibrations(review))
    yield "Self-checks", [_checks(review)]
    yield "Alerts", [_alerts(review)]
    yield "Notes", list(_notes(review))


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The rows beyond the first few are folded away."""

    def cell(text: str) -> str:
        return f'<td class="short">{escape(text)}</td>' if len(text) <= 20 else f"<td>{escape(text)}</td>"

    def table(lines: Sequence[str]) -> str:
        head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
        return f'<div class="table"><table><tr>{head}</tr>\n{"".join(lines)}</table></div>'

    lines = [f"<tr>{''.join(cell(str(one)) for one in row)}</tr>\n" for row in rows]
    first, rest = lines[:_ROWS_AT_FIRST_SIGHT], lines[_ROWS_AT_FIRST_SIGHT:]
    more = f"<details><summary>{len(rest)} more</summary>{table(rest)}</details>" if rest else ""
    return table(first) + more if lines else "<p>None.</p>"


def _number(value: float, digits: int = 3) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-") if np.isfinite(value) else "none"


def _summary(review: Review) -> str:
    series = review.series

    def row(k: int) -> list[str]:
        valid = series.is_valid[:, k]
        share = min(series.measured_seconds[valid].sum() / (review.end - review.start), 1.0)
        hourly = review.hourly.value[:, k][np.isfinite(review.hourly.value[:, k])]
        if not hourly.size:
            return [*series.keys[k], "0 %", *[""] * 5]
        below = (series.value[valid, k] < series.detection_limit[valid, k]).mean()
        shares = [f"{100 * one:.1f} %" for one in (share, series.is_doubtful[valid, k].mean(), below)]
        return [*series.keys[k], *shares, *map(_number, (hourly.mean(), hourly.min(), hourly.max()))]

    headings = [
        "Species",
        "Unit",
        "Valid time",
        "Of it, in doubt",
        "Below the limit",
        "Mean",
        "Lowest hour",
        "Highest hour",
    ]
    return _table(headings, map(row, review.shown))


def _losses(review: Review) -> Iterator[str]:
    series = review.series
    yield "<h3>Gaps, the longest first</h3>"
    gaps = sorted(review.gaps(), key=lambda gap: gap[0] - gap[1])
    yield _table(
        ["From", "To", "Hours", "Logbook"],
        (
            (
                minute(start),
                minute(end),
                f"{(end - start) / 3600:.2f}",
                "; ".join(note.text for note in review.selection.notes_within(start, end)),
            )
            for start, end in gaps
        ),
    )
    yield f"<h3>Invalid values, among {series.start.size} intervals</h3>"
    yield _table(["Invalid by", "Intervals"], series.invalid_counts().items())
    yield "<h3>Flags</h3>"
    counts = {flag_names(flag)[0]: int((series.flags & flag.value > 0).sum()) for flag in Flag}
    yield _table(["Flag", "Intervals"], (item for item in counts.items() if item[1]))


def _calibrations(review: Review) -> Iterator[str]:
    # The collection efficiency may change with each interval, and has its figure.
    calibration = {name: column for name, column in review.series.calibration.items() if name != COLLECTION}
    if calibration:
        numbers = np.column_stack(list(calibration.values()))
        changes = np.flatnonzero(np.append(True, np.diff(np.nan_to_num(numbers), axis=0).any(axis=1)))
        if changes.size > _MOST_CALIBRATIONS:
            yield f"<p>They change {changes.size - 1} times; this is an even choice.</p>"
            changes = changes[np.linspace(0, changes.size - 1, _MOST_CALIBRATIONS).astype(int)]
        rows = ([minute(review.series.start[k]), *(_number(one, 4) for one in numbers[k])] for k in changes)
        yield _table(["From", *calibration], rows)
    applied = review.selection.applied
    yield (
        _table(["Applied afterwards"], ([line] for line in applied))
        if applied
        else "<p>Nothing was applied afterwards.</p>"
    )


def _checks(review: Review) -> str:
    if not review.checks:
        return "<p>This archive records none.</p>"
    rows = []
    for name, count in sorted(review.checks.items(), key=lambda item: -len(item[1].failed_times)):
        failed = count.failed_times
        if_failed = [minute(min(failed)), minute(max(failed)), count.advice] if failed else ["", "", ""]
        rows.append([name, count.meaning, count.judged, len(failed), *if_failed])
    return _table(["Check", "Measures", "Intervals judged", "Failed", "First", "Last", "Advice"], rows)


def _alerts(review: Review) -> str:
    by_rule: dict[str, list[RaisedAlert]] = defaultdict(list)
    for alert in review.alerts:
        by_rule[f"{alert.name} {alert.subject}".strip()].append(alert)
    rows = (
        (rule, raised[-1].severity, len(raised), minute(raised[0].time), minute(raised[-1].time), raised[-1].message)
        for rule, raised in by_rule.items()
    )
    return _table(["Alert", "Severity", "Times raised", "First", "Last", "Last message"], rows)


def _notes(review: Review) -> Iterator[str]:
    yield "<h3>The logbook</h3>"
    rows = (
        (
            minute(note.start),
            "still open" if note.end is None else minute(note.end),
            "invalid" * note.invalid,
            note.text,
        )
        for note in review.selection.notes_within(review.start, review.end)
    )
    yield _table(["From", "To", "Data", "Note"], rows)
    yield "<h3>The analysis</h3>"
    yield _table(["Note", "Intervals"], review.interval_notes.most_common())
