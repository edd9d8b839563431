"""A PTR-ToF-MS in town air, with a minute of zero air in every ten."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Floats, State

from .instrument import Instrument, Moment

# Ions/s from the source, the walls and the calibration standard.
H3O_MODE = {
    "H3O+": 1.5e6, "H5O2+": 1.2e5, "H7O3+": 3000, "O2+": 2e4, "NO+": 3000, "NH4+": 5000, "C6H5I+": 900, "C6H5I2+": 1500,
    "C3H7O+": 300, "C2H5O+": 200, "C2H5O2+": 150,
}  # fmt: skip
TOWN_AIR_PPB = {
    "CH3O+": 2, "CH5O+": 12, "C3H5+": 2, "C2H4N+": 0.5, "C2H3O+": 4, "C3H7+": 1.5, "C2H5O+": 6, "CH3O2+": 3,
    "C2H7O+": 1, "C3H5O+": 0.8, "C4H9+": 1.5, "C3H7O+": 15, "C2H5O2+": 5, "C2H7S+": 0.1, "C4H5O+": 0.2, "C5H9+": 2,
    "C4H7O+": 0.8, "C5H11+": 0.25, "C3H5O2+": 0.4, "C4H9O+": 1.5, "C3H7O2+": 1, "C6H7+": 0.8, "C6H9+": 1,
    "C5H7O+": 0.2, "C6H11+": 0.5, "C4H7O2+": 0.4, "C5H11O+": 0.2, "C7H9+": 1.3, "C6H7O+": 0.15, "C5H5O2+": 0.15,
    "C5H9O2+": 0.2, "C6H13O+": 0.1, "C8H9+": 0.06, "C7H7O+": 0.1, "C8H11+": 1, "C9H13+": 0.4, "C10H9+": 0.04,
    "C10H17+": 0.7, "C9H15O+": 0.04, "C10H17O+": 0.03, "C15H25+": 0.01,
}  # fmt: skip
TRANSMISSION = ((21.0, 0.3), (45.0, 0.55), (79.0, 0.75), (137.0, 0.93), (181.0, 1.0))
_DRIFT_VOLTS = 600.0
_DRIFT_PASCALS = 240.0
_DRIFT_KELVINS = 333.15
_DRIFT_METRES = 0.092
_REDUCED_MOBILITY = 2.8e-4  # m²/(V s)
_RATE_CONSTANT = 2e-15  # m³/s
_LOSCHMIDT_PER_M3 = 2.6868e25
_BOLTZMANN = 1.380649e-23


def town_air(seconds: float) -> dict[str, float]:
    """Mixing ratios in ppb, each with its own daily cycle."""
    return {
        ion: ppb * (1 + 0.4 * np.sin(2 * np.pi * seconds / 86400 + k))
        for k, (ion, ppb) in enumerate(TOWN_AIR_PPB.items())
    }


@dataclass(frozen=True, eq=False)
class DriftTube:
    """Gives an instrument's contents at any second, from mixing ratios in ppb and the source's ions/s."""

    mixing_ratios: Callable[[float], Mapping[str, float]] = town_air
    source: Mapping[str, float] = field(default_factory=H3O_MODE.copy)
    reagents: tuple[str, ...] = ("H3O+", "H5O2+")
    is_zero_air: Callable[[float], bool] = lambda seconds: seconds % 600 >= 540

    @cached_property
    def ions(self) -> tuple[str, ...]:
        return tuple({**self.source, **self.mixing_ratios(0.0)})

    @cached_property
    def rates_per_ppb(self) -> Floats:
        """Ions/s of each of `ions` at 1 ppb, by first-order kinetics."""
        molecules_per_m3 = _DRIFT_PASCALS / (_BOLTZMANN * _DRIFT_KELVINS)
        mobility = _REDUCED_MOBILITY * _LOSCHMIDT_PER_M3 / molecules_per_m3
        reaction_seconds = _DRIFT_METRES / (mobility * _DRIFT_VOLTS / _DRIFT_METRES)
        masses, factors = np.transpose(TRANSMISSION)
        transmission = {ion: float(np.interp(parse_ion(ion).mz, masses, factors)) for ion in self.ions}
        # The source's rates are as their isotopes, two masses higher, show them.
        primary = sum(self.source[ion] / np.interp(parse_ion(ion).mz + 2, masses, factors) for ion in self.reagents)
        products_per_ppb = primary * _RATE_CONSTANT * 1e-9 * molecules_per_m3 * reaction_seconds
        return np.array([products_per_ppb * transmission[ion] for ion in self.ions])

    def __call__(self, seconds: float) -> Moment:
        is_zero_air = self.is_zero_air(seconds)
        air = {ion: float(ppb) for ion, ppb in self.mixing_ratios(seconds).items()}
        species = {f"{ion} ppb": ppb for ion, ppb in air.items()}
        aux = {
            "drift_voltage": _DRIFT_VOLTS,
            "drift_pressure": _DRIFT_PASCALS / 100,
            "drift_temperature": _DRIFT_KELVINS - 273.15,
            "zero_valve": float(is_zero_air),
        }
        source_rates = np.array([self.source.get(ion, 0.0) for ion in self.ions], float)
        if is_zero_air:
            return Moment(source_rates, State.BACKGROUND, species, aux)
        ppb = np.array([air.get(ion, 0.0) for ion in self.ions])
        return Moment(source_rates + ppb * self.rates_per_ppb, State.SAMPLE, species, aux)


def ptr(tube: DriftTube | None = None) -> Instrument:
    """A PTR-ToF-MS: 150,000 bins at a resolving power of about 4000."""
    tube = tube or DriftTube()
    return Instrument(
        ions=tube.ions,
        contents=tube,
        bins=150_000,
        calibration=(7800.0, -2000.0, 0.5),
        resolving_power=lambda mz: 4500 * mz / (mz + 7),
        shape="fronted",
        bin_width=2.5e-10,
        baseline_per_bin_second=0.01,
        transmission=TRANSMISSION,
    )
