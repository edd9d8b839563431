"""Peak width against m/z, from the narrowest peaks: blends can only be broader (Timonen 3.1.2)."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.records import RESOLVING_POWER_MZ, Floats
from tofstream.kernels.jit import Mask

_LOG_MZ = np.log(RESOLVING_POWER_MZ)
_KNOT_SPACING = float(_LOG_MZ[1] - _LOG_MZ[0])
_NARROWEST_BINS = 1.0
_SCATTERS = (0.003, 0.008, 0.02, 0.05, 0.12)  # relative, of true widths about the law
# About half of all peaks may be blends, broader by some 15 %. One in thirty may be that much narrower.
_OUTLIER_SCALE = 0.15
_BROAD_OUTLIER_DENSITY = 1 / _OUTLIER_SCALE
_NARROW_OUTLIER_DENSITY = 0.06 / _OUTLIER_SCALE


@dataclass(frozen=True, eq=False)
class WidthLaw:
    """The FWHM as a smooth function of m/z, with its error."""

    log_fwhm_bins: Floats  # on RESOLVING_POWER_MZ
    relative_error: Floats

    @classmethod
    def from_resolving_power(cls, mz: Floats, resolving_power: Floats, law: Calibration) -> "WidthLaw":
        """Through given resolving powers at rising m/z, without error."""
        power = np.exp(np.interp(_LOG_MZ, np.log(mz), np.log(resolving_power)))
        return cls(np.log(1e6 * law.bins_per_ppm(RESOLVING_POWER_MZ) / power), np.zeros(_LOG_MZ.size))

    def fwhm_bins(self, mz: Floats) -> Floats:
        """The FWHM in bins at each m/z; never under one bin."""
        log_fwhm = np.interp(np.log(np.maximum(mz, 1.0)), _LOG_MZ, self.log_fwhm_bins)
        return np.maximum(np.exp(log_fwhm), _NARROWEST_BINS)

    def error(self, mz: Floats) -> Floats:
        """The relative standard error of the width at each m/z."""
        return np.interp(np.log(mz), _LOG_MZ, self.relative_error)

    def resolving_power(self, law: Calibration) -> Floats:
        """m/z over FWHM, on RESOLVING_POWER_MZ."""
        return 1e6 * law.bins_per_ppm(RESOLVING_POWER_MZ) / self.fwhm_bins(RESOLVING_POWER_MZ)


def _prior() -> tuple[Floats, Floats]:
    """A smooth curve whose slope lies between a constant width in bins (0) and a constant resolving power (0.5)."""
    identity = np.eye(_LOG_MZ.size)
    slope, bend, twist = (np.diff(identity, order, axis=0) / _KNOT_SPACING**order for order in (1, 2, 3))
    slope_weight = _KNOT_SPACING / 0.4**2
    precision = slope_weight * slope.T @ slope + _KNOT_SPACING * (bend.T @ bend / 0.2**2 + twist.T @ twist / 0.3**2)
    return precision, slope_weight * slope.T @ np.full(len(slope), 0.42)


_PRIOR_PRECISION, _PRIOR_RHS = _prior()


@dataclass(frozen=True, eq=False)
class _Trial:
    law: WidthLaw
    kept: Mask
    log_evidence: float


def fit_width_law(mz: Floats, fwhm_bins: Floats, relative_sigma: Floats) -> tuple[WidthLaw, Mask]:
    """The law, and which peaks follow it. Needs at least one peak.

    Either few peaks follow a law closely, or many follow one loosely. The evidence chooses.
    """
    best = None
    for scatter in _SCATTERS:
        trial = _fit_with_scatter(mz, np.log(fwhm_bins), relative_sigma, scatter)
        if best is None or trial.log_evidence > best.log_evidence:
            best = trial
        if trial.kept.all():
            break
    assert best is not None
    return best.law, best.kept


def _fit_with_scatter(mz: Floats, measured: Floats, relative_sigma: Floats, scatter: float) -> _Trial:
    """Outliers are dropped one by one. A third of the peaks always stays."""
    place = np.clip((np.log(mz) - _LOG_MZ[0]) / _KNOT_SPACING, 0, _LOG_MZ.size - 1)
    design = np.maximum(1 - np.abs(place[:, None] - np.arange(_LOG_MZ.size)), 0.0)
    variance = relative_sigma**2 + scatter**2
    kept = np.ones(mz.size, bool)
    while True:
        weighted = design.T * np.where(kept, 1 / variance, 0.0)
        precision = _PRIOR_PRECISION + weighted @ design
        covariance = np.linalg.inv(precision)
        curve = covariance @ (_PRIOR_RHS + weighted @ measured)
        residual = measured - design @ curve
        leverage = np.minimum(((design @ covariance) * design).sum(axis=1) / variance, 0.999)
        # Each residual against the curve through the other peaks, in standard deviations.
        z_score = np.where(kept, residual / np.sqrt(variance * (1 - leverage)), 0.0)
        # Light ions seldom blend, and resolving power often falls steeply toward them.
        z_score[mz.argmin()] *= 0.5
        if (z_score.max() < 2.5 and z_score.min() > -4.0) or kept.sum() <= max(2, mz.size // 3):
            break
        kept[_worst_outlier(z_score, residual)] = False

    of_kept = (residual**2 / variance + np.log(2 * np.pi * variance))[kept].sum()
    of_prior = curve @ (_PRIOR_PRECISION @ curve - 2 * _PRIOR_RHS) + np.linalg.slogdet(precision)[1]
    outlier_density = np.where(residual > 0, _BROAD_OUTLIER_DENSITY, _NARROW_OUTLIER_DENSITY)
    of_outliers = (np.log(outlier_density) - np.abs(residual) / _OUTLIER_SCALE)[~kept].sum()
    excess_variance = np.average(residual[kept] ** 2 - relative_sigma[kept] ** 2, weights=variance[kept] ** -2)
    spread = max(np.sqrt(max(excess_variance, 0)), scatter - _SCATTERS[0])
    law = WidthLaw(curve, np.sqrt(np.diag(covariance) + spread**2))
    return _Trial(law, kept, float(of_outliers - (of_kept + of_prior) / 2))


def _worst_outlier(z_score: Floats, residual: Floats) -> int:
    # Too narrow is rare, so it must be far out, and lonely, to go first.
    if z_score.max() < 2.5 or -z_score.min() > 2.5 * z_score.max():
        return int(z_score.argmin())
    return int(np.where(z_score >= 0.8 * z_score.max(), residual, -np.inf).argmax())
