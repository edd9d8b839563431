"""The backfill protocol, and the publisher's buffer behind it. See docs/interfaces.md."""

import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, Field, ValidationError

from .wire import TOPIC, Frame, MalformedMessage

_COMMAND = b"backfill"
_REPLY_BYTES = 4e6
_OVERHEAD_BYTES = 500
MOST_IN_A_REPLY = 200

Key = tuple[str, int]  # run and seq


class Request(BaseModel):
    """A daemon asks for what followed a spectrum, and says what it has on disk."""

    v: Literal[1] = 1
    after: Key | None = None
    most: Annotated[int, Field(ge=0)] = MOST_IN_A_REPLY
    archived: Key | None = None
    settled: bool = True

    def frames(self) -> list[bytes]:
        return [b"", _COMMAND, self.model_dump_json().encode()]


class Reply(BaseModel):
    """The header of a publisher's answer."""

    v: Literal[1] = 1
    last: Key | None = None
    left: Annotated[int, Field(ge=0, lt=1 << 63)] = 0
    closing: bool = False


def read_reply(frames: Sequence[Frame]) -> tuple[Reply, list[list[Frame]]]:
    """With the frames of each message that it brings."""
    try:
        if len(frames) < 3 or frames[1] != _COMMAND or len(frames) % 2 == 0:
            raise MalformedMessage("this is no backfill reply")
        reply = Reply.model_validate_json(bytes(frames[2]))
        messages = [[TOPIC, *frames[k : k + 2]] for k in range(3, len(frames), 2)]
        return reply, messages
    except ValidationError:
        raise MalformedMessage("the backfill reply has an unusable header") from None


class _Entry(NamedTuple):
    key: Key
    frames: Sequence[Frame]
    bytes_before: int


class Buffer:
    """The latest messages, up to a size. Thread-safe."""

    def __init__(self, capacity_bytes: float) -> None:
        self._capacity_bytes = capacity_bytes
        self._lock = threading.Lock()
        self._entries: deque[_Entry] = deque()
        self._numbers: dict[Key, int] = {}
        self._added = 0
        self._bytes_added = 0
        self._archived = 0
        self.asked_at = -float("inf")
        self.closing = False
        self.settled = True

    @property
    def added(self) -> int:
        """How many messages there have been, whether they are still kept or not."""
        return self._added

    @property
    def archived(self) -> int:
        """How many of those added a daemon has on its disk."""
        return self._archived

    @property
    def is_crowded(self) -> bool:
        """Whether messages that no daemon has archived fill half of it."""
        with self._lock:
            place = max(self._archived - self._dropped, 0)
            waiting = self._bytes_added - self._entries[place].bytes_before if place < len(self._entries) else 0
            return waiting > self._capacity_bytes / 2

    def add(self, key: Key, frames: Sequence[Frame]) -> None:
        with self._lock:
            self._entries.append(_Entry(key, frames[1:], self._bytes_added))
            self._numbers[key] = self._added
            self._added += 1
            self._bytes_added += sum(map(len, frames)) + _OVERHEAD_BYTES
            while len(self._entries) > 1 and self._bytes_added - self._entries[0].bytes_before > self._capacity_bytes:
                oldest = self._entries.popleft().key
                if self._numbers[oldest] == self._dropped - 1:
                    del self._numbers[oldest]

    @property
    def _dropped(self) -> int:
        return self._added - len(self._entries)

    def _place_after(self, key: Key | None) -> int:
        """The index of the entry that follows that spectrum; 0 if nothing of its run is known up to it."""
        if key is None:
            return 0
        if key in self._numbers:
            return self._numbers[key] + 1 - self._dropped
        run, seq = key
        places = (k + 1 for k, entry in enumerate(self._entries) if entry.key[0] == run and entry.key[1] <= seq)
        return max(places, default=0)

    def answer(self, frames: Sequence[bytes]) -> list[Frame] | None:
        """From a ROUTER socket's frames, to those for it. None for what is no request."""
        try:
            request = Request.model_validate_json(frames[-1])
        except ValidationError:
            return None
        if len(frames) < 3 or frames[-2] != _COMMAND:
            return None
        with self._lock:
            self.asked_at = time.monotonic()
            self.settled = request.settled
            place = self._place_after(request.archived)
            if place:
                self._archived = max(self._archived, self._dropped + place)
            first = self._place_after(request.after)
            chosen: list[_Entry] = []
            for k in range(first, min(first + min(request.most, MOST_IN_A_REPLY), len(self._entries))):
                if chosen and self._entries[k].bytes_before - chosen[0].bytes_before > _REPLY_BYTES:
                    break
                chosen.append(self._entries[k])
            left = len(self._entries) - first - len(chosen)
            reply = Reply(last=chosen[-1].key if chosen else None, left=left, closing=self.closing)
        return [*frames[:-1], reply.model_dump_json().encode(), *(frame for one in chosen for frame in one.frames)]
