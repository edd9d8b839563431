"""One particle's own calibration: a straight line through the reference ions that it shows (SPAMS paper, 3.1)."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import ParticleSettings

from .known_ions import KnownIons
from .pattern import STRETCH_SIGMA, Matches, find_pattern
from .peaks import Peaks, Widths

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
_OUTLIER_SIGMAS = 3.5
_LEAST_SPAN_TH = 5.0


@dataclass(frozen=True, eq=False)
class ParticleCalibration:
    """true m/z = slope * coarse m/z + intercept"""

    slope: float
    intercept: float
    covariance: Floats  # of the two
    residual_th: Floats  # for each reference ion, NaN if it was not used

    def true_mz(self, coarse_mz: Floats) -> Floats:
        return self.slope * coarse_mz + self.intercept

    def sigma_th(self, mz: Floats) -> Floats:
        """The error of the line, which grows beyond the references."""
        sigma: Floats = np.sqrt(self.covariance[0, 0] * mz**2 + 2 * self.covariance[0, 1] * mz + self.covariance[1, 1])
        return sigma


def _fit_line(matches: Matches, reference_mz: Floats, fewest_references: int) -> ParticleCalibration | None:
    used = np.ones(matches.reference.size, bool)
    true_mz = reference_mz[matches.reference]
    while used.sum() >= fewest_references and np.ptp(true_mz[used]) > _LEAST_SPAN_TH:
        found, sigma = matches.coarse_mz[used], matches.sigma_th[used]
        design = np.stack([found, np.ones(found.size)], axis=1) / sigma[:, None]
        shift = (true_mz[used] - found) / sigma
        # References that lie close together say less about the stretch than the coarse axis does.
        covariance = np.linalg.inv(design.T @ design + np.diag([STRETCH_SIGMA**-2, 0.0]))
        stretch, intercept = line = covariance @ design.T @ shift
        miss = design @ line - shift
        # Against the line through the others, or a lone heavy reference would never look wrong.
        leverage = np.sum(design @ covariance * design, axis=1)
        miss_sigmas = np.abs(miss) / np.sqrt(np.maximum(1 - leverage, 1e-4))
        if miss_sigmas.max() <= _OUTLIER_SIGMAS:
            residual_th = np.full(reference_mz.size, np.nan)
            residual_th[matches.reference[used]] = miss * sigma
            return ParticleCalibration(float(1 + stretch), float(intercept), covariance, residual_th)
        used[np.flatnonzero(used)[miss_sigmas.argmax()]] = False
    return None


def calibrate_particle(
    peaks: Peaks, widths: Widths, known: KnownIons, settings: ParticleSettings
) -> ParticleCalibration | None:
    """For one polarity. None if too few references agree."""
    matches = find_pattern(peaks, widths, known, settings.tolerance)
    return None if matches is None else _fit_line(matches, known.reference_mz, settings.fewest_references)
