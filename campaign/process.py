"""The analysis of one part of a campaign, into a folder of its own. This is what a worker runs."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from tofstream.analysis.analyser import Analyser, make_analyser
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import (
    Floats,
    IntervalResult,
    Layout,
    ModelReport,
    Result,
    Spectrum,
    SpectrumResult,
)
from tofstream.sources.files.recordings import open_recording, sound_spectra
from tofstream.station.station import Station
from tofstream.station.warm_up import warm_up_for

from .coverage import Coverage, mark_coverage, uncovered
from .parts import Part
from .summary import Summary

# A write has a fixed cost, as great as that of hundreds of small rows.
_MOST_RESULTS_IN_A_WRITE = 1024
_FEWEST_RESULTS_IN_A_WRITE = 256
_RATES_IN_A_WRITE = 500_000
_SPECTRA_IN_A_STEP = 100  # of the progress bar


@dataclass(frozen=True)
class Job:
    station: Station
    as_live: bool
    method: str  # its digest
    scratch: Path


def _rows_to_read(middles: Floats, start: float, end: float) -> list[int]:
    """Those from `start` to `end`, and the first one after."""
    within = np.flatnonzero((middles >= start) & (middles < end))
    after = np.flatnonzero(middles >= end)[:1]
    return list(np.union1d(within, after).tolist())


def _read(part: Part, start: float, errors: list[str], coverage: Coverage) -> Iterator[tuple[Spectrum, bool]]:
    """From `start` to the first spectrum after the part, each with whether it is this part's to write."""
    low, high = part.span
    for recording in part.recordings:
        covered = part.covered[recording.digest]
        damage: dict[int, str] = {}
        try:
            with open_recording(recording.path, recording.reading) as file:
                middles = file.middle_times
                is_own = (middles >= low) & (middles < high)
                for first, stop in covered:
                    is_own &= (middles < first) | (middles >= stop)
                for row, spectrum in sound_spectra(file, _rows_to_read(middles, start, high), damage):
                    yield spectrum, bool(is_own[row])
        except UserError as error:
            errors.append(str(error))
            continue
        lost = [row for row in damage if is_own[row]]
        if lost:
            errors.append(damage[lost[0]] + (f", as are {len(lost) - 1} more" if len(lost) > 1 else ""))
        holes = [(float(middles[row]), math.nextafter(middles[row], math.inf)) for row in lost]
        # The file may grow, or be copied again.
        end = min(high, math.nextafter(middles.max(), math.inf))
        coverage[recording.digest] = uncovered((low, end), holes + covered)


def _own_results(
    analysis: Analyser, spectra: Iterable[tuple[Spectrum, bool]], advance: Callable[[float], None]
) -> Iterator[Result]:
    """An interval that began with rows of an earlier run replaces the part that was written then."""
    # Of the open interval.
    has_own_rows = False
    has_other_rows = False

    def sift(results: list[Result], is_own: bool) -> Iterator[Result]:
        nonlocal has_own_rows, has_other_rows
        for result in results:
            if isinstance(result, SpectrumResult):
                if is_own:
                    has_own_rows = True
                    yield result
                else:
                    has_other_rows = True
            elif isinstance(result, IntervalResult):
                if has_own_rows:
                    yield replace(result, replaces_part=has_other_rows)
                has_own_rows = False
                has_other_rows = False
            elif is_own or isinstance(result, ModelReport):
                yield result

    untold = 0
    for spectrum, is_own in spectra:
        yield from sift(analysis.analyse(spectrum), is_own)
        untold += is_own
        if untold == _SPECTRA_IN_A_STEP:
            advance(untold)
            untold = 0
    advance(untold)
    yield from sift(analysis.finish(), has_own_rows)


def _results_in_a_write(layout: Layout) -> int:
    """Fewer of a long list, for the memory's sake."""
    rows = _RATES_IN_A_WRITE // (len(layout.ions) + layout.unit_masses)
    return min(max(rows, _FEWEST_RESULTS_IN_A_WRITE), _MOST_RESULTS_IN_A_WRITE)


def process_part(job: Job, part: Part, advance: Callable[[float], None] = lambda spectra: None) -> Summary:
    """Each attempt has a new folder, so one that is cut off or repeated does no harm."""
    warm_up_for(job.station.method)
    if not job.scratch.is_dir():
        raise UserError(f"{job.scratch.parent}: a worker cannot see it; put the files on a disk that all share")
    summary = Summary()
    coverage = Coverage()
    folder = Path(tempfile.mkdtemp(dir=job.scratch))
    folder.chmod(job.scratch.stat().st_mode)
    analysis = make_analyser(job.station.method)
    start = part.span[0] - part.lead_in_seconds
    writer = replace(job.station, archive_directory=folder).archive_writer(analysis.layout)
    if not job.as_live:
        analysis.preview(spectrum for spectrum, _ in _read(part, start, [], {}))
    results = _own_results(analysis, _read(part, start, summary.errors, coverage), advance)
    try:
        while batch := list(islice(results, _results_in_a_write(analysis.layout))):
            summary.count(batch)
            writer.write(batch)
    finally:
        writer.close()
    summary.written = sorted(folder.glob("*.h5"))
    mark_coverage(summary.written, job.method, coverage)
    return summary
