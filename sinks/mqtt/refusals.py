"""Tells a message that the broker will never take from an outage. A broker only hangs up, and gives no reason."""

import math
import time
from collections import Counter

_TRIES = 3
_REMEMBERED_SECONDS = 600.0  # the broker's limit may be raised
_SIMILAR_SHARE = 0.9  # the messages of a topic differ a little in size


class Refusals:
    """A topic's message is refused if connection after connection is made, and ends before it is acknowledged."""

    def __init__(self) -> None:
        self._unconfirmed: dict[str, int] = {}  # the largest size of each topic since the last acknowledgement
        self._failures: Counter[str] = Counter()
        self._refused: dict[str, tuple[int, float]] = {}  # size, and when

    def sending(self, topic: str, size_bytes: int) -> None:
        self._unconfirmed[topic] = max(self._unconfirmed.get(topic, 0), size_bytes)

    def acknowledged(self) -> None:
        """The broker reads in order, so it has taken all that was sent."""
        for topic in self._unconfirmed:
            del self._failures[topic]
        self._unconfirmed = {}

    def connection_lost(self) -> str | None:
        """The topic whose last message is now known to be refused, if any."""
        sizes, self._unconfirmed = self._unconfirmed, {}
        if not sizes:
            return None
        topic = max(sizes, key=sizes.__getitem__)
        self._failures[topic] += 1
        if self._failures[topic] < _TRIES and not self.is_too_large(topic, sizes[topic]):
            return None
        del self._failures[topic]
        self._refused[topic] = sizes[topic], time.monotonic()
        return topic

    def is_too_large(self, topic: str, size_bytes: int) -> bool:
        """Whether one like it was refused of late."""
        refused_bytes, when = self._refused.get(topic, (0, -math.inf))
        return size_bytes >= _SIMILAR_SHARE * refused_bytes and time.monotonic() - when < _REMEMBERED_SECONDS
