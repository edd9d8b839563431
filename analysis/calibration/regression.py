"""A calibration from measured positions. The evidence chooses the law, the outliers and the scatter."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Mask

Law = Literal["auto", "sqrt", "free"]

# Real files have exponents within a few 1e-4 of one half.
_EXPONENT_PRIOR = 7e-4
# Real calibrants miss the law by anything from nothing to tens of ppm. Two points cannot tell, and get about 20.
_SCATTERS_PPM = np.geomspace(0.1, 64.0, 15)
_OUTLIER_ODDS = 0.05
_PIVOT_MZ = 60.0


@dataclass(frozen=True, eq=False)
class Positions:
    """Where ions of known m/z were found."""

    mz: Floats
    bin: Floats
    sigma_bins: Floats
    fwhm_bins: Floats

    def __getitem__(self, which: Mask) -> "Positions":
        return Positions(self.mz[which], self.bin[which], self.sigma_bins[which], self.fwhm_bins[which])

    def __add__(self, other: "Positions") -> "Positions":
        return Positions(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )


NO_POSITIONS = Positions(*np.empty((4, 0)))


@dataclass(frozen=True, eq=False)
class CalibrationFit:
    law: Calibration
    covariance: Floats  # of the coefficients of `_design`
    scatter_ppm: float  # how far true positions lie from the law, beyond counting noise
    accepted: Mask  # for each calibrant position given

    def sigma_bins(self, mz: Floats) -> Floats:
        """How far a peak at each m/z may lie from where the law puts it."""
        design = _design(mz, 0.5)
        variance = np.maximum(np.einsum("ij,jk,ik->i", design, self.covariance, design), 0.0)
        sigma: Floats = np.sqrt(variance + (self.scatter_ppm * self.law.bins_per_ppm(mz)) ** 2)
        return sigma


@dataclass(frozen=True, eq=False)
class _Solution:
    log_evidence: float
    coefficients: Floats
    covariance: Floats
    scatter_ppm: float


def _design(mz: Floats, exponent: float) -> Floats:
    power = mz**exponent
    return np.stack([np.ones_like(mz), power, power * np.log(mz / _PIVOT_MZ)], axis=1)


def _solve(points: Positions, free: bool, exponent: float = 0.5) -> _Solution:
    """Linear regression for each possible scatter, averaged by its marginal likelihood."""
    design = _design(points.mz, exponent)
    slope, intercept = np.polyfit(design[:, 1], points.bin, 1)
    residual = points.bin - slope * design[:, 1] - intercept
    bins_per_ppm = 1e-6 * exponent * abs(slope) * design[:, 1]
    weight = 1.0 / (points.sigma_bins**2 + (_SCATTERS_PPM[:, None] * bins_per_ppm) ** 2)
    prior_precision = (abs(slope) * (_EXPONENT_PRIOR if free else 1e-10)) ** -2
    prior_mean = slope * (0.5 - exponent)
    precision = np.einsum("sk,ki,kj->sij", weight, design, design)
    precision[:, 2, 2] += prior_precision
    rhs = (weight * residual) @ design
    rhs[:, 2] += prior_precision * prior_mean
    covariance = np.linalg.inv(precision)
    solution = np.einsum("sij,sj->si", covariance, rhs)
    chi2 = (weight * (residual - solution @ design.T) ** 2).sum(axis=1)
    chi2 += prior_precision * (solution[:, 2] - prior_mean) ** 2
    volume = np.log(weight / (2 * np.pi)).sum(axis=1) + np.log(prior_precision) - np.linalg.slogdet(precision)[1]
    log_evidence = 0.5 * (volume - chi2)
    share = np.exp(log_evidence - log_evidence.max())
    total = share.sum()
    share /= total
    return _Solution(
        float(log_evidence.max() + np.log(total)),
        share @ solution + np.array([intercept, slope, 0.0]),
        np.einsum("s,sij->ij", share, covariance),
        float(np.sqrt(share @ _SCATTERS_PPM**2)),
    )


def _without_outliers(calibrants: Positions, support: Positions, free: bool) -> tuple[float, Mask, _Solution]:
    """Drop calibrants one by one while 'shifted by a neighbour' explains them better. A majority always stays."""
    # An outlier may lie anywhere within a peak width.
    outlier_log_density = np.log(_OUTLIER_ODDS / calibrants.fwhm_bins)

    def judge(kept: Mask) -> tuple[float, Mask, _Solution]:
        solution = _solve(calibrants[kept] + support, free)
        return solution.log_evidence + float(outlier_log_density[~kept].sum()), kept, solution

    count = calibrants.mz.size
    best = latest = judge(np.ones(count, bool))
    for _ in range(min((count - 1) // 2, count - 3, 6)):
        kept = latest[1]
        latest = max((judge(kept & (np.arange(count) != k)) for k in np.flatnonzero(kept)), key=lambda trial: trial[0])
        if latest[0] > best[0]:
            best = latest
        elif latest[0] < best[0] - 6.0:
            break
    return best


def fit_calibration(calibrants: Positions, support: Positions = NO_POSITIONS, law: Law = "auto") -> CalibrationFit:
    """Fit two or more calibrants. `support` holds further, less certain positions that are never dropped."""
    laws = {"auto": (False, True), "sqrt": (False,), "free": (True,)}[law]
    trials = {free: _without_outliers(calibrants, support, free) for free in laws}
    # The simpler law wins unless the other is clearly better.
    free = max(trials, key=lambda is_free: trials[is_free][0] - 1.5 * is_free)
    log_evidence, accepted, chosen = trials[free]
    covariance = chosen.covariance
    if (not free) in trials:
        # The law that lost may still be true, which matters beyond the last calibrant.
        other_log_evidence, _, other = trials[not free]
        doubt = 1.0 / (1.0 + np.exp(min(log_evidence - other_log_evidence, 50.0)))
        difference = other.coefficients - chosen.coefficients
        covariance = (1 - doubt) * covariance + doubt * (other.covariance + np.outer(difference, difference))

    exponent, (p2, p1, bend) = 0.5, chosen.coefficients
    for _ in range(2 if free else 0):
        exponent += float(np.clip(bend / p1, -0.02, 0.02))
        p2, p1, bend = _solve(calibrants[accepted] + support, True, exponent).coefficients
    change = float(np.clip(bend / p1, -0.02, 0.02)) if free else 0.0
    calibration = Calibration(float(p1 * _PIVOT_MZ**-change), float(p2), exponent + change)
    return CalibrationFit(calibration, covariance, chosen.scatter_ppm, accepted)
