"""`monitor`."""

import os
import re
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.defaults import MONITOR_ENDPOINT

from .common import console

_SCREEN_VARIABLES = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")


def require_window(needs_screen: bool) -> None:
    if not (find_spec("pyqtgraph") and find_spec("PySide6")):
        raise UserError('the window needs the monitor extra; in a clone of tofstream, run: pip install ".[monitor]"')
    # Without a screen, Qt would abort.
    if sys.platform == "linux" and not any(os.environ.get(name) for name in _SCREEN_VARIABLES):
        if needs_screen:
            raise UserError("there is no screen; open the window on another machine, or use `monitor --screenshot`")
        os.environ["QT_QPA_PLATFORM"] = "offscreen"


def _pixels(size: str | None) -> tuple[int, int] | None:
    if not size:
        return None
    match = re.fullmatch(r"([0-9]{3,4})[xX]([0-9]{3,4})", size)
    if not match:
        raise UserError(f"--size is {size!r}; write one such as 1920x1080")
    return int(match[1]), int(match[2])


def monitor(
    source: Annotated[str, typer.Argument(help="A daemon's monitor.listen, or an archive folder.")] = MONITOR_ENDPOINT,
    screenshot: Annotated[Path | None, typer.Option(help="Wait for data, save the window as PNG, and exit.")] = None,
    timeout: Annotated[float, typer.Option(min=0, help="The longest wait for a screenshot, in seconds.")] = 120.0,
    size: Annotated[str | None, typer.Option(help="Such as 1920x1080.")] = None,
    dark: Annotated[bool | None, typer.Option("--dark/--light", help="The theme.", show_default=False)] = None,
    tab: Annotated[str | None, typer.Option(help="overview, calibration, sizes, classes or logbook.")] = None,
    ion: Annotated[str | None, typer.Option(help="Show this ion's fit.")] = None,
    server_key: Annotated[Path | None, typer.Option(help="For CURVE: the daemon's .key file.")] = None,
    secret_key: Annotated[Path | None, typer.Option(help="For CURVE: our own .key_secret file.")] = None,
) -> None:
    """Open the operator's window on a daemon or an archive."""
    require_window(needs_screen=screenshot is None)
    pixels = _pixels(size)
    if screenshot is not None and screenshot.suffix.lower() != ".png":
        raise UserError(f"{screenshot}: a screenshot is a PNG file; end its name in .png")
    try:
        from tofstream.monitor.app import View, save_screenshot, show
    except ImportError as error:
        raise UserError(f"Qt cannot be loaded ({error}); docs/window.md lists the system's packages it needs") from None
    from tofstream.monitor.client import FeedClient
    from tofstream.sinks.feed.history import read_archive
    from tofstream.sources.stream.curve import ClientKeys

    keys = ClientKeys.read(server_key, secret_key)
    if re.fullmatch(r"[\w.-]+:[0-9]+", source):
        source = f"tcp://{source}"
    secure = keys.secure if keys else None
    opened = FeedClient(source, secure) if "://" in source else read_archive(Path(source))
    view = View(pixels, dark, tab, ion)
    if screenshot is None:
        show(opened, view)
    else:
        save_screenshot(opened, view, screenshot, timeout)
        console.print(f"Wrote {screenshot}")
