"""`calibrate ie`, `air`, `size` and `gas`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tofstream.analysis.vocabulary.errors import UserError

from .common import Config, console, create_file, exit_with, time_option

if TYPE_CHECKING:
    from matplotlib.figure import Figure

calibrate = typer.Typer(
    no_args_is_help=True, help="The operator's calibrations: ie, air and size for aerosol, gas for PTR."
)
Plot = Annotated[Path, typer.Option(help="The figure to write: .png, .svg or .pdf.")]


def _report(text: str, figure: "Figure", plot: Path) -> None:
    kind = plot.suffix.lower().removeprefix(".")
    if kind not in ("png", "svg", "pdf"):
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
    from tofstream.reports.calibration.efficiency import calibrate_ie
    from tofstream.reports.calibration.steps import station_for
    from tofstream.sinks.archive.reader import Archive

    archive = Archive(directory)
    text, figure = calibrate_ie(archive, cpc, station_for(config, archive))
    _report(text, figure, plot)
    exit_with(archive.problems)


@calibrate.command()
def air(
    directory: Annotated[Path, typer.Argument(help="The archive that holds the filtered period.", show_default=False)],
    start: Annotated[str, typer.Option(help="Its start, such as '2026-03-14 09:30', in UTC.", show_default=False)],
    end: Annotated[str, typer.Option(help="Its end.", show_default=False)],
    config: Config = None,
    plot: Plot = Path("air-calibration.png"),
) -> None:
    """The ratios of an AMS's air ions, from a period with a particle filter on the inlet."""
    from tofstream.reports.calibration.air import calibrate_air
    from tofstream.reports.calibration.steps import station_for
    from tofstream.sinks.archive.reader import Archive

    start_time = time_option("--start", start)
    end_time = time_option("--end", end)
    archive = Archive(directory)
    text, figure = calibrate_air(archive, start_time, end_time, station_for(config, archive))
    _report(text, figure, plot)
    exit_with(archive.problems)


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
    from tofstream.reports.calibration.size import calibrate_size
    from tofstream.reports.calibration.steps import station_for
    from tofstream.sinks.archive.reader import Archive

    source = Archive(archive) if archive else None
    text, figure = calibrate_size(table, source, station_for(config, source))
    _report(text, figure, plot)
    exit_with(source.problems if source else [])


@calibrate.command()
def gas(
    directory: Annotated[Path, typer.Argument(help="The archive that holds the calibration.", show_default=False)],
    standard: Annotated[
        Path, typer.Option(help="A table: ion and ppb of the bottle; start, end and dilution of each step.")
    ],
    config: Config = None,
    plot: Plot = Path("gas-calibration.png"),
) -> None:
    """A PTR-MS's sensitivities and transmission curve, from a gas standard at several dilutions."""
    from tofstream.reports.calibration.gas import calibrate_gas
    from tofstream.sinks.archive.reader import Archive
    from tofstream.station.station import load_station

    archive = Archive(directory)
    text, figure = calibrate_gas(archive, standard, load_station(config) if config else None)
    _report(text, figure, plot)
    exit_with(archive.problems)
