"""Receives messages over ZeroMQ, and keeps count of those that never came."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator

import zmq
import zmq.asyncio

from ..analysis.errors import UserError
from ..analysis.records import Spectrum
from .wire import MOST_BINS, TOPIC

# The daemon empties the socket at once into a queue that counts what it drops, so this is only for bursts.
_QUEUED_MESSAGES = 256
_POLL_MILLISECONDS = 100
_SILENCE_SECONDS = 60.0


def _connect(context: zmq.asyncio.Context, endpoint: str) -> zmq.asyncio.Socket:
    socket = context.socket(zmq.SUB)
    socket.rcvhwm = _QUEUED_MESSAGES
    socket.maxmsgsize = 8 * MOST_BINS
    # ZeroMQ's own heartbeats stay off: with a full queue they abort the process.
    socket.tcp_keepalive = 1
    socket.ipv6 = "[" in endpoint
    socket.subscribe(TOPIC)
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise UserError(
            f"source.endpoint: cannot connect to {endpoint} ({error.strerror}); name the publisher's host"
        ) from None
    return socket


async def receive(
    endpoint: str, stop: asyncio.Event, silence_seconds: float = _SILENCE_SECONDS
) -> AsyncIterator[list[memoryview]]:
    """The frames of each message until `stop`, and then those that had already arrived."""
    context = zmq.asyncio.Context()
    try:
        socket, heard = _connect(context, endpoint), time.monotonic()
        still_allowed = _QUEUED_MESSAGES
        while still_allowed:
            if await socket.poll(0 if stop.is_set() else _POLL_MILLISECONDS):
                yield [frame.buffer for frame in await socket.recv_multipart(copy=False)]
                heard = time.monotonic()
                still_allowed -= stop.is_set()
                await asyncio.sleep(0)  # a flood must not starve the other tasks
            elif stop.is_set():
                return
            elif time.monotonic() - heard > silence_seconds:
                # After an oversized frame, or a peer that froze, ZeroMQ does not reconnect by itself.
                socket.close(linger=0)
                socket, heard = _connect(context, endpoint), time.monotonic()
    finally:
        context.destroy(linger=0)


class SequenceWatch:
    def __init__(self) -> None:
        self._run: str | None = None
        self._next_seq = 0
        self._unreadable = 0
        self._recent: deque[tuple[str, int, float]] = deque(maxlen=256)

    def note_unreadable(self) -> None:
        """It probably took a number, and is not to be counted again as a gap."""
        self._unreadable += 1

    def is_repeat(self, spectrum: Spectrum) -> bool:
        return (spectrum.run, spectrum.seq, spectrum.time) in self._recent

    def missed_before(self, spectrum: Spectrum) -> int:
        """What was published before the daemon first heard anything does not count."""
        expected = spectrum.seq if self._run is None else self._next_seq if spectrum.run == self._run else 0
        missed = max(spectrum.seq - expected - self._unreadable, 0)
        overtaken = spectrum.run == self._run and spectrum.seq < self._next_seq and spectrum.time < self._recent[-1][2]
        if not overtaken:
            self._run, self._next_seq = spectrum.run, spectrum.seq + 1
        self._unreadable = 0
        self._recent.append((spectrum.run, spectrum.seq, spectrum.time))
        return missed
