"""The archive as a sink of the daemon: a thread of its own, so that a slow disk holds up nothing else."""

import asyncio
import logging
import threading

from ..analysis.records import Result
from .archive import ArchiveWriter
from .queue import DroppingQueue
from .sink import SinkState

log = logging.getLogger(__name__)

_QUEUED_RESULTS = 5000
_BATCH_SECONDS = 1.0
_RETRY_SECONDS = 10.0


class ArchiveSink:
    name = "archive"

    def __init__(self, writer: ArchiveWriter) -> None:
        self._writer = writer
        self._queue: DroppingQueue[Result] = DroppingQueue(_QUEUED_RESULTS)
        self._closing = threading.Event()
        self._up, self._overflowed, self._failed = True, 0, 0

    @property
    def state(self) -> SinkState:
        return SinkState(self._up, self._overflowed + self._failed, len(self._queue))

    def offer(self, result: Result) -> None:
        self._overflowed += self._queue.put(result)

    async def run(self) -> None:
        await asyncio.to_thread(self._write_until_closed)

    def close(self) -> None:
        self._closing.set()

    def _write_until_closed(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_BATCH_SECONDS if self._up else _RETRY_SECONDS)
            batch = [result for _ in range(len(self._queue)) if (result := self._queue.take(0)) is not None]
            try:
                self._writer.write(batch)
                self._up = self._up or bool(batch)
                if closing:
                    self._writer.close()
            except (OSError, RuntimeError) as error:  # h5py raises the second for a full disk
                log.error("the archive cannot be written, and %d results are lost: %s", len(batch), error)
                self._up, self._failed = False, self._failed + len(batch)
                self._writer.abandon()
