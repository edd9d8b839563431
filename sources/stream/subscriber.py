"""Receives spectra over ZeroMQ, and fetches those that it missed."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import zmq
from zmq.utils.monitor import recv_monitor_message

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Position

from .backfill import MOST_IN_A_REPLY, Key, Request, read_reply
from .curve import ClientKeys
from .sequence import FULL_LOAD, ROOMY_LOAD, Consumer, Sequencer, size_bytes
from .wire import MOST_BINS, TOPIC, Frame, MalformedMessage, decode

log = logging.getLogger(__name__)

# The socket is emptied at once into a queue that counts what it drops, so this is only for bursts.
_QUEUED_MESSAGES = 256
_IDLE_POLL_MILLISECONDS = 200
_BUSY_POLL_MILLISECONDS = 5
_GATHER_ABOVE_HERTZ = 30.0
_LONGEST_GATHER_SECONDS = 0.2
_MOST_AT_ONCE = 64
_SILENCE_SECONDS = 60.0
_STRAGGLER_SECONDS = 0.25
_ASK_SECONDS = 0.5
_UNREACHABLE_SECONDS = 2.0
_REPLY_SECONDS = 15.0
_REDIAL_SECONDS = 0.3
# After an outage, one socket may be back long before the other.
_REDIAL_PATIENCE_SECONDS = 60.0
_REFUSALS = (zmq.Event.HANDSHAKE_FAILED_AUTH, zmq.Event.HANDSHAKE_FAILED_PROTOCOL, zmq.Event.HANDSHAKE_FAILED_NO_DETAIL)


@dataclass(frozen=True)
class Address:
    """A publisher's two endpoints, and the keys for both."""

    endpoint: str
    backfill: str | None = None
    keys: ClientKeys | None = None

    def connect(self, socket: zmq.Socket[bytes], key: str) -> None:
        """`key` is "endpoint" or "backfill"."""
        endpoint = getattr(self, key)
        socket.maxmsgsize = 8 * MOST_BINS
        socket.linger = 0
        socket.ipv6 = "[" in endpoint
        # ZeroMQ's own heartbeats stay off: with a full queue they abort the process.
        socket.tcp_keepalive = 1
        if self.keys is not None:
            self.keys.secure(socket)
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            raise UserError(
                f"source.{key}: cannot connect to {endpoint} ({error.strerror}); name the publisher's host"
            ) from None


def _frames(socket: zmq.Socket[bytes]) -> Sequence[Frame] | None:
    try:
        frames = [socket.recv(zmq.NOBLOCK, copy=False)]
    except zmq.Again:
        return None
    while frames[-1].more:
        frames.append(socket.recv(copy=False))
    return [frame.buffer for frame in frames]


def _waiting_messages(socket: zmq.Socket[bytes], most: int) -> list[Sequence[Frame]]:
    messages: list[Sequence[Frame]] = []
    while len(messages) < most:
        frames = _frames(socket)
        if frames is None:
            break
        messages.append(frames)
    return messages


def _key_of(position: Position | None) -> Key | None:
    return None if position is None else (position.run, position.seq)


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


class _Fetcher:
    """One request at a time. Each also tells the publisher what is safe on disk."""

    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], address: Address, sequencer: Sequencer, consumer: Consumer
    ) -> None:
        self._context = context
        self._address = address
        self._sequencer = sequencer
        self._consumer = consumer
        self._asked_at = -math.inf
        self._awaited = False
        self._failing = False
        self._skip: tuple[Position | None, Key | None] = None, None
        self._has_more = False
        self._wants_spectra = False
        self._has_answered = False
        self._most = MOST_IN_A_REPLY
        self.left = 0
        self.socket = self._connect()

    @property
    def has_more(self) -> bool:
        """Whether a fetch is unfinished. `left` also counts spectra that are merely on their way."""
        return self._has_more

    def _connect(self) -> zmq.Socket[bytes]:
        socket = self._context.socket(zmq.DEALER)
        socket.immediate = True  # so that a request fails while nobody is there
        self._address.connect(socket, "backfill")
        return socket

    def redial(self) -> None:
        """The reply to a request in flight will never come."""
        self.socket.close()
        self.socket = self._connect()
        self._awaited = False

    def step(self, now: float, heard_at: float, archived: Position | None) -> None:
        sequencer = self._sequencer
        frames = _frames(self.socket) if self._awaited else None
        if frames:
            self._read(frames)
        elif self._awaited and now - self._asked_at > _REPLY_SECONDS:
            if self._most == 1:
                self._give_up(self._asked_at, "does not answer")
            self._most = 1  # the line may only be slow
            self.redial()
        has_room = self._consumer.load < ROOMY_LOAD
        is_needed = (bool(sequencer) or self._has_more) and has_room
        if self._awaited or not (is_needed or now - self._asked_at > _ASK_SECONDS):
            return
        # In a silence, the last spectra before it may have been lost.
        self._wants_spectra = is_needed or (now - heard_at > _ASK_SECONDS and has_room)
        request = self._request(archived)
        try:
            self.socket.send_multipart(request.frames(), zmq.NOBLOCK)
            self._asked_at = now
            self._awaited = True
        except zmq.Again:
            self._has_more = False
            self.left = 0
            patience_seconds = _REDIAL_PATIENCE_SECONDS if self._has_answered else _UNREACHABLE_SECONDS
            if now - (sequencer.waiting_since or now) > patience_seconds:
                self._give_up(now - _STRAGGLER_SECONDS, "cannot be reached")

    def _request(self, archived: Position | None) -> Request:
        last = self._sequencer.last
        skipped_from, skipped_to = self._skip
        after = _key_of(last)
        if skipped_to and skipped_from == last:
            after = skipped_to
        return Request(
            after=after,
            most=self._most if self._wants_spectra else 0,
            # Repeats that follow the last archived spectrum are archived too.
            archived=after if archived == last else _key_of(archived),
            settled=self._consumer.has_saved(archived),
        )

    def _read(self, frames: Sequence[Frame]) -> None:
        self._awaited = False
        try:
            reply, messages = read_reply(frames)
        except MalformedMessage as error:
            self._give_up(self._asked_at, f"is out of order: {error}")
            return
        if reply.closing:
            self._consumer.save_soon()
        for taken, message in enumerate(messages):
            if self._consumer.load > FULL_LOAD:
                self._has_more = True
                self.left = reply.left + len(messages) - taken
                return
            with contextlib.suppress(MalformedMessage):
                self._sequencer.add_fetched(decode(message))
        if messages:
            # Unreadable or repeated messages must not be asked for again.
            self._skip = self._sequencer.last, reply.last
        self._failing = False
        self._has_answered = True
        self.left = reply.left
        if messages and time.monotonic() - self._asked_at < _REPLY_SECONDS / 4:
            self._most = min(2 * self._most, MOST_IN_A_REPLY)
        if self._wants_spectra:
            self._has_more = bool(reply.left and messages)
            if not self._has_more:
                self._sequencer.release(self._asked_at)

    def _give_up(self, held_before: float, why: str) -> None:
        if not self._failing:
            log.warning("the backfill socket %s %s", self._address.backfill, why)
        self._failing = True
        self._has_answered = False
        self._has_more = False
        self.left = 0
        self._consumer.note("backfill_failed")
        self._sequencer.release(held_before)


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
        self._fetcher: _Fetcher | None = None
        self._heard_at = -math.inf
        self.alive_at = time.monotonic()
        self.connection = "not connected"
        try:
            self._subscribe()
            self._fetcher = _Fetcher(self._context, address, sequencer, consumer) if address.backfill else None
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
                elif now - (self._sequencer.waiting_since or now) > _STRAGGLER_SECONDS:
                    self._sequencer.release(now - _STRAGGLER_SECONDS)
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
