"""Free measurements of position and width on the peaks that the model is learned from."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.baseline import Noise
from tofstream.kernels.fitting.fit_errors import SHAPE_VARIANCE
from tofstream.kernels.jit import Indices
from tofstream.kernels.shape import fit_freely

from .fitter import Fit, Fitter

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
        """In ions squared, for the cells of `window` if they are expected to hold `modelled` ions."""
        bins = self.fitter.grid.bins[window]
        noise = self.noise
        ions = np.maximum(modelled - noise.quiet_level_per_bin * bins, 0.0) + noise.factor
        return noise.factor * ions + noise.quiet_variance_per_bin * bins

    def neighbours(self, placed: int, reach_fwhm: float) -> Indices:
        """The other placed ions within reach of this one."""
        ions = self.fitter.placed
        centre = ions.centre[placed]
        reach = reach_fwhm * ions.fwhm[placed]
        near = np.arange(*ions.centre.searchsorted((centre - reach, centre + reach)))
        return np.asarray(near[near != placed])

    def peaks_without(self, placed: Indices, window: slice) -> Floats:
        """The modelled ions in each cell of `window`, less these placed ions' own peaks."""
        return self.fit.peaks[window] - self.fit.area[placed] @ self.fitter.placed.own_peaks(placed, window)

    def doubted_by(self, fitter: Fitter) -> "SummedFit":
        """As `fitter` would give it, which differs from this fit's own only in having larger errors from blends."""
        group = fitter.placed.group
        of_group = np.bincount(group, self.fit.area_in_peaks)[group]
        variance = (fitter.blend_error * of_group) ** 2 - (self.fitter.blend_error * of_group) ** 2
        ions = self.fit.ions.copy()
        ions[SHAPE_VARIANCE] += variance
        return replace(self, fitter=fitter, fit=replace(self.fit, ions=ions), sigma=np.sqrt(self.sigma**2 + variance))

    def is_present(self, placed: Indices) -> Indices:
        """Those of the placed ions whose area exceeds three standard errors."""
        present: Indices = placed[self.fit.area[placed] > 3 * self.sigma[placed]]
        return present


@dataclass(frozen=True, eq=False)
class Reference:
    """One peak, fitted with free position and width. Both are in bins, and the area is in ions."""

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
        """The relative departure from the shape that counting noise cannot explain."""
        return float(np.sqrt(max(self.squared_misfit - 2 * self.squared_misfit_sigma, 0.0)))


def choose_references(summed: SummedFit) -> Indices:
    """Strong, well separated ions from all over the spectrum, by their places among the placed ions."""
    placed = summed.fitter.placed
    fit = summed.fit
    cell = np.searchsorted(summed.fitter.grid.edges, placed.centre) - 1
    own = fit.area * summed.fitter.model.shape.density.max() * summed.fitter.grid.bins[cell] / placed.fwhm
    sigma_if_alone = np.sqrt(summed.fitter.variance_if_alone(fit))
    strength = np.minimum(fit.area / sigma_if_alone, 300.0)
    is_listed = placed.ion < summed.fitter.first_guest
    candidates = np.flatnonzero(is_listed & (strength > SIGNIFICANCE_NEEDED) & (own > 0.6 * fit.peaks[cell]))
    if not candidates.size:
        return candidates
    crowding = _crowding(summed, candidates)
    ranked = candidates[np.argsort(-strength[candidates] / (1 + 30 * crowding), kind="stable")]
    # Turn by turn from each sixth of the range, so that the width is known at both ends.
    position = np.log(summed.fitter.table.mz[placed.ion[ranked]])
    part = np.digitize(position, np.linspace(position.min(), position.max(), 7)[1:-1])
    turn = np.cumsum(part[:, None] == np.arange(6), axis=0)[np.arange(part.size), part]
    chosen: Indices = ranked[np.argsort(turn, kind="stable")[:_MOST_REFERENCES]]
    return chosen


def _crowding(summed: SummedFit, placed: Indices) -> Floats:
    """The neighbours' area that overlaps each of these ions, relative to its own."""
    ions = summed.fitter.placed
    area = summed.fit.area
    near = placed[:, None] + np.arange(-6, 7)
    exists = (near >= 0) & (near < area.size)
    near = np.clip(near, 0, area.size - 1)
    distance = (ions.centre[near] - ions.centre[placed, None]) / (1.3 * ions.fwhm[placed, None])
    overlap = np.where(exists, area[near] * np.exp(-(distance**2)), 0.0)
    return np.asarray(overlap.sum(axis=1) / area[placed] - 1)


def measure_reference(summed: SummedFit, placed: int, shape: PeakShape, is_calibrant: bool) -> Reference | None:
    """Fit one ion with position and width free. Its listed neighbours move with it, and keep free areas.

    A calibrant is taken to be alone unless a neighbour shows. Any other ion keeps even the neighbours that seem
    absent: too broad a model hides them, and the blend would then confirm that model.
    """
    ions = summed.fitter.placed
    model = summed.fitter.model
    fit = summed.fit
    ion = int(ions.ion[placed])
    mz = float(summed.fitter.table.mz[ion])
    usual_fwhm = max(float(model.width.fwhm_bins(np.array(mz))), ions.fwhm[placed])
    window = summed.fitter.grid.window(ions.centre[placed], _WINDOW_FWHM * usual_fwhm)
    edges = summed.fitter.grid.edges[window.start : window.stop + 1]
    near = summed.neighbours(placed, _NEIGHBOUR_FWHM)
    members = np.concatenate([[placed], summed.is_present(near) if is_calibrant else near])
    shift_sigma = 0.7 * usual_fwhm
    if members.size > 1 and not is_calibrant and ion not in model.own_shapes:
        # A blend tells its width only if the calibration tells its place.
        shift_sigma = min(2 * float(model.calibration.sigma_bins(np.array([mz]))[0]) + 1e-3 * usual_fwhm, shift_sigma)
    found = fit_freely(
        shape.tables,
        edges,
        summed.cells[window],
        fit.baseline[window],
        np.maximum(summed.peaks_without(np.append(near, placed), window), 0.0),
        ions.centre[members],
        ions.fwhm[members],
        np.maximum(fit.area[members], summed.noise.factor),
        summed.noise,
        model.shape_error,
        usual_fwhm,
        shift_sigma,
    )
    if not found.size:
        return None
    shift, centre_sigma, log_width, width_sigma, area, significance, share, misfit, misfit_sigma = found.tolist()
    return Reference(
        placed=placed,
        neighbours=members[1:],
        ion=ion,
        mz=mz,
        centre=float(ions.centre[placed] + shift),
        centre_sigma=centre_sigma,
        fwhm=float(ions.fwhm[placed] * np.exp(log_width)),
        fwhm_relative_sigma=width_sigma,
        area=area,
        significance=significance,
        share=share,
        squared_misfit=misfit,
        squared_misfit_sigma=misfit_sigma,
    )


def invert_scaled(matrix: Floats) -> Floats:
    """The inverse of a symmetric matrix whose rows differ hugely in scale, and which may be singular."""
    root_diagonal = np.sqrt(np.diag(matrix))
    scale = np.outer(root_diagonal, root_diagonal)
    inverse: Floats = np.linalg.inv(matrix / scale + 1e-10 * np.eye(len(matrix))) / scale
    return inverse
