"""Which stages have work and make no progress."""

import asyncio
import logging
import os
from collections.abc import Callable, Collection, Mapping

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.5


class Stalls:
    """Each stage says for how many seconds it has had work and done none. Thread-safe, and it never waits."""

    def __init__(self, limit_seconds: float, stages: Mapping[str, Callable[[], float]]) -> None:
        self.limit_seconds = limit_seconds
        self._stages = stages
        self.names = list(stages)

    def now(self) -> dict[str, float]:
        """Those beyond the limit, with their seconds."""
        waited = {name: seconds() for name, seconds in self._stages.items()}
        return {name: seconds for name, seconds in waited.items() if seconds > self.limit_seconds}

    async def wait_for_end(self, tasks: Collection[asyncio.Task[None]]) -> None:
        """A thread that hangs cannot be stopped, so the process then ends without it, as if it were killed."""
        waited_seconds = 0.0
        while (await asyncio.wait(tasks, timeout=_TICK_SECONDS))[1]:
            waited_seconds += _TICK_SECONDS
            stalled = self.now()
            if stalled and waited_seconds > min(self.limit_seconds, 20.0):
                log.error("ending without a clean stop, since no progress is made by: %s", ", ".join(stalled))
                os._exit(1)
