"""The calibration that holds at one time. A section's own values fill whatever a period leaves out."""

from bisect import bisect_right
from typing import Any, Generic, TypeVar

from tofstream.analysis.vocabulary.settings import (
    DEFAULT_RIE,
    AerosolSettings,
    CimsSettings,
    Period,
    PtrSettings,
    ions_per_picogram,
)

Calibrated = TypeVar("Calibrated", AerosolSettings, PtrSettings, CimsSettings)


class Periods(Generic[Calibrated]):
    """Values step at each period's start. With `interpolate`, they run in a line from one start to the next."""

    def __init__(self, section: Calibrated) -> None:
        periods: list[Period] = sorted(section.periods, key=lambda period: period.start)
        self._starts: list[float] = [period.start.timestamp() for period in periods]
        self._changes = [{}, *(_changes(section, period) for period in periods)]
        self.sections: list[Calibrated] = [section.model_copy(update=changes) for changes in self._changes]
        self._interpolate = section.interpolate

    def at(self, time: float) -> Calibrated:
        """For an interval or a spectrum that starts at these Unix seconds."""
        place = bisect_right(self._starts, time)
        earlier = self.sections[place]
        if not self._interpolate or place in (0, len(self._starts)):
            return earlier
        share = (time - self._starts[place - 1]) / (self._starts[place] - self._starts[place - 1])
        later = self.sections[place + 1]
        keys = self._changes[place].keys() | self._changes[place + 1].keys()
        return earlier.model_copy(update={key: _between(_of(earlier, key), _of(later, key), share) for key in keys})


def _changes(section: Calibrated, period: Period) -> dict[str, Any]:
    given = period.model_dump(exclude={"start"}, exclude_defaults=True)
    return {key: getattr(section, key) | value if isinstance(value, dict) else value for key, value in given.items()}


def _of(section: Calibrated, key: str) -> Any:
    """In a form in which two periods can be compared."""
    value = getattr(section, key)
    if key == "ionisation_efficiency" and value:
        return ions_per_picogram(value)
    return DEFAULT_RIE | value if key == "rie" else value


def _between(earlier: Any, later: Any, share: float) -> Any:
    """What is not a number on both sides steps."""
    if isinstance(earlier, dict):
        return {key: _between(value, later.get(key), share) for key, value in earlier.items()}
    if isinstance(earlier, float) and isinstance(later, float):
        return earlier + share * (later - earlier)
    return earlier
