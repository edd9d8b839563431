"""Nitrate and sulphate from the fitted ions of the difference spectrum."""

import numpy as np

from ..intervals import Interval
from ..ions import parse_ion
from ..method import Method
from ..records import Flag
from .quantifier import Quantities

DEFAULT_IONS_PER_PICOGRAM = 200.0
_RIE = {"NO3": 1.1, "SO4": 1.2}
# Each ion's weight adds the isotopes and small fragments that the fragmentation table derives from it.
_FRAGMENTS = {
    "NO3": {"NO+": 1.0, "NO2+": 1.0},
    "SO4": {"SO+": 1.0, "SO2+": 1.0, "SO3+": 1.0, "HSO3+": 1.0, "H2SO4+": 1.0},
}


class AerosolQuantifier:
    def __init__(self, method: Method) -> None:
        self.names = tuple(_FRAGMENTS)
        self.units = ("µg/m³",) * len(self.names)
        settings = method.settings.aerosol
        self._flags = Flag(0) if settings.ionisation_efficiency else Flag.UNCALIBRATED
        efficiency = (settings.ionisation_efficiency or DEFAULT_IONS_PER_PICOGRAM) * settings.collection_efficiency
        self._matrix = np.zeros((len(self.names), len(method.fitted)))
        for row, (name, fragments) in zip(self._matrix, _FRAGMENTS.items(), strict=True):
            weights = {parse_ion(label).identity: weight for label, weight in fragments.items()}
            row[:] = [weights.get(ion.identity, 0.0) * np.sqrt(28 / ion.mz) for ion in method.fitted]
            row /= efficiency * settings.flow * settings.rie.get(name, _RIE[name])

    def quantify(self, interval: Interval) -> Quantities:
        rates = interval.means.difference
        if rates is None:
            return Quantities.withheld(len(self.names), Flag.NO_BACKGROUND)
        sigma = np.sqrt(self._matrix**2 @ np.nan_to_num(rates.ion_sigma) ** 2)
        value = self._matrix @ np.nan_to_num(rates.ion)
        return Quantities(value, sigma, 3 * sigma, np.zeros(len(self.names), np.uint8), self._flags)
