"""The air under the aerosol's ions. A chopper leaves it in the difference, where it may be many times the organics.

The table takes the air at m/z 29 and 44 from m/z 28, and at 15 and 16 from m/z 14. docs/air.md explains what is done
here where those ratios are in doubt.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.method.expressions import Term
from tofstream.analysis.method.method import Method
from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import Floats

from .routes import Weights, duty_cycle_correction

# For each m/z, the table's row that holds its air, and the m/z of which that is a share.
AIR_ROWS: dict[int, tuple[Term, int]] = {
    15: (("air", 15), 14),
    16: (("o16", 16), 14),
    29: (("air", 29), 28),
    44: (("air", 44), 28),
}
TABLE_CO2_PPM = 430.0  # for which the default table's air[44] holds
PLAUSIBLE_CO2_PPM = (100.0, 10_000.0)

# Relative errors of the ratios: the table's on an unknown instrument, and a station's own. All are our estimates.
_TABLE_ERRORS = {15: 0.05, 16: 0.1, 29: 0.02, 44: 0.1}
CALIBRATED_ERRORS = {15: 0.02, 16: 0.005, 29: 0.003, 40: 0.005, 44: 0.01}
_AMBIENT_CO2_ERROR = 0.04
_CO2_TRACE_ERROR = 0.005

# The organics at a mass that tests the air beam, as a share of those from m/z 41 to 100 without 44. These are the mean
# and the standard deviation over eight measured aerosols, from traffic to aged.
_ORGANIC_SHARES = {29: (0.11, 0.08), 40: (0.03, 0.03)}
_ORGANIC_MZ = np.setdiff1d(np.arange(41, 101), [44])
# Beforehand: the chances that the detector is linear, a little off and far off, and how far the last two are.
_CHANCES = np.array([0.85, 0.14, 0.01])
_DEPARTURES = (0.15, 1.0)
# Weak peaks differ in height too. Between them remains this share of their departure from m/z 28.
_REMAINING_SHARE = 0.2
_LARGEST_WEAK_DEPARTURE = 0.3


def with_station_air(method: Method) -> Method:
    """With the station's air ratios in its fragmentation table."""
    ratios = method.settings.aerosol.air_ratios
    if ratios is None or method.fragmentation is None:
        return method
    rows = {row: {("air", parent): ratios.by_mz[mz]} for mz, (row, parent) in AIR_ROWS.items()}
    return replace(method, fragmentation=method.fragmentation.changed(rows))  # type: ignore[arg-type]


def table_ratios(method: Method) -> dict[int, float]:
    """Those of AIR_ROWS that the method's table has in that form."""
    assert method.fragmentation is not None
    rows = method.fragmentation.rows
    return {
        mz: rows[row]["air", parent] for mz, (row, parent) in AIR_ROWS.items() if ("air", parent) in rows.get(row, {})
    }


@dataclass(frozen=True)
class Response:
    """The air beam that the weak air ions imply, over the signal at m/z 28."""

    value: float
    variance: float
    is_linear: bool


def weigh_response(readings: Floats, sigmas: Floats, ratio_error: float) -> Response:
    """From each weak ion's reading of it. Poor readings leave it at 1, and good ones overrule m/z 28."""
    usable = np.isfinite(readings + sigmas) & (sigmas > 0)
    precision = float(np.sum(1 / sigmas[usable] ** 2))
    pull = float(np.sum((readings[usable] - 1) / sigmas[usable] ** 2))
    before = np.array([ratio_error, *_DEPARTURES]) ** 2
    variances = 1 / (1 / before + precision)
    departures = variances * pull
    log_chances = np.log(_CHANCES) + 0.5 * np.log(variances / before) + 0.5 * departures * pull
    chances = np.exp(log_chances - log_chances.max())
    chances /= chances.sum()
    departure = float(chances @ departures)
    variance = float(chances @ (variances + (departures - departure) ** 2))
    return Response(1 + departure, variance, is_linear=bool(chances[0] > 0.05))


class ChoppedAir:
    """Prepares a chopper's difference for the table. `method` is that of `with_station_air`."""

    def __init__(self, method: Method, table: Weights) -> None:
        self._settings = method.settings.aerosol
        self._co2_ion = method.index_of("CO2+")
        self._organics = table.spectra["Org"][_ORGANIC_MZ - 1].sum(axis=0)[: method.settings.ions.unit_masses]
        own = self._settings.air_ratios
        self._ratios = table_ratios(method) if own is None else own.by_mz
        self._errors = _TABLE_ERRORS if own is None else CALIBRATED_ERRORS

    def corrected(
        self, result: Quantities, unit_masses: Uncertain, ions: Uncertain, aux: Mapping[str, float]
    ) -> tuple[Uncertain, Uncertain]:
        """Both, in ions/s, such that the table takes the right air off them, and with the doubt that remains."""
        if self._settings.fragmentation_table:
            return unit_masses, ions
        response = self._response(unit_masses)
        if not response.is_linear:
            result.notes.append(self._words(response))
        factor = Uncertain.of(response.value, model_variance=response.variance)
        unit_masses = unit_masses.replaced(28 - 1, unit_masses[28 - 1] * factor)

        departure = min(abs(response.value - 1), _LARGEST_WEAK_DEPARTURE)
        co2, co2_error = self._co2(result, aux)
        scales = {15: 1.0, 16: 1.0, 29: 1.0, 44: co2}
        errors = {
            15: np.hypot(self._errors[15], departure),
            16: np.hypot(self._errors[16], departure),
            29: 0.0,  # it is in the response
            44: np.linalg.norm([self._errors[44], co2_error, _REMAINING_SHARE * departure]),
        }
        for mz, (_, parent) in AIR_ROWS.items():
            by_table = self._ratios[mz] * np.sqrt(mz / parent) * np.nan_to_num(unit_masses.value[parent - 1])
            air = scales[mz] * by_table
            # More air than signal would be a negative aerosol, as in a chamber that is free of CO2.
            deficit = np.fmax(air - unit_masses.value[mz - 1] - 3 * np.sqrt(unit_masses.counting_variance[mz - 1]), 0)
            change = Uncertain.of(
                by_table - air,
                model_variance=max(errors[mz] * abs(air), deficit) ** 2,
                shortfall=self._cancelled_shortfall(unit_masses, mz, air, by_table),
            )
            unit_masses = unit_masses.replaced(mz - 1, unit_masses[mz - 1] + change)
            if mz == 44 and self._co2_ion is not None:
                ions = ions.replaced(self._co2_ion, ions[self._co2_ion] + change)
        return unit_masses, ions

    def _response(self, unit_masses: Uncertain) -> Response:
        """By the air beam's isotope, and by argon where the station has measured that."""
        organics = float(self._organics @ np.nan_to_num(unit_masses.value))
        readings = []
        sigmas = []
        for mz, (share, share_sigma) in _ORGANIC_SHARES.items():
            expected = self._ratios.get(mz, 0.0) * unit_masses.value[28 - 1]
            if not expected > 0:
                continue
            duty_cycle = duty_cycle_correction(np.array(mz))
            reading = (duty_cycle * unit_masses.value[mz - 1] - share * organics) / expected
            counting = duty_cycle * np.sqrt(unit_masses.counting_variance[mz - 1])
            sigma = np.hypot(share_sigma * organics, counting) / expected
            if mz == 40:
                departure = min(abs(reading - 1), _LARGEST_WEAK_DEPARTURE)
                sigma = np.linalg.norm([sigma, self._errors[40], _REMAINING_SHARE * departure])
            readings.append(reading)
            sigmas.append(sigma)
        return weigh_response(np.array(readings), np.array(sigmas), self._errors[29])

    def _words(self, response: Response) -> str:
        way = "low" if response.value < 1 else "high"
        words = f"the air is taken from its weak ions, which read {abs(response.value - 1):.0%} {way} against m/z 28"
        if self._settings.air_ratios is None:
            return words
        return f"{words} since `calibrate air`"

    def _co2(self, result: Quantities, aux: Mapping[str, float]) -> tuple[float, float]:
        """The air's CO2 over that for which the ratio holds, and the relative error of this."""
        trace = self._settings.co2_trace
        if not trace:
            return 1.0, _AMBIENT_CO2_ERROR
        ppm = aux.get(trace, np.nan)
        if not PLAUSIBLE_CO2_PPM[0] <= ppm <= PLAUSIBLE_CO2_PPM[1]:
            result.notes.append(f"no plausible reading of {trace} in ppm, so the usual CO2 is assumed")
            return 1.0, _AMBIENT_CO2_ERROR
        own = self._settings.air_ratios
        if own is None:
            return ppm / TABLE_CO2_PPM, _CO2_TRACE_ERROR
        if own.co2 is None:
            return ppm / TABLE_CO2_PPM, _AMBIENT_CO2_ERROR
        return ppm / own.co2, _CO2_TRACE_ERROR

    def _cancelled_shortfall(self, unit_masses: Uncertain, mz: int, air: float, by_table: float) -> float:
        """A ratio that was measured through the detector holds its loss already, so the air's part is no error."""
        parent = AIR_ROWS[mz][1]
        if self._settings.air_ratios is not None:
            measured_at = mz
        elif parent == 28:
            measured_at = 29
        else:
            return 0.0
        return by_table * _lost_share(unit_masses[parent - 1]) - air * _lost_share(unit_masses[measured_at - 1])


def _lost_share(signal: Uncertain) -> float:
    return float(signal.shortfall / signal.value) if signal.value > 0 else 0.0
