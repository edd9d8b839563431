"""`discover`: the peaks of recorded files, file by file."""

from collections.abc import Sequence
from functools import partial

from rich.console import Console

from tofstream.analysis.discovery.unified_list import PeakList
from tofstream.analysis.method.method import Method
from tofstream.analysis.peak_lists import peak_lists
from tofstream.sources.files.recordings import Recording, read_all
from tofstream.station.warm_up import warm_up


def find_peaks(
    recordings: Sequence[Recording], method: Method, problems: list[str], console: Console
) -> list[PeakList]:
    """One list for each sum of spectra. A file that gives none is added to `problems`."""
    warm_up()
    lists = []
    for recording in recordings:
        notes: list[str] = []
        found = list(peak_lists(method, partial(read_all, [recording], problems), notes))
        for note in notes:
            console.print(f"Note: {recording.path}: {note}")
        if found:
            console.print(f"{recording.path}: {max(len(one.findings.compounds) for one in found)} peaks")
        else:
            problems.append(f"{recording.path}: no calibration, or too few ions; check the profile and the calibrants")
        lists += found
    return lists
