"""The real window against a real daemon."""

import csv
import os
import re
import signal
import subprocess
import sys
import urllib.request
from dataclasses import replace
from itertools import islice

import numpy as np
import psutil
import pytest
import zmq
from PySide6.QtCore import QPointF, QSettings, Qt
from PySide6.QtGui import QImage
from rig import TOFSTREAM, Daemon, Processes, archived, tofstream, wait_for

from tofstream.monitor.client import FeedClient
from tofstream.monitor.drawing.plot import steps, with_gaps
from tofstream.monitor.window import Window
from tofstream.simulator.aerosol import acsm
from tofstream.simulator.catalogue import INSTRUMENTS
from tofstream.simulator.ptr import DriftTube, ptr
from tofstream.sinks.feed.history import read_archive
from tofstream.sinks.feed.wire import Question
from tofstream.sources.stream.publisher import Publisher

os.environ["QT_QPA_PLATFORM"] = "offscreen"
START, LEFT = 1_700_000_040, Qt.MouseButton.LeftButton
SPECTRA = [spectrum for spectrum, _ in islice(acsm().run(0, START), 200)]
ODD_LABEL = "=<b>odd</b>"


@pytest.fixture
def open_window(qtbot):
    def opened(source, settings=None):
        qtbot.addWidget(window := Window(source, settings))
        window.show()
        until(qtbot, lambda: window.shown.rows)
        return window

    return opened


def until(qtbot, condition):
    qtbot.waitUntil(lambda: bool(condition()), timeout=60_000)


def read_csv(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def place_of(plot, x):
    return plot.mapFromScene(plot.box.mapViewToScene(QPointF(x, np.mean(plot.box.viewRange()[1]))))


def test_an_operator_at_work(qtbot, open_window, processes, tmp_path):
    settings = "species.interval = 40\naerosol.ionisation_efficiency = 200\nalerts = {hold = 3, aux = {flow = [1, 2]}}"
    daemon = Daemon(processes, "acsm", settings, backfill=True)
    with Publisher(daemon.endpoint, backfill=daemon.backfill) as publisher:
        publisher.publish(SPECTRA[:85], 0)
        daemon.wait_until_archived(85)
        assert daemon.metrics()["monitor_requests_total",] == 0
        remembered = QSettings(str(tmp_path / "window.ini"), QSettings.Format.IniFormat)
        window = open_window(FeedClient(daemon.feed), remembered)
        strip, table, ions = window.strip, window.table, window.shown.about["ions"]
        assert (strip.health.text(), strip.tiles["Valve"].text(), strip.tiles["Sinks"].text()) == (
            "All is well",
            "sample",
            "all up",
        )
        assert float(strip.tiles["Resolving power"].text()) == pytest.approx(560 * 40 / 44, rel=0.02)
        window.save_csv(window.species, tmp_path / "species.csv")
        exported = [float(row["NO3 (ug/m3)"]) for row in read_csv(tmp_path / "species.csv")]
        assert exported == pytest.approx(archived(daemon.archive, "species/value")[:, 1], rel=1e-6)

        qtbot.mouseClick(window.spectrum.plot.viewport(), LEFT, pos=place_of(window.spectrum.plot, 63.96))
        until(qtbot, lambda: window.fit.title.text().startswith("SO2+ at"))
        fit, ion = window.fit.shown, ions.index("SO2+")
        area = np.trapezoid(fit["components"][fit["ions"].index(ion)], fit["mz"])
        assert area == pytest.approx(archived(daemon.archive, "ion_rate")[-1, ion], rel=0.02)
        assert table.view.currentIndex().siblingAtColumn(0).data() == "SO2+"
        qtbot.mouseMove(window.spectrum.plot.viewport(), place_of(window.spectrum.plot, 28.0))
        until(qtbot, lambda: "N2+" in window.cursor_reading.text())

        qtbot.keyClicks(table.search, "no2")
        until(qtbot, lambda: window.fit.title.text().startswith("NO2+ at"))
        assert [ions[k] for k in table.listed] == ["NO2+"] and not window.series.isVisible()
        box = table.view.visualItemRect(table.view.item(0, 0))
        qtbot.mouseClick(table.view.viewport(), LEFT, pos=QPointF(box.left() + 10, box.center().y()).toPoint())
        until(qtbot, lambda: "NO2+" in window.series.legend.text() and window.series.isVisible())
        assert [ions[k] for k in table.matches("43")] in (["C2H3O+", "C3H7+"], ["C3H7+", "C2H3O+"])

        # The air beam passes the filter too, so the difference has far less of it.
        window.spectrum.kind.setCurrentText("difference")
        window.spectrum.draw(window.shown)
        mz, rates = window.spectrum.table(window.shown).values()
        assert abs(rates[np.abs(mz - 32) < 0.3].sum()) < 1000 and rates[np.abs(mz - 46) < 0.3].sum() > 150

        qtbot.mouseClick(window.pause, LEFT)
        publisher.publish((replace(one, aux={"flow": 0.5}) for one in SPECTRA[85:100]), 0)
        until(qtbot, lambda: "flow is 0.5" in strip.reasons.text() and window.scene.rows["time"].size == 100)
        assert strip.health.text() == "Warning" and "Check that part" in strip.reasons.text()
        assert window.shown.rows["time"].size == 85
        qtbot.mouseClick(window.pause, LEFT)
        assert window.shown.rows["time"].size == 100 and not window.veil.isVisible()

        assert daemon.stop() == 0
        until(qtbot, lambda: strip.health.text() == "No connection")
        assert window.veil.isVisible() and strip.tiles["Calibration error"].text() == "-"
        publisher.publish(SPECTRA[100:], 0)
        daemon.start()
        until(qtbot, lambda: strip.health.text() == "All is well" and window.shown.intervals["time"].size == 5)
        assert not window.veil.isVisible() and not window.shown.intervals["flags"].any()

    qtbot.mouseClick(window.dark, LEFT)
    window.species.style_choice.setCurrentText("Stacked")
    window.close()
    again = open_window(read_archive(daemon.archive), remembered)
    assert again.dark.isChecked() and again.species.style_choice.currentText() == "Stacked"
    assert again.series.ions == [ions.index("NO2+")] and again.strip.health.text() == "Archive"


def test_a_frozen_killed_or_rude_window_changes_nothing(processes, tmp_path):
    (tmp_path / "ions.csv").write_text(f"ion,mz\nN2+,\n{ODD_LABEL},43.03\n")
    daemon = Daemon(processes, "acsm", 'ions.file = "ions.csv"\nalerts.no_data = 600')
    window = processes.start(TOFSTREAM, "monitor", daemon.feed, XDG_CONFIG_HOME=str(tmp_path))
    with Publisher(daemon.endpoint) as publisher, zmq.Context() as context, context.socket(zmq.DEALER) as rude:
        publisher.wait_for_subscriber()
        publisher.publish(SPECTRA[:50], 0)
        wait_for(lambda: daemon.metrics()["monitor_requests_total",] > 3)
        window.send_signal(signal.SIGSTOP)
        publisher.publish(SPECTRA[50:100], 0)
        daemon.wait_until_processed(100)
        window.kill()
        rude.linger = 0
        rude.connect(daemon.feed)
        for question in (
            b"",
            b"{",
            b'{"ion": -5, "fit_of": "?"}',
            *[Question(ion=10**6).model_dump_json().encode()] * 20,
        ):
            rude.send(question)
        publisher.publish(SPECTRA[100:], 0)
        daemon.wait_until_archived(200)
    health = daemon.health()
    assert health["received"] == health["processed"] == 200 and not any(health["lost"].values())
    assert health["sinks"] == {"archive": {"up": True, "dropped": 0, "queued": 0}}
    assert "Traceback" not in daemon.process.log.read_text() + window.log.read_text()
    done = tofstream("monitor", daemon.feed, "--screenshot", tmp_path / "a.png", "--size", "1400x800", "--ion", "odd")
    assert done.returncode == 0 and not done.stderr.count("Traceback")
    assert QImage(str(tmp_path / "a.png")).size().toTuple() == (1400, 800)


@pytest.mark.parametrize(("profile", "tab"), [("ams", "Sizes"), ("spams", "Classes"), ("generic", "Calibration")])
def test_every_panel_draws_and_exports_live_and_from_the_archive(qtbot, open_window, processes, tmp_path, profile, tab):
    more = f'ions.list = ["N2+", "{ODD_LABEL} 43.03"]' * (profile == "generic")
    daemon = Daemon(processes, profile, f"species.interval = 20\n{more}")
    spectra = [
        spectrum for spectrum, _ in islice(INSTRUMENTS[profile]().run(0, START), 130 if profile == "spams" else 25)
    ]
    with Publisher(daemon.endpoint) as publisher:
        publisher.wait_for_subscriber()
        publisher.publish([replace(spectra[0], samples=0 * spectra[0].samples)], 0)
        live = open_window(FeedClient(daemon.feed))
        publisher.publish(spectra[1:], 0)
        daemon.wait_until_archived(len(spectra))
    until(qtbot, lambda: live.shown.rows["time"].size == len(spectra))
    for window in (live, open_window(read_archive(daemon.archive))):
        tabs = {window.tabs.tabText(k): k for k in range(window.tabs.count()) if window.tabs.isTabVisible(k)}
        assert set(tabs) == {"Overview", "Calibration", "Logbook", tab}
        for index in (tabs[name] for name in ("Overview", "Calibration", tab)):
            window.tabs.setCurrentIndex(index)
            window.redraw()
            for panel in (one for one in window.panels.values() if one.isVisible() and one is not window.fit):
                window.save_csv(panel, tmp_path / "panel.csv")
                rows = read_csv(tmp_path / "panel.csv")
                assert rows and not any(cell.startswith("=") for row in rows for cell in (*row, *row.values()))
        assert ("&lt;b&gt;odd" in window.species.legend.text()) == (profile == "generic")


def test_each_spectrums_ppb_reach_the_window_the_broker_and_the_export(qtbot, open_window, processes, broker, tmp_path):
    daemon = Daemon(processes, "ptr", f'mqtt.url = "{broker.url}"')
    messages = broker.listen()
    tube = DriftTube(lambda seconds: {"C3H7O+": 20.0, "C5H9+": 50.0})
    with Publisher(daemon.endpoint) as publisher:
        publisher.wait_for_subscriber()
        wait_for(lambda: daemon.health()["sinks"]["mqtt"]["up"])
        publisher.publish([spectrum for spectrum, _ in islice(ptr(tube).run(0, START), 20)], 0)
        daemon.wait_until_archived(20)
    window = open_window(FeedClient(daemon.feed))
    until(qtbot, lambda: "single&nbsp;spectra" in window.species.legend.text())
    assert tofstream("export", daemon.archive, "--ppb", "--csv", tmp_path / "ppb.csv").returncode == 0
    wait_for(lambda: len(messages["ions"]) == 20)
    in_window = window.shown.ppb_of_spectra(["C5H9+"])[-1, 0]
    exported = float(read_csv(tmp_path / "ppb.csv")[-1]["C5H9+ (ppb)"])
    assert [in_window, exported, messages["ions"][-1]["ppb"]["C5H9+"]] == pytest.approx([50] * 3, rel=0.1)


def test_gaps_stay_gaps():
    x, y = steps(np.array([0.0, 10, 40]), np.full(3, 10.0), np.array([1, 2, 3]))
    np.testing.assert_array_equal([x, y], [[0, 10, 10, 20, 20, 40, 50], [1, 1, 2, 2, np.nan, 3, 3]])
    assert np.isnan(with_gaps(np.array([0.0, 1, 2, 1000, 2000, 2001, 2002]), np.ones(7))[1]).sum() == 2


@pytest.mark.parametrize("arguments", [["monitor"], ["demo", "--monitor"]])
def test_without_the_extra_the_command_says_what_to_install(arguments):
    script = "import sys; sys.modules['pyqtgraph'] = None; import tofstream.__main__"
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert done.returncode == 2 and '".[monitor]"' in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.parametrize("profile", ["iodide", pytest.param("nitrate", marks=pytest.mark.long)])
def test_the_demo_opens_a_window_and_closes_it(tmp_path, monkeypatch, profile):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    with Processes(tmp_path) as processes:
        demo = processes.start(TOFSTREAM, "demo", "--profile", profile, "--monitor", "--speed", 5)
        url = wait_for(lambda: re.search(r"http://\S+", demo.log.read_text()))[0]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        wait_for(lambda: re.search(r"monitor_requests_total [1-9]", opener.open(url).read().decode()))
        [window] = [child for child in psutil.Process(demo.pid).children() if "monitor" in child.cmdline()]
        window.terminate()
        assert demo.wait(60) == 0 and "Traceback" not in demo.log.read_text()
    assert (tmp_path / "tofstream" / "monitor.ini").exists()
