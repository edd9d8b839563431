"""`calibrate ie` and `calibrate size`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tofstream.analysis.vocabulary.errors import UserError

from .common import Config, console, create_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tofstream.sinks.archive.reader import Archive
    from tofstream.station.station import Station

calibrate = typer.Typer(no_args_is_help=True, help="The operator's calibrations of an aerosol instrument.")
Plot = Annotated[Path, typer.Option(help="The figure to write: .png, .svg or .pdf.")]


def _station(config: Path | None, archive: "Archive | None") -> "Station":
    """Without a station file, the numbers that the archive was written with serve."""
    from tofstream.station.station import load_station, make_station

    if config is not None or archive is None:
        return load_station(config, None if config else "ams")
    stored = archive.settings()
    if stored["aerosol"]["fragmentation_table"]:
        raise UserError(f"{archive.path}: written with the station's own fragmentation table; give --config")
    sections = {name: stored[name] for name in ("instrument", "aerosol", "size")}
    return make_station(sections | {"ions": {"unit_masses": stored["ions"]["unit_masses"]}}, origin=str(archive.path))


def _report(text: str, figure: "Figure", plot: Path) -> None:
    if (kind := plot.suffix.lower()[1:]) not in ("png", "svg", "pdf"):
        raise UserError(f"{plot}: name a .png, .svg or .pdf file")
    with create_file(plot) as file:
        figure.savefig(file, format=kind, dpi=150)
    console.print(f"Wrote {plot}\n{text}")


@calibrate.command()
def ie(
    directory: Annotated[Path, typer.Argument(help="The archive that holds the calibration.", show_default=False)],
    cpc: Annotated[
        Path, typer.Option(help="A table of steps: start, end, concentration, diameter.", show_default=False)
    ],
    config: Config = None,
    plot: Plot = Path("ie-calibration.png"),
) -> None:
    """Ionisation efficiency and ammonium RIE, from ammonium nitrate and a particle counter."""
    from tofstream.reports.calibrate import calibrate_ie
    from tofstream.sinks.archive.reader import Archive

    archive = Archive(directory)
    _report(*calibrate_ie(archive, cpc, _station(config, archive)), plot)


@calibrate.command()
def size(
    table: Annotated[
        Path, typer.Argument(help="A table: diameter, and flight_time or start and end.", show_default=False)
    ],
    archive: Annotated[Path | None, typer.Option(help="Measure the flight times in this archive.")] = None,
    config: Config = None,
    plot: Plot = Path("size-calibration.png"),
) -> None:
    """Particle velocity against size, from particles of known diameter."""
    from tofstream.reports.calibrate import calibrate_size
    from tofstream.sinks.archive.reader import Archive

    source = Archive(archive) if archive else None
    _report(*calibrate_size(table, source, _station(config, source)), plot)
