"""What the daemon asks of a sink."""

from dataclasses import dataclass
from typing import Protocol

from .alerts import Record


@dataclass
class SinkState:
    """Whether a sink delivers, and how many results it has dropped or holds."""

    up: bool = False
    dropped: int = 0  # results that it will never deliver
    queued: int = 0


class Sink(Protocol):
    """A place where results go. Its `name` labels its metrics and alerts."""

    name: str

    @property
    def state(self) -> SinkState:
        """Read from any thread."""

    def offer(self, record: Record) -> None:
        """Called on the analysis thread too, so it must neither wait nor raise."""

    async def run(self) -> None:
        """Deliver until `close`, then deliver what is left if that is possible."""

    def close(self) -> None:
        """Asks `run` to end. Called on the event loop."""
