"""All the numbers of one spectrum's row, from its fit, in one call."""

import math
from typing import NamedTuple

import numpy as np

from tofstream.kernels.baseline import Noise
from tofstream.kernels.drift import Anchors
from tofstream.kernels.held import Held
from tofstream.kernels.jit import Bytes, Floats, Singles, kernel, lean_part
from tofstream.kernels.resample import sum_of

from .fit_errors import AREA_IN_PEAKS
from .judgement import Precision, Unsteadiness, ion_rates, position_variance
from .unit_masses import Unmixing, Windows, unit_mass_sums

_POOR_CALIBRATION_FWHM = 0.25


class RowPlan(NamedTuple):
    precision: Precision
    windows: Windows
    unmixing: Unmixing
    anchors: Anchors
    ion_count: int  # of the table, with its guests
    calibrant_count: int


@lean_part
def _judge_calibration(
    anchors: Anchors, residual_bins: Floats, drift: Unsteadiness, residual_ppm: Singles
) -> tuple[float, bool]:
    """Fills in each calibrant's residual. Returns the error at the best one, in ppm, and whether that is poor."""
    sigma_ppm, is_good = math.inf, False
    for k in range(anchors.centre.size):
        if residual_bins.size:
            from_law_bins = anchors.law_residual_bins[k] + residual_bins[k]
            residual_ppm[anchors.calibrant[k]] = from_law_bins / anchors.bins_per_ppm[k]
        sigma_bins = math.sqrt(anchors.law_variance[k] + position_variance(drift, anchors.centre[k]))
        sigma_ppm = min(sigma_ppm, sigma_bins / anchors.bins_per_ppm[k])
        is_good |= sigma_bins <= _POOR_CALIBRATION_FWHM * anchors.fwhm[k]
    return sigma_ppm, not is_good or sum_of(anchors.trusted, 0, anchors.trusted.size) < 2


@kernel
def make_row(
    held: Held[RowPlan],
    cells: Floats,
    ions: Floats,
    fit_flags: Bytes,
    peaks: Floats,
    baseline: Floats,
    noise: Noise,
    drift: Unsteadiness,
    residual_bins: Floats,
    seconds: float,
) -> tuple[Singles, Bytes, Singles, Singles, float, bool]:
    """`residual_bins` is for each anchor, or empty if the calibrants were not seen.

    Returns the table and the flags of `ion_rates`, the rate at each nominal mass, the calibrants' residuals and the
    calibration's error in ppm, and whether the calibration is poor.
    """
    plan = held.record
    table, flags = ion_rates(ions, fit_flags, baseline, plan.precision, noise, drift, seconds, plan.ion_count)
    sums = unit_mass_sums(cells, peaks, baseline, ions[AREA_IN_PEAKS], plan.windows, plan.unmixing)
    unit_mass_rate = np.empty(sums.size, np.float32)
    for k in range(sums.size):
        unit_mass_rate[k] = sums[k] / seconds
    residual_ppm = np.full(plan.calibrant_count, np.nan, np.float32)
    sigma_ppm, is_poor = _judge_calibration(plan.anchors, residual_bins, drift, residual_ppm)
    return table, flags, unit_mass_rate, residual_ppm, sigma_ppm, is_poor
