import json
import shutil
import signal
import sys
import threading
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import xarray
from rig import TOFSTREAM, Daemon, archived, free_port, tofstream, wait_for
from test_sequence import Recorder
from test_wire import BAD_MESSAGES
from workloads import analysis_for, simulate

from tofstream.analysis.vocabulary.records import Flag
from tofstream.daemon.health import Health, Surroundings
from tofstream.simulator.aerosol import acsm
from tofstream.sources.stream.address import Address
from tofstream.sources.stream.sequence import Sequencer
from tofstream.sources.stream.subscriber import Subscriber, gather_seconds
from tofstream.sources.stream.wire import MOST_BINS, encode

VOCUS = 'ions.file = "ions.csv"'
SPECTRA = [spectrum for spectrum, _ in islice(acsm().run(0, 1.7e9 + 40), 100)]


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


def test_a_failed_archive_holds_up_nothing_and_gets_the_rows_later(processes, publishing):
    daemon = Daemon(processes, "acsm")
    shutil.rmtree(daemon.archive)
    daemon.archive.write_text("in the way")
    socket = publishing(daemon.endpoint)
    for spectrum in SPECTRA[:20]:
        socket.send_multipart(encode(spectrum))
    daemon.wait_until_processed(20)
    wait_for(lambda: not daemon.metrics()["sink_up", "archive"])
    code, health = daemon.get("/health")
    assert code == 503 and "sink down: archive" in health
    daemon.archive.unlink()
    assert daemon.stop() == 0 and len(archived(daemon.archive, "seq")) == 20


def test_disorder_is_survived_and_shown(processes, publishing):
    daemon = Daemon(processes, "acsm", "species.interval = 20")
    socket = publishing(daemon.endpoint)

    def send(*spectra):
        for spectrum in spectra:
            socket.send_multipart(encode(spectrum))

    send(*SPECTRA[:12], SPECTRA[13], SPECTRA[12], *SPECTRA[14:18], *SPECTRA[19:25])
    daemon.wait_until_processed(24)
    send(SPECTRA[18], replace(SPECTRA[25], samples=np.full(16_000, np.nan, np.float32)))
    send(*(replace(one, time=one.time - 3600) for one in SPECTRA[26:30]))
    send(*(replace(one, run="next", seq=k, time=one.time + 3600) for k, one in enumerate(SPECTRA[30:34])))
    daemon.wait_until_processed(34)
    health = daemon.health()
    assert {name: count for name, count in health["events"].items() if count} == {
        "reordered": 2, "time_jump": 1, "bad_samples": 1, "new_run": 1
    }  # fmt: skip
    assert "the spectra's time jumped" in health["reasons"] and health["lost"]["gap"] == 1
    assert daemon.stop() == 0
    times, flags = archived(daemon.archive, "time"), archived(daemon.archive, "flags")
    assert (times[:18] == [one.time for one in SPECTRA[:18]]).all() and len(times) == 34
    assert set(times[flags & Flag.OUT_OF_ORDER > 0]) == {SPECTRA[18].time, SPECTRA[26].time - 3600}
    assert np.isnan(archived(daemon.archive, "ion_rate")[flags & Flag.BAD_SAMPLES > 0]).all()
    starts = archived(daemon.archive, "species/time")
    assert len(starts) == len(set(starts)) == 4


def test_an_oversized_frame_costs_only_itself(processes, publishing):
    daemon = Daemon(processes, "acsm")
    socket = publishing(daemon.endpoint)
    socket.send_multipart([*encode(SPECTRA[0])[:2], bytes(8 * MOST_BINS + 8)], copy=False)
    while socket.poll(20_000) and not socket.recv()[0]:
        pass
    socket.send_multipart(encode(SPECTRA[1]))
    daemon.wait_until_processed(1)
    assert daemon.health()["lost"]["malformed"] == 1

    second = tofstream("run", daemon.station)
    assert second.returncode == 2 and "another daemon is using this archive" in second.stderr


@pytest.mark.parametrize("victim", ["daemon.worker.Worker._publish", "sinks.archive.writer.ArchiveWriter.drain"])
def test_a_crashed_thread_ends_the_process_with_a_failure(processes, publishing, tmp_path, victim):
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    (tmp_path / "s.toml").write_text(
        f'instrument.profile = "acsm"\nsource.endpoint = "{endpoint}"\nprometheus.listen = ""\nmonitor.listen = ""'
    )
    sabotage = f"from unittest.mock import patch; patch('tofstream.{victim}', side_effect=MemoryError).start()"
    process = processes.start(sys.executable, "-c", f"{sabotage}; import tofstream.__main__", "run", "s.toml")
    publishing(endpoint).send_multipart(encode(SPECTRA[0]))
    assert process.wait(120) == 1 and "MemoryError" in process.log.read_text()


@pytest.mark.long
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


def test_a_silent_socket_is_built_again(publishing):
    stop, consumer = threading.Event(), Recorder()
    address = Address(f"tcp://127.0.0.1:{free_port()}")
    subscriber = Subscriber(address, Sequencer(consumer, False, 1e6), consumer, lambda: None, silence_seconds=0.2)
    (thread := threading.Thread(target=subscriber.run, args=(stop,))).start()
    try:
        socket = publishing(address.endpoint)
        wait_for(lambda: socket.poll(100) and socket.recv()[0])
    finally:
        stop.set()
        thread.join()
    assert not consumer.lost


def test_only_fast_spectra_gather_and_no_more_than_there_is_room_for():
    assert gather_seconds([2_400_000], 1 / 10, 50e6) == gather_seconds([], 0.0, 50e6) == 0
    assert gather_seconds([2_400_000], 1 / 100, 50e6) == 0.2
    assert gather_seconds([2_400_000], 1 / 100, 4.8e6) == pytest.approx(2 / 100)
    assert gather_seconds([100] * 10, 10 / 5000, 50e6) == pytest.approx(32 / 5000)


def test_outdated_readings_are_left_out():
    now = [0.0]
    health = Health(600, 30, np.array([28.0]), clock=lambda: now[0])
    run = simulate(analysis_for("acsm"), replace(acsm(), duration=2.0), 15)
    for result in (run.models[-1], run.rows[-1], run.intervals[-1]):
        health.observe(result)
    assert health.status(Surroundings()).level == "ok"
    now[0] = 100
    status = health.status(Surroundings())
    assert (status.level, status.row, status.model) == ("critical", None, None) and status.interval is not None
    now[0] = 1000
    assert health.status(Surroundings()).interval is None and health.status(Surroundings()).last_spectrum[1] == 14
