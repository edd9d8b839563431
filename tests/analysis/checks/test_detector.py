"""The detector's two checks, against instruments whose losses are known."""

from dataclasses import fields, replace
from itertools import islice

import numpy as np
import pytest
from adversity import trial
from workloads import analyse, analysis_for, simulate, steady

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.checks.isotope_ratios import listed_isotopes
from tofstream.analysis.checks.self_checks import SelfChecks
from tofstream.analysis.intake.intake import Intake
from tofstream.analysis.intervals.intervals import Intervals
from tofstream.analysis.intervals.raw_sums import RawSums
from tofstream.analysis.model.preview import preview
from tofstream.analysis.model.rows import fit_spectrum
from tofstream.analysis.state.saving import restore_state, save_state
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import State
from tofstream.simulator.catalogue import INSTRUMENTS
from tofstream.simulator.flawed_instrument import FlawedInstrument
from tofstream.simulator.flaws import Compression, Threshold
from tofstream.simulator.instrument import Moment
from tofstream.sources.files.tofwerk import TofwerkFile
from tofstream.station.station import load_station, make_station

THRESHOLD = "detector_threshold"
COMPRESSION = "detector_compression"
# In ions/s, and far enough apart that no isotope meets another ion.
RATES = {
    "C3H7O+": 2e5,
    "C5H9+": 1.5e5,
    "C6H7+": 1e5,
    "C7H9+": 5e4,
    "C8H11+": 2e4,
    "C9H13+": 5e3,
    "C10H17+": 1e3,
    "C12H19+": 200.0,
}
SECTIONS = {"ions": {"list": list(RATES)}, "calibration": {"ions": ["C3H7O+", "C7H9+", "C10H17+"]}}


def instrument(rates=RATES, **flaws):
    sound = steady(rates, bin_width=2.5e-10, duration=5.0)
    return FlawedInstrument(**{part.name: getattr(sound, part.name) for part in fields(sound)} | flaws)


def run_of(instrument, **sections):
    return simulate(analysis_for(**SECTIONS | sections), instrument, 24)


def verdicts(run):
    return dict(zip((check.name for check in run.layout.checks), run.intervals[-1].verdicts, strict=True))


def shares_lost(run):
    return 1 - run.intervals[-1].ion_rate / list(RATES.values())


def assert_quiet(run):
    for interval in run.intervals:
        assert len(interval.verdicts) == len(run.layout.checks)
        assert not any(verdict.failed or verdict.action for verdict in interval.verdicts)


def processed(analysis, path):
    with TofwerkFile(path) as file:
        spectra = list(file)
    analysis.preview(spectra)
    return analyse(analysis, spectra)


def test_a_threshold_is_measured_and_covered_but_not_corrected():
    run = run_of(instrument(threshold=Threshold(0.25)))
    found = verdicts(run)
    assert found[THRESHOLD].failed and not found[COMPRESSION].failed
    assert found[THRESHOLD].value == pytest.approx(0.25, abs=0.04)
    assert found[THRESHOLD].action in run.intervals[-1].note
    assert shares_lost(run)[-2] == pytest.approx(0.25, abs=0.03)
    rate = run.ions()[-1]
    sigma = run.ions("sigma")[-1]
    assert (np.abs(rate - list(RATES.values())) < 2 * sigma).all()
    assert sigma[-2] < 0.5 * rate[-2] and sigma[0] < 0.1 * rate[0]


def test_compression_widens_the_strong_peaks_most():
    run = run_of(instrument(compression=Compression(15.0)))
    found = verdicts(run)
    assert found[COMPRESSION].failed and not found[THRESHOLD].failed
    assert found[COMPRESSION].value == pytest.approx(shares_lost(run)[0], abs=0.06)
    rate = run.ions()[-1]
    sigma = run.ions("sigma")[-1]
    assert (np.abs(rate - list(RATES.values()))[:4] < 2 * sigma[:4]).all()
    assert sigma[-3] < 0.07 * rate[-3]  # for the threshold that may be hidden


def test_a_loss_too_small_for_the_alert_still_widens():
    run = run_of(instrument(threshold=Threshold(0.09)))
    found = verdicts(run)[THRESHOLD]
    assert found.action and not found.failed and not run.intervals[-1].note
    assert run.column("C9H13+", "sigma")[-1] > 0.06 * RATES["C9H13+"]


def test_intervals_carry_the_loss_of_sample_background_and_difference():
    rates = np.array(list(RATES.values()))

    def alternating(seconds):
        return Moment(rates) if seconds % 20 < 10 else Moment(0.7 * rates, state=State.BACKGROUND)

    method = make_station(SECTIONS, "generic").method
    flawed = instrument(compression=Compression(15.0), contents=alternating)
    spectra = [spectrum for spectrum, _ in islice(flawed.run(), 12)]
    calibrator, _ = preview(method, spectra)
    intake = Intake(method.settings)
    intervals = Intervals(method)
    for spectrum in spectra:
        ended = intervals.add(fit_spectrum(method, calibrator.calibrate(intake.take(spectrum)), 1))
    checks = SelfChecks(method)
    assert checks.with_losses(ended[0]).means.sample.ion_loss is None

    checks.judge_if_new(calibrator.tuning)
    means = checks.with_losses(ended[0]).means
    for found, share in ((means.sample, 1.0), (means.background, 0.7), (means.difference, 0.3)):
        assert found.ion_loss[:3] == pytest.approx((share * rates / found.ion - 1)[:3], rel=0.35)
        assert found.ion_loss[-1] < 0.07


def test_labelled_experiments_turn_the_checks_off():
    run = run_of(instrument(threshold=Threshold(0.25)), checks={"natural_isotopes": False})
    assert_quiet(run)
    assert np.isnan([verdicts(run)[name].value for name in (THRESHOLD, COMPRESSION)]).all()
    assert run.column("C9H13+", "sigma")[-1] < 0.03 * RATES["C9H13+"]


def test_a_restart_finds_the_loss_again_with_its_first_spectrum():
    method = make_station(SECTIONS, "generic").method
    spectra = [spectrum for spectrum, _ in islice(instrument(threshold=Threshold(0.25)).run(), 15)]
    before = make_analyser(method)
    for spectrum in spectra[:-1]:
        before.analyse(spectrum)
    after = make_analyser(method)
    restore_state(save_state(method, before, RawSums(60.0), None), method, after, RawSums(60.0))
    run = analyse(after, spectra[-1:])
    assert verdicts(run)[THRESHOLD].failed and run.column("C9H13+", "sigma")[0] > 0.15 * RATES["C9H13+"]


def test_unlisted_ions_on_isotopes_are_no_compression():
    # Protonated molecules with a nitrogen lie 0.008 Th below these 13C peaks, within half a width.
    assert_quiet(run_of(instrument(RATES | {"C4H8N+": 3000.0, "C5H6N+": 1500.0})))


def test_a_wrong_formula_among_right_ones_is_no_threshold():
    # The ion has three carbons, and the list's, 0.003 Th away, has seven.
    listed = {"list": [*RATES, "C7H13O2+"]}
    run = run_of(instrument(RATES | {"C3H9N6+": 1.2e5}), ions=listed)
    assert run.intervals[-1].ion_rate[-1] == pytest.approx(1.2e5, rel=0.1)
    assert_quiet(run)


@pytest.mark.parametrize("passed", [0.01, 0.6])
def test_one_attenuated_mass_raises_no_alert(passed):
    sound = instrument(RATES | {"C3H7O+": 5e5})
    p1, p2, p3 = sound.calibration
    low, high = (round(p1 * mz**p3 + p2) for mz in (58.6, 59.5))

    def attenuated(spectrum):
        samples = spectrum.samples.copy()
        samples[low:high] *= passed
        return replace(spectrum, samples=samples)

    run = simulate(analysis_for(**SECTIONS), sound, 24, change=attenuated)
    assert not any(verdict.failed for interval in run.intervals for verdict in interval.verdicts)


def test_clipped_peaks_are_left_to_the_saturation_flag():
    def clipped(spectrum):
        return replace(spectrum, samples=np.minimum(spectrum.samples, 5e4))

    analysis = analysis_for(**SECTIONS, digitizer={"saturation": 5e4})
    run = simulate(analysis, instrument(), 24, change=clipped)
    assert (shares_lost(run)[:2] > 0.1).all()
    assert_quiet(run)


def test_listed_isotopologues_find_their_parents():
    ions = [parse_ion(label) for label in ("H3[18O]+", "C3H7O+", "H3O+", "[13C]C2H7O+", "[15N]O+", "unknown 60.1")]
    water, acetone = listed_isotopes(ions)
    # IUPAC: 0.205 % of oxygen is 18O, and 1.07 % of carbon is 13C.
    assert (water.ion, water.parent, water.natural_share) == (0, 2, pytest.approx(0.205 / 99.757, rel=0.01))
    assert (acetone.ion, acetone.parent, acetone.natural_share) == (3, 1, pytest.approx(3 * 1.07 / 98.93, rel=0.01))


@pytest.mark.parametrize("profile", ["acsm", "ams", "ptr", "generic"])
def test_a_healthy_instrument_leaves_both_quiet(profile):
    run = simulate(analysis_for(profile), INSTRUMENTS[profile](), 70)
    assert_quiet(run)
    assert all(verdicts(run)[name].value < 3 * verdicts(run)[name].sigma for name in (THRESHOLD, COMPRESSION))


@pytest.mark.parametrize("flaw", ["unlisted-third", "unlisted-close", "isotope-ratios", "shape-with-intensity"])
def test_other_flaws_leave_both_quiet(flaw):
    assert_quiet(trial(flaw, seed=4, live=True).run)


@pytest.mark.parametrize(("flaw", "check"), [("threshold", THRESHOLD), ("compression", COMPRESSION)])
def test_a_crowded_spectrum_has_hardly_a_silent_error(flaw, check):
    one = trial(flaw, seed=4)
    assert verdicts(one.run)[check].failed
    assert one.rows.silent().mean() <= 0.001 and one.intervals.silent().mean() <= 0.002


def test_errors_cover_a_threshold_that_compression_hides():
    run = run_of(instrument(threshold=Threshold(0.13), compression=Compression(5.0)))
    assert verdicts(run)[COMPRESSION].failed and (shares_lost(run) > 0.1).all()
    interval = run.intervals[-1]
    assert (np.abs(interval.value - list(RATES.values())) < 4 * interval.sigma).all()


@pytest.mark.parametrize("name", ["Control1.h5", "Specie-a1.h5"])
def test_acetones_low_isotopes_are_found_in_the_real_files(samples, name):
    analysis = analysis_for("ptr", digitizer={"bin_width": 2e-10, "single_ion_signal": 2.9})
    found = verdicts(processed(analysis, samples / name))
    # By window sums, the 13C peak has two thirds of its share. Weaker peaks lose at least as much.
    assert found[THRESHOLD].failed and 0.3 < found[THRESHOLD].value < 0.6
    assert not found[COMPRESSION].failed


def case(folder):
    return processed(make_analyser(load_station(folder / "station.toml").method), folder / "raw.h5")


def test_the_air_beam_shows_an_aerosol_instruments_threshold(cases):
    found = verdicts(case(cases / "threshold"))[THRESHOLD]
    assert found.failed and found.value == pytest.approx(0.2, abs=2 * found.sigma)


@pytest.mark.parametrize("name", ["unlisted-third", "bent-axis", "low-resolution", "todays-co2", "iodide", "nitrate"])
def test_cases_with_a_sound_detector_leave_both_quiet(cases, name):
    assert_quiet(case(cases / name))


def test_a_flaw_that_sinks_just_below_three_sigma_still_widens_the_errors():
    """With every flaw at once, the ratios show both for the first model, and neither for the second."""
    scored = trial("all", 1002).intervals
    assert scored.silent().mean() < 0.02
