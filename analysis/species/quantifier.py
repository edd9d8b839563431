"""What a quantifier is, and the simplest one."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import Axis, Extra, Flag, IonFlag


@dataclass(eq=False)
class Quantities:
    """One interval's values for each species. All are withheld until they are filled in."""

    count: int
    flags: Flag = field(default=Flag(0))
    note: str = ""
    extras: dict[str, NDArray[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.value = np.full(self.count, np.nan)
        self.sigma = np.full(self.count, np.nan)
        self.systematic_sigma = np.full(self.count, np.nan)
        self.detection_limit = np.full(self.count, np.nan)
        self.value_flags = np.full(self.count, IonFlag.NOT_MEASURED, np.uint8)


class Quantifier(Protocol):
    """Turns an interval's mean rates into species, each with a name and a unit."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    extras: tuple[Extra, ...]
    axes: tuple[Axis, ...]

    def quantify(self, interval: Interval) -> Quantities: ...


class IonQuantifier:
    """Each listed ion is a species: its mean rate over the sample spectra."""

    extras: tuple[Extra, ...] = ()
    axes: tuple[Axis, ...] = ()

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
        result.value = sample.ion[:count]
        result.sigma = sample.ion_sigma[:count]
        result.value_flags = sample.ion_flags[:count]
        result.systematic_sigma = np.sqrt(sample.ion_model_variance[:count])
        if background is not None:  # a detection limit needs a blank
            blank_variance = background.ion_counting_variance[:count] * background.seconds / sample.seconds
            result.detection_limit = 3 * np.sqrt(blank_variance)
        return result
