"""Whether all is well, and if not, why and what to do."""

import html
import math

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QHBoxLayout, QLabel, QVBoxLayout, QWidget

from tofstream.analysis.vocabulary.records import State, resolving_power_at
from tofstream.monitor.drawing.theme import LEVELS
from tofstream.monitor.drawing.words import duration, moment, number
from tofstream.sinks.common.findings import Finding
from tofstream.sinks.feed.wire import Tree

from .panel import plain_label
from .scene import Scene

_HEALTH = {"ok": "All is well", "warning": "Warning", "critical": "Fault", "archive": "Archive"}
_TILES = ("Last spectrum", "Valve", "Calibration error", "Resolving power", "Spectra lost", "Sinks", "Disk free")
_MOST_LINES = 4

_Reading = tuple[str, str | None]  # a tile's text, and its level if it is to stand out


def _paint(label: QLabel, text: str, level: str | None, style: str) -> None:
    label.setText(text)
    sheet = style
    if level:
        sheet += f"background: {LEVELS[level]}; color: white;"
    if sheet != label.styleSheet():
        label.setStyleSheet(sheet)


def _alert_line(alert: Tree) -> str:
    name = alert["name"].replace("_", " ").capitalize()
    since = moment(alert["time"], "%d %b %H:%M")
    return f"{name}, since {since}: {alert['message']}. {alert['advice']}"


def _reason_lines(status: Tree, silence: str) -> list[str]:
    """Each alert, then the reasons that no alert gives already, then why the daemon is silent."""
    alerts = status.get("alerts", [])
    raised = {alert["name"] for alert in alerts}
    said = ["alert "]
    if "no_data" in raised:
        said.append("no spectrum")
    if "stalled" in raised:
        said.append("stalled")
    if "calibration_lost" in raised:
        said.append("no mass cal")
    others = "; ".join(
        reason.replace("_", " ") if reason.startswith("last spectrum") else reason
        for reason in status.get("reasons", ())
        if not reason.startswith(tuple(said))
    )
    lines = [_alert_line(alert) for alert in alerts]
    lines += [text[0].upper() + text[1:] for text in (others, silence) if text]
    if len(lines) <= _MOST_LINES:
        return lines
    rest = [alert["message"] for alert in alerts[_MOST_LINES - 1 :]]
    if others:
        rest.append(others)
    return [*lines[: _MOST_LINES - 1], "Also: " + "; ".join(rest)]


def _finding_words(finding: Finding) -> str:
    words = f"{finding.title}: {finding.reading}"
    if not finding.is_known:
        return words
    return f"{words}, {'FAILED' if finding.has_failed else 'passed'}"


def _sinks_reading(sinks: Tree, stalled: Tree) -> _Reading:
    down = [name for name, sink in sinks.items() if not sink["up"]]
    if stuck := [name for name in sinks if any(stage.startswith(name) for stage in stalled)]:
        return f"{', '.join(stuck)} stalled", "critical"
    if not down:
        return "all up", None
    return f"{', '.join(down)} down", "critical" if "archive" in down else "warning"


class StatusStrip(QWidget):
    """The overall health, a row of readings, and below them the self-checks and the reasons."""

    def __init__(self) -> None:
        super().__init__()
        column = QVBoxLayout(self)
        row = QHBoxLayout()
        self.health = plain_label()
        self.checks = plain_label(shrinks=True)
        self.reasons = plain_label(shrinks=True)
        self.health.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.health.setMinimumWidth(230)
        self.reasons.setWordWrap(True)
        self.checks.setWordWrap(True)
        row.addWidget(self.health)
        self.tiles = {name: plain_label(shrinks=True) for name in _TILES}
        for name, value in self.tiles.items():
            tile = QVBoxLayout()
            caption = plain_label(name, shrinks=True)
            caption.setIndent(7)
            tile.setSpacing(0)
            tile.addWidget(caption)
            tile.addWidget(value)
            row.addLayout(tile, 6 if name in ("Last spectrum", "Sinks") else 5)
        column.setContentsMargins(4, 4, 4, 2)
        column.setSpacing(3)
        column.addLayout(row)
        column.addWidget(self.checks)
        column.addWidget(self.reasons)

    def show_scene(self, scene: Scene, answered_seconds_ago: float, silence: str) -> None:
        """`silence` says why the daemon's word is missing or outdated, if it is."""
        status = {} if silence else scene.status
        state = status.get("state", "critical" if scene.status else "unknown")
        if status:
            words = _HEALTH.get(state, state)
        elif scene.status:
            words = "No connection"
        else:
            words = "Connecting"
        level = state if state in LEVELS else "unknown"
        _paint(self.health, words, level, "font-size: 17pt; font-weight: bold; padding: 6px; border-radius: 4px;")
        readings = self._readings(scene, answered_seconds_ago)
        for name, label in self.tiles.items():
            is_known = name in readings and (status or name == "Last spectrum")
            text, tile_level = readings[name] if is_known else ("-", None)
            _paint(label, text, tile_level, "font-size: 13pt; font-weight: bold; padding: 1px 3px; border-radius: 3px;")

        self._show_findings(scene.findings if status else [])
        lines = _reason_lines(status, silence)
        self.reasons.setVisible(bool(lines))
        _paint(self.reasons, "\n".join(lines), None, "padding: 0 2px; font-size: 11pt;")

    def _show_findings(self, findings: list[Finding]) -> None:
        self.checks.setVisible(bool(findings))
        words = "Self-checks of the last interval.  " + ".  ".join(map(_finding_words, findings)) + "."
        _paint(self.checks, words, None, "padding: 0 2px;")
        self.checks.setToolTip("".join(f"<p>{html.escape(f'{one.title}: {one.message}')}</p>" for one in findings))

    def _readings(self, scene: Scene, answered_seconds_ago: float) -> dict[str, _Reading]:
        status = scene.status
        readings: dict[str, _Reading] = {}
        raised: Tree = {alert["name"]: alert["severity"] for alert in status.get("alerts", ())}
        is_current = scene.is_archive or not status.get("is_outdated", True)
        if scene.is_archive and scene.rows:
            readings["Last spectrum"] = moment(scene.rows["time"][-1], "%Y-%m-%d %H:%M"), None
        elif status.get("last_spectrum_time") is not None:
            age = status["silence"] + answered_seconds_ago
            words = duration(age) if age >= 2 else f"{age:.0f} s"
            readings["Last spectrum"] = f"{words} ago", None if is_current else "critical"
        if is_current and scene.rows:
            state = State(scene.rows["state"][-1])
            readings["Valve"] = "PToF" if state == State.PTOF else state.name.lower(), None
            error = float(scene.row["calibration_sigma"])
            doubt = raised.get("calibration_lost") or raised.get("calibration_drifting")
            readings["Calibration error"] = f"{number(error, 2)} ppm" if math.isfinite(error) else "none", doubt
            if scene.model:
                powers = resolving_power_at(scene.about["calibrant_mz"], scene.model["resolving_power"])
                readings["Resolving power"] = f"{np.median(powers):.0f}", raised.get("resolving_power_falling")
        if "sinks" in status:
            is_recent = any(reason.startswith("spectra lost") for reason in status["reasons"])
            readings["Spectra lost"] = (
                str(sum(status["lost"].values()) - status["lost"]["duplicate"]),
                "warning" if is_recent else None,
            )
            readings["Sinks"] = _sinks_reading(status["sinks"], status.get("stalled", {}))
        free = status.get("disk_free_bytes")
        if free is not None:
            readings["Disk free"] = f"{number(free / 1e9)} GB", raised.get("disk_full") or raised.get("disk_low")
        return readings
