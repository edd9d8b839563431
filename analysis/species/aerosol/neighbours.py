"""What organic ions that are on no list may add to an inorganic ion or a marker, or take from it.

An ion that is too close to its neighbours to become a guest is shared out among them by the fit, which then looks
as good as ever. Its formula is unknown, but only a few are possible at each mass, and each leaks by a known share.
"""

from collections.abc import Iterable
from functools import cache
from itertools import product

import numpy as np

from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.method import Method
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Floats, IonFlag

# The odds that an ion makes up the organics at its mass, against a hydrocarbon's. Estimates, not measurements.
_ODDS_BY_OXYGENS = (1.0, 1.0, 0.3, 0.03)
_ODDS_OF_NITROGEN = 0.1
_ODDS_IF_NEARLY_BARE = 0.1  # with fewer than one hydrogen to three carbons
# Of all organics: what a nominal mass may hold even if the fit gives all of it to the inorganic ion.
_USUAL_SHARE_OF_A_MASS = 0.002
_FWHM_PER_SIGMA = 2.355


class UnlistedNeighbours:
    """For those of `formulas` that are on the list."""

    def __init__(self, method: Method, formulas: Iterable[str]) -> None:
        self._mz = method.table.mz
        self._nominal = np.round(self._mz).astype(np.int64)
        listed = [index for index in map(method.index_of, formulas) if index is not None]
        self._watched = [index for index in listed if self._nominal[index] <= method.settings.ions.unit_masses]

    def errors(self, difference: Rates, guest_mz: Floats, all_organics: float) -> Uncertain:
        """Zero for each fitted ion, with the variance that unlisted ions add to it. All are in ions/s."""
        variance = np.zeros(self._mz.size)
        for index in self._watched:
            mass = int(self._nominal[index])
            signal = difference.unit_mass[mass - 1]
            resolving_power = difference.ion_resolving_power[index]
            if not np.isfinite(signal + difference.ion[index] + resolving_power):
                continue
            organics = max(signal - difference.ion[index], min(signal, _USUAL_SHARE_OF_A_MASS * all_organics), 0.0)
            is_beside = self._nominal == mass
            is_beside[index] = False
            fitted_mz = np.concatenate([self._mz[[index]], self._mz[is_beside], guest_mz[np.round(guest_mz) == mass]])
            possible_mz, chance = possible_organics(mass)
            leak = leak_into_first(fitted_mz, possible_mz, mass / resolving_power)
            # An ion that leaks more than itself lies so far out that the fit would fail, or admit it as a guest.
            variance[index] = organics**2 * (chance @ np.minimum(leak**2, 1.0))
        return Uncertain.of(np.zeros(variance.size), model_variance=variance).flagged(IonFlag.UNRESOLVED)


@cache
def possible_organics(mass: int) -> tuple[Floats, Floats]:
    """The m/z of the CxHyNnOz+ ions of a nominal mass, and each one's chance of making up the organics there."""
    mz = []
    odds = []
    for carbons, nitrogens, oxygens in product(range(1, mass // 12 + 1), range(2), range(len(_ODDS_BY_OXYGENS))):
        hydrogens = mass - 12 * carbons - 14 * nitrogens - 16 * oxygens
        if not 0 <= hydrogens <= 2 * carbons + nitrogens + 3 or oxygens > carbons + 1:
            continue
        mz.append(parse_ion("C" * carbons + "H" * hydrogens + "N" * nitrogens + "O" * oxygens + "+").mz)
        odds.append(_ODDS_BY_OXYGENS[oxygens] * _ODDS_OF_NITROGEN**nitrogens)
        if 3 * hydrogens < carbons:
            odds[-1] *= _ODDS_IF_NEARLY_BARE
    return np.array(mz), np.array(odds) / (sum(odds) or 1.0)


def leak_into_first(fitted_mz: Floats, unlisted_mz: Floats, fwhm_th: float) -> Floats:
    """The share of each unlisted peak that least squares gives to the first fitted one, if all are Gaussian."""

    def overlaps(other_mz: Floats) -> Floats:
        distance = np.subtract.outer(fitted_mz, other_mz) * _FWHM_PER_SIGMA / fwhm_th
        overlap: Floats = np.exp(-(distance**2) / 4)
        return overlap

    leak: Floats = np.linalg.pinv(overlaps(fitted_mz), hermitian=True)[0] @ overlaps(unlisted_mz)
    return leak
