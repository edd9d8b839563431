"""The common peak shape, as one spline through the isolated peaks of the rolling sum.

Timonen 3.1.2 averages the normalised peaks. Fitting them together does the same, but also weights each by its
noise and undoes the blur of the bins, which matters for peaks that are three bins wide.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from tofstream.analysis.vocabulary.peak_shape import REACH_FWHM, PeakShape
from tofstream.analysis.vocabulary.records import SHAPE_OFFSETS_FWHM, Floats
from tofstream.kernels.jit import Mask
from tofstream.kernels.nnls import nnls_normal

from .references import Reference, SummedFit

_HALF_KNOTS = np.concatenate([np.arange(0.16, 1.3, 0.16), np.geomspace(1.48, REACH_FWHM, 13)])
_KNOTS = np.concatenate([[-REACH_FWHM] * 3, -_HALF_KNOTS[::-1], [0.0], _HALF_KNOTS, [REACH_FWHM] * 3])
# Without the outermost splines the shape ends at zero, which is what tells it from the baseline.
_SPLINES = BSpline(_KNOTS, np.eye(_KNOTS.size - 4)[:, 2:-2], 3)
_AREAS_BELOW = _SPLINES.antiderivative()
_FINE_OFFSETS = np.linspace(-REACH_FWHM, REACH_FWHM, 4801)
_FINE_SPLINES = _SPLINES(_FINE_OFFSETS)
_MOST_PEAKS = 16


def _prior() -> tuple[Floats, Floats]:
    """Departures from a Gaussian are smooth, and smaller further out. It decides only where counts are few."""
    gaussian = np.linalg.lstsq(_SPLINES(SHAPE_OFFSETS_FWHM), PeakShape.gaussian().density)[0]
    offset = np.convolve(_KNOTS, np.ones(3) / 3, "valid")[3:-3]
    envelope = 1 / (1 + (1.6 * offset) ** 2)
    relative = np.diag(1 / envelope)
    rows = np.vstack([relative / 0.5, np.diff(relative, 2, axis=0) / 0.08, np.diff(relative, 4, axis=0) / 0.1])
    return rows.T @ rows, rows.T @ rows @ gaussian


_PRIOR_PRECISION, _PRIOR_RHS = _prior()


@dataclass(frozen=True, eq=False)
class _Window:
    """The cells around one reference peak, as a linear problem for the splines' coefficients."""

    shape_design: Floats  # (cell, spline)
    local_design: Floats  # (cell, parameter): what else may differ in this window
    local_precision: Floats
    target: Floats
    variance: Floats
    in_core: Mask


def _window(summed: SummedFit, reference: Reference) -> _Window:
    fitter = summed.fitter
    fit = summed.fit
    ions = fitter.placed
    cells = fitter.grid.window(reference.centre, (REACH_FWHM + 2) * reference.fwhm)
    edges = fitter.grid.edges[cells.start : cells.stop + 1]
    offsets = (edges - reference.centre) / reference.fwhm
    middle = offsets[:-1] + np.diff(offsets) / 2
    peak, per_shift, per_width = reference.area * fitter.model.shape.columns(edges, reference.centre, reference.fwhm)

    near = summed.neighbours(reference.placed, 5.0)
    close = np.abs(ions.centre[near] - reference.centre) < 1.5 * reference.fwhm
    # A listed ion in the tail may be real or may be the tail. Left free, it says nothing, and other peaks decide.
    free = np.union1d(reference.neighbours, near[~close & (fit.area[near] > 0)])
    nearby = fit.area[near] @ ions.own_peaks(near, cells)
    others = np.maximum(summed.peaks_without(np.append(near, reference.placed), cells), 0.0)
    variance = summed.counting_variance(cells, fit.baseline[cells] + others + nearby + peak)
    # The relative term keeps one huge peak from outvoting all the others.
    variance += (fitter.model.shape_error * peak) ** 2 + (0.05 * (others + nearby)) ** 2
    variance += (0.01 * fit.baseline[cells]) ** 2 + (2e-6 * reference.area) ** 2
    variance[~fitter.grid.recorded[cells]] = np.inf

    level = fitter.grid.bins[cells] / reference.fwhm
    local = [peak, per_shift * reference.fwhm, per_width, level, level * middle, *ions.own_peaks(free, cells)]
    local_sigma = np.array([0.01, 0.01, 0.01, reference.area, reference.area, *(np.full(free.size, reference.area))])
    shape_design = reference.area * np.diff(_AREAS_BELOW(np.clip(offsets, -REACH_FWHM, REACH_FWHM)), axis=0)
    target = summed.cells[cells] - others
    return _Window(shape_design, np.array(local).T, local_sigma**-2.0, target, variance, np.abs(middle) < 0.9)


def fit_shape(summed: SummedFit, references: list[Reference]) -> PeakShape:
    """The shape that the references share. It stays as it was if they show none."""
    ranked = sorted(references, key=lambda reference: -min(reference.significance, 1e3) * reference.share**8)
    windows = [_window(summed, reference) for reference in ranked[:_MOST_PEAKS]]
    stack = _stacked(windows)
    count = _PRIOR_RHS.size
    coefficients = np.zeros(count)
    weight = 1 / stack.variance
    design = np.concatenate([stack.shape_design, stack.target[..., None]], axis=2)
    for turn in range(5):
        if turn > 0:
            weight = _robust_weights(stack, weight, coefficients)
        # Each window's own parameters are solved for and removed.
        left = (design - _local_part(stack, weight, design)).reshape(-1, count + 1)
        normal = (stack.shape_design * weight[..., None]).reshape(-1, count).T @ left
        precision = _PRIOR_PRECISION + normal[:, :-1]
        rhs = _PRIOR_RHS + normal[:, -1]
        nnls_normal(precision, rhs, count, coefficients, np.empty((count + 1, count)), np.empty((2, count), np.int64))
    try:
        return PeakShape.normalised(_FINE_OFFSETS, _FINE_SPLINES @ coefficients)
    except ValueError:
        return summed.fitter.model.shape


def _stacked(windows: list[_Window]) -> _Window:
    """With a first axis for the windows. The cells and parameters that fill them up count for nothing."""

    def stack(name: str, fill: float) -> Any:
        parts = [getattr(window, name) for window in windows]
        whole = np.full((len(parts), *np.max([part.shape for part in parts], axis=0)), fill)
        for place, part in zip(whole, parts, strict=True):
            place[tuple(map(slice, part.shape))] = part
        return whole

    return _Window(
        shape_design=stack("shape_design", 0.0),
        local_design=stack("local_design", 0.0),
        local_precision=stack("local_precision", 1.0),
        target=stack("target", 0.0),
        variance=stack("variance", np.inf),
        in_core=stack("in_core", False),
    )


def _local_part(stack: _Window, weight: Floats, columns: Floats) -> Floats:
    """What each window's own parameters explain of its columns."""
    weighted = stack.local_design.mT * weight[:, None]
    normal = weighted @ stack.local_design
    diagonal = np.arange(stack.local_precision.shape[1])
    normal[:, diagonal, diagonal] += stack.local_precision + 1e-12 * normal[:, diagonal, diagonal]
    return np.asarray(stack.local_design @ np.linalg.solve(normal, weighted @ columns))


def _robust_weights(stack: _Window, weight: Floats, coefficients: Floats) -> Floats:
    """Unlisted ions only ever add signal, so cells far above the shape count for little (as Holzinger's quantile)."""
    left = stack.target - stack.shape_design @ coefficients
    for _ in range(2):
        z_score = (left - _local_part(stack, weight, left[..., None])[..., 0]) / np.sqrt(stack.variance)
        tail_excess = np.where(stack.in_core, 0.0, np.maximum(z_score - 2.5, 0.0))
        distrust = (1 + tail_excess**2) * np.maximum(np.abs(z_score) / 4, 1.0)
        weight = np.asarray(1 / (stack.variance * distrust), np.float64)
    return weight
