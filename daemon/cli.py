"""The `tofstream` command. Each command imports what it needs, so that `--help` is quick."""

import io
import logging
import math
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import count, islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console

from .. import __version__
from ..analysis.errors import UserError
from ..analysis.profiles import PROFILES

if TYPE_CHECKING:
    import asyncio

    from ..analysis.records import Spectrum
    from .process import Summary
    from .station import Station

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
# Users' labels may hold brackets, which are no markup.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
errors = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)

_PROFILE_HELP = f"One of {', '.join(PROFILES)}."
Profile = Annotated[str, typer.Option(help=_PROFILE_HELP)]
OptionalProfile = Annotated[str | None, typer.Option("--profile", help=_PROFILE_HELP)]
Config = Annotated[Path | None, typer.Option(help="A station file.")]
Files = Annotated[list[Path], typer.Argument(help="Tofwerk HDF5 files.", show_default=False)]
Bind = Annotated[str, typer.Option(help="The ZeroMQ endpoint to publish on.")]
Speed = Annotated[float, typer.Option(min=0, help="Times faster than real time; 0 for as fast as possible.")]
Duration = Annotated[float | None, typer.Option(min=0, max=1e12, help="Stop after this many simulated seconds.")]
Wait = Annotated[bool, typer.Option(help="Wait for a subscriber before the first spectrum.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        console.print(f"tofstream {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Live mass calibration and peak fitting for time-of-flight mass spectrometers."""


def _log_to_terminal() -> None:
    logging.Formatter.converter = time.gmtime
    logging.basicConfig(
        level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%SZ"
    )
    logging.getLogger("tofstream").setLevel(logging.INFO)


@app.command()
def demo(
    profile: Profile = "acsm",
    duration: Duration = None,
    out: Annotated[Path | None, typer.Option(help="Keep the archive in this folder.")] = None,
    speed: Speed = 1.0,
) -> None:
    """Run a simulated instrument, the daemon and a broker together."""
    from .demo import run_demo
    from .service import run_until_signal
    from .station import check_profile

    _log_to_terminal()
    profile = check_profile(profile)
    with tempfile.TemporaryDirectory(prefix="tofstream-demo-") as scratch:
        run_until_signal(lambda stop: run_demo(profile, duration, speed, out or Path(scratch), console, stop))


@app.command()
def init(profile: Profile) -> None:
    """Print a commented station file."""
    from .station import check_profile
    from .template import station_template

    sys.stdout.write(station_template(check_profile(profile)))


@app.command()
def run(station_file: Annotated[Path, typer.Argument(help="The station file.", show_default=False)]) -> None:
    """Run the daemon until Ctrl-C or SIGTERM."""
    from .service import Service, run_until_signal
    from .station import load_station

    _log_to_terminal()
    station = load_station(station_file)
    for key in station.keys_without_effect:
        logging.getLogger(__name__).warning("%s: %s has no effect in this version", station_file, key)

    async def serve(stop: "asyncio.Event") -> None:
        await Service(station).run(stop)

    run_until_signal(serve)


def _process_files(files: Sequence[Path], station: "Station", as_live: bool) -> "Summary":
    from rich.progress import MofNCompleteColumn, Progress

    from .process import Summary, process, survey
    from .warm_up import warm_up

    summary = Summary()
    if not (recordings := survey(files, summary)):
        return summary
    total, done = sum(recording.spectra for recording in recordings), count(1)
    next_report = math.inf
    with Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=errors, disable=not errors.is_terminal
    ) as bar:
        task = bar.add_task("Compiling and learning", total=total)

        def advance() -> None:
            nonlocal next_report
            bar.update(task, completed=(completed := next(done)), description="Fitting")
            if not errors.is_terminal and (time.monotonic() >= next_report or completed == total):
                errors.print(f"{completed}/{total} spectra")
                next_report = time.monotonic() + 10

        warm_up()
        next_report = time.monotonic() + 10
        process(recordings, station, as_live, summary, advance)
    return summary


def _exit_with(problems: Sequence[str]) -> None:
    for problem in problems:
        errors.print(f"tofstream: {problem}")
    if problems:
        raise typer.Exit(2)


@app.command()
def process(
    files: Files,
    out: Annotated[Path, typer.Option(help="The archive folder.", show_default=False)],
    profile: OptionalProfile = None,
    config: Config = None,
    as_live: Annotated[
        bool, typer.Option("--as-live", help="Do not learn from the files first, as the daemon cannot.")
    ] = False,
) -> None:
    """Analyse recorded files into an archive."""
    from .station import load_station

    station = replace(load_station(config, profile), archive_directory=out)
    summary = _process_files(files, station, as_live)
    if summary.spectra:
        console.print("\n".join(summary.lines(station.method)))
    _exit_with(summary.errors)


@app.command()
def inspect(
    path: Annotated[Path, typer.Argument(help="A raw file, an archive file or an archive folder.", show_default=False)],
    out: Annotated[Path, typer.Option("--out", "--html", "-o", help="The page to write.")] = Path("inspection.html"),
    profile: OptionalProfile = None,
    config: Config = None,
    save_shape: Annotated[
        Path | None, typer.Option(help="Write the peak shape as CSV, and print how to pin it.")
    ] = None,
) -> None:
    """Write one HTML page that shows how well the calibration and the fits work."""
    from ..sinks.archive_reader import is_archive_file
    from ..sinks.inspection import read_inspection
    from ..sinks.inspection_page import render_page
    from .station import load_station

    problems: list[str] = []
    if path.is_dir() or is_archive_file(path) or not path.exists():
        inspection, notes = read_inspection(path), []
    else:
        with tempfile.TemporaryDirectory(prefix="tofstream-") as scratch:
            station = replace(load_station(config, profile), archive_directory=Path(scratch))
            summary = _process_files([path], station, as_live=False)
            notes, problems = summary.notes + summary.errors, summary.errors
            _exit_with([] if summary.spectra else problems)
            inspection = read_inspection(Path(scratch))
    with create_text_file(out) as page:
        page.write(render_page(inspection, path.resolve().name, notes))
    console.print(f"Wrote {out}")
    if save_shape is not None:
        table, lines = inspection.pin(save_shape.name)
        with create_text_file(save_shape) as file:
            file.write(table)
        console.print(f"Wrote {save_shape}. To pin this model, put it beside the station file and add:\n\n{lines}")
    _exit_with(problems)


def create_text_file(path: Path, encoding: str = "utf-8") -> io.TextIOWrapper:
    if path.suffix.lower() in (".h5", ".hdf5", ".toml"):
        raise UserError(f"{path}: this would overwrite data or settings; choose another name")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("w", encoding=encoding, newline="")
    except OSError as error:
        raise UserError(f"{path}: cannot be written ({error.strerror}); close it, or choose another place") from None


def _publish(bind: str, wait: bool, speed: float, spectra: "Iterator[Spectrum]") -> None:
    from ..sources.publisher import Publisher
    from .service import on_stop_signal

    stop = threading.Event()
    with on_stop_signal(stop.set), Publisher(bind, stop) as publisher:
        console.print(f"Publishing on {publisher.endpoint}" + (", once someone subscribes" if wait else ""))
        if wait:
            publisher.wait_for_subscriber()
        console.print(f"Published {publisher.publish(spectra, speed)} spectra")


@app.command()
def simulate(
    profile: Profile,
    bind: Bind = "tcp://127.0.0.1:5555",
    speed: Speed = 1.0,
    duration: Duration = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same spectra.")] = 0,
    start: Annotated[
        float | None, typer.Option(min=0, max=7e9, help="Unix time of the first spectrum; now if not given.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="Write the true values of each spectrum to this CSV file.")] = None,
    wait: Wait = True,
) -> None:
    """Publish the spectra of a simulated instrument."""
    from ..simulator.catalogue import INSTRUMENTS, recording_truth
    from .station import check_profile

    instrument = INSTRUMENTS[check_profile(profile)]()
    limit = None if duration is None else math.ceil(duration / instrument.duration)
    with ExitStack() as stack:
        truth_file = stack.enter_context(create_text_file(truth)) if truth else None

        def spectra() -> "Iterator[Spectrum]":
            first_time = float(int(time.time())) if start is None else start
            made = islice(instrument.run(seed, first_time, f"simulation-{uuid.uuid4().hex[:8]}"), limit)
            yield from (
                recording_truth(made, instrument.ions, truth_file) if truth_file else (spectrum for spectrum, _ in made)
            )

        _publish(bind, wait, speed, spectra())


@app.command()
def replay(files: Files, bind: Bind = "tcp://127.0.0.1:5555", speed: Speed = 1.0, wait: Wait = True) -> None:
    """Publish recorded spectra, with their recorded times."""
    from .process import Summary, read_all, survey

    summary = Summary()
    recordings = survey(files, summary)
    _exit_with(summary.errors)
    for note in summary.notes:
        errors.print(f"Note: {note}")
    # Each replay is a run of its own, or a daemon that saw the last one would take it for repeats.
    suffix = uuid.uuid4().hex[:8]
    _publish(
        bind, wait, speed, (replace(one, run=f"{one.run}-{suffix}") for one in read_all(recordings, summary.errors))
    )
    _exit_with(summary.errors)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # an old Windows console has no ± or ³
    try:
        app(prog_name="tofstream")
    except UserError as error:
        errors.print(f"tofstream: {' '.join(str(error).splitlines())}")
        sys.exit(2)
