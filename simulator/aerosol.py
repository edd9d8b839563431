"""An aerosol mass spectrometer: air beam, filament, vacuum background and a daily cycle of aerosol."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Floats, State

from .instrument import Instrument, Moment

Pattern = Mapping[str, float]

# Ions/s from the air that comes with the particles, and from the vacuum chamber itself.
AIR_BEAM = {
    "N2+": 1e5,
    "O2+": 2.4e4,
    "N+": 4500,
    "O+": 1698,
    "Ar+": 1350,
    "Ar++": 120,
    "CO2+": 92,
    "H2O+": 900,
    "HO+": 225,
}
VACUUM = {
    "H2O+": 5000,
    "HO+": 1215,
    "O+": 190,
    "N2+": 900,
    "O2+": 200,
    "CO2+": 40,
    "K+": 6,
    "W+": 2.0,
    "Cl+": 2,
    "HCl+": 4,
}

# Shares of each species' ions before the duty cycle. Rare isotopes come on top.
INORGANIC: dict[str, Pattern] = {
    "NO3": {"NO+": 0.58, "NO2+": 0.372, "N+": 0.038, "HNO3+": 0.0025},
    # Sulphate's water and sulphur are in the proportions that its relative ionisation efficiency is defined by.
    "SO4": {
        "SO+": 0.205, "SO2+": 0.218, "SO3+": 0.065, "HSO2+": 0.014, "HSO3+": 0.048, "H2SO4+": 0.026, "S+": 0.079,
        "H2O+": 0.237, "HO+": 0.059, "O+": 0.0095,
    },
    "NH4": {"NH3+": 0.53, "NH2+": 0.425, "NH+": 0.0425},
    "Chl": {"HCl+": 0.6, "Cl+": 0.157},
}  # fmt: skip
RIE = {"Org": 1.4, "NO3": 1.1, "SO4": 1.2, "NH4": 4.0, "Chl": 1.3}  # relative ionisation efficiencies


def urban_organics() -> dict[str, float]:
    """An invented spectrum with alkyl, aromatic and oxygenated series, many of them on no ion list."""
    pattern = {"CO2+": 0.11, "CO+": 0.11, "H2O+": 0.025, "HO+": 0.006, "O+": 0.001, "CHO+": 0.04, "C2H3O+": 0.06}
    pattern |= {
        "C+": 0.005,
        "CH+": 0.003,
        "CH3+": 0.025,
        "CH2O+": 0.004,
        "CH3O+": 0.005,
        "CHO2+": 0.005,
        "CH2O2+": 0.001,
    }
    pattern |= {"C2H4O2+": 0.004, "C3H5O2+": 0.002, "C4+": 0.0003}
    # By the hydrogens that an ion lacks against CnH2n.
    series_shares = {-1: 0.7, 0: 0.2, 1: 1.0, 2: 0.25, 3: 0.6, 4: 0.1, 5: 0.25, 7: 0.2}
    for carbons in range(2, 13):
        size = 0.05 * np.exp(-abs(carbons - 3) / 2.0)
        for missing, share in series_shares.items():
            hydrogens = 2 * carbons - missing
            if hydrogens <= 0:
                continue
            pattern[f"C{carbons}H{hydrogens}+"] = size * share
            if carbons > 2 and missing > 0:
                pattern[f"C{carbons}H{hydrogens}O+"] = 0.25 * size * share
    pattern["C2H4+"] *= 0.4
    total = 1.03 * sum(pattern.values())  # carbon-13 makes up the rest
    return {label: share / total for label, share in pattern.items()}


def daily_cycle(seconds: float) -> dict[str, float]:
    """Concentrations in µg/m³, with ammonium that neutralises the anions."""
    day = 2 * np.pi * seconds / 86400
    anions = {"NO3": 3 + 1.8 * np.cos(day - 1), "SO4": 4 + 0.8 * np.sin(day), "Chl": 0.5 + 0.3 * np.cos(day)}
    ammonium = 18 * (2 * anions["SO4"] / 96 + anions["NO3"] / 62 + anions["Chl"] / 35.45)
    return {"Org": 8 + 2 * np.sin(2 * day) + np.sin(day), **anions, "NH4": ammonium}


@dataclass(frozen=True, eq=False)
class AerosolInlet:
    """Gives an instrument's contents at any second, from concentrations in µg/m³.

    Sample and background take turns. A filter valve leaves the air beam in the background; a chopper blocks it.
    """

    concentrations: Callable[[float], Mapping[str, float]] = daily_cycle
    organics: Pattern = field(default_factory=urban_organics)
    ions_per_picogram: float = 200.0
    flow_cm3_per_second: float = 1.4
    collection_efficiency: float = 0.5
    half_cycle_seconds: float = 20.0
    transition_seconds: float = 2.0
    has_chopper: bool = False
    air_beam_scale: float = 1.0
    rie: Mapping[str, float] = field(default_factory=RIE.copy)

    @cached_property
    def ions(self) -> tuple[str, ...]:
        """Each ion once, however the patterns spell it."""
        patterns = (AIR_BEAM, VACUUM, self.organics, *INORGANIC.values())
        labels = {parse_ion(label).identity: label for pattern in reversed(patterns) for label in pattern}
        return tuple(labels.values())

    def _vector(self, pattern: Pattern) -> Floats:
        """The pattern's values in the order of `ions`."""
        place = {parse_ion(label).identity: k for k, label in enumerate(self.ions)}
        rates = np.zeros(len(self.ions))
        np.add.at(rates, [place[parse_ion(label).identity] for label in pattern], list(pattern.values()))
        return rates

    @cached_property
    def rates_per_microgram(self) -> dict[str, Floats]:
        """For each species, the ions/s of each ion at 1 µg/m³, which is 1 pg/cm³."""
        duty_cycle = np.sqrt([parse_ion(label).mz / 28 for label in self.ions])
        sensitivity = self.ions_per_picogram * self.flow_cm3_per_second * self.collection_efficiency * duty_cycle
        patterns = {"Org": self.organics, **INORGANIC}
        return {name: self._vector(pattern) * self.rie[name] * sensitivity for name, pattern in patterns.items()}

    @cached_property
    def gases(self) -> tuple[Floats, Floats]:
        """Ions/s of each ion: the air beam, and the vacuum with what has built up in it."""
        residue = (50 * self.rates_per_microgram["Org"] + 20 * self.rates_per_microgram["SO4"]) / self.ions_per_picogram
        return self.air_beam_scale * self._vector(AIR_BEAM), self._vector(VACUUM) + residue

    def __call__(self, seconds: float) -> Moment:
        half_cycles, since_switch = divmod(seconds, self.half_cycle_seconds)
        if half_cycles % 2 == 0:
            state = State.SAMPLE
            valve = 1.0
        else:
            state = State.BACKGROUND
            valve = 0.0
        admitted = valve  # the share of the particles that gets in
        if since_switch < self.transition_seconds:
            state = State.TRANSITION
            admitted = abs(1 - valve - since_switch / self.transition_seconds)
        species = {name: float(value) for name, value in self.concentrations(seconds).items()}
        particles = sum(value * self.rates_per_microgram[name] for name, value in species.items())
        air, vacuum = self.gases
        if self.has_chopper:
            air = air * admitted
        aux = {"valve": valve, "flow": self.flow_cm3_per_second, "vaporiser_temperature": 600.0}
        return Moment(vacuum + admitted * particles + air, state, species, aux)


def acsm(inlet: AerosolInlet | None = None) -> Instrument:
    """A ToF-ACSM: 16,000 bins at a resolving power of about 500."""
    inlet = inlet or AerosolInlet()
    return Instrument(
        ions=inlet.ions,
        contents=inlet,
        bins=16_000,
        calibration=(1150.0, -700.0, 0.5),
        resolving_power=lambda mz: 560 * mz / (mz + 4),
        bin_width=1.25e-9,
    )
