"""`process`, `inspect`, `discover` and `export`."""

import math
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from tofstream.analysis.vocabulary.errors import UserError

from .common import Config, Files, OptionalProfile, console, create_text_file, errors, exit_with


def process(
    files: Files,
    out: Annotated[Path, typer.Option(help="The archive folder.", show_default=False)],
    profile: OptionalProfile = None,
    config: Config = None,
    as_live: Annotated[
        bool, typer.Option("--as-live", help="Do not learn from the files first, as the daemon cannot.")
    ] = False,
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes to use; one for each core if not given.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="Run on this Dask scheduler, such as tcp://127.0.0.1:8786.")
    ] = None,
    part: Annotated[
        float | None, typer.Option(min=1, help="Seconds of spectra in each part; chosen if not given.")
    ] = None,
) -> None:
    """Analyse recorded files into an archive. What it holds already is left out, so an interrupted run goes on."""
    from tofstream.campaign.batch import Options, process_files
    from tofstream.station.station import load_station

    station = replace(load_station(config, profile), archive_directory=out)
    summary = process_files(files, station, Options(as_live, jobs, scheduler, part), errors)
    if summary.spectra:
        console.print("\n".join(summary.lines(station.method)))
    elif not summary.errors:
        console.print(f"{out} holds all of these spectra already, with these settings")
    exit_with(summary.errors)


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
    from tofstream.campaign.batch import Options, process_files
    from tofstream.reports.inspection import read_inspection
    from tofstream.reports.inspection_page import render_page
    from tofstream.sinks.archive.reader import is_archive_file
    from tofstream.station.station import load_station

    problems: list[str] = []
    if path.is_dir() or is_archive_file(path) or not path.exists():
        inspection, notes = read_inspection(path), []
    else:
        with tempfile.TemporaryDirectory(prefix="tofstream-") as scratch:
            station = replace(load_station(config, profile), archive_directory=Path(scratch))
            summary = process_files([path], station, Options(), errors)
            notes, problems = summary.notes + summary.errors, summary.errors
            exit_with([] if summary.spectra else problems)
            inspection = read_inspection(Path(scratch))
    with create_text_file(out) as page:
        page.write(render_page(inspection, path.resolve().name, notes))
    console.print(f"Wrote {out}")
    if save_shape is not None:
        table, lines = inspection.pin(save_shape.name)
        with create_text_file(save_shape) as file:
            file.write(table)
        console.print(f"Wrote {save_shape}. To pin this model, put it beside the station file and add:\n\n{lines}")
    exit_with(problems)


def discover(
    files: Files,
    out: Annotated[Path, typer.Option(help="The ion list to write.")] = Path("discovered-ions.csv"),
    profile: OptionalProfile = None,
    config: Config = None,
) -> None:
    """Find every peak of a campaign, and write them as an ion list. Without a profile or a station file: ptr."""
    from tofstream.analysis.discovery.unified_list import unify
    from tofstream.analysis.peak_lists import peak_lists
    from tofstream.reports.ion_list import is_as_discovered, write_ion_list
    from tofstream.sources.files.recordings import read_all, survey
    from tofstream.station.station import load_station
    from tofstream.station.warm_up import warm_up

    station = load_station(config, profile or (None if config else "ptr"))
    method, own_list = station.method, station.path(station.settings.ions.file)
    if out.is_file() and ((own_list and out.samefile(own_list)) or not is_as_discovered(out)):
        raise UserError(f"{out}: this would overwrite an ion list of your own; choose another --out")
    if method.settings.species.quantifier == "particles":
        raise UserError("discover needs summed spectra; for particles, see species/average_spectrum in the archive")
    notes: list[str] = []
    problems: list[str] = []
    recordings, lists = survey(files, notes, problems), []
    for note in notes:
        errors.print(f"Note: {note}")
    exit_with([] if recordings else problems)
    warm_up()
    for recording in recordings:
        lists += (found := list(peak_lists(method, partial(read_all, [recording], problems))))
        if found:
            errors.print(f"{recording.path}: {max(len(one.findings.compounds) for one in found)} peaks")
        else:
            problems.append(f"{recording.path}: no calibration, or too few ions; check the profile and the calibrants")
    if lists:
        peaks = unify(lists, method)
        with create_text_file(out) as file:
            write_ion_list(peaks, file)
        console.print(
            f"Wrote {len(peaks)} ions to {out}, from {len(lists)} sum(s). Name it as ions.file in the station file."
        )
    exit_with(problems)


def _moment(option: str, text: str | None, otherwise: float) -> float:
    from tofstream.sources.times import parse_time

    try:
        return otherwise if text is None else parse_time(text)
    except ValueError as error:
        raise UserError(f"{option} is {text!r}; {error}") from None


def export(
    directory: Annotated[Path, typer.Argument(help="An archive folder or file.", show_default=False)],
    csv: Annotated[Path, typer.Option(help="The file to write.", show_default=False)],
    start: Annotated[str | None, typer.Option(help="The first time, such as '2026-03-14 09:30', in UTC.")] = None,
    end: Annotated[str | None, typer.Option(help="Rows start before this time.")] = None,
    average: Annotated[float | None, typer.Option(min=0.001, max=1e9, help="Average over this many seconds.")] = None,
    ions: Annotated[bool, typer.Option("--ions", help="Ion rates instead of species.")] = False,
    pmf: Annotated[bool, typer.Option("--pmf", help="The organic spectra and their errors.")] = False,
    sizes: Annotated[bool, typer.Option("--sizes", help="The size distributions.")] = False,
    decimal_comma: Annotated[bool, typer.Option("--decimal-comma", help="Decimal commas and semicolons.")] = False,
) -> None:
    """Write an archive's series as CSV."""
    from tofstream.reports.export import Content, Export
    from tofstream.sinks.archive.reader import Archive

    if ions + pmf + sizes > 1:
        raise UserError("give only one of --ions, --pmf and --sizes")
    content: Content = "ions" if ions else "organic_spectrum" if pmf else "size_distribution" if sizes else "species"
    archive, period = Archive(directory), (_moment("--start", start, -math.inf), _moment("--end", end, math.inf))
    table = Export(archive, content, *period, average)
    if words := archive.doubling(*period):
        errors.print(f"Note: {words}; the rows of both are written")
    # Excel needs the mark to read anything but ASCII.
    with create_text_file(csv, "utf-8-sig" if table.needs_unicode_mark else "utf-8") as file:
        rows = table.write(file, decimal_comma)
    console.print(f"Wrote {rows} rows to {csv}")
