"""How long a stage has had work without getting any of it done."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Progress:
    """The stage's own thread reports, and any thread may ask."""

    def __init__(self) -> None:
        self._since: float | None = None

    @property
    def waited_seconds(self) -> float:
        """0 while it has nothing to do."""
        since = self._since
        return 0.0 if since is None else time.monotonic() - since

    def begin(self) -> None:
        """There is work. Trying the same work again does not start the time again."""
        if self._since is None:
            self._since = time.monotonic()

    def done(self) -> None:
        self._since = None

    @contextmanager
    def step(self) -> Iterator[None]:
        """Work that counts as done however it ends."""
        self.begin()
        try:
            yield
        finally:
            self.done()
