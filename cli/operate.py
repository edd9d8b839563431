"""`note` and `reload`."""

import math
import time
from typing import Annotated

import typer

from tofstream.analysis.vocabulary.errors import UserError

from .common import StationFile, console, errors, time_option

_MOST_LETTERS = 4000
_YEAR_2200 = 7_258_118_400


def _moment(option: str, text: str, now: float) -> float:
    seconds = now if text.strip().lower() == "now" else time_option(option, text)
    if not 0 <= seconds < _YEAR_2200:
        raise UserError(f"{option} is {text!r}; give a time between 1970 and 2200")
    return seconds


def _in_words(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(seconds))


def note(
    station_file: StationFile,
    text: Annotated[str, typer.Argument(help="What happened.", show_default=False)],
    start: Annotated[str | None, typer.Option(help="Such as '2026-03-14 09:30', in UTC; now if not given.")] = None,
    end: Annotated[str | None, typer.Option(help="A time, or 'now'. Without --start it ends the open periods.")] = None,
    invalid: Annotated[
        bool, typer.Option("--invalid", help="The data are not valid. Without --end this opens a period.")
    ] = False,
) -> None:
    """Write a remark or a maintenance period into the station's logbook. No daemon need be running."""
    from tofstream.sinks.archive.logbook import Note, add_note, read_notes
    from tofstream.station.station import load_station

    if not text.strip() or len(text) > _MOST_LETTERS:
        raise UserError(f"the note has {len(text.strip())} letters; write between 1 and {_MOST_LETTERS}")
    text = text.encode(errors="replace").decode()  # a terminal in another encoding leaves what no reader takes
    archive = load_station(station_file).archive_directory
    now = time.time()
    start_time = now if start is None else _moment("--start", start, now)
    end_time = None if end is None else _moment("--end", end, now)
    problems: list[str] = []
    open_starts = [one.start for one in read_notes(archive, problems) if one.end is None]
    for problem in problems:
        errors.print(f"tofstream: warning: {problem}")
    if end_time is not None and start is None:
        ended = [one for one in open_starts if one <= end_time]
        if not ended:
            raise UserError(f"no period is open at {_in_words(end_time)}; give --start too")
        new = Note(text, end_time, end_time, written=now, ends_open_periods=True)
        words = f"Ended the period from {_in_words(min(ended))} at {_in_words(end_time)}"
    elif end_time is not None:
        if end_time <= start_time:
            raise UserError(f"--end is {_in_words(end_time)}, which is not after --start; check both")
        new = Note(text, start_time, end_time, invalid, now)
        words = f"Noted {'invalid data ' * invalid}from {_in_words(start_time)} to {_in_words(end_time)}"
    elif invalid:
        new = Note(text, start_time, None, invalid, now)
        words = f"Data are invalid from {_in_words(start_time)}, until a note with --end"
    else:
        new = Note(text, start_time, start_time, written=now)
        words = f"Noted at {_in_words(start_time)}"
    add_note(archive, new)
    console.print(words)
    left_open = [one for one in open_starts if not new.ends_open_periods or one > (new.end or -math.inf)]
    if left_open:
        console.print(f"The period from {_in_words(min(left_open))} is still open; end it with --end alone")


def reload(
    station_file: StationFile,
    timeout: Annotated[float, typer.Option(min=0, max=3600, help="Seconds to wait for the daemon.")] = 15.0,
) -> None:
    """Have the running daemon take up changed alert limits, and name the changes that need a restart."""
    from tofstream.daemon.reload import request_reload
    from tofstream.station.station import load_station

    console.print(request_reload(load_station(station_file).archive_directory, timeout))
