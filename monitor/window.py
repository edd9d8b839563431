"""The window: it puts the panels together, and redraws those whose part of the scene has changed."""

import copy
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from PySide6.QtCore import QSettings, Qt, QTimer
from PySide6.QtGui import QCloseEvent
from PySide6.QtWidgets import (
    QApplication,
    QFileDialog,
    QHBoxLayout,
    QMainWindow,
    QMenu,
    QPushButton,
    QSplitter,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

from tofstream.monitor.drawing.plot import Plot
from tofstream.monitor.drawing.theme import LEVELS, THEMES
from tofstream.monitor.drawing.words import duration
from tofstream.monitor.panels.calibration import CalibrationPanel
from tofstream.monitor.panels.fit import FitPanel
from tofstream.monitor.panels.guest_table import GuestTable
from tofstream.monitor.panels.ion_series import IonSeriesPanel
from tofstream.monitor.panels.ion_table import IonTable
from tofstream.monitor.panels.notes import NotesPanel
from tofstream.monitor.panels.panel import Panel, plain_label
from tofstream.monitor.panels.particles import ClassPanel, SizePanel
from tofstream.monitor.panels.scene import PARTS, Scene
from tofstream.monitor.panels.species import SpeciesPanel
from tofstream.monitor.panels.spectrum import SpectrumPanel
from tofstream.monitor.panels.status_strip import StatusStrip
from tofstream.sinks.feed.wire import Question, Tree

from .client import FeedClient
from .memory import Memory
from .saving import write_csv, write_ion_list

_TICK_MILLISECONDS = 40
_SILENT_DAEMON_SECONDS = 4.0
_PAUSED_STYLE = f"background: {LEVELS['warning']}; color: white; font-weight: bold;"


def _splitter(name: str, orientation: Qt.Orientation, *parts: tuple[QWidget, int]) -> QSplitter:
    splitter = QSplitter(orientation, childrenCollapsible=False)
    splitter.setObjectName(name)
    for widget, _ in parts:
        splitter.addWidget(widget)
    splitter.setSizes([1000 * share for _, share in parts])
    return splitter


class Window(QMainWindow):
    """`source` is a daemon, or what an archive holds. The scene goes on while a copy of it is paused on the screen."""

    def __init__(self, source: FeedClient | Tree, settings: QSettings | None = None) -> None:
        super().__init__()
        self._client = source if isinstance(source, FeedClient) else None
        self.scene = Scene()
        self.shown = Scene()
        self.strip = StatusStrip()
        self.species = SpeciesPanel()
        self.spectrum = SpectrumPanel()
        self.fit = FitPanel()
        self.series = IonSeriesPanel(self.species)
        self.table = IonTable()
        self.guests = GuestTable()
        self.calibration = CalibrationPanel()
        self.sizes = SizePanel()
        self.classes = ClassPanel()
        self.notes = NotesPanel()
        self.panels: dict[str, Panel] = {
            "Species": self.species,
            "Ticked ions": self.series,
            "Spectrum": self.spectrum,
            "Fit": self.fit,
            "Ion table": self.table,
            "Guests": self.guests,
            "Calibrants": self.calibration,
            "Sizes": self.sizes,
            "Class": self.classes,
        }
        self._outdated: set[Panel] = set()
        self._answered_at = time.monotonic()
        self._status_at = self._answered_at
        self._selected_label = ""
        self._is_urgent = False
        self._lay_out()
        self._connect()
        self.resize(1366, 740)
        controls = self.species.span, self.species.style_choice, self.species.limits, self.series.log, self.spectrum.log
        self._memory = Memory(self, settings, (*controls, self.fit.source, self.dark))
        self.species.chosen = self._memory.labels("species")
        self.table.ticked = self._memory.labels("ticked")
        self._apply_theme()
        if not isinstance(source, FeedClient):
            self.take(source)
        self._show_status()
        self.timer = QTimer(self, interval=_TICK_MILLISECONDS)
        self.timer.timeout.connect(self.tick)
        self.timer.start()

    def _lay_out(self) -> None:
        across = Qt.Orientation.Horizontal
        down = Qt.Orientation.Vertical
        spectra = _splitter("spectra", across, (self.spectrum, 3), (self.fit, 2))
        self.tabs = QTabWidget()
        self.tabs.addTab(_splitter("overview", down, (self.species, 5), (self.series, 4), (spectra, 6)), "Overview")
        for panel, name in ((self.calibration, "Calibration"), (self.sizes, "Sizes"), (self.classes, "Classes")):
            tab = self.tabs.addTab(panel, name)
            self.tabs.setTabVisible(tab, panel is self.calibration)
        self.tabs.addTab(self.notes, "Logbook")
        self.series.hide()
        self.guests.hide()
        self.pause = QPushButton("Pause")
        self.dark = QPushButton("Dark")
        self.pause.setCheckable(True)
        self.dark.setCheckable(True)
        self.reset = QPushButton("Reset zoom")
        self._save = QPushButton("Save")
        corner = QWidget()
        buttons = QHBoxLayout(corner)
        centre = QWidget()
        whole = QVBoxLayout(centre)
        for button in (self.pause, self.reset, self._save, self.dark):
            buttons.addWidget(button)
        self.tabs.setCornerWidget(corner)
        lists = _splitter("lists", down, (self.table, 2), (self.guests, 1))
        self._body = _splitter("body", across, (self.tabs, 11), (lists, 5))
        whole.addWidget(self.strip)
        whole.addWidget(self._body, 1)
        for layout in (buttons, whole):
            layout.setContentsMargins(0, 0, 0, 0)
        self.setCentralWidget(centre)
        self.cursor_reading = plain_label(shrinks=True)
        self.statusBar().addWidget(self.cursor_reading, 1)
        self.veil = plain_label()
        self.veil.setParent(centre)
        self.veil.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.veil.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.veil.setStyleSheet(
            "background: rgba(110, 110, 110, 150); color: white; font-size: 26pt; font-weight: bold;"
        )

    def _connect(self) -> None:
        for panel in self.panels.values():
            panel.changed.connect(lambda panel=panel: self._outdated.update({panel, self.series}))
        for plot in self.findChildren(Plot):
            plot.pointed.connect(self.cursor_reading.setText)
        self.species.plot.link(self.series.plot)
        self.spectrum.clicked.connect(self.select)
        self.table.chosen.connect(self.select)
        self.guests.chosen.connect(self.select)
        self.guests.add_to_list.clicked.connect(self._ask_and_save_list)
        self.table.ticks_changed.connect(self._show_ticked)
        self.pause.toggled.connect(lambda _: self._show_scene(set(PARTS)))
        self.pause.setShortcut("Ctrl+P")
        self.dark.toggled.connect(self._apply_theme)
        self.reset.clicked.connect(self._reset_zoom)
        menu = QMenu(self._save)
        self._save.setMenu(menu)
        menu.aboutToShow.connect(lambda: self._fill_save_menu(menu))

    def _fill_save_menu(self, menu: QMenu) -> None:
        menu.clear()
        menu.addAction("Window as PNG…", lambda: self._ask_and_save("PNG (*.png)", ".png", self.save_png))
        for name, panel in self.panels.items():
            if panel.isVisible() and self.shown.about:
                menu.addAction(
                    f"{name} as CSV…",
                    partial(self._ask_and_save, "CSV (*.csv)", ".csv", partial(self.save_csv, panel)),
                )

    def _ask_and_save(self, kind: str, suffix: str, save: Callable[[Path], None]) -> None:
        name, _ = QFileDialog.getSaveFileName(self, "Save", f"tofstream{suffix}", kind)
        if name:
            path = Path(name if name.lower().endswith(suffix) else name + suffix)
            try:
                save(path)
                self.cursor_reading.setText(f"Wrote {path}")
            except OSError as error:
                self.cursor_reading.setText(f"{path} cannot be written ({error.strerror}); choose another place")

    def _ask_and_save_list(self) -> None:
        # Taken now, since the model may change while the dialog is open.
        about, guest_mz = self.shown.about, self.guests.selected_mz
        name, _ = QFileDialog.getSaveFileName(self, "Save a new ion list", "ions-with-guests.csv", "CSV (*.csv)")
        if not name:
            return
        path = Path(name if name.lower().endswith(".csv") else name + ".csv")
        try:
            write_ion_list(path, about, guest_mz)
            self.cursor_reading.setText(
                f"Wrote {path}. Name it as ions.file, and restart the daemon."
                " It has no rate constants or sensitivities: if your list has, copy the last rows into that instead"
            )
        except FileExistsError:
            self.cursor_reading.setText(f"{path} has columns that would be lost, and is kept; choose another name")
        except OSError as error:
            self.cursor_reading.setText(f"{path} cannot be written ({error.strerror}); choose another place")

    def save_png(self, path: Path) -> None:
        path.open("wb").close()  # Qt would not say why it fails
        if not self.grab().save(str(path), "PNG"):
            raise OSError(0, "Qt could not save it")

    def save_csv(self, panel: Panel, path: Path) -> None:
        write_csv(path, panel.table(self.shown))

    def _apply_theme(self) -> None:
        theme = THEMES["dark" if self.dark.isChecked() else "light"]
        QApplication.setStyle("Fusion")
        QApplication.setPalette(theme.palette)
        for label in (self.strip.checks, self.strip.reasons, *self.strip.tiles.values()):
            label.setStyleSheet("")  # or it keeps the old palette
        for plot in self.findChildren(Plot):
            plot.set_theme(theme)
        self._status_at = 0.0
        self._outdated.update(self.panels.values())

    def _reset_zoom(self) -> None:
        for plot in self.findChildren(Plot):
            plot.is_zoomed = False
        self._outdated.update(self.panels.values())

    def select(self, ion: int | None) -> None:
        """An ion by its place on the list, for the spectrum, the fit and the table."""
        self.spectrum.selected = ion
        self.fit.selected = ion
        self._selected_label = "" if ion is None else self.shown.about["ions"][ion]
        self._is_urgent = True
        self.fit.plot.is_zoomed = False
        self.table.select(ion)
        self._outdated.update({self.spectrum, self.fit} if self._client is None else {self.spectrum})

    def _show_ticked(self) -> None:
        labels = list(self.shown.about["ions"])
        self.series.show_ions([labels.index(label) for label in self.table.ticked if label in labels])
        self._choose_time_series()
        self._outdated.update({self.series, self.table})

    def _choose_time_series(self) -> None:
        has_species = self.shown.has_species
        self.species.setVisible(has_species)
        self.series.setVisible(bool(self.series.ions) or not has_species)

    def tick(self) -> None:
        """Asks the daemon, takes its answer if one has come, and draws what has changed."""
        if self._client is not None:
            answer = self._client.poll(self._question(), self._is_urgent)
            if answer is not None:
                self.take(answer)
        if time.monotonic() - self._status_at > 0.25:
            self._show_status()
        self.redraw()

    def _question(self) -> Question:
        if self.fit.wants_rolling_sum:
            kind = "rolling"
        else:
            kind = self.spectrum.kind.currentText().replace("difference", "sample")
        return Question(session=self.scene.session, seen=self.scene.seen, ion=self.fit.selected, fit_of=kind)

    def take(self, answer: Tree) -> None:
        self._answered_at = time.monotonic()
        changed = self.scene.take(answer)
        if "notes" in answer:
            self.notes.show_notes(answer["notes"])
        self._show_scene(changed)
        self._show_status()

    def _show_scene(self, changed: set[str]) -> None:
        if self.pause.isChecked():
            # A peak that is clicked meanwhile still gets its fit.
            has_same_list = self.shown.about is self.scene.about
            lacks_fit = self.fit.selected not in self.shown.fit.get("ions", ())
            if (has_same_list and lacks_fit) or self._is_urgent:
                self.shown.fit = self.scene.fit
                self._is_urgent = False
                self._outdated.add(self.fit)
            return
        has_new_list = self.shown.about is not self.scene.about
        self.shown = copy.copy(self.scene)
        self._is_urgent = False
        self._outdated.update(panel for panel in self.panels.values() if panel.needs & changed)
        if self.species.time_range(self.shown) != self.species.drawn_range:
            self._outdated.add(self.species)
        self.guests.setVisible(self.shown.guests.mz.size > 0)
        if has_new_list:
            self._adapt_to_instrument()
        elif "intervals" in changed or self.species.isHidden():
            self._choose_time_series()
        if self.fit.selected is None and self.shown.row and not self.shown.has_particles:
            self._select_strongest()

    def _adapt_to_instrument(self) -> None:
        about = self.shown.about
        labels = list(self.shown.about["ions"])
        self.setWindowTitle(f"{about['instrument']} ({about['profile']}) - tofstream")
        self.tabs.setTabVisible(self.tabs.indexOf(self.sizes), "diameter" in about)
        self.tabs.setTabVisible(self.tabs.indexOf(self.classes), self.shown.has_particles)
        self.fit.setVisible(not self.shown.has_particles)
        self.pause.setVisible(not self.shown.is_archive)
        self.table.draw(self.shown)
        self.select(labels.index(self._selected_label) if self._selected_label in labels else None)
        self._show_ticked()

    def _select_strongest(self) -> None:
        stored = self.shown.model.get("fit_component_ion")
        rates = self.shown.row["ion_rate"]
        if stored is not None and stored.max() >= 0:
            self.select(int(stored[stored >= 0][0]))
        elif np.isfinite(rates).any():
            self.select(int(np.nanargmax(rates)))

    def _show_status(self) -> None:
        self._status_at = time.monotonic()
        status = self.scene.status
        unanswered = self._status_at - self._answered_at
        silence = ""
        stale = ""
        if self._client is not None and (unanswered > _SILENT_DAEMON_SECONDS or not status):
            advice = self._client.problem or "Check that the daemon is running."
            silence = f"No answer from {self._client.endpoint} for {duration(unanswered)}. {advice}"
            stale = f"No connection: {duration(unanswered + status['silence'])} old" if status else ""
        elif status.get("is_outdated") and self.shown.rows:
            stale = f"No data for {duration(status['silence'])}"
        self.strip.show_scene(self.scene, unanswered, silence)
        self.veil.setText(stale)
        self.veil.setVisible(bool(stale))
        self.veil.setGeometry(self._body.geometry())
        self.pause.setText("Paused" if self.pause.isChecked() else "Pause")
        sheet = _PAUSED_STYLE if self.pause.isChecked() else ""
        if sheet != self.pause.styleSheet():
            self.pause.setStyleSheet(sheet)

    def redraw(self) -> None:
        """A panel that is hidden waits until it is shown."""
        for panel in self.panels.values():
            if panel in self._outdated and panel.isVisible() and self.shown.about:
                self._outdated.discard(panel)
                panel.draw(self.shown)

    def closeEvent(self, event: QCloseEvent) -> None:
        self.timer.stop()
        self._memory.save({"species": self.species.chosen, "ticked": self.table.ticked})
        if self._client is not None:
            self._client.close()
