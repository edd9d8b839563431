"""Chemical ionisation with iodide and with nitrate, with a minute of zero air in every ten."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tofstream.analysis.vocabulary.records import Floats, State

from .instrument import Instrument, Moment

# Ions/s from each source, before any have reacted.
IODIDE_SOURCE = {
    "I-": 1e6, "I(H2O)-": 3e5, "I(H2O)2-": 2500, "I2-": 1500, "I3-": 6000, "O2-": 600, "CO3-": 200, "I(O2)-": 400,
    "I(CO2)-": 150,
}  # fmt: skip
NITRATE_SOURCE = {
    "NO3-": 6e4, "(HNO3)NO3-": 3e4, "(HNO3)2NO3-": 2500, "(H2O)NO3-": 1500, "(H2O)2NO3-": 60, "(H2O)(HNO3)NO3-": 90,
    "NO2-": 80, "O2-": 30, "CO3-": 40,
}  # fmt: skip
# For each ion: ppt in the air, ppt from the walls, and ions/s for each ppt at 1e6 reagent ions/s.
_IODIDE_PRODUCTS = {
    "NO2-": (100, 100, 1.0), "NO3-": (150, 200, 4.0), "I(HCN)-": (200, 10, 0.1), "I(H2O2)-": (800, 40, 0.2),
    "I(HNCO)-": (40, 5, 0.8), "I(HNO2)-": (150, 20, 2.0), "I(HNO3)-": (600, 120, 7.0), "I(N2O5)-": (25, 0, 9.0),
    "I(ClNO2)-": (40, 0, 5.0), "I(Cl2)-": (3, 0.5, 6.0), "I(CH2O2)-": (1500, 250, 3.0), "I(C2H4O2)-": (900, 150, 0.1),
    "I(C2H4O3)-": (80, 15, 3.0), "I(C3H6O3)-": (60, 60, 8.0), "I(C3H4O4)-": (8, 2, 14.0), "I(C4H6O4)-": (6, 1, 14.0),
    "I(C4H7NO5)-": (12, 0, 8.0), "I(C5H10O3)-": (70, 2, 6.0), "I(C5H9NO4)-": (20, 0, 5.0),
    "I(C6H10O5)-": (5, 1, 18.0), "I(C6H5NO3)-": (7, 1, 12.0), "I(C8H12O4)-": (3, 0.3, 10.0),
    "I(C9H14O4)-": (3, 0.5, 15.0), "I(C10H16O3)-": (10, 1, 4.0), "I(C10H15NO6)-": (1, 0, 12.0),
}  # fmt: skip
# For each ion: molecules/cm3 in the air, and from the walls.
_NITRATE_PRODUCTS = {
    "HSO4-": (6e6, 1e5), "(HNO3)HSO4-": (4e6, 7e4), "CH3SO3-": (8e5, 0), "(HNO3)CH3SO3-": (4e5, 0), "IO3-": (5e5, 0),
    "(HNO3)IO3-": (3e5, 0), "C3H3O4-": (5e6, 5e5), "(C3H4O4)NO3-": (1.5e7, 1.5e6), "(C6H5NO3)NO3-": (2e7, 2e6),
    "(C5HF9O2)NO3-": (1e7, 1e7), "(C7HF13O2)NO3-": (1.5e7, 1.5e7), "(C5H10N2O8)NO3-": (3e6, 0),
    "(C7H10O5)NO3-": (2e6, 0), "(C10H14O7)NO3-": (4e6, 0), "(C10H16O7)NO3-": (2.5e6, 0), "(C10H14O9)NO3-": (3e6, 0),
    "(C10H16O9)NO3-": (2e6, 0), "(C10H15O8)NO3-": (1.5e6, 0), "(C10H15O10)NO3-": (1e6, 0),
    "(C10H15NO8)NO3-": (2e6, 0), "(C10H15NO9)NO3-": (1.5e6, 0), "(C19H28O11)NO3-": (4e5, 0),
    "(C20H32O11)NO3-": (5e5, 0), "(C20H30O14)NO3-": (3e5, 0),
}  # fmt: skip
NITRATE_COEFFICIENT = 1e10  # molecules/cm3
IODIDE_SENSITIVITIES = {ion: sensitivity for ion, (_, _, sensitivity) in _IODIDE_PRODUCTS.items()}


def daily_cycles(means: Mapping[str, float]) -> Callable[[float], dict[str, float]]:
    """Amounts at any second, each with its own daily cycle about its mean."""
    return lambda seconds: {
        ion: mean * (1 + 0.4 * np.sin(2 * np.pi * seconds / 86400 + k)) for k, (ion, mean) in enumerate(means.items())
    }


@dataclass(frozen=True, eq=False)
class Reactor:
    """Gives an instrument's contents at any second. The compounds use up reagent ions, by first-order kinetics."""

    source: Mapping[str, float]  # ions/s
    reagents: tuple[str, ...]
    air: Callable[[float], Mapping[str, float]]  # the amount of each product ion's compound
    unit: str  # of the amounts
    reactivity: Mapping[str, float]  # the share of the reagent ions that reacts with one unit of each
    walls: Mapping[str, float] = field(default_factory=dict)  # amounts that zero air holds too
    source_strength: Callable[[float], float] = lambda seconds: 1.0
    is_zero_air: Callable[[float], bool] = lambda seconds: seconds % 600 >= 540

    @cached_property
    def ions(self) -> tuple[str, ...]:
        return tuple({**self.source, **self.reactivity})

    def _for_ions(self, values: Mapping[str, float]) -> Floats:
        return np.array([values.get(ion, 0.0) for ion in self.ions], float)

    def __call__(self, seconds: float) -> Moment:
        is_zero_air = self.is_zero_air(seconds)
        air = self.air(seconds)
        amounts = self._for_ions(self.walls)
        if not is_zero_air:
            amounts += self._for_ions(air)
        exposure = amounts * self._for_ions(self.reactivity)
        rates = self._for_ions(self.source) * self.source_strength(seconds)
        total = exposure.sum()
        if total > 0:
            is_reagent = np.isin(self.ions, self.reagents)
            reacted = rates * is_reagent * -np.expm1(-total)
            rates += reacted.sum() * exposure / total - reacted
        species = {f"{ion} {self.unit}": float(amount) for ion, amount in air.items()}
        state = State.BACKGROUND if is_zero_air else State.SAMPLE
        return Moment(rates, state, species, {"zero_valve": float(is_zero_air)})


def iodide_reactor() -> Reactor:
    """In the air of a town's edge."""
    return Reactor(
        source=IODIDE_SOURCE,
        reagents=("I-", "I(H2O)-"),
        air=daily_cycles({ion: ppt for ion, (ppt, _, _) in _IODIDE_PRODUCTS.items()}),
        unit="ppt",
        reactivity={ion: 1e-6 * sensitivity for ion, sensitivity in IODIDE_SENSITIVITIES.items()},
        walls={ion: ppt for ion, (_, ppt, _) in _IODIDE_PRODUCTS.items()},
    )


def nitrate_reactor() -> Reactor:
    """In a pine forest by day, with perfluorinated acids from its tubing."""
    return Reactor(
        source=NITRATE_SOURCE,
        reagents=("NO3-", "(HNO3)NO3-", "(HNO3)2NO3-"),
        air=daily_cycles({ion: amount for ion, (amount, _) in _NITRATE_PRODUCTS.items()}),
        unit="molecules/cm3",
        reactivity=dict.fromkeys(_NITRATE_PRODUCTS, 1 / NITRATE_COEFFICIENT),
        walls={ion: amount for ion, (_, amount) in _NITRATE_PRODUCTS.items()},
    )


def cims(reactor: Reactor, resolving_power: float = 5000.0, highest_mz: float = 620.0) -> Instrument:
    """A CIMS of either polarity. `resolving_power` is that of its heavy ions."""
    bins_per_root_mz = 1.1 * resolving_power
    return Instrument(
        ions=reactor.ions,
        contents=reactor,
        bins=round(bins_per_root_mz * highest_mz**0.5) - 2000,
        calibration=(bins_per_root_mz, -2000.0, 0.5),
        resolving_power=lambda mz: resolving_power * mz / (mz + 15),
        bin_width=5e-10,
        baseline_per_bin_second=0.002,
        polarity=reactor.reagents[0][-1],
    )


def iodide() -> Instrument:
    """An iodide CIMS at a resolving power of about 4500."""
    return cims(iodide_reactor())


def nitrate() -> Instrument:
    """A nitrate CIMS at a resolving power of about 4500."""
    return cims(nitrate_reactor(), highest_mz=720.0)
