"""Runs the window, for an operator or for a screenshot."""

import gc
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from PySide6.QtCore import QSettings, QTimer
from PySide6.QtWidgets import QApplication

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sinks.feed.wire import Tree

from .client import FeedClient
from .window import Window

_SETTLE_SECONDS = 1.0


@dataclass(frozen=True)
class View:
    """How the window opens; `size` is in pixels. What is None stays as it is remembered."""

    size: tuple[int, int] | None = None
    dark: bool | None = None
    tab: str | None = None
    ion: str | None = None


def open_window(source: FeedClient | Tree, view: View, settings: QSettings | None) -> Window:
    window = Window(source, settings)
    if view.size is not None:
        window.resize(*view.size)
    if view.dark is not None:
        window.dark.setChecked(view.dark)
    window.show()
    gc.freeze()  # or a full collection holds up a redraw while it goes through the libraries' objects
    return window


def _run_until(
    app: QApplication, window: Window, seconds: float, is_done: Callable[[], object] = lambda: False
) -> bool:
    deadline = time.monotonic() + seconds
    while not is_done() and time.monotonic() < deadline and window.isVisible():
        app.processEvents()
        time.sleep(0.01)
    return bool(is_done())


def _point_at(window: Window, view: View) -> None:
    tabs = window.tabs
    if view.tab is not None:
        names = {tabs.tabText(k).lower(): k for k in range(tabs.count()) if tabs.isTabVisible(k)}
        if view.tab.lower() not in names:
            raise UserError(f"--tab is {view.tab!r}; choose one of {', '.join(names)}")
        tabs.setCurrentIndex(names[view.tab.lower()])
    if view.ion is not None:
        found = window.table.matches(view.ion)
        if not found:
            raise UserError(f"--ion is {view.ion!r}; name one that is on the list")
        window.select(found[0])


def show(source: FeedClient | Tree, view: View) -> None:
    """Runs the window on a daemon, or on what an archive holds, until it is closed."""
    app = QApplication(["tofstream"])
    settings = QSettings(QSettings.Format.IniFormat, QSettings.Scope.UserScope, "tofstream", "monitor")
    window = open_window(source, view, settings)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: QTimer.singleShot(0, window.close))
    if (view.tab or view.ion) and _run_until(app, window, float("inf"), lambda: window.shown.about):
        _point_at(window, view)
    if window.isVisible():
        app.exec()


def save_screenshot(source: FeedClient | Tree, view: View, path: Path, wait_seconds: float) -> None:
    """Writes a PNG of the default layout, once there is a spectrum."""
    app = QApplication(["tofstream"])
    window = open_window(source, view, None)
    try:
        if not _run_until(app, window, wait_seconds, lambda: window.shown.rows or window.shown.is_archive):
            problem = "has had no spectrum" if window.scene.status else "does not answer"
            raise UserError(f"the daemon {problem} within {wait_seconds:g} s; check that it runs, or raise --timeout")
        _point_at(window, view)
        _run_until(app, window, _SETTLE_SECONDS)
        path.parent.mkdir(parents=True, exist_ok=True)
        window.save_png(path)
    except OSError as error:
        raise UserError(f"{path}: cannot be written ({error.strerror}); choose another place") from None
    finally:
        window.close()
