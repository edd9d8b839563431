import os

import made_results as made
import numpy as np
import pytest
from PySide6.QtWidgets import QFileDialog
from support import ROOT
from workloads import analysis_for, simulate, steady

from tofstream.daemon.health import Health, Surroundings
from tofstream.monitor.window import Window
from tofstream.sinks.feed.answers import Answers
from tofstream.sinks.feed.history import read_archive
from tofstream.sinks.feed.wire import Question, pack, unpack
from tofstream.station.station import make_station

os.environ["QT_QPA_PLATFORM"] = "offscreen"
RATES = {"H3[18O]+": 2e5, "H5O2+": 2e5, "C3H7O+": 3e5, "C5H9+": 5e3, "C7H9+": 1e5, "C10H17+": 1e5, "C4H5O+": 2e3}
FURAN_MZ = 69.0335  # C4H5O+, which the list lacks


def drawn(qtbot, tree):
    """A window in which every tab has been painted."""
    window = Window(tree)
    qtbot.addWidget(window)
    window.show()
    for tab in (1, 0):
        window.tabs.setCurrentIndex(tab)
        window.redraw()
        window.grab()
    return window


def cells(window):
    view = window.guests.view
    return [[view.item(row, column).text() for column in range(5)] for row in range(view.rowCount())]


@pytest.fixture
def live_answer(tmp_path):
    """A daemon's first answer, with the fit of C5H9+, for an instrument that also has furan."""
    listed = list(RATES)[:-1]
    analysis = analysis_for(ions={"list": listed}, calibration={"ions": listed[:3] + listed[4:]})
    run = simulate(analysis, steady(RATES), 40)
    health = Health(60, 600, run.layout.calibrant_mz)
    about = {"instrument": "test", "profile": "generic"}
    answers = Answers(
        about, run.layout, tmp_path, lambda: health.status(Surroundings()), lambda: analysis.latest_spectra
    )
    for result in (*run.models, *run.rows):
        health.observe(result)
        answers.offer(result)
    return unpack(pack(answers.answer(Question(ion=run.layout.ions.index("C5H9+")))))


def test_a_live_guest_is_listed_and_drawn_in_the_fit(qtbot, live_answer):
    window = drawn(qtbot, live_answer)
    [(mz, _, rate, _, beside)] = cells(window)
    assert float(mz) == pytest.approx(FURAN_MZ, abs=5e-4)
    assert (float(rate), beside) == (pytest.approx(2e3, rel=0.05), "C5H9+")
    assert window.strip.health.text() == "All is well"
    window.guests.view.cellClicked.emit(0, 0)
    window.fit.draw(window.shown)
    table = window.fit.table(window.shown)
    [name] = (name for name in table if name.startswith("guest 69.03"))
    assert np.trapezoid(table[name], table["mz"]) == pytest.approx(2e3, rel=0.1)
    assert "guest" in window.fit.legend.text()
    assert "Bend" in window.calibration.axis_legend.text()


def test_the_feed_of_an_older_daemon_is_shown_without_them(qtbot, live_answer):
    live_answer["model"] = {name: one for name, one in live_answer["model"].items() if not name.startswith("axis_")}
    del live_answer["model"]["guests"], live_answer["fit"]["guests"]
    window = drawn(qtbot, live_answer)
    window.select(window.shown.about["ions"].index("C5H9+"))
    window.fit.draw(window.shown)
    assert window.fit.title.text().startswith("C5H9+ at")
    assert not window.guests.isVisible()
    assert "calibrants" in window.calibration.axis_legend.text()


def test_an_archive_shows_its_guests_and_its_last_findings(qtbot, tmp_path):
    guests = made.guests({43.09: 20, 55.5: 300})
    results = made.model(guests), made.row(0, guests), made.interval(0, guests, (made.FAILED, made.UNKNOWN))
    made.write(tmp_path, results)
    window = drawn(qtbot, read_archive(tmp_path))
    assert cells(window) == [["55.5000", "5", "300", "30", ""], ["43.0900", "5", "20", "2", "C3H7+"]]
    assert "guest 43.090" in window.fit.table(window.shown)
    assert "Gain steady: 31.0 ± 2.0 %, FAILED.  Valve timed: not known." in window.strip.checks.text()


def test_an_older_archive_opens(qtbot):
    window = drawn(qtbot, read_archive(ROOT / "tests" / "stored" / "archive-1" / "test_20231114T221400Z.h5"))
    assert window.fit.shown["ions"]
    assert not window.guests.isVisible()
    assert not window.strip.checks.isVisible()


def test_a_guest_joins_a_list_that_a_station_reads(qtbot, live_answer, tmp_path, monkeypatch):
    window = drawn(qtbot, live_answer)
    path = tmp_path / "ions.csv"
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
    assert not window.guests.add_to_list.isEnabled()
    window.guests.view.selectRow(0)
    window.guests.draw(window.shown)
    window.guests.add_to_list.click()
    *listed, guest = make_station({"ions": {"file": str(path)}}, "generic").method.ions
    assert [ion.label for ion in listed] == list(RATES)[:-1] and all(ion.atoms for ion in listed)
    assert guest.mz == pytest.approx(FURAN_MZ, abs=5e-4)
    path.write_text("ion,sensitivity\nC5H9+,12\n")
    window.guests.add_to_list.click()
    assert "12" in path.read_text() and "is kept" in window.cursor_reading.text()


def test_a_long_formula_fits_its_column(qtbot, live_answer):
    label = "(C20H31NO13)NO3-"
    live_answer["about"]["ions"] = [label, *live_answer["about"]["ions"][1:]]
    view = drawn(qtbot, live_answer).table.view
    assert view.item(0, 0).text() == label and view.columnWidth(0) >= view.sizeHintForColumn(0)
