"""Where the mass axis really lies, and how far peaks really stray, as the peaks with a sure formula show it."""

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Mask

_FEWEST_SURE = 8
_MOST_SURE = 300
_SMOOTH_LOG_MZ = 0.4  # the axis's error changes little within this
_SCATTERS_PPM = np.geomspace(0.5, 64.0, 15)
_ERROR_FACTORS = np.array([1.0, 1.3, 1.7, 2.3, 3.0])
_DEGREES_OF_FREEDOM = 4.0


def position_density(miss_ppm: Floats, sigma_ppm: Floats | float) -> Floats:
    """Student's t, since a hidden neighbour may pull any peak far aside."""
    spread = 1 + (miss_ppm / sigma_ppm) ** 2 / _DEGREES_OF_FREEDOM
    return np.asarray(0.375 * spread ** (-(_DEGREES_OF_FREEDOM + 1) / 2) / sigma_ppm)


def true_positions(
    mz: Floats, own_ppm: Floats, axis_ppm: Floats, miss_ppm: Floats, is_sure: Mask
) -> tuple[Floats, Floats]:
    """For each peak, in ppm: how far too high it is expected to lie, and the error of that.

    `own_ppm` and `axis_ppm` are its stated errors, and `miss_ppm` its distance from its likeliest formula. Each peak is
    judged by the others alone, so that none confirms its own name.
    """
    sure = np.flatnonzero(is_sure)
    if sure.size < _FEWEST_SURE:
        return np.zeros(mz.size), np.sqrt(own_ppm**2 + axis_ppm**2 + _SCATTERS_PPM[3] ** 2)
    sure = sure[np.argsort(own_ppm[sure], kind="stable")[:_MOST_SURE]]
    size_ppm = np.hypot(axis_ppm, np.median(np.abs(miss_ppm[sure])))
    closeness = np.exp(-0.5 * (np.log(mz[:, None] / mz[sure]) / _SMOOTH_LOG_MZ) ** 2)
    covariance = size_ppm[:, None] * size_ppm[sure] * closeness
    stray_variance = own_ppm**2 + np.median(np.abs(miss_ppm[sure])) ** 2 + _SCATTERS_PPM[0] ** 2
    offset = np.zeros(mz.size)
    for _ in range(3):
        # An outlier counts as if it were that imprecise.
        noise = np.maximum(stray_variance, (miss_ppm - offset) ** 2 / 4)[sure]
        inverse = np.linalg.inv(covariance[sure] + np.diag(noise))
        pull = inverse @ miss_ppm[sure]
        offset = covariance @ pull
        variance = size_ppm**2 - ((covariance @ inverse) * covariance).sum(axis=1)
        offset[sure] = miss_ppm[sure] - pull / np.diag(inverse)
        variance[sure] = 1 / np.diag(inverse) - noise
        variance = np.maximum(variance, 0.0)
        strays = (_ERROR_FACTORS[:, None, None] * own_ppm) ** 2 + _SCATTERS_PPM[:, None] ** 2
        strays = strays.reshape(-1, mz.size)
        density = position_density((miss_ppm - offset)[sure], np.sqrt(strays + variance)[:, sure])
        evidence = np.log(density).sum(axis=1)
        share = np.exp(evidence - evidence.max())
        stray_variance = share @ strays / share.sum()
    return offset, np.sqrt(stray_variance + variance)
