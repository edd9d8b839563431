"""The two routes from a difference spectrum to the species' ions.

The fitted route is the table with some rows replaced: where the table must guess how a nominal mass divides, a
fitted ion tells. Every other fragment follows from the same rows in both, so they agree on a clean salt.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.expressions import Linear, Term, parse_expression
from tofstream.analysis.method.fragmentation import PARTS, FragmentationTable
from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.fitter import SMALLEST_SEPARATION
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import Floats, IonFlag
from tofstream.analysis.vocabulary.settings import MARKER_IONS

from .guesses import GUESS_NAMES, GUESSED_MZ, guess_errors, with_guess_errors
from .mass_weights import MassWeights
from .neighbours import UnlistedNeighbours
from .signals import Signals

# By species and fitted ion, the rows that the ion replaces. A species' first ion is its main one.
_FITTED_ROWS = {
    "NO3": {
        "NO+": {("no3", 30): "I[NO+]", ("org", 30): "S[30] - air[30] - NO3[30]"},
        "NO2+": {("no3", 46): "I[NO2+]", ("org", 46): "S[46] - NO3[46]", ("org", 47): "S[47] - NO3[47]"},
    },
    "SO4": {
        "SO2+": {("so3", 64): "I[SO2+] - H2SO4[64]", ("org", 64): "S[64] - I[SO2+]"},
        "SO+": {("so3", 48): "I[SO+] - H2SO4[48]", ("org", 48): "S[48] - I[SO+] - NO3[48]"},
        "SO3+": {("so3", 80): "0.25*I[SO3+]", ("h2so4", 80): "0.75*I[SO3+]", ("org", 80): "S[80] - I[SO3+]"},
        "HSO3+": {("h2so4", 81): "I[HSO3+]", ("org", 81): "S[81] - I[HSO3+]"},
        "H2SO4+": {("h2so4", 98): "I[H2SO4+]", ("org", 98): "S[98] - I[H2SO4+]"},
    },
    "NH4": {
        "NH3+": {("nh4", 17): "I[NH3+]"},
        "NH2+": {("nh4", 16): "I[NH2+]"},
    },
    "Chl": {
        "HCl+": {("chl", 36): "I[HCl+]", ("org", 36): "S[36] - air[36] - Chl[36]"},
        "Cl+": {("chl", 35): "I[Cl+]"},
    },
    "K": {"K+": {("k", 39): "I[K+]", ("org", 39): "S[39] - K[39]"}},
    "Ar": {"C3H4+": {("org", 40): "I[C3H4+]", ("air", 40): "S[40] - org[40]"}},
}
_ROWS = {
    ion: {term: parse_expression(text) for term, text in rows.items()}
    for of_species in _FITTED_ROWS.values()
    for ion, rows in of_species.items()
}
_SPECIES_OF = {ion: species for species, ions in _FITTED_ROWS.items() for ion in ions}
# Their masses are ruled by water and argon, so the signal there says nothing of how much is organic.
_AMONG_GASES = ("NH3+", "NH2+", "C3H4+")
# Each is a few percent of sulphate and often lies under stronger organics, so the table's taking over is no news.
_MINOR_IONS = ("SO3+", "HSO3+", "H2SO4+")
# A fit whose systematic error is a smaller share of it than this is kept, even if the table's were smaller still.
_GOOD_ENOUGH = 0.03
# Timonen 4.1: below this, ammonium's ions drown beside those of water.
_AMMONIUM_RESOLVING_POWER = 1000.0
_DUTY_CYCLE_MZ = 28.0
# Any heavier mass that the table does not name is all organic.
_FEWEST_NAMED_MASSES = 100


@dataclass(frozen=True, eq=False)
class Weights:
    """Weights on the Signals: nominal masses, ions, and errors of guesses. They include the duty cycle."""

    spectra: dict[str, MassWeights]  # for the five species and "air"
    totals: Floats  # (species, signal)


def duty_cycle_correction(mz: Floats) -> Floats:
    """Heavier ions are slower, so the extractor catches more of them (Hings 3.2.1)."""
    return np.sqrt(_DUTY_CYCLE_MZ / mz)


def fitted_species(fitted: frozenset[str]) -> list[bool]:
    """For each of the five species, whether it goes by the fitted route if these ions replace the table's rows."""
    # Organics are what the other species leave, except ammonium.
    organics = any(_SPECIES_OF[ion] != "NH4" for ion in fitted)
    return [organics if species == "Org" else next(iter(_FITTED_ROWS[species])) in fitted for species in PARTS]


class Routes:
    """The weights of both routes, and the choice between them at each nominal mass.

    `weights(fitted)` gives the Weights with those ions in place of the table's rows; with none, the table's route.
    """

    def __init__(self, method: Method) -> None:
        assert method.fragmentation is not None
        self._method = method
        self._fragmentation = method.fragmentation
        pieber = method.settings.aerosol.pieber
        if pieber:
            row = self._fragmentation.rows.get(("org", 44), {})
            self._fragmentation = self._fragmentation.changed({("org", 44): _less_nitrate(row, pieber)})
        self._fragmentation = with_guess_errors(self._fragmentation)
        self.unit_masses = method.settings.ions.unit_masses
        self.measured_signals = self.unit_masses + method.table.mz.size
        self.signal_mz = np.concatenate([np.arange(1.0, self.unit_masses + 1), method.table.mz, GUESSED_MZ])
        self.weights = lru_cache(maxsize=8)(self._weights)
        self._index: dict[str, int] = {}
        for species, ions in _FITTED_ROWS.items():
            for ion in ions:
                index = method.index_of(ion)
                if index is not None and round(method.table.mz[index]) <= self.unit_masses and self._suits(species):
                    self._index[ion] = index
        markers = [ion for ions in MARKER_IONS.values() for ion in ions]
        self._neighbours = UnlistedNeighbours(method, [ion for ion in (*_ROWS, *markers) if ion not in _AMONG_GASES])

    @cached_property
    def table(self) -> Weights:
        """Those of the table's route."""
        return self.weights(frozenset())

    def _suits(self, species: str) -> bool:
        """A station's table may be built another way, or add fragments that these rows would count twice."""
        ions = frozenset(_FITTED_ROWS[species])
        replaced = [term for ion in ions for term in _ROWS[ion] if term[0] != "org"]
        return all(term in self._fragmentation.rows for term in replaced) and not self._changed(ions).cycle()

    def _changed(self, fitted: frozenset[str]) -> FragmentationTable:
        return self._fragmentation.changed(
            {term: linear for ion in sorted(fitted) for term, linear in _ROWS[ion].items()}
        )

    def _place(self, name: str) -> int | None:
        """Among the signals that follow the nominal masses."""
        if name in GUESS_NAMES:
            return self._method.table.mz.size + GUESS_NAMES.index(name)
        return self._method.index_of(name)

    def _weights(self, fitted: frozenset[str]) -> Weights:
        table = self._changed(fitted)
        if table.cycle():
            table = self._fragmentation
        # The table's own matrices are dense, so they are made only as far as it names masses.
        terms = [term for row, linear in table.rows.items() for term in (row, *linear)]
        named = min(max(_FEWEST_NAMED_MASSES, *(mz for _, mz in terms if isinstance(mz, int))), self.unit_masses)
        columns = np.r_[:named, self.unit_masses : self.signal_mz.size]
        matrices = table.matrices(named, columns.size, self._place)
        duty_cycle = duty_cycle_correction(self.signal_mz)
        spectra = {}
        for species, parts in (PARTS | {"air": ("air",)}).items():
            weights = np.zeros((named, self.signal_mz.size))
            weights[:, columns] = sum(matrices.get(part, 0.0) for part in parts) * duty_cycle[columns]
            spectra[species] = MassWeights(weights, duty_cycle[named : self.unit_masses] * (species == "Org"))
        return Weights(spectra, np.array([spectra[species].total() for species in PARTS]))

    def signals(
        self, unit_masses: Uncertain, ions: Uncertain, difference: Rates, sample: Rates, guest_mz: Floats
    ) -> Signals:
        """The differences at the nominal masses and of the ions, with the doubts that the organics cast on them."""
        ion_mz = self._method.table.mz
        rates = np.nan_to_num(unit_masses.value)
        by_table = self.table.spectra["Org"] @ rates
        organics = float(by_table.sum())
        ions += self._neighbours.errors(difference, guest_mz, organics)

        # No row rests on a guess beyond the last nominal mass, so any row may stand in for it.
        rows = np.minimum(GUESSED_MZ, self.unit_masses) - 1
        duty_cycle = duty_cycle_correction(rows + 1.0)
        left_by_fits = self.weights(self.possible(difference)).spectra["Org"][rows] / duty_cycle[:, None]
        by_fits = Signals(unit_masses, ions, sample, ion_mz).weighted(left_by_fits)
        guesses = guess_errors(organics / duty_cycle, by_table[rows] / duty_cycle, rates[rows], by_fits)
        return Signals(unit_masses, ions, sample, ion_mz, guesses)

    def possible(self, rates: Rates) -> frozenset[str]:
        """The ions that could replace rows of the table, being listed and measured."""
        return frozenset(ion for ion, index in self._index.items() if np.isfinite(rates.ion[index]))

    def choose(self, signals: Signals, difference: Rates) -> tuple[frozenset[str], list[str]]:
        """The ions whose fits decide, and the species for which the table stands in although the peaks lie apart."""
        fitted = set()
        failed = set()
        for ion in self.possible(difference):
            index = self._index[ion]
            if _SPECIES_OF[ion] == "NH4" and difference.ion_resolving_power[index] < _AMMONIUM_RESOLVING_POWER:
                continue
            is_separable = not difference.ion_separation[index] < SMALLEST_SEPARATION
            is_poor = bool(difference.ion_flags[index] & IonFlag.POOR_FIT)
            if not is_poor and not self._table_is_better(index, signals, is_separable):
                fitted.add(ion)
            elif is_separable and ion not in _MINOR_IONS:
                failed.add(_SPECIES_OF[ion])
        return frozenset(fitted), sorted(failed)

    def _table_is_better(self, index: int, signals: Signals, is_separable: bool) -> bool:
        """Counting alone does not speak against a fit, since that error averages away and a guess's does not."""
        mass = round(self._method.table.mz[index])
        fit = signals[self.unit_masses + index]
        of_guess = signals.model_variance[self.measured_signals :][mass == GUESSED_MZ].sum()
        if fit.counting_variance + fit.model_variance <= signals.counting_variance[mass - 1] + of_guess:
            return False
        return not is_separable or bool(
            fit.model_variance > max(fit.counting_variance, (_GOOD_ENOUGH * fit.value) ** 2)
        )


def _less_nitrate(row: Linear, share: float) -> Linear:
    """Nitrate salts release CO2 from the vaporiser (Pieber)."""
    nitrate: list[Term] = [("no3", 30), ("no3", 46)]
    return row | {term: row.get(term, 0.0) - share for term in nitrate}
