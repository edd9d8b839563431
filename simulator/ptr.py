"""A PTR-ToF-MS in town air."""

import numpy as np

from ..analysis.records import Floats
from .instrument import Instrument, Moment

# Ions/s. The reagent ions are steady, and the compounds follow the day.
_REAGENT = {
    "H3O+": 1.5e6,
    "H5O2+": 1.2e5,
    "H7O3+": 3000,
    "O2+": 2e4,
    "NO+": 3000,
    "NH4+": 5000,
    "C6H5I+": 900,
    "C6H5I2+": 1500,
}
_COMPOUNDS = {
    "CH3O+": 900, "CH5O+": 5000, "C3H5+": 900, "C2H4N+": 350, "C2H3O+": 2500, "C3H7+": 700, "C2H5O+": 3500,
    "CH3O2+": 1500, "C2H7O+": 400, "C3H5O+": 500, "C4H9+": 800, "C3H7O+": 9000, "C2H5O2+": 3000, "C2H7S+": 60,
    "C4H5O+": 120, "C5H9+": 1100, "C4H7O+": 500, "C5H11+": 150, "C3H5O2+": 250, "C4H9O+": 900, "C3H7O2+": 600,
    "C6H7+": 500, "C6H9+": 600, "C5H7O+": 150, "C6H11+": 300, "C4H7O2+": 280, "C5H11O+": 130, "C7H9+": 800,
    "C6H7O+": 90, "C5H5O2+": 110, "C5H9O2+": 140, "C6H13O+": 60, "C8H9+": 40, "C7H7O+": 70, "C8H11+": 650,
    "C9H13+": 260, "C10H9+": 30, "C10H17+": 450, "C9H15O+": 25, "C10H17O+": 20, "C15H25+": 8,
}  # fmt: skip
_RATES: Floats = np.array([*_REAGENT.values(), *_COMPOUNDS.values()], np.float64)
_SWING = np.array([0.0] * len(_REAGENT) + [0.4] * len(_COMPOUNDS))


def _town_air(seconds: float) -> Moment:
    rates = _RATES * (1 + _SWING * np.sin(2 * np.pi * seconds / 86400 + np.arange(_RATES.size)))
    return Moment(rates, aux={"drift_voltage": 600.0, "drift_pressure": 2.4, "drift_temperature": 60.0})


def ptr() -> Instrument:
    return Instrument(
        ions=(*_REAGENT, *_COMPOUNDS),
        contents=_town_air,
        bins=150_000,
        calibration=(7800.0, -2000.0, 0.5),
        resolving_power=lambda mz: 4500 * mz / (mz + 7),
        shape="fronted",
        bin_width=2.5e-10,
        baseline_per_bin_second=0.01,
    )
