"""The alerts about the daemon and its surroundings. Their time is the daemon's own."""

from collections.abc import Collection, Iterable

from tofstream.sinks.common.status import DiskSpace, Status
from tofstream.station.settings import AlertSettings

from .board import AlertBoard

_FEWEST_IN_A_BACKLOG = 5
_LOW_DISK_RESERVES = 5


class ServiceRules:
    """Judges the daemon's status, and reports to the board."""

    def __init__(
        self, settings: AlertSettings, sinks: Iterable[str], board: AlertBoard, stages: Collection[str] = ()
    ) -> None:
        self.settings = settings
        self._stages = stages
        self._board = board
        board.add_rules((name, "") for name in ("no_data", "backlog", "disk_low", "disk_full"))
        board.add_rules(("sink_down", name) for name in sinks)
        board.add_rules(("stalled", stage) for stage in stages)

    def judge(self, status: Status, queue_share: float, seconds: float) -> None:
        """`seconds` have passed since the last call."""
        self._judge_silence(status, seconds)
        self._judge_backlog(status, queue_share, seconds)
        if status.disk is not None:
            self._judge_disk(status.disk, seconds)
        for name, state in status.sinks.items():
            self._judge_sink(name, state.up, seconds)
        for stage in self._stages:
            self._judge_stage(stage, status.stalled.get(stage), seconds)

    def _judge_stage(self, stage: str, waited_seconds: float | None, seconds: float) -> None:
        is_stalled = waited_seconds is not None
        words = f"{stage} has made no progress for {waited_seconds:.0f} s" if is_stalled else f"{stage} goes on"
        self._board.judge(("stalled", stage), seconds, is_stalled, not is_stalled, lambda: words, at_once=True)

    def _judge_silence(self, status: Status, seconds: float) -> None:
        words = "spectra arrive"
        if status.is_silent:
            words = f"no spectrum for {status.silence_seconds:.0f} s ({status.connection})"
        good = not status.is_silent and status.row is not None
        self._board.judge(("no_data", ""), seconds, status.is_silent, good, lambda: words, at_once=True)

    def _judge_backlog(self, status: Status, queue_share: float, seconds: float) -> None:
        waiting = status.backlog + status.behind
        load = 0.0  # 1 at the allowed delay, or with the queue half full
        if waiting >= _FEWEST_IN_A_BACKLOG:
            load = max(waiting * status.spacing_seconds / self.settings.backlog, 2 * queue_share)
        words = f"{waiting} spectra wait for the analysis"
        self._board.judge(("backlog", ""), seconds, load >= 1, load < 0.2, lambda: words)

    def _judge_disk(self, disk: DiskSpace, seconds: float) -> None:
        low_bytes = _LOW_DISK_RESERVES * disk.reserve_bytes
        if self.settings.disk_megabytes:
            low_bytes = 1e6 * self.settings.disk_megabytes
        free = f"{disk.free_bytes / 1e6:.0f} MB are free"
        bad = disk.free_bytes < low_bytes
        good = disk.free_bytes > 1.2 * low_bytes
        self._board.judge(("disk_low", ""), seconds, bad, good, lambda: free)
        outcome = f"{free}; the archive {'has stopped' if disk.is_full else 'goes on'}"
        self._board.judge(("disk_full", ""), seconds, disk.is_full, not disk.is_full, lambda: outcome, at_once=True)

    def _judge_sink(self, name: str, is_up: bool, seconds: float) -> None:
        words = f"{name} is {'up' if is_up else 'down'}"
        self._board.judge(("sink_down", name), seconds, not is_up, is_up, lambda: words)
