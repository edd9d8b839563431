"""A panel's numbers, or the ion list, as CSV."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tofstream.monitor.panels.panel import Table
from tofstream.reports.spreadsheet import as_text
from tofstream.sinks.feed.wire import Tree

_LIST_COLUMNS = ("ion", "mz", "name")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return as_text(value)
    return f"{value:.8g}" if math.isfinite(value) else ""


def write_csv(path: Path, table: Table) -> None:
    # Excel needs the mark to read anything but ASCII.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, table))
        columns = [np.asarray(column).tolist() for column in table.values()]
        for row in zip(*columns, strict=True):
            writer.writerow(map(_cell, row))


def write_ion_list(path: Path, about: Tree, guest_mz: Sequence[float]) -> None:
    """The station's ions, and then the guests. Raises FileExistsError rather than replace a file that holds more."""
    if path.is_file():
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if file.readline(200).strip() not in ("", ",".join(_LIST_COLUMNS)):
                raise FileExistsError(path)
    ions = [*about["ions"], *(f"unknown {mz:.4f}" for mz in guest_mz)]
    mz = [*about["ion_mz"], *guest_mz]
    names = [*about["ion_names"], *[""] * len(guest_mz)]
    write_csv(path, dict(zip(_LIST_COLUMNS, (ions, mz, names), strict=True)))
