"""`calibrate size`: from particles of known diameter to their velocity against size."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tofstream.analysis.species.aerosol.calibration.efficiency import SALT_DENSITY, SALT_SHAPE_FACTOR
from tofstream.analysis.species.aerosol.calibration.size import fit_size_curve, peak_flight_seconds
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sinks.archive.reader import Archive
from tofstream.sources.tables.row import Row
from tofstream.sources.tables.table import read_table
from tofstream.station.station import Station

from .figures import size_figure
from .steps import number_within, period_of, trace_during_steps


def _flight_seconds(archive: Archive | None, row: Row) -> float:
    if row["flight_time"]:
        return 1e-3 * number_within(row, "flight_time", 0.2, 50, "ms")
    if archive is None:
        raise UserError(f"{row.place}: flight_time is missing; give it in ms, or give start, end and --archive")
    rows = archive.rows("species/", ["flight_time_signal"], *period_of(row))
    signal = np.nansum(rows["flight_time_signal"], axis=0) if rows else np.zeros((1, 1))
    # Whichever species the particles are made of.
    strongest = signal[signal.max(axis=1).argmax()]
    if not strongest.max() > 5 * -strongest.min() or not strongest.any():
        raise UserError(f"{row.place}: no whole interval with a PToF peak lies in this step; are its times in UTC?")
    return peak_flight_seconds(archive.fixed("species/flight_time"), strongest)


def calibrate_size(table: Path, archive: Archive | None, station: Station) -> tuple[str, Figure]:
    """Velocity in m/s against diameter in nm, one curve for each pressure: the text to print, and the fits."""
    optional = ["flight_time", "start", "end", "density", "shape_factor", "pressure"]
    rows = read_table(table, ["diameter"], optional)
    length = station.settings.size.flight_length
    aerosol = station.settings.aerosol
    usual_pressure = aerosol.reference_pressure
    timed = [row for row in rows if row["start"] and not row["pressure"]]
    if archive is not None and timed:
        usual_pressure = trace_during_steps(archive, timed, aerosol.pressure_trace, usual_pressure)
    points = defaultdict(list)
    for row in rows:
        density = number_within(row, "density", 0.3, 20, "g/cm3", SALT_DENSITY)
        shape_factor = number_within(row, "shape_factor", 0.1, 2, "", 1.0 if row["density"] else SALT_SHAPE_FACTOR)
        pressure = number_within(row, "pressure", 100, 1100, "hPa", usual_pressure)
        aerodynamic_nm = number_within(row, "diameter", 10, 5000, "nm") * density * shape_factor
        metres_per_second = length / _flight_seconds(archive, row)
        points[pressure].append((aerodynamic_nm, metres_per_second))
    try:
        fits = [
            fit_size_curve(np.array(pairs)[:, 0], np.array(pairs)[:, 1], pressure)
            for pressure, pairs in sorted(points.items())
        ]
    except UserError as error:
        raise UserError(f"{table}: {error}") from None
    lines = []
    curves = []
    for fit in fits:
        values = ", ".join(f"{name} {getattr(fit.curve, name):.4g} ± {sigma:.2g}" for name, sigma in fit.sigma.items())
        if "b" not in fit.sigma:
            values += ", b held at 0.5"
        lines.append(f"At {fit.curve.pressure:g} hPa: {values}")
        lines.append(
            f"  good to {fit.diameter_error:.1%} in diameter, from {fit.diameter_nm.min():.0f} nm "
            f"to {fit.diameter_nm.max():.0f} nm"
        )
        curve = ", ".join(f"{name} = {value:.6g}" for name, value in fit.curve.model_dump().items())
        curves.append(f"    {{ {curve} }},")
    lines += ["\nFor the station file:\n\n[size]", f"flight_length = {length:g}", "curves = [", *curves, "]"]
    return "\n".join(lines), size_figure(fits)
