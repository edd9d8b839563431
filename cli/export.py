"""`export` and `report`."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tofstream.analysis.vocabulary.errors import UserError

from .common import Config, console, create_text_file, errors, exit_with, time_option

if TYPE_CHECKING:
    from tofstream.reports.delivery.csv_rows import Content
    from tofstream.reports.delivery.selection import Selection
    from tofstream.station.station import Station

_Directory = Annotated[Path, typer.Argument(help="An archive folder or file.", show_default=False)]
_Start = Annotated[str | None, typer.Option(help="The first time, such as '2026-03-14 09:30', in UTC.")]
_End = Annotated[str | None, typer.Option(help="Rows start before this time.")]
_Category = Annotated[str | None, typer.Option(help="Only the rows of this category.")]


def export(
    directory: _Directory,
    csv: Annotated[Path | None, typer.Option(help="Write this CSV file.")] = None,
    ebas: Annotated[Path | None, typer.Option(help="Write an EBAS file for each year into this folder.")] = None,
    level: Annotated[int | None, typer.Option(min=0, max=2, help="For EBAS: 0, 1, or 2 for hourly means.")] = None,
    icartt: Annotated[Path | None, typer.Option(help="Write the species to this ICARTT file.")] = None,
    itx: Annotated[Path | None, typer.Option(help="Write the organic matrix to this Igor text file.")] = None,
    config: Config = None,
    start: _Start = None,
    end: _End = None,
    category: _Category = None,
    average: Annotated[float | None, typer.Option(min=0.001, max=1e9, help="Average over this many seconds.")] = None,
    ions: Annotated[bool, typer.Option("--ions", help="Ion rates instead of species.")] = False,
    ppb: Annotated[bool, typer.Option("--ppb", help="A PTR-MS's ppb for each spectrum.")] = False,
    pmf: Annotated[bool, typer.Option("--pmf", help="The organic spectra and their errors.")] = False,
    sizes: Annotated[bool, typer.Option("--sizes", help="The size distributions.")] = False,
    guests: Annotated[bool, typer.Option("--guests", help="The fitted peaks that the list lacks.")] = False,
    decimal_comma: Annotated[bool, typer.Option("--decimal-comma", help="Decimal commas and semicolons.")] = False,
) -> None:
    """Write an archive's series as CSV, EBAS NASA-Ames, ICARTT or Igor text."""
    options: dict[Content, bool] = {"ions": ions, "ppb": ppb, "organic_spectrum": pmf, "size_distribution": sizes}
    chosen = [content for content, is_given in options.items() if is_given]
    if sum(target is not None for target in (csv, ebas, icartt, itx)) != 1:
        raise UserError("give one of --csv, --ebas, --icartt and --itx")
    if csv is None and (chosen or guests or decimal_comma):
        raise UserError("--ions, --ppb, --pmf, --sizes, --guests and --decimal-comma are for --csv; leave them out")
    if len(chosen) > 1 or (chosen and guests):
        raise UserError("give only one of --ions, --ppb, --pmf, --sizes and --guests")
    if guests and average is not None:
        raise UserError("guests come and go, so they are not averaged; leave out --average")
    if ppb and average is not None:
        raise UserError("--ppb gives single spectra; for means, leave it out, and the intervals are averaged")
    if ebas is None and level is not None:
        raise UserError("--level is for --ebas; leave it out")
    if ebas is not None and (level is None or config is None):
        raise UserError("--ebas needs --level 0, 1 or 2, and --config with the station's [ebas]")
    if ebas is not None and average is not None:
        raise UserError("--level sets the resolution of EBAS files; leave out --average")

    problems: list[str] = []
    selection, station = _select(directory, config, start, end, category, problems)
    if csv is not None:
        _write_csv(selection, csv, None if guests else next(iter(chosen), "species"), average, decimal_comma)
    else:
        # A file that leaves the station must not rest on a logbook that was read in part.
        exit_with(problems)
    if ebas is not None and station is not None and level is not None:
        _write_ebas(selection, ebas, station, level, problems)
    if icartt is not None:
        _write_icartt(selection, icartt, station, average)
    if itx is not None:
        _write_igor(selection, itx, average)
    exit_with([*problems, *selection.archive.problems])


def report(
    directory: _Directory,
    config: Config = None,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    start: _Start = None,
    end: _End = None,
    category: _Category = None,
    compare: Annotated[Path | None, typer.Option(help="A table of another instrument's total mass.")] = None,
    compare_column: Annotated[str | None, typer.Option(help="The heading of that mass, if there are several.")] = None,
) -> None:
    """Make one HTML page on a month or a year, to read before submitting it."""
    from tofstream.reports.delivery.comparison import read_reference
    from tofstream.reports.delivery.review import read_review
    from tofstream.reports.delivery.review_page import review_page

    if compare_column is not None and compare is None:
        raise UserError("--compare-column is for --compare; give the table too")
    if compare is not None and compare.resolve() == out.resolve():
        raise UserError(f"{out}: this would overwrite the table of --compare; choose another name")
    reference = None if compare is None else read_reference(compare, compare_column)
    problems: list[str] = []
    selection, _ = _select(directory, config, start, end, category, problems)
    review = read_review(selection, reference, problems)
    page = review_page(review, [*problems, *selection.archive.problems])
    with create_text_file(out) as file:
        file.write(page)
    if review.comparison:
        console.print(review.comparison.summary)
    console.print(f"Wrote {out}")
    exit_with([*problems, *selection.archive.problems])


def _select(
    directory: Path, config: Path | None, start: str | None, end: str | None, category: str | None, problems: list[str]
) -> "tuple[Selection, Station | None]":
    """Every format and the report read the archive through this."""
    from tofstream.reports.delivery.selection import Selection, read_logbooks
    from tofstream.sinks.archive.reader import Archive

    station = None
    applied: Sequence[str] = ()
    if config is None:
        archive = Archive(directory)
    else:
        # These bring the whole analysis, which is slow to load.
        from tofstream.sinks.archive.recalibrated import RecalibratedArchive
        from tofstream.station.station import load_station

        station = load_station(config)
        archive = RecalibratedArchive(directory, station.method)
        given, stored = station.settings.instrument.profile, archive.settings()["instrument"]["profile"]
        if given != stored:
            raise UserError(f"{config}: its profile is {given}, but the archive's is {stored}; name its station file")
        applied = archive.calibration.applied()
        for note in archive.notes:
            errors.print(f"Note: {note}")
    start_time = -math.inf if start is None else time_option("--start", start)
    end_time = math.inf if end is None else time_option("--end", end)
    notes = read_logbooks(archive, end_time, problems)
    return Selection(archive, start_time, end_time, notes, applied, category), station


def _write_csv(
    selection: "Selection", path: Path, content: "Content | None", average_seconds: float | None, decimal_comma: bool
) -> None:
    """Without a content, the guests."""
    from tofstream.reports.delivery.csv_file import Export, GuestExport

    table = GuestExport(selection) if content is None else Export(selection, content, average_seconds)
    words = selection.archive.doubling(selection.start, selection.end)
    if words:
        errors.print(f"Note: {words}; the rows of both are written")
    # Excel needs the mark to read anything but ASCII.
    with create_text_file(path, "utf-8-sig" if table.needs_unicode_mark else "utf-8") as file:
        rows = table.write(file, decimal_comma)
    console.print(f"Wrote {rows} rows to {path}")


def _write_ebas(selection: "Selection", folder: Path, station: "Station", level: int, problems: list[str]) -> None:
    from tofstream.reports.delivery.ebas import ebas_files

    for year in ebas_files(selection, station, level, time.time(), problems):
        with create_text_file(folder / year.name) as file:
            rows = year.write(file)
        console.print(f"Wrote {rows} rows to {folder / year.name}")


def _write_icartt(selection: "Selection", path: Path, station: "Station | None", average_seconds: float | None) -> None:
    from tofstream.reports.delivery.ebas_metadata import Metadata, station_metadata
    from tofstream.reports.delivery.icartt import IcarttFile

    metadata = station_metadata(station) if station else Metadata()
    table = IcarttFile(selection, metadata, path.name, average_seconds, time.time())
    with create_text_file(path) as file:
        rows = table.write(file)
    console.print(f"Wrote {rows} rows to {path}")


def _write_igor(selection: "Selection", path: Path, average_seconds: float | None) -> None:
    from tofstream.reports.delivery.igor import IgorFile

    matrix = IgorFile(selection, average_seconds)
    with create_text_file(path) as file:
        rows = matrix.write(file)
    console.print(f"Wrote {rows} rows to {path}")
