"""The alerts about the daemon and its surroundings. Their time is the daemon's own."""

from collections.abc import Iterable

from tofstream.sinks.common.status import Status
from tofstream.station.settings import AlertSettings

from .board import AlertBoard

_FEWEST_IN_A_BACKLOG = 5
_LOW_DISK_RESERVES = 5


class ServiceRules:
    def __init__(self, settings: AlertSettings, sinks: Iterable[str], board: AlertBoard) -> None:
        self._settings, self._board = settings, board
        board.add_rules((name, "") for name in ("no_data", "backlog", "disk_low", "disk_full"))
        board.add_rules(("sink_down", name) for name in sinks)

    def judge(self, status: Status, queue_share: float, seconds: float) -> None:
        """`seconds` have passed since the last call."""
        settings, judge = self._settings, self._board.judge
        silent = status.is_silent
        words = f"no spectrum for {status.silence_seconds:.0f} s ({status.connection})" if silent else "spectra arrive"
        judge(("no_data", ""), seconds, silent, not silent and status.row is not None, lambda: words, at_once=True)

        waiting = status.backlog + status.behind
        load = max(waiting * status.spacing_seconds / settings.backlog, 2 * queue_share) * (
            waiting >= _FEWEST_IN_A_BACKLOG
        )
        judge(("backlog", ""), seconds, load >= 1, load < 0.2, lambda: f"{waiting} spectra wait for the analysis")

        if (disk := status.disk) is not None:
            free = f"{disk.free_bytes / 1e6:.0f} MB are free"
            low = 1e6 * settings.disk_megabytes if settings.disk_megabytes else _LOW_DISK_RESERVES * disk.reserve_bytes
            judge(("disk_low", ""), seconds, disk.free_bytes < low, disk.free_bytes > 1.2 * low, lambda: free)
            outcome = f"{free}; the archive {'has stopped' if disk.is_full else 'goes on'}"
            judge(("disk_full", ""), seconds, disk.is_full, not disk.is_full, lambda: outcome, at_once=True)

        for name, state in status.sinks.items():
            judge(
                ("sink_down", name),
                seconds,
                not state.up,
                state.up,
                f"{name} is {'up' if state.up else 'down'}".__str__,
            )
