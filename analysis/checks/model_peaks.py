"""The peaks of the rolling sum as the detector meets them: isotopes too, and each with its height."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices, Mask


@dataclass(frozen=True, eq=False)
class ModelPeaks:
    """The model's peaks, one for each ion and nominal mass, in bins and ions."""

    owner: Indices  # the placed ion
    is_own: Mask  # or else a tied isotope
    is_guest: Mask
    mz: Floats
    centre: Floats
    fwhm: Floats
    area: Floats


def model_peaks(summed: SummedFit) -> ModelPeaks:
    """In the order of the placed ions' segments."""
    fitter = summed.fitter
    placed = fitter.placed
    owner = placed.segment_ion
    is_own = np.diff(owner, prepend=-1) > 0
    return ModelPeaks(
        owner=owner,
        is_own=is_own,
        is_guest=placed.ion[owner] >= fitter.first_guest,
        mz=placed.segment_mz,
        centre=np.where(is_own, placed.centre[owner], fitter.model.calibration.bin(placed.segment_mz)),
        fwhm=np.where(is_own, placed.fwhm[owner], fitter.model.width.fwhm_bins(placed.segment_mz)),
        area=summed.fit.area_in_peaks[owner] * placed.segment_ratio,
    )


class Heights:
    """How crowded the detector is, in ions/s in one bin. `seconds` is the length of the rolling sum.

    Ions are counted by their noise, so a height is about right even where the samples' unit is unknown.
    """

    def __init__(self, summed: SummedFit, seconds: float) -> None:
        self._summed = summed
        self._seconds = seconds

    def in_sum(self, bins: Floats) -> Floats:
        """Of all peaks together, at these places in the rolling sum."""
        grid = self._summed.fitter.grid
        per_bin = np.interp(bins, grid.centres, self._summed.fit.peaks / grid.bins)
        return np.maximum(per_bin, 0.0) / (self._seconds * self._summed.noise.factor)

    def per_rate(self, fwhm_bins: Floats) -> Floats:
        """At the top of peaks of these widths and one ion/s."""
        top: Floats = self._summed.fitter.model.shape.density.max() / (fwhm_bins * self._summed.noise.factor)
        return top
