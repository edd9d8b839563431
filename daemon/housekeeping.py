"""Small jobs that touch the disk. They have a thread, so that the status can still tell of a disk that hangs."""

import asyncio
import logging
import threading
from collections.abc import Callable, Sequence

from tofstream.sinks.common.progress import Progress

log = logging.getLogger(__name__)

_ROUND_SECONDS = 0.5


class Housekeeping:
    """Calls each chore in every round. A chore knows when it is due. One that fails does not end the daemon."""

    def __init__(self, chores: Sequence[Callable[[], None]]) -> None:
        self._chores = chores
        self._closing = threading.Event()
        self.progress = Progress()
        self.problems: list[str] = []  # of the last round

    async def run(self) -> None:
        """Until `close`."""
        await asyncio.to_thread(self._work)

    def _work(self) -> None:
        while not self._closing.wait(_ROUND_SECONDS):
            problems = []
            for chore in self._chores:
                try:
                    with self.progress.step():
                        chore()
                except Exception as error:
                    problems.append(f"housekeeping fails: {error}")
                    if not self.problems:
                        log.exception("housekeeping fails")
            self.problems = problems

    def close(self) -> None:
        self._closing.set()
