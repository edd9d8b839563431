"""`calibrate ie`: from a particle counter's steps to the ionisation efficiency."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tofstream.analysis.species.aerosol.air import with_station_air
from tofstream.analysis.species.aerosol.calibration.efficiency import (
    EFFECTIVE_DENSITY,
    Step,
    calibrate_efficiency,
    doubly_charged_diameter_nm,
)
from tofstream.analysis.species.aerosol.corrections import air_is_chopped
from tofstream.analysis.species.aerosol.routes import Routes
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats, State
from tofstream.analysis.vocabulary.settings import NITRATE_MOLECULES_PER_PICOGRAM
from tofstream.sinks.archive.reader import Archive
from tofstream.sources.tables.row import Row
from tofstream.sources.tables.table import read_table
from tofstream.station.station import Station

from .figures import efficiency_figure
from .steps import BACKGROUND_REACH_SECONDS, UNUSABLE, number_within, period_of, trace_during_steps

_NITRATE = 1  # among the species of a size distribution
# Places in a unit-mass spectrum, which starts at m/z 1.
_MZ_28 = 27
_MZ_30 = 29
_MZ_46 = 45
_NEEDED_MZ = (14, 15, 16, 17, 28, 30, 46)  # ammonium, nitrate and the air beam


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


def _nitrate_sum(archive: Archive, name: str, start: float, end: float) -> Floats | None:
    """A PToF result of nitrate, summed over the intervals that lie within a step."""
    rows = archive.rows("species/", [name], start, end)
    if not rows or not np.isfinite(rows[name][:, _NITRATE]).any():
        return None
    return np.asarray(np.nansum(rows[name][:, _NITRATE], axis=0))


def _doubly_charged_share(archive: Archive, row: Row, diameter_nm: float, notes: list[str]) -> float:
    """Of the signal: as the table gives it, or else from the size distribution."""
    if row["doubly_charged"]:
        return number_within(row, "doubly_charged", 0, 0.9, "")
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
    diameter_nm = number_within(row, "diameter", 50, 1000, "nm")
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
    concentration = number_within(row, "concentration", 0, 1e6, "particles per cm3")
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
    flow = trace_during_steps(archive, rows, aerosol.flow_trace, aerosol.flow)
    pressure = trace_during_steps(archive, rows, aerosol.pressure_trace, aerosol.reference_pressure)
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
