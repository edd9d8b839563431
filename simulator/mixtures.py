"""Random mixtures of ions, and the ways in which an ion list can fail to describe them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Floats

from .instrument import Moment

_PROTONATED_CALIBRANTS = ("H5O2+", "C3H7O+", "C7H9+", "C10H17+", "C15H25+")
_IODIDE_CALIBRANTS = {"NO3-": 5e3, "I-": 1e6, "IH2O-": 3e5, "ICH2O2-": 3e4, "IHNO3-": 2e4, "I3-": 3e3}
_CALIBRANT_CLEARANCE_HALF_WIDTHS = 6.0
_MOST_DRAWS = 200_000


@dataclass(frozen=True)
class Plume:
    """It rises and falls as a squared sine."""

    start_seconds: float
    length_seconds: float
    crest_rates: Mapping[str, float]  # ions/s, on top of the mixture's

    def extent(self, seconds: float) -> float:
        progress = (seconds - self.start_seconds) / self.length_seconds
        if not 0 < progress < 1:
            return 0.0
        return float(np.sin(np.pi * progress) ** 2)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gives an instrument's contents at any second, in the order of `rates`."""

    rates: Mapping[str, float]  # ions/s
    calibrants: tuple[str, ...]
    resolving_power: float  # which sets how close two ions may be
    highest_mz: float
    unlisted: frozenset[str] = field(default_factory=frozenset)
    plume: Plume | None = None

    @property
    def listed(self) -> list[str]:
        """The ions that the station knows of."""
        return [ion for ion in self.rates if ion not in self.unlisted]

    def calibrants_below(self, mz: float) -> tuple[str, ...]:
        return tuple(ion for ion in self.calibrants if parse_ion(ion).mz < mz)

    def __call__(self, seconds: float) -> Moment:
        rates = np.array(list(self.rates.values()), float)
        if self.plume:
            crest = np.array([self.plume.crest_rates.get(ion, 0.0) for ion in self.rates])
            rates += self.plume.extent(seconds) * crest
        return Moment(rates)


def _formula(sign: str, **atoms: int) -> str:
    return "".join(f"{element}{count}" for element, count in atoms.items() if count) + sign


def _protonated(random: Generator, nitrogens: int = 0, sulphurs: int = 0) -> str:
    carbons = int(random.integers(2, 17))
    hydrogens = 2 * int(random.integers(1, carbons + 2)) + 1 + nitrogens
    return _formula("+", C=carbons, H=hydrogens, N=nitrogens, O=int(random.integers(8)), S=sulphurs)


def _with_heteroatoms(random: Generator) -> str:
    return _protonated(random, int(random.integers(3)), int(random.choice(2, p=[0.8, 0.2])))


def _doubly_charged(random: Generator) -> str:
    carbons = int(random.integers(6, 31))
    return _formula("++", C=carbons, H=int(random.integers(4, carbons + 1)), O=int(random.integers(3)))


def _anion(random: Generator) -> str:
    """A cluster with iodide, or less often a deprotonated acid."""
    carbons = int(random.integers(2, 21))
    nitrogens = int(random.choice(2, p=[0.6, 0.4]))
    oxygens = int(random.integers(2, 15))
    hydrogens = 2 * int(random.integers(carbons // 2, carbons + 2)) + nitrogens
    if random.random() < 0.2:
        return _formula("-", C=carbons, H=hydrogens - 1, N=nitrogens, O=oxygens)
    return _formula("-", C=carbons, H=hydrogens, N=nitrogens, O=oxygens, I=1)


def _mz_of(ions: Iterable[str]) -> Floats:
    return np.array([parse_ion(ion).mz for ion in ions])


def _new_ions(
    mixture: Mixture, count: int, formula: Callable[[Generator], str], random: Generator, half_widths: float = 1.0
) -> list[str]:
    """Ions at least `half_widths` from all others, and clear of the calibrants."""
    taken_mz = _mz_of(mixture.rates)
    calibrant_mz = _mz_of(mixture.calibrants)
    found: list[str] = []
    for _ in range(_MOST_DRAWS):
        ion = formula(random)
        mz = parse_ion(ion).mz
        half_width = mz / (2 * mixture.resolving_power)
        is_apart = np.abs(taken_mz - mz).min() > half_widths * half_width
        is_clear = np.abs(calibrant_mz - mz).min() > _CALIBRANT_CLEARANCE_HALF_WIDTHS * half_width
        if is_apart and is_clear and mz < mixture.highest_mz:
            found.append(ion)
            taken_mz = np.append(taken_mz, mz)
        if len(found) == count:
            return found
    raise ValueError(f"there is no room for {count} more ions")


def _organic_rates(ions: list[str], random: Generator) -> dict[str, float]:
    """100 to 50,000 ions/s, evenly over the decades."""
    return {ion: 10 ** random.uniform(2, 4.7) for ion in ions}


def _some_listed(mixture: Mixture, count: int, random: Generator) -> list[str]:
    """Never a calibrant."""
    candidates = [ion for ion in mixture.listed if ion not in mixture.calibrants]
    return [str(ion) for ion in random.choice(candidates, count, replace=False)]


def _with_unlisted(mixture: Mixture, rates: Mapping[str, float]) -> Mixture:
    return replace(mixture, rates={**mixture.rates, **rates}, unlisted=mixture.unlisted.union(rates))


def protonated_mixture(random: Generator) -> Mixture:
    """240 CHO cations up to m/z 220, none closer than a half-width at R = 4000. Calibrants have 100,000 ions/s."""
    mixture = Mixture(dict.fromkeys(_PROTONATED_CALIBRANTS, 1e5), _PROTONATED_CALIBRANTS, 4000.0, 220.0)
    ions = _new_ions(mixture, 240 - len(mixture.rates), _protonated, random)
    return replace(mixture, rates={**mixture.rates, **_organic_rates(ions, random)})


def iodide_mixture(random: Generator) -> Mixture:
    """900 anions up to m/z 650, none closer than a half-width at R = 10,000. Most have 1 to 300 ions/s."""
    mixture = Mixture(_IODIDE_CALIBRANTS, tuple(_IODIDE_CALIBRANTS), 10_000.0, 650.0)
    ions = _new_ions(mixture, 900 - len(mixture.rates), _anion, random)
    rates = {ion: float(np.clip(10 ** random.normal(1.3, 0.9), 0.15, 3000)) for ion in ions}
    return replace(mixture, rates={**mixture.rates, **rates})


def with_a_third_unlisted(mixture: Mixture, random: Generator) -> Mixture:
    """The list loses a third of its ions."""
    dropped = _some_listed(mixture, len(mixture.listed) // 3, random)
    return replace(mixture, unlisted=mixture.unlisted.union(dropped))


def with_close_unlisted(mixture: Mixture, random: Generator) -> Mixture:
    """Half as many cations again, unlisted, with nitrogen and sulphur, and at any distance from the others."""
    ions = _new_ions(mixture, len(mixture.listed) // 2, _with_heteroatoms, random, half_widths=0.0)
    return _with_unlisted(mixture, _organic_rates(ions, random))


def with_doubly_charged(mixture: Mixture, random: Generator) -> Mixture:
    """40 unlisted aromatic dications of 30 to 5000 ions/s, whose isotopes lie half a mass apart."""
    ions = _new_ions(mixture, 40, _doubly_charged, random)
    return _with_unlisted(mixture, {ion: 10 ** random.uniform(1.5, 3.7) for ion in ions})


def with_absent_ions(mixture: Mixture, random: Generator) -> Mixture:
    """A fifth of the listed ions are not there."""
    absent = _some_listed(mixture, len(mixture.listed) // 5, random)
    return replace(mixture, rates={**mixture.rates, **dict.fromkeys(absent, 0.0)})


def with_plume(mixture: Mixture, random: Generator, after_seconds: float) -> Mixture:
    """A plume of 30 to 120 s that begins within a minute of `after_seconds`.

    It brings 30 unlisted cations, none closer than a half-width, and adds 2 to 20 times their rate to 30 listed ions.
    """
    new_ions = _new_ions(mixture, 30, _with_heteroatoms, random)
    crest_rates = _organic_rates(new_ions, random)
    for ion in _some_listed(mixture, 30, random):
        crest_rates[ion] = mixture.rates[ion] * 2 * 10 ** random.uniform(0, 1)
    plume = Plume(after_seconds + random.uniform(0, 60), random.uniform(30, 120), crest_rates)
    return replace(_with_unlisted(mixture, dict.fromkeys(new_ions, 0.0)), plume=plume)
