"""Feeds a daemon from a script."""

import time
from typing import Self

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.defaults import BUFFER_MEGABYTES, SPECTRA_ENDPOINT
from tofstream.sources.stream import publisher

from .spectra import Numbering, Spectrum

_POLL_SECONDS = 0.05


class Publisher:
    """Binds `bind` at once; use it in `with`. With `backfill`, a daemon that was away fetches what it missed there."""

    def __init__(
        self, bind: str = SPECTRA_ENDPOINT, backfill: str | None = None, *, buffer_megabytes: float = BUFFER_MEGABYTES
    ) -> None:
        if not buffer_megabytes > 0:
            raise UserError(f"buffer_megabytes is {buffer_megabytes}; give more than 0")
        self._publisher = publisher.Publisher(bind, backfill=backfill, buffer_megabytes=buffer_megabytes)
        self._numbering = Numbering()
        self._is_closed = False

    def wait_for_subscriber(self, timeout: float | None = None) -> bool:
        """False if no daemon came within `timeout` seconds. Without backfill, what is sent before one does is lost."""
        began = time.monotonic()
        while not self._open().has_subscriber:
            if timeout is not None and time.monotonic() - began >= timeout:
                return False
            time.sleep(_POLL_SECONDS)
        return True

    def send(self, spectrum: Spectrum) -> None:
        """It waits only while a daemon is so far behind that the backfill's buffer would overflow."""
        self._open().publish([self._numbering.next(spectrum)], speed=0)

    def close(self) -> None:
        """With backfill, it first waits until the daemon has archived all, or has been away for 30 s."""
        self._close(wait=True)

    def _close(self, wait: bool) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        with self._publisher:
            if not wait:
                self._publisher.stop.set()
            self._publisher.wait_until_archived()

    def _open(self) -> publisher.Publisher:
        if self._is_closed:
            raise UserError("this publisher is closed; make a new one")
        return self._publisher

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._close(wait=error_type is None)
