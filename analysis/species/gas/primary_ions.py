"""A PTR-MS's primary ions: which they are, how many, and whether the small peak that tells it can be trusted."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.method.reagents import CLUSTER, PRIMARY_IONS
from tofstream.analysis.species.uncertain import DESCRIPTIVE, Uncertain
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Check, Floats, IonFlag, PrimaryIonTable, Verdict
from tofstream.kernels.jit import Mask

_SIGNIFICANCE = 5.0
_REAGENT_CHANGE_SIGNIFICANCE = 4.0
_TABLE_MZ_ERROR = 0.012  # Th; users type these m/z
_MOST_WINDOW_EXCESS = 0.1
# numpy takes many times longer over a member of an enum.
_SATURATED = np.uint8(IonFlag.SATURATED)
_UNKNOWN = np.uint8(IonFlag.SATURATED | IonFlag.NOT_MEASURED)
_DESCRIPTIVE = np.uint8(DESCRIPTIVE)

WINDOW_CHECK = Check(
    name="primary_ion_peak",
    meaning="share by which the window sum at m/z 21 exceeds the fitted H3[18O]+, on which every ppb rests",
    units="1",
    advice="Look at m/z 21 in the window. Check the mass calibration there, and the peak's shape.",
)


class Reagent(IntEnum):
    """The primary ion, as it is stored."""

    UNKNOWN = 0
    H3O = 1
    NO = 2
    O2 = 3


@dataclass(frozen=True, eq=False)
class PrimarySignal:
    """The primary ions of one interval or spectrum. If they cannot be measured there is no reagent, and no term."""

    reagent: str | None
    mz: Floats  # of each term, with the reagent's own first
    terms: Uncertain  # the primary ions/s that each stands for, before the transmission correction
    lacking: tuple[str, ...] = ()  # the terms that should count, but cannot be measured
    window: Verdict = field(default_factory=Verdict)

    @property
    def rate(self) -> float:
        """Without the clusters."""
        return float(self.terms.value[0]) if self.reagent else math.nan

    @property
    def normalising_rate(self) -> float:
        """With the clusters."""
        return float(self.terms.value.sum()) if self.reagent else math.nan

    def total(self, transmission: Floats | float = 1.0) -> Uncertain:
        """With the clusters, each corrected by its own transmission."""
        if not self.reagent:
            return Uncertain.of(np.nan)
        return self.terms.weighted(np.ones(self.mz.size) / transmission)


class PrimaryIons:
    """The station's settings come first, then the instrument's table, then the natural abundances."""

    def __init__(self, method: Method) -> None:
        self._settings = method.settings.ptr
        self._mz = method.table.mz
        self._labels = [ion.label for ion in method.fitted]
        self._isotopes = np.array([method.index_of(isotope) for isotope, _ in PRIMARY_IONS.values()], np.int64)
        self._natural_factors = np.array([factor for _, factor in PRIMARY_IONS.values()])
        self._cluster = int(np.abs(self._mz - parse_ion(CLUSTER[0]).mz).argmin())
        self._ion_at = lru_cache(maxsize=64)(self._find_ion_at)

    def measure(self, ions: Uncertain, unit_masses: Uncertain, table: PrimaryIonTable | None) -> PrimarySignal:
        """`ions` are the rates of the fitted ions, and `unit_masses` the window sums at m/z 1, 2, ..."""
        reagent = self._reagent(ions)
        if reagent is None:
            return PrimarySignal(None, np.empty(0), Uncertain.withheld(0))
        mz = []
        terms: list[Uncertain] = []
        lacking = []
        window = Verdict()
        for term_mz, factor in self._table(reagent, table):
            ion = self._ion_at(term_mz)
            rate = _at_unit_mass(unit_masses, term_mz) if ion is None else ions[ion : ion + 1].excused(_DESCRIPTIVE)
            if ion == self._isotopes[0]:
                rate, window = _checked_by_window(rate, _at_unit_mass(unit_masses, term_mz))
            if _is_unknown(rate)[0]:
                lacking.append(f"m/z {term_mz:g}" if ion is None else self._labels[ion])
                if not terms:
                    return PrimarySignal(None, np.empty(0), Uncertain.withheld(0))
                terms[0] = terms[0].flagged(rate.flags & _SATURATED)
                continue
            # However faint or crowded a cluster is, it brings its error. It cannot take primary ions away.
            terms.append(rate.through(factor * np.maximum(rate.value, 0.0), slope=factor))
            mz.append(term_mz)
        return PrimarySignal(reagent, np.array(mz), Uncertain.joined(*terms), tuple(lacking), window)

    def _table(self, reagent: str, given: PrimaryIonTable | None) -> list[tuple[float, float]]:
        """The m/z and the factor of each term. An instrument's table that lacks this reagent is for another."""
        place = list(PRIMARY_IONS).index(reagent)
        isotope = self._isotopes[place]
        own = [factor for mz, factor in given or () if self._ion_at(mz) == isotope]
        factor = own[0] if own else float(self._natural_factors[place])
        if reagent == self._settings.reagent:
            factor = self._settings.isotope_factor or factor
        clusters = [(mz, factor) for mz, factor in given or () if own and self._ion_at(mz) != isotope]
        is_wanted = self._settings.clusters
        if is_wanted is None:
            is_wanted = bool(clusters) or not own
        if not clusters and reagent == "H3O+":
            clusters = [(float(self._mz[self._cluster]), CLUSTER[1])]
        return [(float(self._mz[isotope]), factor), *(clusters if is_wanted else ())]

    def _find_ion_at(self, mz: float) -> int | None:
        """The fitted ion that a table means. A whole number stands for the source's ion at that mass."""
        for ion in (*self._isotopes.tolist(), self._cluster):
            if abs(self._mz[ion] - mz) < _TABLE_MZ_ERROR or mz == round(self._mz[ion]):
                return int(ion)
        nearest = int(np.abs(self._mz - mz).argmin())
        return nearest if abs(self._mz[nearest] - mz) < _TABLE_MZ_ERROR else None

    def _reagent(self, ions: Uncertain) -> str | None:
        """The strongest primary ion. If the expected one cannot be measured, an impurity must not pass for it."""
        names = list(PRIMARY_IONS)
        expected = names.index(self._settings.reagent)
        isotopes = ions[self._isotopes]
        rates = _clear_rates(isotopes) * self._natural_factors
        if np.isnan(rates[expected]) or not (rates > 0).any():
            return None
        strongest = int(np.fmax(rates, 0.0).argmax())
        if strongest == expected:
            return names[expected]
        # A failed fit can leave the expected ion near zero, with an error that hides far more than any impurity.
        at_most = (isotopes.value + _REAGENT_CHANGE_SIGNIFICANCE * isotopes.sigma) * self._natural_factors
        return None if rates[strongest] < at_most[expected] else names[strongest]


def _at_unit_mass(unit_masses: Uncertain, mz: float) -> Uncertain:
    mass = round(mz)
    return unit_masses[mass - 1 : mass] if 1 <= mass <= unit_masses.value.size else Uncertain.withheld(1)


def _is_unknown(rates: Uncertain) -> Mask:
    return rates.flags & _UNKNOWN > 0


def _clear_rates(rates: Uncertain) -> Floats:
    """Zero unless the ion is clearly there; NaN if that cannot be told."""
    is_counted = rates.value > _SIGNIFICANCE * np.sqrt(rates.counting_variance)
    # The detector's loss is left out, since it does not put the ion's presence in doubt.
    is_fitted = rates.value > 2 * np.sqrt(rates.counting_variance + rates.model_variance)
    return np.where(_is_unknown(rates), np.nan, np.where(is_counted & is_fitted, rates.value, 0.0))


def _checked_by_window(fitted: Uncertain, window: Uncertain) -> tuple[Uncertain, Verdict]:
    """No other ion has m/z 21, so all its signal should be in the fit. What is not becomes an error."""
    rate = float(fitted.value[0])
    excess = float(window.value[0]) / rate - 1 if rate > 0 else math.nan
    if math.isnan(excess):
        return fitted, Verdict()
    # Both count the peak's own ions, so only the rest of the window makes them differ.
    noise = math.sqrt(max(window.counting_variance[0] - fitted.counting_variance[0], 0.1 * fitted.counting_variance[0]))
    sigma = noise / rate
    real = max(abs(excess) - 2 * sigma, 0.0)
    widened = fitted.widened((real * rate) ** 2)
    if abs(excess) - 3 * sigma <= _MOST_WINDOW_EXCESS:
        return widened, Verdict(excess, sigma)
    action = f"the window sum at m/z 21 differs from the fit by {excess:+.0%}, so every ppb is in doubt"
    return widened.flagged(IonFlag.UNEXPLAINED_SIGNAL), Verdict(excess, sigma, True, action)
