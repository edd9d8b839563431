"""The content of the status page, made anew for each request."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from tofstream.analysis.vocabulary.records import Floats, IntervalResult, IonFlag, Layout, flag_names
from tofstream.sinks.archive.logbook import Note
from tofstream.sinks.common.findings import Finding, findings_of
from tofstream.sinks.common.status import Status

from .day import Day
from .frame import whole_page
from .markup import Markup, moment, number, table, tag, with_error
from .plot import day_plot

_HEALTH = {"ok": "All is well", "warning": "Warning", "critical": "Fault"}
_MOST_PLOTS = 6
_MOST_SPECIES = 8
_MOST_UNDETECTED = 12
_MOST_NOTES = 20
_LONGEST_CHOSEN_LIST = 40  # a profile's own species come in their order of importance


def _section(title: str, *content: str, kind: str = "") -> Markup:
    return tag("section", tag("h2", title), *content, kind=kind)


def _bad(text: str) -> Markup:
    return tag("span", text, kind="bad")


def _words(names: Sequence[str]) -> str:
    return ", ".join(names).replace("_", " ")


def _alerts(status: Status) -> list[Markup]:
    articles = [
        tag(
            "article",
            _bad(f"{_words([alert.name]).capitalize()}: {alert.message}"),
            tag("p", alert.advice),
            tag("small", f"{alert.severity.capitalize()}, since {moment(alert.time)}"),
        )
        for alert in status.active_alerts
    ]
    return [_section("Alerts", *articles, kind="wide")] if articles else []


def _days_left(days: float | None) -> str:
    if days is None:
        return "being measured"
    if math.isinf(days):
        return "not filling"
    return "over 10 years" if days > 3653 else f"about {days:.{int(days < 10)}f} days"


def _daemon(status: Status) -> Markup:
    last, dated = "none yet", ""
    if status.last_spectrum is not None:
        last = f"{status.silence_seconds:.0f} s ago"
        dated = f"dated {moment(status.last_spectrum[2])}"
    rows: list[tuple[str, str]] = [
        ("Last spectrum", tag("span", _bad(last) if status.is_silent else last, tag("small", dated))),
        ("Spectra analysed", str(status.processed)),
        ("Spectra lost", str(status.missed)),
    ]
    for name, sink in status.sinks.items():
        state = "up" if sink.up else "down"
        if any(stage.startswith(name) for stage in status.stalled):
            state = "stalled"
        counts = tag("small", f"{sink.queued} waiting, {sink.dropped} dropped")
        words = tag("span", state if state == "up" else _bad(state), counts)
        rows.append(("MQTT" if name == "mqtt" else name.capitalize(), words))
    if status.disk is not None:
        rows.append(("Disk free", f"{number(status.disk.free_bytes / 1e9)} GB"))
        rows.append(("Days of disk left", _days_left(status.disk_days_left)))
    return _section("Station", table(rows, kind="pairs"))


def _check(finding: Finding) -> Markup:
    if not finding.has_failed:
        verdict = f"{finding.reading}, passed" if finding.is_known else finding.reading
        return tag("article", f"{finding.title}: {verdict}", tag("small", finding.check.meaning))
    return tag(
        "article", _bad(f"{finding.title}: failed"), tag("p", finding.check.advice), tag("small", finding.message)
    )


def _note(note: Note) -> Markup:
    when = moment(note.start)
    if note.end is None:
        when += ", still open"
    elif note.end > note.start:
        when += f" to {moment(note.end)}"
    return tag("article", tag("small", when, *[": ", _bad("data invalid")] * note.invalid), tag("p", note.text))


def _logbook(notes: Sequence[Note]) -> Markup:
    shown = [note for k, note in enumerate(reversed(notes)) if k < _MOST_NOTES or note.end is None]
    content = list(map(_note, shown)) or [tag("p", "No notes. Add one with tofstream note.")]
    if len(shown) < len(notes):
        content.append(tag("small", f"{len(notes) - len(shown)} earlier notes are in logbook.jsonl."))
    return _section("Logbook", *content, kind="wide")


class StatusPage:
    """`about` has the instrument, the profile and the version. Any thread may call `render`."""

    def __init__(
        self,
        about: Mapping[str, str],
        layout: Layout,
        day: Day,
        status: Callable[[], Status],
        notes: Callable[[], Sequence[Note]],
    ) -> None:
        self._about = about
        self._layout = layout
        self._day = day
        self._status = status
        self._notes = notes

    def render(self) -> bytes:
        times, values = self._day.series()
        status = self._status()
        notes = self._notes()
        order = self._by_importance(values)
        return whole_page(
            f"{_HEALTH[status.level]}: {self._about['instrument']} - tofstream",
            self._header(status),
            *_alerts(status),
            self._species(status, order),
            _daemon(status),
            self._plots(times, values, order, notes),
            self._calibration(status),
            self._checks(status.interval),
            _logbook(notes),
        )

    def _by_importance(self, values: Floats) -> list[int]:
        if len(self._layout.species) <= _LONGEST_CHOSEN_LIST:
            return list(range(len(self._layout.species)))
        return [int(k) for k in np.argsort(-np.nansum(values, axis=0), kind="stable")]

    def _header(self, status: Status) -> Markup:
        about = self._about
        now = moment(status.time, "%Y-%m-%d %H:%M:%S")
        return tag(
            "header",
            tag("h1", f"{about['instrument']}: {_HEALTH[status.level]}"),
            *[tag("ul", *(tag("li", reason) for reason in status.reasons))] * bool(status.reasons),
            tag("p", f"As of {now}. All times are UTC. Profile {about['profile']}, tofstream {about['version']}."),
            kind=status.level,
        )

    def _species(self, status: Status, order: list[int]) -> Markup:
        interval = self._day.latest
        if interval is None:
            return _section("Latest species", tag("p", "No interval has ended since the daemon started."))
        layout = self._layout
        is_undetected = interval.value < interval.detection_limit
        shown = [k for k in order if not is_undetected[k]][:_MOST_SPECIES]
        rows = []
        for k in shown:
            unit = "" if layout.species_units[k] == "1" else layout.species_units[k]
            doubts = tag("small", _words(flag_names(IonFlag(int(interval.value_flags[k])))))
            reading = f"{with_error(interval.value[k], interval.sigma[k])} {unit}"
            rows.append((layout.species[k], tag("span", reading if np.isfinite(interval.value[k]) else "none", doubts)))
        undetected = [layout.species[k] for k in order if is_undetected[k]][:_MOST_UNDETECTED]
        when = f"{moment(interval.time, '%Y-%m-%d %H:%M:%S')}, for {interval.duration:.0f} s"
        content = [tag("p", _bad(f"Out of date: {when}") if status.interval is None or status.is_silent else when)]
        if interval.flags:
            content.append(tag("p", f"Flags: {_words(flag_names(interval.flags))}"))
        content += [table(rows, kind="pairs"), tag("small", interval.note)]
        if undetected:
            content.append(tag("small", f"Below the detection limit: {', '.join(undetected)}."))
        if others := len(order) - len(shown) - len(undetected):
            content.append(tag("small", f"The archive has {others} more."))
        return _section("Latest species", *content)

    def _plots(self, times: Floats, values: Floats, order: list[int], notes: Sequence[Note]) -> Markup:
        layout = self._layout
        has_values = np.isfinite(values).sum(axis=0) > 0
        step_seconds = self._day.step_seconds
        plots = [
            day_plot(f"{layout.species[k]} ({layout.species_units[k]})", times, values[:, k], step_seconds, notes)
            for k in [k for k in order if has_values[k]][:_MOST_PLOTS]
        ]
        if not plots:
            return _section("The last day", tag("p", "Nothing to plot yet."), kind="wide")
        words = f"Means over {step_seconds / 60:.3g} min, flagged intervals included. Invalid periods are shaded."
        title = f"The day until {moment(times[-1] + step_seconds)}"
        return _section(title, tag("div", *plots, kind="plots"), tag("small", words), kind="wide")

    def _calibration(self, status: Status) -> Markup:
        row = status.row
        if row is None:
            return _section("Calibration", tag("p", "No current spectrum."))
        is_calibrated = math.isfinite(row.calibration_sigma_ppm)
        rows = [("Error of m/z", f"{number(row.calibration_sigma_ppm, 2)} ppm" if is_calibrated else _bad("no lock"))]
        if status.model is None:
            return _section("Calibration", table(rows, kind="pairs"))
        rows.append(("Resolving power", number(status.resolving_power or math.nan)))
        calibrants = zip(
            self._layout.calibrants,
            (number(ppm, 2) for ppm in status.model.calibrant_residual_ppm.tolist()),
            (_words([state.name.lower()]) for state in status.model.calibrant_state),
            strict=True,
        )
        return _section("Calibration", table(rows, kind="pairs"), table(calibrants, ("Calibrant", "Off, ppm", "State")))

    def _checks(self, interval: IntervalResult | None) -> Markup:
        if not self._layout.checks:
            return _section("Self-checks", tag("p", "This profile has none."))
        if interval is None:
            return _section("Self-checks", tag("p", "No current interval."))
        return _section("Self-checks", *map(_check, findings_of(self._layout, interval)))
