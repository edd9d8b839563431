"""What a restart, an outage or a full disk may cost."""

import json
import shutil
import sqlite3
import subprocess
from collections import Counter, deque
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from faults import rows_if_sound, run_with_faults
from rig import Daemon, archived, tofstream, wait_for
from support import program

from tofstream.analysis.vocabulary.records import Flag
from tofstream.simulator.aerosol import acsm
from tofstream.simulator.catalogue import INSTRUMENTS
from tofstream.sinks.archive.raw import RawWriter
from tofstream.sinks.archive.reader import Archive
from tofstream.sinks.mqtt.outbox import Outbox
from tofstream.sources.files.recordings import read_all, survey
from tofstream.sources.stream.publisher import Publisher
from tofstream.sources.stream.wire import encode

START = 1_700_000_040
SPECTRA = [spectrum for spectrum, _ in islice(acsm().run(0, START), 240)]
STORED = Path(__file__).parents[1] / "stored"


def test_kills_a_stopped_broker_and_a_new_publisher_lose_nothing(processes):
    """benchmarks/faults.py kills it twenty times."""
    program("mosquitto")
    found = run_with_faults(processes, kills=6)
    assert found["archived"] == found["published"] > 150 and not found["not archived exactly once"]
    assert found["intervals archived once, in order"] and found["intervals at the broker, in order"]
    assert found["counters add up"] and not found["counted as lost"]
    assert found["part intervals"] <= 2 and not found["spectra without calibration"]


def test_a_killed_daemon_of_the_first_release_is_continued(processes, broker, tmp_path):
    """It had archived 155 spectra and saved its state after 150, while its broker was away."""
    shutil.copytree(STORED / "archive-1", tmp_path / "data")
    shutil.copytree(STORED / "killed-daemon-1", tmp_path / "data" / ".state")
    with closing(sqlite3.connect(tmp_path / "data" / ".state" / "outbox.sqlite")) as outbox:
        queued = Counter(topic.rpartition("/")[2] for (topic,) in outbox.execute("SELECT topic FROM messages"))
    messages = broker.listen()
    settings = f'species.interval = 120\nmqtt.url = "{broker.url}"\narchive.raw = "sums"\nalerts.species.Org = 0.01'
    daemon = Daemon(processes, "acsm", settings, backfill=True)
    assert "species_high" in daemon.alerts()
    with Publisher(daemon.endpoint, backfill=daemon.backfill) as publisher:
        publisher.publish(SPECTRA[150:], 0)
        publisher.wait_until_archived()
    wait_for(lambda: len(messages["species"]) == 2)
    assert daemon.health()["events"]["reanalysed"] == 5 and not any(daemon.health()["lost"].values())
    assert daemon.stop() == 0

    assert archived(daemon.archive, "seq").tolist() == list(range(240))
    assert not archived(daemon.archive, "flags")[150:].any()  # a new model would have to settle
    for state in ("sample", "background"):
        assert archived(daemon.archive, f"species/{state}_duration").tolist() == [54, 54]
    assert [json.loads(header)["summed"] for header in archived(daemon.archive / "raw", "header")] == [54, 54]
    assert [message["time"] - START for message in messages["species"]] == [0, 120]
    assert queued["peaks"] > 0 and all(len(messages[topic]) >= count for topic, count in queued.items())


def test_a_stop_writes_a_part_that_the_whole_interval_replaces(processes, broker, tmp_path):
    settings = f'species.interval = 120\nmqtt.url = "{broker.url}"\narchive.raw = "spectra"'
    broker.process.kill()
    daemon = Daemon(processes, "acsm", settings, backfill=True)
    with Publisher(daemon.endpoint, backfill=daemon.backfill) as publisher:
        publisher.publish(SPECTRA[:50], 0)  # before anyone has subscribed
        daemon.wait_until_processed(50)
        assert daemon.stop() == 0
        publisher.publish(SPECTRA[50:170], 0)
        broker.start()
        messages = broker.listen()
        daemon.start()
        daemon.wait_until_archived(120)
        assert not archived(daemon.archive, "flags")[50:].any()
        wait_for(lambda: len(messages["species"]) == 2)

        daemon.kill()
        for path in (daemon.archive / ".state").iterdir():
            path.write_bytes(path.read_bytes()[:300] + b"noise" * 2000)
        publisher.publish(SPECTRA[170:], 0)
        daemon.start()
        daemon.wait_until_processed(70)
        assert daemon.health()["events"]["reanalysed"] == 50 and not any(daemon.health()["lost"].values())
        assert daemon.stop() == 0
    assert list(daemon.archive.glob(".state/analysis.npz.damaged-*")) and "set aside" in daemon.process.log.read_text()
    assert archived(daemon.archive, "seq").tolist() == archived(daemon.archive / "raw", "seq").tolist() == [*range(240)]
    assert (archived(daemon.archive, "species/time") - START).tolist() == [0, 0, 120]
    assert (archived(daemon.archive, "species/flags") & Flag.PARTIAL_INTERVAL > 0).tolist() == [True, False, False]
    assert [message["replaces_part"] for message in messages["species"][:2]] == [False, True]

    assert tofstream("export", daemon.archive, "--csv", tmp_path / "out.csv").returncode == 0
    assert [line.split(",")[3] for line in (tmp_path / "out.csv").read_text().splitlines()[1:]] == ["120", "120"]
    done = tofstream("process", daemon.archive, "--config", daemon.station, "--as-live", "--out", tmp_path / "again")
    assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(
        archived(tmp_path / "again", "ion_rate")[:50], archived(daemon.archive, "ion_rate")[:50]
    )


def test_what_no_buffer_held_is_counted_and_a_new_ion_list_starts_a_file(processes, publishing):
    daemon = Daemon(processes, "acsm")
    socket = publishing(daemon.endpoint)
    for spectrum in SPECTRA[:30]:
        socket.send_multipart(encode(spectrum))
    daemon.wait_until_archived(30)
    daemon.kill()
    daemon.station.write_text(daemon.station.read_text() + 'ions.list = ["N2+", "NO+"]')
    daemon.start()
    wait_for(lambda: socket.poll(100) and socket.recv()[0])
    for spectrum in SPECTRA[42:50]:
        socket.send_multipart(encode(spectrum))
    daemon.wait_until_archived(8)
    assert daemon.health()["lost"]["gap"] == 12
    assert [rows_if_sound(path) for path in sorted(daemon.archive.glob("*.h5"))] == [30, 8]


def test_with_backfill_a_small_queue_loses_nothing_and_sums_can_be_processed(processes, tmp_path):
    settings = 'source.queue_megabytes = 0.5\nspecies.interval = 120\narchive.raw = "sums"'
    daemon = Daemon(processes, "acsm", settings, backfill=True)
    with Publisher(daemon.endpoint, backfill=daemon.backfill) as publisher:
        publisher.wait_for_subscriber()
        publisher.publish(SPECTRA, 0)
        publisher.wait_until_archived()
    assert not any(daemon.health()["lost"].values()) and daemon.stop() == 0
    assert archived(daemon.archive, "seq").tolist() == list(range(240))
    assert [json.loads(header)["summed"] for header in archived(daemon.archive / "raw", "header")] == [54] * 4
    done = tofstream("process", daemon.archive / "raw", "--config", daemon.station, "--out", tmp_path / "again")
    assert done.returncode == 0, done.stderr
    again, live = (archived(folder, "species/value")[:, :5] for folder in (tmp_path / "again", daemon.archive))
    assert (np.abs(again - live) < 2 * archived(daemon.archive, "species/sigma")[:, :5]).all()


@pytest.mark.long
def test_a_kill_just_after_the_publisher_ends_keeps_the_open_interval(processes):
    daemon = Daemon(processes, "acsm", "species.interval = 120\narchive.sync = 0.05", backfill=True)
    for spectra in (SPECTRA[:200], SPECTRA[200:]):
        with Publisher(daemon.endpoint, backfill=daemon.backfill) as publisher:
            publisher.wait_for_subscriber()
            publisher.publish(spectra, 0)
            publisher.wait_until_archived()
        if spectra[0] is SPECTRA[0]:
            daemon.kill()
            daemon.start()
    assert daemon.stop() == 0
    # Each minute of the valve loses 6 s to its transition.
    for state in ("sample", "background"):
        assert archived(daemon.archive, f"species/{state}_duration").tolist() == [54, 54]


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "data").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", folder], capture_output=True).returncode:
        pytest.skip("no right to mount a small disk")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.parametrize("reserve_megabytes", [2, 0], ids=["at the reserve", "to the last byte"])
def test_a_full_disk_is_survived(small_disk, processes, publishing, broker, reserve_megabytes):
    messages = broker.listen()
    settings = f'mqtt.url = "{broker.url}"\nspecies.interval = 40\narchive.reserve_megabytes = {reserve_megabytes}'
    daemon = Daemon(processes, "acsm", settings)
    socket = publishing(daemon.endpoint)
    for spectrum in SPECTRA[:40]:
        socket.send_multipart(encode(spectrum))
    daemon.wait_until_archived(40)
    wait_for(lambda: (small_disk / ".state" / "analysis.npz").exists())
    before = archived(small_disk, "ion_rate")
    (small_disk / "filler").write_bytes(
        bytes(shutil.disk_usage(small_disk).free - (reserve_megabytes * 400_000 or 300_000))
    )
    if reserve_megabytes:
        wait_for(lambda: "disk_full" in daemon.alerts())
    for spectrum in SPECTRA[40:]:
        socket.send_multipart(encode(spectrum))
    wait_for(lambda: len(messages["species"]) == 6 and not daemon.metrics()["sink_up", "archive"])
    assert daemon.get("/health")[0] == 503 and sum(map(rows_if_sound, small_disk.glob("*.h5"))) >= 40
    np.testing.assert_array_equal(archived(small_disk, "ion_rate")[:40], before)
    (small_disk / "filler").unlink()
    daemon.wait_until_archived(240)
    wait_for(lambda: not daemon.alerts())
    assert daemon.stop() == 0 and archived(small_disk, "seq").tolist() == list(range(240))
    if reserve_megabytes:
        assert [message["state"] for message in messages["alerts"]] == ["raised", "cleared"]
        assert archived(small_disk, "alerts/active").tolist() == [1, 0]


def drain(outbox):
    payloads = []
    while message := outbox.first():
        payloads.append(message.payload)
        outbox.acknowledge(message.number)
    return payloads


def test_the_outbox_keeps_its_order_and_its_bound_over_a_restart(tmp_path):
    outbox, payloads = Outbox(tmp_path / "outbox", 50_000), [bytes([k]) * 9000 for k in range(9)]
    for payload in payloads[:8]:
        outbox.add("topic", payload, False)
        outbox.persist()
    outbox.acknowledge(outbox.first().number)
    outbox.persist()
    assert outbox.dropped == 3 and (tmp_path / "outbox").stat().st_size < 60_000
    successor = Outbox(tmp_path / "outbox", 50_000)
    successor.add("topic", payloads[8], False)
    assert drain(successor) == payloads[4:]


def test_an_outbox_that_another_program_locks_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, timeout=0))
    outbox = Outbox(tmp_path / "outbox.sqlite", 1e6)
    outbox.add("topic", b"payload", retain=False)
    outbox.persist()
    with closing(sqlite3.connect(tmp_path / "outbox.sqlite")) as backup:
        backup.execute("BEGIN EXCLUSIVE")
        assert outbox.first() is None
    assert outbox.first().payload == b"payload" and not outbox.dropped


def test_an_outbox_of_format_1_opens(tmp_path):
    assert drain(Outbox(Path(shutil.copy(STORED / "outbox-1.sqlite", tmp_path)), 1e6)) == [b"1", b"2"]


@pytest.mark.long
def test_neither_a_kill_after_a_stop_nor_a_lost_state_writes_anything_twice(processes):
    daemon = Daemon(processes, "acsm", "species.interval = 60", backfill=True)
    with Publisher(daemon.endpoint, backfill=daemon.backfill) as publisher:
        for first, stop, end in (
            (0, 10, daemon.stop),
            (10, 30, daemon.kill),
            (30, 70, daemon.kill),
            (70, 80, daemon.stop),
        ):
            publisher.publish(SPECTRA[first:stop], 0)
            daemon.wait_until_archived(stop - first)
            end()
            if stop == 80:
                (daemon.archive / ".state" / "analysis.npz").unlink()
            daemon.start()
        publisher.publish(SPECTRA[80:120], 0)
        daemon.wait_until_archived(40)
        assert daemon.stop() == 0
    assert archived(daemon.archive, "seq").tolist() == list(range(120))
    intervals = Archive(daemon.archive).rows("species/", ["flags"], 0, 2e9)
    assert (intervals["time"] - START).tolist() == [0, 60] and intervals["duration"].tolist() == [60, 60]


def test_raw_spectra_of_changing_shape_share_a_file_and_come_back(tmp_path):
    spectra = [spectrum for spectrum, _ in islice(INSTRUMENTS["ams"]().run(0, START), 12)]
    assert len({spectrum.samples.ndim for spectrum in spectra}) == 2
    for some in (spectra[:8], spectra[5:]):  # as after a crash
        (writer := RawWriter(tmp_path, "ams", encode)).drain(deque(some))
        writer.close()
    recordings = survey([tmp_path], [], [])
    assert len(recordings) == 2
    for read, written in zip(read_all(recordings, []), spectra, strict=True):
        assert list(map(bytes, encode(read))) == list(map(bytes, encode(written)))
