"""Publishes spectra over ZeroMQ, and serves those that a subscriber missed on a second socket."""

import threading
import time
from collections.abc import Iterable

import zmq

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Spectrum
from tofstream.sources.defaults import BUFFER_MEGABYTES

from .backfill import Buffer
from .curve import ServerKeys
from .wire import MOST_HEADER_BYTES, encode

_POLL_SECONDS = 0.05
_QUEUED_MESSAGES = 200
_LINGER_MILLISECONDS = 5000
# A pause in a recording is not worth waiting out.
_LONGEST_PAUSE_SECONDS = 10.0
# At its end a publisher waits this long for a daemon that is away; and when told to stop, for one that is there.
_DAEMON_AWAY_SECONDS = 30.0
_STOPPING_SECONDS = 4.0


class Publisher:
    """Binds at once; use it in `with`. Setting `stop`, from any thread or a signal handler, ends every wait."""

    def __init__(
        self,
        endpoint: str,
        stop: threading.Event | None = None,
        backfill: str | None = None,
        buffer_megabytes: float = BUFFER_MEGABYTES,
        keys: ServerKeys | None = None,
    ) -> None:
        self.stop = stop or threading.Event()
        self.buffer = Buffer(1e6 * buffer_megabytes) if backfill else None
        self._context = zmq.Context()
        # XPUB is PUB that can tell when someone listens.
        self._socket = self._context.socket(zmq.XPUB)
        router = self._context.socket(zmq.ROUTER)
        self._socket.sndhwm = _QUEUED_MESSAGES
        router.sndhwm = 2
        router.rcvhwm = 10
        self._socket.maxmsgsize = MOST_HEADER_BYTES
        router.maxmsgsize = MOST_HEADER_BYTES
        self._authenticator = keys.guard(self._context, self._socket, router) if keys else None
        self._subscriptions: set[bytes] = set()
        self._closing = threading.Event()
        self._server = threading.Thread(target=self._serve, args=(router,), name="backfill", daemon=True)
        self.endpoint = self._bind(self._socket, endpoint)
        self.backfill_endpoint = backfill and self._bind(router, backfill)
        self._server.start()

    def _bind(self, socket: zmq.Socket[bytes], endpoint: str) -> str:
        socket.ipv6 = "[" in endpoint
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            self._destroy(0)
            raise UserError(
                f"cannot bind {endpoint} ({error.strerror}); give a free endpoint such as tcp://127.0.0.1:5555"
            ) from None
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def _destroy(self, linger_milliseconds: int) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.destroy(linger=linger_milliseconds)

    def __enter__(self) -> "Publisher":
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._server.join()
        self._destroy(0 if self.stop.is_set() else _LINGER_MILLISECONDS)

    def _serve(self, router: zmq.Socket[bytes]) -> None:
        while self.buffer is not None and not self._closing.is_set():
            if not router.poll(100):
                continue
            reply = self.buffer.answer(router.recv_multipart())
            if reply:
                router.send_multipart(reply, copy=False)

    @property
    def has_subscriber(self) -> bool:
        """Whether anyone listens now."""
        while self._socket.poll(0):
            notice = self._socket.recv()
            if notice[:1] == b"\x01":
                self._subscriptions.add(notice[1:])
            else:
                self._subscriptions.discard(notice[1:])
        return bool(self._subscriptions)

    def wait_for_subscriber(self) -> None:
        """Or for `stop`."""
        while not self.stop.is_set() and not self.has_subscriber:
            self._socket.poll(int(1000 * _POLL_SECONDS))

    def wait_until_archived(self) -> None:
        """The buffer ends with this process, so a daemon gets its chance to empty it."""
        buffer = self.buffer
        if buffer is None or not buffer.added:
            return
        began = time.monotonic()
        stopped_at = float("inf")
        archived_at = float("inf")
        buffer.closing = True
        while buffer.archived < buffer.added or not buffer.settled:
            now = time.monotonic()
            if self.stop.is_set():
                stopped_at = min(stopped_at, now)
            if buffer.archived >= buffer.added:
                archived_at = min(archived_at, now)
            if now - min(stopped_at, buffer.asked_at) > _STOPPING_SECONDS and self.stop.is_set():
                break
            if now - max(buffer.asked_at, began) > _DAEMON_AWAY_SECONDS or now - archived_at > _STOPPING_SECONDS:
                break
            time.sleep(_POLL_SECONDS)
        buffer.closing = False

    def send(self, spectrum: Spectrum) -> None:
        """Its samples are not copied, so they must not change afterwards."""
        if not self._server.is_alive() and self.buffer is not None:
            raise RuntimeError("the backfill thread has crashed")
        frames = encode(spectrum)
        if self.buffer is not None:
            self.buffer.add((spectrum.run, spectrum.seq), frames)
        if self.has_subscriber:
            self._socket.send_multipart(frames, copy=False)

    def publish(self, spectra: Iterable[Spectrum], speed: float) -> int:
        """Send each spectrum as it would end, `speed` times faster than recorded; 0 for no waits. Returns the count."""
        due = time.monotonic()
        previous_end = None
        count = 0
        for spectrum in spectra:
            if speed:
                pause = 0.0
                if previous_end is not None:
                    pause = min(max(spectrum.time - previous_end, 0.0), _LONGEST_PAUSE_SECONDS)
                due += (pause + spectrum.duration) / speed
            # With no pace to keep, nothing need be lost.
            while not speed and self._daemon_is_behind() and not self.stop.wait(_POLL_SECONDS):
                pass
            if self.stop.wait(max(due - time.monotonic(), 0.0)):
                break
            self.send(spectrum)
            previous_end = spectrum.time + spectrum.duration
            count = count + 1
        return count

    def _daemon_is_behind(self) -> bool:
        buffer = self.buffer
        return buffer is not None and buffer.is_crowded and time.monotonic() - buffer.asked_at < _DAEMON_AWAY_SECONDS
