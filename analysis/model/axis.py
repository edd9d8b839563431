"""Learns from the rolling sum how the mass axis bends, and how far single peaks stray from the model."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.calibration.curve import fit_curve
from tofstream.analysis.calibration.regression import NO_POSITIONS, Positions
from tofstream.analysis.peaks.examination import Examination, Leeway, examine
from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices, Mask

from .sum_fit import SumFitter

_WIDE_OPEN = Leeway.even(shift_fwhm=0.5, width=0.2)
# A nearer neighbour could pass for a shift, so it is left to show as an outlier.
CLEAR_OF_LISTED_FWHM = 0.9
_LARGEST_SHIFT_SIGMA_FWHM = 0.12
# Faint unlisted neighbours move any peak that is no calibrant by about this much.
_IDENTITY_ERROR_FWHM = 0.004
_MOST_ROUNDS = 3
_SETTLED_FWHM = 0.08
_SMALLEST_LEEWAY = 0.003
_MASSES_OF_LIKE_STRENGTH = 11


@dataclass(frozen=True, eq=False)
class LearnedAxis:
    summed: SummedFit
    points: Positions  # that the curve rests on
    leeway: Leeway


def learn_axis(sums: SumFitter, summed: SummedFit, calibrants: Indices) -> LearnedAxis:
    """`calibrants` are the places, in the table of ions, of those that are trusted."""
    grid = summed.fitter.grid
    used_points = NO_POSITIONS
    leeway = Leeway.even(_SMALLEST_LEEWAY, _SMALLEST_LEEWAY)
    for _ in range(_MOST_ROUNDS):
        model = summed.fitter.model
        found = examine(summed, sums.summed.seconds, _WIDE_OPEN, CLEAR_OF_LISTED_FWHM)
        mass, ion = _identified(summed, found)
        if mass.size < 2:
            break
        is_calibrant = np.isin(summed.fitter.placed.ion[ion], calibrants)
        points = _positions(summed, found, mass, ion, is_calibrant)
        lightest, heaviest = np.maximum(model.calibration.law.mz(grid.edges[[0, -1]]), 1.0)
        curve, used = fit_curve(model.calibration, points, is_calibrant, (lightest, heaviest))
        calibration = replace(model.calibration, curve=curve)
        used_points = points[used]
        misses_fwhm = (points.bin - calibration.bin(points.mz)) / points.fwhm_bins
        leeway = _leeway(found, mass, misses_fwhm, calibration.sigma_bins(points.mz) / points.fwhm_bins)
        moves = calibration.bin(points.mz) - model.calibration.bin(points.mz)
        summed = sums.refit(replace(model, calibration=calibration), summed)
        if np.abs(moves / points.fwhm_bins).max() < _SETTLED_FWHM:
            break
    return LearnedAxis(summed, used_points, leeway)


def _identified(summed: SummedFit, found: Examination) -> tuple[Indices, Indices]:
    """The masses whose listed ions show where the axis lies, and the strongest placed ion of each."""
    fitter = summed.fitter
    placed = fitter.placed
    has_own_shape = np.isin(placed.ion, list(fitter.model.own_shapes))
    is_clear = found.ions.area > 5 * found.ions.area_sigma
    mass, ion = found.strongest_at_each_mass(np.flatnonzero((placed.ion < fitter.first_guest) & is_clear))
    is_precise = found.shift_sigma[mass] < _LARGEST_SHIFT_SIGMA_FWHM * found.fwhm[mass]
    wanted = is_precise & ~has_own_shape[ion]
    return mass[wanted], ion[wanted]


def _positions(summed: SummedFit, found: Examination, mass: Indices, ion: Indices, is_calibrant: Mask) -> Positions:
    fitter = summed.fitter
    mz = fitter.table.mz[fitter.placed.ion[ion]]
    fwhm = found.fwhm[mass]
    # A neighbour that broadens a peak moves it too, by a larger share of its width.
    width_variance = found.width_sigma[mass] ** 2 + fitter.model.width.error(mz) ** 2
    broadening = np.sqrt(np.maximum(found.log_width[mass] ** 2 - 4 * width_variance, 0.0))
    doubt_fwhm = np.hypot(broadening, np.where(is_calibrant, 0.0, _IDENTITY_ERROR_FWHM))
    sigma = np.hypot(found.shift_sigma[mass], doubt_fwhm * fwhm)
    return Positions(mz, fitter.placed.centre[ion] + found.shift[mass], sigma, fwhm)


def _leeway(found: Examination, mass: Indices, misses_fwhm: Floats, axis_sigma_fwhm: Floats) -> Leeway:
    """What most peaks of a like strength do is no sign of a neighbour."""
    order = np.argsort(found.log_rate[mass], kind="stable")
    mass = mass[order]
    expected_miss_fwhm = np.hypot(found.shift_sigma[mass] / found.fwhm[mass], axis_sigma_fwhm[order])
    shift = _running_scatter(misses_fwhm[order], expected_miss_fwhm)
    width = _running_scatter(found.log_width[mass], found.width_sigma[mass])
    return Leeway(found.log_rate[mass], shift, width)


def _running_scatter(values: Floats, sigma: Floats) -> Floats:
    """Beyond their own errors, by the median of each value's neighbours in the array."""
    count = min(_MASSES_OF_LIKE_STRENGTH, values.size)
    first = np.clip(np.arange(values.size) - count // 2, 0, values.size - count)
    near = first[:, None] + np.arange(count)
    variance = (1.48 * np.median(np.abs(values[near]), axis=1)) ** 2 - np.median(sigma[near], axis=1) ** 2
    scatter: Floats = np.sqrt(np.maximum(variance, _SMALLEST_LEEWAY**2))
    return scatter
