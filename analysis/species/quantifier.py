"""What a quantifier is, and the simplest one."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..intervals import Interval
from ..method import Method
from ..records import Bytes, Flag, Floats, IonFlag


@dataclass(frozen=True, eq=False)
class Quantities:
    value: Floats
    sigma: Floats
    detection_limit: Floats
    value_flags: Bytes
    flags: Flag = field(default=Flag(0))

    @classmethod
    def withheld(cls, count: int, flags: Flag) -> "Quantities":
        missing = np.full(count, np.nan)
        return cls(missing, missing, missing, np.full(count, IonFlag.NOT_MEASURED, np.uint8), flags)


class Quantifier(Protocol):
    names: tuple[str, ...]
    units: tuple[str, ...]

    def quantify(self, interval: Interval) -> Quantities: ...


class IonQuantifier:
    """Each listed ion is a species: its mean rate over the sample spectra."""

    def __init__(self, method: Method) -> None:
        self.names = tuple(ion.label for ion in method.ions)
        self.units = ("ions/s",) * len(self.names)

    def quantify(self, interval: Interval) -> Quantities:
        sample, background, count = interval.means.sample, interval.means.background, len(self.names)
        if sample is None:
            return Quantities.withheld(count, Flag.NO_SAMPLE)
        # A detection limit needs a blank.
        limit = np.full(sample.ion.size, np.nan)
        if background is not None:
            limit = 3 * np.sqrt(background.ion_counting_variance * background.seconds / sample.seconds)
        return Quantities(sample.ion[:count], sample.ion_sigma[:count], limit[:count], sample.ion_flags[:count])
