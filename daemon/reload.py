"""Takes up a changed station file. Windows has no SIGHUP, so a request may also come as a file in the state folder."""

import contextlib
import json
import logging
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Layout
from tofstream.sinks.archive.state_folder import replace_file, state_path
from tofstream.station.settings import Settings
from tofstream.station.station import Station, load_station

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1


class ReloadSource(NamedTuple):
    path: Path  # of the station file
    wanted: threading.Event  # set by the signal


def _values(station: Station) -> dict[str, object]:
    """By section and key. A table that a key names is part of its value."""
    settings = station.settings
    values = {f"{name}.{key}": value for name, keys in settings.model_dump().items() for key, value in keys.items()}
    for key in ("ions.file", "peaks.shape", "aerosol.fragmentation_table", "mqtt.password_file"):
        path = station.path(values[key])
        if path is not None and path.is_file():
            values[key] = values[key], hash(path.read_bytes())
    return values


class Reloader:
    """`apply` gets the running settings with the file's `[alerts]`. All else waits for a restart."""

    def __init__(
        self, source: ReloadSource, station: Station, layout: Layout, apply: Callable[[Settings], None]
    ) -> None:
        self._path, self._wanted = source
        self._settings = station.settings
        self._running = _values(station)
        self._folder = state_path(station.archive_directory)
        self._layout = layout
        self._apply = apply

    def serve(self) -> None:
        """Reloads, if a signal or `request_reload` has asked for that."""
        if self._wanted.is_set():
            self._wanted.clear()
            self._reload()
        with contextlib.suppress(OSError):  # whoever asked says that no answer came
            for request in list(self._folder.glob("reload-*.request")):
                request.unlink()
                replace_file(request.with_suffix(".answer"), json.dumps(self._reload()).encode())

    def _reload(self) -> tuple[bool, str]:
        """Whether the file was usable, and what came of it."""
        try:
            station = load_station(self._path)
            station.check_species(self._layout)
            values = _values(station)
        except Exception as error:  # whatever it holds, the daemon must go on
            log.error("not reloaded, and nothing has changed: %s", error)
            return False, f"the daemon has changed nothing: {error}"
        changed = [key for key, value in values.items() if value != self._running[key]]
        taken = [key for key in changed if key.startswith("alerts.")]
        waiting = [key for key in changed if key not in taken]
        self._running |= {key: values[key] for key in taken}
        self._apply(self._settings.model_copy(update={"alerts": station.settings.alerts}))
        words = f"reloaded {self._path}: " + (f"took up {', '.join(taken)}" if taken else "no alert limit has changed")
        if waiting:
            words += f"; a restart is needed for {', '.join(waiting)}"
        log.log(logging.WARNING if waiting else logging.INFO, "%s", words)
        return True, words


def request_reload(archive_directory: Path, wait_seconds: float) -> str:
    """What the daemon of this archive did. Raises UserError if it refused, or did not answer."""
    request = state_path(archive_directory) / f"reload-{uuid.uuid4().hex}.request"
    answer = request.with_suffix(".answer")
    nobody = f"{archive_directory}: no daemon answers for this archive; start it, or restart it if the folder is new"
    try:
        request.touch()
    except FileNotFoundError:
        raise UserError(nobody) from None
    except OSError as error:
        raise UserError(
            f"{request.parent}: cannot be written ({error.strerror}); run this as the daemon's user"
        ) from None
    try:
        deadline = time.monotonic() + wait_seconds
        while not answer.exists():
            if time.monotonic() > deadline:
                raise UserError(nobody)
            time.sleep(_POLL_SECONDS)
        was_usable, words = json.loads(answer.read_bytes())
    finally:
        request.unlink(missing_ok=True)
        answer.unlink(missing_ok=True)
    if not was_usable:
        raise UserError(words)
    return str(words)
