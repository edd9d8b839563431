"""The bounded queue between any two stages."""

import threading
from collections import deque
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


class DroppingQueue(Generic[_Item]):
    """Thread-safe. `put` never waits: when the queue is full, the oldest items go."""

    def __init__(self, capacity: float) -> None:
        self._capacity = capacity
        self._load = 0.0
        self._items: deque[tuple[_Item, float]] = deque()
        self._changed = threading.Condition()
        self.closed = False

    def __len__(self) -> int:
        return len(self._items)

    @property
    def share_used(self) -> float:
        """From 0 to 1 of the capacity, which is in the unit of `put`'s size."""
        return self._load / self._capacity

    def put(self, item: _Item, size: float = 1.0) -> int:
        """Returns how many items were dropped to make room."""
        dropped = 0
        with self._changed:
            while self._items and self._load + size > self._capacity:
                self._load -= self._items.popleft()[1]
                dropped += 1
            self._items.append((item, size))
            self._load += size
            self._changed.notify()
        return dropped

    def wait(self, seconds: float | None) -> None:
        """Until there is an item, or the queue is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._items or self.closed, seconds)

    def take(self, wait_seconds: float | None = None) -> _Item | None:
        """None if nothing comes in time, or if the queue is closed and empty."""
        with self._changed:
            if not self._items:
                self.wait(wait_seconds)
            if not self._items:
                return None
            item, size = self._items.popleft()
            self._load -= size
            return item

    def take_some(self, most: int) -> list[_Item]:
        """Oldest first, without waiting."""
        with self._changed:
            taken = [self._items.popleft() for _ in range(min(most, len(self._items)))]
            self._load -= sum(size for _, size in taken)
        return [item for item, _ in taken]

    def take_all(self) -> list[_Item]:
        """Oldest first, without waiting."""
        with self._changed:
            return self.take_some(len(self._items))

    def close(self) -> None:
        """From now on `take` does not wait."""
        with self._changed:
            self.closed = True
            self._changed.notify_all()
