"""The smooth curve by which a real mass axis leaves its law, learned from all the peaks that are well identified.

It is a Gaussian process along the flight time. The evidence chooses its size and smoothness, so a straight axis stays
straight. Any peak may be another ion than the list says, or be pulled aside by a neighbour: each is judged against the
curve through all the others.
"""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import AXIS_MZ, Floats
from tofstream.kernels.jit import Mask
from tofstream.kernels.matrices import invert_each

from .regression import AxisCurve, CalibrationFit, Positions

_SIZES_PPM = np.geomspace(0.3, 64.0, 8)
_LENGTHS = np.array([0.12, 0.25, 0.5])  # as shares of the range of flight times
_WAVES = np.arange(1, 33) * np.pi / 2
_SCATTERS_PPM = np.geomspace(0.1, 64.0, 15)
_OUTLIER_FWHM = 0.1
_CALIBRANT_OUTLIER_SHARE = 0.15
_OTHER_OUTLIER_SHARE = 0.3
# The law's own errors count twice, since its calibrants are among the points.
_LAW_SLACK = 2.0
# Beyond the last known peak, real axes have been seen to go this far astray within this ratio of m/z.
_UNSUPPORTED_PPM = 40.0
_UNSUPPORTED_LOG_RATIO = 0.4
_FEWEST_ROUNDS = 6
_MOST_ROUNDS = 30


def _prior_variances() -> Floats:
    """(hypothesis, coefficient): the law's three errors, then the waves, with the spectrum of a Matern 5/2 process."""
    power = (5 / _LENGTHS[:, None] ** 2 + _WAVES**2) ** -3
    power *= 2 / power.sum(axis=1, keepdims=True)
    waves = (_SIZES_PPM[:, None, None] ** 2 * power).reshape(-1, _WAVES.size)
    return np.hstack([np.full((len(waves), 3), _LAW_SLACK**2), waves])


_PRIOR_VARIANCES = _prior_variances()


@dataclass(frozen=True, eq=False)
class _Posterior:
    mean: Floats
    covariance: Floats

    def at(self, design: Floats) -> tuple[Floats, Floats]:
        """The curve in ppm, and its variance."""
        return design @ self.mean, np.maximum(((design @ self.covariance) * design).sum(axis=1), 0.0)


def fit_curve(
    calibration: CalibrationFit, points: Positions, is_calibrant: Mask, mz_range: tuple[float, float]
) -> tuple[AxisCurve, Mask]:
    """The curve about `calibration.law` over the recorded range, and the points that it rests on. Needs one or more."""
    per_ppm = calibration.law.bins_per_ppm(points.mz)
    ppm = 1e6 * (calibration.law.mz(points.bin) / points.mz - 1)
    own_variance = (points.sigma_bins / per_ppm) ** 2
    outlier_variance = (_OUTLIER_FWHM * points.fwhm_bins / per_ppm) ** 2
    outlier_share = np.where(is_calibrant, _CALIBRANT_OUTLIER_SHARE, _OTHER_OUTLIER_SHARE)
    design = _design(calibration, points.mz, mz_range)

    # At first every point is doubted, so that no precise outlier can lead the curve astray.
    variance = own_variance + outlier_share * outlier_variance
    earlier_ppm = np.inf
    for done in range(1, _MOST_ROUNDS + 1):
        fitted, fitted_variance = _solve(design, ppm, variance).at(design)
        share_of_others = np.maximum(1 - fitted_variance / variance, 1e-4)
        miss = (ppm - fitted) / share_of_others
        miss_variance = own_variance + fitted_variance / share_of_others
        scatter_ppm, doubt = _judge_misses(miss, miss_variance, outlier_variance, outlier_share)
        variance = own_variance + scatter_ppm**2 + doubt**2 * np.maximum(outlier_variance, 4 * miss**2)
        # Where most listed ions are absent, impostors outnumber the true points, and are shed only slowly.
        if done >= _FEWEST_ROUNDS and scatter_ppm > 0.97 * earlier_ppm:
            break
        earlier_ppm = scatter_ppm

    curve_ppm, curve_variance = _solve(design, ppm, variance).at(_design(calibration, AXIS_MZ, mz_range))
    used: Mask = doubt < 0.5
    supporting = points.mz[used] if used.any() else points.mz
    beyond = np.maximum(np.log(np.maximum(AXIS_MZ / supporting.max(), supporting.min() / AXIS_MZ)), 0.0)
    unsupported_ppm = _UNSUPPORTED_PPM * np.tanh(beyond / _UNSUPPORTED_LOG_RATIO)
    return AxisCurve(curve_ppm, np.sqrt(curve_variance + scatter_ppm**2 + unsupported_ppm**2), scatter_ppm), used


def _design(calibration: CalibrationFit, mz: Floats, mz_range: tuple[float, float]) -> Floats:
    lightest, heaviest = np.sqrt(mz_range)
    place = np.clip((np.sqrt(mz) - lightest) / (heaviest - lightest), -0.1, 1.1)
    return np.hstack([calibration.law_errors_ppm(mz), np.sin(np.outer(place + 0.5, _WAVES))])


def _solve(design: Floats, ppm: Floats, variance: Floats) -> _Posterior:
    """Linear regression for each size and smoothness, averaged by their evidence."""
    weighted = design.T / variance
    sigma = np.sqrt(_PRIOR_VARIANCES)
    scale = sigma[:, :, None] * sigma[:, None, :]
    precision = scale * (weighted @ design) + np.eye(design.shape[1])
    inverse, log_determinant = invert_each(precision)
    covariance = scale * inverse
    rhs = weighted @ ppm
    mean = covariance @ rhs
    log_evidence = 0.5 * (mean @ rhs - log_determinant)
    share = np.exp(log_evidence - log_evidence.max())
    share /= share.sum()
    average = share @ mean
    departure = mean - average
    return _Posterior(average, np.tensordot(share, covariance, 1) + departure.T * share @ departure)


def _judge_misses(
    miss: Floats, miss_variance: Floats, outlier_variance: Floats, outlier_share: Floats
) -> tuple[float, Floats]:
    """The scatter of the good points in ppm, and each point's chance of being an outlier."""
    variance = miss_variance + _SCATTERS_PPM[:, None] ** 2
    if_good = np.log(1 - outlier_share) - 0.5 * (miss**2 / variance + np.log(variance))
    # An outlier may lie anywhere, so its distribution has a Cauchy's wings.
    wide = variance + outlier_variance
    if_outlier = np.log(0.8 * outlier_share) - np.log(1 + miss**2 / wide) - 0.5 * np.log(wide)
    either = np.logaddexp(if_good, if_outlier)
    log_evidence = either.sum(axis=1)
    share = np.exp(log_evidence - log_evidence.max())
    share /= share.sum()
    return float(np.sqrt(share @ _SCATTERS_PPM**2)), share @ np.exp(if_outlier - either)
