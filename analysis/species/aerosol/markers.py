"""Further species that a few fitted ions stand for (Timonen 4.4 to 4.6, Hings 4.3)."""

import numpy as np
from molmass import ELEMENTS

from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import MARKER_IONS

from .routes import Routes, duty_cycle_correction


def marker_weights(method: Method, routes: Routes) -> dict[str, Floats]:
    """Weights on the signals, for each species whose ions are all listed. Each ion counts with all its isotopes."""
    weights = {}
    for species, formulas in MARKER_IONS.items():
        indices = [index for index in map(method.index_of, formulas) if index is not None]
        if len(indices) == len(formulas):
            of_signals = np.zeros(routes.signal_mz.size)
            for index in indices:
                abundances = [
                    ELEMENTS[element].isotopes[a].abundance ** n for (element, a), n in method.fitted[index].atoms
                ]
                of_signals[routes.unit_masses + index] = 1 / np.prod(abundances)
            weights[species] = of_signals * duty_cycle_correction(routes.signal_mz)
    return weights
