"""A calibration from measured positions. The evidence chooses the law, the outliers and the scatter."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.records import AXIS_MZ, Floats
from tofstream.analysis.vocabulary.settings import Law
from tofstream.kernels.jit import Mask
from tofstream.kernels.matrices import invert_each

# Real files have exponents within a few 1e-4 of one half.
_EXPONENT_PRIOR = 7e-4
# Real calibrants miss the law by anything from nothing to tens of ppm. Two points cannot tell, and get about 20.
_SCATTERS_PPM = np.geomspace(0.1, 64.0, 15)
_OUTLIER_ODDS = 0.05
_PIVOT_MZ = 60.0
# The simpler law wins unless the log of the other's evidence is higher by this.
_FREE_EXPONENT_HANDICAP = 1.5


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
            np.concatenate([self.mz, other.mz]),
            np.concatenate([self.bin, other.bin]),
            np.concatenate([self.sigma_bins, other.sigma_bins]),
            np.concatenate([self.fwhm_bins, other.fwhm_bins]),
        )


NO_POSITIONS = Positions(*np.empty((4, 0)))


@dataclass(frozen=True, eq=False)
class AxisCurve:
    """How a real mass axis bends about its law. The arrays are on AXIS_MZ."""

    ppm: Floats  # found minus true m/z
    sigma_ppm: Floats  # of one peak's position about it
    scatter_ppm: float  # the part of that which no smooth curve can follow


@dataclass(frozen=True, eq=False)
class CalibrationFit:
    """A mass axis, and how well it is known."""

    law: Calibration
    covariance: Floats  # of the coefficients of `_design`
    scatter_ppm: float  # how far the calibrants lie from the law, beyond counting noise
    accepted: Mask  # for each calibrant position given
    curve: AxisCurve | None = None

    def bin(self, mz: Floats) -> Floats:
        """Where the peaks of these m/z lie: by the law, and the curve about it."""
        if self.curve is None:
            return self.law.bin(mz)
        return self.law.bin(mz * (1 + 1e-6 * np.interp(mz, AXIS_MZ, self.curve.ppm)))

    def mz(self, bins: Floats) -> Floats:
        """The inverse of `bin`."""
        found = self.law.mz(bins)
        return found if self.curve is None else found / (1 + 1e-6 * np.interp(found, AXIS_MZ, self.curve.ppm))

    def sigma_bins(self, mz: Floats) -> Floats:
        """How far a peak at each m/z may lie from where `bin` puts it."""
        if self.curve is None:
            sigma_ppm = np.sqrt((self.law_errors_ppm(mz) ** 2).sum(axis=1) + self.scatter_ppm**2)
        else:
            sigma_ppm = np.interp(mz, AXIS_MZ, self.curve.sigma_ppm)
        sigma: Floats = sigma_ppm * self.law.bins_per_ppm(mz)
        return sigma

    def law_errors_ppm(self, mz: Floats) -> Floats:
        """(m/z, 3): three independent ways in which the law may be wrong, each by one standard deviation."""
        variances, directions = np.linalg.eigh(self.covariance)
        in_bins = _design(mz, 0.5) @ (directions * np.sqrt(np.maximum(variances, 0.0)))
        errors: Floats = in_bins / self.law.bins_per_ppm(mz)[:, None]
        return errors

    def through(self, earlier: "CalibrationFit") -> "CalibrationFit":
        """This law, with the curve that leaves every peak where `earlier` had it. As it is, if that had no curve."""
        if earlier.curve is None:
            return self
        ppm = 1e6 * (self.law.mz(earlier.bin(AXIS_MZ)) / AXIS_MZ - 1)
        return replace(self, curve=replace(earlier.curve, ppm=ppm))


@dataclass(frozen=True, eq=False)
class _Solution:
    log_evidence: float
    coefficients: Floats
    covariance: Floats
    scatter_ppm: float


@dataclass(frozen=True, eq=False)
class _Selection:
    """A solution from some of the calibrants. Its evidence allows for those that were left out."""

    log_evidence: float
    kept: Mask
    solution: _Solution


def _design(mz: Floats, exponent: float) -> Floats:
    """Columns for p2, for p1, and for p1 times a small change of the exponent."""
    power = mz**exponent
    return np.stack([np.ones_like(mz), power, power * np.log(mz / _PIVOT_MZ)], axis=1)


def _straight_line(x: Floats, y: Floats) -> tuple[float, float]:
    """Its slope and intercept, by least squares."""
    mean_x = x.sum() / x.size
    slope = (x - mean_x) @ y / ((x - mean_x) @ (x - mean_x))
    return slope, y.sum() / y.size - slope * mean_x


def _solve(points: Positions, free: bool, exponent: float = 0.5) -> _Solution:
    """Linear regression for each possible scatter, averaged by its marginal likelihood."""
    design = _design(points.mz, exponent)
    slope, intercept = _straight_line(design[:, 1], points.bin)
    residual = points.bin - slope * design[:, 1] - intercept
    bins_per_ppm = 1e-6 * exponent * abs(slope) * design[:, 1]
    weight = 1.0 / (points.sigma_bins**2 + (_SCATTERS_PPM[:, None] * bins_per_ppm) ** 2)
    prior_precision = (abs(slope) * (_EXPONENT_PRIOR if free else 1e-10)) ** -2
    prior_mean = slope * (0.5 - exponent)
    precision = (weight[:, None] * design.T) @ design
    precision[:, 2, 2] += prior_precision
    rhs = (weight * residual) @ design
    rhs[:, 2] += prior_precision * prior_mean
    covariance, log_determinant = invert_each(precision)
    solution = np.einsum("sij,sj->si", covariance, rhs)
    chi2 = (weight * (residual - solution @ design.T) ** 2).sum(axis=1)
    chi2 += prior_precision * (solution[:, 2] - prior_mean) ** 2
    volume = np.log(weight / (2 * np.pi)).sum(axis=1) + np.log(prior_precision) - log_determinant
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


def _without_outliers(calibrants: Positions, support: Positions, free: bool) -> _Selection:
    """Drop calibrants one by one while 'shifted by a neighbour' explains them better. A majority always stays."""
    # An outlier may lie anywhere within a peak width.
    outlier_log_density = np.log(_OUTLIER_ODDS / calibrants.fwhm_bins)

    def select(kept: Mask) -> _Selection:
        solution = _solve(calibrants[kept] + support, free)
        return _Selection(solution.log_evidence + float(outlier_log_density[~kept].sum()), kept, solution)

    count = calibrants.mz.size
    latest = select(np.ones(count, bool))
    best = latest
    for _ in range(min((count - 1) // 2, count - 3, 6)):
        with_one_less = [select(latest.kept & (np.arange(count) != k)) for k in np.flatnonzero(latest.kept)]
        latest = max(with_one_less, key=lambda selection: selection.log_evidence)
        if latest.log_evidence > best.log_evidence:
            best = latest
        elif latest.log_evidence < best.log_evidence - 6.0:
            break
    return best


def fit_calibration(calibrants: Positions, support: Positions = NO_POSITIONS, law: Law = "auto") -> CalibrationFit:
    """Fit two or more calibrants. `support` holds further, less certain positions that are never dropped."""
    if law == "auto":
        square_root = _without_outliers(calibrants, support, free=False)
        power = _without_outliers(calibrants, support, free=True)
        free = power.log_evidence - _FREE_EXPONENT_HANDICAP > square_root.log_evidence
        chosen = power if free else square_root
        covariance = _covariance_with_rival(chosen, square_root if free else power)
    else:
        free = law == "free"
        chosen = _without_outliers(calibrants, support, free)
        covariance = chosen.solution.covariance

    if free:
        calibration = _with_free_exponent(calibrants[chosen.kept] + support, chosen.solution)
    else:
        p2, p1, _ = chosen.solution.coefficients
        calibration = Calibration(float(p1), float(p2))
    return CalibrationFit(calibration, covariance, chosen.solution.scatter_ppm, chosen.kept)


def _covariance_with_rival(chosen: _Selection, rival: _Selection) -> Floats:
    """The law that lost may still be true, which matters beyond the last calibrant."""
    doubt = 1.0 / (1.0 + np.exp(min(chosen.log_evidence - rival.log_evidence, 50.0)))
    difference = rival.solution.coefficients - chosen.solution.coefficients
    if_rival_is_true = rival.solution.covariance + np.outer(difference, difference)
    covariance: Floats = (1 - doubt) * chosen.solution.covariance + doubt * if_rival_is_true
    return covariance


def _with_free_exponent(points: Positions, start: _Solution) -> Calibration:
    """The regression is linear in the exponent only for small changes, so it is repeated around the new one."""
    exponent = 0.5
    p2, p1, bend = start.coefficients
    for _ in range(2):
        exponent += float(np.clip(bend / p1, -0.02, 0.02))
        p2, p1, bend = _solve(points, True, exponent).coefficients
    change = float(np.clip(bend / p1, -0.02, 0.02))
    return Calibration(float(p1 * _PIVOT_MZ**-change), float(p2), exponent + change)
