"""The operator's calibrations: from a table of steps and an archive to lines for the station file."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tofstream.analysis.species.aerosol.corrections import NITRATE_MOLECULES_PER_PICOGRAM, air_is_chopped
from tofstream.analysis.species.aerosol.efficiency_calibration import (
    EFFECTIVE_DENSITY,
    SALT_DENSITY,
    SALT_SHAPE_FACTOR,
    Step,
    calibrate_efficiency,
    doubly_charged_diameter_nm,
)
from tofstream.analysis.species.aerosol.routes import Routes
from tofstream.analysis.species.aerosol.size_calibration import fit_size_curve, peak_flight_seconds
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag, Floats, State
from tofstream.sinks.archive.reader import Archive
from tofstream.sources.tables import Row, read_table
from tofstream.station.station import Station

from .calibration_figures import efficiency_figure, size_figure

_UNUSABLE = Flag.NO_CALIBRATION | Flag.BAD_SAMPLES | Flag.SATURATED | Flag.UNITS_UNKNOWN
_NITRATE = 1  # among the species of a size distribution
_BACKGROUND_REACH_SECONDS = 1800.0
_STEP_ALIASES = {"stop": "end", "start time": "start", "end time": "end", "dmob": "diameter", "size": "diameter"}


def _within(row: Row, column: str, lowest: float, highest: float, unit: str, default: float | None = None) -> float:
    value = row.number(column) if row[column] or default is None else default
    if not lowest <= value <= highest:
        raise UserError(f"{row.place}: {column} is {value:g}; give {lowest:g} to {highest:g} {unit}".strip())
    return value


def _period(row: Row) -> tuple[float, float]:
    if not (start := row.time("start")) < (end := row.time("end")):
        raise UserError(f"{row.place}: the step ends before it starts; give times to the second")
    return start, end


def _mean_spectrum(archive: Archive, start: float, end: float, states: tuple[State, ...]) -> Floats | None:
    rows = archive.rows("", ["state", "flags", "unit_mass_rate"], start, end)
    usable = np.isin(rows["state"], states) & (rows["flags"] & int(_UNUSABLE) == 0) if rows else np.zeros(0, bool)
    if not usable.any():
        return None
    return np.asarray(np.average(rows["unit_mass_rate"][usable], axis=0, weights=rows["duration"][usable]), np.float64)


def _during_steps(archive: Archive, rows: Sequence[Row], trace: str | None, otherwise: float) -> float:
    """The mean of a trace that the station names. Its results are later corrected against this very reading."""
    if not trace:
        return otherwise
    means = [archive.trace_mean(trace, *_period(row)) for row in rows]
    for row, mean in zip(rows, means, strict=True):
        if not mean > 0:
            raise UserError(
                f"{row.place}: the archive has no reading of {trace!r} in this step; check the trace's name"
            )
    return float(np.mean(means))


def _nitrate_sum(archive: Archive, name: str, start: float, end: float) -> Floats | None:
    """A PToF result of nitrate, summed over the intervals that lie within a step."""
    rows = archive.rows("species/", [name], start, end)
    return np.nansum(rows[name][:, _NITRATE], axis=0) if rows and np.isfinite(rows[name][:, _NITRATE]).any() else None


def _efficiency_step(archive: Archive, row: Row, notes: list[str]) -> Step:
    start, end = _period(row)
    diameter_nm = _within(row, "diameter", 50, 1000, "nm")
    sample = _mean_spectrum(archive, start, end, (State.SAMPLE, State.CALIBRATION))
    background = _mean_spectrum(archive, start, end, (State.BACKGROUND,))
    if background is None:
        background = _mean_spectrum(
            archive, start - _BACKGROUND_REACH_SECONDS, end + _BACKGROUND_REACH_SECONDS, (State.BACKGROUND,)
        )
    if sample is None or background is None:
        lacking = "sample" if sample is None else "background"
        raise UserError(
            f"{row.place}: the archive has no usable {lacking} spectra for this step; are its times in UTC?"
        )
    difference = sample - background
    if not np.isfinite(difference[[27, 29, 45]]).all() or not sample[27] > 0:
        raise UserError(f"{row.place}: the spectra lack m/z 28, 30 or 46; record the whole mass range")

    share = _within(row, "doubly_charged", 0, 0.9, "", default=0.0)
    if not row["doubly_charged"]:
        if (masses := _nitrate_sum(archive, "size_distribution", start, end)) is None:
            notes.append(
                "Some steps have no PToF data and no doubly_charged value, and are not corrected for double charges."
            )
        else:
            border_nm = EFFECTIVE_DENSITY * np.sqrt(diameter_nm * doubly_charged_diameter_nm(diameter_nm))
            share = float(np.clip(masses[archive.fixed("species/diameter") > border_nm].sum() / masses.sum(), 0.0, 0.9))
    airbeam = difference[27] if air_is_chopped(sample, difference) else sample[27]
    return Step(
        _within(row, "concentration", 0, 1e6, "particles per cm3"), diameter_nm, share, difference, float(airbeam)
    )


def calibrate_ie(archive: Archive, table: Path, station: Station) -> tuple[str, Figure]:
    if station.method.fragmentation is None:
        raise UserError(
            f"the {station.settings.instrument.profile} profile has no ionisation efficiency; use acsm or ams"
        )
    aliases = _STEP_ALIASES | {"cpc": "concentration"}
    notes: list[str] = []
    rows = read_table(table, ["start", "end", "concentration", "diameter"], ["doubly_charged"], aliases)
    steps = [_efficiency_step(archive, row, notes) for row in rows]
    if steps[0].difference.size != station.settings.ions.unit_masses:
        raise UserError("ions.unit_masses differs from the archive's; give the station file that wrote it, or none")
    aerosol = station.settings.aerosol
    flow = _during_steps(archive, rows, aerosol.flow_trace, aerosol.flow)
    pressure = _during_steps(archive, rows, aerosol.pressure_trace, aerosol.reference_pressure)
    result = calibrate_efficiency(steps, Routes(station.method).weights(frozenset()), flow)
    efficiency, per_molecule = result.ions_per_picogram, result.ions_per_picogram / NITRATE_MOLECULES_PER_PICOGRAM
    rie = aerosol.rie | {"NO3": result.nitrate_rie, "NH4": result.ammonium_rie}
    lines = [
        f"Ionisation efficiency: {efficiency:.5g} ± {efficiency * result.total_error:.2g} ions/pg",
        f"  which is {per_molecule:.4g} ions per molecule",
        f"  uncertain by {result.total_error:.0%}, of which {result.statistical_error:.2%} is the steps' scatter",
        f"Ammonium RIE: {result.ammonium_rie:.2f} ± {result.ammonium_rie_sigma:.2f}",
        f"Doubly charged share of the signal: {', '.join(f'{step.doubly_charged_share:.2f}' for step in steps)}",
        *dict.fromkeys(notes),
        "\nFor the station file:\n\n[aerosol]",
        f"ionisation_efficiency = {efficiency:.5g}\nflow = {flow:.4g}\nairbeam_reference = {result.airbeam:.0f}",
        *[f"reference_pressure = {pressure:.5g}"] * bool(aerosol.pressure_trace),
        f"rie = {{ {', '.join(f'{name} = {value:.3f}' for name, value in rie.items())} }}",
    ]
    return "\n".join(lines), efficiency_figure(result)


def _flight_seconds(archive: Archive | None, row: Row) -> float:
    if row["flight_time"] or archive is None:
        if not row["flight_time"]:
            raise UserError(f"{row.place}: flight_time is missing; give it in ms, or give start, end and --archive")
        return 1e-3 * _within(row, "flight_time", 0.2, 50, "ms")
    rows = archive.rows("species/", ["flight_time_signal"], *_period(row))
    signal = np.nansum(rows["flight_time_signal"], axis=0) if rows else np.zeros((1, 1))
    # Whichever species the particles are made of.
    strongest = signal[signal.max(axis=1).argmax()]
    if not strongest.max() > 5 * -strongest.min() or not strongest.any():
        raise UserError(f"{row.place}: no whole interval with a PToF peak lies in this step; are its times in UTC?")
    return peak_flight_seconds(archive.fixed("species/flight_time"), strongest)


def calibrate_size(table: Path, archive: Archive | None, station: Station) -> tuple[str, Figure]:
    optional = ["flight_time", "start", "end", "density", "shape_factor", "pressure"]
    length, points = station.settings.size.flight_length, defaultdict(list)
    rows, aerosol = read_table(table, ["diameter"], optional, _STEP_ALIASES), station.settings.aerosol
    usual_pressure, timed = aerosol.reference_pressure, [row for row in rows if row["start"] and not row["pressure"]]
    if archive is not None and timed:
        usual_pressure = _during_steps(archive, timed, aerosol.pressure_trace, usual_pressure)
    for row in rows:
        density = _within(row, "density", 0.3, 20, "g/cm3", SALT_DENSITY)
        shape_factor = _within(row, "shape_factor", 0.1, 2, "", 1.0 if row["density"] else SALT_SHAPE_FACTOR)
        pressure = _within(row, "pressure", 100, 1100, "hPa", usual_pressure)
        points[pressure].append(
            (_within(row, "diameter", 10, 5000, "nm") * density * shape_factor, length / _flight_seconds(archive, row))
        )
    try:
        fits = [
            fit_size_curve(np.array(pairs)[:, 0], np.array(pairs)[:, 1], pressure)
            for pressure, pairs in sorted(points.items())
        ]
    except UserError as error:
        raise UserError(f"{table}: {error}") from None
    lines, curves = [], []
    for fit in fits:
        values = ", ".join(f"{name} {getattr(fit.curve, name):.4g} ± {sigma:.2g}" for name, sigma in fit.sigma.items())
        lines.append(f"At {fit.curve.pressure:g} hPa: {values}{'' if 'b' in fit.sigma else ', b held at 0.5'}")
        lines.append(
            f"  good to {fit.diameter_error:.1%} in diameter, from {fit.diameter_nm.min():.0f} nm "
            f"to {fit.diameter_nm.max():.0f} nm"
        )
        curves.append(
            f"    {{ {', '.join(f'{name} = {value:.6g}' for name, value in fit.curve.model_dump().items())} }},"
        )
    lines += ["\nFor the station file:\n\n[size]", f"flight_length = {length:g}", "curves = [", *curves, "]"]
    return "\n".join(lines), size_figure(fits)
