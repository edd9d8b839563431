"""`process`, `inspect` and `discover`."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from tofstream.analysis.vocabulary.errors import UserError

from .common import Config, Files, OptionalProfile, console, create_text_file, errors, exit_with
from .reading import OptionalTof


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
    tof: OptionalTof = None,
) -> None:
    """Analyse recorded files into an archive. What it holds already is left out, so an interrupted run goes on."""
    from tofstream.campaign.batch import Options, process_files
    from tofstream.campaign.recognise import look_at_files

    station, _, inputs = look_at_files(files, config, profile, tof, errors.print)
    station = replace(station, archive_directory=out)
    summary = process_files(files, station, Options(as_live, jobs, scheduler, part), errors, inputs)
    if summary.spectra:
        console.print("\n".join(summary.lines(station.method)))
    elif not summary.errors:
        console.print(f"{out} holds all of these spectra already, with these settings")
    exit_with(summary.errors)


def inspect(
    path: Annotated[Path, typer.Argument(help="A raw file, a folder of particles or an archive.", show_default=False)],
    out: Annotated[Path, typer.Option("--out", "--html", "-o", help="The page to write.")] = Path("inspection.html"),
    profile: OptionalProfile = None,
    config: Config = None,
    save_shape: Annotated[
        Path | None, typer.Option(help="Write the peak shape as CSV, and print how to pin it.")
    ] = None,
    tof: OptionalTof = None,
) -> None:
    """Write one HTML page that shows how well the calibration and the fits work."""
    from tofstream.campaign.batch import Options, process_files
    from tofstream.campaign.recognise import look_at_files
    from tofstream.campaign.sums import sum_of_file
    from tofstream.reports.inspection.findings import Remarks
    from tofstream.reports.inspection.gathering import needs_analysis, read_inspection
    from tofstream.reports.inspection.page import render_page

    remarks = Remarks()
    summed = None
    if not needs_analysis(path):
        inspection = read_inspection(path)
    else:
        with tempfile.TemporaryDirectory(prefix="tofstream-") as scratch:
            station, choice, inputs = look_at_files([path], config, profile, tof, errors.print)
            station = replace(station, archive_directory=Path(scratch))
            summary = process_files([path], station, Options(), errors, inputs)
            for line in [*(f"Note: {note}" for note in summary.notes), *summary.interval_lines()]:
                errors.print(line)
            if not summary.spectra:
                exit_with(summary.errors)
            inspection = read_inspection(Path(scratch))
        remarks = Remarks(summary.errors, summary.notes, choice)
        if inspection.particles is None:
            summed = sum_of_file(path, station.settings, inspection.first_calibrated_time)
    with create_text_file(out) as page:
        page.write(render_page(inspection, path.resolve().name, remarks, summed))
    console.print(f"Wrote {out}")
    if save_shape is not None and (inspection.model or not remarks.problems):
        table, lines = inspection.pin(save_shape.name)
        with create_text_file(save_shape) as file:
            file.write(table)
        console.print(f"Wrote {save_shape}. To pin this model, put it beside the station file and add:\n\n{lines}")
    exit_with(remarks.problems)


def discover(
    files: Files,
    out: Annotated[Path, typer.Option(help="The ion list to write.")] = Path("discovered-ions.csv"),
    profile: OptionalProfile = None,
    config: Config = None,
    tof: OptionalTof = None,
) -> None:
    """Find every peak of a campaign, and write them as an ion list."""
    from tofstream.analysis.discovery.unified_list import unify
    from tofstream.analysis.recognition.choice import NOTHING_FITS
    from tofstream.campaign.discover import find_peaks
    from tofstream.campaign.inputs import inputs_for
    from tofstream.campaign.recognise import look_at_files
    from tofstream.reports.ion_list import is_as_discovered, write_ion_list
    from tofstream.station.station import load_station

    station, choice, inputs = look_at_files(files, config, profile or None, tof, errors.print)
    if choice is NOTHING_FITS and not config:
        errors.print("Trying the profile ptr all the same")
        station = load_station(None, "ptr", tof)
    method = station.method
    own_list = station.path(station.settings.ions.file)
    if out.is_file() and ((own_list and out.samefile(own_list)) or not is_as_discovered(out)):
        raise UserError(f"{out}: this would overwrite an ion list of your own; choose another --out")
    if method.settings.species.quantifier == "particles":
        raise UserError("discover needs summed spectra; for particles, see species/average_spectrum in the archive")
    _, recordings, notes, problems = inputs_for(files, station.settings.reading, inputs)
    for note in notes:
        errors.print(f"Note: {note}")
    if not recordings:
        exit_with(problems)
    lists = find_peaks(recordings, method, problems, errors)
    if lists:
        peaks = unify(lists, method)
        with create_text_file(out) as file:
            write_ion_list(peaks, file)
        console.print(
            f"Wrote {len(peaks)} ions to {out}, from {len(lists)} sum(s). Name it as ions.file in the station file."
        )
        if own_list and not is_as_discovered(own_list):
            errors.print(f"Note: it has no rate constants or sensitivities; copy over any that {own_list} has")
    exit_with(problems)
