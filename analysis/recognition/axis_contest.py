"""The mass axis of an unknown instrument: every set of calibrants tries for a lock on the same peaks."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tofstream.analysis.calibration.lock import find_lock
from tofstream.analysis.method.library import library_mz
from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.mass_axis import bins_from_hint
from tofstream.analysis.vocabulary.records import CalibrationHint, Floats
from tofstream.analysis.vocabulary.settings import Library

from .named_peaks import NamedPeaks, mz_of_labels
from .spectrum_sum import SpectrumSum

WATER_CLUSTERS = ("H3O+", "H3[18O]+", "H5O2+", "H5O[18O]+", "H7O3+", "H7O2[18O]+", "H9O4+", "H11O5+", "H13O6+")
# What sources make by themselves, for the instruments whose profile's calibrants are missing or that have no profile.
# Acetate is not among them: its ions lie beside those of acetone, and lock falsely on a PTR-MS.
_FAMILIES = {
    "water clusters": WATER_CLUSTERS,
    "ammonium clusters": ("NH4+", "(H2O)NH4+", "(NH3)NH4+", "(H2O)2NH4+", "(H2O)3NH4+", "(H2O)4NH4+"),
    "benzene ions": ("C6H6+", "[13C]C5H6+", "C12H12+", "[13C]C11H12+", "(H2O)C6H6+"),
    "hydroxide clusters": ("HO-", "(H2O)HO-", "(H2O)2HO-", "(H2O)3HO-", "(H2O)4HO-", "(H2O)5HO-"),
    "superoxide clusters": ("O2-", "(H2O)O2-", "(H2O)2O2-", "(H2O)3O2-", "CO3-", "CO4-", "(H2O)CO3-"),
    "bromide ions": ("Br-", "[81Br]-", "(H2O)Br-", "(H2O)[81Br]-", "[79Br][81Br]-", "[79Br]2[81Br]-"),
    "iodide ions": ("I-", "I(H2O)-", "I(H2[18O])-", "I(H2O)2-", "I2-", "I3-"),
    "nitrate ions": ("NO3-", "NO2[18O]-", "(H2O)NO3-", "(HNO3)NO3-", "HN2O5[18O]-", "(HNO3)2NO3-"),
}
# Among so many attempts, a dense spectrum may give one lock by chance. That one explains little of the signal.
_TELLING_SHARE = 0.15
_MOST_OF_THE_SIGNAL = 0.5
_FEWEST_WEAK_CALIBRANTS = 4
_AGREEING_HINT_PPM = 1000.0
_LOG_MARGIN = 6.0


@dataclass(frozen=True, eq=False)
class Entrant:
    """A profile's calibrants, or a family of ions."""

    name: str
    calibrants: tuple[str, ...]
    ions: tuple[str, ...]  # all that it expects
    known_mz: Floats
    library: Library


@dataclass(frozen=True, eq=False)
class FoundAxis:
    entrant: Entrant
    named: NamedPeaks

    @property
    def log_odds(self) -> float:
        return self.named.lock.log_odds

    @property
    def share(self) -> float:
        """Of the signal, in the ions that the entrant expects, less what they would hold by accident."""
        return self.named.share_beyond_chance(self.entrant.ions)

    @property
    def hint_error_ppm(self) -> float:
        """How far the stored calibration lies from this one, at the calibrants. NaN if there is none."""
        hint = self.named.summed.first.hint
        found = self.named.lock.calibrants
        if hint is None:
            return np.nan
        apart_bins = np.abs(bins_from_hint(hint, found.mz) - found.bin)
        return float(np.median(apart_bins / self.named.law.bins_per_ppm(found.mz)))

    @property
    def agrees_with_hint(self) -> bool:
        return self.hint_error_ppm < _AGREEING_HINT_PPM


def entrants_of(methods: Mapping[str, Method]) -> list[Entrant]:
    """The profiles, by their names, and then the families."""
    entrants = [
        Entrant(
            name,
            tuple(ion.label for ion in method.calibrants),
            tuple(ion.label for ion in method.fitted),
            method.known_mz,
            method.settings.calibration.library,
        )
        for name, method in methods.items()
    ]
    for name, ions in _FAMILIES.items():
        library: Library = "protonated" if ions[0].endswith("+") else "none"
        entrants.append(Entrant(name, ions, ions, np.union1d(mz_of_labels(ions), library_mz(library)), library))
    return entrants


def find_axes(summed: SpectrumSum, entrants: list[Entrant]) -> list[FoundAxis]:
    """The credible locks, the likeliest first. The slow search is spared where the quick one explains the spectrum."""
    found: dict[str, FoundAxis] = {}
    for quick in (True, False):
        for entrant in entrants:
            axis = _attempt(summed, entrant, summed.first.hint, quick)
            if axis is not None and _is_credible(axis):
                found[entrant.name] = axis
        axes = sorted(found.values(), key=lambda axis: -axis.log_odds)
        if axes and axes[0].share > _MOST_OF_THE_SIGNAL and rival_of(axes) is None:
            break
    return axes


def _attempt(summed: SpectrumSum, entrant: Entrant, hint: CalibrationHint | None, quick: bool) -> FoundAxis | None:
    calibrant_mz = mz_of_labels(entrant.calibrants)
    lock = find_lock(summed.peaks, calibrant_mz, entrant.known_mz, summed.ranges, hint, "auto", quick)
    return None if lock is None else FoundAxis(entrant, NamedPeaks(summed, lock))


def _is_credible(axis: FoundAxis) -> bool:
    """Near a good hint, any dense spectrum has some peaks where an entrant wants them. Those must do without it."""
    named = axis.named
    if axis.share > _TELLING_SHARE:
        return True
    unaided = _attempt(named.summed, axis.entrant, None, quick=False) if named.summed.first.hint else axis
    if unaided is None or not named.has_the_axis_of(unaided.named.lock):
        return False
    return unaided.named.lock.calibrants.mz.size >= _FEWEST_WEAK_CALIBRANTS


def plainest(axes: list[FoundAxis]) -> FoundAxis:
    """Of those on the likeliest axis, the entrant that explains about as much as any with the fewest ions."""
    alike = [axis for axis in axes if axes[0].named.has_the_axis_of(axis.named.lock)] or axes[:1]
    most = max(axis.share for axis in alike)
    return min((axis for axis in alike if axis.share >= most - abs(most) / 3), key=lambda axis: len(axis.entrant.ions))


def rival_of(axes: list[FoundAxis]) -> FoundAxis | None:
    """A lock that is nearly as likely as the first, but on another axis."""
    best = axes[0]
    close = (axis for axis in axes[1:] if axis.log_odds > best.log_odds - _LOG_MARGIN)
    return next((axis for axis in close if not best.named.has_the_axis_of(axis.named.lock)), None)
