from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from accuracy import absent_ion, crowded_spectrum, timonen_table
from corbin import TABLE_3, analytic_against_monte_carlo, pika_heights
from hypothesis import given, settings
from hypothesis import strategies as st
from workloads import CALIBRANTS, analyse, analysis_for, simulate, steady

from tofstream.analysis.vocabulary.records import RESOLVING_POWER_MZ, SHAPE_OFFSETS_FWHM, Flag, IonFlag
from tofstream.kernels.fitting import judgement
from tofstream.simulator.instrument import Moment
from tofstream.simulator.shapes import area_below

STRONG = dict.fromkeys(CALIBRANTS, 1e5)


def listing(ions, **sections):
    return analysis_for(ions={"list": list(ions)}, calibration={"ions": CALIBRANTS}, **sections)


@pytest.mark.parametrize("shape", ["gaussian", "tailed", "lorentzian-wings"])
def test_crowded_peaks_reach_the_statistical_limit_with_honest_errors(shape):
    figures = crowded_spectrum(shape, spectra=250, seed=1)
    assert figures["good rows"] > 0.95
    assert figures["median bias"] < 0.01
    assert figures["scatter over bound, 90th percentile"] < 1.2
    assert 0.90 < figures["coverage"] < 0.99


@pytest.mark.parametrize("shape", ["tailed", "fronted"])
def test_interval_values_meet_timonens_table_4(shape):
    assert max(timonen_table(shape, intervals=4, seed=1).values()) < 0.25


def test_an_absent_ion_averages_to_zero_although_each_spectrum_is_clipped():
    figures = absent_ion("tailed", seed=1)
    assert abs(figures["mean of intervals"]) < 2 * figures["error of one"] and figures["largest z"] < 3.5
    assert figures["mean of clipped rows"] > 20


def test_corbins_imprecision_is_linear_in_height_and_of_his_size():
    relative = [pika_heights(height, -10, 7.5, 3).std() / height for height in (3, 1e3, 1e5)]
    assert relative[1] == pytest.approx(relative[2], rel=0.01) and relative[0] > 3 * relative[2]
    for _, bias, imprecision, _, his_percent in TABLE_3:
        coarse, fine = (pika_heights(1e5, bias, imprecision, points).std() / 1e3 for points in (3, 4))
        assert fine < his_percent < coarse


@pytest.mark.parametrize(("separation", "counts"), [(1, 1e4), (2, 1e2), (2, 1e6), (3, 1e4)])
def test_the_stated_error_matches_a_monte_carlo(separation, counts):
    stated, scatter = analytic_against_monte_carlo(separation, counts)
    assert stated == pytest.approx(scatter, rel=0.15)


def test_shape_and_width_are_learned_although_peaks_have_unlisted_shoulders():
    shouldered = {"a 70.05": 3e5, "its shoulder 70.07": 6e4, "b 120.1": 3e5, "its shoulder 120.115": 1e5}
    instrument = steady(STRONG | shouldered, shape="fronted", resolving_power=lambda mz: 4500 * mz / (mz + 10))
    model = simulate(listing([*CALIBRANTS, "a 70.05", "b 120.1"]), instrument, 12).models[-1]
    truth = np.gradient(area_below("fronted", SHAPE_OFFSETS_FWHM), SHAPE_OFFSETS_FWHM)
    assert np.abs(model.shape - truth).max() < 0.02
    covered = (RESOLVING_POWER_MZ > 21) & (RESOLVING_POWER_MZ < 200)
    assert model.resolving_power[covered] == pytest.approx(
        instrument.resolving_power(RESOLVING_POWER_MZ[covered]), rel=0.015
    )


def test_first_rows_are_flagged_unless_the_model_is_previewed_or_pinned():
    spectra = [spectrum for spectrum, _ in islice(steady(STRONG, shape="gaussian").run(), 12)]
    live = analyse(listing(STRONG), spectra)
    assert live.flags[0] == Flag.MODEL_SETTLING and live.flags[-1] == 0
    assert [model.version for model in live.models] == sorted({row.model_version for row in live.rows})
    previewing = listing(STRONG)
    previewing.preview(spectra)
    assert not analyse(previewing, spectra).flags.any()
    pinned = analyse(listing(STRONG, peaks={"shape": "gaussian", "resolving_power": 4000}), spectra)
    assert not pinned.flags.any() and pinned.models[-1].resolving_power[20] == pytest.approx(4000)
    assert pinned.ions() == pytest.approx(1e5, rel=0.02)


def test_learning_in_an_idle_moment_changes_no_number():
    spectra = [spectrum for spectrum, _ in islice(steady(STRONG).run(), 15)]
    idle, rows = listing(STRONG), []
    for spectrum in spectra:
        rows.append(idle.analyse(spectrum)[-1].ions.rate)
        idle.learn_if_due()
    np.testing.assert_array_equal(rows, analyse(listing(STRONG), spectra).ions())


def test_only_a_row_that_ends_an_interval_is_shown_early():
    analysis, early = listing(STRONG, species={"interval": 5}), []
    results = [analysis.analyse(spectrum, early.append) for spectrum, _ in islice(steady(STRONG).run(), 12)]
    assert [row.seq for row in early] == [4, 9] and [results[4][-2], results[9][-2]] == early


@pytest.mark.parametrize(
    ("changes", "largest_error"),
    [
        ({"baseline_per_bin_second": 0.1, "afterglow": 0.0}, 0.4),
        ({"baseline_per_bin_second": 30.0, "afterglow": 0.0}, 4),
        ({}, 30),
    ],
    ids=["sparse", "high", "behind a large peak"],
)
def test_a_weak_ion_is_right_within_its_error_on_any_baseline(changes, largest_error):
    rates = STRONG | {"huge 80.0": 3e6, "weak 80.45": 10.0}
    run = simulate(listing(rates, species={"interval": 300}), steady(rates, **changes), 300)
    value, sigma = run.intervals[0].value[-1], run.intervals[0].sigma[-1]
    assert abs(value - 10) < 3 * sigma and sigma < largest_error


@pytest.mark.parametrize(("width_ratio", "shape"), [(0.55, "ringing"), (1.4, "fronted")])
def test_a_dominant_peak_with_its_own_shape_keeps_its_area(width_ratio, shape):
    others = steady(STRONG, bins=120_000)
    dominant = steady({"big 80.0": 5e6}, 4000 / width_ratio, 120_000, shape=shape).run(1)
    analysis = listing([*STRONG, "big 80.0", "absent 80.05"])
    run = simulate(analysis, others, 15, change=lambda s: replace(s, samples=s.samples + next(dominant)[0].samples))
    assert run.column("big 80.0")[-5:] == pytest.approx(5e6, rel=0.05)
    assert int(run.column("big 80.0", "flags")[-1]) & IonFlag.OWN_SHAPE
    assert int(run.column("absent 80.05", "flags")[-1]) & IonFlag.BESIDE_DOMINANT
    assert run.column("C7H9+")[-5:] == pytest.approx(1e5, rel=0.02)


@pytest.mark.parametrize(
    ("parent", "hidden"), [("Br2+", "under 159.835"), ("[184W]+", "under 181.948"), ("C10H17+", "under 138.136")]
)
def test_an_ion_under_an_isotope_is_right_and_carries_the_parents_error(parent, hidden):
    rates = STRONG | {parent: 1e4, hidden: 1500.0}
    run = simulate(listing(rates), steady(rates), 150)
    rate, sigma = run.column(hidden)[10:], run.column(hidden, "sigma")[10:]
    assert abs(rate.mean() - 1500) < 4 * rate.std() / np.sqrt(rate.size)
    assert 0.65 < rate.std() / sigma.mean() < 1.2


def test_separation_sensitivity_and_the_unresolved_flag():
    rates = STRONG | {"a 100.0": 1e4, "b 100.025": 1e4, "c 150.0": 1e4, "d 150.002": 1e4}
    run = simulate(listing(rates), steady(rates, shape="gaussian"), 12)
    assert run.models[-1].ion_separation[-4:] == pytest.approx([2, 2, 0.107, 0.107], rel=0.02)
    assert [bool(flags & IonFlag.UNRESOLVED) for flags in run.rows[-1].ions.flags[-4:]] == [False, False, True, True]
    # Timonen's way: fit two Gaussians again, 20 ppm off.
    x = np.linspace(-1.4, 2.4, 200)[:, None]
    basis, shifted = (np.exp(-4 * np.log(2) * (x - np.array([0, 1]) - shift) ** 2) for shift in (0, 20e-6 * 4000))
    root_weight = basis.sum(axis=1) ** -0.5
    expected = np.linalg.lstsq(basis * root_weight[:, None], shifted.sum(axis=1) * root_weight)[0] - 1
    assert run.rows[-1].ions.shift_sensitivity[-4:-2] == pytest.approx(expected, rel=0.2)


def test_without_guests_a_missing_ion_shows_in_its_group():
    rates = STRONG | {"listed 100.0": 1e4, "unlisted 100.06": 1e4}
    run = simulate(listing([*STRONG, "listed 100.0"], peaks={"guests": False}), steady(rates), 12)
    ions = run.rows[-1].ions
    assert ions.fitted_fraction[-1] == pytest.approx(0.5, abs=0.05) and ions.flags[-1] & IonFlag.UNEXPLAINED_SIGNAL
    assert ions.rate[-1] == pytest.approx(1e4, rel=0.05)
    assert ions.fitted_fraction[:-1] == pytest.approx(1, abs=0.01)
    assert run.rows[-1].unit_mass_rate[99] == pytest.approx(2e4, rel=0.03)


@pytest.mark.parametrize(("spread", "scale", "factor"), [(0.0, 1.0, 1.0), (1.0, 1.0, 2.0), (0.66, None, 14.4)])
def test_the_noise_is_measured_even_with_unknown_units(spread, scale, factor):
    rates = STRONG | {f"ion {mz}.1": 300.0 for mz in range(100, 130)}
    instrument = steady(rates, pulse_height_spread=spread, gain=lambda seconds: 1 if scale else 10)
    run = simulate(listing(rates), instrument, 120, change=lambda s: replace(s, scale=scale))
    assert run.models[-1].noise_factor == pytest.approx(factor, rel=0.12)
    assert bool(run.flags[-1] & Flag.UNITS_UNKNOWN) == (scale is None)


def test_signals_that_really_jump_about_are_not_taken_for_noise():
    rates = STRONG | {f"ion {mz}.1": 300.0 for mz in range(100, 130)}
    random, usual = np.random.default_rng(0), np.array(list(rates.values()))
    instrument = steady(rates, contents=lambda seconds: Moment(usual * random.uniform(0.3, 3, usual.size)))
    assert simulate(listing(rates), instrument, 80).models[-1].noise_factor == pytest.approx(1.44, rel=0.25)


def test_a_spectrum_with_many_nan_is_withheld_and_spoils_nothing_else():
    def spoil(spectrum):
        if spectrum.seq in (0, 15):
            spectrum.samples[30_000:31_000] = np.nan
        return spectrum

    run = simulate(listing(STRONG), steady(STRONG), 20, change=spoil)
    assert run.flags[15] == Flag.BAD_SAMPLES and np.isnan(run.ions()[15]).all()
    assert run.intervals[0].value == pytest.approx(1e5, rel=0.005)


_WARM_UP = [spectrum for spectrum, _ in islice(steady(STRONG, 1000.0, 12_000).run(), 3)]
_ABUSES = {
    "negative": lambda x: -x,
    "huge": lambda x: x.astype(float) * 1e300,
    "large": lambda x: x * 1e12,
    "tiny": lambda x: x * 1e-20,
    "flat": np.ones_like,
    "reversed": lambda x: x[::-1],
    "one bin": lambda x: x[:1],
    "cropped": lambda x: x[:6500],
    "offset": lambda x: x - 1e4,
    "integers": lambda x: np.minimum(x, 65535).astype("<u2"),
    "infinite": lambda x: np.where(x > 1e3, np.inf, x),
    "spikes": lambda x: x * (x > 1.5e4),
    "usual": lambda x: x,
}


@settings(max_examples=30)
@given(
    st.lists(st.tuples(st.sampled_from(list(_ABUSES)), st.sampled_from([1e-6, 1.0, 86400.0])), min_size=3, max_size=8)
)
@pytest.mark.long
def test_absurd_spectra_each_get_a_row_and_never_raise(abuses):
    spectra = [
        replace(
            _WARM_UP[k % 3], seq=k, time=float(k), samples=_ABUSES[name](_WARM_UP[k % 3].samples), duration=duration
        )
        for k, (name, duration) in enumerate(abuses)
    ]
    assert [row.seq for row in analyse(listing(STRONG), spectra).rows] == list(range(len(spectra)))


def test_a_chain_of_hundreds_of_overlapping_ions_is_cut_and_flagged_there():
    chain = {f"link {100 + 0.04 * k:.3f}": 2000.0 for k in range(300)}
    rates = dict.fromkeys(CALIBRANTS, 1e5) | chain
    run = simulate(analysis_for(ions={"list": list(rates)}, calibration={"ions": CALIBRANTS}), steady(rates), 12)
    rate, flags = run.ions()[-1, 5:], run.ions("flags")[-1, 5:]
    assert 0.5 < np.mean(flags == 0) < 0.98
    assert np.mean(np.abs(rate - 2000)[flags == 0] < 3 * run.ions("sigma")[-1, 5:][flags == 0]) > 0.95


def test_the_kernels_set_the_bits_that_the_records_name():
    names = [name for name in IonFlag.__members__ if name not in ("SATURATED", "DEAD_BINS")]
    assert [getattr(judgement, name) for name in names] == [IonFlag[name] for name in names]
