"""The peaks that a fitted sum leaves unexplained, from the lightest up, so that each one's isotopes are expected."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from tofstream.analysis.peaks.model import OwnShape
from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS, largest_defect_th
from tofstream.analysis.vocabulary.records import Floats

from .formulas import FormulaLibrary
from .found_ion import FoundIon, nominal_mass
from .ghosts import without_ghosts
from .isotope_peaks import expected_isotopes, is_isotope
from .window import SIGNIFICANCE, Peaks, Window


@dataclass(frozen=True)
class Findings:
    """The unlisted peaks of one sum: the compounds, and the peaks that are their isotopes."""

    compounds: list[FoundIon]  # in order of m/z
    isotopes: list[FoundIon]


def promising_masses(summed: SummedFit) -> list[int]:
    """The nominal masses where the residual stands out, the clearest first."""
    grid = summed.fitter.grid
    model = summed.fitter.model
    law = model.calibration.law
    fit = summed.fit
    residual = np.where(grid.recorded, summed.cells - fit.baseline - fit.peaks, 0.0)
    variance = summed.counting_variance(slice(None), fit.baseline + fit.peaks) + (model.shape_error * fit.peaks) ** 2
    # Four fine cells make one peak width.
    residual = np.convolve(residual, np.ones(4), "same")
    variance = np.convolve(variance, np.ones(4), "same")
    high = np.flatnonzero((residual > 0) & (residual**2 > (0.7 * SIGNIFICANCE) ** 2 * variance))
    # On the scale of square roots, since a few counts stray upward far more often than a normal variable.
    factor = summed.noise.factor
    z_score = 2 / factor * (np.sqrt(variance[high] + factor * residual[high]) - np.sqrt(variance[high]))
    mass_of_cell = np.round(law.mz(grid.centres[high]) / MZ_PER_NOMINAL_MASS).astype(np.int64)
    promise = np.zeros(nominal_mass(float(law.mz(grid.edges[-1]))) + 1)
    np.maximum.at(promise, mass_of_cell, z_score)
    return [mass for mass in np.argsort(-promise).tolist() if mass > 0 and promise[mass] > 0.7 * SIGNIFICANCE]


def _search_mass(
    summed: SummedFit, mass: int, expected: Floats, own: OwnShape | None
) -> tuple[list[FoundIon], list[FoundIon]]:
    """The new peaks, and the isotopes as they turned out. `expected` has their m/z, area and its error in rows."""
    model = summed.fitter.model
    law = model.calibration.law
    mz = np.array([mass * MZ_PER_NOMINAL_MASS])
    fwhm = (own.width_ratio if own else 1.0) * float(model.width.fwhm_bins(mz)[0])
    per_th = float(law.bins_per_th(mz)[0])
    centre = float(law.bin(mz)[0])
    # No ion lies further from its whole mass than this.
    reach = float(largest_defect_th(np.array(mass))) * per_th
    cells = summed.fitter.grid.window(centre, min(reach + 4 * fwhm, 0.5 * per_th + fwhm))
    if cells.stop - cells.start < 8 or not summed.fitter.grid.recorded[cells].all():
        return [], []

    def as_ions(peaks: Peaks) -> list[FoundIon]:
        at = model.calibration.mz(peaks.centre)
        axis_sigma = model.calibration.sigma_bins(at) / per_th
        sigma = np.hypot(peaks.centre_sigma / per_th, axis_sigma)
        rows = np.array(
            [at, sigma, np.full(at.size, fwhm / per_th), peaks.area, peaks.area_sigma, axis_sigma]
        ).T.tolist()
        return [FoundIon(*row) for row in rows if nominal_mass(row[0]) == mass]

    isotopes = Peaks(model.calibration.bin(expected[:, 0]), np.zeros(len(expected)), expected[:, 1], expected[:, 2])
    new, isotopes = Window(summed, cells, fwhm, isotopes, own).search(centre - reach, centre + reach)
    return as_ions(new), as_ions(isotopes)


def find_unlisted(
    summed: SummedFit, masses: Collection[int], library: FormulaLibrary, own_shapes: Mapping[float, OwnShape]
) -> Findings:
    """The peaks at these nominal masses that the fit lacks, without ghosts. `own_shapes` go by m/z."""
    own_at_mass = {nominal_mass(mz): own for mz, own in own_shapes.items()}
    width_ratios = {mass: own.width_ratio for mass, own in own_at_mass.items()}
    found: list[FoundIon] = []
    isotopes: list[FoundIon] = []
    expected: dict[int, list[tuple[float, float, float]]] = defaultdict(list)
    for mass in range(1, max(masses, default=0) + 4):
        if mass not in masses and mass not in expected:
            continue
        expected_here = np.array(expected[mass]).reshape(-1, 3)
        new, as_expected = _search_mass(summed, mass, expected_here, own_at_mass.get(mass))
        isotopes += as_expected
        parents = [ion for ion in found if ion.mz > mass - 3]
        # The isotopes of a peak with its own shape do not lie quite where it says, nor are they as large.
        reach_fwhm = 0.45 if {mass - 1, mass - 2} & set(width_ratios) else 0.08
        for ion in new:
            if is_isotope(ion, parents, reach_fwhm):
                isotopes.append(ion)
            else:
                found.append(ion)
            for peak in expected_isotopes(ion, library):
                expected[nominal_mass(peak[0])].append(peak)
    listed = zip(summed.fitter.table.mz[summed.fitter.placed.ion].tolist(), summed.fit.area.tolist(), strict=True)
    compounds = without_ghosts(found, list(listed), library, width_ratios)
    return Findings(sorted(compounds, key=lambda ion: ion.mz), isotopes)
