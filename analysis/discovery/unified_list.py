"""Holzinger's unified mass list (2.1.5): the peaks of many sums, merged."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.method.method import Method

from .formulas import FoundIon, candidates
from .pursuit import Findings, nominal_mass

_SAME_PEAK_FWHM = 0.4
_RAREST_SHARE = 0.05
# A formula names a peak only if it is this much likelier than the next, in units of its score.
_CLEAR_LEAD, _WORST_SCORE = 3.0, 8.0


@dataclass(frozen=True)
class UnifiedPeak:
    label: str
    mz: float
    precision_ppm: float
    rate: float  # ions/s, in the sums that show it
    detections: int
    formulas: tuple[str, ...]


@dataclass(frozen=True)
class PeakList:
    findings: Findings
    seconds: float


def _merge(members: Sequence[tuple[FoundIon, float]]) -> FoundIon:
    """Areas become rates. The precision is the scatter between sums, where that exceeds their own errors."""
    mz, sigma, area, area_sigma, seconds = np.array([(i.mz, i.mz_sigma, i.area, i.area_sigma, s) for i, s in members]).T
    weight = sigma**-2.0
    mean = float(np.average(mz, weights=weight))
    # Errors of calibration repeat from sum to sum, so more sums do not beat the best one by much.
    precision = (
        max(0.7 * sigma.min(), np.sqrt(np.average((mz - mean) ** 2, weights=weight))) if mz.size > 1 else sigma[0]
    )
    total = seconds.sum()
    return replace(
        members[0][0],
        mz=mean,
        mz_sigma=float(precision),
        area=float(area.sum() / total),
        area_sigma=float(np.linalg.norm(area_sigma) / total),
    )


def _cluster(detections: Iterable[tuple[FoundIon, float]]) -> list[list[tuple[FoundIon, float]]]:
    """The most precise detections found the clusters, and the others join the nearest."""
    clusters: dict[int, list[list[tuple[FoundIon, float]]]] = {}
    for ion, seconds in sorted(detections, key=lambda detection: detection[0].mz_sigma):
        at_this_mass = clusters.setdefault(nominal_mass(ion.mz), [])
        nearest = min(at_this_mass, key=lambda members: abs(members[0][0].mz - ion.mz), default=None)
        reach = _SAME_PEAK_FWHM * ion.fwhm_th + min(ion.mz_sigma, 0.3 * ion.fwhm_th)
        if nearest is None or abs(nearest[0][0].mz - ion.mz) > reach:
            at_this_mass.append(nearest := [])
        nearest.append((ion, seconds))
    return [members for at_one_mass in clusters.values() for members in at_one_mass]


def unify(lists: Sequence[PeakList], method: Method) -> list[UnifiedPeak]:
    groups = _cluster((ion, one.seconds) for one in lists for ion in one.findings.compounds)
    groups = [members for members in groups if len(members) >= _RAREST_SHARE * len(lists)]
    compounds = [_merge(members) for members in groups]
    isotopes = [
        _merge(members) for members in _cluster((ion, one.seconds) for one in lists for ion in one.findings.isotopes)
    ]
    peaks, taken = [], set[str]()
    for ion, members in sorted(zip(compounds, groups, strict=True), key=lambda pair: -pair[0].area):
        # A primary ion's rare isotope stands alone where its parent is saturated or cut off.
        rare = [
            one.label
            for one in method.fitted
            if "[" in one.label and abs(one.mz - ion.mz) < 0.15 * ion.fwhm_th + 2 * ion.mz_sigma
        ]
        library = method.settings.calibration.library
        scored = candidates(ion, compounds + isotopes, library, method.settings.ions.charge)
        scored = [(rare[0], 0.0)] if rare and not (scored and scored[0][1] < _CLEAR_LEAD) else scored
        scores = [score for _, score in scored] + [np.inf] * 2
        is_clear = scores[0] < _WORST_SCORE and scores[1] - scores[0] > _CLEAR_LEAD and scored[0][0] not in taken
        label = scored[0][0] if is_clear else f"unknown {ion.mz:.4f}"
        taken.add(label)
        peaks.append(
            UnifiedPeak(
                label, ion.mz, 1e6 * ion.mz_sigma / ion.mz, ion.area, len(members), tuple(name for name, _ in scored)
            )
        )
    return sorted(peaks, key=lambda peak: peak.mz)
