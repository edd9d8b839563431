"""The status page, the logbook and a reload, as a technician who is not there uses them."""

import logging
import math
import os
import re
import signal
import subprocess
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import made_results as made
import numpy as np
import pytest
from rig import Daemon, tofstream, wait_for
from support import program
from typer.testing import CliRunner

from tofstream.cli.main import app
from tofstream.daemon.disk_forecast import DiskForecast
from tofstream.daemon.health import Health, Surroundings
from tofstream.daemon.heartbeat import Heartbeat
from tofstream.monitor.client import FeedClient
from tofstream.monitor.window import Window
from tofstream.simulator.aerosol import acsm
from tofstream.sinks.archive.logbook import read_notes
from tofstream.sinks.common.sink import SinkState
from tofstream.sinks.common.status import DiskSpace
from tofstream.sinks.page.day import Day
from tofstream.sinks.prometheus.windows_process import WindowsProcessCollector
from tofstream.sources.stream.wire import encode

os.environ["QT_QPA_PLATFORM"] = "offscreen"
HTML = "<img src=x onerror=\"document.title='run'\"><b>inlet</b> & µ"


def in_chromium(url, folder, seconds):
    """The page's elements, after its scripts have run for that long on a clock that skips the waits."""
    alone = "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    options = "--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server", f"--user-data-dir={folder}/chromium"
    command = program("chromium"), *options, *alone, f"--virtual-time-budget={1000 * seconds}", "--dump-dom", url
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=200, check=True)
    return re.sub(r"(?s)<(script|style)>.*?</\1>", "", done.stdout)


def test_a_station_is_watched_annotated_and_adjusted_from_afar(qtbot, processes, publishing, tmp_path):
    settings = "species.interval = 40\naerosol.ionisation_efficiency = 200\nalerts.hold = 3\nalerts.no_data = 600\n"
    daemon = Daemon(processes, "acsm", settings + "alerts.aux.flow = [1, 2]\n")
    publisher, spectra = publishing(daemon.endpoint), (spectrum for spectrum, _ in acsm().run(0, 1_700_000_040))
    url = f"http://127.0.0.1:{daemon.port}/"

    def feed(count, flow):
        processed = daemon.health()["processed"]
        for spectrum in islice(spectra, count):
            publisher.send_multipart(encode(replace(spectrum, aux={"flow": flow})))
        daemon.wait_until_processed(processed + count)

    def change(old, new):
        daemon.station.write_text(daemon.station.read_text().replace(old, new))

    def logged(words):
        return wait_for(lambda: words in daemon.process.log.read_text())

    feed(120, 1.4)
    assert logged("interval 2023-11-14T22:15:20Z; 120 spectra analysed, 0 lost")
    assert tofstream("note", daemon.station, HTML).returncode == 0
    wait_for(lambda: "inlet" in daemon.get("/")[1])
    page = in_chromium(url, tmp_path, 21)  # long enough to be stale, were it not refreshed
    assert "<h1>test: All is well</h1>" in page and "Out of date" not in page
    assert "&lt;b&gt;inlet&lt;/b&gt; &amp; µ" in page and "<img" not in page
    assert all(words in page for words in ("NO3", 'class="line"', "Resolving power", "Valve", "Days of disk left"))
    qtbot.addWidget(window := Window(FeedClient(daemon.feed)))
    qtbot.waitUntil(lambda: HTML in window.notes.toPlainText(), timeout=60_000)
    window.close()

    assert tofstream("note", daemon.station, "new orifice", "--invalid").returncode == 0
    wait_for(lambda: daemon.health()["maintenance_until"])
    feed(10, 0.5)
    assert not daemon.alerts() and daemon.health()["state"] == "warning"

    change("alerts.hold = 3", "alerts.maintenance = 0.01\nalerts.hold = 3\narchive.sync = 2")
    done = tofstream("reload", daemon.station)
    assert done.returncode == 0 and "took up alerts.maintenance; a restart is needed for archive.sync" in done.stdout
    assert "still open" in daemon.get("/health")[1]
    feed(10, 0.5)
    assert daemon.alerts() == {"aux_out_of_range"}

    change("[1, 2]", "[0, 2]\nalerts.species.Orgg = 1")
    daemon.process.send_signal(signal.SIGHUP)
    assert logged("nothing has changed")
    feed(10, 0.5)
    assert daemon.alerts() == {"aux_out_of_range"}

    change("alerts.aux.flow = [0, 2]\nalerts.species.Orgg = 1", "")
    change("no_data = 600", "no_data = 0.1")
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: daemon.alerts() == {"no_data"})
    page = in_chromium(url, tmp_path, 1)
    assert "<h1>test: Fault</h1>" in page and "Check that the acquisition and its bridge are running." in page

    # A copy can fetch nothing, like a page whose station has gone.
    (tmp_path / "copy.html").write_text(daemon.get("/")[1], encoding="utf-8")
    page = in_chromium((tmp_path / "copy.html").as_uri(), tmp_path, 21)
    assert "Out of date: no answer from the station" in page and '<body class="stale">' in page
    assert daemon.stop() == 0


def test_notes_need_no_daemon(tmp_path):
    (station := tmp_path / "station.toml").write_text('instrument.profile = "acsm"')

    def command(name, *arguments):
        return CliRunner().invoke(app, [name, str(station), *arguments])

    for arguments in (
        ["filter", "--invalid", "--start", "1700000000"],
        ["back", "--end", "1700000600"],
        ["smoke", "--start", "1600000000", "--end", "1600000060"],
    ):
        assert command("note", *arguments).exit_code == 0
    for arguments, words in (
        (["again", "--end", "now"], "no period is open"),
        (["reversed", "--start", "now", "--end", "1700000000"], "not after"),
        ([" "], "0 letters"),
    ):
        assert words in str(command("note", *arguments).exception)
    assert [(one.text, one.start, one.end, one.invalid) for one in read_notes(tmp_path / "data", [])] == [
        ("smoke", 1600000000, 1600000060, False),
        ("filter", 1700000000, 1700000600, True),
        ("back", 1700000600, 1700000600, False),
    ]
    assert "no daemon answers" in str(command("reload", "--timeout", "0").exception)


def test_the_log_speaks_every_ten_minutes_even_without_spectra(caplog):
    now, health = [0.0], Health(600, 30, np.array([28.0]))
    heartbeat = Heartbeat(lambda: health.status(Surroundings({"archive": SinkState(True)})), lambda: now[0])
    with caplog.at_level(logging.INFO):
        for now[0] in range(0, 1900, 100):
            heartbeat.log_if_due()
    assert len(caplog.messages) == 3 and "no spectrum" in caplog.messages[0]


@pytest.mark.parametrize(
    ("seconds", "is_pruned", "days"), [(60, False, 10), (90_000, False, 10), (90_000, True, math.inf)]
)
def test_the_days_of_disk_left(tmp_path, seconds, is_pruned, days):
    now, path = [0.0], tmp_path / "test_20260101T000000Z.h5"
    forecast = DiskForecast([tmp_path], "test", lambda: now[0])
    path.touch()
    for now[0] in range(0, seconds + 1, seconds // 6):
        os.truncate(path, 500_000 + now[0])  # a byte a second
        forecast.measure(DiskSpace(1e6 - now[0] * (not is_pruned), 1000, False))
    forecast_days = forecast.days_left(DiskSpace(865_000, 1000, False))
    assert forecast_days == pytest.approx(days)


def test_the_day_joins_the_archive_to_the_news_and_forgets_what_is_older():
    stored = {"time": made.START + np.array([-90_000.0, -600.0]), "value": np.array([[9.0], [1.0]])}
    day = Day(1, 60, lambda: {"intervals": stored})
    for minute, value in ((0, 100.0), (0, 2.0), (1, 4.0), (2, np.nan)):  # the first is a part
        day.add(made.interval(minute, value=np.array([value])))
    wait_for(lambda: len(day.series()[0]) == 2)
    times, values = day.series()
    assert (times - made.START).tolist() == [-600, 0] and values.tolist() == [[1.0], [3.0]]


def test_memory_is_reported_on_windows():
    def fill(process, counters, size):
        counters._obj.WorkingSetSize = 5_000_000_000
        return size == 72  # that of PROCESS_MEMORY_COUNTERS on 64 bits

    metrics = WindowsProcessCollector(SimpleNamespace(K32GetProcessMemoryInfo=fill)).collect()
    assert {one.name: one.samples[0].value for one in metrics}["process_resident_memory_bytes"] == 5e9
