"""The two routes from a difference spectrum to the species' ions.

The fitted route is the table with some rows replaced: where the table must guess how a nominal mass divides, a
fitted ion tells. Every other fragment follows from the same rows in both, so they agree on a clean salt.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.expressions import Linear, Term, parse_expression
from tofstream.analysis.method.fragmentation import PARTS, FragmentationTable
from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.fitter import SMALLEST_SEPARATION
from tofstream.analysis.vocabulary.records import Floats, IonFlag
from tofstream.kernels.jit import Indices
from tofstream.kernels.judgement import USABLE_PRECISION

_FITTED_ROWS = {
    "NO3": {
        ("no3", 30): "I[NO+]",
        ("no3", 46): "I[NO2+]",
        ("org", 30): "S[30] - air[30] - NO3[30]",
        ("org", 46): "S[46] - NO3[46]",
        ("org", 47): "S[47] - NO3[47]",
    },
    "SO4": {
        ("so3", 48): "I[SO+] - H2SO4[48]",
        ("so3", 64): "I[SO2+] - H2SO4[64]",
        ("so3", 80): "0.25*I[SO3+]",
        ("h2so4", 80): "0.75*I[SO3+]",
        ("h2so4", 81): "I[HSO3+]",
        ("h2so4", 98): "I[H2SO4+]",
        ("org", 48): "S[48] - I[SO+] - NO3[48]",
        ("org", 64): "S[64] - I[SO2+]",
        ("org", 80): "S[80] - I[SO3+]",
        ("org", 81): "S[81] - I[HSO3+]",
        ("org", 98): "S[98] - I[H2SO4+]",
    },
    "NH4": {("nh4", 16): "I[NH2+]", ("nh4", 17): "I[NH3+]"},
    "Chl": {("chl", 35): "I[Cl+]", ("chl", 36): "I[HCl+]", ("org", 36): "S[36] - air[36] - Chl[36]"},
    "K": {("k", 39): "I[K+]", ("org", 39): "S[39] - K[39]"},
    "Ar": {("org", 40): "I[C3H4+]", ("air", 40): "S[40] - org[40]"},
}
_ROWS = {block: {term: parse_expression(text) for term, text in rows.items()} for block, rows in _FITTED_ROWS.items()}
BLOCK_IONS = {
    block: sorted({str(key) for linear in rows.values() for name, key in linear if name == "i"})
    for block, rows in _ROWS.items()
}
# Timonen 4.1: below this, ammonium's ions drown beside those of water.
_AMMONIUM_RESOLVING_POWER = 1000.0
_DUTY_CYCLE_MZ = 28.0


@dataclass(frozen=True, eq=False)
class Weights:
    """Weights on the measured signals, nominal masses first and then ions. They include the duty cycle."""

    spectra: dict[str, Floats]  # (nominal mass, signal), for the five species and "air"
    totals: Floats  # (species, signal)


def duty_cycle_correction(mz: Floats) -> Floats:
    """Heavier ions are slower, so the extractor catches more of them (Hings 3.2.1)."""
    return np.sqrt(_DUTY_CYCLE_MZ / mz)


class Routes:
    """The weights of both routes. A block is the rows that one species' fitted ions replace.

    `weights(blocks)` gives the Weights with those blocks fitted; with none, it is the table's route.
    """

    def __init__(self, method: Method) -> None:
        assert method.fragmentation is not None
        self._method = method
        self._table = method.fragmentation
        pieber = method.settings.aerosol.pieber
        if pieber:
            row = self._table.rows.get(("org", 44), {})
            self._table = self._table.changed({("org", 44): _less_nitrate(row, pieber)})
        self.unit_masses = method.settings.ions.unit_masses
        self.signal_mz = np.concatenate([np.arange(1.0, self.unit_masses + 1), method.table.mz])
        self.weights = lru_cache(maxsize=8)(self._weights)
        self._indices: dict[str, Indices] = {}
        for block, ions in BLOCK_IONS.items():
            indices = [method.index_of(ion) for ion in ions]
            if None not in indices and self._suits_the_table(block):
                self._indices[block] = np.array(indices)

    def _suits_the_table(self, block: str) -> bool:
        """A station's table may be built another way, or add fragments that these rows would count twice."""
        replaced = [term for term in _ROWS[block] if term[0] != "org"]
        return all(term in self._table.rows for term in replaced) and not self._changed(frozenset([block])).cycle()

    def _changed(self, blocks: frozenset[str]) -> FragmentationTable:
        return self._table.changed({term: linear for block in sorted(blocks) for term, linear in _ROWS[block].items()})

    def _weights(self, fitted_blocks: frozenset[str]) -> Weights:
        table = self._changed(fitted_blocks)
        if table.cycle():
            table = self._table
        matrices = table.matrices(self.unit_masses, self.signal_mz.size, self._method.index_of)
        nothing = np.zeros((self.unit_masses, self.signal_mz.size))
        spectra = {
            species: sum((matrices.get(part, nothing) for part in parts), nothing)
            * duty_cycle_correction(self.signal_mz)
            for species, parts in (PARTS | {"air": ("air",)}).items()
        }
        return Weights(spectra, np.array([spectra[species].sum(axis=0) for species in PARTS]))

    def possible(self, rates: Rates) -> frozenset[str]:
        """The blocks whose ions are all listed and measured."""
        return frozenset(block for block, index in self._indices.items() if np.isfinite(rates.ion[index]).all())

    def separable(self, rates: Rates) -> frozenset[str]:
        """The blocks whose ions this instrument separates."""
        return frozenset(block for block in self.possible(rates) if self._is_separable(block, rates))

    def trusted(self, difference: Rates) -> frozenset[str]:
        """The separable blocks whose fits hold in this interval."""
        return frozenset(block for block in self.separable(difference) if self._fits_hold(block, difference))

    def _is_separable(self, block: str, rates: Rates) -> bool:
        index = self._indices[block]
        if block == "NH4" and rates.ion_resolving_power[index].min() < _AMMONIUM_RESOLVING_POWER:
            return False
        return not rates.ion_separation[index].min() < SMALLEST_SEPARATION

    def _fits_hold(self, block: str, rates: Rates) -> bool:
        index = self._indices[block]
        if (rates.ion_flags[index] & IonFlag.POOR_FIT).any():
            return False
        nominal = np.round(self._method.table.mz[index]).astype(np.int64) - 1
        signal = np.abs(rates.unit_mass[nominal]).sum() + 4 * np.sqrt(rates.ion_counting_variance[index].sum())
        return bool(np.sqrt(rates.ion_model_variance[index].sum()) < USABLE_PRECISION * signal)


def _less_nitrate(row: Linear, share: float) -> Linear:
    """Nitrate salts release CO2 from the vaporiser (Pieber)."""
    nitrate: list[Term] = [("no3", 30), ("no3", 46)]
    return row | {term: row.get(term, 0.0) - share for term in nitrate}
