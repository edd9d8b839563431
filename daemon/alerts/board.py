"""Which alerts are raised. A rule reports what it sees; the board applies the hold time."""

import threading
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any

from tofstream.analysis.vocabulary.records import Check
from tofstream.sinks.common.alerts import Alert

Key = tuple[str, str]  # the rule's name, and its subject


class AlertBoard:
    """Thread-safe. `announce` gets each alert as it is raised or cleared."""

    def __init__(self, hold_seconds: float, off: Collection[str], announce: Callable[[Alert], None]) -> None:
        self._hold_seconds = hold_seconds
        self._off = off
        self._announce = announce
        self._lock = threading.Lock()
        self._alerts: dict[Key, Alert | None] = {}
        self._held_seconds: dict[Key, float] = {}
        self._advice: dict[Key, str] = {}
        self._rules: dict[Key, None] = {}  # in order, with those that are turned off
        self.held_back: Collection[str] = ()  # alerts of these names may be cleared, but not raised
        self.last_spectrum = "", -1

    @property
    def alerts(self) -> dict[Key, Alert | None]:
        """Every rule, with the alert that it has raised, if any."""
        return self._alerts.copy()

    def add_rules(self, keys: Iterable[Key]) -> None:
        """Those that the station has turned off are left out."""
        with self._lock:
            self._rules |= dict.fromkeys(keys)
            self._apply_rules()

    def set_subjects(self, name: str, subjects: Iterable[str]) -> None:
        """Replaces the rules of this name."""
        with self._lock:
            others = [key for key in self._rules if key[0] != name]
            self._rules = dict.fromkeys([*others, *((name, subject) for subject in subjects)])
            self._apply_rules()

    def configure(self, hold_seconds: float, off: Collection[str]) -> None:
        with self._lock:
            self._hold_seconds = hold_seconds
            self._off = off
            self._apply_rules()

    def _apply_rules(self) -> None:
        earlier = self._alerts
        self._alerts = {key: earlier.get(key) for key in self._rules if key[0] not in self._off}
        for key in earlier.keys() - self._alerts.keys():
            self._held_seconds.pop(key, None)
            if alert := earlier[key]:
                self._withdraw(alert)

    def _withdraw(self, alert: Alert) -> None:
        self._announce(replace(alert, time=time.time(), active=False, message="the rule is no longer set"))

    def add_check(self, check: Check) -> None:
        """A self-check's rule, which brings its own advice."""
        key = check.name, ""
        self._advice[key] = check.advice
        self.add_rules([key])

    def restore(self, saved: Iterable[dict[str, Any]]) -> None:
        """Alerts stay raised over a restart, until their rule clears them or is gone."""
        for alert in [Alert(**fields) for fields in saved]:
            key = alert.name, alert.subject
            if key in self._alerts:
                self._alerts[key] = alert
            else:
                self._withdraw(alert)

    def judge(
        self, key: Key, seconds: float, bad: bool, good: bool, message: Callable[[], str], at_once: bool = False
    ) -> None:
        """The reading has lasted `seconds`. Between bad and good nothing changes: that is the hysteresis."""
        with self._lock:
            if key not in self._alerts:
                return
            is_raised = self._alerts[key] is not None
            calls_for_change = good if is_raised else bad and key[0] not in self.held_back
            if not calls_for_change:
                self._held_seconds.pop(key, None)
                return
            self._held_seconds[key] = self._held_seconds.get(key, 0.0) + seconds
            if at_once or self._held_seconds[key] >= self._hold_seconds:
                del self._held_seconds[key]
                alert = Alert(
                    time.time(), *self.last_spectrum, *key, not is_raised, message(), self._advice.get(key, "")
                )
                self._alerts[key] = None if is_raised else alert
                self._announce(alert)
