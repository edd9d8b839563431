"""From a fit's areas to rates with their whole errors, and the doubts about them."""

import math
from typing import NamedTuple

import numpy as np

from tofstream.kernels.baseline import Noise
from tofstream.kernels.jit import Bytes, Floats, Indices, Singles, inlined, kernel, part_of_kernel
from tofstream.kernels.resample import sum_of

from .fit_errors import (
    AREA,
    AREA_IN_PEAKS,
    COUNTING_VARIANCE,
    FITTED_FRACTION,
    MISFIT,
    PER_BLUR,
    PER_SHIFT,
    RESIDUAL_SUM,
    RESIDUAL_VARIANCE,
    SHAPE_VARIANCE,
    UNCLIPPED,
)

# The bits of IonFlag that are set here.
NOT_MEASURED, UNRESOLVED, POOR_FIT, UNEXPLAINED_SIGNAL, OWN_SHAPE, BESIDE_DOMINANT = 1, 2, 4, 8, 32, 64

SENSITIVITY_SHIFT_PPM = 20.0
DOMINANT_SHARE = 0.05
USABLE_PRECISION = 0.25  # Timonen's yardstick for a usable fit
_POOR_MISFIT = 0.15
_CLOSURE_TOLERANCE = 0.15
_NEAR_SEPARATION = 5.0


class Neighbourhoods(NamedTuple):
    group_ion_start: Indices
    closure_first: Indices  # for each group: the cells over which fitted and integrated signal must agree
    closure_stop: Indices
    closure_bins: Floats
    near_first: Indices  # for each ion: the ions that it would disturb if it were dominant
    near_stop: Indices
    own_misfit: Floats
    blend_error: Floats  # for each ion: what unlisted neighbours leave in doubt, as a share of its group's area
    fixed_flags: Bytes
    area_variance: float  # relative: an error in the shape's tails changes every area alike


class Precision(NamedTuple):
    """The arrays are for each placed ion."""

    ion: Indices  # its place in the list
    centre: Floats
    fwhm: Floats
    bins_per_ppm: Floats
    separation: Floats
    position_variance: Floats  # bins squared
    width_variance: Floats  # relative
    first_cell: Indices  # of its group
    first_cell_bins: Floats
    position_is_set: bool  # by the station, so that a spectrum's drift adds nothing to its variance


class Unsteadiness(NamedTuple):
    """What one spectrum adds to the model's own errors: a variance in bins squared, by bin, and a change of width."""

    constant: float = 0.0
    per_bin: float = 0.0
    per_bin_squared: float = 0.0
    width_change: float = 0.0


@inlined
def position_variance(more: Unsteadiness, bin: float) -> float:
    return max((more.per_bin_squared * bin + more.per_bin) * bin + more.constant, 0.0)


@part_of_kernel
def judge_fit(
    cells: Floats, peaks: Floats, baseline: Floats, ions: Floats, groups: Floats, near: Neighbourhoods, noise: Noise
) -> tuple[Bytes, float]:
    """Completes the table of ions, and returns their flags and the sum of their areas."""
    flags, starts, all_areas = np.empty(ions.shape[1], np.uint8), near.group_ion_start, 0.0
    unexplained = np.empty(groups.shape[1])
    for g in range(groups.shape[1]):
        first, stop, bins = near.closure_first[g], near.closure_stop[g], near.closure_bins[g]
        fitted, summed = sum_of(peaks, first, stop), sum_of(cells, first, stop)
        integrated = summed - sum_of(baseline, first, stop)
        variance = noise.factor * (max(summed - noise.quiet_level_per_bin * bins, 0.0) + noise.factor)
        # Doubled, since the baseline under the window is about as noisy as the window.
        sigma = math.sqrt(2 * (variance + noise.quiet_variance_per_bin * bins))
        unexplained[g] = integrated - fitted
        doubts = UNEXPLAINED_SIGNAL * (abs(unexplained[g]) > _CLOSURE_TOLERANCE * fitted + 4 * sigma)
        doubts |= POOR_FIT * (groups[MISFIT, g] > _POOR_MISFIT)
        fraction = fitted / integrated if integrated > sigma else math.nan
        group_area = sum_of(ions[AREA], starts[g], starts[g + 1])
        for k in range(starts[g], starts[g + 1]):
            flags[k], ions[FITTED_FRACTION, k], ions[AREA_IN_PEAKS, k] = (
                near.fixed_flags[k] | doubts,
                fraction,
                ions[AREA, k],
            )
            ions[SHAPE_VARIANCE, k] += near.area_variance * ions[AREA, k] ** 2 + (near.blend_error[k] * group_area) ** 2
            all_areas += ions[AREA, k]

    # The strongest peaks have a shape of their own. They keep their area, and their neighbours are warned.
    dominant_area, g = max(DOMINANT_SHARE * all_areas, 1e3 * noise.factor), 0
    for k in range(ions.shape[1]):
        area = ions[AREA, k]
        g += k == starts[g + 1]
        if not area > dominant_area:
            continue
        for other in range(near.near_first[k], near.near_stop[k]):
            if ions[AREA, other] < 0.05 * area:
                flags[other] |= BESIDE_DOMINANT
                ions[SHAPE_VARIANCE, other] += (0.25 * near.own_misfit[k] * area) ** 2
        missed, group_area = groups[RESIDUAL_SUM, g], 0.0
        if flags[k] & OWN_SHAPE and abs(unexplained[g]) < 0.1 * area:
            missed = unexplained[g]  # its tails are its own too
        for other in range(starts[g], starts[g + 1]):
            group_area += ions[AREA, other]
        if area > 0.8 * group_area and missed**2 > 9 * groups[RESIDUAL_VARIANCE, g]:
            ions[AREA, k] += missed
            ions[UNCLIPPED, k] += missed
            ions[SHAPE_VARIANCE, k] += (missed / 2) ** 2
    return flags, all_areas


@kernel
def imprecision_variance(per_shift: Floats, per_blur: Floats, precision: Precision, more: Unsteadiness) -> Floats:
    """What errors of position and width do to each area: Corbin's eq. 12, propagated through the fit."""
    variance = np.empty(per_shift.size)
    for k in range(variance.size):
        position = precision.position_variance[k]
        if not precision.position_is_set:
            position += position_variance(more, precision.centre[k])
        # To second order a shift by d acts like a blur of d**2 / 2, which is all that an isolated peak feels.
        blur = (precision.width_variance[k] + more.width_change**2) * (precision.fwhm[k] / 2.355) ** 4
        variance[k] = per_shift[k] ** 2 * position + per_blur[k] ** 2 * (blur + 0.75 * position**2)
    return variance


@kernel
def variance_if_alone(area: Floats, baseline: Floats, precision: Precision, noise: Noise) -> Floats:
    """The counting variance that each ion would have with no neighbour."""
    variance = np.empty(area.size)
    for k in range(area.size):
        level = max(baseline[precision.first_cell[k]] / precision.first_cell_bins[k] - noise.quiet_level_per_bin, 0.0)
        under_peak = 2 * precision.fwhm[k] * (noise.factor * level + noise.quiet_variance_per_bin)
        variance[k] = noise.factor * (max(area[k], 0.0) + noise.factor) + under_peak
    return variance


@kernel
def unresolved(area: Floats, variance: Floats, counting: Floats, if_alone: Floats, separation: Floats) -> Bytes:
    """Flags the ions whose neighbours, rather than their own weakness, leave them less precise than 25 %."""
    flags = np.empty(area.size, np.uint8)
    for k in range(area.size):
        # With no listed ion near, only another's isotope can be to blame, and that shows in the counting noise.
        is_crowded = (variance[k] if separation[k] < _NEAR_SEPARATION else counting[k]) > 9 * if_alone[k]
        flags[k] = UNRESOLVED * (is_crowded & (variance[k] > (USABLE_PRECISION * area[k]) ** 2))
    return flags


@kernel
def ion_rates(
    ions: Floats,
    fit_flags: Bytes,
    baseline: Floats,
    precision: Precision,
    noise: Noise,
    more: Unsteadiness,
    seconds: float,
    listed: int,
) -> tuple[Singles, Bytes]:
    """For the first `listed` ions in the list's order: a row for each number in IonRates, and their flags."""
    area, counting = ions[AREA], ions[COUNTING_VARIANCE]
    variance = imprecision_variance(ions[PER_SHIFT], ions[PER_BLUR], precision, more)
    for k in range(area.size):
        variance[k] += counting[k] + ions[SHAPE_VARIANCE, k]
    crowded = unresolved(
        area, variance, counting, variance_if_alone(area, baseline, precision, noise), precision.separation
    )
    table, flags = np.full((4, listed), np.nan, np.float32), np.full(listed, NOT_MEASURED, np.uint8)
    for k in range(area.size):
        ion = precision.ion[k]
        if ion < listed:
            shifted = ions[PER_SHIFT, k] * SENSITIVITY_SHIFT_PPM * precision.bins_per_ppm[k]
            table[0, ion], table[1, ion] = area[k] / seconds, math.sqrt(variance[k]) / seconds
            table[2, ion] = shifted / max(area[k], 1e-6) if area[k] > 0 else math.nan
            table[3, ion], flags[ion] = ions[FITTED_FRACTION, k], fit_flags[k] | crowded[k]
    return table, flags
