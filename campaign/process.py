"""The analysis of one part of a campaign, into a folder of its own. This is what a worker runs."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tofstream.analysis.analyser import Analyser, make_analyser
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats, IntervalResult, ModelReport, Result, Spectrum, SpectrumResult
from tofstream.sources.files.recordings import open_recording
from tofstream.station.station import Station
from tofstream.station.warm_up import warm_up

from .coverage import Coverage, Span, mark_coverage, uncovered
from .parts import Part
from .summary import Summary

_BATCH_RESULTS = 256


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
    return [int(row) for row in np.union1d(within, after)]


def _read(part: Part, start: float, errors: list[str], coverage: Coverage) -> Iterator[tuple[Spectrum, bool]]:
    """From `start` to the first spectrum after the part, each with whether it is this part's to write."""
    low, high = part.span
    for recording in part.recordings:
        covered = part.covered[recording.digest]
        damage: list[str] = []
        holes: list[Span] = []
        try:
            with open_recording(recording.path, recording.reading) as file:
                middles = file.middle_times
                is_own = (middles >= low) & (middles < high)
                for first, stop in covered:
                    is_own &= (middles < first) | (middles >= stop)
                for row in _rows_to_read(middles, start, high):
                    try:
                        yield next(file.read([row])), bool(is_own[row])
                    except UserError as error:
                        if is_own[row]:
                            damage.append(str(error))
                            holes.append((float(middles[row]), math.nextafter(middles[row], math.inf)))
        except UserError as error:
            errors.append(str(error))
            continue
        if len(damage) == 1:
            errors.append(damage[0])
        elif damage:
            errors.append(f"{damage[0]}, as are {len(damage) - 1} more")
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
            if isinstance(result, IntervalResult):
                if has_own_rows:
                    yield replace(result, replaces_part=has_other_rows)
                has_own_rows = False
                has_other_rows = False
            elif is_own or isinstance(result, ModelReport):
                yield result
            if isinstance(result, SpectrumResult):
                if is_own:
                    has_own_rows = True
                else:
                    has_other_rows = True

    for spectrum, is_own in spectra:
        yield from sift(analysis.analyse(spectrum), is_own)
        if is_own:
            advance(1)
    yield from sift(analysis.finish(), has_own_rows)


def process_part(job: Job, part: Part, advance: Callable[[float], None] = lambda spectra: None) -> Summary:
    """Each attempt has a new folder, so one that is cut off or repeated does no harm."""
    warm_up()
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
    batch: list[Result] = []
    try:
        for result in _own_results(analysis, _read(part, start, summary.errors, coverage), advance):
            summary.count(result)
            batch.append(result)
            if len(batch) == _BATCH_RESULTS:
                writer.write(batch)
                batch = []
        writer.write(batch)
    finally:
        writer.close()
    summary.written = sorted(folder.glob("*.h5"))
    mark_coverage(summary.written, job.method, coverage)
    return summary
