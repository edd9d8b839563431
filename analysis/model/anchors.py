"""The calibrants' templates, on which each spectrum's drift is measured."""

import numpy as np

from tofstream.analysis.peaks.references import Reference, SummedFit
from tofstream.analysis.vocabulary.records import CalibrantState
from tofstream.kernels.drift import Anchors
from tofstream.kernels.jit import Indices

_WINDOW_FWHM = 2.0


def make_anchors(
    summed: SummedFit, placed: Indices, references: list[Reference | None], states: tuple[CalibrantState, ...]
) -> Anchors:
    """`placed` is each calibrant's place among the placed ions, or -1.

    An anchor sits where its peak was measured, not where the law puts it, so that its residual is not taken for drift.
    """
    fitter, fit = summed.fitter, summed.fit
    ions, model = fitter.placed, fitter.model
    calibrant = np.flatnonzero(placed >= 0)
    windows, table = [], np.zeros((5, calibrant.size))
    for row, k in enumerate(calibrant):
        own, reference, trusted = placed[k], references[k], states[k] == CalibrantState.USED
        centre, fwhm = ions.centre[own], ions.fwhm[own]
        doubt = float(model.calibration.sigma_bins(fitter.table.mz[ions.ion[[own]]])[0])
        if reference is not None and states[k] != CalibrantState.WEAK:
            centre, doubt = reference.centre, reference.centre_sigma
            fwhm = reference.fwhm if reference.fwhm_relative_sigma < 0.03 or not trusted else fwhm
        window = summed.fitter.grid.window(centre, _WINDOW_FWHM * fwhm)
        edges = fitter.grid.edges[window.start : window.stop + 1]
        near = summed.neighbours(own, _WINDOW_FWHM + 1.0)
        # An absent neighbour that is close would only cost precision.
        free = np.union1d(summed.is_present(near), near[np.abs(ions.centre[near] - centre) > 1.2 * fwhm])
        neighbours = [*ions.own_peaks(free, window)]
        rest = summed.peaks_without(np.append(near, own), window)
        if (rest - rest.min()).sum() > 0.01 * fit.area[own] + summed.noise.factor:
            neighbours.append(np.maximum(rest, 0.0) / np.abs(rest).sum())
        windows.append((edges, np.array([*model.shape.columns(edges, centre, fwhm), np.diff(edges), *neighbours])))
        has_own_shape = int(ions.ion[own]) in model.own_shapes
        wander = fwhm * (0.1 * model.shape_error + (0.0 if trusted and not has_own_shape else 0.1))
        table[:, row] = centre, fwhm, trusted, wander**2 + doubt**2, trusted and not has_own_shape

    column_count, cell_count = np.array([columns.shape for _, columns in windows], np.int64).reshape(-1, 2).T.copy()
    all_edges = np.zeros((calibrant.size, cell_count.max(initial=0) + 1))
    all_columns = np.zeros((calibrant.size, cell_count.max(initial=0), column_count.max(initial=0)), np.float32)
    for row, (edges, columns) in enumerate(windows):
        all_edges[row, : edges.size] = edges
        all_columns[row, : edges.size - 1, : len(columns)] = columns.T
    centres, widths, in_use, floor_variance, usual_shape = table
    mz, law = fitter.table.mz[ions.ion[placed[calibrant]]], model.calibration.law
    of_law = centres - law.bin(mz), model.calibration.sigma_bins(mz) ** 2, law.bins_per_ppm(mz)
    return Anchors(
        calibrant,
        centres,
        widths,
        in_use,
        floor_variance,
        usual_shape,
        *of_law,
        all_edges,
        all_columns,
        cell_count,
        column_count,
    )
