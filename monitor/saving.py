"""A panel's numbers as CSV."""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np

from tofstream.monitor.panels.panel import Table
from tofstream.reports.spreadsheet import as_text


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
