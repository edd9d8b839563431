"""What a detector that is not linear does to each ion's rate."""

import numpy as np

from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.vocabulary.records import Floats

from .model_peaks import Heights, model_peaks
from .response import HEIGHTS

_REACH_FWHM = 2.0
_SMALLEST_OVERLAP = 1e-4


class Losses:
    """For one version of the model. `loss` is on HEIGHTS: the lost over the found signal.

    Rates are in ions/s, for the first fitted ions. Those of the others are taken from the rolling sum.
    """

    def __init__(self, summed: SummedFit, seconds: float, loss: Floats) -> None:
        fitter = summed.fitter
        placed = fitter.placed
        shape = fitter.model.shape
        self._loss = loss
        self._usual_rate = np.zeros(fitter.table.mz.size)
        self._usual_rate[placed.ion] = summed.fit.area_in_peaks / seconds
        self._height_per_rate = np.zeros(fitter.table.mz.size)
        self._height_per_rate[placed.ion] = Heights(summed, seconds).per_rate(placed.fwhm)

        # Every pair of a placed ion and another ion's peak that lies under it.
        peaks = model_peaks(summed)
        first = np.searchsorted(placed.centre, peaks.centre - _REACH_FWHM * peaks.fwhm)
        count = np.searchsorted(placed.centre, peaks.centre + _REACH_FWHM * peaks.fwhm) - first
        peak = np.repeat(np.arange(count.size), count)
        above = first[peak] + np.arange(peak.size) - np.repeat(np.cumsum(count) - count, count)
        height = shape.height((placed.centre[above] - peaks.centre[peak]) / peaks.fwhm[peak]) / shape.density.max()
        overlap = placed.segment_ratio[peak] * height * placed.fwhm[above] / peaks.fwhm[peak]
        kept = (peaks.owner[peak] != above) & (overlap > _SMALLEST_OVERLAP)
        self._ion = placed.ion[above[kept]]
        self._neighbour = placed.ion[peaks.owner[peak[kept]]]
        self._overlap = overlap[kept]  # the rate of the ion that would be as high as one ion/s of the neighbour

    def of(self, rate: Floats) -> tuple[Floats, Floats]:
        """Each ion's loss, as a share of its rate, and the ions/s by which its neighbours' losses may mislead it."""
        every = self._with_others(rate)
        loss = self._loss_at(every)
        return loss[: rate.size], self._misjudged(every, loss)[: rate.size]

    def of_difference(self, sample: Floats, background: Floats) -> tuple[Floats, Floats]:
        """The same for the sample less the background, which meets the slope of the detector's response."""
        in_sample = self._with_others(sample)
        in_background = self._with_others(background)
        higher = np.maximum(np.maximum(in_sample, in_background), 1e-9)
        # Nearly equal rates give no slope.
        lower = np.minimum(np.minimum(in_sample, in_background), 0.9 * higher)
        of_higher = self._loss_at(higher)
        slope = (higher * of_higher - lower * self._loss_at(lower)) / (higher - lower)
        # Under a threshold the slope passes through zero, at a height that is not known well.
        loss = np.maximum(np.abs(slope), of_higher)
        misjudged = self._misjudged(np.abs(in_sample - in_background), loss)
        return loss[: sample.size], misjudged[: sample.size]

    def _with_others(self, rate: Floats) -> Floats:
        return np.concatenate([np.fmax(rate, 0.0), self._usual_rate[rate.size :]])

    def _loss_at(self, rate: Floats) -> Floats:
        under = np.bincount(self._ion, self._overlap * rate[self._neighbour], rate.size)
        return np.interp(self._height_per_rate * (rate + under), HEIGHTS, self._loss)

    def _misjudged(self, rate: Floats, loss: Floats) -> Floats:
        """The fit scales a neighbour's flank or isotope to its top, although the two have lost different shares."""
        mismatch = np.abs((1 + loss[self._neighbour]) / (1 + loss[self._ion]) - 1)
        wrong = self._overlap * rate[self._neighbour] * mismatch
        return np.bincount(self._ion, wrong, rate.size).astype(np.float64)
