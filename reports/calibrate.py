"""The operator's calibrations: from a table of steps and an archive to lines for the station file."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tofstream.analysis.species.aerosol.air import with_station_air
from tofstream.analysis.species.aerosol.calibration.efficiency import (
    EFFECTIVE_DENSITY,
    SALT_DENSITY,
    SALT_SHAPE_FACTOR,
    Step,
    calibrate_efficiency,
    doubly_charged_diameter_nm,
)
from tofstream.analysis.species.aerosol.calibration.size import fit_size_curve, peak_flight_seconds
from tofstream.analysis.species.aerosol.corrections import air_is_chopped
from tofstream.analysis.species.aerosol.routes import Routes
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag, Floats, State
from tofstream.analysis.vocabulary.settings import NITRATE_MOLECULES_PER_PICOGRAM
from tofstream.sinks.archive.reader import Archive
from tofstream.sources.tables.row import Row
from tofstream.sources.tables.table import read_table
from tofstream.station.station import Station, load_station, make_station

from .calibration_figures import efficiency_figure, size_figure

UNUSABLE = Flag.NO_CALIBRATION | Flag.BAD_SAMPLES | Flag.SATURATED | Flag.UNITS_UNKNOWN | Flag.POLARITY_DOUBTFUL
_NITRATE = 1  # among the species of a size distribution
BACKGROUND_REACH_SECONDS = 1800.0
# Places in a unit-mass spectrum, which starts at m/z 1.
_MZ_28 = 27
_MZ_30 = 29
_MZ_46 = 45
_NEEDED_MZ = (14, 15, 16, 17, 28, 30, 46)  # ammonium, nitrate and the air beam


def station_for(config: Path | None, archive: Archive | None) -> Station:
    """Without a station file, the numbers that the archive was written with serve."""
    if config is not None:
        return load_station(config)
    if archive is None:
        return load_station(None, "ams")
    stored = archive.settings()
    if stored["aerosol"]["fragmentation_table"]:
        raise UserError(f"{archive.path}: written with the station's own fragmentation table; give --config")
    sections = {name: stored[name] for name in ("instrument", "aerosol", "size")}
    return make_station(sections | {"ions": {"unit_masses": stored["ions"]["unit_masses"]}}, origin=str(archive.path))


def _within(row: Row, column: str, lowest: float, highest: float, unit: str, default: float | None = None) -> float:
    value = row.number(column) if row[column] or default is None else default
    if not lowest <= value <= highest:
        raise UserError(f"{row.place}: {column} is {value:g}; give {lowest:g} to {highest:g} {unit}".strip())
    return value


def period_of(row: Row) -> tuple[float, float]:
    start = row.time("start")
    end = row.time("end")
    if not start < end:
        raise UserError(f"{row.place}: the step ends before it starts; give times to the second")
    return start, end


def _mean_spectrum(archive: Archive, start: float, end: float, states: tuple[State, ...]) -> Floats | None:
    rows = archive.rows("", ["state", "flags", "unit_mass_rate"], start, end)
    if not rows:
        return None
    usable = np.isin(rows["state"], states) & ((rows["flags"] & int(UNUSABLE)) == 0)
    if not usable.any():
        return None
    rates = np.ma.masked_invalid(rows["unit_mass_rate"][usable])
    mean = np.asarray(np.ma.filled(np.ma.average(rates, axis=0, weights=rows["duration"][usable]), np.nan), np.float64)
    measured = np.flatnonzero(np.isfinite(mean))
    for mz in _NEEDED_MZ:
        if measured.size and measured[0] < mz - 1 < measured[-1] and np.isnan(mean[mz - 1]):
            raise UserError(f"{archive.path}: m/z {mz} lies on a dead bin, and the calibration needs it")
    return mean


def _during_steps(archive: Archive, rows: Sequence[Row], trace: str | None, otherwise: float) -> float:
    """The mean of a trace that the station names. Its results are later corrected against this very reading."""
    if not trace:
        return otherwise
    means = [archive.trace_mean(trace, *period_of(row)) for row in rows]
    for row, mean in zip(rows, means, strict=True):
        if not mean > 0:
            raise UserError(
                f"{row.place}: the archive has no reading of {trace!r} in this step; check the trace's name"
            )
    return float(np.mean(means))


def _nitrate_sum(archive: Archive, name: str, start: float, end: float) -> Floats | None:
    """A PToF result of nitrate, summed over the intervals that lie within a step."""
    rows = archive.rows("species/", [name], start, end)
    if not rows or not np.isfinite(rows[name][:, _NITRATE]).any():
        return None
    return np.asarray(np.nansum(rows[name][:, _NITRATE], axis=0))


def _doubly_charged_share(archive: Archive, row: Row, diameter_nm: float, notes: list[str]) -> float:
    """Of the signal: as the table gives it, or else from the size distribution."""
    if row["doubly_charged"]:
        return _within(row, "doubly_charged", 0, 0.9, "")
    masses = _nitrate_sum(archive, "size_distribution", *period_of(row))
    if masses is None:
        notes.append(
            "Some steps have no PToF data and no doubly_charged value, and are not corrected for double charges."
        )
        return 0.0
    border_nm = EFFECTIVE_DENSITY * np.sqrt(diameter_nm * doubly_charged_diameter_nm(diameter_nm))
    is_larger = archive.fixed("species/diameter") > border_nm
    return float(np.clip(masses[is_larger].sum() / masses.sum(), 0.0, 0.9))


def _efficiency_step(archive: Archive, row: Row, notes: list[str]) -> Step:
    start, end = period_of(row)
    diameter_nm = _within(row, "diameter", 50, 1000, "nm")
    sample = _mean_spectrum(archive, start, end, (State.SAMPLE, State.CALIBRATION))
    background = _mean_spectrum(archive, start, end, (State.BACKGROUND,))
    if background is None:
        background = _mean_spectrum(
            archive, start - BACKGROUND_REACH_SECONDS, end + BACKGROUND_REACH_SECONDS, (State.BACKGROUND,)
        )
    if sample is None or background is None:
        lacking = "sample" if sample is None else "background"
        raise UserError(
            f"{row.place}: the archive has no usable {lacking} spectra for this step; are its times in UTC?"
        )
    difference = sample - background
    if not np.isfinite(difference[[_MZ_28, _MZ_30, _MZ_46]]).all() or not sample[_MZ_28] > 0:
        raise UserError(f"{row.place}: the spectra lack m/z 28, 30 or 46; record the whole mass range")

    share = _doubly_charged_share(archive, row, diameter_nm, notes)
    airbeam = difference[_MZ_28] if air_is_chopped(sample, difference) else sample[_MZ_28]
    concentration = _within(row, "concentration", 0, 1e6, "particles per cm3")
    return Step(concentration, diameter_nm, share, difference, float(airbeam))


def calibrate_ie(archive: Archive, table: Path, station: Station) -> tuple[str, Figure]:
    """The ionisation efficiency in ions/pg, from a particle counter's steps: the text to print, and the fit."""
    if station.method.fragmentation is None:
        raise UserError(
            f"the {station.settings.instrument.profile} profile has no ionisation efficiency; use acsm or ams"
        )
    notes: list[str] = []
    rows = read_table(table, ["start", "end", "concentration", "diameter"], ["doubly_charged"])
    steps = [_efficiency_step(archive, row, notes) for row in rows]
    if steps[0].difference.size != station.settings.ions.unit_masses:
        raise UserError("ions.unit_masses differs from the archive's; give the station file that wrote it, or none")
    aerosol = station.settings.aerosol
    flow = _during_steps(archive, rows, aerosol.flow_trace, aerosol.flow)
    pressure = _during_steps(archive, rows, aerosol.pressure_trace, aerosol.reference_pressure)
    result = calibrate_efficiency(steps, Routes(with_station_air(station.method)).weights(frozenset()), flow)
    efficiency = result.ions_per_picogram
    per_molecule = efficiency / NITRATE_MOLECULES_PER_PICOGRAM
    rie = aerosol.rie | {"NO3": result.nitrate_rie, "NH4": result.ammonium_rie}
    lines = [
        f"Ionisation efficiency: {efficiency:.5g} ± {efficiency * result.total_error:.2g} ions/pg",
        f"  which is {per_molecule:.4g} ions per molecule",
        f"  uncertain by {result.total_error:.0%}, of which {result.statistical_error:.2%} is the steps' scatter",
        f"Ammonium RIE: {result.ammonium_rie:.2f} ± {result.ammonium_rie_sigma:.2f}",
        f"NO2+ over NO+: {result.nitrate_ratio:.4g} ± {result.nitrate_ratio_sigma:.2g}",
        f"Doubly charged share of the signal: {', '.join(f'{step.doubly_charged_share:.2f}' for step in steps)}",
        *dict.fromkeys(notes),
        "\nFor the station file:\n\n[aerosol]",
        f"ionisation_efficiency = {efficiency:.5g}\nflow = {flow:.4g}\nairbeam_reference = {result.airbeam:.0f}",
    ]
    if aerosol.pressure_trace:
        lines.append(f"reference_pressure = {pressure:.5g}")
    rie_table = ", ".join(f"{name} = {value:.3f}" for name, value in rie.items())
    lines.append(f"rie = {{ {rie_table} }}")
    ratio_line = f"ammonium_nitrate_ratio = {result.nitrate_ratio:.4g}"
    if aerosol.vaporiser == "capture" and not aerosol.organic_nitrate_ratio:
        ratio_line = f"# {ratio_line}  # to split nitrate, give organic_nitrate_ratio too"
    lines.append(ratio_line)
    return "\n".join(lines), efficiency_figure(result)


def _flight_seconds(archive: Archive | None, row: Row) -> float:
    if row["flight_time"]:
        return 1e-3 * _within(row, "flight_time", 0.2, 50, "ms")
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
        usual_pressure = _during_steps(archive, timed, aerosol.pressure_trace, usual_pressure)
    points = defaultdict(list)
    for row in rows:
        density = _within(row, "density", 0.3, 20, "g/cm3", SALT_DENSITY)
        shape_factor = _within(row, "shape_factor", 0.1, 2, "", 1.0 if row["density"] else SALT_SHAPE_FACTOR)
        pressure = _within(row, "pressure", 100, 1100, "hPa", usual_pressure)
        aerodynamic_nm = _within(row, "diameter", 10, 5000, "nm") * density * shape_factor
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
