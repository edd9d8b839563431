"""The position and width of an ion that forms on the vaporiser, measured beside neighbours that keep theirs."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.fitting import fit_errors
from tofstream.kernels.nnls import nnls_normal

from .model import OwnShape
from .references import SummedFit, invert_scaled

# Any further, and K+ could pass for the organic ions at its mass, of which the nearest is 1200 ppm away.
LARGEST_SHIFT_PPM = 700.0
_USUAL_SHIFT_PPM = 300.0
_LOG_WIDTH_RANGE = np.log([0.8, 3.5])
_USUAL_LOG_WIDTH = 0.4
_WINDOW_FWHM = 5.0
_SIGNIFICANCE_NEEDED = 5.0
_MOST_STEPS = 30
_SETTLED_FWHM = 1e-3
# A gain in chi-squared that three more parameters bring by chance less than once in 5000 sums.
_CLEAR_GAIN = 20.0


@dataclass(frozen=True, eq=False)
class _Trial:
    place: Floats  # the shift, in usual widths, and the log of the width's ratio
    columns: Floats  # (3, cell): as from PeakShape.columns
    areas: Floats  # of the surface peak, and then of the fixed ones
    residual: Floats
    chi2: float


class _Problem:
    """The cells around one placed ion, less all that is not fitted with it.

    The fixed peaks are its neighbours and, `with_usual_peak`, lastly the ion itself at its usual place and width.
    """

    def __init__(self, summed: SummedFit, placed: int, with_usual_peak: bool = False) -> None:
        fitter = summed.fitter
        ions = fitter.placed
        fit = summed.fit
        model = fitter.model
        mz = fitter.table.mz[ions.ion[[placed]]]
        self._shape = model.shape
        self._centre = float(model.calibration.bin(mz)[0])
        self.fwhm = float(model.width.fwhm_bins(mz)[0])
        fwhm_per_ppm = float(fitter.bins_per_ppm[placed]) / self.fwhm
        largest_shift = LARGEST_SHIFT_PPM * fwhm_per_ppm
        self.lowest = np.array([-largest_shift, _LOG_WIDTH_RANGE[0]])
        self.highest = np.array([largest_shift, _LOG_WIDTH_RANGE[1]])
        self.prior = np.array([_USUAL_SHIFT_PPM * fwhm_per_ppm, _USUAL_LOG_WIDTH]) ** -2

        half_a_mass = 0.5 * float(model.calibration.law.bins_per_th(mz)[0])
        reach = min((_WINDOW_FWHM + largest_shift) * self.fwhm, half_a_mass)
        window = fitter.grid.window(self._centre, reach)
        self._edges = fitter.grid.edges[window.start : window.stop + 1]
        near = summed.neighbours(placed, reach / ions.fwhm[placed])
        self.neighbours = near
        self._fixed = ions.own_peaks(near, window)
        self.signal = (
            summed.cells[window] - fit.baseline[window] - summed.peaks_without(np.append(near, placed), window)
        )

        # The neighbours' own errors of place and width must not pass for the surface peak.
        beside = fit.area[near] @ self._fixed
        doubt = np.hypot(float(fitter.position_sigma_bins(mz)[0]) / self.fwhm, float(fitter.width_error(mz)[0]))
        smoothed = np.convolve(summed.cells[window], [0.25, 0.5, 0.25])[1:-1]
        self.counting_variance = summed.counting_variance(window, smoothed)
        variance = self.counting_variance + (model.shape_error * self.signal) ** 2 + (3 * doubt * beside) ** 2
        self.weight = np.where(fitter.grid.recorded[window], 1 / variance, 0.0)
        if with_usual_peak:
            self._fixed = np.vstack([self._fixed, model.shape.columns(self._edges, self._centre, self.fwhm)[0]])

    def trial(self, place: Floats) -> _Trial:
        """With the best areas, none below zero."""
        place = np.clip(place, self.lowest, self.highest)
        columns = self._shape.columns(self._edges, self._centre + place[0] * self.fwhm, self.fwhm * np.exp(place[1]))
        design = np.vstack([columns[0], self._fixed])
        weighted = design * self.weight
        count = len(design)
        areas = np.zeros(count)
        scratch = np.empty((count + 1, count)), np.empty((2, count), np.int64)
        nnls_normal(weighted @ design.T, weighted @ self.signal, count, areas, *scratch)
        residual = self.signal - areas @ design
        return _Trial(place, columns, areas, residual, float(self.weight @ residual**2 + self.prior @ place**2))

    def linearised(self, trial: _Trial, frees_all: bool = False) -> tuple[Floats, Floats]:
        """The normal equations for changes of the shift, the log of the width, and the areas above zero, or all."""
        peak, per_bin, per_width = trial.columns
        area = trial.areas[0]
        present = self._fixed[(trial.areas[1:] > 0) | frees_all]
        design = np.vstack([area * self.fwhm * per_bin, area * per_width, peak, present])
        weighted = design * self.weight
        normal = weighted @ design.T
        normal[[0, 1], [0, 1]] += self.prior
        rhs = weighted @ trial.residual
        rhs[:2] -= self.prior * trial.place
        return normal, rhs


def _best_trial(problem: _Problem) -> _Trial:
    shifts = np.linspace(problem.lowest[0], problem.highest[0], 3 + 2 * int(problem.highest[0]))
    starts = [problem.trial(np.array([shift, log_width])) for shift in shifts for log_width in (0.0, 0.6)]
    best = min(starts, key=lambda trial: trial.chi2)
    for _ in range(_MOST_STEPS):
        normal, rhs = problem.linearised(best)
        step = (invert_scaled(normal) @ rhs)[:2]
        trials = (problem.trial(best.place + share * step) for share in (1.0, 0.3, 0.1))
        better = next((trial for trial in trials if trial.chi2 < best.chi2), None)
        if better is None:
            break
        has_settled = np.abs(better.place - best.place).max() < _SETTLED_FWHM
        best = better
        if has_settled:
            break
    return best


def measure_surface_ion(summed: SummedFit, placed: int) -> OwnShape | None:
    """As one peak. None if the ion is too weak to show a shape."""
    problem = _Problem(summed, placed)
    best = _best_trial(problem)
    normal, _ = problem.linearised(best)
    area = best.areas[0]
    variance_if_known = invert_scaled(normal[2:, 2:])[0, 0]
    if not area > _SIGNIFICANCE_NEEDED * np.sqrt(variance_if_known):
        return None
    excess_chi2 = max(best.chi2 / problem.signal.size, 1.0)
    from_shape = max(excess_chi2 * invert_scaled(normal)[2, 2] - variance_if_known, 0.0)
    noise = problem.counting_variance
    beyond_noise = (best.residual**2 - noise).sum() - 2 * np.sqrt(2 * (noise**2).sum())
    return OwnShape(
        shift_bins=float(best.place[0] * problem.fwhm),
        width_ratio=float(np.exp(best.place[1])),
        misfit=float(np.sqrt(max(beyond_noise, 0.0) / (problem.signal**2).sum())),
        is_of_surface=True,
        area_error=float(np.sqrt(from_shape) / area),
    )


def mixed_ions(summed: SummedFit) -> set[int]:
    """The surface ions, by their places among the placed ions, whose one modelled peak does not serve this sum.

    Particles bring the same ions at their usual places, in a share that differs from sum to sum.
    """
    mixed = set()
    for ion, own in summed.fitter.model.surface_shapes.items():
        for placed in np.flatnonzero(summed.fitter.placed.ion == ion).tolist():
            single = _Problem(summed, placed)
            as_modelled = single.trial(np.array([own.shift_bins / single.fwhm, np.log(own.width_ratio)]))
            as_two = _best_trial(_Problem(summed, placed, with_usual_peak=True))
            if as_modelled.chi2 - as_two.chi2 > _CLEAR_GAIN:
                mixed.add(placed)
    return mixed


def with_two_peaks(summed: SummedFit, mixed: set[int]) -> SummedFit:
    """Each of these placed ions gets the area of a surface peak and a usual one, and its neighbours' areas follow."""
    ions = summed.fit.ions.copy()
    for placed in sorted(mixed):
        problem = _Problem(summed, placed, with_usual_peak=True)
        best = _best_trial(problem)
        normal, _ = problem.linearised(best, frees_all=True)
        covariance = max(best.chi2 / problem.signal.size, 1.0) * invert_scaled(normal)[2:, 2:]
        members = np.append(placed, problem.neighbours)
        to_members = np.eye(members.size, members.size + 1)
        to_members[0, -1] = 1.0
        ions[fit_errors.UNCLIPPED, members] = to_members @ best.areas
        # As counting noise, since it does not cancel between a sample and its background.
        ions[fit_errors.COUNTING_VARIANCE, members] = np.diag(to_members @ covariance @ to_members.T)
    return replace(summed, fit=replace(summed.fit, ions=ions))
