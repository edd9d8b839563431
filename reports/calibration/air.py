"""`calibrate air`: from a filtered period of an archive to the station's air ratios."""

import numpy as np
from matplotlib.figure import Figure

from tofstream.analysis.species.aerosol.air import (
    AIR_ROWS,
    CALIBRATED_ERRORS,
    PLAUSIBLE_CO2_PPM,
    table_ratios,
)
from tofstream.analysis.species.aerosol.calibration.air import (
    ISOTOPES,
    PARENTS,
    AirCalibration,
    calibrate_air_ratios,
)
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import State
from tofstream.sinks.archive.reader import Archive
from tofstream.station.station import Station

from .figures import air_figure
from .steps import UNUSABLE

# Natural ratios are known this well here, with the instrument's change of transmission between the two masses.
_ISOTOPE_TOLERANCE = 0.05


def calibrate_air(archive: Archive, start: float, end: float, station: Station) -> tuple[str, Figure]:
    """The text to print, and the ratios against time. The period is in Unix seconds."""
    if station.method.fragmentation is None:
        raise UserError(f"the {station.settings.instrument.profile} profile has no air ratios; use ams")
    if not start < end:
        raise UserError("the period ends before it starts; check --start and --end")
    rows = archive.rows("", ["state", "flags", "unit_mass_rate"], start, end)
    if not rows:
        raise UserError(f"{archive.path}: has no spectra in this period; are its times in UTC?")
    usable = (rows["flags"] & int(UNUSABLE)) == 0
    is_open = usable & np.isin(rows["state"], (State.SAMPLE, State.CALIBRATION))
    is_closed = usable & (rows["state"] == State.BACKGROUND)
    rates = rows["unit_mass_rate"].astype(np.float64)
    try:
        result = calibrate_air_ratios(rates[is_open], rates[is_closed])
    except UserError as error:
        raise UserError(f"{archive.path}: {error}") from None

    aerosol = station.settings.aerosol
    in_use = aerosol.air_ratios.by_mz if aerosol.air_ratios else table_ratios(station.method)
    lines = [f"Air beam: {result.airbeam:.0f} ions/s, in {is_open.sum()} open spectra"]
    for mz, ratio in result.ratios.items():
        line = f"m/z {mz} over {PARENTS[mz]}: {ratio.value:.5g} ± {ratio.sigma:.2g}"
        if in_use.get(mz):
            line += f", {ratio.value / in_use[mz] - 1:+.1%} from the ratio in use"
        lines.append(line)
    lines += _on_linearity(result)
    lines += _on_precision(result, rows["duration"].sum())
    if aerosol.fragmentation_table:
        lines += _table_rows(result, aerosol.fragmentation_table)
    else:
        lines += _station_lines(result, _co2_ppm(archive, aerosol.co2_trace, start, end))
    minutes = (rows["time"][is_open] - rows["time"].min()) / 60
    return "\n".join(lines), air_figure(result, minutes, in_use)


def _co2_ppm(archive: Archive, trace: str | None, start: float, end: float) -> float | None:
    if not trace:
        return None
    ppm = archive.trace_mean(trace, start, end)
    if not PLAUSIBLE_CO2_PPM[0] <= ppm <= PLAUSIBLE_CO2_PPM[1]:
        raise UserError(f"{archive.path}: has no plausible reading of {trace!r} in this period; it must be in ppm")
    return ppm


def _on_linearity(result: AirCalibration) -> list[str]:
    shares = []
    is_linear = True
    for mz, (parent, natural) in ISOTOPES.items():
        share = result.isotopes[mz].value / natural
        sigma = result.isotopes[mz].sigma / natural
        shares.append(f"{mz}/{parent} {share:.2f} ± {sigma:.2f}")
        if abs(share - 1) > _ISOTOPE_TOLERANCE + 3 * sigma:
            is_linear = False
    lines = [f"Isotopes over their natural share: {', '.join(shares)}"]
    if not is_linear:
        lines.append("The detector is not linear. The ratios allow for that; measure them again when its gain changes.")
    return lines


def _on_precision(result: AirCalibration, seconds: float) -> list[str]:
    """The analysis takes a station's ratios to be as good as CALIBRATED_ERRORS."""
    # A carrier gas may lack argon or CO2, and no period would then be long enough.
    present = {mz: ratio for mz, ratio in result.ratios.items() if ratio.value > 4 * ratio.sigma}
    excess = max((ratio.sigma / (CALIBRATED_ERRORS[mz] * ratio.value) for mz, ratio in present.items()), default=0.0)
    if excess <= 1:
        return []
    return [
        f"These are less precise than the analysis assumes; filter for {np.ceil(seconds * excess**2 / 60):.0f} min."
    ]


def _station_lines(result: AirCalibration, co2_ppm: float | None) -> list[str]:
    entries = [f"mz{mz} = {max(ratio.value, 0.0):.5g}" for mz, ratio in result.ratios.items()]
    if co2_ppm is not None:
        entries.append(f"co2 = {co2_ppm:.1f}")
    return ["\nFor the station file:\n\n[aerosol]", f"air_ratios = {{ {', '.join(entries)} }}"]


def _table_rows(result: AirCalibration, table: str) -> list[str]:
    rows = [
        f"{species},{mz},{max(result.ratios[mz].value, 0.0):.5g}*air[{parent}]"
        for mz, ((species, _), parent) in AIR_ROWS.items()
    ]
    return [f"\nFor {table}, in place of these rows:\n", *rows]
