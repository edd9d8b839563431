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
        mz = method.table.mz
        nominal = np.round(mz).astype(np.int64)
        listed = [index for index in map(method.index_of, formulas) if index is not None]
        watched = [index for index in listed if nominal[index] <= method.settings.ions.unit_masses]
        self._watched = np.array(watched, np.int64)
        self._mass = nominal[self._watched]
        # One row for each watched ion, so that all are solved in one call.
        beside = [mz[(nominal == nominal[index]) & (np.arange(mz.size) != index)] for index in watched]
        self._fitted_mz = np.column_stack([mz[self._watched], _padded(beside, np.nan)])
        possible = [possible_organics(mass) for mass in self._mass.tolist()]
        self._possible_mz = _padded([ions for ions, _ in possible], np.nan)
        self._chance = _padded([chance for _, chance in possible], 0.0)

    def errors(self, difference: Rates, guest_mz: Floats, all_organics: float) -> Uncertain:
        """Zero for each fitted ion, with the variance that unlisted ions add to it. All are in ions/s."""
        signal = difference.unit_mass[self._mass - 1]
        rest = signal - difference.ion[self._watched]
        organics = np.maximum(np.maximum(rest, np.minimum(signal, _USUAL_SHARE_OF_A_MASS * all_organics)), 0.0)
        guests = _padded([guest_mz[is_there] for is_there in np.round(guest_mz) == self._mass[:, None]], np.nan)
        fwhm_th = self._mass / difference.ion_resolving_power[self._watched]
        leak = leak_into_first(np.hstack([self._fitted_mz, guests]), self._possible_mz, fwhm_th)
        variance = np.zeros(difference.ion.size)
        # An ion that leaks more than itself lies so far out that the fit would fail, or admit it as a guest.
        variance[self._watched] = np.nan_to_num(organics**2 * (self._chance * np.minimum(leak**2, 1.0)).sum(axis=1))
        return Uncertain.of(np.zeros(variance.size), model_variance=variance).flagged(IonFlag.UNRESOLVED)


def _padded(rows: list[Floats], filler: float) -> Floats:
    table = np.full((len(rows), max(map(len, rows), default=0)), filler)
    for padded, row in zip(table, rows, strict=True):
        padded[: row.size] = row
    return table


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


def leak_into_first(fitted_mz: Floats, unlisted_mz: Floats, fwhm_th: Floats | float) -> Floats:
    """The share of each unlisted peak that least squares gives to the first fitted one, if all are Gaussian.

    Each argument may have a first axis for several groups of peaks. An m/z of NaN is no peak.
    """
    sigma_th = np.asarray(fwhm_th)[..., None, None] / _FWHM_PER_SIGMA

    def overlaps(other_mz: Floats) -> Floats:
        distance = (fitted_mz[..., :, None] - other_mz[..., None, :]) / sigma_th
        return np.asarray(np.nan_to_num(np.exp(-(distance**2) / 4)))

    leaks: Floats = np.linalg.pinv(overlaps(fitted_mz), hermitian=True) @ overlaps(unlisted_mz)
    return leaks[..., 0, :]
