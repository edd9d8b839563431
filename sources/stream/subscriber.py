"""Receives spectra over ZeroMQ, and fetches those that it missed."""

import math
import threading
import time
from collections.abc import Callable, Sequence

import zmq
from zmq.utils.monitor import recv_monitor_message

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Position

from .address import Address, next_frames
from .fetcher import STRAGGLER_SECONDS, Fetcher
from .sequence import Consumer, Sequencer, size_bytes
from .wire import MOST_BINS, TOPIC, Frame, MalformedMessage, decode

# The socket is emptied at once into a queue that counts what it drops, so this is only for bursts.
_QUEUED_MESSAGES = 256
_IDLE_POLL_MILLISECONDS = 200
_BUSY_POLL_MILLISECONDS = 5
_GATHER_ABOVE_HERTZ = 30.0
_LONGEST_GATHER_SECONDS = 0.2
_MOST_AT_ONCE = 64
_SILENCE_SECONDS = 60.0
_REDIAL_SECONDS = 0.3
_REFUSALS = (zmq.Event.HANDSHAKE_FAILED_AUTH, zmq.Event.HANDSHAKE_FAILED_PROTOCOL, zmq.Event.HANDSHAKE_FAILED_NO_DETAIL)


def _waiting_messages(socket: zmq.Socket[bytes], most: int) -> list[Sequence[Frame]]:
    messages: list[Sequence[Frame]] = []
    while len(messages) < most:
        frames = next_frames(socket)
        if frames is None:
            break
        messages.append(frames)
    return messages


def _keep_freed_memory() -> None:
    """glibc keeps twice the largest block that was ever freed. With less, each message's pages are fetched anew."""
    bytes(16_000_000)


def gather_seconds(sizes_bytes: Sequence[int], since_last_seconds: float, room_bytes: float) -> float:
    """How long to rest after receiving these spectra, so that the next ones are handled together.

    After each sleep the processor's caches are cold, which doubles the cost of a spectrum. Slow streams never wait.
    """
    if not _GATHER_ABOVE_HERTZ * since_last_seconds < len(sizes_bytes) < _MOST_AT_ONCE:
        return 0.0
    spectra = min(_MOST_AT_ONCE / 2, room_bytes / max(sizes_bytes))
    return min(spectra * since_last_seconds / len(sizes_bytes), _LONGEST_GATHER_SECONDS)


class Subscriber:
    """`run` takes a thread. `archived` gives the last spectrum that is on disk."""

    def __init__(
        self,
        address: Address,
        sequencer: Sequencer,
        consumer: Consumer,
        archived: Callable[[], Position | None],
        silence_seconds: float = _SILENCE_SECONDS,
    ) -> None:
        self._address = address
        self._sequencer = sequencer
        self._consumer = consumer
        self._archived = archived
        self._silence_seconds = silence_seconds
        _keep_freed_memory()
        self._context = zmq.Context()
        self._fetcher: Fetcher | None = None
        self._heard_at = -math.inf
        self.alive_at = time.monotonic()
        self.connection = "not connected"
        try:
            self._subscribe()
            self._fetcher = Fetcher(self._context, address, sequencer, consumer) if address.backfill else None
        except UserError:
            self._context.destroy(linger=0)
            raise

    @property
    def behind(self) -> int:
        """How many spectra are held here, or wait at the publisher."""
        return max(len(self._sequencer), self._fetcher.left if self._fetcher else 0)

    @property
    def _is_catching_up(self) -> bool:
        return bool(self._sequencer) or (self._fetcher is not None and self._fetcher.has_more)

    def _subscribe(self) -> None:
        self._socket = self._context.socket(zmq.SUB)
        self._socket.rcvhwm = _QUEUED_MESSAGES
        self._socket.subscribe(TOPIC)
        self._events = self._socket.get_monitor_socket()
        self._address.connect(self._socket, "endpoint")
        self._subscribed_at = time.monotonic()
        self._dropped_at = math.inf
        self._was_connected = False

    def _subscribe_again(self) -> None:
        self._socket.disable_monitor()
        self._events.close(linger=0)
        self._socket.close()
        self._subscribe()

    def run(self, stop: threading.Event) -> None:
        """Until `stop`, and then what had already arrived."""
        try:
            while not stop.is_set():
                sockets = [self._socket, self._events]
                if self._fetcher is not None:
                    sockets.append(self._fetcher.socket)
                milliseconds = _BUSY_POLL_MILLISECONDS if self._is_catching_up else _IDLE_POLL_MILLISECONDS
                ready = dict(zmq.zmq_poll([(socket, zmq.POLLIN) for socket in sockets], milliseconds))
                now = time.monotonic()
                self.alive_at = now
                if self._events in ready:
                    self._follow_connection(now)
                since_last_seconds = now - self._heard_at
                sizes = []
                if self._socket in ready:
                    sizes = self._receive(now, _MOST_AT_ONCE)
                else:
                    self._look_after_socket(now)
                self._sequencer.advance()
                if self._fetcher is not None:
                    self._fetcher.step(now, self._heard_at, self._archived())
                elif now - (self._sequencer.waiting_since or now) > STRAGGLER_SECONDS:
                    self._sequencer.release(now - STRAGGLER_SECONDS)
                pause = gather_seconds(sizes, since_last_seconds, self._sequencer.hold_bytes)
                if pause and not self._is_catching_up:
                    stop.wait(pause)
            self._receive(time.monotonic(), _QUEUED_MESSAGES)
            # What the publisher still has, the next start fetches.
            if self._fetcher is None or not self._fetcher.socket.poll(0, zmq.POLLOUT):
                self._sequencer.release(math.inf)
        finally:
            self._socket.disable_monitor()
            self._context.destroy(linger=0)

    def _receive(self, now: float, most: int) -> list[int]:
        """Returns the spectra's sizes."""
        sizes = []
        # All are fetched first, since each call of ZeroMQ would lend the interpreter to the analysis.
        for frames in _waiting_messages(self._socket, most):
            self._heard_at = now
            try:
                spectrum = decode(frames)
            except MalformedMessage as error:
                self._refuse(str(error))
            else:
                self._sequencer.add_live(spectrum, now)
                sizes.append(size_bytes(spectrum))
        return sizes

    def _refuse(self, why: str) -> None:
        self._sequencer.note_unreadable()
        self._consumer.lose("malformed", 1, why)

    def _follow_connection(self, now: float) -> None:
        event = recv_monitor_message(self._events)["event"]
        if event == zmq.Event.HANDSHAKE_SUCCEEDED:
            self.connection = "connected"
            self._was_connected = True
        elif event in _REFUSALS:
            self.connection = "refused; check the CURVE keys"
        elif event == zmq.Event.DISCONNECTED:
            self._dropped_at = now
            if self._was_connected:
                self.connection = "not connected"
                if self._fetcher is not None:
                    self._fetcher.redial()
        elif event == zmq.Event.CONNECT_RETRIED:
            self._dropped_at = math.inf
            self._was_connected = False

    def _look_after_socket(self, now: float) -> None:
        """After an oversized frame, or with a peer that froze, ZeroMQ does not connect again by itself."""
        if now - self._dropped_at > _REDIAL_SECONDS:
            if self._was_connected:
                self._refuse(f"a frame is longer than {8 * MOST_BINS} bytes, or is no ZeroMQ")
            self._subscribe_again()
        elif now - max(self._heard_at, self._subscribed_at) > self._silence_seconds:
            self._subscribe_again()
            if self._fetcher is not None:
                self._fetcher.redial()
