"""The MQTT sink on an event loop, against a real broker."""

import asyncio
import signal
import sqlite3
from contextlib import asynccontextmanager, closing

import made_results as made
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


@pytest.mark.parametrize("limit", ["message_size_limit", "max_packet_size"])
def test_what_is_too_large_for_the_broker_is_counted_and_holds_nothing_up(processes, outbox, tmp_path, caplog, limit):
    program("mosquitto")
    broker = Mosquitto(processes, f"allow_anonymous true\n{limit} 500")
    messages = broker.listen()
    large = b'{"note": "%b"}' % (b"x" * 600)
    outbox.add("tofstream/test/species", large, retain=True)
    outbox.persist()
    refusals = []

    async def scenario():
        status = {"time": 1.0, "run": "run", "seq": 0, "state": "warning", "reasons": ["x" * 600]}
        where = link.Broker("127.0.0.1", broker.port)
        sink = MqttSink(where, "test", made.layout(), outbox, lambda: status, None, lambda: refusals.append(1))
        task = asyncio.create_task(sink.run())
        sink.offer(alert(0))
        await until(lambda: messages["alerts"])
        assert sink.state.dropped == 1 and refusals
        assert broker.process.log.read_text().count(" as tofstream-test ") > 1  # the same client each time
        if limit == "max_packet_size":  # with which the broker hangs up on QoS 0 too
            row = made.row(0, made.guests({}))
            await until(lambda: sink.offer(row) or "messages on tofstream/test/ions" in caplog.text)
            sink.offer(row)
            sink.offer(alert(1))
            await until(lambda: messages["alerts"][-1]["seq"] == 1 and sink.state.dropped > 1)
        sink.close()
        await task

    asyncio.run(scenario())
    broker.close()
    assert [path.read_bytes() for path in tmp_path.glob("refused/*-species.json")] == [large]
    assert any(one["online"] and one["state"] == "warning" for one in messages["status"]) and not messages["species"]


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
