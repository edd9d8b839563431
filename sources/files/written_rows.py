"""Which rows of a vendor's file are spectra, where an aborted run or a faulty clock has left times out."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .hdf5_file import DAMAGE

ReadRow = Callable[[int], Any]


def _holds_signal(read: ReadRow, row: int) -> bool:
    """An unwritten row reads as zero or NaN. A damaged one was written."""
    try:
        return bool(np.nan_to_num(read(row)).any())
    except DAMAGE:
        return True


def rows_up_to_last_signal(count: int, read: ReadRow) -> NDArray[np.int64]:
    """For a file whose times do not tell. There is at least one."""
    while count > 1 and not _holds_signal(read, count - 1):
        count -= 1
    return np.arange(count)


def notes_on_unstamped(stamped: NDArray[np.int64], count: int, read: ReadRow) -> list[str]:
    """Words for the rows without a time, unless they are just the unwritten end of a run. `stamped` is in order."""
    stop = int(stamped[-1]) + 1
    lost = stop - stamped.size
    while stop < count and _holds_signal(read, stop):
        stop += 1
        lost += 1
    return [f"{lost} of its spectra have no time, and are left out"] if lost else []


def note_on_rebuilt(step_seconds: float) -> str:
    return f"its times are missing or do not advance, so they are rebuilt {step_seconds:g} s apart, with no pauses"
