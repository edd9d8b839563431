"""Alerts as the daemon runs them: the rules, the log, and what is kept over a restart."""

import logging
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from tofstream.analysis.vocabulary.records import Layout
from tofstream.analysis.vocabulary.snapshot import Snapshot
from tofstream.sinks.common.alerts import Alert
from tofstream.sinks.common.status import Status
from tofstream.station.settings import Settings

from .board import AlertBoard
from .instrument_rules import InstrumentRules
from .service_rules import ServiceRules

log = logging.getLogger(__name__)

_SAVE_SECONDS = 600.0
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class SavedAlerts:
    raised: list[Alert]
    references: dict[str, list[tuple[int, float]]]  # for each rule that needs one, the best reading of each hour


class Alerting:
    """`publish` gets each alert as it is raised or cleared."""

    def __init__(
        self,
        settings: Settings,
        layout: Layout,
        sinks: Iterable[str],
        publish: Callable[[Alert], None],
        stages: Collection[str] = (),
    ) -> None:
        self.board = AlertBoard(settings.alerts.hold, settings.alerts.off, self._announce)
        self.instrument = InstrumentRules(settings, layout, self.board)
        self._service = ServiceRules(settings.alerts, sinks, self.board, stages)
        self._publish = publish
        self._judged_at = time.monotonic()
        self._save_at = self._judged_at + _SAVE_SECONDS

    def configure(self, settings: Settings) -> None:
        """Takes up changed limits. An alert whose rule is gone is cleared."""
        self.board.configure(settings.alerts.hold, settings.alerts.off)
        self.instrument.configure(settings)
        self._service.settings = settings.alerts

    def hold_back(self, is_maintenance: bool) -> None:
        """The instrument is being worked on, and may be switched off. The daemon's own alerts go on."""
        self.board.held_back = {*self.instrument.names, "no_data"} if is_maintenance else ()

    def _announce(self, alert: Alert) -> None:
        title = f"{alert.name} {alert.subject}".strip()
        if alert.active:
            level = logging.ERROR if alert.severity == "critical" else logging.WARNING
            log.log(level, "alert raised: %s: %s. %s", title, alert.message, alert.advice)
        else:
            log.info("alert cleared: %s: %s", title, alert.message)
        self._publish(alert)
        self._save_at = 0.0

    def judge(self, status: Status, queue_share: float) -> None:
        earlier = self._judged_at
        self._judged_at = time.monotonic()
        self._service.judge(status, queue_share, min(self._judged_at - earlier, 2.0))

    @property
    def save_is_due(self) -> bool:
        return time.monotonic() >= self._save_at

    def snapshot(self) -> Snapshot:
        self._save_at = time.monotonic() + _SAVE_SECONDS
        raised = [alert for alert in self.board.alerts.values() if alert is not None]
        return Snapshot.of(SavedAlerts(raised, self.instrument.references), _FORMAT_VERSION)

    def restore(self, snapshot: Snapshot) -> None:
        if snapshot.format_version > _FORMAT_VERSION:
            raise ValueError("a newer tofstream wrote it")
        saved = snapshot.read(SavedAlerts)
        self.instrument.restore(saved.references)
        self.board.restore(vars(alert) for alert in saved.raised)
