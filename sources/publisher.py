"""Publishes spectra over ZeroMQ, at the pace of their own times or faster."""

import threading
import time
from collections.abc import Iterable

import zmq

from ..analysis.errors import UserError
from ..analysis.records import Spectrum
from .wire import encode

_POLL_SECONDS = 0.1
_QUEUED_MESSAGES = 200
_LINGER_MILLISECONDS = 5000
# A pause in a recording is not worth waiting out.
_LONGEST_PAUSE_SECONDS = 10.0


class Publisher:
    """Setting `stop`, from any thread or a signal handler, ends every wait."""

    def __init__(self, endpoint: str, stop: threading.Event | None = None) -> None:
        self.stop = stop or threading.Event()
        self._context = zmq.Context()
        # XPUB is PUB that can tell when someone listens.
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.sndhwm = _QUEUED_MESSAGES
        try:
            self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise UserError(
                f"cannot bind {endpoint} ({error.strerror}); give a free endpoint such as tcp://127.0.0.1:5555"
            ) from None
        self.endpoint: str = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def __enter__(self) -> "Publisher":
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy(linger=0 if self.stop.is_set() else _LINGER_MILLISECONDS)

    def wait_for_subscriber(self) -> None:
        while not self.stop.is_set() and not self._socket.poll(int(1000 * _POLL_SECONDS)):
            pass

    def publish(self, spectra: Iterable[Spectrum], speed: float) -> int:
        """Send each spectrum as it would end, `speed` times faster than recorded; 0 for no waits. Returns the count."""
        due, previous_end, count = time.monotonic(), None, 0
        for spectrum in spectra:
            end = spectrum.time + spectrum.duration
            if speed:
                pause = (
                    0.0 if previous_end is None else min(max(spectrum.time - previous_end, 0.0), _LONGEST_PAUSE_SECONDS)
                )
                due += (pause + spectrum.duration) / speed
            if self.stop.wait(max(due - time.monotonic(), 0.0)):
                break
            self._socket.send_multipart(encode(spectrum))
            while self._socket.poll(0):
                self._socket.recv_multipart()  # notices of subscriptions would otherwise pile up
            previous_end, count = end, count + 1
        return count
