"""Further species that a few fitted ions stand for (Timonen 4.4 to 4.6, Hings 4.3)."""

import numpy as np
from molmass import ELEMENTS

from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import MARKER_IONS

from .routes import duty_cycle_correction

# Of the other signal at a marker's nominal mass, at a resolving power of 500. An estimate, not a measurement.
_UNLISTED_SHARE = 0.05


def interference_variance(weights: Floats, difference: Rates, ion_mz: Floats) -> Floats:
    """For each row of marker weights, what organic ions that are on no list may add to it."""
    count = difference.unit_mass.size
    at_its_mass = difference.unit_mass[np.minimum(np.round(ion_mz).astype(np.int64), count) - 1]
    others = (at_its_mass - difference.ion) * _UNLISTED_SHARE * np.minimum(500 / difference.ion_resolving_power, 1.0)
    variance: Floats = weights[:, count:] ** 2 @ np.nan_to_num(others) ** 2
    return variance


def marker_weights(method: Method) -> dict[str, Floats]:
    """Weights on the signals, for each species whose ions are all listed. Each ion counts with all its isotopes."""
    weights = {}
    for species, formulas in MARKER_IONS.items():
        indices = [index for index in map(method.index_of, formulas) if index is not None]
        if len(indices) == len(formulas):
            of_ions = np.zeros(len(method.fitted))
            for index in indices:
                abundances = [
                    ELEMENTS[element].isotopes[a].abundance ** n for (element, a), n in method.fitted[index].atoms
                ]
                of_ions[index] = 1 / np.prod(abundances)
            weights[species] = np.append(
                np.zeros(method.settings.ions.unit_masses), of_ions * duty_cycle_correction(method.table.mz)
            )
    return weights
