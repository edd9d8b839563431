"""Holzinger's unified mass list (2.1.5): the peaks of many sums, merged."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tofstream.analysis.method.method import Method

from .formulas import FoundIon, candidates
from .pursuit import Findings, nominal_mass

_SAME_PEAK_FWHM = 0.4
_RAREST_SHARE = 0.05
# A formula names a peak only if it is this much likelier than the next, in units of its score.
_CLEAR_LEAD = 3.0
_WORST_SCORE = 8.0


@dataclass(frozen=True)
class UnifiedPeak:
    """One row of the unified list. Its label is a formula, or else `unknown` and its m/z."""

    label: str
    mz: float
    precision_ppm: float
    rate: float  # ions/s, in the sums that show it
    detections: int
    formulas: tuple[str, ...]


@dataclass(frozen=True)
class PeakList:
    """The peaks of one sum over `seconds` of spectra."""

    findings: Findings
    seconds: float


class _Detection(NamedTuple):
    ion: FoundIon
    seconds: float  # of the sum that shows it


def _merge(members: Sequence[_Detection]) -> FoundIon:
    """Areas become rates. The precision is the scatter between sums, where that exceeds their own errors."""
    rows = [(ion.mz, ion.mz_sigma, ion.area, ion.area_sigma, seconds) for ion, seconds in members]
    mz, sigma, area, area_sigma, seconds = np.array(rows).T
    weight = sigma**-2.0
    mean = float(np.average(mz, weights=weight))
    precision = sigma[0]
    if mz.size > 1:
        scatter = np.sqrt(np.average((mz - mean) ** 2, weights=weight))
        # Errors of calibration repeat from sum to sum, so more sums do not beat the best one by much.
        precision = max(0.7 * sigma.min(), scatter)
    total = seconds.sum()
    return replace(
        members[0].ion,
        mz=mean,
        mz_sigma=float(precision),
        area=float(area.sum() / total),
        area_sigma=float(np.linalg.norm(area_sigma) / total),
    )


def _cluster(detections: Iterable[_Detection]) -> list[list[_Detection]]:
    """The most precise detections found the clusters, and the others join the nearest."""
    clusters: dict[int, list[list[_Detection]]] = {}
    for detection in sorted(detections, key=lambda detection: detection.ion.mz_sigma):
        ion = detection.ion
        at_this_mass = clusters.setdefault(nominal_mass(ion.mz), [])
        nearest = min(at_this_mass, key=lambda members: abs(members[0].ion.mz - ion.mz), default=None)
        reach = _SAME_PEAK_FWHM * ion.fwhm_th + min(ion.mz_sigma, 0.3 * ion.fwhm_th)
        if nearest is None or abs(nearest[0].ion.mz - ion.mz) > reach:
            at_this_mass.append([detection])
        else:
            nearest.append(detection)
    return [members for at_one_mass in clusters.values() for members in at_one_mass]


def _formulas(ion: FoundIon, all_ions: Sequence[FoundIon], method: Method) -> list[tuple[str, float]]:
    """With their scores, the likeliest first."""
    scored = candidates(ion, all_ions, method.settings.calibration.library, method.settings.ions.charge)
    if scored and scored[0][1] < _CLEAR_LEAD:
        return scored
    # A primary ion's rare isotope stands alone where its parent is saturated or cut off.
    for fitted in method.fitted:
        if "[" in fitted.label and abs(fitted.mz - ion.mz) < 0.15 * ion.fwhm_th + 2 * ion.mz_sigma:
            return [(fitted.label, 0.0)]
    return scored


def _has_clear_winner(scored: Sequence[tuple[str, float]]) -> bool:
    if not scored:
        return False
    best = scored[0][1]
    runner_up = scored[1][1] if len(scored) > 1 else np.inf
    return best < _WORST_SCORE and runner_up - best > _CLEAR_LEAD


def unify(lists: Sequence[PeakList], method: Method) -> list[UnifiedPeak]:
    """The peaks that enough of the lists show, in order of m/z. A formula names only the strongest that it fits."""
    clusters = _cluster(_Detection(ion, one.seconds) for one in lists for ion in one.findings.compounds)
    clusters = [members for members in clusters if len(members) >= _RAREST_SHARE * len(lists)]
    isotope_clusters = _cluster(_Detection(ion, one.seconds) for one in lists for ion in one.findings.isotopes)
    compounds = [_merge(members) for members in clusters]
    all_ions = compounds + [_merge(members) for members in isotope_clusters]
    peaks = []
    taken = set[str]()
    for ion, members in sorted(zip(compounds, clusters, strict=True), key=lambda pair: -pair[0].area):
        scored = _formulas(ion, all_ions, method)
        formulas = tuple(formula for formula, _ in scored)
        label = f"unknown {ion.mz:.4f}"
        if _has_clear_winner(scored) and formulas[0] not in taken:
            label = formulas[0]
        taken.add(label)
        peaks.append(UnifiedPeak(label, ion.mz, 1e6 * ion.mz_sigma / ion.mz, ion.area, len(members), formulas))
    return sorted(peaks, key=lambda peak: peak.mz)
