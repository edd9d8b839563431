"""The automatic flags of ACTRIS for the ToF-ACSM."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import AnalysisSettings

VALID = 0
FAR_BELOW_ZERO = 459
INVALID_ANOMALY = 659
VALID_ANOMALY = 660
MISSING = 999
BY_GRAVITY = (VALID, VALID_ANOMALY, FAR_BELOW_ZERO, INVALID_ANOMALY)


def _outside(value: float, limits: tuple[float, float] | None) -> bool:
    return limits is not None and (value < limits[0] or value > limits[1])


def codes_of_masses(
    usual: NDArray[np.uint16], is_mass: NDArray[np.bool_], value: Floats, previous: Floats, limit: Floats, step: float
) -> NDArray[np.uint16]:
    """`usual` are the codes for the instrument's condition. `limit` and `step` are in µg/m³."""
    codes = usual.copy()
    codes[is_mass & (value < -3 * limit) & (usual != INVALID_ANOMALY)] = FAR_BELOW_ZERO
    codes[is_mass & (np.abs(value - previous) > step)] = INVALID_ANOMALY
    codes[np.isnan(value)] = MISSING
    return codes


@dataclass(frozen=True, eq=False)
class SavedActrisFlags:
    previous_values: Floats  # (species)
    previous_pressure: float


class ActrisFlags:
    """One code for each species; where several apply, the gravest."""

    def __init__(self, settings: AnalysisSettings, names: Sequence[str], units: Sequence[str]) -> None:
        self._quality = settings.quality
        self._aerosol = settings.aerosol
        self._is_mass = np.array([unit.startswith("µg") for unit in units])
        self._fixed_limits = np.array([settings.quality.detection_limits.get(name, np.nan) for name in names])
        self._previous = np.full(len(names), np.nan)
        self._previous_pressure = np.nan

    def save(self) -> SavedActrisFlags:
        return SavedActrisFlags(self._previous, self._previous_pressure)

    def restore(self, saved: SavedActrisFlags) -> None:
        self._previous = saved.previous_values
        self._previous_pressure = saved.previous_pressure

    def missing_traces(self, aux: Mapping[str, float]) -> list[str]:
        """Those that the station names for these flags alone, and that have no reading."""
        traces = (self._quality.inlet_pressure_trace, self._quality.vaporiser_trace)
        return [trace for trace in traces if trace and np.isnan(aux.get(trace, np.nan))]

    def judge(
        self, value: Floats, detection_limit: Floats, airbeam: float, aux: Mapping[str, float]
    ) -> NDArray[np.uint16]:
        """The codes of the next interval. The air beam is in ions/s, and `aux` holds the traces' means."""
        quality = self._quality

        def reading(trace: str | None) -> float:
            return aux.get(trace or "", np.nan)

        pressure = reading(quality.inlet_pressure_trace)
        anomaly = (
            _outside(airbeam, quality.airbeam)
            or _outside(reading(self._aerosol.flow_trace), quality.flow)
            or _outside(pressure, quality.inlet_pressure)
            or abs(pressure - self._previous_pressure) > quality.inlet_pressure_step
            or reading(self._aerosol.humidity_trace) > quality.humidity
        )
        hot_or_cold = _outside(reading(quality.vaporiser_trace), quality.vaporiser)
        usual = np.full(value.size, VALID_ANOMALY if hot_or_cold else VALID, np.uint16)
        if anomaly:
            usual[:] = INVALID_ANOMALY
        limit = np.where(np.isfinite(self._fixed_limits), self._fixed_limits, detection_limit)
        codes = codes_of_masses(usual, self._is_mass, value, self._previous, limit, quality.concentration_step)
        self._previous = value
        self._previous_pressure = pressure
        return codes
