"""The peaks that `discover` has found, as a table."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from tofstream.analysis.discovery.unified_list import UnifiedPeak

from .spreadsheet import as_text

_COLUMNS = ("ion", "mz", "precision_ppm", "rate", "detections", "candidates")


def is_as_discovered(path: Path) -> bool:
    """False for a file to which someone has added columns, or that was never ours."""
    try:
        with path.open("rb") as file:
            return file.readline(200).strip() in (b"", ",".join(_COLUMNS).encode())
    except OSError:
        return False


def write_ion_list(peaks: Iterable[UnifiedPeak], file: TextIO) -> None:
    """In the form that `ions.file` takes. A formula is fitted at its exact m/z, whatever the column says."""
    writer = csv.writer(file, lineterminator="\r\n")
    writer.writerow(_COLUMNS)
    for peak in peaks:
        measured = (f"{peak.precision_ppm:.1f}", f"{peak.rate:.4g}") if peak.detections else ("", "")
        writer.writerow([as_text(peak.label), f"{peak.mz:.5f}", *measured, peak.detections, " ".join(peak.formulas)])
