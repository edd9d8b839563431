"""Asks a daemon for news, one question at a time, and never waits."""

import math
import time
from collections.abc import Callable

import zmq

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sinks.feed.wire import Question, Tree, unpack

_ASK_SECONDS = 0.2
_ANSWER_SECONDS = 30.0


class FeedClient:
    """A connection to a daemon's feed. `secure` sets a socket's keys; `problem` says why an answer was unreadable."""

    def __init__(self, endpoint: str, secure: Callable[[zmq.Socket[bytes]], None] | None = None) -> None:
        self.endpoint = endpoint
        self._secure = secure
        self._context = zmq.Context()
        self._asked_at = -math.inf
        self._is_waiting = False
        self.problem = ""
        self._connect()

    def _connect(self) -> None:
        socket = self._context.socket(zmq.DEALER)
        self._socket = socket
        socket.immediate = True
        socket.linger = 0
        socket.ipv6 = "[" in self.endpoint
        socket.tcp_keepalive = 1
        if self._secure is not None:
            self._secure(socket)
        self._hang_ups = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        try:
            socket.connect(self.endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise UserError(
                f"cannot connect to {self.endpoint} ({error.strerror}); name the daemon's monitor.listen"
            ) from None

    def poll(self, question: Question, is_urgent: bool = False) -> Tree | None:
        """An answer, if one has come. Otherwise it asks, when a question is due or urgent."""
        now = time.monotonic()
        if self._socket.poll(0):
            self._is_waiting = False
            try:
                answer = unpack([frame.buffer for frame in self._socket.recv_multipart(copy=False)])
                self.problem = ""
                return answer
            except ValueError as error:
                self.problem = f"Its answer cannot be read: {error}."
        elif self._hang_ups.poll(0) or (self._is_waiting and now - self._asked_at > _ANSWER_SECONDS):
            self._hang_up()
            self._connect()
        elif (
            not self._is_waiting
            and (is_urgent or now - self._asked_at >= _ASK_SECONDS)
            and self._socket.poll(0, zmq.POLLOUT)
        ):
            self._socket.send(question.model_dump_json().encode(), zmq.NOBLOCK)
            self._asked_at = now
            self._is_waiting = True
        return None

    def _hang_up(self) -> None:
        self._socket.disable_monitor()
        self._hang_ups.close(linger=0)
        self._socket.close()
        self._is_waiting = False

    def close(self) -> None:
        if not self._context.closed:
            self._hang_up()
            self._context.term()
