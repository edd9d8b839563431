"""Free measurements of position and width on the peaks that the model is learned from."""

from dataclasses import dataclass

import numpy as np

from ...kernels.baseline import Noise
from ...kernels.jit import Indices
from ..records import Floats
from .fitter import Fit, Fitter
from .shape import PeakShape

_MOST_REFERENCES = 36
_WINDOW_FWHM = 2.0
_NEIGHBOUR_FWHM = 3.2
SIGNIFICANCE_NEEDED = 10.0


@dataclass(frozen=True, eq=False)
class SummedFit:
    """The rolling sum with its current fit."""

    fitter: Fitter
    cells: Floats
    noise: Noise
    fit: Fit
    sigma: Floats  # of each placed ion's area

    def counting_variance(self, window: slice, modelled: Floats) -> Floats:
        bins, noise = self.fitter.grid.bins[window], self.noise
        ions = np.maximum(modelled - noise.quiet_level_per_bin * bins, 0.0) + noise.factor
        return noise.factor * ions + noise.quiet_variance_per_bin * bins

    def window(self, centre: float, reach: float) -> slice:
        first, stop = np.searchsorted(self.fitter.grid.edges, [centre - reach, centre + reach])
        return slice(max(int(first) - 1, 0), min(int(stop), self.cells.size))

    def neighbours(self, placed: int, reach_fwhm: float) -> Indices:
        ions = self.fitter.placed
        near = np.flatnonzero(np.abs(ions.centre - ions.centre[placed]) < reach_fwhm * ions.fwhm[placed])
        return np.setdiff1d(near, placed)

    def is_present(self, placed: Indices) -> Indices:
        present: Indices = placed[self.fit.area[placed] > 3 * self.sigma[placed]]
        return present


@dataclass(frozen=True, eq=False)
class Reference:
    placed: int
    neighbours: Indices  # the placed ions that were fitted with it
    ion: int
    mz: float
    centre: float
    centre_sigma: float
    fwhm: float
    fwhm_relative_sigma: float
    area: float
    significance: float
    share: float  # of all the modelled signal within one width of it
    squared_misfit: float  # beyond counting noise, relative to the peak; may be negative
    squared_misfit_sigma: float

    @property
    def misfit(self) -> float:
        return float(np.sqrt(max(self.squared_misfit - 2 * self.squared_misfit_sigma, 0.0)))


def choose_references(summed: SummedFit) -> Indices:
    """Strong, well separated ions from all over the spectrum."""
    placed, fit = summed.fitter.placed, summed.fit
    cell = np.searchsorted(summed.fitter.grid.edges, placed.centre) - 1
    own = fit.area * summed.fitter.model.shape.density.max() * summed.fitter.grid.bins[cell] / placed.fwhm
    alone = np.sqrt(summed.fitter.variance_if_alone(fit, summed.noise))
    strength = np.minimum(fit.area / alone, 300.0)
    candidates = np.flatnonzero((strength > SIGNIFICANCE_NEEDED) & (own > 0.6 * fit.peaks[cell]))
    if not candidates.size:
        return candidates
    crowding = np.array([_crowding(summed, k) for k in candidates.tolist()])
    ranked = candidates[np.argsort(-strength[candidates] / (1 + 30 * crowding), kind="stable")]
    # Turn by turn from each sixth of the range, so that the width is known at both ends.
    position = np.log(summed.fitter.table.mz[placed.ion[ranked]])
    part = np.digitize(position, np.linspace(position.min(), position.max(), 7)[1:-1])
    turn = np.array([(part[:k] == part[k]).sum() for k in range(ranked.size)])
    chosen: Indices = ranked[np.argsort(turn, kind="stable")[:_MOST_REFERENCES]]
    return chosen


def _crowding(summed: SummedFit, placed: int) -> float:
    ions, area = summed.fitter.placed, summed.fit.area
    near = slice(max(placed - 6, 0), placed + 7)
    closeness = np.exp(-(((ions.centre[near] - ions.centre[placed]) / (1.3 * ions.fwhm[placed])) ** 2))
    return float(area[near] @ closeness / area[placed] - 1)


def measure_reference(summed: SummedFit, placed: int, shape: PeakShape, is_calibrant: bool) -> Reference | None:
    """Fit one ion with position and width free. Its listed neighbours move with it, and keep free areas.

    A calibrant is taken to be alone unless a neighbour shows. Any other ion keeps even the neighbours that seem
    absent: too broad a model hides them, and the blend would then confirm that model.
    """
    ions, model, fit = summed.fitter.placed, summed.fitter.model, summed.fit
    ion = int(ions.ion[placed])
    mz = float(summed.fitter.table.mz[ion])
    usual_fwhm = max(float(model.width.fwhm_bins(np.array(mz))), ions.fwhm[placed])
    window = summed.window(ions.centre[placed], _WINDOW_FWHM * usual_fwhm)
    edges = summed.fitter.grid.edges[window.start : window.stop + 1]
    near = summed.neighbours(placed, _NEIGHBOUR_FWHM)
    members = np.concatenate([[placed], summed.is_present(near) if is_calibrant else near])
    shift_sigma = 0.7 * usual_fwhm
    if members.size > 1 and not is_calibrant and ion not in model.own_shapes:
        # A blend tells its width only if the calibration tells its place.
        shift_sigma = min(2 * float(model.calibration.sigma_bins(np.array([mz]))[0]) + 1e-3 * usual_fwhm, shift_sigma)
    others = fit.peaks[window] - sum(fit.area[k] * ions.own_peak(k, window.start, window.stop) for k in (placed, *near))
    others = np.maximum(others, 0.0)
    known = fit.baseline[window] + others
    target = summed.cells[window] - known

    areas = np.maximum(fit.area[members], summed.noise.factor)
    shift, log_width = 0.0, 0.0
    prior = np.diag([*np.full(members.size, 1e-30), shift_sigma**-2, 0.4**-2])
    for _ in range(12):
        columns = np.array(
            [shape.columns(edges, ions.centre[k] + shift, ions.fwhm[k] * np.exp(log_width)) for k in members.tolist()]
        )
        signal = np.maximum(areas, 0.0) @ columns[:, 0]
        design = np.vstack(
            [columns[:, 0], np.maximum(areas, 0.0) @ columns[:, 1], np.maximum(areas, 0.0) @ columns[:, 2]]
        )
        counting = summed.counting_variance(window, known + signal)
        # Errors of shape scale with the whole peak, not only with each cell: the flanks must not steer the fit.
        variance = counting + model.shape_error**2 * (signal**2 + (0.25 * signal.max()) ** 2) + (0.03 * others) ** 2
        weighted = design / variance
        covariance = invert_scaled(weighted @ design.T + prior)
        solution = covariance @ (weighted @ target - prior @ np.array([*np.zeros(members.size), shift, log_width]))
        areas = solution[:-2]
        if not areas[0] > 0:
            return None
        shift += float(np.clip(solution[-2], -0.3 * usual_fwhm, 0.3 * usual_fwhm))
        log_width += float(np.clip(solution[-1], -0.25, 0.25))
        if abs(shift) > 1.2 * usual_fwhm or abs(log_width) > 1.2:
            return None
        if abs(solution[-2]) < 0.004 * usual_fwhm and abs(solution[-1]) < 0.004:
            break
    else:
        return None

    residual = target - solution @ design
    freedom = max(residual.size - solution.size, 1)
    inflation = max(float(residual**2 @ (1 / variance)) / freedom, 1.0)
    # For a lone peak, counting noise alone: what shape errors do to positions and widths shows in their scatter.
    gain = covariance @ weighted
    sigma = np.sqrt(inflation * (np.diag(covariance) if members.size > 1 else gain**2 @ counting))
    core = np.abs(edges[:-1] + np.diff(edges) / 2 - ions.centre[placed] - shift) < usual_fwhm
    own, squares = areas[0] * design[0], float(signal @ signal)
    return Reference(
        placed=placed,
        neighbours=members[1:],
        ion=ion,
        mz=mz,
        centre=float(ions.centre[placed] + shift),
        centre_sigma=float(sigma[-2]),
        fwhm=float(ions.fwhm[placed] * np.exp(log_width)),
        fwhm_relative_sigma=float(sigma[-1]),
        area=float(areas[0]),
        significance=float(areas[0] / np.sqrt(gain[0] ** 2 @ counting)),
        share=float(own[core].sum() / max((signal + others)[core].sum(), own[core].sum(), 1e-30)),
        squared_misfit=float(residual @ residual - counting.sum() * freedom / residual.size) / squares,
        squared_misfit_sigma=float(np.sqrt(2 * counting @ counting)) / squares,
    )


def invert_scaled(matrix: Floats) -> Floats:
    """Of a symmetric matrix whose rows differ hugely in scale, and which may be singular."""
    scale = np.sqrt(np.diag(matrix))
    inverse: Floats = np.linalg.inv(matrix / np.outer(scale, scale) + 1e-10 * np.eye(scale.size)) / np.outer(
        scale, scale
    )
    return inverse
