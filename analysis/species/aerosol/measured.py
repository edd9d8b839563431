"""One interval's signals with what turns them into µg/m³, and the species that are filled in from them."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import Floats, IonFlag
from tofstream.kernels.fitting.judgement import USABLE_PRECISION

from .routes import Weights
from .signals import Signals


@dataclass(frozen=True, eq=False)
class Conversion:
    """From one interval's signals to µg/m³."""

    signals: Signals
    micrograms_per_rate: Uncertain  # nitrate-equivalent, with every particle collected
    collection: float
    collection_slopes: Floats  # against the signals; zero unless it follows the composition

    def masses(self, weights: Floats, rie: Floats | float) -> Uncertain:
        """One for each row of `weights`. Withheld where the RIE is NaN."""
        rates = weights @ self.signals.values
        slopes = weights
        if self.collection_slopes.any():
            # The collection efficiency rests on the same signals, so its slopes join theirs.
            slopes = weights - np.multiply.outer(rates / self.collection, self.collection_slopes)
        return self.signals.linearised(rates, slopes) * self.micrograms_per_rate / (rie * self.collection)


@dataclass(frozen=True, eq=False)
class Measured:
    """What one interval's species were made from."""

    difference: Rates
    signals: Signals
    weights: Weights  # of the published route
    conversion: Conversion
    rie: Floats  # of the five species and the markers; NaN for one that the spectrum cannot give

    def organic_masses(self, weights: Floats) -> Uncertain:
        """In µg/m³, for each row of `weights`."""
        return self.conversion.masses(weights, self.rie[0])


class AerosolQuantities(Quantities):
    """The species by their names."""

    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__(len(names))
        self.names = names

    def of(self, name: str) -> Uncertain:
        return self.species[self.names.index(name)]

    def fill(self, name: str, values: Uncertain) -> None:
        """Fill in one species."""
        self.put(self.names.index(name), _excused_if_precise(values))

    def fill_first(self, values: Uncertain) -> None:
        """Fill in as many species as there are values."""
        self.put(slice(values.value.size), _excused_if_precise(values))


def _excused_if_precise(values: Uncertain) -> Uncertain:
    """An absent ion is always unresolved, so that counts only where it leaves a species imprecise."""
    tolerable = np.maximum((USABLE_PRECISION * values.value) ** 2, values.counting_variance)
    return values.excused(np.where(values.model_variance > tolerable, 0, IonFlag.UNRESOLVED.value))
