"""The part of an archive that is exported, with the logbook that speaks about it."""

import json
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sinks.archive.logbook import LOGBOOK_NAME, Note, is_invalid, logbook_path, read_notes
from tofstream.sinks.archive.reader import Archive, labels

from .text import minute, one_line

log = logging.getLogger(__name__)

Block = dict[str, NDArray[Any]]
Mask = NDArray[np.bool_]  # as in the kernels, whose import would bring numba


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows that start from `start` to before `end`, in Unix seconds."""

    archive: Archive
    start: float = -math.inf
    end: float = math.inf
    notes: Sequence[Note] = ()
    applied: Sequence[str] = ()  # what was done to the archived values; every format records these lines
    category: str | None = None  # None for all

    def blocks(self, table: str, names: Sequence[str], optional: Sequence[str] = ()) -> Iterator[tuple[Any, Block]]:
        """As `Archive.blocks`, with the columns "category" and "invalid", which is the logbook's word."""
        for file, block in self.archive.blocks(table, [*names, "category"], self.start, self.end, optional):
            if self.category is not None:
                wanted = np.array([label.decode() == self.category for label in block["category"]])
                block = {name: column[wanted] for name, column in block.items()}
            if block["time"].size:
                yield file, block | {"invalid": is_invalid(self.notes, block["time"], block["duration"])}

    def species_of(self, file: Any) -> list[tuple[str, str]]:
        """The name and unit of each, as `blocks` gives them."""
        return list(zip(labels(file["species/name"]), self.archive.units(file), strict=True))

    def notes_within(self, start: float, end: float) -> list[Note]:
        """Those about any part of this time."""
        return [
            note
            for note in self.notes
            if note.start < end and (note.end is None or note.end > start or note.start >= start)
        ]

    def nothing_of(self, content: str) -> UserError:
        options = "--start and --end" if self.category is None else "--start, --end and --category"
        return UserError(f"{self.archive.path}: holds no {content.replace('_', ' ')} in this period; check {options}")


def read_logbooks(archive: Archive, end: float, problems: list[str]) -> list[Note]:
    """Of the archive's folder and of those below it that hold its files. Warns of periods that are still open."""
    top = logbook_path(archive.path).parent
    folders = {top, *(top / folder for path in archive.files for folder in path.relative_to(top).parents)}
    notes = [note for folder in sorted(folders) for note in read_notes(folder, problems)]
    above = top.resolve().parent / LOGBOOK_NAME
    if not notes and above.is_file():
        log.warning(f"{above} lies above the archive, and is not used; if it is this instrument's, export its folder")
    for note in notes:
        if note.invalid and note.end is None and note.start < end:
            log.warning(
                f"the logbook's period {one_line(note.text)[:60]!r} is still open, "
                f"so everything from {minute(note.start)} UTC on counts as invalid; end it if the work is done"
            )
    return sorted(notes, key=lambda note: note.start)


def settings_of(file: Any) -> dict[str, Any]:
    """Those with which an archive file was written."""
    return dict(json.loads(file.attrs["settings"]))


def check_average(interval_seconds: float, average_seconds: float) -> None:
    ratio = average_seconds / interval_seconds
    if ratio < 0.999 or abs(ratio - round(ratio)) > 1e-3:
        raise UserError(
            f"--average is {average_seconds:g} s, but the archive's intervals last {interval_seconds:g} s; "
            "give a multiple of that"
        )
