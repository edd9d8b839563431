"""The analysis of one part of a campaign, into a folder of its own. This is what a worker runs."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tofstream.analysis.analyser import Analyser, make_analyser
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import IntervalResult, ModelReport, Result, Spectrum, SpectrumResult
from tofstream.sources.files.recordings import open_recording
from tofstream.station.station import Station
from tofstream.station.warm_up import warm_up

from .coverage import Coverage, mark_coverage, uncovered
from .parts import Part
from .summary import Summary

_BATCH_RESULTS = 256


@dataclass(frozen=True)
class Job:
    station: Station
    as_live: bool
    method: str  # its digest
    scratch: Path


def _read(part: Part, start: float, errors: list[str], coverage: Coverage) -> Iterator[tuple[Spectrum, bool]]:
    """From `start` to the first spectrum after the part, each with whether it is this part's to write."""
    for recording in part.recordings:
        try:
            with open_recording(recording.path) as file:
                middles, (low, high), damaged = file.middle_times, part.span, []
                is_own = (middles >= low) & (middles < high)
                for first, stop in part.covered[recording.digest]:
                    is_own &= (middles < first) | (middles >= stop)
                after = np.flatnonzero(middles >= high)[:1]
                for row in np.union1d(np.flatnonzero((middles >= start) & (middles < high)), after).tolist():
                    try:
                        yield next(file.read([row])), bool(is_own[row])
                    except UserError as error:
                        damaged += [(float(middles[row]), str(error))] * bool(is_own[row])
        except UserError as error:
            errors.append(str(error))
            continue
        errors += [why + f", as are {len(damaged) - 1} more" * (len(damaged) > 1) for _, why in damaged[:1]]
        # The file may grow, or be copied again.
        span = low, min(high, math.nextafter(middles.max(), math.inf))
        holes = [(middle, math.nextafter(middle, math.inf)) for middle, _ in damaged]
        coverage[recording.digest] = uncovered(span, holes + part.covered[recording.digest])


def _own_results(
    analysis: Analyser, spectra: Iterable[tuple[Spectrum, bool]], advance: Callable[[float], None]
) -> Iterator[Result]:
    """An interval that began with rows of an earlier run replaces the part that was written then."""
    in_interval: set[bool] = set()

    def sift(results: list[Result], is_own: bool) -> Iterator[Result]:
        for result in results:
            if isinstance(result, IntervalResult):
                if True in in_interval:
                    yield replace(result, replaces_part=False in in_interval)
                in_interval.clear()
            elif is_own or isinstance(result, ModelReport):
                yield result
            if isinstance(result, SpectrumResult):
                in_interval.add(is_own)

    for spectrum, is_own in spectra:
        yield from sift(analysis.analyse(spectrum), is_own)
        advance(is_own)
    yield from sift(analysis.finish(), True in in_interval)


def process_part(job: Job, part: Part, advance: Callable[[float], None] = lambda spectra: None) -> Summary:
    """Each attempt has a new folder, so one that is cut off or repeated does no harm."""
    warm_up()
    if not job.scratch.is_dir():
        raise UserError(f"{job.scratch.parent}: a worker cannot see it; put the files on a disk that all share")
    folder, summary, coverage = Path(tempfile.mkdtemp(dir=job.scratch)), Summary(), Coverage()
    folder.chmod(job.scratch.stat().st_mode)
    analysis, start = make_analyser(job.station.method), part.span[0] - part.lead_in_seconds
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
