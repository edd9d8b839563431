"""The curve of a bent mass axis, from positions whose truth is known."""

import numpy as np
import pytest

from tofstream.analysis.calibration.curve import fit_curve
from tofstream.analysis.calibration.regression import Positions, fit_calibration
from tofstream.analysis.peaks.width import fit_width_law
from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.records import AXIS_MZ

LAW = Calibration(9000.0, -200.0)


def learned(bend_ppm, heaviest_mz, seed, blends=0.0):
    """From 80 peaks of 2 ppm at R = 5000. Returns the error and the stated sigma in ppm, as a function of m/z."""
    random = np.random.default_rng(seed)
    mz = np.linspace(20, heaviest_mz, 80)
    ppm = bend_ppm(mz) + random.normal(0, 2, mz.size)
    is_calibrant = np.isin(np.arange(mz.size), [0, 10, 20, 30])
    ppm += np.where((random.random(mz.size) < blends) & ~is_calibrant, random.uniform(-50, 50, mz.size), 0.0)
    points = Positions(mz, LAW.bin(mz * (1 + 1e-6 * ppm)), 2 * LAW.bins_per_ppm(mz), 200 * LAW.bins_per_ppm(mz))
    fit = fit_calibration(points[is_calibrant])
    curve, _ = fit_curve(fit, points, is_calibrant, (10.0, 600.0))

    def at(mz):
        true = 1e6 * (fit.law.mz(LAW.bin(mz * (1 + 1e-6 * bend_ppm(mz)))) / mz - 1)
        return np.interp(mz, AXIS_MZ, curve.ppm) - true, np.interp(mz, AXIS_MZ, curve.sigma_ppm)

    return at


def wave(mz):
    return 40 * np.sin(np.sqrt(mz) / 3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("blends", [0.0, 0.3])
def test_a_bend_is_followed_even_if_a_third_of_the_peaks_are_blends(blends, seed):
    error, sigma = learned(wave, 590, seed, blends)(np.linspace(30, 580, 50))
    assert np.sqrt(np.mean(error**2)) < 2.5 and np.mean(np.abs(error) < 2.5 * sigma) > 0.9


def test_a_straight_axis_stays_straight():
    error, sigma = learned(np.zeros_like, 590, 0)(np.linspace(30, 580, 50))
    assert np.abs(error).max() < 1.5 and sigma.max() < 2


def test_the_error_grows_where_no_peak_supports_the_curve():
    def bent_only_beyond(mz):
        return 60 * np.clip((mz - 300) / 250, 0, 1) ** 2

    error, sigma = learned(bent_only_beyond, 300, 0)(np.array([200.0, 350.0, 450.0, 550.0]))
    assert sigma[0] < 2 and (np.diff(sigma) > 0).all() and (np.abs(error) < 2.5 * sigma).all()


def test_one_precise_narrow_peak_does_not_bend_the_width_law():
    """Strong peaks may be narrower than the rest. A law through two near ones would miss m/z 21 by far."""
    mz = np.array([21.0, 57, 60, 63, 65, 69, 71, 73, 81, 83])
    true = 8.2 * (mz / 69) ** 0.4
    sigma = np.array([0.06, 0.012, 0.009, 0.03, 0.04, 0.009, 0.03, 0.016, 0.03, 0.02])
    law, _ = fit_width_law(mz, np.where(mz == 60, 0.9, 1.0) * true, sigma)
    assert law.fwhm_bins(mz[:1]) == pytest.approx(true[0], rel=0.08)
