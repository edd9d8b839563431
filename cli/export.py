"""`export`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from tofstream.analysis.vocabulary.errors import UserError

from .common import console, create_text_file, errors, time_option


def export(
    directory: Annotated[Path, typer.Argument(help="An archive folder or file.", show_default=False)],
    csv: Annotated[Path, typer.Option(help="The file to write.", show_default=False)],
    start: Annotated[str | None, typer.Option(help="The first time, such as '2026-03-14 09:30', in UTC.")] = None,
    end: Annotated[str | None, typer.Option(help="Rows start before this time.")] = None,
    average: Annotated[float | None, typer.Option(min=0.001, max=1e9, help="Average over this many seconds.")] = None,
    ions: Annotated[bool, typer.Option("--ions", help="Ion rates instead of species.")] = False,
    ppb: Annotated[bool, typer.Option("--ppb", help="A PTR-MS's ppb for each spectrum.")] = False,
    pmf: Annotated[bool, typer.Option("--pmf", help="The organic spectra and their errors.")] = False,
    sizes: Annotated[bool, typer.Option("--sizes", help="The size distributions.")] = False,
    guests: Annotated[bool, typer.Option("--guests", help="The fitted peaks that the list lacks.")] = False,
    decimal_comma: Annotated[bool, typer.Option("--decimal-comma", help="Decimal commas and semicolons.")] = False,
) -> None:
    """Write an archive's series as CSV."""
    from tofstream.reports.export import Content, Export, GuestExport
    from tofstream.sinks.archive.reader import Archive

    options: dict[Content, bool] = {"ions": ions, "ppb": ppb, "organic_spectrum": pmf, "size_distribution": sizes}
    chosen = [content for content, is_given in options.items() if is_given]
    if len(chosen) > 1 or (chosen and guests):
        raise UserError("give only one of --ions, --ppb, --pmf, --sizes and --guests")
    if guests and average is not None:
        raise UserError("guests come and go, so they are not averaged; leave out --average")
    if ppb and average is not None:
        raise UserError("--ppb gives single spectra; for means, leave it out, and the intervals are averaged")
    archive = Archive(directory)
    start_time = -math.inf if start is None else time_option("--start", start)
    end_time = math.inf if end is None else time_option("--end", end)
    table: Export | GuestExport
    if guests:
        table = GuestExport(archive, start_time, end_time)
    else:
        table = Export(archive, chosen[0] if chosen else "species", start_time, end_time, average)
    words = archive.doubling(start_time, end_time)
    if words:
        errors.print(f"Note: {words}; the rows of both are written")
    # Excel needs the mark to read anything but ASCII.
    with create_text_file(csv, "utf-8-sig" if table.needs_unicode_mark else "utf-8") as file:
        rows = table.write(file, decimal_comma)
    console.print(f"Wrote {rows} rows to {csv}")
