"""What a quantifier is, and the simplest one."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import Axis, Check, Extra, Flag, Verdict

from .measured_rates import ion_rates
from .uncertain import Index, Uncertain


@dataclass(eq=False)
class Quantities:
    """One interval's values for each species. All are withheld until they are filled in."""

    count: int
    flags: Flag = field(default=Flag(0))
    notes: list[str] = field(default_factory=list)  # what was missing, or was done another way than usual
    extras: dict[str, NDArray[Any]] = field(default_factory=dict)
    verdicts: tuple[Verdict, ...] = ()  # for each of the quantifier's checks, or none if they cannot tell

    def __post_init__(self) -> None:
        self._species = Uncertain.withheld(self.count)
        self.detection_limit = np.full(self.count, np.nan)

    @property
    def species(self) -> Uncertain:
        """The values, with their errors and flags."""
        return self._species

    def put(self, index: Index, values: Uncertain) -> None:
        """The only way to fill in a species, so that none comes without its errors and flags."""
        self._species[index] = values

    def lacks(self, note: str) -> None:
        """Flag a missing input, and say which."""
        self.flags |= Flag.MISSING_INPUT
        self.notes.append(note)


class Quantifier(Protocol):
    """Turns an interval's mean rates into species, each with a name and a unit."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    extras: tuple[Extra, ...]
    axes: tuple[Axis, ...]
    checks: tuple[Check, ...]

    def quantify(self, interval: Interval) -> Quantities: ...


class IonQuantifier:
    """Each listed ion is a species: its mean rate over the sample spectra."""

    extras: tuple[Extra, ...] = ()
    axes: tuple[Axis, ...] = ()
    checks: tuple[Check, ...] = ()

    def __init__(self, method: Method) -> None:
        self.names = tuple(ion.label for ion in method.ions)
        self.units = ("ions/s",) * len(self.names)

    def quantify(self, interval: Interval) -> Quantities:
        """In ions/s, with the background left in."""
        sample = interval.means.sample
        background = interval.means.background
        count = len(self.names)
        result = Quantities(count)
        if sample is None:
            return result
        result.put(slice(count), ion_rates(sample)[:count])
        if background is not None:  # a detection limit needs a blank
            blank_variance = background.ion_counting_variance[:count] * background.seconds / sample.seconds
            result.detection_limit = 3 * np.sqrt(blank_variance)
        return result
