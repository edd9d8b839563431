"""One connection to an MQTT broker. The only module that knows aiomqtt."""

import asyncio
import contextlib
import logging
import math
import socket
import ssl
from collections.abc import AsyncIterator, Coroutine, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import aiomqtt

TIMEOUT_SECONDS = 5.0
_GIVING_UP_SECONDS = 0.25
_VERSION_5_SECONDS = 1.5  # a broker that does not speak it may never say so
_KEEPALIVE_SECONDS = 30
_SLOWEST_BYTES_PER_SECOND = 10_000
_UNREACHABLE = (ConnectionRefusedError, socket.gaierror, ssl.SSLError)

# The sink reports an outage once. The library would do so at every attempt.
_library_log = logging.getLogger(f"{__name__}.aiomqtt")
_library_log.setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Broker:
    """Where a broker is, and how to be let in."""

    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None


def _limit_seconds(size_bytes: int) -> float:
    return TIMEOUT_SECONDS + size_bytes / _SLOWEST_BYTES_PER_SECOND


class Link:
    """An open connection. Give it up after any error: a message that timed out stays queued in its client."""

    def __init__(self, client: aiomqtt.Client) -> None:
        self._client = client

    async def publish(self, topic: str, payload: bytes, retain: bool) -> None:
        """At QoS 1: returns once the broker has acknowledged it."""
        await self._client.publish(topic, payload, 1, retain, timeout=_limit_seconds(len(payload)))

    async def stream(self, topic: str, payloads: Sequence[bytes]) -> None:
        """At QoS 0, in order: returns once the socket has taken them. Together they share the event loop's turns."""
        sending = [asyncio.create_task(self._client.publish(topic, one, timeout=math.inf)) for one in payloads]
        try:
            async with asyncio.timeout(_limit_seconds(sum(map(len, payloads)))):
                await asyncio.gather(*sending)
        except TimeoutError:
            raise ConnectionError("it takes no more messages") from None
        finally:
            for task in sending:
                task.cancel()

    async def while_connected(self, work: Coroutine[Any, Any, None]) -> None:
        """Runs `work`, but fails as soon as the connection does. A publish alone would wait out its time."""
        working = asyncio.create_task(work)
        watching = asyncio.create_task(self._fail_when_disconnected())
        try:
            await asyncio.wait([working, watching], return_when=asyncio.FIRST_COMPLETED)
        finally:
            working.cancel()
            watching.cancel()
            outcomes = await asyncio.gather(working, watching, return_exceptions=True)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome

    async def _fail_when_disconnected(self) -> None:
        # Nothing is subscribed to, so no message comes.
        with contextlib.suppress(aiomqtt.MqttError):
            async for _ in self._client.messages:
                pass
        raise ConnectionError("the connection was lost")


class _NotAccepted(ConnectionError):
    """The broker is there, but did not let us in."""


@contextlib.asynccontextmanager
async def connect(broker: Broker, client_id: str, will_topic: str, will: bytes) -> AsyncIterator[Link]:
    """Any failure of the connection is an OSError. Unless the block ends well, the will is published and retained."""
    async with contextlib.AsyncExitStack() as stack:
        # MQTT 5 comes first: before it, a broker may acknowledge a message that it discards as too large.
        open_with = partial(_connect, broker, client_id, will_topic, will)
        try:
            link = await stack.enter_async_context(open_with(aiomqtt.ProtocolVersion.V5))
        except _NotAccepted:
            link = await stack.enter_async_context(open_with(aiomqtt.ProtocolVersion.V311))
        yield link


@contextlib.asynccontextmanager
async def _connect(
    broker: Broker, client_id: str, will_topic: str, will: bytes, protocol: aiomqtt.ProtocolVersion
) -> AsyncIterator[Link]:
    # A client that is entered a second time reports success without a broker, so each attempt has its own.
    client = aiomqtt.Client(
        broker.host,
        broker.port,
        identifier=client_id,
        protocol=protocol,
        username=broker.username,
        password=broker.password,
        tls_context=broker.tls,
        will=aiomqtt.Will(will_topic, will, qos=1, retain=True),
        timeout=TIMEOUT_SECONDS,
        keepalive=_KEEPALIVE_SECONDS,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_library_log,
    )
    is_accepted = False
    try:
        # Not `async with`, which leaves the socket open if the broker is too slow to accept us.
        if protocol == aiomqtt.ProtocolVersion.V5:
            client.timeout = min(_VERSION_5_SECONDS, TIMEOUT_SECONDS)
        await client.__aenter__()
        client.timeout = TIMEOUT_SECONDS
        is_accepted = True
        yield Link(client)
    except BaseException as error:
        # Leaving cancels the will. A frozen broker finds this copy when it wakes.
        client.timeout = _GIVING_UP_SECONDS
        with contextlib.suppress(aiomqtt.MqttError):
            await client.publish(will_topic, will, qos=1, retain=True)
        if not is_accepted and isinstance(error, aiomqtt.MqttError) and not isinstance(error.__context__, _UNREACHABLE):
            raise _NotAccepted(str(error)) from error
        if isinstance(error, aiomqtt.MqttError | UnicodeError):  # the latter from an impossible host name
            raise ConnectionError(str(error)) from error
        raise
    finally:
        with contextlib.suppress(aiomqtt.MqttError, OSError):
            await client.__aexit__(None, None, None)
