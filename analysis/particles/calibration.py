"""One particle's own calibration: a straight line through the reference ions that it shows (SPAMS paper, 3.1)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import ParticleSettings

_SEA_SPRAY = (
    *("Na+", "Mg+", "K+", "Na2Cl+", "Na2[37Cl]+", "K2Cl+", "K2[37Cl]+"),
    *("CN-", "Cl-", "[37Cl]-", "CNO-", "NaCl-", "MgCl3-", "MgCl2[37Cl]-"),
)
_AMBIENT = (
    *("C+", "Na+", "C3+", "K+", "Fe+", "[206Pb]+", "[207Pb]+", "[208Pb]+"),
    *("CN-", "Cl-", "NO2-", "NO3-", "SO4-", "HSO4-"),
)
POOLS = {
    "sea-spray": _SEA_SPRAY,
    "ambient": _AMBIENT,
    "extended": (*_AMBIENT, "VO+", "C5H7+", "C7H5+", "Na2BO2+", "C8H6+", "CaNO3+"),
}
# A reference that misses the line by this share of the search tolerance is some other ion.
_OUTLIER_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class ParticleCalibration:
    """true m/z = slope * coarse m/z + intercept"""

    slope: float
    intercept: float
    residual_th: Floats  # for each reference ion, NaN if it was not used
    resolving_power: float


class _Peak(NamedTuple):
    height: float
    mz: float  # of the centroid
    width_th: float


def _peaks_near(mz: Floats, signal: Floats, centre: float, settings: ParticleSettings) -> list[_Peak]:
    """The maxima within the tolerance."""
    first, stop = np.searchsorted(mz, [centre - settings.tolerance, centre + settings.tolerance]).clip(1, mz.size - 1)
    middle = signal[first:stop]
    is_top = (middle >= signal[first - 1 : stop - 1]) & (middle > signal[first + 1 : stop + 1])
    peaks = []
    for top in first + np.flatnonzero(is_top & (middle >= settings.threshold)):
        half = signal[top] / 2
        left = top
        right = top
        while left > 1 and half < signal[left - 1] <= signal[top]:
            left -= 1
        while right < mz.size - 2 and half < signal[right + 1] <= signal[top]:
            right += 1
        crown = slice(left - 1, right + 2)
        # A ripple on the flank of a taller peak is none itself.
        if signal[crown].max() <= signal[top]:
            weight = np.maximum(signal[crown], 0.0) ** 2
            width = signal[crown].sum() / signal[top] * (mz[top + 1] - mz[top])
            peaks.append(_Peak(float(signal[top]), float(mz[crown] @ weight / weight.sum()), float(width)))
    return peaks


def calibrate_particle(
    mz: Floats, signal: Floats, reference_mz: Floats, settings: ParticleSettings
) -> ParticleCalibration | None:
    """None if too few references agree. `mz` is the coarse axis of one polarity."""
    found, widths = np.full((2, reference_mz.size), np.nan)
    for k, true_mz in enumerate(reference_mz.tolist()):
        near = _peaks_near(mz, signal, true_mz, settings)
        # Where two references share a nominal mass, the coarse calibration tells which a peak is.
        own = [peak for peak in near if np.abs(reference_mz - peak.mz).argmin() == k]
        if own:
            tallest = max(own)
            found[k] = tallest.mz
            widths[k] = tallest.width_th
    used = np.isfinite(found)
    while used.sum() >= settings.fewest_references and np.ptp(reference_mz[used]) > 5:
        design = np.stack([found[used], np.ones(used.sum())], axis=1)
        solver = np.linalg.pinv(design)
        slope, intercept = solver @ reference_mz[used]
        residual = np.where(used, slope * found + intercept - reference_mz, np.nan)
        # Against the line through the others, or a lone heavy reference would never look wrong.
        miss_th = np.abs(residual[used]) / np.sqrt(np.maximum(1 - np.diag(design @ solver), 0.02))
        if miss_th.max() <= _OUTLIER_SHARE * settings.tolerance:
            resolving_power = float(np.median((reference_mz / widths)[used]))
            return ParticleCalibration(float(slope), float(intercept), residual, resolving_power)
        used[np.flatnonzero(used)[miss_th.argmax()]] = False
    return None
