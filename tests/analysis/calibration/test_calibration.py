from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from accuracy import drift_error_ppm
from real_files import IONLESS_KINDS, false_locks
from workloads import CALIBRANTS, analyse, analysis_for, ptr_formulas, simulate, steady

from tofstream.analysis.model.calibrants import compensated_mz
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import CalibrantState, Flag, IonFlag
from tofstream.simulator.aerosol import AIR_BEAM, acsm
from tofstream.simulator.instrument import Moment

MORE_CALIBRANTS = [*CALIBRANTS, "C2H5O+", "C6H7+", "C10H17+"]
RATES = dict.fromkeys(MORE_CALIBRANTS, 3e4)


def plain_analysis(**calibration):
    return analysis_for(ions={"list": list(RATES)}, calibration={"ions": MORE_CALIBRANTS} | calibration)


def test_drift_of_200_ppm_is_followed_within_5():
    assert drift_error_ppm(spectra=300) < 5


def test_a_drift_that_jumps_about_is_followed_in_every_spectrum():
    steps = np.random.default_rng(0).normal(0, 15, 100)
    run = simulate(plain_analysis(), steady(RATES, drift_ppm=lambda seconds: steps[int(seconds)]), 100)
    assert np.std(run.calibration_error_ppm(60.0)[5:]) < 1


@pytest.mark.parametrize("hint_error_ppm", [None, -700, 200_000])
def test_a_cold_start_needs_no_good_hint(hint_error_ppm):
    random = np.random.default_rng(1)
    others = {label: 10 ** random.uniform(2, 5) for label in ptr_formulas(60, random, 200)}
    run = simulate(plain_analysis(library="protonated"), steady(others | RATES, hint_error_ppm=hint_error_ppm), 3)
    assert np.abs(run.calibration_error_ppm(120.0)).max() < 10


def test_calibrants_that_are_barely_far_enough_apart_lock_and_closer_ones_are_refused():
    analysis = analysis_for(ions={"list": list(RATES)}, calibration={"ions": ["Ar+", "CO2+"], "library": "protonated"})
    others = dict.fromkeys(ptr_formulas(40, np.random.default_rng(1), 90), 1e4)
    run = simulate(analysis, steady(others | {"Ar+": 3e5, "CO2+": 3e5}, hint_error_ppm=100), 3)
    assert np.abs(run.calibration_error_ppm(42.0)).max() < 10
    with pytest.raises(UserError, match="spread over the mass range"):
        analysis_for(calibration={"ions": ["Ar+", "C3H7+"]})


def test_very_strong_narrow_peaks_lock():
    run = simulate(plain_analysis(), steady(dict.fromkeys(RATES, 1e7), pulse_height_spread=0.0), 1)
    assert run.ions()[0] == pytest.approx(1e7, rel=0.01)


@pytest.mark.parametrize("kind", IONLESS_KINDS)
def test_spectra_without_ions_never_lock(kind):
    assert false_locks(kind, 6 if "pulses" in kind else 340, fresh_every=1 if "pulses" in kind else 10) == 0


def test_without_a_calibration_everything_is_withheld():
    run = simulate(plain_analysis(), steady({"C2H5O+": 1e4}), 3)
    assert (run.flags == Flag.NO_CALIBRATION).all()
    assert np.isnan(run.ions()).all() and np.isnan([row.calibration for row in run.rows]).all()
    assert np.isnan(run.intervals[0].value).all() and Flag.NO_CALIBRATION in run.intervals[0].flags


def test_the_last_good_calibration_is_held_while_the_calibrants_are_gone():
    rates = np.array(list(RATES.values()))
    only_one = rates * (np.arange(rates.size) == 2)
    run = simulate(
        plain_analysis(), steady(RATES, contents=lambda seconds: Moment(only_one if 20 < seconds < 30 else rates)), 35
    )
    assert (run.flags[20:30] == Flag.CALIBRATION_HELD).all() and not run.flags[30:].any()
    assert {row.calibration for row in run.rows[19:30]} == {run.rows[19].calibration}


@pytest.mark.parametrize(("exponent", "hint_error_ppm"), [(0.5, 300), (0.4998, 300), (0.501, None)])
def test_the_evidence_chooses_the_law(exponent, hint_error_ppm):
    instrument = steady(RATES, calibration=(4150.0, -900.0, exponent), hint_error_ppm=hint_error_ppm)
    run = simulate(plain_analysis(), instrument, 12)
    assert run.models[-1].free_exponent == (exponent != 0.5)
    assert run.rows[-1].calibration[2] == pytest.approx(exponent, abs=1e-5)
    assert abs(run.calibration_error_ppm(170.0)[-1]) < 2


def test_library_matches_hold_the_calibration_far_beyond_the_calibrants():
    low = ["H3[18O]+", "H5O2+", "C2H5O+"]
    hydrocarbons = {f"C{carbons}H{2 * carbons + 1}+": 1e4 for carbons in range(4, 15)}
    instrument = steady(
        dict.fromkeys(low, 300.0) | hydrocarbons, 8000.0, 150_000, calibration=(10400.0, -900.0, 0.4999)
    )
    errors = {
        library: abs(
            simulate(
                analysis_for(calibration={"ions": low, "library": library}, ions={"list": low}), instrument, 10
            ).calibration_error_ppm(190.0)[-1]
        )
        for library in ("none", "protonated")
    }
    assert errors["protonated"] < 20 and errors["none"] > 60


def test_each_bad_calibrant_is_set_aside_with_its_reason():
    blend = f"blend {parse_ion('C7H9+').mz * (1 + 150e-6):.5f}"
    impostor = f"impostor {parse_ion('C6H7+').mz * (1 + 40e-6):.5f}"
    rates = RATES | {"C10H17+": 0.0, "H5O2+": 3e5, blend: 2e4, "C6H7+": 0.0, impostor: 3e4, "C8H11+": 3e4}
    calibrants = [*MORE_CALIBRANTS, "C8H11+", "C6H5I2+"]
    analysis = analysis_for(ions={"list": calibrants}, calibration={"ions": calibrants})
    run = simulate(analysis, steady(rates), 20, change=lambda s: replace(s, samples=np.minimum(s.samples, 2e4)))
    states = dict(zip(calibrants, run.models[-1].calibrant_state, strict=True))
    assert {ion: state.name for ion, state in states.items() if state != CalibrantState.USED} == {
        "H5O2+": "SATURATED",
        "C7H9+": "BROADENED",
        "C6H7+": "SHIFTED",
        "C10H17+": "WEAK",
        "C6H5I2+": "OUT_OF_RANGE",
    }
    assert run.models[-1].calibrant_residual_ppm[calibrants.index("C6H7+")] == pytest.approx(40, abs=2)
    assert np.abs(run.calibration_error_ppm(85.0)[10:]).max() < 2
    assert int(run.column("H5O2+", "flags")[-1]) & IonFlag.SATURATED and run.flags[-1] & Flag.SATURATED


def test_a_weak_calibrant_comes_into_use_as_the_sum_grows():
    run = simulate(analysis_for("acsm"), replace(acsm(), duration=10.0), 70)
    tungsten = run.layout.calibrants.index("[184W]+")
    assert run.models[0].calibrant_state[tungsten] == CalibrantState.WEAK
    assert run.models[-1].calibrant_state[tungsten] == CalibrantState.USED


def test_compensation_meets_timonens_example():
    assert compensated_mz(184.0, 15, 1, 184.095) - 184 == pytest.approx(0.006, abs=1e-4)


def test_compensation_removes_the_pull_of_organics_on_tungsten():
    rates = AIR_BEAM | {"W+": 300.0} | {f"organic {nominal + 0.095}": 20.0 for nominal in range(155, 208)}
    instrument = steady(rates, 450.0, 16_000, duration=20.0)

    def tungsten_residual_ppm(compensate):
        run = simulate(analysis_for("acsm", calibration={"compensate": compensate}), instrument, 40)
        return run.models[-1].calibrant_residual_ppm[run.layout.calibrants.index("[184W]+")]

    assert tungsten_residual_ppm(False) > 25 and abs(tungsten_residual_ppm(True)) < 15


@pytest.mark.parametrize(
    "changes",
    [
        {"drift_ppm": lambda seconds: 900.0},
        {"calibration": (3900.0, 300.0, 0.5)},
        {"resolving_power": lambda mz: np.full_like(mz, 3000.0)},
        {"bins": 70_000},
    ],
    ids=["voltage jump", "new voltages", "new width", "new length"],
)
def test_a_retune_is_flagged_and_recovered_from(changes):
    before = steady(RATES)
    spectra = [s for s, _ in (*islice(before.run(0), 20), *islice(replace(before, **changes).run(1, 20.0), 25))]
    run = analyse(plain_analysis(), spectra)
    assert run.flags[20] & Flag.RETUNED and not run.flags[-8:].any()
    assert run.ions()[run.flags == 0] == pytest.approx(3e4, rel=0.035)
    assert Flag.RETUNED in run.intervals[0].flags and run.intervals[0].value == pytest.approx(3e4, rel=0.01)


def test_one_stray_spectrum_does_not_cost_the_model():
    run = simulate(
        plain_analysis(), steady(RATES), 20, change=lambda s: replace(s, samples=s.samples[:10]) if s.seq == 15 else s
    )
    assert run.flags[15] & Flag.NO_CALIBRATION and not run.flags[17:].any()


def test_calibrants_weaker_than_a_hundred_other_ions_lock_without_a_hint():
    random = np.random.default_rng(2)
    others = {label: 10 ** random.uniform(3.3, 5) for label in ptr_formulas(110, random, 200)}
    run = simulate(plain_analysis(), steady(others | dict.fromkeys(RATES, 1e3), hint_error_ppm=None), 4)
    assert abs(run.calibration_error_ppm(100.0)[-1]) < 10
