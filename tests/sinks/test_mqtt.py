"""The MQTT sink on an event loop, against a real broker."""

import asyncio
import signal
import sqlite3
from contextlib import asynccontextmanager, closing

import psutil
import pytest
from rig import Mosquitto, wait_for
from support import program
from workloads import analysis_for

from tofstream.sinks.common.alerts import Alert
from tofstream.sinks.mqtt import link
from tofstream.sinks.mqtt.outbox import Outbox
from tofstream.sinks.mqtt.sink import MqttSink


@pytest.fixture
def outbox(tmp_path):
    with closing(Outbox(tmp_path / "outbox.sqlite", 1e6)) as opened:
        yield opened


@asynccontextmanager
async def running(port, outbox):
    layout = analysis_for("acsm").layout
    sink = MqttSink(
        link.Broker("127.0.0.1", port), "test", layout, outbox, lambda: {"time": 1.0, "run": "run", "seq": 0}
    )
    task = asyncio.create_task(sink.run())
    try:
        yield sink
    finally:
        sink.close()
        await task


async def until(condition):
    await asyncio.to_thread(wait_for, condition)


def alert(seq):
    return Alert(1.0, "run", seq, "no_data", "", True, "silence")


def connections_to(port):
    return [one for one in psutil.Process().net_connections() if one.raddr and one.raddr.port == port]


def test_a_broker_that_wakes_gets_every_message_in_order_over_one_connection(broker, outbox, monkeypatch):
    monkeypatch.setattr(link, "TIMEOUT_SECONDS", 1.0)
    messages = broker.listen()

    async def scenario():
        async with running(broker.port, outbox) as sink:
            await until(lambda: messages["status"])
            broker.process.send_signal(signal.SIGSTOP)
            for seq in range(3):
                sink.offer(alert(seq))
            await until(lambda: not sink.state.up)
            # The listener has one connection. Let the sink open two more, of which it has given up the first.
            ports = set()
            await until(lambda: ports.update(one.laddr.port for one in connections_to(broker.port)) or len(ports) > 2)
            assert sink.state.queued == 3
            broker.process.send_signal(signal.SIGCONT)
            await until(lambda: not sink.state.queued)
            assert len(connections_to(broker.port)) == 2 and not sink.state.dropped
        assert len(connections_to(broker.port)) == 1

    asyncio.run(scenario())
    wait_for(lambda: not messages["status"][-1]["online"] and messages["status"][-1]["time"])
    assert list(dict.fromkeys(message["seq"] for message in messages["alerts"])) == [0, 1, 2]


def test_a_stop_while_the_broker_is_frozen_still_ends_as_offline(broker, outbox, monkeypatch):
    monkeypatch.setattr(link, "TIMEOUT_SECONDS", 1.0)
    messages = broker.listen()

    async def scenario():
        async with running(broker.port, outbox) as sink:
            await until(lambda: messages["status"])
            broker.process.send_signal(signal.SIGSTOP)
            sink.offer(alert(0))

    asyncio.run(scenario())
    assert len(outbox) == 1
    broker.process.send_signal(signal.SIGCONT)
    wait_for(lambda: not messages["status"][-1]["online"])


def test_a_locked_outbox_does_not_stall_the_event_loop(broker, outbox, tmp_path):
    messages = broker.listen()
    outbox.add("tofstream/test/peaks", b"{}", retain=False)
    outbox.persist()

    async def scenario():
        with closing(sqlite3.connect(tmp_path / "outbox.sqlite")) as backup:
            backup.execute("BEGIN EXCLUSIVE")
            async with running(broker.port, outbox) as sink:
                await until(lambda: messages["status"])
                await asyncio.sleep(0.2)
                backup.rollback()
                await until(lambda: messages["peaks"])
            assert not sink.state.queued

    asyncio.run(scenario())
    # Had the loop waited for SQLite's 5 s, a second status would have been due before the message.
    assert [message["online"] for message in messages["status"]].count(True) == 1


def test_a_refusal_is_logged_once_with_its_reason(processes, outbox, caplog):
    program("mosquitto")
    broker = Mosquitto(processes, "allow_anonymous false")

    async def scenario():
        async with running(broker.port, outbox) as sink:
            await until(lambda: broker.process.log.read_text().count("not authorised") >= 3)
            assert not sink.state.up

    asyncio.run(scenario())
    [complaint] = caplog.messages
    assert "Not authorized" in complaint
