"""The calibrants' templates, on which each spectrum's drift is measured."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.peaks.references import Reference, SummedFit
from tofstream.analysis.vocabulary.records import CalibrantState, Floats
from tofstream.kernels.drift import Anchors
from tofstream.kernels.jit import Indices

_WINDOW_FWHM = 2.0


@dataclass(frozen=True, eq=False)
class _Anchor:
    """One calibrant's entries in `Anchors`, which explains them."""

    centre: float
    fwhm: float
    trusted: bool
    floor_variance: float
    usual_shape: bool
    edges: Floats
    columns: Floats  # (column, cell)


def make_anchors(
    summed: SummedFit, placed: Indices, references: list[Reference | None], states: tuple[CalibrantState, ...]
) -> Anchors:
    """`placed` is each calibrant's place among the placed ions, or -1."""
    fitter = summed.fitter
    calibration = fitter.model.calibration
    calibrant = np.flatnonzero(placed >= 0)
    anchors = [_make_anchor(summed, placed[k], references[k], states[k]) for k in calibrant]

    cell_count = np.array([anchor.edges.size - 1 for anchor in anchors], np.int64)
    column_count = np.array([len(anchor.columns) for anchor in anchors], np.int64)
    edges = np.zeros((calibrant.size, cell_count.max(initial=0) + 1))
    columns = np.zeros((calibrant.size, cell_count.max(initial=0), column_count.max(initial=0)), np.float32)
    for row, anchor in enumerate(anchors):
        edges[row, : cell_count[row] + 1] = anchor.edges
        columns[row, : cell_count[row], : column_count[row]] = anchor.columns.T
    centre = np.array([anchor.centre for anchor in anchors], np.float64)
    mz = fitter.table.mz[fitter.placed.ion[placed[calibrant]]]
    return Anchors(
        calibrant=calibrant,
        centre=centre,
        fwhm=np.array([anchor.fwhm for anchor in anchors], np.float64),
        trusted=np.array([anchor.trusted for anchor in anchors], np.float64),
        floor_variance=np.array([anchor.floor_variance for anchor in anchors], np.float64),
        usual_shape=np.array([anchor.usual_shape for anchor in anchors], np.float64),
        law_residual_bins=centre - calibration.law.bin(mz),
        law_variance=calibration.sigma_bins(mz) ** 2,
        bins_per_ppm=calibration.law.bins_per_ppm(mz),
        edges=edges,
        columns=columns,
        cell_count=cell_count,
        column_count=column_count,
    )


def _make_anchor(summed: SummedFit, placed: int, reference: Reference | None, state: CalibrantState) -> _Anchor:
    """It sits where its peak was measured, not where the law puts it, so that its residual is not taken for drift."""
    fitter = summed.fitter
    ions = fitter.placed
    model = fitter.model
    trusted = state == CalibrantState.USED
    fwhm = ions.fwhm[placed]
    if reference is None or state == CalibrantState.WEAK:
        centre = ions.centre[placed]
        centre_sigma = float(model.calibration.sigma_bins(fitter.table.mz[ions.ion[[placed]]])[0])
    else:
        centre = reference.centre
        centre_sigma = reference.centre_sigma
        if reference.fwhm_relative_sigma < 0.03 or not trusted:
            fwhm = reference.fwhm

    window = fitter.grid.window(centre, _WINDOW_FWHM * fwhm)
    edges = fitter.grid.edges[window.start : window.stop + 1]
    neighbours = _neighbour_columns(summed, placed, centre, fwhm, window)
    columns = np.array([*model.shape.columns(edges, centre, fwhm), np.diff(edges), *neighbours])

    usual_shape = trusted and int(ions.ion[placed]) not in model.own_shapes
    wander_fwhm = 0.1 * model.shape_error
    if not usual_shape:
        wander_fwhm += 0.1
    floor_variance = (fwhm * wander_fwhm) ** 2 + centre_sigma**2
    return _Anchor(centre, fwhm, trusted, floor_variance, usual_shape, edges, columns)


def _neighbour_columns(summed: SummedFit, placed: int, centre: float, fwhm: float, window: slice) -> list[Floats]:
    """A column for each listed neighbour, and one for all the tails and isotopes if they matter."""
    ions = summed.fitter.placed
    near = summed.neighbours(placed, _WINDOW_FWHM + 1.0)
    # An absent neighbour that is close would only cost precision.
    free = np.union1d(summed.is_present(near), near[np.abs(ions.centre[near] - centre) > 1.2 * fwhm])
    columns = list(ions.own_peaks(free, window))
    rest = summed.peaks_without(np.append(near, placed), window)
    if (rest - rest.min()).sum() > 0.01 * summed.fit.area[placed] + summed.noise.factor:
        columns.append(np.maximum(rest, 0.0) / np.abs(rest).sum())
    return columns
