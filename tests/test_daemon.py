import asyncio
import json
import signal
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import xarray
import zmq
from support import TOFSTREAM, Daemon, archived, free_port, tofstream, wait_for
from test_wire import BAD_MESSAGES
from tofstream.analysis.records import Flag
from tofstream.daemon.health import Health
from tofstream.simulator.aerosol import acsm
from tofstream.sources.subscriber import receive
from tofstream.sources.wire import encode
from workloads import analysis_for, simulate

VOCUS = 'ions.file = "ions.csv"'
SPECTRA = [spectrum for spectrum, _ in islice(acsm().run(0, 1.7e9 + 40), 100)]


@pytest.fixture
def publishing():
    """Binds an endpoint, waits for the daemon's subscription, and returns the socket."""
    context, sockets = zmq.Context(), []

    def bind(endpoint):
        sockets.append(socket := context.socket(zmq.XPUB))
        socket.bind(endpoint)
        assert socket.poll(60_000)
        return socket

    yield bind
    context.destroy(linger=0)


def test_a_replayed_file_gives_the_same_numbers_everywhere(samples, processes, broker, tmp_path):
    # The sensitivities are invented; any will do to compare the sinks.
    (tmp_path / "ions.csv").write_text("ion,sensitivity\nC2H5O+,3000\nC3H7O+,5000\nC2H5O2+,2000\nC6H5O2+,4000\n")
    messages = broker.listen()
    daemon = Daemon(processes, "ptr", f'mqtt.url = "{broker.url}"\nspecies.interval = 5\n{VOCUS}')
    assert tofstream("replay", samples / "V3_15s.h5", "--bind", daemon.endpoint, "--speed", 20).returncode == 0
    daemon.wait_until_processed(12)
    metrics = daemon.metrics()
    assert daemon.stop() == 0
    wait_for(lambda: messages["status"] and not messages["status"][-1]["online"])

    ions, rates = archived(daemon.archive, "ion"), archived(daemon.archive, "ion_rate")
    assert rates.shape[0] == 12 and np.isnan(rates[0]).all() and np.isfinite(rates[-4:]).all()
    np.testing.assert_array_equal(
        np.array([[m["ion_rate"][ion] for ion in ions] for m in messages["ions"]], float), rates
    )
    np.testing.assert_array_equal([metrics["ion_rate", ion] for ion in ions], rates[-1])
    assert [m["time"] for m in messages["ions"]] == archived(daemon.archive, "time").tolist()
    assert metrics["last_spectrum_timestamp_seconds",] == messages["ions"][-1]["time"]
    assert metrics["analysis_seconds_count",] == metrics["spectra_received_total",] == 12

    names, values = archived(daemon.archive, "species/name"), archived(daemon.archive, "species/value")
    units = archived(daemon.archive, "species/unit")
    np.testing.assert_array_equal(
        np.array([[m["species"][n]["value"] for n in names] for m in messages["species"]], float), values
    )
    np.testing.assert_array_equal(
        [metrics["species_concentration", *key] for key in zip(names, units, strict=True)], values[-2]
    )

    offline = tmp_path / "offline"
    assert (
        tofstream(
            "process", samples / "V3_15s.h5", "--config", daemon.station, "--as-live", "--out", offline
        ).returncode
        == 0
    )
    for name in ("ion_rate", "ion_rate_sigma", "calibration", "flags", "species/value"):
        np.testing.assert_array_equal(archived(offline, name), archived(daemon.archive, name))
    with xarray.open_dataset(next(daemon.archive.glob("*.h5"))) as dataset:
        assert dataset.ion_rate.sel(ion="C3H7O+").values[-1] == metrics["ion_rate", "C3H7O+"]


def test_every_loss_is_counted_and_a_bad_message_costs_only_itself(processes, publishing):
    daemon = Daemon(processes, "acsm")
    socket = publishing(daemon.endpoint)
    for spectrum in (*SPECTRA[:10], SPECTRA[9], *SPECTRA[13:15]):
        socket.send_multipart(encode(spectrum))
    for bad, spectrum in zip(BAD_MESSAGES, SPECTRA[15:], strict=False):
        socket.send_multipart(bad)
        socket.send_multipart(encode(spectrum))
    good = 12 + len(BAD_MESSAGES)
    daemon.wait_until_processed(good)
    metrics, (code, health) = daemon.metrics(), daemon.get("/health")
    lost = {key[1]: value for key, value in metrics.items() if key[0] == "spectra_lost_total"}
    assert lost == {"gap": 3, "duplicate": 1, "malformed": len(BAD_MESSAGES), "overload": 0, "analysis_error": 0}
    assert metrics["spectra_received_total",] == good + 1 + len(BAD_MESSAGES)
    assert code == 200 and json.loads(health)["state"] == "warning" and "spectra lost: gap" in health
    assert daemon.stop() == 0 and len(archived(daemon.archive, "seq")) == good


def test_overload_drops_the_oldest_and_the_counts_add_up(processes, publishing):
    daemon = Daemon(processes, "acsm", "source.queue_megabytes = 0.2")
    socket = publishing(daemon.endpoint)
    for spectrum in SPECTRA:
        socket.send_multipart(encode(spectrum))
    wait_for(lambda: daemon.metrics().get(("last_spectrum_timestamp_seconds",)) == SPECTRA[-1].time)
    metrics = daemon.metrics()
    assert metrics["spectra_lost_total", "overload"] > 0
    assert metrics["spectra_processed_total",] + metrics["spectra_lost_total", "overload"] == len(SPECTRA)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_drains_the_queues_and_closes_the_files(processes, publishing, broker, number):
    messages = broker.listen()
    daemon = Daemon(processes, "acsm", f'mqtt.url = "{broker.url}"')
    socket = publishing(daemon.endpoint)
    for spectrum in SPECTRA:
        socket.send_multipart(encode(spectrum))
    wait_for(lambda: daemon.metrics()["spectra_received_total",] == len(SPECTRA))
    daemon.process.send_signal(number)
    assert daemon.process.wait(120) == 0
    assert archived(daemon.archive, "seq").tolist() == list(range(len(SPECTRA)))
    assert archived(daemon.archive, "species/flags")[-1] & Flag.PARTIAL_INTERVAL
    wait_for(lambda: len(messages["ions"]) == len(SPECTRA) and not messages["status"][-1]["online"])
    late = broker.listen()
    wait_for(lambda: late["species"] and late["status"])
    assert not late["ions"] and late["species"][0]["retained"] and late["species"][0]["qos"] == 1
    assert late["species"][0]["topic"] == "tofstream/test/species"


@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL], ids=["frozen", "dead"])
def test_a_failed_broker_holds_up_nothing_and_gets_the_intervals_later(processes, publishing, broker, fault):
    daemon = Daemon(processes, "acsm", f'mqtt.url = "{broker.url}"\nspecies.interval = 40')
    wait_for(lambda: daemon.metrics()["sink_up", "mqtt"])
    broker.process.send_signal(fault)
    socket = publishing(daemon.endpoint)
    for spectrum in SPECTRA[:80]:
        socket.send_multipart(encode(spectrum))
    daemon.wait_until_processed(80)
    wait_for(lambda: not daemon.metrics()["sink_up", "mqtt"] and not daemon.metrics()["sink_queued_results", "archive"])
    assert "sink down: mqtt" in daemon.get("/health")[1]
    broker.process.kill()
    broker.process.wait()
    broker.start()
    messages = broker.listen()
    wait_for(lambda: messages["species"] and messages["species"][-1]["seq"] == 79)
    daemon.process.kill()
    wait_for(lambda: messages["status"] and not messages["status"][-1]["online"])
    assert len(archived(daemon.archive, "time")) == 80


def test_a_failed_archive_holds_up_nothing(processes, publishing):
    daemon = Daemon(processes, "acsm")
    daemon.archive.rmdir()
    daemon.archive.write_text("in the way")
    socket = publishing(daemon.endpoint)
    for spectrum in SPECTRA[:20]:
        socket.send_multipart(encode(spectrum))
    daemon.wait_until_processed(20)
    wait_for(lambda: daemon.metrics()["sink_dropped_total", "archive"])
    code, health = daemon.get("/health")
    assert code == 503 and "sink down: archive" in health


def test_the_simulator_is_seeded_and_writes_its_truth(processes, tmp_path):
    daemon = Daemon(processes, "ptr")
    for run in (1, 2):
        options = [
            "--speed",
            50,
            "--duration",
            15,
            "--seed",
            5,
            "--start",
            1.7e9 + 15 * run,
            "--truth",
            tmp_path / "truth.csv",
        ]
        assert (
            processes.start(TOFSTREAM, "simulate", "--profile", "ptr", "--bind", daemon.endpoint, *options).wait(120)
            == 0
        )
        daemon.wait_until_processed(15 * run)
    assert daemon.stop() == 0
    truth = np.genfromtxt(tmp_path / "truth.csv", delimiter=",", names=True, deletechars="")
    acetone = archived(daemon.archive, "ion_rate")[:, list(archived(daemon.archive, "ion")).index("C3H7O+")]
    assert acetone[15:] == pytest.approx(truth["C3H7O+"], abs=4 * 1.2 * np.sqrt(truth["C3H7O+"].max()))
    assert np.corrcoef(acetone[:15], acetone[15:])[0, 1] > 0.95
    assert archived(daemon.archive, "calibration")[15:, 0] == pytest.approx(truth["p1"], rel=5e-6)


def test_a_silent_socket_is_built_again():
    async def subscriptions():
        with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
            socket.setsockopt(zmq.XPUB_VERBOSE, 1)
            socket.bind(endpoint := f"tcp://127.0.0.1:{free_port()}")
            stop, seen = asyncio.Event(), 0
            listening = asyncio.ensure_future(anext(receive(endpoint, stop, silence_seconds=0.2), None))
            while seen < 2 and await asyncio.to_thread(socket.poll, 60_000):
                seen += socket.recv()[0]
            stop.set()
            await listening
            return seen

    assert asyncio.run(subscriptions()) == 2


def test_outdated_readings_are_left_out():
    now = [0.0]
    health = Health(600, clock=lambda: now[0])
    run = simulate(analysis_for("acsm"), replace(acsm(), duration=2.0), 15)
    for result in (run.models[-1], run.rows[-1], run.intervals[-1]):
        health.observe(result)
    assert health.status([], 0).level == "ok"
    now[0] = 100
    status = health.status([], 0)
    assert (status.level, status.row, status.model) == ("critical", None, None) and status.interval is not None
    now[0] = 1000
    assert health.status([], 0).interval is None and health.status([], 0).last_spectrum[1] == 14
