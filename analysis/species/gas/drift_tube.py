"""The conditions in a PTR-MS's drift tube, from the station's settings and the instrument's traces."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import PtrSettings

USUAL_LENGTH_CM = 9.2
_PLAUSIBLE_LENGTH_CM = (5.0, 20.0)
# Traces that are read a moment apart, and another value of the gas constant, differ by less than this.
_FIELD_TOLERANCE = 0.02
# How Ionicon's files and our simulator name the traces, with all but the letters taken out.
_USUAL_NAMES = {
    "drift_voltage": r"(dps)?(udrift|driftvoltage)(act)?(v)?(act)?",
    "extra_voltage": r"(dps)?(udx|extravoltage)(act)?(v)?(act)?",
    "drift_pressure": r"(dps|press)?(pdrift|pressdrift|driftpressure)(act)?(mbar|hpa)?(act)?",
    "drift_temperature": r"(dps|temp)?(tdrift|tempdrift|drifttemperature)(act)?(c|degc)?(act)?",
    "reduced_field": r"(en|reducedfield)(act)?(td)?(act)?",
}
_ACTUAL = re.compile(r"(?<![a-z])act(?![a-z])", re.IGNORECASE)
_PLAUSIBLE = {
    "drift_voltage": (50, 3000),
    "extra_voltage": (-200, 200),
    "drift_pressure": (0.3, 20),
    "drift_temperature": (-20, 250),
    "reduced_field": (10, 500),
}


@dataclass(frozen=True)
class DriftTube:
    """The conditions under which the primary ions react."""

    volts: float
    hectopascals: float
    kelvins: float
    length_cm: float
    reduced_mobility: float  # cm2/(V s)

    @property
    def reaction_seconds(self) -> float:
        mobility = self.reduced_mobility * (1013.25 / self.hectopascals) * (self.kelvins / 273.15)
        return self.length_cm**2 / (mobility * self.volts)

    @property
    def molecules_per_cm3(self) -> float:
        return 24.63e18 * (298 / self.kelvins) * (self.hectopascals / 1013.25)

    @property
    def townsends(self) -> float:
        return 1e17 * self.volts / self.length_cm / self.molecules_per_cm3

    def ppb_per_ratio(self, rate_constant: Floats) -> Floats:
        """The mixing ratio at which product ions would equal the primary ones."""
        return 1e9 / (rate_constant * self.reaction_seconds * self.molecules_per_cm3)


@dataclass(frozen=True)
class TubeReading:
    """The tube as far as it is known; what is `missing` is NaN in it."""

    tube: DriftTube
    missing: list[str]  # keys of the station file
    stated_townsends: float  # the instrument's own E/N, or NaN

    @property
    def field_excess(self) -> float:
        """Our E/N over the instrument's, less 1."""
        return self.tube.townsends / self.stated_townsends - 1

    @property
    def fields_disagree(self) -> bool:
        return abs(self.field_excess) > _FIELD_TOLERANCE

    @property
    def relative_error(self) -> float:
        """Of the ppb. The length or the pressure may be what is wrong, and both enter squared."""
        return abs((1 + self.field_excess) ** 2 - 1) if self.fields_disagree else 0.0


def read_tube(settings: PtrSettings, aux: Mapping[str, float]) -> TubeReading:
    """Without a length from the station, the tube has the one that gives the instrument's own E/N."""
    usual = _usual_traces(tuple(aux))
    values = {}
    for key in _USUAL_NAMES:
        given: float | str | None = getattr(settings, key, None)
        if given is None:
            given = usual.get(key, 0.0 if key == "extra_voltage" else math.nan)
        value = aux.get(given, math.nan) if isinstance(given, str) else given
        lowest, highest = _PLAUSIBLE[key]
        values[key] = value if lowest <= value <= highest else math.nan
    stated_townsends = values.pop("reduced_field")
    volts = values["drift_voltage"] + values["extra_voltage"]
    if volts <= 0:
        volts = values["extra_voltage"] = math.nan
    tube = DriftTube(
        volts=volts,
        hectopascals=values["drift_pressure"],
        kelvins=values["drift_temperature"] + 273.15,
        length_cm=settings.drift_length or USUAL_LENGTH_CM,
        reduced_mobility=settings.mobility,
    )
    length_cm = tube.length_cm * tube.townsends / stated_townsends
    if settings.drift_length is None and _PLAUSIBLE_LENGTH_CM[0] < length_cm < _PLAUSIBLE_LENGTH_CM[1]:
        tube = replace(tube, length_cm=length_cm)
    return TubeReading(tube, [f"ptr.{key}" for key, value in values.items() if math.isnan(value)], stated_townsends)


@lru_cache(maxsize=8)
def _usual_traces(traces: tuple[str, ...]) -> dict[str, str]:
    """By key, the trace with a usual name. Of several, one with "reaction" in its path, and then an actual value."""
    found: dict[str, str] = {}
    for trace in sorted(traces, key=lambda trace: ("reaction" not in trace.lower(), not _ACTUAL.search(trace))):
        name = trace.lower().replace("e/n", "en") if re.search(r"(^|/)E/N", trace) else trace.lower()
        letters = re.sub(r"[^a-z]", "", name.rpartition("/")[2])
        for key, pattern in _USUAL_NAMES.items():
            if re.fullmatch(pattern, letters):
                found.setdefault(key, trace)
    return found
