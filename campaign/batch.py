"""`process` as a whole: plan the parts, have them analysed, and move each into the archive once it is complete."""

import hashlib
import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sinks.archive.growing_file import unused_path
from tofstream.sinks.archive.staged_file import sync_directory
from tofstream.sinks.archive.state_folder import lock_or_refuse
from tofstream.station.station import Station
from tofstream.station.warm_up import warm_up_for

from .coverage import method_digest, read_coverage
from .failure import explain_failure, holds_results_of
from .inputs import Inputs, inputs_for
from .parts import Part, plan_parts
from .process import Job, process_part
from .summary import Summary
from .workers import connect, on_cluster, on_cores, usable_cores

_REPORT_SECONDS = 10.0
_FEWEST_BINS_FOR_WORKERS = 3e8


@dataclass(frozen=True)
class Options:
    """The options of `process`. None leaves the choice to us."""

    as_live: bool = False
    jobs: int | None = None
    scheduler: str | None = None
    part_seconds: float | None = None


@contextmanager
def _progress(total: int, console: Console) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and otherwise a line now and then."""
    done = 0.0
    next_report = time.monotonic() + _REPORT_SECONDS
    has_bar = console.is_terminal
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=console, disable=not has_bar) as bar:
        task = bar.add_task("Fitting", total=total)

        def advance(spectra: float) -> None:
            nonlocal done, next_report
            done = min(done + spectra, total)
            if has_bar:
                bar.update(task, completed=done)
            elif spectra and (time.monotonic() >= next_report or round(done) == total):
                console.print(f"{done:.0f}/{total} spectra")
                next_report = time.monotonic() + _REPORT_SECONDS

        yield advance


def _move_in(complete: Path, archive: Path) -> list[Path]:
    moved = []
    for path in sorted(complete.glob("*.h5")):
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        moved.append(path.rename(unused_path(archive, path.stem)))
    sync_directory(archive)
    return moved


def process_files(
    files: Sequence[Path], station: Station, options: Options, console: Console, inputs: Inputs | None = None
) -> Summary:
    """Analyses files, or folders of them, into the station's archive.

    A bad file is among the summary's errors, and so is a run in which no spectrum calibrates. `inputs` saves
    looking through the same files again.
    """
    inputs = inputs_for(files, station.settings.reading, inputs)
    summary = Summary(notes=list(inputs.notes), errors=list(inputs.problems))
    out = station.archive_directory.absolute()
    recordings = inputs.recordings
    if not recordings:
        return summary
    station.check_archive_directory()
    method = method_digest(station, options.as_live)
    digest = hashlib.sha256(repr([method, sorted(path.resolve() for path in files)]).encode()).hexdigest()[:16]
    scratch = out / f".unfinished-{digest}"
    lock = lock_or_refuse(scratch / "lock", f"{out}: these files are being processed into it already; wait for that")
    try:
        for complete in scratch.glob("*.complete"):
            _move_in(complete, out)
        coverages = read_coverage(out, recordings, summary.errors)
        covered = coverages.pop(method, {})
        if covered:
            summary.notes.append("what the archive holds already, from these files and settings, was left out")
        if coverages:
            summary.notes.append("the archive holds these files twice, with other settings too; use a new --out")
        if options.scheduler:
            recordings = [replace(one, path=one.path.absolute()) for one in recordings]
        parts = plan_parts(recordings, station, options.as_live, covered, options.part_seconds)
        _run(Job(station, options.as_live, method, scratch), parts, options, console, summary)
        if not summary.calibrated_spectra and (summary.spectra or covered) and not holds_results_of(out, method):
            summary.errors.append(explain_failure(recordings, station, summary))
    except OSError as error:
        raise UserError(
            f"{out}: cannot be written ({error.strerror}); make room, and run this again to go on"
        ) from None
    finally:
        lock.release()
        if not any(scratch.glob("*.complete/*.h5")):
            shutil.rmtree(scratch, ignore_errors=True)
    return summary


def _is_worth_workers(parts: Sequence[Part], cores: int) -> bool:
    """Starting a process takes longer than a small file does."""
    return cores > 1 and len(parts) > 1 and sum(part.work_bins for part in parts) >= _FEWEST_BINS_FOR_WORKERS


def _run(job: Job, parts: Sequence[Part], options: Options, console: Console, summary: Summary) -> None:
    cores = options.jobs or usable_cores()
    finished = []
    with ExitStack() as stack:
        client = stack.enter_context(connect(options.scheduler)) if options.scheduler else None
        if client is None and parts:
            warm_up_for(job.station.method)
        advance = stack.enter_context(_progress(round(sum(part.spectra for part in parts)), console))
        runs_here = client is None and not _is_worth_workers(parts, cores)
        if client is not None:
            results = on_cluster(job, parts, client)
        elif runs_here:
            results = ((part, process_part(job, part, advance)) for part in parts)
        else:
            results = on_cores(job, parts, cores)
        for part, done in stack.enter_context(closing(results)):
            if done.written:
                folder = done.written[0].parent
                complete = folder.rename(folder.with_suffix(".complete"))
                done.written = _move_in(complete, job.station.archive_directory)
            finished.append((part.recordings[0].start_time, part.span, done))
            if not runs_here:
                advance(part.spectra)
    for *_, done in sorted(finished, key=lambda entry: entry[:2]):
        summary.add(done)
