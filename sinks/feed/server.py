"""The socket on which windows ask their questions."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from typing import Any

import zmq
from pydantic import ValidationError

from tofstream.analysis.vocabulary.records import Result
from tofstream.sinks.common.progress import Progress

from .answers import Answers
from .wire import Question, pack

log = logging.getLogger(__name__)

# However many windows ask, and however often.
_LARGEST_CPU_SHARE = 0.1
_MOST_BYTES_PER_SECOND = 30e6
_SHORTEST_PAUSE_SECONDS = 0.02
_LONGEST_PAUSE_SECONDS = 2.0  # or the windows would take the daemon for dead
_MOST_QUESTION_BYTES = 10_000


class Feed:
    """`guard` secures a socket, and returns something to stop at the end. No failure here ends the daemon."""

    def __init__(
        self, listen: str, answers: Answers, guard: Callable[..., Any] | None, count: Callable[[], None]
    ) -> None:
        self._listen = listen
        self._answers = answers
        self._guard = guard
        self._count = count
        self._closing = threading.Event()
        self._has_failed = False
        self.progress = Progress()

    def offer(self, result: Result) -> None:
        """Keeps a result for the windows."""
        if self._listen:
            self._answers.offer(result)

    def close(self) -> None:
        """Asks `run` to end."""
        self._closing.set()

    async def run(self) -> None:
        """Answers on a thread of its own, until `close`."""
        if self._listen:
            await asyncio.to_thread(self._serve)
        await asyncio.to_thread(self._closing.wait)

    def _serve(self) -> None:
        context = zmq.Context()
        socket = context.socket(zmq.ROUTER)
        # An answer that a window does not take is dropped.
        socket.sndhwm = 1
        socket.rcvhwm = 2
        socket.maxmsgsize = _MOST_QUESTION_BYTES
        socket.tcp_keepalive = 1
        socket.ipv6 = "[" in self._listen
        authenticator = self._guard(context, socket) if self._guard else None
        try:
            socket.bind(self._listen)
            while not self._closing.is_set():
                if socket.poll(250):
                    with self.progress.step():
                        pause_seconds = self._answer(socket)
                    self._closing.wait(pause_seconds)
        except zmq.ZMQError as error:
            log.warning("monitor.listen: no window can attach to %s (%s); choose another", self._listen, error.strerror)
        finally:
            if authenticator:
                authenticator.stop()
            context.destroy(linger=0)

    def _answer(self, socket: zmq.Socket[bytes]) -> float:
        """Returns how long to rest."""
        began = time.thread_time()
        (window, *frames) = socket.recv_multipart()
        try:
            answer = pack(self._answers.answer(Question.model_validate_json(frames[-1])))
        except ValidationError:
            return _SHORTEST_PAUSE_SECONDS
        except Exception:
            if not self._has_failed:
                log.exception("a window's question cannot be answered; please report this")
            self._has_failed = True
            return 1.0
        socket.send_multipart([window, *answer], copy=False)
        self._count()
        spent = time.thread_time() - began
        size = sum(map(len, answer))
        pause = max(spent / _LARGEST_CPU_SHARE, size / _MOST_BYTES_PER_SECOND, _SHORTEST_PAUSE_SECONDS)
        return min(pause, _LONGEST_PAUSE_SECONDS)
