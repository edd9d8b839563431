"""The chance of each formula for each peak, from its position, its isotopes, chemical sense and its relatives.

The peaks are judged together, in rounds. Those that are sure show the axis's error, the precision of isotope ratios and
which kinds of compound are common, and with that more become sure. A peak may also be nothing that the library has.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tofstream.analysis.vocabulary.ions import Atoms, largest_defect_th
from tofstream.analysis.vocabulary.records import Floats

from .axis_check import position_density, true_positions
from .formulas import TRAITS, FormulaLibrary, isotope_pattern, with_atoms
from .found_ion import FoundIon, nominal_mass
from .pursuit import Findings

_ROUNDS = 6
_SURE = 0.8
_CLEARLY_AHEAD = 0.9
_MOST_CANDIDATES = 4
_FAINTEST_CANDIDATE = 1e-3
_MOST_WEIGHED = 40  # formulas for one peak
_STRANGERS = 0.1  # the share of peaks that the library lacks, until the spectrum shows more
_PRIOR_PEAKS = 3.0  # a trait's weight is worth as much as so many peaks
_SERIES_STEPS = (((("C", 12), 1), (("H", 1), 2)), ((("O", 16), 1),), ((("H", 1), 2), (("O", 16), 1)))
_SERIES_GAIN = 0.7  # for each relative that is present
_ISOTOPE_REACH_FWHM = 0.5
_ISOTOPE_ERROR = 0.2  # until the sure peaks show it
_SMALLEST_ISOTOPE_ERROR = 0.03
_ODD_ISOTOPES = 0.05  # the chance that a neighbour or the detector has spoiled an isotope's peak


@dataclass(frozen=True)
class Naming:
    """What one peak may be."""

    candidates: tuple[str, ...]  # the likeliest first
    is_clear: bool  # whether the first is clearly ahead of all else
    mz_sigma_ppm: float  # as the other peaks show it


class _Peak:
    """One peak with the formulas that it is worth weighing, and their present chances."""

    def __init__(self, ion: FoundIon, findings: Findings, library: FormulaLibrary) -> None:
        self.ion = ion
        self.formulas = library.at(nominal_mass(ion.mz))
        miss_ppm = 1e6 * (ion.mz / self.formulas.mz - 1)
        roughly = self.formulas.weight * position_density(miss_ppm, np.hypot(1e6 * ion.mz_sigma / ion.mz, 10.0))
        self.near = np.argsort(-roughly)[:_MOST_WEIGHED]
        self.atoms = [self.formulas.atoms[k] for k in self.near]
        self.miss_ppm = miss_ppm[self.near]
        self.chance = np.zeros(self.near.size)
        patterns = np.array([isotope_pattern(one)[:2] for one in self.atoms]).reshape(-1, 2, 2)
        self.expected = ion.area * patterns[:, :, 1]  # (formula, one or two masses higher)
        self.seen = np.full((2, 2), np.nan)  # area and its error, at each of these
        self.is_shared = np.zeros(2, bool)  # with another compound
        isotopes = [other for other in findings.isotopes if 0 < other.mz - ion.mz < 2.5]
        compounds = [other for other in findings.compounds if 0 < other.mz - ion.mz < 2.5]
        for step in range(2) if self.atoms else ():
            others = ion.beside(compounds, patterns[0, step, 0], 2 * _ISOTOPE_REACH_FWHM)
            there = ion.beside(isotopes, patterns[0, step, 0], _ISOTOPE_REACH_FWHM) + others
            self.is_shared[step] = len(there) > 1 or bool(others)
            if there:
                sigma = np.linalg.norm([one.area_sigma for one in there])
                self.seen[:, step] = sum(one.area for one in there), sigma

    @property
    def best(self) -> int:
        return int(self.chance.argmax())

    def is_ahead(self, needed: float) -> bool:
        return bool(self.chance.size and self.chance.max() > needed)

    def isotope_fit(self, scale: float, error: float) -> Floats:
        """For each formula, from 1 down. `scale` is what isotopes read in this instrument, over their true size."""
        area, sigma = self.seen
        expected = scale * self.expected
        relative_error = np.hypot(error, self.ion.area_sigma / self.ion.area)
        excess = np.nan_to_num((area - expected) / np.hypot(sigma, relative_error * np.maximum(expected, area)))
        # A shared peak may be larger, but not smaller.
        excess = np.where(self.is_shared, np.minimum(excess, 0.0), excess)
        fit = _ODD_ISOTOPES + (1 - _ODD_ISOTOPES) * np.exp(-0.5 * excess**2)
        # What spoils one of them mostly spoils both.
        return np.asarray(np.maximum(fit.prod(axis=1), 0.5 * _ODD_ISOTOPES))


@lru_cache(maxsize=5000)
def _relatives(atoms: Atoms) -> list[Atoms | None]:
    steps = (tuple((nuclide, sign * count) for nuclide, count in step) for step in _SERIES_STEPS for sign in (1, -1))
    return [with_atoms(atoms, step) for step in steps]


def _relatives_present(peaks: Sequence[_Peak]) -> dict[Atoms | None, float]:
    """For each formula that has any: how many, each counted by its chance."""
    present = {peak.atoms[peak.best]: float(peak.chance.max()) for peak in peaks if peak.is_ahead(0.5)}
    count: dict[Atoms | None, float] = defaultdict(float)
    for atoms, chance in present.items():
        for relative in _relatives(atoms):
            count[relative] += chance
    return count


def _isotope_response(peaks: Sequence[_Peak]) -> tuple[float, float]:
    """What the first isotope of a sure peak reads, over its true size, and the relative scatter of that."""
    ratios = [
        peak.seen[0, 0] / peak.expected[peak.best, 0]
        for peak in peaks
        if peak.is_ahead(_SURE) and not peak.is_shared[0] and peak.expected[peak.best, 0] > 8 * peak.seen[1, 0]
    ]
    if len(ratios) < 5 or not np.median(ratios) > 0:
        return 1.0, _ISOTOPE_ERROR
    scale = float(np.median(ratios))
    return scale, max(1.48 * float(np.median(np.abs(np.array(ratios) / scale - 1))), _SMALLEST_ISOTOPE_ERROR)


def _weights(peak: _Peak, favour: Floats) -> Floats:
    """The share of each formula of its nominal mass. Where few are usual, they do not take it all."""
    weight = peak.formulas.weight * favour[np.arange(len(TRAITS)), peak.formulas.traits].prod(axis=1)
    return np.asarray(weight / (weight.sum() + 0.1))


def _learn_traits(peaks: Sequence[_Peak], favour: Floats) -> Floats:
    """As (trait, value): how much commoner each is among these peaks than the library's weights have it."""
    seen = np.zeros(favour.shape)
    expected = np.zeros(favour.shape)
    traits = np.arange(len(TRAITS))
    for peak in peaks:
        weight = _weights(peak, favour)
        np.add.at(seen, (traits, peak.formulas.traits[peak.near]), peak.chance[:, None])
        np.add.at(expected, (traits, peak.formulas.traits), (peak.chance.sum() * weight / (weight.sum() or 1))[:, None])
    # Half a step, since the traits go together and would each make the whole correction.
    return np.asarray(favour * ((seen + _PRIOR_PEAKS) / (expected + _PRIOR_PEAKS * favour)) ** 0.5)


def name_peaks(findings: Findings, library: FormulaLibrary) -> list[Naming]:
    """For each of the compounds."""
    ions = findings.compounds
    peaks = [_Peak(ion, findings, library) for ion in ions]
    mz = np.array([ion.mz for ion in ions])
    axis_ppm = np.array([1e6 * ion.axis_sigma / ion.mz for ion in ions])
    own_ppm = np.sqrt(np.maximum(np.array([1e6 * ion.mz_sigma / ion.mz for ion in ions]) ** 2 - axis_ppm**2, 0.0))
    favour = np.ones((len(TRAITS), max(TRAITS.values())))
    strangers = _STRANGERS
    # A stranger may lie anywhere that an ion can.
    stranger_density = mz / 1e6 / np.minimum(2 * largest_defect_th(mz), 0.3)
    sigma_ppm = own_ppm
    for _ in range(_ROUNDS):
        miss_ppm = np.array([peak.miss_ppm[peak.best] if peak.atoms else 0.0 for peak in peaks])
        is_sure = np.array([peak.is_ahead(_SURE) for peak in peaks], bool)
        offset_ppm, sigma_ppm = true_positions(mz, own_ppm, axis_ppm, miss_ppm, is_sure)
        scale, error = _isotope_response(peaks)
        present = _relatives_present(peaks)
        for k, peak in enumerate(peaks):
            relatives = np.array([present.get(one, 0.0) for one in peak.atoms])
            weights = _weights(peak, favour)[peak.near]
            support = (1 - strangers) * weights * (1 + _SERIES_GAIN * relatives)
            # A stranger's isotopes suit the peak as well as those of the usual formulas of its mass do.
            isotope_fit = peak.isotope_fit(scale, error)
            support *= isotope_fit * weights.sum() / (weights @ isotope_fit or 1.0)
            support *= position_density(peak.miss_ppm - offset_ppm[k], sigma_ppm[k])
            peak.chance = support / (support.sum() + strangers * stranger_density[k])
        favour = _learn_traits(peaks, favour)
        unexplained = sum(1 - peak.chance.sum() for peak in peaks)
        strangers = max((unexplained + _PRIOR_PEAKS * _STRANGERS) / (len(peaks) + _PRIOR_PEAKS), _STRANGERS)
    return [_naming(peak, float(sigma), library) for peak, sigma in zip(peaks, sigma_ppm, strict=True)]


def _naming(peak: _Peak, sigma_ppm: float, library: FormulaLibrary) -> Naming:
    likeliest = [k for k in np.argsort(-peak.chance)[:_MOST_CANDIDATES] if peak.chance[k] > _FAINTEST_CANDIDATE]
    return Naming(tuple(library.label(peak.atoms[k]) for k in likeliest), peak.is_ahead(_CLEARLY_AHEAD), sigma_ppm)
