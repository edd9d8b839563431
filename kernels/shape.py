"""A tabulated peak shape laid on cells: the basis, and small fits of a few peaks' positions and widths."""

import math
from typing import NamedTuple

import numpy as np

from .baseline import Noise
from .jit import Floats, Indices, Singles, inlined, kernel
from .lanes import LANES, Lanes, interpolate, load_some, store, where_less
from .tableau import make_tableau, solve_freely


class ShapeTables(NamedTuple):
    """Both are evenly spaced from minus to plus `reach`, in widths at half height."""

    density: Floats
    cumulative: Floats
    reach: float


@inlined
def look_up(table: Floats, offset: float, reach: float) -> float:
    place = (offset + reach) * ((table.size - 1) / (2 * reach))
    place = min(place, table.size - 1.000001) if place > 0.0 else 0.0
    k = np.uint64(place)
    value: float = table[k] + (place - k) * (table[k + np.uint64(1)] - table[k])
    return value


@inlined
def look_up_lanes(table: Floats, offsets: Lanes, reach: float) -> Lanes:
    """`look_up` for eight offsets."""
    places, last = (offsets + reach) * ((table.size - 1) / (2 * reach)), table.size - 1.000001
    places = where_less(0.0, places, places, 0.0)
    return interpolate(table, where_less(places, last, places, last))


@inlined
def heights_at(shape: ShapeTables, offsets: Lanes) -> Lanes:
    """The density, which is zero out of reach."""
    return where_less(offsets * offsets, shape.reach**2, look_up_lanes(shape.density, offsets, shape.reach), 0.0)


@kernel
def areas_below(shape: ShapeTables, offsets: Floats) -> Floats:
    areas = np.empty(offsets.size + LANES)
    for k in range(0, offsets.size, LANES):
        store(areas, k, look_up_lanes(shape.cumulative, load_some(offsets, k, offsets.size - k), shape.reach))
    return areas[: offsets.size]


@kernel
def heights_in_reach(shape: ShapeTables, offsets: Floats) -> Floats:
    """The density, which is zero out of reach."""
    found = np.empty(offsets.size + LANES)
    for k in range(0, offsets.size, LANES):
        some = load_some(offsets, k, offsets.size - k)
        # An offset that is NaN is neither within reach nor out of it, and stays NaN.
        store(found, k, where_less(-1.0, some * some, heights_at(shape, some), some))
    return found[: offsets.size]


@kernel
def peak_columns(shape: ShapeTables, edges: Floats, centre: float, fwhm: float) -> Floats:
    """A peak's share in each cell, and its change with a shift in bins and with the relative width."""
    columns, area, height, offset = np.empty((3, edges.size - 1)), 0.0, 0.0, 0.0
    for k in range(edges.size):
        area_before, height_before, offset_before, offset = area, height, offset, (edges[k] - centre) / fwhm
        area = look_up(shape.cumulative, offset, shape.reach)
        height = look_up(shape.density, offset, shape.reach) if abs(offset) <= shape.reach else 0.0
        if k:
            columns[0, k - 1], columns[1, k - 1] = area - area_before, (height_before - height) / fwhm
            columns[2, k - 1] = height_before * offset_before - height * offset
    return columns


@kernel
def lay_peaks(
    shape: ShapeTables,
    edges: Floats,
    centre: Floats,
    fwhm: Floats,
    area: Floats,
    first: Indices,
    stop: Indices,
    shift: Indices,
    values: Singles,
) -> None:
    """Add each peak's cells, from `first` to `stop`, to `values`, `shift` places further on."""
    for k in range(centre.size):
        below = look_up(shape.cumulative, (edges[first[k]] - centre[k]) / fwhm[k], shape.reach)
        for cell in range(first[k], stop[k]):
            before, below = below, look_up(shape.cumulative, (edges[cell + 1] - centre[k]) / fwhm[k], shape.reach)
            values[cell + shift[k]] += area[k] * (below - before)


@inlined
def _weighted_product(rows: Floats, weight: Floats, i: int, j: int) -> float:
    product = 0.0
    for c in range(weight.size):
        product += rows[i, c] * weight[c] * rows[j, c]
    return product


@kernel
def fit_freely(
    shape: ShapeTables,
    edges: Floats,
    cells: Floats,
    baseline: Floats,
    others: Floats,
    centres: Floats,
    fwhms: Floats,
    areas: Floats,
    noise: Noise,
    shape_error: float,
    usual_fwhm: float,
    shift_sigma: float,
) -> Floats:
    """Gauss-Newton for the areas of some peaks, and a shift and a change of width that they share.

    Returns, for the first peak: the shift and its error, the log of the width's ratio and its error, the area, its
    significance, its share of the signal within a width, and the squared misfit with its error. Empty on failure.
    """
    size, n = cells.size, centres.size + 2
    design, (signal, counting, weight) = np.zeros((n, size)), (np.zeros(size), np.zeros(size), np.zeros(size))
    tableau = make_tableau(n)
    gram, covariance, rhs, solution = tableau.gram, tableau.inverse, tableau.rhs, tableau.solution
    for i in range(n - 2):
        solution[i] = areas[i]
    shift, log_width, has_converged = 0.0, 0.0, False
    for _ in range(12):
        top = 0.0
        for c in range(size):
            signal[c] = design[n - 2, c] = design[n - 1, c] = 0.0
        for i in range(n - 2):
            columns, area = (
                peak_columns(shape, edges, centres[i] + shift, fwhms[i] * math.exp(log_width)),
                max(solution[i], 0.0),
            )
            for c in range(size):
                design[i, c] = columns[0, c]
                signal[c] += area * columns[0, c]
                design[n - 2, c] += area * columns[1, c]
                design[n - 1, c] += area * columns[2, c]
                top = max(top, signal[c])
        for c in range(size):
            bins = edges[c + 1] - edges[c]
            ions = max(baseline[c] + others[c] + signal[c] - noise.quiet_level_per_bin * bins, 0.0) + noise.factor
            counting[c] = noise.factor * ions + noise.quiet_variance_per_bin * bins
            # Errors of shape scale with the whole peak, not only with each cell: the flanks must not steer the fit.
            weight[c] = 1 / (
                counting[c] + shape_error**2 * (signal[c] ** 2 + (0.25 * top) ** 2) + (0.03 * others[c]) ** 2
            )
        for i in range(n):
            prior, now = (
                (shift_sigma**-2, shift) if i == n - 2 else (0.4**-2, log_width) if i == n - 1 else (1e-30, 0.0)
            )
            rhs[i] = -prior * now
            for c in range(size):
                rhs[i] += design[i, c] * weight[c] * (cells[c] - baseline[c] - others[c])
            for j in range(i + 1):
                gram[j, i] = gram[i, j] = _weighted_product(design, weight, i, j)
            gram[i, i] = (gram[i, i] + prior) * (1 + 1e-10)
        solve_freely(tableau, n)
        shift += min(max(solution[n - 2], -0.3 * usual_fwhm), 0.3 * usual_fwhm)
        log_width += min(max(solution[n - 1], -0.25), 0.25)
        if not (solution[0] > 0 and abs(shift) <= 1.2 * usual_fwhm and abs(log_width) <= 1.2):
            break
        if abs(solution[n - 2]) < 0.004 * usual_fwhm and abs(solution[n - 1]) < 0.004:
            has_converged = True
            break
    found = np.zeros(9 * has_converged)
    if not has_converged:
        return found

    from_counting = np.zeros(n)
    chi2 = residual_squares = signal_squares = countings = counting_squares = own = all_signal = 0.0
    for c in range(size):
        residual = cells[c] - baseline[c] - others[c]
        for i in range(n):
            residual -= solution[i] * design[i, c]
            gain = 0.0
            for j in range(n):
                gain += covariance[i, j] * design[j, c] * weight[c]
            from_counting[i] += gain**2 * counting[c]
        chi2, residual_squares = chi2 + residual**2 * weight[c], residual_squares + residual**2
        signal_squares, countings = signal_squares + signal[c] ** 2, countings + counting[c]
        counting_squares += counting[c] ** 2
        if abs((edges[c] + edges[c + 1]) / 2 - centres[0] - shift) < usual_fwhm:
            own, all_signal = own + solution[0] * design[0, c], all_signal + signal[c] + others[c]
    freedom = max(size - n, 1)
    for k in range(2):
        # For a lone peak, counting noise alone: what shape errors do to positions and widths shows in their scatter.
        variance = covariance[n - 2 + k, n - 2 + k] if n > 3 else from_counting[n - 2 + k]
        found[2 * k], found[2 * k + 1] = log_width if k else shift, math.sqrt(max(chi2 / freedom, 1.0) * variance)
    found[4], found[5] = solution[0], solution[0] / math.sqrt(from_counting[0])
    found[6] = own / max(all_signal, own, 1e-30)
    found[7] = (residual_squares - countings * freedom / size) / signal_squares
    found[8] = math.sqrt(2 * counting_squares) / signal_squares
    return found


@kernel
def refine_peaks(
    shape: ShapeTables,
    edges: Floats,
    target: Floats,
    weight: Floats,
    guesses: Floats,
    fwhm: float,
    design: Floats,
    prior_sigma: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Gauss-Newton for peaks that each have a centre of their own. Returns these, the solution and its covariance.

    `design` is (unknown, cell). Its first rows are filled here: the areas, their shifts, and a common change of width.
    """
    count, (n, size) = guesses.size, design.shape
    centres, tableau = guesses.copy(), make_tableau(n)
    gram, solution = tableau.gram, tableau.solution
    for turn in range(8):
        for c in range(size):
            design[2 * count, c] = 0.0
        for k in range(count):
            columns, area = peak_columns(shape, edges, centres[k], fwhm), max(solution[k], 0.0)
            for c in range(size):
                design[k, c], design[count + k, c] = columns[0, c], area * columns[1, c]
                design[2 * count, c] += area * columns[2, c]
        for i in range(n):
            tableau.rhs[i] = 0.0
            for c in range(size):
                tableau.rhs[i] += design[i, c] * weight[c] * target[c]
            for j in range(i + 1):
                gram[j, i] = gram[i, j] = _weighted_product(design, weight, i, j)
            gram[i, i] = (gram[i, i] + prior_sigma[i] ** -2 + 1e-30) * (1 + 9e-11)
        solve_freely(tableau, n)
        largest_step = 0.0
        for k in range(count):
            centres[k] += min(max(solution[count + k], -0.3 * fwhm), 0.3 * fwhm)
            largest_step = max(largest_step, abs(solution[count + k]))
        if count == 0 or (turn > 0 and largest_step < 0.01 * fwhm):
            break
    return centres, solution[:n], tableau.inverse[:n, :n]
