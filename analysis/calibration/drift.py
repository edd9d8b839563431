"""The fast part of the calibration: how each spectrum is stretched and shifted against the grid of cells."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ...kernels import drift as kernels
from ...kernels.baseline import Noise
from ...kernels.drift import Anchors
from ...kernels.jit import Indices, Samples
from ..peaks.references import Reference, SummedFit
from ..records import CalibrantState, Floats

_SIGNIFICANCE_NEEDED = 4.5
_WINDOW_FWHM = 2.0
# Each filter of the bank expects one of these steps from spectrum to spectrum.
_STRETCH_STEPS_PPM = np.geomspace(0.003, 100.0, 10)
_OFFSET_STEPS_FWHM = (1e-5, 3e-4, 3e-3, 3e-2, 0.3)
_MEMORY_SPECTRA = 50


@dataclass(frozen=True, eq=False)
class AnchorSet:
    """The calibrants that the drift is measured on."""

    anchors: Anchors
    calibrant: Indices
    trusted: Floats  # 1 for a calibrant in use, else 0
    floor_variance: Floats  # bins squared: how far a position may wander for reasons of its own
    usual_shape: Floats  # 1 where a change of width tells of a retune
    law_residual_bins: Floats
    law_variance: Floats
    bins_per_ppm: Floats


def make_anchors(
    summed: SummedFit, placed: Indices, references: list[Reference | None], states: tuple[CalibrantState, ...]
) -> AnchorSet:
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
        window = summed.window(centre, _WINDOW_FWHM * fwhm)
        edges = fitter.grid.edges[window.start : window.stop + 1]
        near = summed.neighbours(own, _WINDOW_FWHM + 1.0)
        # An absent neighbour that is close would only cost precision.
        free = np.union1d(summed.is_present(near), near[np.abs(ions.centre[near] - centre) > 1.2 * fwhm])
        neighbours = [ions.own_peak(j, window.start, window.stop) for j in free]
        rest = fit.peaks[window] - sum(fit.area[j] * ions.own_peak(j, window.start, window.stop) for j in (own, *near))
        if (rest - rest.min()).sum() > 0.01 * fit.area[own] + summed.noise.factor:
            neighbours.append(np.maximum(rest, 0.0) / np.abs(rest).sum())
        windows.append((edges, np.array([*model.shape.columns(edges, centre, fwhm), np.diff(edges), *neighbours])))
        has_own_shape = int(ions.ion[own]) in model.own_shapes
        wander = fwhm * (0.1 * model.shape_error + (0.0 if trusted and not has_own_shape else 0.1))
        table[:, row] = centre, fwhm, trusted, wander**2 + doubt**2, trusted and not has_own_shape

    column_count, cell_count = np.array([columns.shape for _, columns in windows], np.int64).reshape(-1, 2).T.copy()
    all_edges = np.zeros((calibrant.size, cell_count.max(initial=0) + 1))
    all_columns = np.zeros((calibrant.size, column_count.max(initial=0), cell_count.max(initial=0)))
    for row, (edges, columns) in enumerate(windows):
        all_edges[row, : edges.size] = edges
        all_columns[row, : len(columns), : edges.size - 1] = columns
    centres, widths, *about = table
    mz, law = fitter.table.mz[ions.ion[placed[calibrant]]], model.calibration.law
    about += [centres - law.bin(mz), model.calibration.sigma_bins(mz) ** 2, law.bins_per_ppm(mz)]
    return AnchorSet(Anchors(centres, widths, all_edges, all_columns, cell_count, column_count), calibrant, *about)


@dataclass(frozen=True, eq=False)
class Sighting:
    """What the calibrants of one spectrum showed."""

    residual_bins: Floats  # for each anchor, NaN if it was not seen
    step_fwhm: float  # the change since the last spectrum
    trusted_share: float  # of the calibrants in use, how many were seen
    width_change: float  # relative, and zero unless it is significant


class DriftTracker:
    """A bin x of the grid lies at x * stretch + offset_bins in the latest spectrum."""

    SAVED = ("_zero_bin", "_wander", "_bank", "_best", "_excess_variance", "_width_change", "_width_weight")

    def __init__(self, zero_bin: float, fwhm_bins: float, calibrants: int) -> None:
        self._zero_bin = zero_bin
        self._wander = np.array(list(product(_STRETCH_STEPS_PPM, fwhm_bins * np.array(_OFFSET_STEPS_FWHM)))) ** 2
        self._bank = np.zeros((len(self._wander), 6))
        self._best = 0
        self._excess_variance = np.zeros(calibrants)
        self._width_change = self._width_weight = 0.0
        self.restart(1.0, 0.0)

    def restart(self, stretch: float, offset_bins: float) -> None:
        """Begin again from a rough drift."""
        self._bank[:] = 1e6 * (stretch - 1), offset_bins + (stretch - 1) * self._zero_bin, *self._wander[-1], 0.0, 0.0

    @property
    def stretch(self) -> float:
        return 1 + 1e-6 * float(self._bank[self._best, 0])

    @property
    def offset_bins(self) -> float:
        return float(self._bank[self._best, 1]) - (self.stretch - 1) * self._zero_bin

    @property
    def lasting_width_change(self) -> float:
        """By how much the peaks have lately been broader or narrower than the model, beyond noise."""
        return float(np.sqrt(max(self._width_change**2 - 2 / self._width_weight, 0.0))) if self._width_weight else 0.0

    def variance_bins(self, bins: Floats) -> Floats:
        _, _, stretch_variance, offset_variance, covariance, _ = self._bank[self._best].tolist()
        lever = 1e-6 * (bins - self._zero_bin)
        variance: Floats = (stretch_variance * lever + 2 * covariance) * lever + offset_variance
        return np.maximum(variance, 0.0)

    def follow(self, samples: Samples, scale: float, anchor_set: AnchorSet, noise: Noise) -> Sighting | None:
        """None, and no change, if fewer than two calibrants agree."""
        anchors = anchor_set.anchors
        found = kernels.locate_anchors(samples, scale, anchors, self.stretch, self.offset_bins, noise)
        visible = found[kernels.SIGNIFICANCE] > _SIGNIFICANCE_NEEDED
        if np.count_nonzero(visible) < 2:
            return None
        lever, step = 1e-6 * (anchors.centre - self._zero_bin), found[kernels.SHIFT]
        own_variance = found[kernels.SHIFT_VARIANCE] + anchor_set.floor_variance
        consensus = _median((step / lever)[visible]) * lever
        seen = visible & (np.abs(step - consensus) < 0.25 * anchors.fwhm + 4 * np.sqrt(own_variance))
        if np.count_nonzero(seen) < max(2, np.count_nonzero(visible) / 2):
            return None

        before = self._bank[self._best, 0] * lever + self._bank[self._best, 1]
        variance = own_variance + np.maximum(self._excess_variance[anchor_set.calibrant], 0.0)
        self._best = kernels.update_filters(
            self._bank, self._wander, lever[seen], (before + step)[seen], variance[seen]
        )
        change = self._bank[self._best, 0] * lever + self._bank[self._best, 1] - before
        residual = np.where(seen, step - change, np.nan)
        # A calibrant that keeps disagreeing with the others loses weight.
        index = anchor_set.calibrant[seen]
        excess = (residual**2 - 1.5 * own_variance)[seen]
        self._excess_variance[index] += (excess - self._excess_variance[index]) / _MEMORY_SPECTRA
        return Sighting(
            residual,
            float(np.abs(change / anchors.fwhm)[seen].min()),
            float(anchor_set.trusted @ seen / max(anchor_set.trusted.sum(), 1)),
            self._follow_width(found, seen * anchor_set.usual_shape),
        )

    def _follow_width(self, found: Floats, usable: Floats) -> float:
        if np.count_nonzero(usable) < 2:
            return 0.0
        # The floor keeps the strongest calibrant, whose width follows its height, from deciding alone.
        weight = usable / (found[kernels.WIDTH_VARIANCE] + 0.01**2)
        total = float(weight.sum())
        change = float(weight @ found[kernels.WIDTH_CHANGE]) / total
        self._width_weight = 0.9 * self._width_weight + total
        self._width_change += (change - self._width_change) * total / self._width_weight
        agreed = min(change, _median(found[kernels.WIDTH_CHANGE][usable > 0]), key=abs)
        return agreed if agreed**2 * total > 25 else 0.0


def _median(values: Floats) -> float:
    # Far quicker than numpy's for a dozen values.
    ordered = sorted(values.tolist())
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
