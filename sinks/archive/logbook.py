"""The station's logbook: remarks, and periods whose data are not valid. It lies beside the archive, and only grows."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats

LOGBOOK_NAME = "logbook.jsonl"
_LOCK_SECONDS = 10


@dataclass(frozen=True)
class Note:
    """Times are Unix seconds. A remark about one moment ends where it starts."""

    text: str
    start: float
    end: float | None  # None while a period is open
    invalid: bool = False
    written: float = 0.0
    ends_open_periods: bool = False  # those written before it, at its own `end`


_NOTE = TypeAdapter(Note)


def logbook_path(archive: Path) -> Path:
    """For an archive's folder, or one of its files."""
    return (archive.parent if archive.is_file() else archive) / LOGBOOK_NAME


def add_note(archive: Path, note: Note) -> None:
    """It is on disk when this returns. Raises UserError."""
    path = logbook_path(archive)
    line = json.dumps(asdict(note), allow_nan=False).encode() + b"\n"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_name(".logbook.lock"), _LOCK_SECONDS), path.open("a+b") as file:
            # An editor or a crash may have left the last line without its end.
            file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
            file.write(line if file.read(1) in (b"", b"\n") else b"\n" + line)
            file.flush()
            os.fsync(file.fileno())
    except (OSError, Timeout) as error:
        raise UserError(f"{path}: cannot be written ({error}); run this as the daemon's user") from None


def read_notes(archive: Path, problems: list[str]) -> list[Note]:
    """In order of their start, with the periods closed that a later note ends. A bad line is named in `problems`."""
    path = logbook_path(archive)
    try:
        lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines()
    except FileNotFoundError:
        return []
    except OSError as error:
        problems.append(f"{path}: cannot be read ({error.strerror}), so its invalid periods are not known")
        return []
    notes: list[Note] = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            note = _NOTE.validate_json(line)
        except ValidationError:
            problems.append(f"{path}, line {number}: this is no note, and is left out; mend or remove it")
            continue
        if note.ends_open_periods and note.end is not None:
            notes = [replace(one, end=note.end) if one.end is None and one.start <= note.end else one for one in notes]
        notes.append(note)
    return sorted(notes, key=lambda note: note.start)


def is_invalid(notes: Sequence[Note], start: Floats, duration: Floats) -> NDArray[np.bool_]:
    """For each row of a table: whether any of its time lies in an invalid period."""
    touched = np.zeros(start.shape, bool)
    for note in notes:
        if note.invalid:
            touched |= (start + duration > note.start) & (start < (math.inf if note.end is None else note.end))
    return touched
