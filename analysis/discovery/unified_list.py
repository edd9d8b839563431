"""Holzinger's unified mass list (2.1.5): the peaks of many sums, merged."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.isotopes import tie_isotopes

from .formulas import FormulaLibrary
from .found_ion import FoundIon, nominal_mass
from .naming import name_peaks
from .pursuit import Findings

_SAME_PEAK_FWHM = 0.4
_RAREST_SHARE = 0.05


@dataclass(frozen=True)
class UnifiedPeak:
    """One row of the unified list. Its label is a formula, or else `unknown` and its m/z."""

    label: str
    mz: float
    precision_ppm: float
    rate: float  # ions/s, in the sums that show it
    detections: int  # 0, with NaN before it, for an ion that is only kept from the station's list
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
        axis_sigma=members[0].ion.axis_sigma * (1.0 if mz.size == 1 else 0.7),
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


def _is_isotope_of_named(ion: FoundIon, named: Sequence[tuple[float, float]]) -> bool:
    """`named` has the m/z and area of the isotopes that the search did not expect, such as 54Fe."""
    area = sum(area for mz, area in named if abs(mz - ion.mz) < 0.15 * ion.fwhm_th + 2 * ion.mz_sigma)
    return ion.area < 1.5 * area + 2 * ion.area_sigma if area > 0.3 * ion.area else False


def _as_the_station_spells(formula: str, method: Method) -> str:
    """So that its series keeps its name."""
    index = method.index_of(formula)
    return formula if index is None else method.fitted[index].label


def unify(lists: Sequence[PeakList], method: Method) -> list[UnifiedPeak]:
    """The peaks that enough of the lists show, in order of m/z. A formula names only the strongest that it fits.

    An aerosol station's own ions all stay, since its species rest on ions that are too weak or too close to be found.
    """
    kept = method.ions if method.settings.species.quantifier in ("aerosol", "ams") else ()
    clusters = _cluster(_Detection(ion, one.seconds) for one in lists for ion in one.findings.compounds)
    clusters = [members for members in clusters if len(members) >= _RAREST_SHARE * len(lists)]
    isotope_clusters = _cluster(_Detection(ion, one.seconds) for one in lists for ion in one.findings.isotopes)
    compounds = [_merge(members) for members in clusters]
    namings = name_peaks(Findings(compounds, [_merge(members) for members in isotope_clusters]), FormulaLibrary(method))
    peaks = []
    taken = set[str]()
    tied: list[tuple[float, float]] = []
    for ion, members, naming in sorted(zip(compounds, clusters, namings, strict=True), key=lambda one: -one[0].area):
        if _is_isotope_of_named(ion, tied):
            continue
        label = f"unknown {ion.mz:.4f}"
        mz = ion.mz
        if naming.is_clear and naming.candidates[0] not in taken:
            taken.add(naming.candidates[0])
            label = _as_the_station_spells(naming.candidates[0], method)
            table = tie_isotopes([parse_ion(naming.candidates[0])])
            if kept:
                mz = float(table.mz[0])  # a blend's centre may lie further off than an ion list allows
            isotopes = zip(table.tied_mz.tolist(), (ion.area * table.tied_ratio).tolist(), strict=True)
            tied += [(mz, area) for mz, area in isotopes if round(mz - ion.mz) not in (1, 2, 3)]
        beside = [one.label for one in kept if abs(one.mz - mz) < _SAME_PEAK_FWHM * ion.fwhm_th]
        if beside and label not in beside:
            continue
        peaks.append(UnifiedPeak(label, mz, naming.mz_sigma_ppm, ion.area, len(members), naming.candidates))
    labels = {peak.label for peak in peaks}
    peaks += [UnifiedPeak(one.label, one.mz, np.nan, np.nan, 0, ()) for one in kept if one.label not in labels]
    return sorted(peaks, key=lambda peak: peak.mz)
