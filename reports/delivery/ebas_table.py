"""The numbers and flags of an EBAS file, at each level."""

import logging
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from tofstream.analysis.species.aerosol import quality
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import AerosolSettings
from tofstream.sinks.archive.reader import open_archive
from tofstream.station.ebas_settings import PRESSURE_LIMITS_HPA, TEMPERATURE_LIMITS_K, EbasSettings

from . import validity
from .calibration import COLLECTION, EFFICIENCY, MAIN_SPECIES
from .means import Slots, by_clock, by_interval, means_of
from .selection import Selection
from .series import MASS, Series, read_species
from .traces import trace_means

log = logging.getLogger(__name__)

STANDARD_PRESSURE_HPA = 1013.25
STANDARD_TEMPERATURE_K = 273.15
COMPONENTS = dict(zip(MAIN_SPECIES, ("organic_mass", "nitrate", "sulphate_total", "ammonium", "chloride"), strict=True))
_SMALLEST_UNCERTAINTY = 1e-6  # µg/m³; EBAS takes no zero
_INLET = "Matrix=instrument, Location=instrument inlet"
# EBAS knows only the quadrupole's unit. A ToF station's real file has its ions/pg under it too.
_IONISATION = "ionization_efficiency, A/ug/m3, Reference component=nitrate, Comment=The numbers are in ions/pg"
_HUMIDITY_LIMITS_PERCENT = (0.0, 105.0)


@dataclass(frozen=True, eq=False)
class Variable:
    """A column, with its flags. A species also has its uncertainty, and its detection limit."""

    heading: str
    description: str  # its line in the header
    value: Floats
    codes: NDArray[Any]  # (row, place); 0 for none
    sigma: Floats | None = None
    detection_limit: Floats | None = None

    def __getitem__(self, rows: Any) -> "Variable":
        sigma, limit = (None if column is None else column[rows] for column in (self.sigma, self.detection_limit))
        return replace(self, value=self.value[rows], codes=self.codes[rows], sigma=sigma, detection_limit=limit)


@dataclass(frozen=True, eq=False)
class Table:
    start: Floats  # Unix seconds
    end: Floats
    variables: list[Variable]

    @property
    def species(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.sigma is not None]

    def __getitem__(self, rows: Any) -> "Table":
        return Table(self.start[rows], self.end[rows], [variable[rows] for variable in self.variables])


def read_for_ebas(selection: Selection) -> Series:
    """The five species. A value without an error cannot be written, since they share their flags."""
    series = read_species(selection, MAIN_SPECIES, needs_scale=True)
    if series.keys != [(name, MASS) for name in MAIN_SPECIES]:
        raise UserError(f"{selection.archive.path}: is not of an aerosol instrument; use --icartt or --csv")
    if series.nominal_seconds.min() < 1:
        raise UserError(
            f"{selection.archive.path}: EBAS cannot hold intervals of under a second; use --icartt or --csv"
        )
    lacks_error = np.isfinite(series.value) & ~np.isfinite(series.sigma)
    if lacks_error.any():
        log.warning(f"{lacks_error.sum()} values have no error, and are written as missing")
    return replace(series, value=np.where(lacks_error, np.nan, series.value), is_valid=series.is_valid & ~lacks_error)


def make_table(selection: Selection, series: Series, ebas: EbasSettings, level: int, altitude: str) -> Table:
    """From the first interval to the last, with rows of missing values in the gaps."""
    humidity_trace = selection.archive.settings()["aerosol"]["humidity_trace"] if level == 0 else None
    pressure_hpa, temperature_k, humidity = _conditions(selection, series, ebas, humidity_trace)
    _check_pressure(selection, ebas, float(np.nanmedian(pressure_hpa)), altitude)
    if level > 0:
        series = _at_standard_conditions(series, pressure_hpa, temperature_k)
    slots = by_clock(series, 3600.0) if level == 2 else _with_gaps(by_interval(series), series)

    def condition(heading: str, description: str, values: Floats) -> Variable:
        mean = slots.mean(values, series.end - series.start)
        return Variable(heading, description, mean, np.where(np.isnan(mean), quality.MISSING, 0)[:, None])

    variables = _species(series, slots, level)
    if level == 0:
        calibration = series.calibration
        variables = [
            condition("p_inlet", f"pressure, hPa, {_INLET}", pressure_hpa),
            condition("T_inlet", f"temperature, K, {_INLET}", temperature_k),
            *([condition("RH_inlet", f"relative_humidity, %, {_INLET}", humidity)] if humidity_trace else []),
            *variables,
            condition("IE_NO3", _IONISATION, calibration[EFFICIENCY]),
            *(
                condition(
                    f"RIE_{name}",
                    f"relative_ionization_efficiency, no unit, Reference component={component}",
                    calibration[f"RIE {name}"],
                )
                for name, component in COMPONENTS.items()
            ),
            condition("CE", "collection_efficiency, no unit", calibration[COLLECTION]),
        ]
    return Table(slots.start, slots.end, variables)


def _conditions(selection: Selection, series: Series, ebas: EbasSettings, humidity_trace: str | None) -> list[Floats]:
    """Pressure, temperature and humidity of each interval."""
    wanted = [
        (ebas.pressure, PRESSURE_LIMITS_HPA),
        (ebas.temperature, TEMPERATURE_LIMITS_K),
        (humidity_trace, _HUMIDITY_LIMITS_PERCENT),
    ]
    traces = trace_means(selection, series, {given: limits for given, limits in wanted if isinstance(given, str)})
    for key, given, unit in (("pressure", ebas.pressure, "hPa"), ("temperature", ebas.temperature, "K")):
        if isinstance(given, str) and np.isnan(traces[given]).all():
            raise UserError(
                f"ebas.{key}: the archive has no reading of {given!r} in {unit}; name another trace, or a number"
            )
    return [
        traces[given] if isinstance(given, str) else np.full(series.start.size, given or np.nan) for given, _ in wanted
    ]


def _check_pressure(selection: Selection, ebas: EbasSettings, pressure_hpa: float, altitude: str) -> None:
    """Two mistakes that would shift a whole year unseen."""
    if metres := re.fullmatch(r"(-?\d{1,4}(?:\.\d*)?) ?m", altitude):
        usual_hpa = STANDARD_PRESSURE_HPA * (1 - 2.25577e-5 * float(metres[1])) ** 5.25588  # the standard atmosphere
        if abs(pressure_hpa / usual_hpa - 1) > 0.1:
            log.warning(
                f"ebas.pressure gives {pressure_hpa:.0f} hPa, but {usual_hpa:.0f} is usual at {altitude}; check it"
            )
    with open_archive(selection.archive.files[-1]) as file:
        aerosol = AerosolSettings.model_validate(selection.archive.aerosol_of(file))
    follows_airbeam = aerosol.airbeam_reference or any(one.airbeam_reference for one in aerosol.periods)
    if isinstance(ebas.pressure, str) and follows_airbeam and not aerosol.pressure_trace:
        log.warning(
            "without aerosol.pressure_trace, the air beam has referred the values to the pressure of its calibration; "
            "give that number as ebas.pressure, or the weather is corrected for twice"
        )


def _at_standard_conditions(series: Series, pressure_hpa: Floats, temperature_k: Floats) -> Series:
    factor = (STANDARD_PRESSURE_HPA / pressure_hpa * temperature_k / STANDARD_TEMPERATURE_K)[:, None]
    if lacking := int((np.isnan(factor) & series.is_valid).any(axis=1).sum()):
        log.warning(f"{lacking} intervals have no pressure or temperature, and count as missing")
    return replace(
        series,
        value=series.value * factor,
        sigma=series.sigma * factor,
        systematic_sigma=series.systematic_sigma * factor,
        detection_limit=series.detection_limit * factor,
        is_valid=series.is_valid & np.isfinite(factor),
    )


def _with_gaps(slots: Slots, series: Series) -> Slots:
    """Each gap is filled with empty slots of about the interval's length. The jitter of a clock makes no gap."""
    nominal_seconds = series.nominal_seconds[np.searchsorted(series.start, slots.start)]
    starts, ends = [slots.start], [slots.end]
    counts = np.round((slots.start[1:] - slots.end[:-1]) / nominal_seconds[:-1])
    for k in np.flatnonzero(counts > 0):
        # Counted back from the next interval, so that they lie on the clock's grid after a part too.
        edges = slots.start[k + 1] - nominal_seconds[k] * np.arange(counts[k], -1, -1)
        edges[0] = slots.end[k]
        starts.append(edges[:-1])
        ends.append(edges[1:])
    start, end = np.concatenate(starts), np.concatenate(ends)
    order = np.argsort(start, kind="stable")
    pairs = slots.shares.tocoo()
    shares = csr_array((pairs.data, (np.argsort(order)[pairs.row], pairs.col)), shape=(start.size, series.start.size))
    return Slots(start[order], end[order], shares)


def _species(series: Series, slots: Slots, level: int) -> list[Variable]:
    """Level 0 shows an invalid value with its flag, level 1 only the flag, and level 2 neither."""
    present = np.isfinite(series.value)
    has_valid = slots.has_any(series.is_valid)
    counted = series.is_valid
    if level == 0:
        counted = counted | (present & (slots.shares.T @ has_valid.astype(float) == 0))
    means = means_of(series, slots, counted)
    is_missing = np.isnan(means.value)
    codes = [
        np.where(has_valid & (means.value < means.detection_limit), validity.BELOW_DETECTION_LIMIT, 0),
        np.where(has_valid, validity.coverage_code(means.coverage), 0),
        np.where(slots.has_any(series.is_valid & series.is_doubtful), quality.VALID_ANOMALY, 0),
        np.where(is_missing, quality.MISSING, 0),
    ]
    if level < 2:
        for objection in series.objections:
            codes.append(np.where(slots.has_any(objection.values & present) & ~has_valid, objection.code, 0))
    stacked = np.stack(codes, axis=-1)
    sigma = np.maximum(means.sigma, _SMALLEST_UNCERTAINTY)
    return [
        Variable(
            name, f"{component}, ug/m3", means.value[:, k], stacked[:, k], sigma[:, k], means.detection_limit[:, k]
        )
        for k, (name, component) in enumerate(COMPONENTS.items())
    ]
