"""A daemon that stops getting its work done must say so, and a damaged file must not stop it."""

import os
import select
import socket
from dataclasses import replace
from itertools import islice

import made_results as made
import numpy as np
from rig import Daemon, archived, free_port, spoil_heaps, tofstream, wait_for, write_tofwerk
from workloads import analyse, analysis_for

from tofstream.analysis.vocabulary.records import Flag
from tofstream.campaign.coverage import method_digest
from tofstream.campaign.failure import holds_results_of
from tofstream.monitor.client import FeedClient
from tofstream.simulator.aerosol import acsm
from tofstream.sinks.archive.reader import Archive
from tofstream.sinks.archive.tail import ArchiveTail
from tofstream.sinks.feed.wire import Question
from tofstream.sources.stream.wire import encode
from tofstream.station.station import make_station

START = 1_700_000_040
SPECTRA = [spectrum for spectrum, _ in islice(acsm().run(0, START), 130)]


def send(publisher, spectra):
    for spectrum in spectra:
        publisher.send_multipart(encode(spectrum))


def notifications(systemd):
    heard = []
    while select.select([systemd], [], [], 0)[0]:
        heard.append(systemd.recv(100))
    return heard


def test_a_write_that_fails_or_hangs_is_critical_and_stops_the_watchdog(processes, publishing, broker):
    messages = broker.listen()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := f"\0tofstream-test-{free_port()}")
        settings = f'mqtt.url = "{broker.url}"\nalerts.stall = 2\nalerts.no_data = 600\narchive.sync = 0.1'
        daemon = Daemon(processes, "acsm", settings, NOTIFY_SOCKET="@" + address[1:])
        publisher = publishing(daemon.endpoint)
        obstacle = daemon.archive / ".state" / "analysis.npz.new"

        obstacle.mkdir()  # root may write anywhere, but not over a folder
        send(publisher, SPECTRA[:10])
        wait_for(lambda: "state" in daemon.health()["stalled"])
        assert daemon.get("/health")[0] == 503 and "state folder cannot be written" in daemon.get("/health")[1]
        assert len(archived(daemon.archive, "seq")) == 10
        obstacle.rmdir()
        wait_for(lambda: not daemon.health()["stalled"] and not daemon.alerts())
        notifications(systemd)
        assert wait_for(lambda: notifications(systemd))[0] == b"WATCHDOG=1"

        os.mkfifo(obstacle)  # opening it never returns
        send(publisher, SPECTRA[10:20])
        wait_for(lambda: any(one["subject"] == "archive" and one["active"] for one in messages["alerts"]))
        notifications(systemd)
        since = daemon.health()["stalled"]["archive"]
        wait_for(lambda: daemon.health()["stalled"]["archive"] > since + 1.5)
        assert not notifications(systemd)
    assert daemon.health()["state"] == "critical" and "archive has made no progress" in daemon.get("/")[1]

    daemon.archive.rename(daemon.archive.with_name("renamed"))
    second = tofstream("run", daemon.station)
    assert second.returncode == 2 and "another daemon" in second.stderr
    assert daemon.stop() == 1 and "without a clean stop" in daemon.process.log.read_text()


def test_damaged_files_stop_neither_the_start_nor_a_window_and_an_overdue_part_is_published(
    processes, publishing, tmp_path
):
    (folder := tmp_path / "data" / "raw").mkdir(parents=True)
    (folder / "test_20231114T000000Z.h5").write_bytes(b"no HDF5")
    old, _, newest = (made.write(folder.parent, [made.row(k, made.guests({})), made.interval(k)])[0] for k in range(3))
    spoil_heaps(old)
    spoil_heaps(newest, most=100)  # also those that a start reads
    settings = 'species.interval = 60\nalerts.no_data = 1\narchive.raw = "spectra"\narchive.sync = 0.1'
    daemon = Daemon(processes, "acsm", settings)
    assert f"{newest.name}: damaged (reading it hangs" in daemon.process.log.read_text()
    publisher = publishing(daemon.endpoint)
    window = FeedClient(daemon.feed)
    answer = wait_for(lambda: window.poll(Question()))
    window.close()
    assert answer["history"]["intervals"]["time"].tolist() == [made.START + 60]

    later = [replace(one, time=one.time - START + made.START + 600) for one in SPECTRA[:120]]
    send(publisher, later[:58])
    wait_for(lambda: "(partial_interval" in daemon.process.log.read_text())
    send(publisher, later[58:])
    daemon.wait_until_archived(120)
    for name in (old.name, newest.name, "raw/test_20231114T000000Z.h5"):
        assert f"{name}: " in daemon.get("/health")[1]
    old.unlink()
    newest.unlink()
    wait_for(lambda: newest.name not in daemon.get("/health")[1])
    assert daemon.stop() == 0

    assert archived(daemon.archive, "seq").tolist() == [1, *range(120)]
    assert (archived(daemon.archive, "species/time")[1:] - later[0].time).tolist() == [0, 0, 60]
    assert archived(daemon.archive, "species/replaces_part")[1:].tolist() == [0, 1, 0]
    unbroken = analyse(analysis_for("acsm", species={"interval": 60}), later).intervals
    np.testing.assert_allclose(
        archived(daemon.archive, "species/value")[2:], [one.value for one in unbroken], 1e-5, 1e-7
    )


def test_an_archive_and_process_name_and_skip_damaged_files(tmp_path):
    paths = [made.write(tmp_path / "out", [made.row(k, made.guests({})), made.interval(k)])[0] for k in range(3)]
    spoil_heaps(paths[0])
    paths[2].write_bytes(paths[2].read_bytes()[:50_000])
    archive = Archive(tmp_path / "out")
    assert archive.rows("", ["seq"], 0, 2e9)["seq"].tolist() == [1]
    assert sorted(problem.partition(": ")[0] for problem in archive.problems) == [str(paths[0]), str(paths[2])]

    (tmp_path / "in").mkdir()
    paths[0].rename(tmp_path / "in" / "hangs.h5")
    write_tofwerk(tmp_path / "in" / "sound.h5", SPECTRA[:4])
    done = tofstream("process", tmp_path / "in", "--profile", "acsm", "--out", tmp_path / "out")
    assert done.returncode == 2 and "4 spectra" in done.stdout
    assert "hangs.h5: damaged" in done.stderr and f"{paths[2].name}: cannot be read" in done.stderr

    # A run with nothing new looks through --out for earlier results, and must not hang there either.
    [result] = set((tmp_path / "out").glob("*.h5")) - set(paths)
    method = method_digest(make_station({}, "acsm"), as_live=False)
    assert holds_results_of(tmp_path / "out", method)
    content = bytearray(result.read_bytes())
    mark = content.index(b'{"method"')
    heap_end = content.rindex(b"GCOL", 0, mark) + 4096
    content[mark - 16 : heap_end] = bytes(heap_end - mark + 16)  # with the head of its entry in the heap
    result.write_bytes(content)
    assert not holds_results_of(tmp_path / "out", method)


def test_a_part_is_written_once_and_replaced_if_it_proves_whole():
    tail, part = ArchiveTail(), made.interval(0, flags=Flag.PARTIAL_INTERVAL)
    assert not tail.news_of_part(part, part.first_time).replaces_part
    assert tail.news_of_part(part, part.first_time) is None
    assert tail.news_of(replace(part, flags=Flag(0))).replaces_part


def test_a_clock_that_steps_back_between_runs_is_flagged():
    second_run = [replace(one, run="second", seq=k, time=one.time - 3600) for k, one in enumerate(SPECTRA[3:6])]
    rows = analyse(analysis_for("acsm"), SPECTRA[:3] + second_run).rows
    assert [Flag.OUT_OF_ORDER in row.flags for row in rows] == [False, False, False, True, False, False]
