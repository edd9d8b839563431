"""The unknown peaks at one nominal mass: added one at a time, each where it helps most."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.peaks.model import OwnShape
from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.shape import refine_peaks

SIGNIFICANCE = 5.0
_MOST_PEAKS = 10
_CLOSEST_FWHM = 0.45
# A peak with a shape of its own would be split into several of the common shape.
_CLOSEST_TO_OWN_SHAPE_FWHM = 1.2
_STEP_FWHM = 0.25
# Real peaks differ from the common shape by this much of their height, their tails and their width.
_SMALLEST_CORE_ERROR = 0.004
_TAIL_ERROR = 0.25
_WIDTH_ERROR = 0.04
_SIGMA_PER_FWHM = 0.425
_OWN_SHAPE_SHIFT_FWHM = 0.1


@dataclass(frozen=True, eq=False)
class Peaks:
    """Centres in bins and areas in ions, with their standard errors."""

    centre: Floats
    centre_sigma: Floats
    area: Floats
    area_sigma: Floats


@dataclass(frozen=True, eq=False)
class _Trial:
    peaks: Peaks
    isotope_area: Floats
    isotope_sigma: Floats
    design: Floats
    projector: Floats
    residual: Floats
    chi2: float


class Window:
    """Listed ions keep their places and have free areas. `isotopes` are those expected of lighter unknown ions."""

    def __init__(
        self, summed: SummedFit, cells: slice, fwhm: float, isotopes: Peaks, own_shape: OwnShape | None
    ) -> None:
        fitter = summed.fitter
        fit = summed.fit
        edges = fitter.grid.edges[cells.start : cells.stop + 1]
        self._edges = edges
        self._fwhm = fwhm
        self._shape = fitter.model.shape
        self._isotopes = isotopes
        self._has_own_shape = own_shape is not None
        listed = np.flatnonzero((fitter.placed.centre > edges[0]) & (fitter.placed.centre < edges[-1]))
        self._listed_bins = fitter.placed.centre[listed]
        own = fitter.placed.own_peaks(listed, cells)
        others = np.maximum(fit.peaks[cells] - fit.area[listed] @ own, 0.0)
        baseline = fit.baseline[cells]
        above = summed.cells[cells] - baseline - others
        of_isotopes = self._columns(isotopes.centre)
        self._target = above - isotopes.area @ of_isotopes
        bins = fitter.grid.bins[cells]
        level = bins / fwhm
        slope = level * (np.arange(bins.size) * (2 / (bins.size - 1)) - 1)
        self._fixed = np.concatenate([of_isotopes, own, [level, slope]])
        self._fixed_sigma = np.concatenate([[_WIDTH_ERROR], isotopes.area_sigma, [np.inf] * (listed.size + 2)])

        # Weights from the smoothed data, since the model is not known until the search is over.
        signal = np.maximum(np.convolve(above, [0.25, 0.5, 0.25], "same"), 0.0)
        offsets = (edges[:-1, None] - edges[:-1]) / fwhm
        core = (signal * np.exp(-((offsets / 1.2) ** 2))).max(axis=1)
        tails = (signal * (np.abs(offsets) > 1.5) * self._shape.height(offsets)).max(axis=1)
        raised = np.maximum(baseline - summed.noise.quiet_level_per_bin * bins, 0.0)
        variance = summed.counting_variance(cells, baseline + others + signal) + (_TAIL_ERROR * tails) ** 2
        core_error = max(2 * fitter.model.shape_error, own_shape.misfit if own_shape else 0.0, _SMALLEST_CORE_ERROR)
        variance += (core_error * core) ** 2 + 0.05**2 * (others**2 + raised**2)
        self._weight: Floats = 1 / variance

    def _columns(self, centres: Floats) -> Floats:
        """As (peak, cell): peaks of unit area at these bins."""
        below = self._shape.area_below((self._edges - centres[:, None]) / self._fwhm)
        return below[:, 1:] - below[:, :-1]

    def _refine(self, centres: Floats) -> _Trial:
        """Gauss-Newton from these first guesses of the new peaks' centres."""
        count = centres.size
        isotopes = self._isotopes
        # In order: areas, shifts, the common change of width, isotopes, listed ions and a line.
        prior_sigma = np.concatenate([[np.inf] * count, [self._fwhm] * count, self._fixed_sigma])
        design = np.concatenate([np.zeros((2 * count + 1, self._target.size)), self._fixed])
        centres, solution, covariance = refine_peaks(
            self._shape.tables, self._edges, self._target, self._weight, centres, self._fwhm, design, prior_sigma
        )
        areas = solution[:count]
        sigma = np.sqrt(np.abs(covariance.diagonal()))
        residual = self._target - solution @ design
        of_isotopes = slice(2 * count + 1, 2 * count + 1 + isotopes.area.size)
        # A peak that is too wide may be two, and neither lies at their common centre.
        excess = max(solution[2 * count] - 2 * sigma[2 * count], 0.0)
        blend_sigma = self._fwhm * (
            _OWN_SHAPE_SHIFT_FWHM if self._has_own_shape else _SIGMA_PER_FWHM * np.sqrt(2 * excess)
        )
        return _Trial(
            peaks=Peaks(centres, np.hypot(sigma[count : 2 * count], blend_sigma), areas, sigma[:count]),
            isotope_area=isotopes.area + solution[of_isotopes],
            isotope_sigma=sigma[of_isotopes],
            design=design,
            projector=covariance @ (design * self._weight),
            residual=residual,
            chi2=float(self._weight @ residual**2 + np.sum((solution / prior_sigma) ** 2)),
        )

    def _is_sound(self, peaks: Peaks) -> bool:
        spacing = np.abs(peaks.centre[:, None] - np.concatenate([peaks.centre, self._listed_bins]))
        np.fill_diagonal(spacing, np.inf)
        inside = self._edges[0] < peaks.centre.min() and peaks.centre.max() < self._edges[-1]
        strongest = peaks.area.argmax()
        if self._has_own_shape and spacing[strongest].min() < _CLOSEST_TO_OWN_SHAPE_FWHM * self._fwhm:
            return False
        return bool(inside and (peaks.area > 0).all() and spacing.min() > _CLOSEST_FWHM * self._fwhm)

    def search(self, lowest_bin: float, highest_bin: float) -> tuple[Peaks, Peaks]:
        """The new peaks, and the isotopes as they turned out."""
        best = self._refine(np.empty(0))
        places = np.arange(lowest_bin, highest_bin, _STEP_FWHM * self._fwhm)
        to_listed = np.abs(places[:, None] - self._listed_bins).min(axis=1, initial=np.inf)
        places = places[to_listed > _CLOSEST_FWHM * self._fwhm]
        columns = self._columns(places)
        for _ in range(_MOST_PEAKS):
            better = self._with_one_more(best, places, columns)
            if better is None:
                break
            best = better
        isotopes = Peaks(self._isotopes.centre, self._isotopes.centre_sigma, best.isotope_area, best.isotope_sigma)
        return best.peaks, isotopes

    def _with_one_more(self, best: _Trial, places: Floats, columns: Floats) -> _Trial | None:
        """Try a further peak at the three most promising places. `columns` holds a peak at each place."""
        # The part of each column that the fit cannot already mimic.
        novelty = ((columns - (columns @ best.projector.T) @ best.design) * columns) @ self._weight
        gain = columns @ (self._weight * best.residual) / np.sqrt(np.abs(novelty) + 1e-6 * columns**2 @ self._weight)
        padded = np.concatenate([[0.0], gain, [0.0]])
        tops = np.flatnonzero((gain > 0.7 * SIGNIFICANCE) & (gain >= padded[:-2]) & (gain > padded[2:]))
        for top in tops[np.argsort(-gain[tops])][:3]:
            trial = self._refine(np.append(best.peaks.centre, places[top]))
            if best.chi2 - trial.chi2 > SIGNIFICANCE**2 and self._is_sound(trial.peaks):
                return trial
        return None
