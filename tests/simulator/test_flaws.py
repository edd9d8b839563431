"""Each flaw does what it says, as plain sums and moments of the spectrum show it."""

from dataclasses import replace

import numpy as np
import pytest

from tofstream.simulator import flaws
from tofstream.simulator.flawed_instrument import FlawedInstrument
from tofstream.simulator.instrument import Instrument, Moment

P1 = 6000.0
BIN_WIDTH = 2.5e-10
WEAK_MZ = 50.0
STRONG_MZ = 100.0
HEAVY_MZ = 200.0
RATES = {"weak 50.0": 10.0, "strong 100.0": 1e5, "heavy 200.0": 10.0}


def instrument(rates=RATES, kind=FlawedInstrument, **changes):
    settings = {"shape": "gaussian", "baseline_per_bin_second": 0.0, "afterglow": 0.0, "bin_width": BIN_WIDTH}
    return kind(
        ions=list(rates),
        contents=lambda seconds: Moment(np.array(list(rates.values()))),
        bins=90_000,
        calibration=(P1, 0.0, 0.5),
        resolving_power=lambda mz: np.full_like(mz, 4000.0),
        drift_ppm=lambda seconds: 0.0,
        **(settings | changes),
    )


def mean_samples(seconds=0.0, **changes):
    return instrument(**changes).mean_samples(seconds)


def window(mz):
    return round(P1 * mz**0.5) + np.arange(-60, 61)


def area(samples, mz):
    return samples[window(mz)].sum()


def centroid(samples, mz):
    return np.average(window(mz), weights=samples[window(mz)])


def shift_ppm(samples, mz):
    return 1e6 * ((centroid(samples, mz) / P1) ** 2 / mz - 1)


def widening(samples, mz):
    """Against a Gaussian at R = 4000. Binning adds a twelfth to the variance."""
    variance = np.average((window(mz) - centroid(samples, mz)) ** 2, weights=samples[window(mz)]) - 1 / 12
    return 2.3548 * variance**0.5 / (P1 * mz**0.5 / 8000) - 1


def comb(count):
    masses = np.linspace(20.0, 200.0, count)
    return masses, {f"ion {mz:.8f}": 100.0 for mz in masses}


def test_without_flaws_it_is_the_plain_instrument():
    settings = {"rates": {"C3H7O+": 1e4, "C7H9+": 50.0}, "afterglow": 0.002, "baseline_per_bin_second": 0.1}
    plain, _ = next(instrument(kind=Instrument, **settings).run(4))
    flawless, _ = next(instrument(**settings).run(4))
    assert np.array_equal(plain.samples, flawless.samples)


@pytest.mark.parametrize("seed", range(3))
def test_a_bent_axis_is_smooth_and_no_other_law_takes_it_up(seed):
    bend = flaws.BentAxis.draw(np.random.default_rng(seed))
    masses, rates = comb(181)
    samples = mean_samples(rates=rates, bent_axis=bend)
    shifts = np.array([shift_ppm(samples, mz) for mz in masses])
    assert 20 <= bend.largest_ppm <= 60
    assert np.abs(shifts).max() == pytest.approx(bend.largest_ppm, rel=0.02)
    assert np.abs(np.diff(shifts, 2)).max() < 0.1 * bend.largest_ppm
    law = np.polyval(np.polyfit(masses**-0.5, shifts, 1), masses**-0.5)
    assert np.std(shifts - law) > 0.85 * np.std(shifts)


def test_the_axis_jumps_at_its_time():
    jump = flaws.AxisJump(80.0, 100.0)
    assert shift_ppm(mean_samples(99.0, axis_jump=jump), HEAVY_MZ) == pytest.approx(0, abs=0.1)
    assert shift_ppm(mean_samples(101.0, axis_jump=jump), HEAVY_MZ) == pytest.approx(80, abs=0.1)


def test_the_threshold_takes_more_from_lone_ions_than_from_crowded_ones():
    samples = mean_samples(threshold=flaws.Threshold(0.2))
    assert area(samples, WEAK_MZ) == pytest.approx(8.0, rel=1e-3)
    assert 0.92e5 < area(samples, STRONG_MZ) < 0.99e5


@pytest.mark.parametrize(("halving", "least_loss", "most_loss"), [(20.0, 0.1, 0.15), (4.0, 0.35, 0.4)])
def test_compression_takes_from_strong_peaks_only(halving, least_loss, most_loss):
    samples = mean_samples(compression=flaws.Compression(halving))
    assert area(samples, WEAK_MZ) == pytest.approx(10.0, rel=1e-3)
    assert least_loss < 1 - area(samples, STRONG_MZ) / 1e5 < most_loss


def test_only_strong_peaks_ring_and_behind_themselves():
    echoes = mean_samples(ringing=flaws.Ringing(0.02, 40 * BIN_WIDTH)) - mean_samples()
    apex = round(P1 * STRONG_MZ**0.5)
    assert echoes.argmax() == apex + 40
    assert echoes[apex + 80] == pytest.approx(echoes[apex + 40] / 2)
    assert 0.015e5 < echoes[apex + 20 : apex + 60].sum() < 0.02e5
    assert echoes[:apex].sum() < 1e-4 * RATES["weak 50.0"]


def test_the_shape_changes_with_intensity():
    samples = mean_samples(shape_with_intensity=flaws.ShapeWithIntensity(0.3, 15.0))
    assert (widening(samples, STRONG_MZ), widening(samples, WEAK_MZ)) == pytest.approx((0.2, 0), abs=0.003)
    assert (shift_ppm(samples, STRONG_MZ), shift_ppm(samples, WEAK_MZ)) == pytest.approx((10, 0), abs=0.1)
    assert area(samples, STRONG_MZ) == pytest.approx(1e5)


def test_the_shape_changes_with_mass():
    samples = mean_samples(shape_with_mass=flaws.ShapeWithMass("fronted", 1.0))
    assert samples[window(WEAK_MZ)] == pytest.approx(mean_samples()[window(WEAK_MZ)])
    assert samples[window(HEAVY_MZ)] == pytest.approx(mean_samples(shape="fronted")[window(HEAVY_MZ)])
    assert samples.sum() == pytest.approx(sum(RATES.values()))


def test_a_few_ions_are_wider_and_displaced():
    masses, rates = comb(400)
    samples = mean_samples(rates=rates, odd_ions=flaws.OddIons(0.4, 80.0, seed=1))
    shifts = np.abs([shift_ppm(samples, mz) for mz in masses])
    widenings = np.array([widening(samples, mz) for mz in masses])
    assert 10 <= np.sum(shifts > 1) <= 30
    assert 50 < shifts.max() < 80.1
    assert 0.25 < widenings.max() < 0.41
    assert np.median(widenings) == pytest.approx(0, abs=0.003)


def test_the_widths_drift():
    drift = flaws.WidthDrift(0.1, 400.0)
    found = [widening(mean_samples(seconds, width_drift=drift), STRONG_MZ) for seconds in (0, 100, 300)]
    assert found == pytest.approx([0, 0.1, -0.1], abs=0.003)


def test_isotope_ratios_scatter_about_the_natural_ones():
    carbons = np.arange(2, 18)
    rates = {f"C{count}+": 1e4 for count in carbons}
    samples = mean_samples(rates=rates, isotope_ratios=flaws.IsotopeRatios(0.05, seed=0))
    assert [area(samples, 12.0 * count) for count in carbons] == pytest.approx([1e4] * carbons.size)
    over_natural = np.array([area(samples, 12.0 * count + 1.0034) / (1e4 * 0.0108 * count) for count in carbons])
    assert over_natural.mean() == pytest.approx(1, abs=0.04)
    assert 0.025 < over_natural.std() < 0.075


def test_the_baseline_is_wavy():
    baseline = mean_samples(wavy_baseline=flaws.WavyBaseline(3.0, 100 * BIN_WIDTH))[:10_000]
    assert (baseline.min(), baseline.max()) == pytest.approx((0, 3))
    assert np.abs(np.fft.rfft(baseline - baseline.mean())).argmax() == 100


def test_a_shelf_follows_each_peak():
    samples = mean_samples(stepped_baseline=flaws.SteppedBaseline(0.02, 200 * BIN_WIDTH))
    apex = round(P1 * STRONG_MZ**0.5)
    assert samples[apex + np.array([-50, 50, 150, 250])] == pytest.approx([0, 10, 10, 0], abs=1e-3)


def test_spikes_are_single_bins_that_differ_from_one_spectrum_to_the_next():
    run = instrument(rates={"none 50.0": 0.0}, spikes=flaws.Spikes(1.0), duration=100.0).run(0)
    first, second = (np.flatnonzero(next(run)[0].samples) for _ in range(2))
    assert 70 < first.size < 130
    assert np.intersect1d(first, second).size < 3


def test_the_noisy_spectra_have_the_flaws_and_the_truth_has_none():
    flawed = instrument(threshold=flaws.Threshold(0.3), compression=flaws.Compression(5.0))
    spectrum, truth = next(replace(flawed, duration=2000.0).run(0))
    for mz in (WEAK_MZ, STRONG_MZ):
        assert area(spectrum.samples, mz) / 2000 == pytest.approx(area(flawed.mean_samples(0.0), mz), rel=0.03)
    assert truth.moment.rates.tolist() == list(RATES.values())
