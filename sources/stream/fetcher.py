"""The daemon's end of the backfill socket: it asks for the spectra that were missed."""

import contextlib
import logging
import math
import time
from collections.abc import Sequence

import zmq

from tofstream.analysis.vocabulary.records import Position

from .address import Address, next_frames
from .backfill import MOST_IN_A_REPLY, Key, Request, read_reply
from .sequence import FULL_LOAD, ROOMY_LOAD, Consumer, Sequencer
from .wire import Frame, MalformedMessage, decode

log = logging.getLogger(__name__)

STRAGGLER_SECONDS = 0.25
_ASK_SECONDS = 0.5
_UNREACHABLE_SECONDS = 2.0
_REPLY_SECONDS = 15.0
# After an outage, one socket may be back long before the other.
_REDIAL_PATIENCE_SECONDS = 60.0


def _key_of(position: Position | None) -> Key | None:
    return None if position is None else (position.run, position.seq)


class Fetcher:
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
        frames = next_frames(self.socket) if self._awaited else None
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
                self._give_up(now - STRAGGLER_SECONDS, "cannot be reached")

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
