"""Formulas for a measured m/z, and what the isotope peaks beside it allow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from tofstream.analysis.method.library import element_ions
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.isotopes import CARBON_13_RATIO, CARBON_13_STEP_TH, tie_isotopes
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import Library

_MOST_CANDIDATES = 4
_PLAUSIBLE_SCORE = 6.0
_HYDROGEN_MASS = 1.00782503
_ELECTRON_MASS = 0.00054858
# 34S, and one to three 37Cl, or 81Br: all lie near 1.997 Th above their parent.
_HEAVY_STEP_TH = 1.9968
_HEAVY_RATIOS = (0.0447, 0.089, 0.32, 0.64, 0.97)


class _Isotope(NamedTuple):
    step_th: float  # above its parent
    share_per_th: float  # the largest share of its parent that it reaches, for each Th of the parent


_CARBON_13 = _Isotope(CARBON_13_STEP_TH, CARBON_13_RATIO / 12)
_OXYGEN_18 = _Isotope(2.0055, 0.00205 / 16)
_DEUTERIUM = _Isotope(1.00628, 4e-5)


@dataclass(frozen=True)
class FoundIon:
    """A peak that a search has measured. Its area is in ions."""

    mz: float
    mz_sigma: float  # with the calibration's
    fwhm_th: float
    area: float
    area_sigma: float


@cache
def _skeletons() -> tuple[Floats, Floats]:
    """Counts of C, N, O and S, and their masses."""
    counts = np.indices((41, 3, 13, 2)).reshape(4, -1).T
    carbons, nitrogens, oxygens, sulphurs = counts.T
    counts = counts[(oxygens <= carbons + 3 + sulphurs) & (nitrogens <= carbons + 1) & (counts.sum(axis=1) > 0)]
    return counts, counts @ [12.0, 14.0030740, 15.9949146, 31.9720712]


def _formulas_near(mz: float, tolerance_th: float, library: Library, charge: int) -> list[tuple[str, float]]:
    """Each with a penalty for being unusual."""
    counts, masses = _skeletons()
    hydrogens = np.round((mz - masses) / _HYDROGEN_MASS)
    formula_mz = masses + _HYDROGEN_MASS * hydrogens - _ELECTRON_MASS * charge
    near = (hydrogens >= 0) & (np.abs(formula_mz - mz) < tolerance_th)
    found = []
    if library == "elements":
        found = [(label, 0.0) for label, exact in element_ions() if abs(exact - mz) < tolerance_th]
    for (c, n, o, s), h in zip(counts[near].astype(int).tolist(), hydrogens[near].astype(int).tolist(), strict=True):
        penalty = _penalty(c, h, n, o, s, protonated=library == "protonated")
        if penalty is not None:
            found.append((_label((c, h, n, o, s), charge), penalty))
    return found


def _penalty(c: int, h: int, n: int, o: int, s: int, protonated: bool) -> float | None:
    """How unusual an ion with these counts of atoms is; None if it has too few or too many hydrogens."""
    saturated = 2 * c + 3 + n
    if protonated:
        fewest = c // 2
        most = saturated + 2 * min(o, 2)  # water can cling to it
    else:
        fewest = c // 4
        most = saturated
    if not fewest <= h <= most:
        return None
    penalty = 1.5 * n + 3 * s + 0.3 * o
    if o > c:
        penalty += 2
    if h > saturated:
        penalty += 2
    # A protonated molecule has no unpaired electron.
    if protonated and (h + n) % 2 == 0:
        penalty += 5
    return penalty


def _label(counts: tuple[int, ...], charge: int) -> str:
    """From the counts of C, H, N, O and S."""
    label = ""
    for element, count in zip("CHNOS", counts, strict=True):
        if count == 1:
            label += element
        elif count > 1:
            label += f"{element}{count}"
    return label + ("-" if charge < 0 else "+")


def _beside(ion: FoundIon, ions: Sequence[FoundIon], step_th: float, reach_fwhm: float) -> list[FoundIon]:
    """Those of `ions` that lie `step_th` above `ion`."""
    return [
        other
        for other in ions
        if abs(other.mz - ion.mz - step_th)
        < reach_fwhm * ion.fwhm_th + 2 * min(np.hypot(ion.mz_sigma, other.mz_sigma), 0.2 * ion.fwhm_th)
    ]


def _scored(ion: FoundIon, library: Library, charge: int) -> list[tuple[str, float]]:
    """By m/z and plausibility, the likeliest first. A score lower by 2 is e times as likely."""
    sigma_th = float(np.hypot(ion.mz_sigma, 0.03 * ion.fwhm_th))
    formulas = _formulas_near(ion.mz, 3 * sigma_th, library, charge)
    scored = [(label, ((parse_ion(label).mz - ion.mz) / sigma_th) ** 2 + penalty) for label, penalty in formulas]
    return sorted(scored, key=lambda pair: pair[1])[: 2 * _MOST_CANDIDATES]


@lru_cache(maxsize=4096)
def _pattern(label: str) -> Floats:
    """For one to three masses higher: the mean distance in Th, and the ratio to the ion's own peak."""
    ion = parse_ion(label)
    table = tie_isotopes([ion])
    steps = table.tied_mz - ion.mz
    ratios = np.array([np.where(np.round(steps) == step, table.tied_ratio, 0.0) for step in (1, 2, 3)])
    total = ratios.sum(axis=1)
    # The tiny terms put a mass without isotopes at its whole step.
    mean_step = (ratios @ steps + [1e-12, 2e-12, 3e-12]) / (total + 1e-12)
    return np.stack([mean_step, total], axis=1)


def expected_isotopes(ion: FoundIon, library: Library, charge: int) -> list[tuple[float, float, float]]:
    """M/z, area and its error, from the formulas that fit, or else from a typical organic ion."""
    scored = _scored(ion, library, charge)
    if scored:
        scores = np.array([score for _, score in scored])
        patterns = np.array([_pattern(label) for label, _ in scored])
        weights = np.exp((scores[0] - scores) / 2)
        doubt = 0.1 if scores[0] < _PLAUSIBLE_SCORE else 0.4
    else:
        one_higher = _CARBON_13.share_per_th * 0.7 * ion.mz
        two_higher = one_higher**2 / 2 + 0.25 * _OXYGEN_18.share_per_th * ion.mz
        patterns = np.array([[(_CARBON_13.step_th, one_higher), (_OXYGEN_18.step_th, two_higher)]])
        weights = np.ones(1)
        doubt = 0.4
    steps, ratios = np.average(patterns, axis=0, weights=weights).T
    spreads = np.sqrt(np.average((patterns[:, :, 1] - ratios) ** 2, axis=0, weights=weights) + (doubt * ratios) ** 2)
    errors = np.hypot(spreads * ion.area, ratios * ion.area_sigma)
    peaks = zip(ion.mz + steps, ratios * ion.area, errors, strict=True)
    return [(float(mz), float(area), float(error)) for mz, area, error in peaks if area > 0.02 * ion.area_sigma]


def is_isotope(ion: FoundIon, lighter: Sequence[FoundIon], reach_fwhm: float) -> bool:
    """Whether a peak beyond the expected isotopes still has the very place and a possible size of one."""
    for step_th, share_per_th in (_CARBON_13, _OXYGEN_18, _DEUTERIUM):
        for parent in _beside(ion, lighter, -step_th, reach_fwhm):
            if ion.area < 0.6 * share_per_th * parent.mz * parent.area:
                return True
    for parent in _beside(ion, lighter, -_HEAVY_STEP_TH, 0.02):
        # Two compounds that differ by two hydrogens lie 0.019 Th further apart, which must be told from this.
        if np.hypot(ion.mz_sigma, parent.mz_sigma) < 0.002:
            for ratio in _HEAVY_RATIOS:
                if abs(ion.area - ratio * parent.area) < 0.08 * ratio * parent.area + 2 * ion.area_sigma:
                    return True
    return False


def candidates(ion: FoundIon, ions: Sequence[FoundIon], library: Library, charge: int) -> list[tuple[str, float]]:
    """Formulas with their scores, without those whose isotope peaks are clearly not among `ions`."""
    near = [other for other in ions if 0 < other.mz - ion.mz < 3.6]
    possible = [
        (label, score)
        for label, score in _scored(ion, library, charge)
        if all(_has_isotope(ion, near, step_th, ratio) for step_th, ratio in _pattern(label).tolist())
    ]
    return possible[:_MOST_CANDIDATES]


def _has_isotope(ion: FoundIon, ions: Sequence[FoundIon], step_th: float, ratio: float) -> bool:
    """A larger peak there may be another compound, and none at all may lie outside the spectrum."""
    seen = _beside(ion, ions, step_th, 0.8)
    return not seen or sum(other.area + 3 * other.area_sigma for other in seen) > 0.4 * ratio * ion.area
