"""How a daemon's sockets reach a publisher, and take its messages."""

from collections.abc import Sequence
from dataclasses import dataclass

import zmq

from tofstream.analysis.vocabulary.errors import UserError

from .curve import ClientKeys
from .wire import MOST_BINS, Frame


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


def next_frames(socket: zmq.Socket[bytes]) -> Sequence[Frame] | None:
    try:
        frames = [socket.recv(zmq.NOBLOCK, copy=False)]
    except zmq.Again:
        return None
    while frames[-1].more:
        frames.append(socket.recv(copy=False))
    return [frame.buffer for frame in frames]
